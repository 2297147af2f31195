"""Tables as instruments and solvers write them, and the way out of each refusal."""

import re
import shlex
import sys
from argparse import ArgumentParser
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import quadkeras as qk
from quadkeras.cli.arguments import add_reading, read_files

T = np.arange(1, 7) / 4
X = np.round(np.column_stack([1 + np.sin(3 * T), np.cos(3 * T)]), 4)
DAY = 86400


def rows(form):
    """A line for each sample, with its number k, its time t and its states a and b."""
    return "".join(
        form.format(k=k, n=10 * k + 10, t=t, a=a, b=b) + "\n"
        for k, (t, (a, b)) in enumerate(zip(T, X, strict=True))
    )


CSV, SPACED, TABBED = (rows(mark.join(["{t}", "{a}", "{b}"])) for mark in ", \t")
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2019/07/22\n"
    "Time\t17:18:18.9389\n***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t6\t6\t\n"
    "Time\t17:18:18.9\t17:18:18.9\t\nX_Dimension\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t\n"
    "Delta_X\t0.25\t0.25\t\n***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
)
AB = ("a", "b")
LAYOUTS = {
    "LabVIEW": (LABVIEW + TABBED, AB),
    "LabVIEW with a comment": (LABVIEW + TABBED.replace("\n", "\tvalve open\n", 1), AB),
    "LabVIEW in German": ((LABVIEW + TABBED).replace(".", ",").replace("\n", "\r\n"), AB),
    "Fluent": (
        '"report-0"\n"Time Step" "a etc.."\n("Time Step" "a" "b" "flow-time")\n'
        + rows("{n} {a} {b} {t}"),
        AB,
    ),
    "Fluent with surfaces": (
        '"r"\n"Time Step" "flow-time etc.."\n("Time Step" "flow-time" "a(in)" "b(out)")\n'
        + rows("{k} {t} {a} {b}"),
        ("a(in)", "b(out)"),
    ),
    "Fluent's plot": (
        '(title "Drag")\n(labels "Time" "a" "b")\n\n((xy/key/label "w")\n' + SPACED + ")\n",
        AB,
    ),
    "Tecplot": ('TITLE = "p"\nVARIABLES = "t", "a", "b"\nZONE T="p 1", I=6\n' + SPACED, AB),
    "Tecplot, bare": ("variables=t,a,b\nzone i=6 f=point\n" + SPACED, AB),
    "Tecplot, a name a line": (
        'TITLE = "p"\nVARIABLES = "Time"\n"a"\n"b"\nZONE T="Z"\n STRANDID=0, SOLUTIONTIME=0\n'
        " I=6, J=1, K=1\n DATAPACKING=POINT\n DT=(SINGLE SINGLE SINGLE )\n" + SPACED,
        AB,
    ),
    "Tecplot, no time's name": ('VARIABLES = "a" "b" "Zeit"\nZONE\n' + rows("{a} {b} {t}"), AB),
    "Rigol": (
        "X,a,b,Start,Increment,\nSequence,Volt,Volt,2.5e-01,2.5e-01\n" + rows("{k},{a},{b},"),
        AB,
    ),
    "Rigol, no last comma": (
        "X,a,b,Start,Increment\nSequence,VOLT,VOLT,0.25,0.25\n" + rows("{k},{a},{b}"),
        AB,
    ),
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},{a:+E},{b:+E}"), ("1", "2")),
    "Keysight, other channels": ("x-axis,2,4\nsecond,Volt,Ampere\n" + CSV, ("2", "4")),
    "Siglent": ("Record Length,Analog:6\nSource,a,b\nSecond,Volt,Volt\n" + CSV, AB),
    "Tektronix": ("Model,MSO\nSample Interval,0.25\nGain,1,1\nLabel,,\nTIME,a,b\n" + CSV, AB),
    "PicoScope": ("Time;a;b\n(ms);(V);(mV)\n\n" + CSV.replace(",", ";").replace(".", ","), AB),
    "Campbell": (
        '"TOA5","hut","CR1000","1","os"\n"TIME","RECORD","a","b"\n"TS","RN","Volts","Deg C"\n'
        '"","","Smp","Avg"\n' + rows("{t},{k},{a},{b}"),
        AB,
    ),
    "PhysioNet": ("'Elapsed time','a','b'\n'seconds','mV','mV'\n" + CSV, AB),
    "OpenFAST": ("\nMade by a solver on 1 May\n\nTime\ta\tb\n(s)\t(m/s)\t(-)\n" + TABBED, AB),
    "GROMACS": ('# gmx energy\n@ title "E"\n@TYPE xy\n@ s0 legend\n' + SPACED, None),
    "LAMMPS": (
        "Per MPI rank memory = 3.1 Mbytes\nStep Time a b\n"
        + rows("{n} {t} {a} {b}")
        + "Loop time of 1.5 on 4 procs\n",
        AB,
    ),
    "ngspice": ("Index   time   a   b\n" + "-" * 30 + "\n" + rows("{k}\t{t}\t{a}\t{b}\t"), AB),
    "SU2": ('"Time_Iter", "Cur_Time" , "a" , "b"\n' + rows("{k}, {t}, {a}, {b}"), AB),
    "STAR-CCM+": ('"Physical Time (s)","a","b"\n' + CSV, AB),
    "COMSOL's probes": (
        "% Model: m.mph\n% Time (s)     a (K), Point: 1     b (K), Point: 2\n" + SPACED,
        ("a (K), Point: 1", "b (K), Point: 2"),
    ),
    "OpenFOAM's vector": (
        "# Probe 0 (1 0 0)\n#  Probe 0\n#  Time\n" + rows("{t}  ({a} {b})"),
        None,
    ),
    "OpenFOAM's forces": ("# Force\n# Time \t(a b)\n" + rows("{t} \t(({a} {b}))"), AB),
    "Tecplot's zone of three words": (
        'VARIABLES="a","b","T"\nZONE T="a", I=6\n' + rows("{a} {b} {t}"),
        AB,
    ),
    "Fortran": (rows("{t:.4E}{a:11.4E}{b:11.4E}"), None),
    "units end the names": ("Time (s) a in (V) b (V)\n" + SPACED, ("a in (V)", "b (V)")),
    "a named vector": ("t,U\n" + rows('{t},"[{a}, {b}]"'), ("U_0", "U_1")),
    "a vector without quotes": ("t,a,b\n" + rows("{t},({a},{b})"), AB),
    "rows in brackets": ("[t, a, b]\n" + rows("[{t}, {a}, {b}]"), AB),
    "names in brackets": ("[time] [a] [b]\n" + SPACED, AB),
    "names in single quotes": ("'time (s)' 'a 1' 'b 2'\n" + SPACED, ("a 1", "b 2")),
    "units in a comment": ("# time a b\n# s m m\n" + SPACED, AB),
    "names spaced over commas": ("# t a b\n" + CSV, AB),
    "a setting and no header": ("Rate,4\n" + CSV, None),
    "a sentence and no header": ("Results of the second pump test\n" + SPACED, None),
    "a mark before the data": ("t,a,b\nBEGIN\n" + CSV + "END\n", AB),
    "a summary": ("t,a,b\n" + CSV + "Mean,1.2,0.3\nRows: 6\n", AB),
    "a repeated header": ("t,a,b\n" + CSV.replace("\n1.0,", "\nt,a,b\n1.0,"), AB),
    "counters": ("Sample No.,iteration,t,a,b\n" + rows("{k},{n},{t},{a},{b}"), AB),
    "a second clock": ("t,Elapsed (ms),a,b\n" + rows("{t},{n},{a},{b}"), AB),
    "an empty column": ("t,a,,b\n" + rows("{t},{a},,{b}"), AB),
    "Markdown": ("| t | a | b |\n|---|:-:|---|\n" + rows("| {t} | {a} | {b} |"), AB),
    "long": ("time,variable,value\n" + rows("{t},a,{a}\n{t},b,{b}"), AB),
    "long, by variable": ("t,name,value,unit\n" + rows("{t},a,{a},m") + rows("{t},b,{b},s"), AB),
    "long, with an index": (
        ",sensor,t,volts\n" + rows("{k},a,{t},{a}") + rows("{n},b,{t},{b}"),
        AB,
    ),
    "long, by number": ("t,channel,value\n" + rows("{t},1,{a}\n{t},2,{b}"), ("1", "2")),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_need_no_option(read, name):
    data = read(LAYOUTS[name][0])
    np.testing.assert_array_equal(data.states, [X])
    np.testing.assert_array_equal(data.times, [T])
    assert data.names == LAYOUTS[name][1]


