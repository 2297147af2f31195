import pytest

import quadkeras as qk


@pytest.fixture
def updated(tmp_path):
    """Fit `first`, save and load that, and update it on `more`. Return both solutions."""

    def update(first, more, algorithm=None, **options):
        qk.solve(qk.Problem(first, **options), algorithm, progress=False).save(tmp_path / "m.keras")
        earlier = qk.load(tmp_path / "m.keras")
        return earlier, earlier.update(more, progress=False)

    return update
