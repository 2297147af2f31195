import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import quadkeras as qk

CSV = "t,x,y\n0,1.5,-2\n0.5,1,3e-2\n1.5,2,4\n"
BODY = CSV.split("\n", 1)[1]
TIMES, STATES = [0, 0.5, 1.5], [[1.5, -2], [1, 0.03], [2, 4]]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "run [1].csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return qk.read(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        *(CSV.replace(",", mark) for mark in (";", "\t", "   ", ", ", " \t")),
        *(CSV.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n")),
        *(CSV.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
        "# a title\n" + CSV + "% the end",
        "# t x y\n" + BODY.replace(",", " "),
        '"Time (s)","x","y"\n' + BODY,
        "x,y,TIME\n1.5,-2,0\n1,3e-2,0.5\n2,4,1.5",
        ",t,x,y\n0,0,1.5,-2\n1,0.5,1,3e-2\n2,1.5,2,4",
    ],
)
def test_forms_of_one_table(read, text):
    data = read(text)
    assert (data.times[0].tolist(), data.states[0].tolist()) == (TIMES, STATES)
    assert data.names == ("x", "y")


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    states=arrays(float, (4, 3), elements=st.floats(-1e300, 1e300), unique=True),
    delimiter=st.sampled_from(",;\t "),
    header=st.booleans(),
)
def test_round_trip_is_exact(tmp_path_factory, states, delimiter, header):
    path = tmp_path_factory.mktemp("read") / "run.dat"
    table = np.column_stack([np.arange(4) / 3, states])
    np.savetxt(path, table, delimiter=delimiter, header=delimiter.join("tabc") * header)
    np.save(path.with_suffix(".npy"), table)
    for data in (qk.read(path), qk.read(path.with_suffix(".npy"))):
        np.testing.assert_array_equal(np.column_stack([data.times[0], data.states[0]]), table)


def test_options_settle_the_time(read):
    assert read(BODY, time=False, dt=2).n_states == 3
    replaced = read(BODY, time=0, dt=2)
    assert (replaced.times[0].tolist(), replaced.states[0].tolist()) == ([0, 2, 4], STATES)
    assert read(CSV, time="y").names == read(CSV, time=-1).names == ("t", "x")
    assert read("T,t\n1,0\n2,1\n4,2").names == ("T",)
    assert read("T,p\n3,0\n2,5\n4,2", dt=1).names == ("T", "p")


def test_source_says_what_was_read_as_what(read):
    assert read(BODY).source.endswith(
        "3 samples of 2 states; time from column 0 (0 to 1.5) because it rises"
    )
    data = read("t\tx\ty\n0\t1\t\n1\t\t2\n2\tNA\t3\n")
    np.testing.assert_array_equal(data.states[0], [[1, np.nan], [np.nan, 2], [np.nan, 3]])
    assert "3 missing values" in data.source


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("", {}, "no data"),
        ("t,x\n", {}, "one line"),
        ("x,y\n1,2\n2,1", {}, "no time column.*--time.*--dt"),
        ("0 1\n1 2\n1 3", {}, "line 3 has 1 after 1"),
        ("0 1 2 3\n-1 4 2 1", {}, "transpose"),
        (BODY, {"dt": 1}, "looks like the time"),
        (CSV, {"time": False}, "--dt"),
        (CSV, {"time": "z"}, "no column 'z'"),
        (CSV, {"time": True}, "no column True"),
        ("t,time,x\n" + BODY, {}, "Both"),
        ("0,0.1,5\n1,0.2,3\n2,0.3,4", {}, "Both"),
        ("t,x,x\n" + BODY, {}, "named 'x'"),
        ("t,,y\n" + BODY, {}, "no name"),
        (CSV + "2,1", {}, "Line 5 has 2 cells"),
        (CSV + "1,1,1", {}, "go back.*Sample 0 is line 2"),
        (CSV + "2,inf,1", {}, "infinity"),
        (CSV + "#VALUE!,1,1", {}, "Line 5 holds"),
        ("l.5,1,2\n1,2,3\n0,3,4", {"dt": 1}, "Line 1 holds 'l.5'"),
        ("0,1.o,2\n1,2,3\n2,3,4", {}, "Line 1 holds '1.o'"),
        (CSV.replace(",", ";").replace(".", ","), {}, "Line 2 holds '1,5'"),
        ("0,5 1,5\n1,5 2,5\n2,5 2,0", {}, "Line 1 holds '0,5'|Line 2 holds '1,5'"),
        ("x\n1\n\n3\n2", {"dt": 1}, "Line 3 holds no numbers"),
        (CSV.replace("x", "µ").encode("cp1252"), {}, "UTF-8"),
        (CSV.encode("utf-16-le"), {}, "not a text file"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, text, options, cause):
    with pytest.raises(ValueError, match=rf"run \[1\].csv: .*({cause})"):
        read(text, **options)


def test_several_files(tmp_path):
    for k in (10, 2):
        (tmp_path / f"run{k}.csv").write_text(f"{CSV}{k},0,0")
    assert [t[-1] for t in qk.read(tmp_path / "run*.csv").times] == [2, 10]
    with pytest.raises(ValueError, match="twice"):
        qk.read([tmp_path / "*.csv", tmp_path / "run2.csv"])
    (tmp_path / "swapped.csv").write_text("t,y,x\n" + BODY)
    with pytest.raises(ValueError, match="same order"):
        qk.read(tmp_path / "*.csv")
    with pytest.raises(FileNotFoundError, match="No file matches"):
        qk.read(tmp_path / "*.dat")


@pytest.mark.parametrize(
    ("array", "cut", "cause"),
    [
        (np.array([{}, {}]), None, "Python objects"),
        (np.ones((9, 2)), -8, "cut short"),
        (np.ones((9, 2)), 0, "cut short"),
        (np.ones((3, 2), complex), None, "complex"),
        (np.ones((2, 3, 4)), None, "one run a file"),
    ],
)
def test_bad_npy(tmp_path, array, cut, cause):
    path = tmp_path / "a.npy"
    np.save(path, array)
    path.write_bytes(path.read_bytes()[:cut])
    with pytest.raises(ValueError, match=cause):
        qk.read(path, dt=1)
