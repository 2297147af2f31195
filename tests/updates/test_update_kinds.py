"""An update keeps the form of each kind of model, and learns from the new data."""

from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart

FORMATS = Path(__file__).parents[1] / "formats"
TIMES = np.linspace(0, 6, 100)
STARTS = np.random.default_rng(3).uniform(-1, 1, (8, 3))
XYZ = {"names": ["x", "y", "z"]}


def damped_rates(x, y, z, damping=0.5):
    return [-0.3 * x + y + y * z, -x - 0.2 * y - 2 * x * z, -damping * z + x * y]


def distance(solution, truth):
    return np.linalg.norm(solution.system.coefficients - truth.coefficients)


@pytest.fixture(scope="module")
def noisy(runs_of):
    return runs_of(damped_rates, STARTS, TIMES, noise=0.03, **XYZ)


def test_a_dense_model_becomes_as_good_as_a_fresh_one_and_the_earlier_stays(noisy, damped):
    truth = damped[1]
    earlier = qk.solve(qk.Problem(noisy[:2], stability="global"), progress=False)
    before = earlier.system.coefficients.copy(), str(earlier)
    later = earlier.update(noisy, progress=False)
    fresh = qk.solve(qk.Problem(noisy, stability="global"), progress=False)
    assert later.certificate.kind == "global"
    assert distance(later, truth) < 0.5 * distance(earlier, truth)
    assert distance(later, truth) < 1.5 * distance(fresh, truth)
    assert not later.warnings
    np.testing.assert_array_equal(earlier.system.coefficients, before[0])
    assert str(earlier) == before[1]


def test_a_sparse_model_keeps_its_terms_with_smaller_errors(updated, noisy, damped):
    earlier, later = updated(noisy[:3], noisy, sparse=True)
    present = earlier.system.coefficients != 0
    np.testing.assert_array_equal(later.system.coefficients != 0, present)
    assert later.certificate.kind == earlier.certificate.kind
    assert np.median(later.standard_errors[present] / earlier.standard_errors[present]) < 0.8
    misses = abs(later.system.coefficients - damped[1].coefficients)
    assert (misses <= 4 * later.standard_errors).all()


def test_known_equations_keep_their_bounds_and_get_better_constants(updated, runs_of):
    starts = np.random.default_rng(0).uniform(-2, 2, (4, 2))
    both = runs_of(lambda a, w: [w, -4 * np.sin(a) - 0.4 * w], starts, TIMES, noise=0.02)
    data = qk.Trajectories([x[:, :1] for x in both.states], TIMES, names=["angle"])
    equations = "angle' = w; w' = -k*sin(angle) - c*w"
    guess = {"k": np.float64(3), "c": (0, np.inf)}
    earlier, later = updated(data[:1], data, equations=equations, guess=guess)
    for name, true in {"k": 4.0, "c": 0.4}.items():
        constant = later.constants[name]
        assert abs(constant.value - true) < 4 * constant.error
        assert constant.error < 0.8 * earlier.constants[name].error
    assert later.model.metadata["form"]["bounds"] == earlier.model.metadata["form"]["bounds"]


def test_found_terms_keep_the_constants_inside_them_free(updated, runs_of):
    def runs(half):
        starts = [[6.0], [3.0], [1.0], [10.0]]
        return runs_of(lambda x: [-2 * x / (half + x)], starts, TIMES, 0.003, names=["x"])

    earlier, later = updated(runs(1.5), runs(2.5), terms="auto")
    assert "x / (1.5 + " in earlier.equations(2)
    assert "x / (2.5 + " in later.equations(2)


def test_hidden_states_and_a_dead_time_stay(updated, plant):
    clean = plant[1]
    noise = 0.02 * np.random.default_rng(0).normal(size=(2, 300, 1))
    data = qk.Trajectories(clean.states + noise, 0.06, inputs=list(clean.inputs))
    earlier, later = updated(data[:1], data, hidden=1)
    assert later.system.n == 2 and later.certificate.kind == earlier.certificate.kind
    assert later.model.observation.delay == pytest.approx([0.12])
    assert later.model.observation.feedthrough == pytest.approx(0.5, abs=0.01)
    with pytest.warns(UserWarning, match="outside its training range"):
        assert later.error(clean) < 0.8 * earlier.error(clean)


def test_the_proof_covers_a_wider_range_of_a_parameter(updated, runs_of):
    values = np.linspace(0.3, 1.7, 8)
    runs = [
        runs_of(lambda *x, p=p: damped_rates(*x, p), [start], TIMES).states[0]
        for p, start in zip(values, STARTS, strict=True)
    ]
    data = qk.Trajectories(runs, TIMES, parameters=values)
    _, later = updated(data[:5], data, stability="global")
    assert later.model.layout.parameters == ((0.3, 1.7),)
    assert later.certificate.kind == "global"
    assert later.error(data[7]) < 1e-3


