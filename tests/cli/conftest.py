import pytest

from quadkeras.cli import main


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    capsys.readouterr()
    return lambda line: (main(line.split()), *capsys.readouterr())
