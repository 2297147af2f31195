"""A model is right, or it warns and names the cause."""

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import ConvexStart


def solve(data, algorithm=None, **options):
    return qk.solve(qk.Problem(data, **options), algorithm, progress=False)


def misfit(solution, x, t, **options):
    wrong = solution.simulate(x[0], t, **options) - x
    return np.linalg.norm(wrong) / np.linalg.norm(x - x.mean(axis=0))


def says(solution, *words):
    return any(all(word in note for word in words) for note in solution.warnings)


def test_a_cubic_oscillator_gets_no_short_horizon_and_is_told_to_lift(runs_of):
    t = np.arange(0, 25, 0.1)
    data = runs_of(lambda x, v: [v, 1.5 * (1 - x**2) * v - x], [[0.5, 0]], t)
    solution = solve(data, ConvexStart(), stability="trapping")
    assert solution.misfit == pytest.approx(misfit(solution, data.states[0], t), 1e-2)
    assert solution.summary()["chaos"] is None
    assert says(solution, "not a quadratic one", "Lift", "hidden=")


@pytest.mark.parametrize("offset", [0, 0.1, 300])
def test_a_missing_state_is_named_whatever_the_offset(offset):
    t = np.arange(0, 30, 0.1)
    x = offset + 1 - np.exp(-0.3 * t[:, None]) * np.cos(t[:, None])
    solution = solve(qk.Trajectories(x, t), ConvexStart(), stability="global")
    assert solution.misfit == pytest.approx(misfit(solution, x, t), 1e-2)
    assert says(solution, "states are missing", 'hidden="auto"')


def test_a_basis_spent_on_the_mean_is_named():
    s, t = np.linspace(0, 1, 30), np.linspace(0, 20, 200)
    x = 290 + 5 * s + np.sin(2 * np.pi * s - 1.3 * t[:, None]) * np.exp(-0.03 * t[:, None])
    solution = solve(qk.Trajectories(x, t), basis=qk.POD(energy=0.9999))
    assert solution.misfit == pytest.approx(1, abs=0.02)
    assert says(solution, "basis", "mean", "higher rank")


def first_order(u, rate, lag=0):
    x, a = np.zeros((len(u), 1)), np.exp(-rate)
    for k in range(len(u) - 1):
        x[k + 1] = a * x[k] + (1 - a) * u[max(k - lag, 0)]
    return x


@pytest.mark.parametrize("interpolation", ["linear", "hold"])
def test_a_held_input_is_noticed(interpolation):
    u = np.arange(150) // 25 % 2 * 1.0
    data = qk.Trajectories(first_order(u, 0.5), 0.5, inputs=u, interpolation=interpolation)
    solution = solve(data, ConvexStart(1e-8), stability="global")
    assert says(solution, 'interpolation="hold"') == (interpolation == "linear")


def test_a_heater_keeps_its_ambient_and_its_late_input_is_named():
    u = np.repeat([0.0, 60, 20, 90, 40, 0, 70, 30, 55], 100)
    x = 21 + 0.6 * first_order(u, 1 / 120, lag=15)
    x += 0.1 * np.random.default_rng(0).normal(size=x.shape)
    solution = solve(qk.Trajectories(x, 1.0, inputs=u, interpolation="hold"))
    rests = [solution.simulate([21], [0, 3000], inputs=[v, v])[-1, 0] for v in (0, 90)]
    assert abs(rests[0] - 21) < 4 and abs(rests[1] - 75) < 8
    assert says(solution, "act late, by about 1", "hidden=")


def test_the_error_is_that_of_the_model_returned_and_the_class_that_fits_is_named():
    t = np.arange(0, 20, 0.05)
    x = np.exp(0.05 * t)[:, None] * np.c_[np.cos(2 * t), np.sin(2 * t)]
    x += 0.002 * np.random.default_rng(0).normal(size=x.shape)
    sparse = solve(qk.Trajectories(x, t), stability="global", sparse=True)
    end = np.linalg.norm(sparse.simulate(x[319], t[319:]) - x[319:]) / np.linalg.norm(x[319:])
    assert sparse.held_out_error == pytest.approx(end, 0.1)
    assert says(sparse, "'global' does not fit", 'Try stability="none"')
    dense = solve(qk.Trajectories(x, t), ConvexStart(), stability="global")
    assert says(dense, "'global' does not fit", 'Try stability="trapping"') or says(dense, '"none"')


def test_a_constant_sum_is_named_and_the_sparsest_terms_are_kept(runs_of):
    def epidemic(S, I, R):  # noqa: E741
        return [-3e-7 * S * I, 3e-7 * S * I - 0.1 * I, 0.1 * I]

    t = np.arange(161.0)
    x = np.round(runs_of(epidemic, [[999_900, 100, 0]], t).states[0])
    solution = solve(qk.Trajectories(x, t, names=list("SIR")), sparse=True)
    assert solution.system.rhs([4e5, 2e5, 0]) == pytest.approx(epidemic(4e5, 2e5, 0), 1e-2)
    assert says(solution, "S + I + R is constant")


def test_a_flow_is_replayed_from_its_onset():
    t, s = 0.2 * np.arange(700), np.linspace(0, 2 * np.pi, 32, endpoint=False)
    size = 1 / np.sqrt(1 + 1e4 * np.exp(-0.12 * t[:, None]))
    angle = 0.75 * t[:, None] + 0.06 * np.cumsum(size**2, axis=0)
    x = size * np.cos(s - angle) + 0.3 * size**2 * np.cos(5 * s) + 0.05 * size**4 * np.cos(6 * s)
    solution = solve(qk.Trajectories(x, t), basis=qk.POD(3))
    floor = np.linalg.norm(solution.decode(solution.encode(x)) - x) / np.linalg.norm(x - x.mean(0))
    assert misfit(solution, x, t) < max(1.5 * floor, 0.05)
    assert solution.certificate.kind == "trapping" and solution.warnings == ()


def test_chaos_shortens_the_horizon_and_says_so():
    lorenz = qk.examples.lorenz(seed=1, scaled=True)
    solution = solve(lorenz.train, stability="trapping")
    assert abs(solution.system.coefficients - lorenz.system.coefficients).max() < 0.2
    assert solution.warnings == () and solution.misfit < 0.2
    assert "since the data are chaotic" in " ".join(str(solution).split())


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_stiff_kinetics_on_a_logarithmic_grid_end_in_a_model_and_the_truth_about_it():
    table = np.zeros((3, 10))
    table[:, [1, 7, 8]] = [[-0.04, 0, 1e4], [0.04, -3e7, -1e4], [0, 3e7, 0]]
    t = np.r_[0, np.logspace(-5, 4, 150)]
    x = qk.QuadraticSystem.from_coefficients(table).simulate([1, 0, 0], t)
    solution = solve(qk.Trajectories(x, t), ConvexStart(1e-10), stability="trapping")
    assert solution.misfit == pytest.approx(misfit(solution, x, t), rel=0.1, abs=1e-5)
    assert solution.misfit < 0.05 or says(solution, "misses its own training runs")