@pytest.mark.parametrize("options", [{}, {"center": True, "weights": np.linspace(1, 2, 12)}])
def test_a_pod_of_the_same_rank_takes_in_new_directions(updated, runs_of, options):
    """The first runs leave the third state at rest, so their third mode is only noise."""
    rng = np.random.default_rng(0)
    starts = np.vstack([STARTS[:4] * [1, 1, 0], STARTS[4:]])
    states = runs_of(lambda x, y, z: [y - 0.3 * x, -x, -0.5 * z], starts, TIMES).states
    shapes = rng.normal(size=(3, 12))
    data = qk.Trajectories([x @ shapes + 1e-5 * rng.normal(size=(100, 12)) for x in states], TIMES)
    earlier, later = updated(data[:4], data, basis=qk.POD(3, **options), stability="global")
    assert later.system.n == 3 and later.certificate.kind == "global"
    assert later.error(data[4:]) < 0.01 * earlier.error(data[4:])


@pytest.mark.long
def test_modes_that_few_runs_left_still_are_fitted_again(updated):
    runs = qk.examples.burgers_dirichlet(10).train
    data = runs[np.random.default_rng(102).permutation(len(runs))]
    earlier, later = updated(data[:8], data, basis=qk.POD(14))
    assert "Only the first 10" in str(earlier) and "Only the first" not in str(later)
    assert later.error(data) < 0.5 * earlier.error(data)


def test_a_lifting_stays(updated, runs_of):
    data = runs_of(lambda x: [-x - x**3], [[1.0], [-0.7], [1.5], [-1.2]], TIMES, names=["x"])
    earlier, later = updated(data[:2], data, basis=qk.Lift(power=2), stability="none")
    assert later.system.names == earlier.system.names
    assert later.error(data) < 1e-3


@pytest.mark.long
def test_a_new_pod_of_lifted_states_finds_the_equilibrium_again(updated):
    data = qk.examples.chafee_infante(diffusion=1e-3).train
    basis = qk.Shift(1.0) >> qk.Lift(power=2, factor=0.5) >> qk.POD(7)
    earlier, later = updated(data[:6], data, basis=basis, stability="global")
    assert later.error(data) < 0.5 * earlier.error(data)
    assert not later.warnings


def test_a_positive_model_stays_positive(updated, runs_of):
    starts = [[0.9, 0.1], [0.7, 0.05], [0.5, 0.3], [0.95, 0.02]]
    data = runs_of(lambda s, i: [-2 * s * i, 2 * s * i - 0.5 * i], starts, TIMES, noise=0.01)
    earlier, later = updated(data[:2], data, stability="positive")
    assert later.certificate.kind == "positive"
    assert (later.bounds is None) == (earlier.bounds is None)
    assert later.error(data) < 0.03


def test_a_guard_is_sized_for_the_new_data(runs_of):
    data = runs_of(lambda x: [x - x**2], [[0.1], [0.5], [1.5], [9.0]], TIMES / 3)
    solution = qk.solve(qk.Problem(data[:3], stability="none"), progress=False)
    earlier = qk.guard(solution, data[:3])
    later = earlier.update(data, progress=False)
    assert later.certificate.kind == "guarded"
    assert earlier.bounds[1] < 9 < later.bounds[1]
    assert not any(text.startswith("No guarantee") for text in later.warnings)


@pytest.mark.long
def test_a_model_that_adam_has_pruned_keeps_its_zeros(updated, damped):
    data = damped[0]
    algorithm = ConvexStart() >> Adam(steps=20, threshold=0.05)
    earlier, later = updated(data[:3], data, algorithm, stability="none")
    zeros = earlier.system.coefficients == 0
    assert zeros.sum() > 10 and not later.system.coefficients[zeros].any()
    assert distance(later, damped[1]) < 1e-3


def test_a_model_from_keras_is_updated_with_a_note(damped):
    data, truth = damped
    later = qk.Solution(qk.build_model(3, "global")).update(data, progress=False)
    assert later.certificate.kind == "global" and distance(later, truth) < 1e-3
    assert "held-out error may flatter" in " ".join(str(later).split())


@pytest.mark.parametrize("name", ["1", "1_hinted", "2_weighted", "3_hidden", "4_positive"])
def test_a_file_of_an_earlier_release_is_updated(name):
    earlier = qk.load(FORMATS / f"version_{name}.keras")
    rng = np.random.default_rng(0)
    times = np.linspace(0, 3, 60)
    starts = earlier.decode(rng.uniform(0.2, 1, (5, earlier.system.n)))
    drives = {"interpolation": earlier.model.interpolation}
    inputs = [None] * 5
    if earlier.input_names:
        low, high = np.transpose(earlier.model.layout.inputs)
        inputs = drives["inputs"] = list(rng.uniform(low, high, (5, 6, len(low))).repeat(10, 1))
    runs = [earlier.simulate(x, times, inputs=u) for x, u in zip(starts, inputs, strict=True)]
    data = qk.Trajectories(runs, times, **drives)
    later = earlier.update(data, progress=False)
    assert later.stability == earlier.stability and later.names == earlier.names
    assert later.error(data) < 0.01
