import numpy as np
import pytest
import sympy

import quadkeras as qk
from quadkeras.systems.transform import transform

LORENZ = qk.examples.lorenz(noise=0).system
TIMES = np.linspace(0, 8, 1000)


def sparse(data, **options):
    return qk.solve(qk.Problem(data, sparse=True, **options), progress=False)


def noisy(x, share=0.02, seed=0):
    size = x.reshape(-1, x.shape[-1]).std(axis=0)
    return x + share * size * np.random.default_rng(seed).normal(size=x.shape)


def assert_found(solution, system, tolerance=0.05):
    found, true = solution.system.coefficients, system.coefficients
    assert ((found != 0) == (true != 0)).all(), solution.equations()
    assert np.allclose(found, true, rtol=tolerance, atol=0)
    assert (abs(found - true) <= 5 * solution.standard_errors).all()


@pytest.fixture(scope="module")
def path():
    return LORENZ.simulate([-8, 7, 27], TIMES)


@pytest.fixture(scope="module")
def solution(path):
    return sparse(qk.Trajectories(noisy(path), TIMES, names=["x", "y", "z"]))


def test_lorenz_gives_its_terms_its_noise_and_a_proof(solution, path):
    assert_found(solution, LORENZ)
    assert np.allclose(solution.noise, 0.02 * path.std(axis=0), rtol=0.1)
    assert solution.certificate.kind == "trapping"
    assert solution.warnings == ()
    low, high = solution.bounds
    assert ((low < path) & (path < high)).all()


def test_errors_show_in_equations_and_survive_saving(solution, tmp_path):
    solution.save(tmp_path / "m.keras")
    loaded = qk.load(tmp_path / "m.keras")
    assert loaded.equations() == solution.equations()
    assert loaded.equations().count("±") == 7
    assert loaded.equations(form="latex").count(r"\pm") == 7
    assert loaded.equations(1, errors=False).splitlines()[0] == "x' = -10 x + 10 y"
    z = loaded.equations(form="sympy")[2]
    assert z.rhs.coeff(sympy.Function("z")(sympy.Symbol("t"))) == solution.system.A[2, 2]


def test_sampled_models_keep_the_guarantee_and_band_the_truth(solution, path):
    models = solution.sample(12)
    assert {qk.certify(model).kind for model in models} == {"trapping"}
    spread = np.std([model.coefficients for model in models], axis=0)
    assert np.allclose(spread, solution.standard_errors, rtol=0.6)
    low, high = solution.forecast_band(path[0], TIMES[:100], level=0.99, count=12)
    middle, half = (low + high) / 2, (high - low) / 2
    assert (abs(middle - path[:100]) <= 3 * half + 1e-9).all()
    assert 0 < half.max() < 1


@pytest.mark.parametrize("second", [1e6, 1 / 3.15e7])
def test_units_change_the_coefficients_accordingly(solution, path, second):
    sizes = np.array([1e-3, 1, 10])
    other = sparse(qk.Trajectories(noisy(path) * sizes, TIMES * second))
    expected = transform(solution.system, sizes, time_scale=second).coefficients
    assert np.allclose(other.system.coefficients, expected, rtol=1e-5, atol=0)
    assert other.certificate.kind == "trapping"


def test_values_missing_at_random(path):
    x = noisy(path)
    x[np.random.default_rng(1).random(x.shape) < 0.3] = np.nan
    assert_found(sparse(qk.Trajectories(x, TIMES)), LORENZ)
    dense = qk.solve(qk.Problem(qk.Trajectories(x, TIMES), stability="trapping"), progress=False)
    slopes = LORENZ.rhs(path)
    assert np.linalg.norm(dense.system.rhs(path) - slopes) < 0.02 * np.linalg.norm(slopes)


def test_states_logged_at_different_times():
    times = np.sort(np.random.default_rng(2).uniform(0, 8, 2400))
    x = noisy(LORENZ.simulate([-8, 7, 27], times))
    x[np.arange(2400)[:, None] % 3 != np.arange(3)] = np.nan
    assert_found(sparse(qk.Trajectories(x, times)), LORENZ)


