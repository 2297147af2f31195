import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from quadkeras import plots
from quadkeras.certificates import Certificate
from quadkeras.systems import QuadraticSystem

T, RUN = np.arange(4.0), np.arange(12.0).reshape(4, 3)
Q, CENTER = np.array([[2, 1.2, 0.3], [1.2, 1, 0.5], [0.3, 0.5, 3]]), np.array([1.0, 2, 3])
TRAP = Certificate("trapping", Q, CENTER, 4.0, np.inf)


def test_undrawn_modes_count_in_the_energy_and_blocks_share_a_scale():
    decay, captured = plots.singular_values({"v": [4, 2, 2, 1], "w": [2, 0]}, modes=2).axes
    assert_allclose([line.get_ydata() for line in decay.lines], [[1, 0.5], [0.5, 0]])
    assert_allclose([line.get_ydata() for line in captured.lines], [[64, 80], [100, 100]])


@pytest.mark.parametrize("plot", [plots.error_by_rank, plots.error_by_penalty])
def test_diverged_cases_get_crosses_that_do_not_overlap(plot):
    figure = plot([0, 1, 2], {"a": [1, np.inf, 2], "b": [np.nan] * 3}, floor=0.5)
    a, lost_a, _, lost_b, floor, _ = figure.axes[0].lines
    assert_array_equal(a.get_ydata(), [1, np.nan, 2])
    assert (list(lost_a.get_xdata()), list(lost_b.get_xdata())) == ([1], [0, 1, 2])
    assert lost_a.get_ydata()[0] < lost_b.get_ydata()[0]
    assert_array_equal(floor.get_ydata(), [0.5] * 3)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_eigenvalues_at_the_centre_and_on_the_circle():
    logistic = QuadraticSystem([[3]], [[-3]], center=[1])
    assert_allclose(plots.eigenvalues(logistic).axes[0].lines[0].get_xydata(), [[-3, 0]])
    figure = plots.eigenvalues({"a": [[-3, 4], [-4, -3]], "b": [[0]]}, unit_circle=True)
    a, b = figure.axes[0].lines
    assert_allclose(a.get_xydata(), [[-0.6, 0.8], [-0.6, -0.8]])
    assert_array_equal(b.get_xydata(), [[0, 0]])


def test_a_diverged_field_keeps_the_datas_scale():
    model = RUN + np.array([[0], [-1], [50], [np.inf]])
    data, forecast, error = (p.collections[0] for p in plots.field(T, RUN, model).axes[:3])
    assert data.get_clim() == forecast.get_clim() == (0, 11)
    assert error.get_array()[0].tolist() == [0, -1, 50, None]


@pytest.mark.parametrize("proof", [TRAP, Certificate("local", Q, CENTER, 0.0, 4.0)])
def test_the_set_is_the_ellipsoids_projection(proof):
    rim = plots.phase_portrait(RUN, proof, states=(2, 0)).axes[0].patches[0].get_xy()
    # A convex set is known by how far it reaches in each direction.
    for a, b in np.random.default_rng(0).normal(size=(20, 2)):
        d = np.array([b, 0, a])
        reach = np.sqrt(4 * d @ np.linalg.solve(Q, d))
        assert (rim @ [a, b]).max() - d @ CENTER == pytest.approx(reach, rel=1e-4)


def test_no_set_is_drawn_without_a_proof():
    assert not plots.phase_portrait(RUN, Certificate("none", reason="")).axes[0].patches


def test_energy_shows_V_its_level_and_where_a_run_was_lost():
    curve, level = plots.energy(T, RUN, TRAP).axes[0].lines
    assert_allclose(curve.get_ydata(), [y @ Q @ y for y in RUN - CENTER])
    assert level.get_ydata()[0] == 4
    cross = plots.energy(T, np.where(RUN > 7, 1e200, RUN)).axes[0].lines[1]
    assert_array_equal(cross.get_xydata(), [[1, 50]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.singular_values(RUN), r"shaped \(K,\)"),
        (lambda: plots.singular_values([1, 2]), "falling"),
        (lambda: plots.singular_values({}), "nothing to draw"),
        (lambda: plots.error_by_rank([1, 2], {"mine": [1]}), r"mine.*\(2,\)"),
        (lambda: plots.error_by_rank([1, 2], [1, 0]), "positive"),
        (lambda: plots.error_by_penalty([-1, 2], [1, 1]), "log scale"),
        (lambda: plots.eigenvalues(RUN), r"\(4, 4\)"),
        (lambda: plots.eigenvalues([[1j]]), "real numbers"),
        (lambda: plots.field(T, RUN, RUN.T), r"prediction.*\(4, 3\)"),
        (lambda: plots.field(T[::-1], RUN, RUN), "increasing"),
        (lambda: plots.phase_portrait(RUN, states=(1, 1)), "two different"),
        (lambda: plots.phase_portrait(RUN, states=(0, 3)), "two different"),
        (lambda: plots.phase_portrait(RUN[:, :2], TRAP), "system's coordinates"),
        (lambda: plots.energy(T, [RUN, RUN]), r"shaped \(4, n\)"),
        (lambda: plots.growth({"a": [(T, RUN.T)]}, until=1), r"shaped \(4, N\)"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
