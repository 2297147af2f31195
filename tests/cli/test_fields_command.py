import json
import re

import meshio
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import quadkeras as qk

X, Y, HOURS = np.linspace(-2, 10, 36), np.linspace(3, -3, 18), np.arange(200.0)


def wake(x, y, t):
    """The velocity behind a body, as a street of vortices with five harmonics."""
    phase, swell = 1.1 * x - 0.31 * t, (1 + np.tanh(x - 1)) * np.exp(-(y**2) / 2)
    u = 1 - swell / 4 + sum(y * swell * np.cos(k * phase) / 4**k for k in range(1, 6))
    return u, sum(swell * np.sin(k * phase) / 4**k for k in range(1, 6))


def flow(hours):
    time = ("time", hours, {"units": "hours since 2001-02-27", "calendar": "noleap"})
    grid = xr.Dataset(coords={"time": time, "y": ("y", Y, {"units": "km"}), "x": X})
    u, v = wake(grid.x, grid.y, grid.time)
    fields = grid.assign(u=u, v=v).where(grid.x**2 + grid.y**2 > 0.7).transpose("time", "y", "x")
    fields.u.attrs = fields.v.attrs = {"units": "m s-1"}
    return fields


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fields")


@pytest.mark.long
def test_a_masked_packed_flow_goes_through_fit_report_and_simulate(folder, command):
    packing = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -32768}
    for name, hours in (("flow", HOURS), ("later", 300 + HOURS[:40])):
        flow(hours).to_netcdf(folder / f"{name}.nc", encoding={"u": packing, "v": packing})
    assert command("fit flow.nc --rank 10 -o flow.keras -q")[0] == 0

    for files, title in (("", "Training data"), ("later.nc", "Given data")):
        assert command(f"report flow.keras {files}")[0] == 0
        page = (folder / "flow.html").read_text("utf-8")
        assert re.findall(rf'alt="{title}: maps of (\w)', page) == ["u", "v"]
        assert not re.search(r"\bnan\b", re.sub(r'src="[^"]*"', "", page))

    status, out, _ = command(
        f"simulate flow.keras later.nc --until {59 * 3600} -o forecast.nc --json"
    )
    forecast, truth = xr.load_dataset("forecast.nc"), xr.decode_cf(flow(300 + HOURS[:60]))
    xr.testing.assert_allclose(forecast, truth, atol=0.02)  # the mask, the axes and the dates too
    assert forecast.u.attrs == {"units": "m s-1"} and forecast.y.attrs == {"units": "km"}
    known, made = truth.v[:40], forecast.v[:40]
    misfit = np.sqrt(((made - known) ** 2).sum() / ((known - known.mean("time")) ** 2).sum())
    assert (status, json.loads(out)["fields"]["v"]) == (0, pytest.approx(float(misfit), abs=3e-4))

    flow(HOURS[:5]).sortby("y").to_netcdf("flipped.nc")
    assert "'y' has other values" in command("simulate flow.keras flipped.nc")[2]
    assert "would replace" in command("simulate flow.keras later.nc -o later.nc")[2]
    assert "Write forecast.nc" in command("simulate flow.keras later.nc -o forecast.pvd")[2]


@pytest.mark.long
def test_a_series_of_meshes_with_fields_of_unlike_size(folder, command):
    x, y = (each.ravel() for each in np.meshgrid(X[::3], Y[::3]))
    corners = np.arange(len(x)).reshape(6, 12)[:-1, :-1].ravel()
    points, cells = np.c_[x, y, 0 * x], [("quad", corners[:, None] + [0, 1, 13, 12])]
    (folder / "steps").mkdir()
    for k in range(60):
        velocity = np.c_[*wake(x, y, k), 0 * x]
        pressure = 1e4 * np.cos(x[corners] - 0.2 * k)
        mesh = meshio.Mesh(points, cells, {"U": velocity}, {"p": [pressure]})
        mesh.write(folder / f"steps/wake_{k}.vtu")
    status, _, err = command("fit steps --dt 1 --rank 7 --stability none -o mesh.keras")
    assert status == 0 and "weighed by its own motion" in err
    assert command("report mesh.keras")[0] == 0
    maps = re.findall(r"maps of (.*?) in the data", (folder / "mesh.html").read_text("utf-8"))
    assert maps == ["U, component 0", "U, component 1", "p"]

    assert command("simulate mesh.keras steps --dt 1 -o out.pvd")[0] == 0
    last = meshio.read("out/out_0059.vtu")
    assert_array_equal(last.cells[0].data, cells[0][1])
    assert_allclose(last.point_data["U"], velocity, atol=0.1)
    assert_allclose(last.cell_data["p"][0], pressure, atol=300)
    assert_array_equal(qk.read("out.pvd").times[0], np.arange(60))