def across(first, mark=","):
    return "\n".join(
        mark.join([name, *map(str, x)]) for name, x in zip(first, [T, *X.T], strict=False)
    )


# Each text, the words of its refusal, and the flags that those words lead to.
WAYS_OUT = [
    ("6,0.25\nt,a,b\n" + CSV, "--skip-rows 1-1", None),
    ("Rate,4,\n" + CSV, "--skip-rows 1-1", None),
    ("0,1,2\nt,a,b\n" + CSV, "--header 2", None),
    ("t,a,b\n" + CSV + "1.75,0.3", "--skip-rows 8-8", None),
    ("t,a,b\n" + CSV.replace("\n1.0,", "\npaused\n1.0,"), "--skip-rows 5-5", None),
    ("t,a,b,c\n" + CSV, "--header none", None),
    ("t,a,b,load\n" + rows("{t},{a},{b},{k} kg"), "--skip-columns 3", None),
    ("t,a,b,\n" + rows("{t},{a},{b},7"), "--skip-columns 3", None),
    (rows("{k},{t},{a},{b}"), "--skip-columns", "--time 1 --skip-columns 0"),
    ("t,a,b\nx,y,z\nu,v,w\n" + CSV, "--header", "--header 1"),
    ("t:a:b\n" + rows("{t}:{a}:{b}"), "--separator", "--separator :"),
    ("t,what,y\n" + rows("{t},a,{a}\n{t},b,{b}"), "--variable", "--variable what"),
    (rows("{t} 1 {a}\n{t} 2 {b}"), "--variable", "--time 0 --variable 1"),
    (across("tab"), "--time-axis", "--time-axis 1"),
]


