"""Missing values, dates and ensembles as the CF conventions define them."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import quadkeras as qk
from quadkeras.utils import limits

DAY = 86400.0
NAN = np.nan
F32 = np.float32
CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
OPENED = {"decoded": {}, "undecoded": {"decode_cf": False}, "dask": {"chunks": {"time": 2}}}


@pytest.fixture(params=["file", "streamed file", *OPENED, "streamed dask"])
def read(request, monkeypatch):
    """Reads the states of a file, by each way into the reader."""
    if "streamed" in request.param:
        monkeypatch.setattr(limits, "LOADED_BYTES", 1)
    way = request.param.split()[-1]

    def read(path):
        if way == "file":
            return np.asarray(qk.read(path).states[0])
        with xr.open_dataset(path, **OPENED[way]) as dataset:
            return np.asarray(qk.read(dataset).states[0])

    return read


def stored(folder, dtype, values, attrs, form="NETCDF4"):
    """A file with a field at four times, which holds these raw values at its first point."""
    with netCDF4.Dataset(folder / "a.nc", "w", format=form) as file:
        file.createDimension("time", 4)
        file.createDimension("x", 2)
        file.createVariable("time", "f8", "time")[:] = np.arange(4)
        field = file.createVariable("u", dtype, ("time", "x"), fill_value=attrs.get("_FillValue"))
        field[:, 1] = values[0]
        field[: len(values), 0] = np.array(values, dtype)
        field.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    return folder / "a.nc"


PACKED = {"scale_factor": 0.01, "add_offset": 290.0}
COARSE = {"scale_factor": F32(0.01), "add_offset": F32(1e5)}
VALUES = {
    "unwritten packed": ("i2", [0, 100, -100], PACKED, [290, 291, 289, NAN]),
    "unwritten in float32": ("i2", [0, 100, -100], COARSE, [1e5, 100001, 99999, NAN]),
    "unwritten packed floats": ("f4", [1, 2, 3], {"scale_factor": F32(0.1)}, [0.1, 0.2, 0.3, NAN]),
    **{f"unwritten {k}": (k, [1, 2, 3], {}, [1, 2, 3, NAN]) for k in ("u2", "i4", "u4", "i8")},
    "unwritten beside a mark": ("i2", [1, 2, -9], {"missing_value": -9}, [1, 2, NAN, NAN]),
    "unwritten unsigned": ("i2", [1, 2, -2], {"_Unsigned": "true"}, [1, 2, 65534, NAN]),
    "bytes have no default": ("u1", [1, 2, 3, 255], {}, [1, 2, 3, 255]),
    "own fill": ("i2", [1, 2, -32767], {"_FillValue": -9}, [1, 2, -32767, NAN]),
    "double mark": ("f4", [1, 2, 3, 1e20], {"missing_value": 1e20}, [1, 2, 3, NAN]),
    "text mark": ("f4", [1, 2, 3, -99.9], {"missing_value": "-99.9"}, [1, 2, 3, NAN]),
    "unsigned mark": (
        "i1",
        [1, 2, -2, -1],
        {"_Unsigned": "true", "missing_value": np.int8(-1)},
        [1, 2, 254, NAN],
    ),
    "unsigned range": (
        "i1",
        [1, 2, -6, -5],
        {"_Unsigned": "true", "valid_range": np.int8([0, -6])},
        [1, 2, 250, NAN],
    ),
    "range of packed floats": (
        "f4",
        [1, 2, 10, 11],
        {"scale_factor": F32(10), "valid_max": F32(10)},
        [10, 20, 100, NAN],
    ),
    "negative scale": (
        "i2",
        [1, 2, 0, -1],
        {"scale_factor": -2.0, "valid_min": np.int16(0)},
        [-2, -4, 0, NAN],
    ),
    "unpacked range": (
        "i2",
        [0, 100, 101, -100],
        PACKED | {"valid_range": [289.0, 291.0]},
        [290, 291, NAN, 289],
    ),
    "unwritten long integers": ("i4", [2, 4, 6], {"scale_factor": F32(0.5)}, [1, 2, 3, NAN]),
    "beside the fill": (
        "i2",
        [0, 0, -32766, -32767],
        {"scale_factor": F32(1e-4), "add_offset": F32(1e5), "_FillValue": -32767},
        [1e5, 1e5, 99996.7234, NAN],
    ),
    "unpacked mark": (
        "i2",
        [100, 200, 300, -9999],
        {"scale_factor": 0.01, "missing_value": F32(-99.99)},
        [1, 2, 3, NAN],
    ),
    "mark as ncdump prints it": (
        "f4",
        [1, 2, 3, -1e34],
        {"missing_value": "-1e34f"},
        [1, 2, 3, NAN],
    ),
    "text range": ("f4", [1, 2, 3, 400], {"valid_range": "0, 100"}, [1, 2, 3, NAN]),
    "unsigned by range": (
        "i1",
        [1, 2, 3, -56],
        {"valid_range": np.int16([0, 255])},
        [1, 2, 3, 200],
    ),
    "double range": ("f4", [0, 0.1, 0.2, 0], {"valid_max": 0.1}, [0, 0.1, NAN, 0]),
}


@pytest.mark.parametrize("case", VALUES)
def test_missing_values(tmp_path, read, case):
    dtype, values, attrs, expected = VALUES[case]
    assert_allclose(read(stored(tmp_path, dtype, values, attrs))[:, 0], expected, rtol=1e-7)


@pytest.mark.parametrize("form", CLASSIC)
def test_unwritten_values_of_classic_files(tmp_path, form):
    path = stored(tmp_path, "i2", [0, 100, -100], PACKED, form)
    assert_allclose(qk.read(path).states[0][:, 0], [290, 291, 289, NAN])


@pytest.mark.parametrize(
    ("attrs", "last"),
    [
        ({"_Unsigned": "True"}, 200),
        ({"valid_range": np.int16([0, 255]), "scale_factor": 0.5}, 100),
        ({"scale_factor": np.int8(100)}, -5600),
    ],
)
def test_what_xarray_decodes_wrongly(tmp_path, attrs, last):
    path = stored(tmp_path, "i1", [1, 2, 3, -56], attrs)
    assert qk.read(path).states[0][-1, 0] == last
    with pytest.raises(ValueError, match="mask_and_scale=False"):
        qk.read(xr.load_dataset(path))
    assert qk.read(xr.load_dataset(path, mask_and_scale=False)).states[0][-1, 0] == last


def test_a_constant_field_that_is_packed_with_a_scale_of_zero(tmp_path):
    path = stored(tmp_path, "i2", [0, 0, 0, 0], {"scale_factor": 0.0, "add_offset": 7.0})
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("v", "f4", ("time", "x"))[:] = np.eye(4, 2)
    assert_array_equal(qk.read(path).states[0], np.c_[np.full((4, 2), 7), np.eye(4, 2)])


def test_a_percentage_is_no_date():
    humidity = "time", [50.0, 60, 55], {"units": "%RH"}
    dataset = timed([0, 1, 2]).assign(humidity=humidity)
    assert_array_equal(qk.read(dataset).times[0], [0, 1, 2])


def test_a_scale_that_is_text(tmp_path):
    path = stored(tmp_path, "i2", [2, 4, 6], {"scale_factor": "0.5"})
    assert_array_equal(qk.read(path).states[0][:, 0], [1, 2, 3, NAN])


@pytest.mark.parametrize("case", ["unwritten i4", "double mark"])
def test_marks_under_the_suffix_of_hdf5(tmp_path, case):
    *contents, expected = VALUES[case]
    path = stored(tmp_path, *contents).rename(tmp_path / "a.h5")
    assert_array_equal(qk.read(path).states[0][:, 0], expected)


@pytest.mark.parametrize("case", ["unwritten unsigned", "double range"])
def test_what_the_hdf5_reader_would_ignore(tmp_path, case):
    path = stored(tmp_path, *VALUES[case][:3]).rename(tmp_path / "a.h5")
    with pytest.raises(ValueError, match=r"NetCDF's attribute.*suffix \.nc"):
        qk.read(path)


def test_values_that_no_file_holds_are_not_masked(tmp_path):
    saturated = xr.DataArray(np.uint16([1, 65535]), {"time": [0, 1]})
    assert qk.read(saturated).states[0][-1, 0] == 65535
    path = stored(tmp_path, "i2", [0, 1, 2, 3], PACKED | {"valid_range": np.int16([0, 100])})
    with xr.set_options(keep_attrs=True):
        doubled = 2 * xr.load_dataset(path)
    assert_array_equal(qk.read(doubled).states[0], doubled.u)


@pytest.mark.parametrize("form", CLASSIC)
@pytest.mark.parametrize("records", ["none", "one variable", "two variables"])
def test_classic_files_that_are_cut_short(tmp_path, form, records):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "odd"
        file.createDimension("time", 4 if records == "none" else None)
        file.createDimension("x", 3)
        if records == "two variables":
            file.createVariable("flag", "i1", "time")[:] = np.ones(4)
        file.createVariable("u", "i2", ("time", "x"))[:] = np.eye(4, 3)
    assert_array_equal(qk.read(path, dt=1).states[0], np.eye(4, 3))
    whole = path.read_bytes()
    path.write_bytes(whole[:-3])
    for source in (path, xr.load_dataset(path, engine="netcdf4")):
        with pytest.raises(ValueError, match="cut short"):
            qk.read(source, dt=1)
    path.write_bytes(whole[:50])
    with pytest.raises(ValueError, match="cut short"):
        qk.read(path, dt=1)


def timed(times, units=None, calendar="standard"):
    field = np.sin(np.arange(len(times))[:, None] + np.arange(3))
    attrs = {"units": units, "calendar": calendar} if units else {}
    return xr.Dataset({"u": (("time", "x"), field)}, {"time": ("time", times, attrs)})


@pytest.mark.parametrize(
    ("times", "units", "calendar", "step"),
    [
        ([20240130.0, 20240131, 20240201], "day as %Y%m%d.%f", "proleptic_gregorian", DAY),
        ([20231231 + 23 / 24, 20240101, 20240101 + 1 / 24], "day as %Y%m%d.%f", "standard", 3600),
        ([20240227, 20240228, 20240301], "day as %Y%m%d.%f", "noleap", DAY),
        ([10229, 10230, 10301], "day as %Y%m%d.%f", "360_day", DAY),
        ([202311.5, 202312.5, 202401.5], "month as %Y%m.%f", "standard", 1),
        ([1999.5, 2000.5, 2001.5], "year as %Y.%f", "standard", 1),
        ([2024013123, 2024020100, 2024020101], "YYYYMMDDHH", "standard", 3600),
        ([20240130, 20240131, 20240201], "date (YYYY-MM-DD)", "standard", DAY),
        ([20240130, 20240131, 20240201], "%Y%m%d", "standard", DAY),
        ([20240130, 20240131, 20240201], "", "standard", DAY),
        ([202311, 202312, 202401], "", "standard", 1),
        ([20000000, 20000001, 20000002], "", "standard", 1),
        ([0, 1, 2], "years since 1850-01-01", "standard", 1),
        ([0, 1, 2], "months since 1850-01-01", "360_day", 30 * DAY),
        (np.int16([-20000, 0, 20000]), "days since 1850-01-01", "standard", 20000 * DAY),
    ],
)
def test_units_of_time(tmp_path, times, units, calendar, step):
    dataset = timed(times, units, calendar)
    dataset.to_netcdf(tmp_path / "a.nc")
    sources = [tmp_path / "a.nc", dataset]
    if "years" not in units:  # xarray decodes no years
        sources.append(xr.load_dataset(tmp_path / "a.nc"))
    for source in sources:
        assert_array_equal(np.diff(qk.read(source).times[0]), [step, step])


def test_absolute_dates_are_joined_and_written_back():
    days = [[20240201.5, 20240202.5], [20240130.5, 20240131.5]]
    data = qk.read([timed(each, "day as %Y%m%d.%f") for each in days])
    back = data.grid.to_xarray(data.states[0], data.times[0])
    assert_array_equal(back.time, pd.date_range("2024-01-30 12:00", periods=4))


@pytest.mark.parametrize(
    "units", ["day as %Y%m%d.%f", "month as %Y%m.%f", "day as %Y%j", "YYYYDDD"]
)
def test_numbers_that_spell_no_dates(units):
    with pytest.raises(ValueError, match="holds no dates in its units"):
        qk.read(timed([20240230, 20240231], units))


@pytest.mark.parametrize(
    "since",
    [
        *("2000-1-1 20:00:00 -6:00", "2000-01-01T20:00-06", "2000-01-02 07:30 +0530"),
        *("2000-01-02 02", "2000-01-02 -02:00", "2000-01-02 3:00 UTC+1", "2000-1-2 2:0:0.0 0:00"),
    ],
)
def test_files_in_other_time_zones_are_joined(since):
    parts = [timed([0, 1], "hours since 2000-01-02 00:00Z"), timed([0, 1], f"hours since {since}")]
    assert_array_equal(qk.read(parts).times, [3600 * np.arange(4)])


@pytest.mark.parametrize(
    ("one", "other", "cause"),
    [
        ("hours since 2000-01-02 00:00 EST", "hours since 2000-01-02", "time zones EST, UTC"),
        ("hours since 2000-01-02", None, "some files are dates"),
        ("months since 2000-01-01", "months since 2001-01-01", "time is in months since 2001"),
    ],
)
def test_times_that_cannot_be_compared(one, other, cause):
    with pytest.raises(ValueError, match=cause):
        qk.read([timed([0, 1], one), timed([2, 3], other)])


def test_a_restart_in_other_units_repeats_no_sample():
    first = timed([0, 1 / 7, 2 / 7], "days since 2000-01-01")
    second = timed([48 / 7, 72 / 7], "hours since 2000-01-01")
    second.u[0] = first.u.values[-1]
    assert_allclose(qk.read([first, second]).times, [DAY / 7 * np.arange(4)])


@pytest.mark.parametrize("sample", [0, 2])
def test_a_whole_number_of_time_that_was_never_written(tmp_path, sample):
    times = np.int32([0, 1, 2])
    times[sample] = netCDF4.default_fillvals["i4"]
    timed(times, "days since 2000-01-01").to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ValueError, match=f"time of sample {sample} .* is nan"):
        qk.read(tmp_path / "a.nc")


@pytest.mark.parametrize(
    "dates",
    [
        pd.DatetimeIndex(np.array(["1000-01-01", "1582-10-10", "2500-01-01"], "M8[s]")),
        pd.DatetimeIndex(np.array(["1700-01-01", "1950-01-01", "2200-01-01"], "M8[ns]")),
        pd.date_range("2024-03-31", periods=4, freq="h", tz="Europe/Berlin"),
    ],
)
def test_decoded_dates(dates):
    seconds = dates.as_unit("s").asi8
    dataset = timed(np.arange(len(dates))).assign_coords(time=dates)
    assert_allclose(qk.read(dataset).times[0], seconds - seconds[0])


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        *((name, {}) for name in ("ens", "number", "realisation", "ensemble_member", "members")),
        ("r", {"standard_name": "realization"}),
        *((name, {}) for name in ("ens_mem", "perturbationNumber", "simulation")),
        ("k", {"cf_role": "trajectory_id"}),
        ("e", {"axis": "E"}),
        ("m", {"long_name": "ensemble_member"}),
    ],
)
def test_members_are_runs(name, attrs):
    one = timed([0, 1, 2])
    both = xr.concat([one, 2 * one], name).assign_coords({name: (name, [1, 2], attrs)})
    assert_array_equal(qk.read(both.transpose("time", name, "x")).states, [one.u, 2 * one.u])


def test_members_of_several_experiments():
    many = timed([0, 1, 2]).expand_dims(experiment=2, member=3)
    assert np.shape(qk.read(many).states) == (6, 3, 3)


def test_files_of_one_member_are_joined_only_to_their_own():
    parts = [
        timed(times).assign_coords(r=((), member, {"standard_name": "realization"}))
        for times in ([0, 1], [2, 3])
        for member in (1, 2)
    ]
    assert_array_equal(qk.read(parts).times, [np.arange(4)] * 2)