@pytest.mark.parametrize(("runs", "samples", "step"), [(200, 10, 0.01), (500, 2, 0.03)])
def test_many_short_runs(runs, samples, step):
    starts = np.random.default_rng(3).normal([0, 0, 20], 10, (runs, 3))
    x = LORENZ.simulate(starts, step * np.arange(samples))
    assert_found(sparse(qk.Trajectories(noisy(x, 0.005), step)), LORENZ, 0.1)


def test_a_single_state():
    logistic, times = qk.QuadraticSystem([[1.5]], [[-0.3]]), np.linspace(0, 8, 200)
    found = sparse(qk.Trajectories(noisy(logistic.simulate([0.05], times)), times))
    assert_found(found, logistic)
    assert found.certificate.kind == "local"


def test_gross_outliers(path):
    x, rng = noisy(path), np.random.default_rng(4)
    wild = rng.random(x.shape) < 0.01
    x[wild] += rng.normal(0, 200, wild.sum())
    assert_found(sparse(qk.Trajectories(x, TIMES)), LORENZ)


def test_coefficients_that_span_three_orders():
    system = qk.QuadraticSystem([[-0.01, 10], [-10, -0.02]], [[0, 1, 0, 0], [-1, 0, 0, 0]])
    times = np.linspace(0, 40, 2000)
    found = sparse(qk.Trajectories(noisy(system.simulate([[2, 0], [0, 5]], times), 0.01), times))
    assert_found(found, system, 0.3)


def test_an_oscillator_keeps_its_zero_and_gets_a_full_Q():
    system, times = (
        qk.QuadraticSystem([[0, 1], [-4, -0.3]], np.zeros((2, 4))),
        np.linspace(0, 20, 400),
    )
    found = sparse(
        qk.Trajectories(noisy(system.simulate([1, 0], times)), times), stability="global"
    )
    assert_found(found, system)
    assert found.certificate.kind == found.stability == "global"


def test_an_invariant_does_not_hide_the_terms():
    mhd = qk.examples.mhd(noise=0.05)
    found = sparse(
        qk.Trajectories(mhd.train.states[0][:1200], mhd.train.times[0][:1200]),
        stability="conserved",
    )
    assert_found(found, mhd.system)
    assert found.certificate.kind == "conserved"


def test_van_der_pol_gets_a_warning(runs_of):
    data = runs_of(lambda x, y: [y, (1 - x * x) * y - x], [[2, 0]], np.linspace(0, 30, 600), 0.01)
    assert "No quadratic model explains" in sparse(data).warnings[0]


def test_terms_that_the_data_cannot_tell_apart_get_a_warning():
    times = np.linspace(0, 3, 300)
    twins = noisy(np.exp(-times)[:, None] * [1, 2], 0.01)
    assert any("cannot tell" in note for note in sparse(qk.Trajectories(twins, times)).warnings)


def test_terms_can_be_required_and_forbidden(path):
    data = qk.Trajectories(noisy(path), TIMES, names=["x", "y", "z"])
    found = sparse(data, stability="none", require=["z': 1"], forbid=["y': y", "x^2"]).system
    assert found.B[2] != 0
    assert found.A[1, 1] == 0
    assert not found.H[:, 0].any()


def test_a_choice_that_the_class_cannot_hold_is_refused():
    times = np.linspace(0, 3, 100)
    data = qk.Trajectories(noisy(np.exp(-times)[:, None]), times, names=["x"])
    with pytest.raises(ValueError, match="No global model"):
        sparse(data, stability="global", forbid=["x"])
    with pytest.raises(ValueError, match="No global model"):
        sparse(data, stability="global", require=["x^2"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparse": True, "require": ["x1': w"]}, "states are x1, x2, x3"),
        ({"sparse": True, "require": ["x1': x2"], "forbid": ["x2"]}, "both required and forbidden"),
        ({"forbid": ["1"]}, "sparse=True"),
    ],
)
def test_bad_choices_are_refused_when_the_problem_is_made(path, options, message):
    with pytest.raises(ValueError, match=message):
        qk.Problem(qk.Trajectories(path, TIMES), **options)
