"""`Solution.error` and `Solution.plot`, on runs that are loaded and on runs that are not."""

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.data.streaming import plans
from quadkeras.utils import limits, memory

T = np.linspace(0, 1, 30)
LIFT = qk.Shift(0.5) >> qk.Lift(power=2, states=0)


def states(width):
    return np.random.default_rng(0).uniform(0, 0.3, (2, len(T), width))


def stored(folder, monkeypatch, x, **options):
    """`x` as runs that there is no room to load."""
    np.save(folder / "x.npy", x)
    monkeypatch.setattr(limits, "LOADED_BYTES", 0)
    monkeypatch.setattr(plans, "STRIP", 100)
    monkeypatch.setattr(memory, "_TRIFLE", 0)
    monkeypatch.setattr(memory, "available", lambda: x[0].nbytes - 1)
    return qk.Trajectories(np.load(folder / "x.npy", mmap_mode="r"), T, **options)


@pytest.mark.parametrize(
    ("part", "width"), [(None, 3), (LIFT, 3), (LIFT >> qk.POD(3), 20), (qk.POD(3), 90)]
)
def test_error_is_that_of_whole_simulations(tmp_path, monkeypatch, part, width):
    x = states(width)
    basis = part and part.fit(qk.Trajectories(x, T))
    options = {"inputs": 1, "parameters": [(0, 1)], "interpolation": "hold", "seed": 0}
    solution = qk.Solution(qk.build_model(basis.n if basis else 3, "none", basis=basis, **options))
    x[0, :2, 1] = x[0, 7] = x[1, 9, 2] = np.nan
    drives = {"inputs": [np.sin(9 * T), T], "parameters": [0.2, 0.7], "interpolation": "hold"}
    data, errors = qk.Trajectories(x, T, **drives), []
    # A POD fills the gaps in the first samples.
    for k, first in enumerate((0 if width > 3 else 2, 0)):
        run, own = x[k, first:], {"inputs": data.inputs[k], "parameters": data.parameters[k]}
        miss = solution.simulate(run[0], T[first:], **own) - run
        errors.append(np.sqrt(np.nansum(miss**2) / np.nansum(run**2)))
    assert solution.error(data) == pytest.approx(np.mean(errors), rel=1e-12)
    with pytest.warns(UserWarning, match="outside the training range"):
        solution.error(qk.Trajectories(x[1], T, inputs=T, parameters=[3.0]))
    found = solution.error(stored(tmp_path, monkeypatch, x, **drives))
    assert found == pytest.approx(np.mean(errors), rel=1e-12)


def test_a_plot_reads_what_it_draws(tmp_path, monkeypatch):
    x = states(60)
    basis = qk.POD(2).fit(qk.Trajectories(x, T))
    solution = qk.Solution(qk.build_model(2, "global", basis=basis, seed=0))
    whole = qk.plots.forecast(T, x[0], solution.simulate(x[0, 0], T))
    drawn = solution.plot(stored(tmp_path, monkeypatch, x))
    for ours, theirs in zip(drawn.axes, whole.axes, strict=True):
        assert ours.get_ylabel() == theirs.get_ylabel()
        assert ours.get_title("left") == theirs.get_title("left")
        np.testing.assert_allclose(*([a.get_ydata() for a in p.lines] for p in (ours, theirs)))


@pytest.mark.parametrize("method", ["error", "plot"])
def test_columns_may_have_other_names_but_not_each_others(method):
    solution = qk.Solution(
        qk.build_model(2, "none", inputs=2, names="xy", drive_names="uv", seed=0)
    )

    def run(names, input_names):
        x, u = states(2)
        data = qk.Trajectories(x, T, names=list(names), inputs=u, input_names=list(input_names))
        return getattr(solution, method)(data)

    assert run("ab", "cd")
    with pytest.raises(ValueError, match="same order"):
        run("yx", "uv")
    with pytest.raises(ValueError, match="model's order"):
        run("xy", "vu")
