import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import quadkeras as qk

CSV = "t,x,y\n0,1.5,-2\n0.5,1,3e-2\n1.5,2,4\n"
BODY = CSV.split("\n", 1)[1]
TIMES, STATES = [0, 0.5, 1.5], [[1.5, -2], [1, 0.03], [2, 4]]


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        *(CSV.replace(",", mark) for mark in (";", "\t", "   ", ", ", " \t")),
        *(CSV.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n")),
        *(CSV.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
        *(CSV.encode(encoding) for encoding in ("utf-16-le", "utf-16-be")),
        *(CSV.replace(",", mark).replace(".", ",") for mark in ";\t "),
        ("Versuch für µ\n" + CSV).encode("cp1252"),
        "Logger 7,,\nRate,100,\n\nt,x,y\ns,m/s,1\n" + BODY,
        "A title here\nTime (s) x y\n[s] [m] [m]\n" + BODY.replace(",", " "),
        "sep=;\n" + CSV.replace(",", ";"),
        CSV.replace("3e-2", "3.0D-02").replace("-2\n", "-0.2d+01\n"),
        '"t" "x" "y"\n"1" 0 1.5 -2\n"2" 0.5 1 3e-2\n"3" 1.5 2 4',
        't,x,y,note\n0,1.5,-2,"ok, fine"\n0.5,1,3e-2,\n1.5,2,4,end',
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
        (b"\x80\x04\x95\0\0\0\0\0\0\0]\x94.", {}, "not a text file"),
        ("t;x\n0;1,234\n1;2,345", {}, "'1,234'.*--decimal"),
        ("t;x\n0;1.234\n1;2.345", {}, "'1.234'.*--decimal"),
        ("t;x\n0;1,5\n1;2.5", {}, "same way"),
        ("t,x\n01/02/2024,1\n02/02/2024,2", {}, "Line 3.*--dates"),
        ("t,x\n2024-01-01 00:00Z,1\n2024-01-02 00:00,2", {}, "Line 3.*not a timestamp"),
        ("t,x\n12:30,1\n12:31,2", {}, "13:00:00"),
        ("t,x,y\n0,1 V,1\n1,2 V,2", {}, "'1 V'.*--states"),
        ("t,x,y\n0,1\n1,2,3\n2,3,4", {}, "Line 2 has 2 cells"),
        ("0,1,2\nt,x,y\n" + BODY, {}, "Line 2 holds 't'"),
        ("case,t,x\na,0,1\na,1,2\nb,0,1\nb,1,3", {}, "go back.*--run"),
        ("case,x\na,1\na,2\nb,1\nb,3", {"dt": 1}, "--run"),
        ("run,t,x\na,0,1\n,1,2", {}, "names no run at line 3"),
        (CSV, {"states": "x", "inputs": "x"}, "two roles"),
        ("x\n1\n\n3\n2", {"dt": 1}, "Line 3 holds no numbers"),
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
        (np.full((3, 2), 1j), None, "complex"),
        (np.ones((2, 3, 4)), None, "one run a file"),
    ],
)
def test_bad_npy(tmp_path, array, cut, cause):
    path = tmp_path / "a.npy"
    np.save(path, array)
    path.write_bytes(path.read_bytes()[:cut])
    with pytest.raises(ValueError, match=cause):
        qk.read(path, dt=1)


@pytest.mark.parametrize(
    ("stamps", "options", "expected"),
    [
        ("2024-02-28T23:59:59.5|2024-02-29T00:00:01|2024-03-01T00:00:01", {}, [0, 1.5, 86401.5]),
        ("2024-03-31 01:59+01:00|2024-03-31 03:00+02:00|2024-03-31 01:01Z", {}, [0, 60, 120]),
        ("2024-03-31 01:59 UTC+1|2024-03-31 03:00 GMT+02:00|2024-03-31 01:01Z", {}, [0, 60, 120]),
        ("11:59:59 AM|12:00:00 PM|1:00:00 PM", {}, [0, 1, 3601]),
        ("12.01.2024 0:00|13.01.2024 0:00|13.01.2024 0:01", {}, [0, 86400, 86460]),
        ("01/02/2024|02/02/2024|03/02/2024", {"dates": "dmy"}, [0, 86400, 2 * 86400]),
        ("01/02/2024|02/02/2024|03/02/2024", {"dates": "mdy"}, [0, 31 * 86400, 60 * 86400]),
        ("31-Jan-2024 23:59:59|01-Feb-2024 00:00:00|01-Feb-2024 00:00:02", {}, [0, 1, 3]),
    ],
)
def test_timestamps(read, stamps, options, expected):
    rows = [f"{k},{stamp}" for k, stamp in enumerate(stamps.split("|"))]
    data = read("\n".join(["x,logged", *rows]), **options)
    assert (data.times[0].tolist(), data.names) == (expected, ("x",))
    assert "seconds since the first" in data.source


@pytest.mark.parametrize("mark", ",;\t ")
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_line_breaks_in_quotes(tmp_path, mark, end):
    rows = [['"Time\n(s)"', '"a\n\n# ""b"""', '"c\n1"'], "012", "134", "259"]
    (path := tmp_path / "a.csv").write_text(end.join(map(mark.join, rows)), newline="")
    data = qk.read(path)
    assert data.names == ('a\n\n# "b"', "c\n1")
    assert data.states[0].tolist() == [[1, 2], [3, 4], [5, 9]]
    path.write_text(end.join(map(mark.join, [*rows, "36x"])), newline="")
    with pytest.raises(ValueError, match=r"[lL]ine 9"):
        qk.read(path)


