import numpy as np
import pytest

import quadkeras as qk

T = np.linspace(0, 1, 5)


def test_forecast_draws_six_of_many_states_under_their_names():
    states = np.outer(T, np.arange(60))
    figure = qk.plots.forecast(T, states + 1, states, names=[f"u{k}" for k in range(60)])
    assert [panel.get_ylabel() for panel in figure.axes] == [f"u{k}" for k in range(5, 60, 10)]
    data, model = figure.axes[1].lines
    np.testing.assert_array_equal([data.get_ydata() - 1, model.get_ydata()], [15 * T] * 2)


def test_shows_in_a_notebook_without_pyplot_whatever_the_names():
    figure = qk.plots.forecast(T, None, T[:, None], names=[r"$\nonsense$"])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None


def test_forecast_refuses_mismatched_shapes():
    with pytest.raises(ValueError, match="one run"):
        qk.plots.forecast(T, None, np.ones((2, 5)))
    with pytest.raises(ValueError, match="truth"):
        qk.plots.forecast(T, np.ones((5, 3)), np.ones((5, 2)))


def test_growth_crosses_the_runs_that_end_early():
    states = np.tile([3.0, 4.0], (5, 1))
    figure = qk.plots.growth({"a": [(T, states), (T / 2, states)]}, until=1, data_size=1)
    whole, cut = figure.axes[0].lines
    assert (whole.get_marker(), cut.get_marker(), whole.get_ydata()[0]) == ("None", "x", 5)