@pytest.mark.parametrize(("text", "advice", "flags"), WAYS_OUT)
def test_the_advice_works(read, text, advice, flags):
    with pytest.raises(ValueError, match=re.escape(advice)):
        read(text)
    add_reading(parser := ArgumentParser(), "")
    data = read_files(str(read.path), parser.parse_args(shlex.split(flags or advice)))
    np.testing.assert_array_equal(data.states, [X])
    np.testing.assert_array_equal(data.times, [T])


def test_lines_to_skip(read):
    text = "1,2,3\n4,5,6\n" + CSV + "0,0,0\n"
    for skip in ([1, 2, 9], "1-2,9-", ["1-2", np.int64(9)]):
        np.testing.assert_array_equal(read(text, skip_rows=skip).states, [X])
    np.testing.assert_array_equal(read(text[:-6], skip_rows=2).states, [X])
    np.testing.assert_array_equal(read(text[12:], skip_rows=-1).states, [X])
    assert len(read("x\n1\npause\n3\n2", dt=1, skip_rows=[3]).states[0]) == 3
    assert read("# p q r\n" + SPACED, header=1, time="p").names == ("q", "r")
    for options in ({"header": 0}, {"header": 99}, {"skip_rows": [0]}, {"dates": "iso"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            read(CSV, **options)


@pytest.mark.parametrize("mark", [",", "   "])
def test_a_column_for_each_time(read, mark):
    names = [f"{name} (m/s) @ t={t}" for t in T for name in "uv"]
    points = [[x, *(X * (1 + x)).ravel()] for x in (0.0, 1.0, 2.0)]
    lines = [mark.join(["% x", *names]), *(mark.join(map(str, row)) for row in points)]
    data = read("% Model: m.mph\n% Nodes: 3\n" + "\n".join(lines))
    np.testing.assert_array_equal(data.times, [T])
    np.testing.assert_array_equal(data.states, [np.kron(X, [1, 2, 3])])


def test_vectors_within_vectors(read):
    data = read("# Time forces(pressure viscous)\n" + rows("{t}\t(({a} {b}) ({b} {a})) (0 {a})"))
    np.testing.assert_array_equal(data.states[0][:, :4], np.c_[X, X[:, ::-1]])


def test_a_wide_table(read):
    field = np.tile(X, 60)
    text = "\n".join(",".join(map(str, row)) for row in np.c_[T, field])
    np.testing.assert_array_equal(read(text, time_axis=0).states, [field])
    assert np.isnan(read(text + "\n9" + ",NA" * 119 + ",1", time_axis=0).states[0][-1, 0])


def test_blocks_are_not_read_as_rows(read):
    with pytest.raises(ValueError, match="POINT"):
        read("VARIABLES = t, a, b\nZONE I=6, F=BLOCK\n" + SPACED)


@pytest.mark.parametrize(
    "mark",
    ["-", "--", "?", "n/a", "NAN", "****", "-1.#IND", "-9999", "-999.9", "9.9E+37", "-1e300"],
)
def test_marks_for_missing_values(read, mark):
    data = read(f"t,a,b\n0,{mark},2\n1,3,4\n2,{mark},5\n3,1,6")
    np.testing.assert_array_equal(data.states[0].T, [[np.nan, 3, np.nan, 1], [2, 4, 5, 6]])


def test_marks_are_the_users_to_settle(read):
    assert read("t,a\n0,-999\n1,-700\n2,40").states[0][0, 0] == -999
    assert read("t,a\n0,10\n1,100\n2,999").states[0][2, 0] == 999
    assert "--missing" in read(text := "t,a\n0,-999\n1,7\n2,4").source
    assert read(text, missing="none").states[0][0, 0] == -999
    with pytest.raises(ValueError, match="--missing"):
        read(text := "t,a\n0,ERR\n1,7\n2,-1\n3,4")
    np.testing.assert_array_equal(
        read(text, missing=["ERR", -1]).states[0].T, [[np.nan, 7, np.nan, 4]]
    )


def test_signals_that_only_resemble_counters_stay(read):
    data = read("t,step,n,sample\n0,0,1,0.5\n1,1,2,0.7\n2,1,4,0.8")
    assert data.names == ("step", "n", "sample")
    assert read("t,n,x\n0,1,5\n1,2,3\n2,3,4", states=["n", "x"]).names == ("n", "x")


def dated(form, start, step):
    header = ["date", "date,time", "", "year,month,day,hour"][form.count(",")]
    return f"{header},x\n" + "".join(f"{start + k * step:{form}},{k % 3}\n" for k in range(12))


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%y-%m-%d", "%d-%m-%y", "%d.%m.%y %H:%M", "%Y%m%d"),
        *("%d-%b-%y", "%d%b%Y", "%b %d %Y", "%a %d %B %Y", "%Y%m%dT%H%M%S", "%Y%m%d%H%M"),
        *("%y-%b-%d", "%Y-%m-%d,%H:%M", "%Y,%m,%d,%H"),
    ],
)
def test_days_across_a_century(read, form):
    data = read(dated(form, datetime(1999, 12, 26), timedelta(1)))
    assert data.times[0].tolist() == [k * DAY for k in range(12)]


