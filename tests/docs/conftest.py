from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture
def script(monkeypatch):
    """Imports a script of docs/, which is no package."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "docs")
    return import_module
