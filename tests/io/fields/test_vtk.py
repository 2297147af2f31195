import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import quadkeras as qk


def array(kind, name, text, components=1):
    return (
        f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{components}" '
        f'format="ascii">{text}</DataArray>'
    )


def piece(x, value, cell_type=5):
    """One cell, with `p` on it and `u` on its points."""
    points = array("Float64", "Points", f"{x} 0 0 {x + 1} 0 0 {x} 1 0", 3)
    cells = array("Int32", "connectivity", "0 1 2") + array("Int32", "offsets", 3)
    return (
        f'<Piece NumberOfPoints="3" NumberOfCells="1"><Points>{points}</Points>'
        f"<Cells>{cells}{array('UInt8', 'types', cell_type)}</Cells>"
        f"<PointData>{array('Float64', 'u', f'{value} 2 3')}</PointData>"
        f"<CellData>{array('Float64', 'p', value)}</CellData></Piece>"
    )


def vtu(pieces):
    grid = f"<UnstructuredGrid>{pieces}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="0.1">{grid}</VTKFile>'


@pytest.mark.parametrize("parallel", [False, True])
def test_every_piece_is_read(tmp_path, parallel):
    for k in range(4):
        empty = '<Piece NumberOfPoints="0" NumberOfCells="0"/>'
        pieces = [piece(0, 1.5 + k), empty, piece(1, 100.5 + k)]
        if not parallel:
            (tmp_path / f"p{k}.vtu").write_text(vtu("".join(pieces)))
            continue
        for rank, text in enumerate(pieces):
            (tmp_path / f"p{k}_{rank}.vtu").write_text(vtu(text))
        sources = "".join(f'<Piece Source="p{k}_{rank}.vtu"/>' for rank in range(3))
        (tmp_path / f"p{k}.pvtu").write_text(vtu(sources).replace("Unstr", "PUnstr"))
    data = qk.read(tmp_path, dt=1)
    assert_array_equal(data.states[0][3], [4.5, 103.5, 4.5, 2, 3, 103.5, 2, 3])
    assert_array_equal(data.grid.to_mesh(data.states[0][0]).cells[0].data, [[0, 1, 2], [3, 4, 5]])


def test_a_field_that_a_piece_lacks_is_named(tmp_path):
    for k in range(3):
        pieces = piece(0, k) + piece(1, k + 5).replace('"p"', '"q"')
        (tmp_path / f"p{k}.vtu").write_text(vtu(pieces))
    with pytest.raises(ValueError, match="'p' is in only 1 of the 2 pieces"):
        qk.read(tmp_path, dt=1)
    assert_array_equal(qk.read(tmp_path, dt=1, states="u").states[0][1], [1, 2, 3, 6, 2, 3])


@pytest.mark.parametrize("cell_type", [4, 6, 8, 11])
def test_fields_on_dropped_cells_are_refused(tmp_path, cell_type):
    for k in range(3):
        (tmp_path / f"p{k}.vtu").write_text(vtu(piece(0, k) + piece(1, k + 5, cell_type)))
    with pytest.raises(ValueError, match=f"'p' is on cells of VTK type {cell_type}"):
        qk.read(tmp_path, dt=1)
    data = qk.read(tmp_path, dt=1, states="u")
    assert_array_equal(data.states[0][1], [1, 2, 3, 6, 2, 3])
    assert f"left out cells of VTK type {cell_type}" in data.source


@pytest.mark.parametrize("compressed", [False, True])
def test_raw_appended_arrays_keep_their_names(tmp_path, compressed):
    """With this many arrays of one size, one's offset in base64 is another's in bytes."""
    fields = np.arange(8 * 4.0).reshape(8, 4)
    for k in range(3):
        raw = b""
        elements = []
        for j, values in enumerate([*(fields + k), np.zeros(12)]):
            content = zlib.compress(values.tobytes()) if compressed else values.tobytes()
            header = [1, values.nbytes, values.nbytes] if compressed else []
            elements.append(
                f'<DataArray type="Float64" Name="f{j}" format="appended" offset="{len(raw)}"/>'
            )
            raw += np.array([*header, len(content)], "<u4").tobytes() + content
        text = vtu(
            f'<Piece NumberOfPoints="4" NumberOfCells="0"><PointData>{"".join(elements[:-1])}'
            f"</PointData><Points>{elements[-1]}</Points></Piece>"
        ).removesuffix("</VTKFile>")
        if compressed:
            text = text.replace("version=", 'compressor="vtkZLibDataCompressor" version=')
        start = f'{text}<AppendedData encoding="raw">\n_'.encode()
        (tmp_path / f"{k}.vtu").write_bytes(start + raw + b"\n</AppendedData></VTKFile>")
    assert_array_equal(qk.read(tmp_path, dt=1).states[0][2], fields.ravel() + 2)