@pytest.mark.parametrize(
    ("form", "dates"),
    [
        ("%y/%m/%d", "ymd"),
        ("%d/%m/%y", "dmy"),
        ("%Y-%j", "%Y-%j"),
        ("%d_%m_%Y %Hh", "%d_%m_%Y %Hh"),
    ],
)
def test_dates_that_need_the_option(read, form, dates):
    text = dated(form, datetime(2024, 1, 1), timedelta(1)).replace("date", "time")
    with pytest.raises(ValueError, match="--dates"):
        read(text)
    assert read(text, dates=dates).times[0].tolist() == [k * DAY for k in range(12)]


@pytest.mark.parametrize("form", ["%Y-%m", "%m/%Y", "%b %Y", "%YM%m", "%Y-%b"])
def test_months(read, form):
    data = read(dated(form, datetime(2024, 1, 15), timedelta(30.5)))
    assert (data.times[0][:4] / DAY).tolist() == [0, 31, 60, 91]


def test_days_of_one_month_are_not_years(read):
    data = read(dated("%d/%m/%y", datetime(2024, 1, 13), timedelta(1)))
    assert data.times[0][-1] == 11 * DAY


def test_a_long_table_of_runs_with_gaps_and_an_input(read):
    lines = [
        f"{run},{t},{name},{run * x},{t + 1}"
        for run in (2, 1)
        for t, pair in zip(T, X, strict=True)
        for name, x in zip("ab", pair, strict=True)
    ]
    text = "run,time,variable,value,u\n" + "\n".join(lines[:-1])
    data = read(text, inputs="u")
    expected = np.array([2 * X, X])
    expected[1, -1, 1] = np.nan
    np.testing.assert_array_equal(data.states, expected)
    np.testing.assert_allclose(data.inputs[1](T)[:, 0], T + 1)
    assert read(text, time="time", dt=2, states="b").states[0].shape == (6, 1)
    with pytest.raises(ValueError, match=r"again for the same time.*--run"):
        read(text.replace("run", "case"))
    assert len(read(text.replace("run", "case"), run="case")) == 2


