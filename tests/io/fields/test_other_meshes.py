import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import quadkeras as qk

X = np.random.default_rng(0).normal(size=(3, 4))
POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
CELLS = [("triangle", np.array([[0, 1, 2], [0, 2, 3]], np.int32))]
ZONE = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0 1\n1 0 2\n0 1 3\n1 2 3\n"
TWO_FIELDS = "ZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n0 0 1 4\n1 0 2 5\n0 1 3 6\n1 2 3\n"


@pytest.mark.parametrize("suffix", [".med", ".ply", ".avs", ".tec"])
def test_a_file_a_step(tmp_path, suffix):
    for k, x in enumerate(X):
        meshio.Mesh(POINTS, CELLS, {"u": x}).write(tmp_path / f"u{k}{suffix}")
    assert_allclose(qk.read(tmp_path, dt=1).states[0], X)


def test_the_steps_of_a_med_file(tmp_path):
    meshio.Mesh(POINTS, CELLS, {"u": X[0]}).write(tmp_path / "u.med")
    with h5py.File(tmp_path / "u.med", "a") as file:
        field = file["CHA/u"]
        (first,) = field
        for k in (1, 2):
            key = f"{k + 1:020}{1:020}"
            field.copy(first, key)
            field[key].attrs["PDT"] = k / 3
            field[key]["NOE/MED_NO_PROFILE_INTERNAL/CO"][:] = X[k]
    data = qk.read(tmp_path / "u.med")
    assert_array_equal(data.states[0], X)
    assert_array_equal(data.times[0], [0, 1 / 3, 2 / 3])


def test_a_med_field_on_some_of_the_cells_is_named(tmp_path):
    cells = [*CELLS, ("line", np.array([[0, 1]]))]
    meshio.Mesh(POINTS, cells, cell_data={"p": [X[0, :2], X[0, :1]]}).write(tmp_path / "u.med")
    with h5py.File(tmp_path / "u.med", "a") as file:
        (step,) = file["CHA/p"].values()
        del step["MAI.SE2"]
    with pytest.raises(ValueError, match="'p' has no values on the cells of type SE2"):
        qk.read(tmp_path / "u.med", dt=1)


def test_values_on_the_mixed_faces_of_a_ply_file(tmp_path):
    for k in range(3):
        (tmp_path / f"u{k}.ply").write_text(
            "ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nproperty float y\n"
            "property float z\nelement face 3\nproperty list uchar int vertex_indices\n"
            "property float p\nend_header\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
            f"3 0 1 2 {k}\n4 0 1 2 3 5\n3 0 2 3 7\n"
        )
    with pytest.raises(ValueError, match="faces of mixed sizes"):
        qk.read(tmp_path, dt=1)
    for path in tmp_path.iterdir():
        path.write_text(path.read_text().replace("4 0 1 2 3 5", "3 1 2 3 5"))
    assert_array_equal(qk.read(tmp_path, dt=1).states[0][2], [2, 5, 7])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f'VARIABLES = "X" "Y" "u"\n{ZONE}{ZONE}', "2 zones"),
        (f'VARIABLES = "X" "Y" "u"\n{ZONE.replace("N=3", "SOLUTIONTIME=1 N=3")}', "SOLUTIONTIME"),
        (f'VARIABLES = "X" "Y" "local Mach number"\n{ZONE}', "two words"),
        ('VARIABLES = "X" "Y" "P"\n"p"\n' + TWO_FIELDS, "same name"),
    ],
    ids=["zones", "time", "name", "capitals"],
)
def test_tecplot_files_that_meshio_misreads(tmp_path, text, cause):
    (tmp_path / "u.tec").write_text(text)
    with pytest.raises(ValueError, match=cause):
        qk.read(tmp_path / "u.tec", dt=1)


def test_binary_ply_files_that_meshio_misreads(tmp_path):
    for k in range(3):
        path = tmp_path / f"u{k}.ply"
        meshio.Mesh(POINTS, CELLS, {"red": np.array([k, 1, 200, 255], np.uint8)}).write(path)
        path.write_bytes(path.read_bytes().replace(b"uint8 red", b"uchar red"))
    assert_array_equal(qk.read(tmp_path, dt=1, states="red").states[0][2], [2, 1, 200, 255])
    path.write_bytes(path.read_bytes().replace(b"end_header", b"property float p\nend_header"))
    with pytest.raises(ValueError, match="faces"):
        qk.read(tmp_path, dt=1, states="red")
