import csv
import io
import json
import shutil
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.cli.spreadsheet import encoding_of, to_csv

NAMES = [
    "<script>", "a&b", "T_in [°C]", "50%", "$x$", r"\alpha", "x^2", "=SUM(A1)", "+1", "-p", "@x",
    "1e5", "a,b", "a;=1", 'say "hi"', "'quoted", "温度", "TRUE", "Mar1", "1/2", "#N/A",
    "two\nlines",
]  # fmt: skip
PIECES = st.sampled_from([*"=+-@'\",;|\t\r\n #%1e5°温", "nan"]) | st.characters(
    exclude_categories=["Cs", "Cc"]
)


def write(path, names):
    text = to_csv(names, [0.0, 0.1, 0.2], [[0.5 + k] * len(names) for k in range(3)])
    path.write_text(f"{text}\n", encoding=encoding_of(text), newline="")
    return text


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(
        st.lists(PIECES, min_size=1, max_size=5).map("".join).filter(str.strip),
        min_size=1,
        max_size=4,
        unique_by=str.strip,
    )
)
def test_names_come_back_and_none_is_a_formula(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    header = next(csv.reader(io.StringIO(write(path, names), newline="")))
    assert not any(field.startswith(tuple("=+-@0123456789")) for field in header)
    data = qk.read(path, time=0, states=range(1, len(names) + 1))
    assert data.names == tuple(map(str.strip, names))
    assert data.states[0][:, -1].tolist() == [0.5, 1.5, 2.5]


def test_the_time_takes_a_name_that_is_free():
    assert to_csv(["t", "time"], [], []) == "time (1),t,time"


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
@pytest.mark.filterwarnings("ignore:Workbook contains no default style")
def test_a_spreadsheet_shows_text(tmp_path):
    write(tmp_path / "out.csv", NAMES)
    # Split at commas and semicolons, with dates and percentages detected, as Excel does.
    options = "--infilter=CSV:44/59,34,76,1,,0,false,true", "--convert-to", "xlsx"
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    subprocess.run(
        ["soffice", profile, "--headless", *options, "out.csv"], cwd=tmp_path, check=True
    )
    header, first, *_ = openpyxl.load_workbook(tmp_path / "out.xlsx").active.rows
    assert [(x.data_type, x.value.strip()) for x in header[1:]] == [("s", n) for n in NAMES]
    assert [x.value for x in first[1:]] == [0.5] * len(NAMES)


@pytest.fixture(scope="module")
def simulate(tmp_path_factory):
    path = tmp_path_factory.mktemp("names") / "m.keras"
    qk.Solution(qk.build_model(len(NAMES), stability="global", names=NAMES, seed=0)).save(path)
    return ["simulate", str(path), "--start", ",".join(["0.1"] * len(NAMES)), "--until", "1"]


def test_simulate_follows_its_own_output(simulate, tmp_path, capsys):
    out = tmp_path / "out.csv"
    assert main([*simulate, "-o", str(out)]) == 0
    assert out.read_bytes().startswith(b"\xef\xbb\xbft,")
    assert qk.read(out).names == tuple(NAMES)
    capsys.readouterr()
    assert main([*simulate[:2], str(out), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["names"] == NAMES and result["error"] < 1e-12


def test_redirected_output_is_unicode_in_any_locale(simulate, tmp_path, monkeypatch):
    with (tmp_path / "out.csv").open("w", encoding="cp1252") as out:
        monkeypatch.setattr(sys, "stdout", out)
        assert main(simulate) == 0
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbft,")
    data = qk.read(tmp_path / "out.csv")
    assert "温度" in data.names and np.isfinite(data.states[0]).all()