def test_a_step_does_not_hide_a_long_table(read):
    with pytest.raises(ValueError, match="--variable"):
        read("run,t,what,y\n" + rows("1,{t},a,{a}\n1,{t},b,{b}"), time="t", dt=1)


def test_parquet(tmp_path):
    frame = pd.DataFrame({"x": list(X), "site": "north"}, pd.Index(T, name="time"))
    frame.to_parquet(path := tmp_path / "a.pq")
    data = qk.read(path)
    assert (data.times[0].tolist(), data.states[0].tolist()) == (T.tolist(), X.tolist())
    assert data.names == ("x_0", "x_1")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut short"):
        qk.read(path)


def test_a_missing_extra_names_its_command(tmp_path, monkeypatch):
    pd.DataFrame(X).to_parquet(tmp_path / "a.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"package pyarrow\..*pip install.*\[parquet\]"):
        qk.read(tmp_path / "a.parquet")


def test_a_mark_in_an_input_is_no_value(read):
    text = "t,x,u\n0,1,0.5\n1,2,-9999\n2,4,0.7\n3,3,0"
    for marked, options in ((text, {}), (text.replace("9999", "77"), {"missing": -77})):
        with pytest.raises(ValueError, match=r"input 'u' is -\d+ at sample 1.*from line 2"):
            read(marked, inputs="u", **options)
    assert read(text, inputs="u", missing="none").inputs[0](1.0) == -9999
    assert read("t,x,u\n0,1,0\n1,0,5\n2,4,5", inputs="u", missing=0).inputs[0](0.0) == 0


def test_a_mark_among_constant_values_is_no_value(read):
    text = "t,x,y\n0,1,1\n1,2,-9999\n2,4,1\n3,3,1"
    assert np.isnan(read(text).states[0][1, 1])
    for options in ({}, {"missing": -9999}):
        with pytest.raises(ValueError, match="input 'y' is -9999 at sample 1"):
            read(text, inputs="y", **options)
    assert read(text.replace("-9999", "999")).states[0][1, 1] == 999  # a signal of two levels


def test_an_hour_written_with_its_minutes_is_not_taken_for_hours(read):
    text = "year,month,day,hour,x\n2023,1,1,0,0\n2023,1,1,30,1\n2023,1,1,100,2\n"
    with pytest.raises(ValueError, match="hour 30, which is no date"):
        read(text)
    assert read(text.replace("30", "12").replace("100", "24")).times[0][-1] == 86400


@pytest.mark.parametrize("date", ["2023,2,29", "2023,13,1", "2023,4,31"])
def test_columns_that_spell_no_date_are_refused(tmp_path, date):
    (path := tmp_path / "log.csv").write_text(
        f"year,month,day,x\n2023,1,1,0\n{date},1\n2024,2,29,2\n"
    )
    with pytest.raises(ValueError, match=r"year 2023, month \d+, day \d+, which is no date.*dt="):
        qk.read(path)
    assert len(qk.read(path, dt=1.0).times[0]) == 3
