"""A forecast opens in its format's usual reader, and is data for the model that wrote it."""

import json
from pathlib import Path
from urllib.parse import unquote

import h5py
import meshio
import numpy as np
import onnx
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.io import loadmat

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.cli.spreadsheet import to_csv

NAMES = ["T<wall> & gas", "<u>", 'say "hi"', "a/b", "a_b", "p, 50%", "温度 °C", "-x'", "point", "𝜃"]
X = np.arange(1.0, 5) / 2
OUTPUTS = {"pvd": "out.pvd", "vtk": "out.vtk.series", "nc": "out.nc", "csv": "out.csv"}


def decaying(step, *shape):
    size = np.prod(shape)
    rates = 1 + np.arange(size) % 2
    return (np.arange(1, size + 1) * np.exp(-0.1 * step * rates)).reshape(shape)


def points_in_a_plane(step, folder):
    header = to_csv(NAMES, [], []).replace("t,", "x,y,", 1)
    table = np.c_[X, X**2, decaying(step, 4, len(NAMES)) / 7]
    file = folder / f"u{step}.csv"
    np.savetxt(file, table, delimiter=",", header=header, comments="", encoding="utf-8")


def tensors_on_a_mesh(step, folder):
    cells = [("triangle", [[0, 1, 2], [1, 2, 3]]), ("line", [[0, 3]])]
    on_points = {"stress": decaying(step, 4, 3, 3), "U": decaying(step, 4, 2)}
    on_cells = {"flux": decaying(step, 3, 2), "strain": decaying(step, 3, 2, 2)}
    blocks = {name: np.split(values, [2]) for name, values in on_cells.items()}
    meshio.Mesh(np.c_[X, X**2], cells, on_points, blocks).write(folder / f"u{step}.xdmf")


def fitted(folder, write):
    (folder / "data").mkdir()
    for step in range(30):
        write(step, folder / "data")
    options = ["--dt", "0.1", "--rank", "2", "--stability", "none", "-q"]
    assert main(["fit", str(folder / "data"), *options, "-o", str(folder / "m.keras")]) == 0
    return folder


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("plane"), points_in_a_plane)


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("mesh"), tensors_on_a_mesh)


@pytest.fixture
def folder(tmp_path):
    return tmp_path


def assert_followed(command, model, forecast, output):
    status, out, err = command(f"simulate {model} {forecast} -o {output} --json")
    assert status == 0, err
    assert json.loads(out)["error"] < 1e-6


@pytest.mark.parametrize("suffix", OUTPUTS)
@pytest.mark.parametrize("case", ["plane", "mesh"])
def test_a_forecast_is_data_for_its_model(request, command, case, suffix):
    home = request.getfixturevalue(case)
    model = home / "m.keras"
    status, _, err = command(f"simulate {model} {home / 'data'} --dt 0.1 -o out.{suffix}")
    assert status == 0, err
    assert_followed(command, model, OUTPUTS[suffix], "again.pvd")
    last = meshio.read("again/again_0029.vtu")
    if case == "plane":
        assert list(last.point_data) == NAMES
    else:
        assert_allclose(last.point_data["stress"], decaying(29, 4, 9), rtol=0.02)
        assert_allclose(np.vstack(last.cell_data["flux"]), decaying(29, 3, 2), rtol=0.02)


def test_names_in_legacy_vtk_and_netcdf(command, plane):
    for output in ("out.vtk", "out.nc"):
        assert command(f"simulate {plane}/m.keras {plane}/data --dt 0.1 -o {output}")[0] == 0
    assert list(map(unquote, meshio.read("out/out_0000.vtk").point_data)) == NAMES
    fields = xr.load_dataset("out.nc").data_vars
    assert [field.attrs.get("long_name", name) for name, field in fields.items()] == NAMES
    assert qk.load(plane / "m.keras").error(qk.read("out.nc")) < 1e-6


