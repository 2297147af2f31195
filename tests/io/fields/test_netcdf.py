import pickle

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import quadkeras as qk
from quadkeras.data.grid import Grid
from quadkeras.io.fields.writing import write_fields
from quadkeras.utils import limits

DAY = 86400.0
PACKED = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 2.0, "_FillValue": -32768}


def flow(count=12, units="days since 2000-02-25", calendar="noleap", land=True):
    u, v = np.random.default_rng(0).normal(size=(2, count, 3, 4))
    if land:
        u[:, 1, 2] = v[:, 1, 2] = np.nan
    dims = ("time", "lat", "lon")
    time = ("time", np.arange(count, dtype=float), {"units": units, "calendar": calendar})
    return xr.Dataset(
        {"u": (dims, u, {"units": "m/s"}), "v": (dims, v), "depth": (dims[1:], np.ones((3, 4)))},
        {"time": time, "lat": [30.0, 20, 10], "lon": ("lon", [0.0, 1, 2, 3], {"units": "deg"})},
    )


def states(dataset):
    return np.hstack([dataset[k].values.reshape(dataset.sizes["time"], -1) for k in "uv"])


@pytest.fixture(params=[False, True], ids=["loaded", "streamed"])
def streamed(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(limits, "LOADED_BYTES", 100)
    return request.param


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_packed_and_masked_fields_are_unpacked(tmp_path, form, streamed):
    flow().to_netcdf(tmp_path / "a.nc", format=form, encoding={"u": PACKED, "v": PACKED})
    data = qk.read(tmp_path / "a.nc")
    assert ("not loaded" in repr(data)) == streamed
    assert_allclose(pickle.loads(pickle.dumps(data)).states[0], states(flow()), atol=6e-4)
    assert_array_equal(data.times[0], DAY * np.arange(12))
    assert data.grid.shapes == {"u": (3, 4), "v": (3, 4)}
    assert "skipped depth" in data.source and "2000-02-25 00:00:00 (noleap" in data.source
    if streamed:
        flow(13).to_netcdf(tmp_path / "a.nc")
        with pytest.raises(ValueError, match="has changed"):
            np.asarray(data.states[0])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("how", [{}, {"decode_cf": False}, {"chunks": {"time": 5}}])
def test_xarray_objects_give_what_their_file_gives(tmp_path, calendar, how, streamed):
    flow(calendar=calendar).to_netcdf(tmp_path / "a.nc", encoding={"u": PACKED})
    with xr.open_dataset(tmp_path / "a.nc", **how) as dataset:
        data = qk.read(dataset.transpose("lat", "time", "lon"))
        assert_allclose(data.states[0], states(flow()), atol=6e-4)
        assert_allclose(data.times[0], DAY * np.arange(12))
        assert_allclose(qk.read(dataset.v).states[0], states(flow())[:, 12:])
    back = data.grid.to_xarray(data.states[0], data.times[0])
    assert_array_equal(back.time, xr.decode_cf(flow(calendar=calendar)).time)


def test_undeclared_marks_for_missing_values(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("t", 4)
        file.createVariable("t", "i4", "t")[:] = [0, 2, 4, 6]
        file.createVariable("unwritten", "f4", "t")[:3] = [1, 2, 3]
        x = file.createVariable("x", "i2", "t")
        x[:] = [0, 100, 101, 50]
        x.setncatts({"scale_factor": np.float32(0.1), "valid_range": np.int16([0, 100])})
    data = qk.read(tmp_path / "a.nc")
    assert data.names == ("unwritten", "x")
    assert_allclose(data.states[0], [[1, 0], [2, 10], [3, np.nan], [np.nan, 5]], rtol=1e-6)


def test_files_split_by_time_are_joined_whatever_their_names_and_units(tmp_path, streamed):
    whole = xr.decode_cf(flow())
    parts = {
        "mar": (slice(5, 9), "hours since 2000-03-01"),
        "feb": (slice(6), "days since 1990-1-1"),
    }
    parts["apr"] = ([9], "minutes since 2000-01-01")
    for name, (rows, units) in parts.items():
        whole.isel(time=rows).to_netcdf(
            tmp_path / f"{name}.nc", encoding={"time": {"units": units}}
        )
    for given in (tmp_path, tmp_path / "*.nc"):
        data = qk.read(given)
        assert len(data) == 1
        assert_array_equal(data.states[0], states(flow())[:10])
        assert_array_equal(data.times[0], DAY * np.arange(10))
    assert_array_equal(data.grid.to_xarray(data.states[0], data.times[0]).time, whole.time[:10])


def test_files_that_overlap_or_pause_are_runs():
    a, b = flow().isel(time=slice(4)), flow().isel(time=slice(8, None))
    assert len(qk.read([a, 2 * a])) == len(qk.read([a, b])) == 2
    assert_array_equal(qk.read([b, a], each="step").times[0] / DAY, [0, 1, 2, 3, 8, 9, 10, 11])


def test_members_inputs_and_parameters():
    both = xr.concat([flow()[["u", "v"]], 2 * flow()[["u", "v"]]], "member")
    both = both.assign(wind=("time", np.arange(12.0)), nu=("member", [0.1, 0.2]))
    data = qk.read(both, inputs="wind", parameters="nu")
    assert_array_equal(data.states[1], 2 * states(flow()))
    assert_array_equal(data.parameters, [[0.1], [0.2]])
    assert data.inputs[1](3 * DAY) == 3 and data.input_names == ("wind",)
    assert len(qk.read(both.rename(member="case"), run="case")) == 2


def test_a_group_is_found(tmp_path):
    xr.DataTree.from_dict({"/": flow()[["time"]], "/out": flow()}).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(qk.read(tmp_path / "a.nc").states[0], states(flow()))
    assert qk.read(tmp_path / "a.nc", states="out/v").n_states == 12


def test_months_stay_numbers():
    data = qk.read(flow(units="months since 1960-01-01", calendar="standard"))
    assert_array_equal(data.times[0], np.arange(12))


@pytest.mark.parametrize(
    ("given", "cause", "advice"),
    [
        (lambda: flow().drop_vars("time"), "dt=", {"dt": 2}),
        (
            lambda: flow().drop_vars("time").rename(time="k"),
            "time_axis=",
            {"time_axis": 0, "dt": 2},
        ),
        (lambda: [flow().drop_vars("time")] * 2, "dt=", {"dt": 2, "each": "run"}),
    ],
)
def test_advice_works(given, cause, advice):
    with pytest.raises(ValueError, match=cause):
        qk.read(given())
    data = qk.read(given(), **advice)
    assert_array_equal(data.states[0], states(flow()))
    assert_array_equal(data.times[0], 2 * np.arange(12))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x.sortby("lat"), "'lat' has other values"),
        (lambda x: x.transpose("time", "lon", "lat"), "the fields are"),
        (lambda x: x.assign(u=x.u.assign_attrs(units="cm/s")), "u is in cm/s"),
        (lambda x: flow(calendar="360_day"), "calendars"),
    ],
)
def test_files_on_other_grids_are_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        qk.read([flow(), change(flow())])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    flow().to_netcdf(path := tmp_path / "a.nc", format=form, unlimited_dims=["time"])
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(ValueError, match="cut short"):
        qk.read(path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    flow().to_netcdf(tmp_path / "a.nc")
    monkeypatch.setitem(__import__("sys").modules, "xarray", None)
    with pytest.raises(ImportError, match=r"\[netcdf\]"):
        qk.read(tmp_path / "a.nc")


def test_fields_are_written_back_as_they_came(tmp_path):
    given = flow().drop_vars("depth").assign_coords(area=(("lat", "lon"), np.ones((3, 4))))
    data = qk.read(given)
    grid, x = Grid._from_json(data.grid._to_json()), data.states[0]
    write_fields(tmp_path / "out.nc", grid, data.times[0], [x[:5], x[5:]])
    back = xr.load_dataset(tmp_path / "out.nc", decode_times=False).drop_attrs(deep=False)
    xr.testing.assert_identical(back, given)


def test_arrays_keep_their_shape(tmp_path):
    u = flow(land=False).u.values
    np.savez(tmp_path / "a.npz", t=np.arange(12.0), u=u)
    for data in (qk.read(tmp_path / "a.npz"), qk.Trajectories(u, 1.0, time_axis=0)):
        assert_array_equal(*data.grid.split(data.states[0]).values(), u)


def test_an_xarray_field_is_no_batch_of_runs():
    assert_array_equal(qk.Trajectories(flow().u, 1.0).states, [states(flow())[:, :12]])


@pytest.mark.parametrize("timed", [True, False])
def test_one_snapshot_a_file(tmp_path, timed):
    for k in range(11):
        step = xr.decode_cf(flow()[["u", "v"]]).isel(time=k, drop=not timed)
        step.to_netcdf(tmp_path / f"step{k}.nc")
    data = qk.read(tmp_path, dt=None if timed else DAY)
    assert_array_equal(data.states, [states(flow())[:11]])
    assert_array_equal(data.times[0], DAY * np.arange(11))


@pytest.mark.parametrize("step", [np.timedelta64(1001, "ns"), np.timedelta64(7, "D")])
@pytest.mark.parametrize("start", [np.datetime64("2024-02-27", "ns"), np.timedelta64(0, "ns")])
def test_fine_and_coarse_times_of_xarray(start, step):
    data = qk.read(flow().assign_coords(time=start + step * np.arange(12)))
    assert_allclose(data.times[0], step / np.timedelta64(1, "s") * np.arange(12))


def test_a_masked_field_is_reduced_alike_if_streamed(tmp_path, streamed):
    flow().to_netcdf(tmp_path / "a.nc", encoding={"u": {"zlib": True, "chunksizes": (2, 3, 4)}})
    x = states(flow())
    basis = qk.POD(12).fit(qk.read(tmp_path / "a.nc"))
    assert_allclose(basis.decode(basis.encode(x)), x, atol=1e-9)


def test_under_another_suffix_packing_and_fill_values_are_not_taken_for_data(tmp_path, streamed):
    given, path = flow()[["u"]], tmp_path / "a.h5"
    given.to_netcdf(path, engine="netcdf4", encoding={"u": PACKED})
    with pytest.raises(ValueError, match=r"'u' is packed.*suffix \.nc"):
        qk.read(path)
    given.to_netcdf(path, engine="netcdf4", encoding={"u": {"_FillValue": -999.0}})
    (found,) = qk.read(path).states
    assert isinstance(found, np.ndarray) != streamed
    assert_array_equal(found, states(flow())[:, :12])


def test_a_time_that_was_never_written_is_refused():
    unwritten = flow().assign_coords(time=[*range(11), netCDF4.default_fillvals["f8"]])
    with pytest.raises(ValueError, match=r"time of sample 11 .* is nan"):
        qk.read(unwritten)


def test_steps_with_other_parameters_are_not_joined():
    steps = [flow().isel(time=[k]).assign(nu=k // 2) for k in range(4)]
    assert qk.read(steps[2:], parameters="nu").parameters.tolist() == [[1]]
    with pytest.raises(ValueError, match="parameters in dataset 2 are not those in dataset 0"):
        qk.read(steps, parameters="nu")


def test_parts_without_times_are_joined_only_in_an_order_that_their_names_tell(tmp_path):
    untimed = flow(land=False).drop_vars("time")
    for folder, names in {"clear": ["u_2", "u_10"], "doubtful": ["u_005", "u_01"]}.items():
        (tmp_path / folder).mkdir()
        for name, part in zip(names, [slice(6), slice(6, 12)], strict=True):
            untimed.isel(time=part).to_netcdf(tmp_path / folder / f"{name}.nc")
    data = qk.read(tmp_path / "clear", dt=1, each="step")
    assert_array_equal(data.states[0], states(untimed))
    with pytest.raises(ValueError, match="u_005"):
        qk.read(tmp_path / "doubtful", dt=1, each="step")
