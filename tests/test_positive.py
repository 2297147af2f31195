"""The positive class: its proof, its layer, its simulation and its fits."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import quadkeras as qk
from quadkeras.fitting.positive import Summed, nearest_positive
from quadkeras.fitting.selection import Quadratic
from quadkeras.layers import Driven, Positive
from quadkeras.systems.driven import system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.positive import inflows

system_of = qk.QuadraticSystem.from_coefficients
PREY = system_of([[0, 1, 0, 0, -1, 0], [0, 0, -1, 0, 1, 0]], names=["prey", "hunter"])
LAYOUTS = (
    Layout(1),
    Layout(3),
    Layout(2, ((0.0, 2.0),), (), True),
    Layout(2, ((0.0, 1.0),), ((-1.0, 3.0), (0.1, 0.7)), True),
)
examples = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


def slopes(system, layout, x, rng):
    """At drives anywhere in their ranges, often at an end. The sizes of the terms come second."""
    low, high = np.reshape(layout.inputs + layout.parameters, (-1, 2)).T
    drives = np.clip(low + (high - low) * rng.uniform(-0.5, 1.5, (len(x), len(low))), low, high)
    features = layout.features(x, drives)
    return features @ system.coefficients.T, abs(features) @ abs(system.coefficients.T)


def fit(data, **options):
    return qk.solve(qk.Problem(data, stability="positive", **options), progress=False)


@examples
@given(seeds, st.sampled_from(LAYOUTS), st.sampled_from([1e-8, 1.0, 1e8]), st.booleans())
def test_any_weights_give_a_positive_system(seed, layout, size, pruned):
    rng = np.random.default_rng(seed)
    layer = Positive(layout.n) if layout.is_plain else Driven("positive", layout)
    layer._table.assign(size * rng.standard_cauchy(layer.mask.shape))
    layer.prune(keep := rng.random(layer.mask.shape) > 0.4 * pruned)
    system = layer.system()
    assert not system.coefficients[~keep].any()
    assert qk.certify(system, positive=True).kind == "positive"
    x = rng.lognormal(0, 3, (200, layout.n)) * (rng.random((200, layout.n)) < 0.5)
    rates, sizes = slopes(system, layout, x, rng)
    assert (rates >= -1e-14 * sizes)[x == 0].all()


@examples
@given(seeds, st.sampled_from(LAYOUTS), st.booleans(), st.sampled_from([0, 6]))
def test_a_bound_is_found_and_holds_in_any_units(seed, layout, closed, decades):
    rng, n = np.random.default_rng(seed), layout.n
    rules = Summed(weights=tuple(rng.uniform(0.2, 1, n)), closed=closed, margin=1e-3, floor=0.1)
    model = Quadratic(rng.normal(size=n * layout.size), np.eye(n * layout.size))
    units = 10 ** rng.uniform(-decades, decades, n)
    factors = units[:, None] / layout.features(units, np.ones(len(layout.drive_scales)))
    table = nearest_positive(model, layout, rules).coefficients * factors
    layer = Positive(n) if layout.is_plain else Driven("positive", layout)
    layer.assign(system_from(table, layout))
    proof = qk.certify(system := layer.system(), positive=True)
    if layout.parameters and proof.level is None:  # the layer's margin may feed the sum
        return
    assert (proof.weights > 0).all()
    assert proof.level == 0 or not closed
    shares = rng.dirichlet(np.full(n, 0.3), 500) * np.geomspace(1, 1e6, 500)[:, None]
    x = shares * (proof.level or 1e-3 * proof.weights @ units) / proof.weights
    rates, sizes = slopes(system, layout, x, rng)
    assert (rates @ proof.weights <= 1e-12 * sizes @ proof.weights).all()


@pytest.mark.parametrize(
    ("table", "level"),
    [
        ([[0, 2, -1]], 2),  # logistic growth
        ([[3, -2, 0]], 1.5),  # a tank with an inflow
        ([[0, -1, 0]], 0),
        ([[0, 1e-300, 0]], None),
        ([[1, 0, 0]], None),
        ([[0, -1, 1e-300]], None),
        (PREY.coefficients, None),
        ([[0, -1, 2.000001, 0, 0, 0], [0, 0.5, -1, 0, 0, 0]], None),
        ([[0, -1, 2, 0, 0, 0], [0, 0.5, -1, 0, 0, 0]], 0),
    ],
)
def test_the_level_is_the_known_one(table, level):
    proof = qk.certify(system_of(table), positive=True)
    assert proof.kind == "positive"
    assert proof.level == pytest.approx(level)
    assert (proof.weights is None) == (level is None)
    assert ("none was found" in " ".join(str(proof).split())) == (level is None)


def test_the_least_negative_inflow_is_named():
    table = PREY.coefficients.copy()
    table[0, 2] = -1e-300
    system = system_of(table, names=PREY.names)
    proof = qk.certify(system, positive=True)
    assert proof.kind == "none"
    assert "prey': hunter" in proof.reason


def test_a_saved_proof_is_checked_again(tmp_path):
    path = tmp_path / "proof.json"
    qk.certify(system_of([[0, 2, -1]]), positive=True).save(path)
    assert qk.Certificate.load(path).bounds[1] == pytest.approx([2], rel=1e-3)
    fields = json.loads(path.read_text())
    for change in ({"level": 1.9}, {"weights": [-1.0]}, {"weights": None}, {"B": [-1e-9]}):
        path.write_text(json.dumps(fields | change))
        with pytest.raises(ValueError, match="not a valid proof"):
            qk.Certificate.load(path)


def test_the_nearest_system_is_that_of_a_general_solver():
    rng, layout, w = np.random.default_rng(0), Layout(2), np.array([1.0, 0.4])
    root = rng.normal(size=(20, 12))
    model = Quadratic(rng.normal(size=12), root.T @ root)
    found = nearest_positive(model, layout, Summed(weights=tuple(w), closed=True, margin=0))
    limits = [(0 if signed else None, None) for signed in inflows(layout).ravel()]
    closed = {"type": "ineq", "fun": lambda values: -w @ values.reshape(2, 6)}
    best = minimize(model.excess, np.zeros(12), bounds=limits, constraints=closed, tol=1e-12)
    assert found.coefficients.ravel() == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("start", [[60.0, 1.0], [[60.0, 1.0]] * 8])
def test_a_population_recovers_from_far_below_the_tolerance(start):
    x = PREY.simulate(start, np.linspace(0, 150, 300))
    assert 0 < x.min() < 1e-20
    assert np.ptp((x - np.log(x)).sum(axis=-1)) < 1e-4


def test_what_is_truly_negative_is_not_clipped():
    tank = system_from(np.array([[0, -1.0, 0, 1]]), Layout(1, ((0.0, 1.0),)))
    times = np.linspace(0, 60, 30)
    assert tank.simulate([1.0], times, inputs=0 * times).min() >= 0
    assert tank.simulate([1.0], times, inputs=lambda t: -1.0)[-1] == pytest.approx(-1)
    assert tank.simulate([-1.0], times, inputs=0 * times)[1] < -0.1


def test_data_that_cannot_be_positive_are_refused():
    times = np.linspace(0, 10, 200)
    decay = np.exp(-times)[:, None] + np.random.default_rng(0).normal(0, 0.03, (200, 1))
    assert decay.min() < -0.05
    qk.Problem(data := qk.Trajectories(decay, times), stability="positive")
    for bad, options, cause in (
        (qk.Trajectories(0.8 + np.sin(times)[:, None], times), {}, "x1 goes down to -0.2"),
        (qk.Trajectories(decay, times, inputs=np.sin(times)), {}, "An input goes down"),
        (data, {"basis": qk.POD(1)}, "Leave out the basis"),
        (data, {"hidden": 1}, "Leave out hidden"),
    ):
        with pytest.raises(ValueError, match=cause):
            qk.Problem(bad, stability="positive", **options)


def test_an_epidemic_keeps_its_head_count(runs_of, tmp_path):
    def rhs(S, I, R):  # noqa: E741
        return [-3e-5 * S * I, 3e-5 * S * I - 0.1 * I, 0.1 * I]

    times = np.arange(0.0, 120, 2)
    data = runs_of(rhs, [[9950, 50, 0]], times, noise=0.02, names=["S", "I", "R"])
    fit(data, sparse=True).save(tmp_path / "model.keras")
    solution = qk.load(tmp_path / "model.keras")
    table = solution.system.coefficients
    assert table[table != 0] == pytest.approx([-3e-5, -0.1, 3e-5, 0.1], rel=0.03)
    assert "S + I + R never rises" in str(solution)
    assert solution.simulate([9950, 50, -20], times).min() == 0
    assert solution.forecast(data.states[0][:10], times).min() >= 0
    assert all(qk.certify(each, positive=True).level == 0 for each in solution.sample(3))
    with pytest.warns(UserWarning, match="negative start"):
        solution.simulate([9950, 50, -5000], times)


def robertson():
    def rhs(_, x):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast]

    times = np.append(0, np.geomspace(1e-5, 1e4, 90))
    return solve_ivp(rhs, (0, 1e4), [1, 0, 0], "LSODA", times, rtol=1e-9, atol=1e-14).y.T, times


def test_a_stiff_fit_does_not_drop_a_required_term_in_silence():
    data = qk.Trajectories(*robertson(), names=["a", "b", "c"])
    with pytest.raises(ValueError, match="required term"):
        fit(data, sparse=True, require=["c': a a", "c': 1", "a': c c", "b': c c", "c': a"])


@pytest.mark.parametrize("sparse", [False, True])
def test_stiff_kinetics_on_a_logarithmic_grid(sparse):
    x, times = robertson()
    solution = fit(qk.Trajectories(x, times), sparse=sparse)
    assert (abs(solution.simulate(x[0], times) - x) < 0.02 * np.ptp(x, axis=0)).all()
    assert solution.certificate.level == 0
    assert np.count_nonzero(solution.system.coefficients) == 6 or not sparse


@pytest.mark.parametrize("sparse", [False, True])
def test_a_reaction_from_six_samples(runs_of, sparse):
    def rhs(a, b, c):
        return [-0.5 * a, 0.5 * a - 0.2 * b, 0.2 * b]

    data = runs_of(rhs, [[100, 0, 0]], np.array([0, 1, 2.5, 5, 10, 20]), noise=0.02)
    truth = runs_of(rhs, [[100, 0, 0]], np.linspace(0, 20, 50))
    solution = fit(data, sparse=sparse)
    assert solution.error(truth) < 0.05
    assert solution.certificate.level == 0


@pytest.mark.parametrize("sparse", [False, True])
def test_a_fed_culture_with_a_parameter(sparse):
    layout, table = Layout(2, ((0.0, 1.0),), ((0.5, 1.5),)), np.zeros((2, 14))
    table[0, [1, 4, 6]], table[1, [4, 9]] = (-0.5, -1, 1), (0.7, -0.3)
    times, rates = np.linspace(0, 15, 120), [0.5, 1.0, 1.5]
    feeds = [np.sin(k * times / 3) ** 2 for k in (1, 2, 3)]
    runs = system_from(table, layout).simulate(
        [[1, 0.2], [0.2, 1], [2, 1]], times, inputs=feeds, parameters=rates
    )
    data = qk.Trajectories(list(runs), times, inputs=feeds, parameters=rates)
    solution = fit(data, sparse=sparse)
    assert solution.certificate.kind == "positive"
    assert solution.certificate.level > 0
    assert solution.error(data) < 0.01
