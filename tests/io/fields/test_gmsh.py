import meshio
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import quadkeras as qk

# The nodes 30, 7, 12 and 5 at x = 0 to 3, the line 9, and the triangles 4 and 2.
MESHES = {
    "2.2": "$Nodes\n4\n30 0 0 0\n7 1 0 0\n12 2 1 0\n5 3 1 0\n$EndNodes\n$Elements\n3\n"
    "9 1 2 1 1 30 7\n4 2 2 1 1 30 7 12\n2 2 2 1 1 7 12 5\n$EndElements\n",
    "4": "$Nodes\n1 4\n1 2 0 4\n30 0 0 0\n7 1 0 0\n12 2 1 0\n5 3 1 0\n$EndNodes\n"
    "$Elements\n2 3\n1 1 1 1\n9 30 7\n1 2 2 2\n4 30 7 12\n2 7 12 5\n$EndElements\n",
    "4.1": "$Nodes\n1 4 5 30\n2 1 0 4\n30\n7\n12\n5\n0 0 0\n1 0 0\n2 1 0\n3 1 0\n$EndNodes\n"
    "$Elements\n2 3 2 9\n1 1 1 1\n9 30 7\n2 1 2 2\n4 30 7 12\n2 7 12 5\n$EndElements\n",
}


def view(name, step, time, values, section="NodeData"):
    rows = "".join(f"{tag} {value}\n" for tag, value in values.items())
    header = f'1\n"{name}"\n1\n{time}\n3\n{step}\n1\n{len(values)}\n'
    return f"${section}\n{header}{rows}$End{section}\n"


def on_nodes(k):
    return {5: 3 + k, 7: 1 + k, 12: 2 + k, 30: k}


def write(path, views, version="2.2"):
    path.write_text(f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n{MESHES[version]}{views}")
    return path


@pytest.mark.parametrize("version", MESHES)
def test_values_go_by_their_tags_and_every_step_is_read(tmp_path, version):
    views = ""
    for k in (2, 0, 1):
        views += view("u", k, k**2, on_nodes(k))
        # Two partitions, and nothing on the line.
        views += view("p", k, k**2, {2: 20 + k}, "ElementData")
        views += view("p", k, k**2, {4: 40 + k}, "ElementData")
    data = qk.read(write(tmp_path / "u.msh", views, version))
    expected = [np.array([np.nan, 40, 20, 0, 1, 2, 3]) + k for k in range(3)]
    assert_array_equal(data.states[0], expected)
    assert_array_equal(data.times[0], [0, 1, 4])
    mesh = data.grid.to_mesh(data.states[0][0])
    assert_array_equal(mesh.point_data["u"], mesh.points[:, 0])
    assert_array_equal(mesh.cells[1].data, [[0, 1, 2], [1, 2, 3]])


def test_a_file_a_step_gives_its_time(tmp_path):
    for k in range(3):
        write(tmp_path / f"u{k}.msh", view("u", 0, k / 4, on_nodes(k)))
    for options in ({}, {"dt": 0.25}):
        assert_array_equal(qk.read(tmp_path, **options).times[0], [0, 0.25, 0.5])
    with pytest.raises(ValueError, match="hold times"):
        qk.read(tmp_path, dt=1)


def test_steps_without_times_take_a_step(tmp_path):
    path = write(tmp_path / "u.msh", "".join(view("u", k, 0, on_nodes(k)) for k in range(3)))
    data = qk.read(path, dt=0.5)
    assert_array_equal(data.states[0][:, 0], [0, 1, 2])
    assert_array_equal(data.times[0], [0, 0.5, 1])


@pytest.mark.parametrize(
    ("views", "cause"),
    [
        (view("u", 0, 0, {6: 1}), "tag 6"),
        (view("u", 0, 0, on_nodes(0)) + view("u", 0, 0, on_nodes(1)), "two values"),
        (view("u", 0, 0, {4: "3 1 2 3"}, "ElementNodeData"), "ElementNodeData"),
        (view("u", 0, 0, on_nodes(0))[:-14], "cut short"),
    ],
    ids=["tag", "twice", "element nodes", "cut"],
)
def test_what_is_not_read_is_named(tmp_path, views, cause):
    with pytest.raises(ValueError, match=cause):
        qk.read(write(tmp_path / "u.msh", views), dt=1)


def test_parametric_nodes_are_named(tmp_path):
    path = write(tmp_path / "u.msh", view("u", 0, 0, on_nodes(0)), "4.1")
    path.write_text(path.read_text().replace("2 1 0 4", "2 1 1 4"))
    with pytest.raises(ValueError, match="SaveParametric"):
        qk.read(path, dt=1)


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
def test_binary_files(tmp_path, version):
    values = np.random.default_rng(0).normal(size=(3, 4, 3))
    cells = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]
    for k, x in enumerate(values):
        mesh = meshio.Mesh(values[0], cells, {"u": x})
        meshio.gmsh.write(tmp_path / f"u{k}.msh", mesh, version, binary=True)
    data = qk.read(tmp_path, dt=1)
    assert_array_equal(data.states[0], values.reshape(3, -1))
    assert_array_equal(data.grid.to_mesh(data.states[0][0]).cells[0].data, cells[0][1])
