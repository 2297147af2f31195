"""Workbooks, frames, and telling the formats apart."""

import subprocess
import sys
import zipfile
from argparse import ArgumentParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from openpyxl import Workbook

import quadkeras as qk
from quadkeras.cli.arguments import add_reading, read_files

ROWS = [["t", "x", "y"], [0, 1.234, -2], [0.5, None, 3], [1.5, 2, 4]]
STATES = [[1.234, -2], [np.nan, 3], [2, 4]]


def workbook(folder, **sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


def test_a_logger_workbook(tmp_path):
    rows = [["Rig 4"], ["Rate", 2], [], ROWS[0], ["s", "m", "m"], *ROWS[1:]]
    data = qk.read(workbook(tmp_path, about=[["Notes"]], log=[[None, *row] for row in rows]))
    np.testing.assert_array_equal(data.states[0], STATES)
    assert (data.times[0].tolist(), data.names) == ([0, 0.5, 1.5], ("x", "y"))
    assert "sheet 'log'; skipped the units on line 5; skipped 2 title lines" in data.source


def test_sheets_and_formulas(tmp_path):
    path = workbook(tmp_path, one=ROWS[:3], two=ROWS)
    with pytest.raises(ValueError, match=r"one, two.*--sheet"):
        qk.read(path)
    np.testing.assert_array_equal(qk.read(path, sheet="two").states[0], STATES)
    with pytest.raises(ValueError, match="Line 5 has a formula without a saved value"):
        qk.read(workbook(tmp_path, one=[*ROWS, [2, "=B4*2", 1]]))


def test_a_workbook_bomb(tmp_path):
    with zipfile.ZipFile(workbook(tmp_path, one=ROWS), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 20_000_000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        qk.read(tmp_path / "a.xlsx")


@settings(derandomize=True, deadline=None, max_examples=20, phases=[Phase.generate])
@given(
    states=arrays(int, (4, 2), elements=st.integers(-(10**6), 10**6), unique=True),
    clock=st.sampled_from(["numbers", "dates", "durations"]),
    indexed=st.booleans(),
)
def test_frames_and_what_pandas_saves(tmp_path_factory, states, clock, indexed):
    seconds, folder = np.array([0, 0.5, 2, 90000]), tmp_path_factory.mktemp("frames")
    spans = pd.to_timedelta(seconds, "s")
    times = {"numbers": seconds, "durations": spans, "dates": pd.Timestamp("2024-02-29") + spans}
    frame = pd.DataFrame(states / 8, columns=["x", "y"]).assign(time=times[clock])
    frame = frame.set_index("time") if indexed else frame
    frame.to_csv(folder / "a.csv")
    frame.to_excel(folder / "a.xlsx")
    # pandas writes durations to a workbook as bare numbers of days.
    for source in (frame, folder / "a.csv", *[folder / "a.xlsx"] * (clock != "durations")):
        data = qk.read(source)
        np.testing.assert_array_equal(data.states[0], states / 8)
        np.testing.assert_allclose(data.times[0], seconds)


def test_frames_of_several_runs():
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0]).convert_dtypes()
    stacked = pd.concat({"a": frame, "b": frame}, names=["run", None])
    for source in ([frame, frame.assign(note="fine")], stacked):
        np.testing.assert_array_equal(qk.read(source).states, [STATES, STATES])
    with pytest.raises(ValueError, match="frame 0: Row 1 holds 'oops'"):
        qk.read(frame.assign(y=[1, "oops", 2]))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.pkl", b"cos\nsystem\n", "never loaded"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        *((f"a.{kind}", b"PK\3\4\0", "cut short") for kind in ("xlsx", "npz", "h5", "mat")),
    ],
)
def test_foreign_files(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        qk.read(tmp_path / name)


def test_huge_text(tmp_path, monkeypatch):
    monkeypatch.setattr("quadkeras.io.formats.text.MAX_TEXT_BYTES", 10)
    (tmp_path / "a.csv").write_text("t,x\n0,1\n1,2\n")
    with pytest.raises(ValueError, match="limit of 10 bytes"):
        qk.read(tmp_path / "a.csv")


def test_options_of_the_command(tmp_path):
    (tmp_path / "a.csv").write_text("c;t;x;y\n1;0;1,234;0\n1;1;2;0\n2;0;3;0\n2;1;4;0")
    parser = ArgumentParser()
    add_reading(parser, "")
    args = parser.parse_args(["--run", "c", "--states", "x", "--decimal", ","])
    data = read_files([str(tmp_path / "a.csv")], args)
    assert [x.tolist() for x in data.states] == [[[1.234], [2]], [[3], [4]]]


def test_text_imports_nothing_heavy(tmp_path):
    (tmp_path / "a.mat").write_text("0 1\n1 2")  # as MATLAB's save -ascii writes it
    code = "import sys, quadkeras; quadkeras.read(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.mat"], text=True)
    assert not {"pandas", "h5py", "openpyxl", "tensorflow"} & set(loaded.split())
