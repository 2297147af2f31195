import pytest

import quadkeras as qk
from quadkeras.io.formats import text as text_format


@pytest.fixture(params=["cell by cell", "through pandas"])
def read(tmp_path, monkeypatch, request):
    """Reads a text, as a short file is read and as a long one is."""
    if request.param == "through pandas":
        monkeypatch.setattr(text_format, "_FEW_CELLS", 0)

    def read(text, **options):
        read.path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return qk.read(read.path, **options)

    read.path = tmp_path / "run [1].csv"
    return read
