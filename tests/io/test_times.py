"""Durations, time zones and centuries, in text and in frames."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import quadkeras as qk

HOUR = 3600
DAY = 86400


def logged(stamps, header="time"):
    return f"{header};x\n" + "".join(f"{stamp};{k % 3}\n" for k, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    ("stamps", "dates", "step"),
    [
        ("23:00:00|24:00:00|25:00:00", None, HOUR),
        ("23:00:00|1 day, 0:00:00|1 days 01:00:00", None, HOUR),
        ("23:00:00|1.00:00:00|1-01:00:00|1d 02:00:00", None, HOUR),
        ("-1 days +22:00:00|-1 day, 23:00:00|0:00:00", None, HOUR),
        ("-0:00:01.5|-0:00:00.5|0:00:00.5", None, 1),
        ("23:30|24:30|25:30", "%H:%M", HOUR),
        ("59:59.5|60:00.5|60:01.5", "%M:%S.%f", 1),
        ("2024-01-31 23:00|2024-01-31 24:00|2024-02-01 01:00", None, HOUR),
        ("0:00:00.0000001|0:00:00.0000002|0:00:00.0000003", None, 1e-7),
        ("2024-01-01T00:00:00.000000900Z|2024-01-01T00:00:00.000001100Z", None, 2e-7),
        ("2024-03-31 01:00 CET|2024-03-31 03:00 CEST", None, HOUR),
        ("2024-11-03 1:00 AM EDT|2024-11-03 1:00 AM EST", None, HOUR),
        ("27 Oct 2024 01:00 BST|27 Oct 2024 01:00 GMT", None, HOUR),
        ("2024-11-03 01:00 PDT|2024-11-03 01:00 PST", "%Y-%m-%d %H:%M %Z", HOUR),
        ("2024/090 UTC|2024/091 UTC", "%Y/%j %Z", DAY),
        ("2024-03-31 01:00 JST|2024-03-31 02:00 JST", None, HOUR),
        ("2024-03-31 01:00 CET+1|2024-03-31 03:00 CEST+2", None, HOUR),
        ("2024-03-31 01:00 +0100 CET|2024-03-31 03:00 GMT+0200 (CEST)", None, HOUR),
        ("2024-03-31 01:00 Europe/Berlin|2024-03-31 03:00 Europe/Berlin", None, HOUR),
        ("2024-10-27T02:00+02:00[Europe/Berlin]|2024-10-27T02:00+01:00[Europe/Berlin]", None, HOUR),
        ("0099-12-31|0100-01-01|0100-01-02", None, DAY),
        ("1599-12-31 23:00|1600-01-01 00:00", None, HOUR),
        ("2024 JAN|2024 FEB", None, 31 * DAY),
        ("14000130|14000131|14000201", None, DAY),
        ("202312|202401|202402", None, 31 * DAY),
        ("2024013122|2024013123|2024020100", None, HOUR),
        ("2023364|2023365|2024001", None, DAY),
        ("991230|991231|000101", None, DAY),
        ("095958|095959|100000", None, 1),
        ("18991230|18991231|19000101", None, DAY),
    ],
)
def test_even_steps(read, stamps, dates, step):
    data = read(logged(stamps.split("|")), dates=dates)
    assert_allclose(np.diff(data.times[0]), [step] * stamps.count("|"), rtol=1e-12)


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        ("2024-01-01 01:00 EST|2024-01-01 02:00 PST", "Line 3.*time zone is not EST"),
        ("2024-10-27 01:30 Europe/Berlin|2024-10-27 02:30 Europe/Berlin", "Line 3.*twice or never"),
        ("2024-10-27 01:30 Mars/Gale|2024-10-27 02:30 Mars/Gale", "time zone is unknown"),
        ("12:30:45:10|12:30:45:20", "not a number"),
        ("23:00:00|2024-01-01 00:00:00", "Line 3.*mixes dates with times"),
    ],
)
def test_times_that_cannot_be_compared(read, stamps, cause):
    with pytest.raises(ValueError, match=cause):
        read(logged(stamps.split("|")))


@pytest.mark.parametrize(
    "zones", [("EST", "EDT"), ("-05:00", "-04:00"), ("-0500", "-0400"), ("UTC-5", "UTC-4")]
)
def test_a_column_of_time_zones(read, zones):
    stamps = [f"2024-03-10;01:30;{zones[0]}", f"2024-03-10;03:30;{zones[1]}"]
    data = read(logged(stamps, "date;time;zone"))
    assert (data.times[0].tolist(), data.names) == ([0, HOUR], ("x",))


def test_a_column_that_is_named_for_its_time_zones(read):
    stamps = ["2024-03-31 01:00;Europe/Berlin", "2024-03-31 03:00;Europe/Berlin"]
    assert read(logged(stamps, "time;tz")).times[0].tolist() == [0, HOUR]
    with pytest.raises(ValueError, match="time zone is not EST"):
        read(logged(["2024-01-01 01:00;EST", "2024-01-01 03:00;CST"], "time;timezone"))


def test_a_column_of_zones_beside_times_that_have_their_own(read):
    stamps = ["2024-03-10T06:30Z;-05:00", "2024-03-10T07:30Z;-04:00"]
    assert read(logged(stamps, "time;zone")).times[0].tolist() == [0, HOUR]


@pytest.mark.parametrize("times", [[101010, 101011, 101020], [1701011200, 1701011201, 1701011210]])
def test_uneven_numbers_that_could_spell_dates_stay_numbers(read, times):
    assert read(logged(times)).times[0].tolist() == times


@pytest.mark.parametrize("kind", ["M8[D]", "m8[D]"])
def test_an_array_of_dates_is_the_time(tmp_path, kind):
    np.savez(tmp_path / "a.npz", t=np.array([0, 1, 3], kind), x=np.arange(6).reshape(3, 2))
    assert qk.read(tmp_path / "a.npz").times[0].tolist() == [0, DAY, 3 * DAY]


@pytest.mark.parametrize(
    ("form", "dates"),
    [("%d.%m.%y", None), ("%d-%b-%y", "dmy"), ("%b %d %y", None), ("%y%m%d", "%y%m%d")],
)
def test_two_digit_years_over_a_century(read, form, dates):
    days = [date(year, 3, 15) for year in range(1931, 2041)]
    data = read(logged(f"{day:{form}}" for day in days), dates=dates)
    assert data.times[0].tolist() == [(day - days[0]).days * DAY for day in days]


def test_two_digit_years_in_a_column_of_their_own(read):
    data = read(logged(["99;12;31", "00;01;01"], "YY;MM;DD"))
    assert data.times[0].tolist() == [0, DAY]


def frame(times):
    return pd.DataFrame({"time": times, "x": np.arange(len(times)) % 2})


@pytest.mark.parametrize(("unit", "first"), [("s", 850), ("us", 1500), ("ns", 1700)])
def test_dates_over_centuries(tmp_path, unit, first):
    days = [datetime(year, 1, 1) for year in (first, 2000, 2250)]
    expected = [(day - days[0]).total_seconds() for day in days]
    dated = frame(np.array(days, f"M8[{unit}]"))
    dated.to_csv(tmp_path / "a.csv")
    dated.to_parquet(tmp_path / "a.parquet")
    dated.to_parquet(tmp_path / "spark.parquet", use_deprecated_int96_timestamps=True)
    arrow = frame(pd.array([day.date() for day in days], pd.ArrowDtype(pa.date32())))
    for source in (dated, arrow, frame(np.int64(expected).astype("m8[s]")), *tmp_path.iterdir()):
        assert_array_equal(qk.read(source).times[0], expected)


@pytest.mark.parametrize(("frequency", "step"), [("h", HOUR), ("100ns", 1e-7)])
def test_frames_in_a_zone_whose_clocks_change(tmp_path, frequency, step):
    zoned = frame(pd.date_range("2024-10-27", periods=6, freq=frequency, tz="Europe/Berlin"))
    zoned.to_csv(tmp_path / "a.csv")
    zoned.to_parquet(tmp_path / "a.parquet")
    arrow = zoned.convert_dtypes(dtype_backend="pyarrow")
    for source in (zoned, zoned.astype(object), arrow, *tmp_path.iterdir()):
        assert_allclose(qk.read(source).times[0], step * np.arange(6), rtol=1e-12)


def test_a_frame_of_dates_without_leap_days():
    days = xr.date_range("2000-02-27", periods=4, calendar="noleap", use_cftime=True)
    assert_array_equal(qk.read(frame(days).set_index("time")).times[0], DAY * np.arange(4))