@pytest.mark.parametrize("names", [NAMES, ["T", "x"]])
@pytest.mark.parametrize("output", ["out.csv", "out.nc"])
def test_a_forecast_of_named_states_is_data_for_its_model(command, names, output):
    qk.Solution(qk.build_model(len(names), "global", names=names, seed=0)).save("m.keras")
    start = ",".join(["0.5"] * len(names))
    assert command(f"simulate m.keras --start {start} --until 1 -o {output}")[0] == 0
    assert_followed(command, "m.keras", output, "again.nc")


def test_a_state_may_be_named_like_the_time(command):
    qk.Solution(qk.build_model(2, "global", names=["t", "time"], seed=0)).save("m.keras")
    for output, options in (("out.nc", ""), ("out.csv", "--time 0")):
        assert command(f"simulate m.keras --start 1,2 --until 1 -o {output}")[0] == 0
        assert_followed(command, "m.keras", f"{output} {options}", "again.nc")


@pytest.mark.parametrize("output", ["out.csv", "out.nc"])
def test_a_forecast_of_a_masked_field_is_data_for_its_model(command, output):
    u = np.array([decaying(step, 2, 3) for step in range(30)])
    u[:, 0, 1] = np.nan
    coords = {"time": 0.1 * np.arange(30), "y": [0.0, 1.0], "x": X[:3]}
    xr.Dataset({"u": (list(coords), u)}, coords).to_netcdf("data.nc")
    assert command("fit data.nc --rank 2 --stability none -o m.keras")[0] == 0
    assert command(f"simulate m.keras data.nc -o {output}")[0] == 0
    assert_followed(command, "m.keras", output, "again.nc")


def test_names_in_exports(tmp_path):
    model = qk.build_model(len(NAMES), "global", names=NAMES, seed=0)
    for suffix in ("mat", "h5", "npz", "onnx"):
        model.export(tmp_path / f"m.{suffix}")
    assert loadmat(tmp_path / "m.mat", squeeze_me=True)["state_names"].tolist() == NAMES
    assert np.load(tmp_path / "m.npz")["state_names"].tolist() == NAMES
    with h5py.File(tmp_path / "m.h5") as file:
        assert file["state_names"].asstr()[()].tolist() == NAMES
    metadata = onnx.load(tmp_path / "m.onnx").metadata_props[0].value
    assert json.loads(metadata)["state_names"] == NAMES


@pytest.mark.parametrize("suffix", ["pvd", "vtk"])
@pytest.mark.parametrize("name", ["notes.txt", "a/b.txt", "out_0003.vtu", "out_0003.vtk"])
def test_a_users_file_protects_the_folder_of_a_series(command, plane, suffix, name):
    line = f"simulate {plane}/m.keras {plane}/data --dt 0.1 -o out.{suffix}"
    assert command(line)[0] == 0
    file = Path("out", name)
    file.parent.mkdir(exist_ok=True)
    file.write_text("a week of work")
    assert "did not write" in command(line)[2]
    assert file.read_text() == "a week of work"


def test_a_series_of_release_0_1_is_replaced(command, plane):
    Path("out").mkdir()
    for name in ("out_0000.vtu", "out_0001.vtu"):
        meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(f"out/{name}")
    Path("out.pvd").write_text('<!-- A forecast by quadkeras --><DataSet file="out/out_0000.vtu"/>')
    line = f"simulate {plane}/m.keras {plane}/data --dt 0.1 -o out.pvd"
    assert "did not write" in command(line)[2]
    Path("out/out_0001.vtu").unlink()
    assert command(line)[0] == 0


@pytest.mark.parametrize("given", ["out.pvd", "out", "out/out_0000.vtu out/out_0001.vtu"])
def test_a_series_is_not_replaced_while_it_is_the_data(command, plane, given):
    assert command(f"simulate {plane}/m.keras {plane}/data --dt 0.1 -o out.pvd")[0] == 0
    assert "which this command reads" in command(f"simulate {plane}/m.keras {given} -o out.vtu")[2]
