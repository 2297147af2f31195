import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import quadkeras as qk
from quadkeras.utils import limits

MESH = (
    '<Topology TopologyType="Triangle"><DataItem Dimensions="1 3" NumberType="Int" Format="XML">'
    '0 1 2</DataItem></Topology><Geometry GeometryType="XY"><DataItem Dimensions="3 2" '
    'Format="XML">0 0 1 0 0 1</DataItem></Geometry>'
)
INCLUDE = '<xi:include xpointer="xpointer({}/*[self::Topology or self::Geometry])"/>'


def attribute(name, k, item=None):
    item = item or f'<DataItem Dimensions="3 1" Format="XML">{k} {len(name)} 0.5</DataItem>'
    return f'<Attribute Name="{name}" Center="Node">{item}</Attribute>'


def step(time, content, mesh=MESH):
    return f'<Grid Name="step" GridType="Uniform">{mesh}<Time Value="{time}"/>{content}</Grid>'


def collection(name, steps, kind="Temporal"):
    start = f'<Grid Name="{name}" GridType="Collection" CollectionType="{kind}">'
    return f"{start}{''.join(steps)}</Grid>"


def function(name, times=range(4), mesh=MESH):
    return collection(name, [step(t, attribute(name, t), mesh) for t in times])


def write(folder, *grids):
    (folder / "flow.xdmf").write_text(
        '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">'
        f"<Domain>{''.join(grids)}</Domain></Xdmf>"
    )
    return folder / "flow.xdmf"


LAYOUTS = {
    "a mesh a step": [function("speed"), function("pressure")],
    "FEniCS": [
        function("speed"),
        function("pressure", mesh=INCLUDE.format("//Grid[@Name=&quot;speed&quot;]/Grid[1]")),
    ],
    "dolfinx": [
        function("speed", mesh=INCLUDE.format("/Xdmf/Domain/Grid[@GridType='Uniform'][1]")),
        f'<Grid Name="mesh" GridType="Uniform">{MESH}</Grid>',
        f'<Grid GridType="Uniform">{MESH.replace("0 1 2", "2 1 0")}{attribute("tags", 0)}</Grid>',
        function("pressure", mesh=INCLUDE.format("/Xdmf/Domain/Grid[@GridType='Uniform'][1]")),
    ],
    "references": [
        MESH,
        function("speed", mesh='<Topology Reference="/Xdmf/Domain/Topology[1]"/>'),
        function("pressure", [3, 1, 0, 2], '<xi:include xpointer="element(/1/1/1)"/>'),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_function_is_read(tmp_path, layout):
    data = qk.read(write(tmp_path, *LAYOUTS[layout]))
    assert list(data.grid.shapes) == ["pressure", "speed"]
    assert_array_equal(data.states[0], [[k, 8, 0.5, k, 5, 0.5] for k in range(4)])
    assert_array_equal(data.times[0], range(4))
    assert_array_equal(data.grid.to_mesh(data.states[0][0]).cells[0].data, [[0, 1, 2]])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (function("p", [0, 2]), "not saved at the same times"),
        (function("p", [1, 2, 3, 4]), "not saved at the same times"),
        (function("p", mesh=MESH.replace("0 0 1 0", "0 0 2 0")), "different meshes"),
        (function("p").replace("Node", "Edge"), "on edges"),
        (function("p").replace("Node", "Cell"), "3 values, but the mesh has 1 cells"),
    ],
    ids=["fewer", "later", "mesh", "edges", "length"],
)
def test_a_function_that_does_not_fit_can_be_left_out(tmp_path, other, cause):
    path = write(tmp_path, function("u"), other)
    with pytest.raises(ValueError, match=f"{cause}.*states="):
        qk.read(path)
    data = qk.read(path, states="u")
    assert_array_equal(data.states[0][:, 0], range(4))
    assert "skipped p" in data.source


@pytest.mark.parametrize(
    ("grids", "cause"),
    [
        ([function("u"), function("u")], "more than once"),
        ([function("u").replace('<Time Value="2"/>', "")], "1 of the 4 steps of 'u' have no time"),
        ([collection("u", [collection("parts", [step(0, "")], "Spatial")])], "in parts"),
        ([collection("u", ['<xi:include href="other.xmf"/>'])], "includes other.xmf"),
        ([function("u", mesh=MESH.replace("Triangle", "Polygon"))], "topology Polygon"),
        (
            [function("u").replace("0 1 2", "1 2 0", 1)],
            "other cells",
        ),
    ],
)
def test_what_is_not_read_is_named(tmp_path, grids, cause):
    with pytest.raises(ValueError, match=cause):
        qk.read(write(tmp_path, *grids))


def test_binary_and_hdf5_items_and_listed_times(tmp_path):
    values = np.arange(12.0).reshape(4, 3)
    values.astype(">f8").tofile(tmp_path / "u.bin")
    steps = [
        '<Time TimeType="List"><DataItem Dimensions="4" Format="XML">0 1 2 4</DataItem></Time>'
    ]
    with h5py.File(tmp_path / "v.h5", "w") as file:
        for k in range(4):
            file[str(k)] = -values[k]
            binary = (
                '<DataItem Dimensions="3" Format="Binary" Precision="8" Endian="Big" '
                f'Seek="{24 * k}">u.bin</DataItem>'
            )
            hdf5 = f'<DataItem Dimensions="3" Format="HDF">v.h5:/{k}</DataItem>'
            steps.append(f"<Grid>{MESH}{attribute('u', k, binary)}{attribute('v', k, hdf5)}</Grid>")
    data = qk.read(write(tmp_path, collection("flow", steps)))
    assert_array_equal(data.states[0], np.c_[values, -values])
    assert_array_equal(data.times[0], [0, 1, 2, 4])


def test_text_keeps_its_digits(tmp_path):
    clock = '<Time Type="List"><DataItem Dimensions="3">0.1 0.2 0.3</DataItem></Time>'
    steps = [f"<Grid>{MESH}{attribute('u', value)}</Grid>" for value in (0.7, 0.8, 0.9)]
    data = qk.read(write(tmp_path, collection("flow", [clock, *steps])))
    assert_array_equal(data.times[0], [0.1, 0.2, 0.3])
    assert_array_equal(data.states[0][:, 0], [0.7, 0.8, 0.9])


def test_entities_are_named(tmp_path):
    path = write(tmp_path, function("u"))
    path.write_text('<!DOCTYPE Xdmf [<!ENTITY Heavy "u.h5">]>' + path.read_text())
    with pytest.raises(ValueError, match=r"entity Heavy.*xmllint"):
        qk.read(path)


def test_a_long_series_in_one_file_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LOADED_BYTES", 50)
    data = qk.read(write(tmp_path, function("u")))
    assert "not loaded" in repr(data)
    assert_array_equal(data.states[0], [[k, 1, 0.5] for k in range(4)])


def test_a_step_replaces_the_times_of_a_series(tmp_path):
    path = write(tmp_path, function("u"))
    with pytest.raises(ValueError, match="hold times"):
        qk.read(path, dt=0.5)
    assert_array_equal(qk.read(path, dt=0.5, time=False).times[0], [0, 0.5, 1, 1.5])