@pytest.mark.parametrize(
    "text",
    [
        't,x,note\n0,1,"two\nlines"\n1,3,ok\n2,5,ok',
        't,x,note\n0,1,ok\n1,3,"\n2,5,"',
        'site,t,x,note\nA,0,1,ok\nA,1,3,"\nA,2,5,"',
        '"Pipe\nt,x,note\n0,1,ok\n1,3,ok\n2,5,wide 5"',
        '# a "b\nt,x\n0,1\n# c"\n1,3\n2,5',
        'A 5" pipe\nand a 6" one\nt,x\n0,1\n1,3\n2,5',
        'The "long\nrun" again\nt,x\n0,1\n1,3\n2,5',
    ],
)
def test_quotes_swallow_no_rows(read, text):
    assert read(text).states[0].tolist() == [[1], [3], [5]]


def test_tabs_between_cells_with_spaces(read):
    data = read("run\ttime\tx\na\t2024-01-01 12:00:00\t1\na\t2024-01-01 12:00:02\t2")
    assert (data.times[0].tolist(), data.names) == ([0, 2], ("x",))


def test_the_half_of_the_day_in_a_column_of_its_own(read):
    data = read("1/13/24 11:00:00 AM 1\n1/14/24 11:00:00 PM 2")
    assert (data.times[0].tolist(), data.n_states) == ([0, 36 * 3600], 1)


@pytest.mark.parametrize("top", ["Time ({}s),x,y", "t,x,y\n{}s,V,V", "t,x,y\ns,V,{}V"])
def test_files_in_other_units_do_not_mix_unnoticed(tmp_path, top):
    for name, prefix in (("a", ""), ("b", "m")):
        (tmp_path / f"{name}.csv").write_text(f"{top.format(prefix)}\n{BODY}")
    with pytest.warns(UserWarning, match=r"b.csv has (the time in ms|column 'y' in mV), but"):
        qk.read(tmp_path / "*.csv")


def test_date_and_time_in_two_columns(read):
    data = read("Date,Time,x\n2024-01-01,23:59:59,1\n2024-01-02,00:00:01,2")
    assert (data.times[0].tolist(), data.names) == ([0, 2], ("x",))


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4g}", "{:.5e}"])
def test_rounded_times_are_restored_but_gaps_are_kept(read, form):
    def text(times):
        return "t,x\n" + "\n".join(f"{form.format(t)},{t}" for t in times)

    times = np.arange(91) / 30
    data = read(text(times))
    np.testing.assert_allclose(data.times[0], times, atol=1e-14)
    assert "restored to even steps" in data.source
    for uneven in (np.delete(times, 45), np.delete(np.arange(20.0), 10)):
        assert read(text(uneven)).times[0].tolist() == [float(form.format(t)) for t in uneven]


def test_options_settle_marks_and_code_pages(read):
    text = "t;x\n0;1,234\n1;2,345"
    assert read(text, decimal=",").states[0].ravel().tolist() == [1.234, 2.345]
    assert read(text, decimal=".").states[0].ravel().tolist() == [1234, 2345]
    assert read("t;x\n0;1.234,5\n1;2").states[0].ravel().tolist() == [1234.5, 2]
    assert read("t x\n0 1.5-100\n1 2").states[0][0, 0] == 1.5e-100
    assert read(CSV.replace("x", "ж").encode("cp1251"), encoding="cp1251").names == ("ж", "y")
    data = read(CSV.replace("x", "µ").encode("cp1252"))
    assert data.names == ("µ", "y") and "--encoding" in data.source
    assert read("0 0.5 1.5\n1.5 1 2\n-2 0.03 4", time_axis=1).states[0].tolist() == STATES


def test_a_column_names_the_run(read):
    text = "run,t,x,k,z\nb,0,1,7,0\na,0,5,8,0\nb,1,2,7,0\na,2,6,8,0"
    for name, options in (("run", {}), ("case", {"run": "case"})):
        data = read(text.replace("run", name), states="x", parameters="k", **options)
        assert [x.tolist() for x in data.states] == [[[1], [2]], [[5], [6]]]
        assert [t.tolist() for t in data.times] == [[0, 1], [0, 2]]
        assert data.parameters.tolist() == [[7], [8]] and "run a: 2 samples" in data.source
    assert len(read("1 0 5\n1 1 4\n\n2 0 3\n2 1 2", run=0)) == 2


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    states=arrays(float, (5, 2), elements=st.floats(-1e9, 1e9), unique=True),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    letter=st.sampled_from("eED"),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    title=st.sampled_from([[], ["Test 4"], ["# remark", "Rig: north hall"]]),
    units=st.booleans(),
    order=st.permutations(range(3)),
    hole=st.sampled_from(["NaN", "NA", "nan"]),
)
def test_any_way_of_saving_gives_the_same_table(
    tmp_path_factory, states, marks, letter, end, encoding, title, units, order, hole
):
    times = np.arange(5) / 4
    rows = [
        [f"{v:.16e}".replace("e", letter).replace(".", marks[1]) for v in row]
        for row in np.column_stack([times, states])
    ]
    rows[2][1], states[2, 0] = hole, np.nan
    rows = [["TIME", "µ", "y"], *[["s", "m/s", "°C"]] * units, *rows]
    path = tmp_path_factory.mktemp("read") / "run.txt"
    lines = title + [marks[0].join(row[k] for k in order) for row in rows]
    path.write_bytes(end.join(lines).encode(encoding))
    data = qk.read(path, states=["µ", "y"])
    np.testing.assert_array_equal(data.states[0], states)
    np.testing.assert_array_equal(data.times[0], times)