@pytest.mark.parametrize(
    ("times", "cause"), [([0, 0, 1, 1], "several files for one time"), (range(4), "several parts")]
)
def test_parts_in_a_pvd_are_refused(tmp_path, times, cause):
    entries = ""
    for k, time in enumerate(times):
        (tmp_path / f"{k}.vtu").write_text(vtu(piece(k % 2, k)))
        entries += f'<DataSet timestep="{time}" part="{k % 2}" file="{k}.vtu"/>'
    (tmp_path / "u.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    with pytest.raises(ValueError, match=cause):
        qk.read(tmp_path / "u.pvd")


def test_a_pvd_without_times_is_refused(tmp_path):
    (tmp_path / "u.pvd").write_text('<VTKFile><DataSet part="0" file="0.vtu"/></VTKFile>')
    with pytest.raises(ValueError, match="without a timestep"):
        qk.read(tmp_path / "u.pvd")


def write_legacy(folder, version, cells, fields, constants=""):
    for k in range(3):
        (folder / f"{k}.vtk").write_text(
            f"# vtk DataFile Version {version}\nu\nASCII\nDATASET UNSTRUCTURED_GRID\n"
            f"{constants.format(k=k)}POINTS 4 float\n0 0 0 1 0 0 1 1 0 0 1 0\n{cells}\n"
            f"POINT_DATA 4\n{fields}SCALARS u double\nLOOKUP_TABLE default\n{k} 1 2 3\n"
            f"CELL_DATA 2\nSCALARS p double\nLOOKUP_TABLE default\n{k} 7\n"
        )


def test_legacy_polygons_colours_and_a_late_time(tmp_path):
    colours = "COLOR_SCALARS c 3\n" + "0 0.5 1\n" * 4
    constants = "FIELD f 2\nlong 1 2000 float\n" + "1 " * 2000 + "\nTIME 1 1 double\n{k}.5\n"
    cells = "CELLS 2 9\n3 0 1 2\n4 0 1 2 3\nCELL_TYPES 2\n5 7"
    write_legacy(tmp_path, "3.0", cells, colours, constants)
    data = qk.read(tmp_path)
    assert_array_equal(data.states[0][2], [2, 7, 2, 1, 2, 3])
    assert_array_equal(data.times[0], [0.5, 1.5, 2.5])


@pytest.mark.parametrize(
    ("version", "cells"),
    [
        ("4.2", "CELLS 2 8\n3 0 1 2\n3 0 2 3"),
        ("5.1", "CELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\nCONNECTIVITY vtktypeint64\n0 1 2 0 2 3"),
    ],
)
def test_legacy_fields_on_strips_are_refused(tmp_path, version, cells):
    write_legacy(tmp_path, version, f"{cells}\nCELL_TYPES 2\n5 6", "")
    with pytest.raises(ValueError, match="triangle strip"):
        qk.read(tmp_path, dt=1)
    assert_array_equal(qk.read(tmp_path, dt=1, states="u").states[0][2], [2, 1, 2, 3])


@pytest.mark.parametrize("encoding", ["ASCII", "BINARY"])
def test_legacy_sections_that_meshio_fails_on(tmp_path, encoding):
    def section(line, values, dtype):
        if encoding == "ASCII":
            return f"{line}\n{' '.join(map(str, values))}\n".encode()
        return f"{line}\n".encode() + np.array(values, f">{dtype}").tobytes() + b"\n"

    string = b"a%20b\n" if encoding == "ASCII" else b"\xc3a b\n"
    for k in range(3):
        sections = [
            f"# vtk DataFile Version 5.1\nu\n{encoding}\nDATASET UNSTRUCTURED_GRID\n".encode(),
            b"FIELD f 2\ncase 1 1 string\n" + string,
            section("TimeValue 1 1 double", [k / 4], "f8"),
            section("POINTS 2 float", range(6), "f4"),
            section("CELLS 2 2\nOFFSETS vtktypeint64", [0, 2], "i8"),
            section("CONNECTIVITY vtktypeint64", [0, 1], "i8"),
            section("CELL_TYPES 1", [3], "i4"),
            section("POINT_DATA 2\nSCALARS id int\nLOOKUP_TABLE colours", [7, 8], "i4"),
            section("LOOKUP_TABLE colours 3", [1] * 12, "u1"),
            section("NORMALS n float", range(6), "f4"),
            b"METADATA\nCOMPONENT_NAMES\nx\n\n\nINFORMATION 0\n\n",
            section("FIELD f 2\nghost 1 2 unsigned_char", [0, 0], "u1"),
            section("u 1 2 double", [k, 9], "f8"),
        ]
        (tmp_path / f"{k}.vtk").write_bytes(b"".join(sections))
    data = qk.read(tmp_path)
    assert_array_equal(data.states[0][2], [*range(6), 2, 9])
    assert_array_equal(data.times[0], [0, 0.25, 0.5])
    assert_array_equal(qk.read(tmp_path, states=["id", "u"]).states[0][1], [7, 8, 1, 9])
    (tmp_path / "2.vtk").write_bytes(b"".join(sections)[:-2])
    with pytest.raises(ValueError, match="cut short"):
        qk.read(tmp_path)


@pytest.mark.parametrize(
    "geometry",
    [
        "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 1 0 0\nSPACING 1 5 1",
        "RECTILINEAR_GRID\nDIMENSIONS 3 2 1\nX_COORDINATES 3 float\n1 2 3\n"
        "Y_COORDINATES 2 float\n0 5\nZ_COORDINATES 1 float\n0",
        "STRUCTURED_GRID\nDIMENSIONS 3 2 1\nPOINTS 6 float\n1 0 0 2 0 0 3 0 0 1 5 0 2 5 0 3 5 0",
    ],
    ids=lambda text: text.split()[0],
)
def test_legacy_structured_grids(tmp_path, geometry):
    for k in range(3):
        (tmp_path / f"{k}.vtk").write_text(
            f"# vtk DataFile Version 3.0\nu\nASCII\nDATASET {geometry}\n"
            f"CELL_DATA 2\nSCALARS p double\nLOOKUP_TABLE default\n{k} 7\n"
        )
    data = qk.read(tmp_path, dt=1)
    assert_array_equal(data.states[0][2], [2, 7])
    mesh = data.grid.to_mesh(data.states[0][0])
    assert_array_equal(mesh.points, [[x, y, 0] for y in (0, 5) for x in (1, 2, 3)])
    assert_array_equal(mesh.cells[0].data, [[0, 1, 4, 3], [1, 2, 5, 4]])
