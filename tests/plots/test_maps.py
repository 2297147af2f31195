import numpy as np
from numpy.testing import assert_array_equal

from quadkeras.data.grid import POINTS, Grid, Variable, of_shapes
from quadkeras.plots.figure import new_panel
from quadkeras.plots.maps import maps_of

SQUARE = np.array([[0.0, 0], [2, 0], [0, 1], [2, 1]])


def on_points(points, cells=(), where=("point",), count=None):
    coords = {POINTS: Variable(("point", "xyz"), points.shape, {}, points)}
    return Grid({"p": Variable(where, (count or len(points),))}, coords, cells)


def test_components_get_a_map_each_and_a_box_its_middle():
    numbers = np.arange(40 + 5 * 6 * 7 + 9)
    grid = of_shapes({"u": (4, 5, 2), "box": (6, 5, 7), "line": (9,)})
    fields, maps = grid.split(numbers), list(maps_of(grid))
    assert [each.title for each in maps] == ["u, layer 0", "u, layer 1", "box, layer 2"]
    assert_array_equal(maps[1].columns, fields["u"][..., 1])
    assert_array_equal(maps[2].columns, fields["box"][:, 2])


def test_x_runs_across_whatever_the_order_of_the_axes():
    (drawn,) = maps_of(Grid({"u": Variable(("x", "y"), (5, 4))}))
    assert_array_equal(drawn.columns, np.arange(20).reshape(5, 4).T)


def test_a_mesh_that_is_one_cell_thick_is_plane():
    points = np.array([[x, y, z] for z in (0, 0.1) for x in (0, 1, 2) for y in (0, 1, 3)], float)
    cell = np.array([0, 3, 4, 1, 9, 12, 13, 10])
    (drawn,) = maps_of(
        on_points(points, [("hexahedron", np.array([cell, cell + 4]))], ("cell",), 2)
    )
    faces = drawn.paint(new_panel()[1], np.array([5.0, 7]))
    assert_array_equal(faces.get_array(), [5, 7])
    assert_array_equal(faces.get_paths()[1].vertices[:4], [[1, 1], [2, 1], [2, 3], [1, 3]])


def test_points_without_cells_are_dots_and_a_volume_has_no_map():
    (drawn,) = maps_of(on_points(SQUARE))
    assert_array_equal(drawn.paint(new_panel()[1], np.arange(4.0)).get_offsets(), SQUARE)
    assert not list(maps_of(on_points(np.random.default_rng(0).normal(size=(9, 3)))))
