import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import quadkeras as qk
from quadkeras.io.fields.writing import write_fields
from quadkeras.utils import limits

X = np.random.default_rng(0).normal(size=(12, 4, 3))
POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
CELLS = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]


@pytest.fixture(params=[False, True], ids=["loaded", "streamed"])
def streamed(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(limits, "LOADED_BYTES", 100)
    return request.param


def write_meshes(folder, suffix, cells=CELLS):
    for k, x in enumerate(X):
        on_cells = {"p": [x[:2, 0]], "region": [np.array([1, 2])]}
        meshio.Mesh(POINTS, cells, {"U": x}, on_cells).write(folder / f"flow_{k}{suffix}")


def test_vectors_come_in_natural_order(tmp_path, streamed):
    for k, x in enumerate(X):
        np.save(tmp_path / f"u{k}.npy", x.ravel())
    np.save(tmp_path / "mean.npy", X.mean(0).ravel())
    (tmp_path / "README").write_text("A flow.")
    data = qk.read(tmp_path, dt=0.5)
    assert ("not loaded" in repr(data)) == streamed and "mean.npy" in data.source
    assert_array_equal(data.states[0], X.reshape(12, -1))
    assert_array_equal(data.times[0], 0.5 * np.arange(12))


@pytest.mark.parametrize("write", [np.save, np.savetxt])
def test_matrices_could_be_runs_or_steps(tmp_path, write, streamed):
    for k, x in enumerate(X):
        write(tmp_path / f"u{k}.{'npy' if write is np.save else 'txt'}", x)
    with pytest.raises(ValueError, match=r"Set each= \(--each\) to step or to run"):
        qk.read(tmp_path, dt=0.5)
    assert_array_equal(qk.read(tmp_path, dt=0.5, time=False, each="run").states, X)
    for given in (tmp_path, tmp_path / "u*"):
        data = qk.read(given, dt=0.5, each="step")
        assert_array_equal(data.grid.split(data.states[0])["state"], X)


def test_times_come_from_names_only_on_request(tmp_path):
    times = [-0.5, 0, 0.1, 0.15, 0.2, 1, 10]
    for t, x in zip(times, X, strict=False):
        np.save(tmp_path / f"u_t={t}.npy", x.ravel())
    for options in ({}, {"dt": 1}):
        with pytest.raises(ValueError, match='time="name"'):
            qk.read(tmp_path, **options)
    data = qk.read(tmp_path, time="name")
    assert_array_equal(data.times[0], times)
    assert_array_equal(data.states[0], X[:7].reshape(7, -1))
    assert_array_equal(qk.read(tmp_path, time=False, dt=1).times[0], np.arange(7))


@pytest.mark.parametrize(
    ("names", "cause"),
    [("u0 u1 v0 v1", r"series u\*.npy, v\*.npy"), ("r1_t0 r1_t1 r2_t0 r2_t1", "several runs")],
)
def test_several_series_are_not_mixed(tmp_path, names, cause):
    for name, x in zip(names.split(), X, strict=False):
        np.save(tmp_path / name, x.ravel())
    with pytest.raises(ValueError, match=cause):
        qk.read(tmp_path, dt=1)


def test_tables_of_points_are_steps_and_tables_of_times_are_runs(tmp_path):
    for name in ("points", "runs"):
        (tmp_path / name).mkdir()
    for k, x in enumerate(X):
        np.savetxt(tmp_path / f"points/{k}.dat", np.c_[POINTS[:, :2], x], header="x y u v T")
        np.savetxt(tmp_path / f"runs/{k}.dat", np.c_[range(4), x], header="t x y z")
    data = qk.read(tmp_path / "points", dt=1)
    assert_array_equal(data.states[0], X.transpose(0, 2, 1).reshape(12, -1))
    assert_array_equal(data.grid.to_mesh(data.states[0][3]).points, POINTS)
    assert_array_equal(qk.read(tmp_path / "runs").states, X)


@pytest.mark.parametrize("suffix", [".vtk", ".vtu", ".xdmf"])
def test_meshes(tmp_path, suffix, streamed):
    write_meshes(tmp_path, suffix)
    data = qk.read(tmp_path, dt=0.1)
    fields = data.grid.split(data.states[0])
    assert list(fields) == ["U", "p"] and "skipped region" in data.source
    assert_array_equal(fields["U"], X)
    assert_array_equal(fields["p"], X[:, :2, 0])


def test_a_legacy_file_gives_its_time(tmp_path):
    for k, x in enumerate(X[:3]):
        (tmp_path / f"{k}.vtk").write_text(
            "# vtk DataFile Version 3.0\nu\nASCII\nDATASET UNSTRUCTURED_GRID\nFIELD FieldData 1\n"
            f"TIME 1 1 double\n{k**2}\nPOINTS 3 float\n0 0 0 1 0 0 0 1 0\nCELLS 1 4\n3 0 1 2\n"
            "CELL_TYPES 1\n5\nPOINT_DATA 3\nSCALARS T double\nLOOKUP_TABLE default\n"
            + " ".join(map(str, x[0]))
            + "\n"
        )
    data = qk.read(tmp_path)
    assert_array_equal(data.times[0], [0, 1, 4])
    assert_allclose(data.states[0], X[:3, 0])


def test_a_damaged_or_renumbered_mesh_is_named(tmp_path):
    write_meshes(tmp_path, ".vtu")
    mesh = meshio.read(tmp_path / "flow_5.vtu")
    mesh.cells[0].data = mesh.cells[0].data[::-1]
    mesh.write(tmp_path / "flow_5.vtu")
    with pytest.raises(ValueError, match=r"flow_5.*other cells"):
        qk.read(tmp_path, dt=1)
    (tmp_path / "flow_5.vtu").write_text("<VTKFile")
    with pytest.raises(ValueError, match=r"flow_5.*cut short"):
        qk.read(tmp_path, dt=1)


@pytest.mark.parametrize("name", ["out.pvd", "out.vtu", "out.vtk"])
def test_a_series_is_written_back(tmp_path, name):
    (tmp_path / "flow").mkdir()
    write_meshes(tmp_path / "flow", ".vtu")
    data = qk.read(tmp_path / "flow", dt=0.25)
    for rows in (12, 5):  # The second replaces the first.
        index = write_fields(
            tmp_path / name, data.grid, data.times[0][:rows], [data.states[0][:rows]]
        )
        back = qk.read(index)
        assert_array_equal(back.states[0], data.states[0][:rows])
        assert_array_equal(back.times[0], data.times[0][:rows])
        assert len(list((tmp_path / "out").iterdir())) == rows
    with pytest.raises(ValueError, match="did not write"):
        write_fields(tmp_path / "flow.pvd", data.grid, data.times[0], data.states)


def test_a_series_in_one_xdmf_file(tmp_path):
    with meshio.xdmf.TimeSeriesWriter(tmp_path / "u.xdmf", data_format="XML") as series:
        series.write_points_cells(POINTS, CELLS)
        for k, x in enumerate(X):
            series.write_data(k / 4, point_data={"U": x})
    data = qk.read(tmp_path / "u.xdmf")
    assert_allclose(data.states[0], X.reshape(12, -1))
    assert_array_equal(data.times[0], np.arange(12) / 4)


def test_steps_without_numbers_keep_the_order_given(tmp_path):
    for names, order in (("jan feb mar", [0, 1, 2]), ("u10 u9 u_end", [1, 0, 2])):
        paths = [tmp_path / f"{name}.npy" for name in names.split()]
        for path, x in zip(paths, X, strict=False):
            np.save(path, x)
        data = qk.read(paths, each="step", time=False, dt=1)
        assert_array_equal(data.states[0], X[order].reshape(3, -1))


def test_a_folder_of_runs_loses_no_file_unnoticed(tmp_path):
    for name, x in zip(("a.csv", "b.csv", "c.CSV", "d.txt"), X, strict=False):
        np.savetxt(tmp_path / name, np.c_[range(4), x], header="t x y z")
    data = qk.read(tmp_path)
    assert_array_equal(data.states, X[:3])
    assert "left out d.txt" in data.source


def test_the_chosen_time_goes_before_a_named_one(tmp_path):
    for k, x in enumerate(X):
        np.savez(tmp_path / f"{k}.npz", t=k, seconds=k / 2, u=x)
    assert_array_equal(qk.read(tmp_path, time="seconds").times[0], np.arange(12) / 2)
