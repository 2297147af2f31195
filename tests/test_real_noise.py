"""Fits to records with real noise: its kind, unbiased coefficients, and the cause in a warning."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter, savgol_filter

import quadkeras as qk
from quadkeras.api import sparse

STEP = 0.1
POLE = np.exp(-STEP)


def solve(data, **options):
    return qk.solve(qk.Problem(data, **options), progress=False)


def said(solution):
    return " ".join(solution.warnings)


def held(y, u, step=STEP, **options):
    return qk.Trajectories(y[:, None], step, inputs=u, interpolation="hold", **options)


def levels(rng, count, length, low=-1, high=1):
    return np.repeat(rng.uniform(low, high, count), length)


def response(u):
    """Of `x' = −x + u`, from rest."""
    return lfilter([0, 1 - POLE], [1, -POLE], u)


def noisy_record(kind):
    """Of `x' = −x + 2 u`, with white noise of 0.01 and one more `kind`."""
    rng = np.random.default_rng(0)
    u = levels(rng, 100, 15)
    white, other = rng.standard_normal((2, 1500))
    y = response(2 * u)
    additions = {
        "white": 0.0,
        "relative": 0.08 * y * other,
        "coloured": lfilter([0.04], [1, -0.5], other),
        "disturbances": response(other),
        "load": response(np.cumsum(0.02 * other)),
    }
    return held(y + additions[kind] + 0.01 * white, u, names=["level"])


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("white", "white sensor noise of deviation 0.0"),
        ("relative", "relative sensor noise of 0.0"),
        ("coloured", "coloured sensor noise of deviation 0.04"),
        ("disturbances", "random disturbances"),
        ("load", "a drifting load"),
    ],
)
def test_each_kind_of_noise_is_found_printed_and_saved(kind, words, tmp_path):
    solution = solve(noisy_record(kind))
    assert set(solution.summary()["noise_kinds"]) == {"white", kind}
    assert words in " ".join(str(solution).split())
    assert "residuals" not in said(solution)
    assert np.all(abs(solution.system.coefficients - [0, -1, 0, 2]) <= 3 * solution.standard_errors)
    if kind in ("white", "load"):  # The others add to the sensor's noise, or hide it.
        assert solution.noise == pytest.approx([0.01], rel=0.1)
    assert solution.standard_errors[0, 1] < 0.1

    solution.save(tmp_path / "model.keras")
    loaded = qk.load(tmp_path / "model.keras")
    assert str(loaded) == str(solution)
    np.testing.assert_allclose(loaded.standard_errors, solution.standard_errors, rtol=1e-6)


def test_white_noise_can_be_assumed_and_is_then_the_first_suspect():
    solution = solve(noisy_record("disturbances"), noise="white")
    assert "disturbances" not in str(solution)
    assert 'Try noise="auto"' in said(solution)
    assert "hidden" not in said(solution)


def test_clean_data_get_no_noise_model(damped):
    assert solve(damped[0]).summary()["noise_kinds"] is None


def test_an_unknown_noise_is_refused_with_the_choices(damped):
    with pytest.raises(ValueError, match=r"noise.*auto.*white"):
        qk.Problem(damped[0], noise="pink")


def test_an_interrupted_choice_of_noise_keeps_the_terms_that_were_found(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(sparse, "likeliest_estimate", interrupt)
    with pytest.warns(UserWarning, match="interrupted"):
        solution = solve(noisy_record("white"), sparse=True)
    np.testing.assert_allclose(solution.system.coefficients, [[0, -1, 0, 2]], rtol=0.01)
    assert solution.certificate.kind != "none"


def test_a_drifting_load_under_integral_control_leaves_the_gain():
    rng = np.random.default_rng(1)
    pole = np.exp(-0.2 * 0.5)
    wanted = levels(rng, 15, 100)
    load = np.cumsum(0.02 * rng.standard_normal(1500))
    x = np.zeros(1501)
    u = np.zeros(1500)
    for k in range(1500):
        errors = wanted[: k + 1] - x[: k + 1]
        u[k] = errors[-1] + 0.15 * errors.sum()
        x[k + 1] = pole * x[k] + (1 - pole) * (0.4 * u[k] + load[k]) / 0.2
    solution = solve(held(x[:-1] + 0.005 * rng.standard_normal(1500), u, step=0.5))

    def steady(u):
        return solution.simulate([0.0], [0, 60], inputs=lambda _: u)[-1, 0]

    gain = (steady(u.mean() + 0.1) - steady(u.mean() - 0.1)) / 0.2
    assert gain == pytest.approx(2, rel=0.15)
    assert "hidden" not in said(solution)


def test_a_sensor_of_whole_degrees_leaves_the_rate():
    u = levels(np.random.default_rng(0), 20, 150, low=0)
    pole = np.exp(-0.01)
    temperature = 18 + lfilter([0, 1 - pole], [1, -pole], 8 * u - 3)
    solution = solve(held(np.round(temperature), u), sparse=True)
    ends = [solution.simulate([x], [0, 1], inputs=lambda _: 0.5)[-1, 0] for x in (18.5, 19.5)]
    assert np.log(ends[1] - ends[0]) == pytest.approx(-0.1, rel=0.1)


def test_smoothing_before_the_fit_leaves_the_terms(runs_of):
    def lorenz(x, y, z):
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    times = np.arange(4000) * 0.002
    raw = runs_of(lorenz, [[-8, 7, 27]], times, noise=0.05).states[0]
    solution = solve(qk.Trajectories(savgol_filter(raw, 41, 3, axis=0), times), sparse=True)
    assert np.count_nonzero(solution.system.coefficients) == 7
    assert "No quadratic model" not in said(solution)


def test_many_short_runs_give_the_rates(runs_of):
    def predation(x, y):
        return [1.1 * x - 0.4 * x * y, 0.1 * x * y - 0.4 * y]

    rng = np.random.default_rng(0)
    times = np.arange(5) * 0.2
    runs = np.array(runs_of(predation, rng.uniform(1, 8, (60, 2)), times).states)
    noisy = runs + 0.05 * runs.std(axis=(0, 1)) * rng.standard_normal(runs.shape)
    solution = solve(qk.Trajectories(noisy, times))
    x = runs.reshape(-1, 2)
    rates = np.transpose(predation(*x.T))
    assert np.linalg.norm(solution.system.rhs(x) - rates) < 0.1 * np.linalg.norm(rates)
    assert "miss" not in said(solution)


def test_a_double_well_fits_alike_on_either_scale(runs_of):
    times = np.linspace(0, 30, 600)
    x = runs_of(lambda x, v: [v, x - x**3 - 0.1 * v], [[0, 1.5]], times).states[0]
    misfits = [solve(qk.Trajectories(x + zero, times)).misfit for zero in (0, 273.15)]
    assert max(misfits) < min(1.2, 1.5 * min(misfits))


def test_dry_friction_is_named_though_the_misfit_is_small():
    rng = np.random.default_rng(0)
    u = levels(rng, 40, 40, -2, 2)
    speeds = [0.0]
    for force in np.repeat(u, 50):
        speed = speeds[-1]
        speeds.append(speed + 0.001 * (force - speed - 0.3 * np.tanh(speed / 0.002)))
    y = np.array(speeds[:-1:50]) + 0.003 * rng.standard_normal(1600)
    solution = solve(held(y, u, step=0.05, names=["speed"]))
    assert solution.misfit < 0.2
    assert "The residuals are not noise: they depend on speed" in said(solution)


@pytest.mark.parametrize(
    ("acting", "cause"),
    [(response, "states are missing"), (lambda u: np.roll(u, 4), "act late, by about 0.4")],
    ids=["missing state", "dead time"],
)
def test_a_warning_names_the_cause_and_its_advice_helps(acting, cause):
    rng = np.random.default_rng(0)
    u = levels(rng, 50, 15)
    data = held(response(acting(u)) + 0.003 * rng.standard_normal(len(u)), u)
    solution = solve(data)
    assert cause in said(solution)
    assert 'hidden="auto"' in said(solution)
    advised = solve(data, hidden="auto")
    assert advised.held_out_misfit < solution.held_out_misfit / 4
    assert "residuals" not in said(advised)


def test_inputs_that_move_together_are_named():
    rng = np.random.default_rng(0)
    u = levels(rng, 30, 15)
    y = response(u) + 0.01 * rng.standard_normal(len(u))
    solution = solve(held(y, np.c_[u, 3 - 2 * u], input_names=["fuel", "air"]))
    assert "cannot tell the effect of" in said(solution)
    assert all(words in said(solution) for words in ("fuel", "air", "move together"))


@pytest.mark.parametrize("test_signal", [0.0, 0.5])
def test_pure_feedback_is_named_until_a_test_signal_is_added(test_signal):
    rng = np.random.default_rng(0)
    added = test_signal * levels(rng, 60, 10)
    x = np.zeros(601)
    u = np.zeros(600)
    for k in range(600):
        u[k] = added[k] - 2 * x[k]
        x[k + 1] = POLE * x[k] + (1 - POLE) * u[k] + 0.05 * rng.standard_normal()
    assert ("pure feedback" in said(solve(held(x[:-1], u)))) == (test_signal == 0)


@pytest.mark.parametrize("zero", [273.15, 1e5])
def test_the_zero_of_an_input_changes_neither_the_noise_nor_the_gain(zero):
    data = noisy_record("disturbances")
    plain = solve(data)
    moved = solve(held(data.states[0][:, 0], data.inputs[0](data.times[0]) + zero))
    assert moved.summary()["noise_kinds"] == plain.summary()["noise_kinds"]
    np.testing.assert_allclose(moved.system.G, plain.system.G, rtol=0.02)
    assert not moved.warnings


@pytest.mark.parametrize("seed", [0, 5])
def test_very_noisy_chaos_keeps_its_terms_and_its_white_noise(seed):
    solution = solve(qk.examples.lorenz(noise=4.0, seed=seed).train, sparse=True)
    assert np.count_nonzero(solution.system.coefficients) == 7
    assert solution.certificate.kind == "trapping"


@pytest.mark.parametrize("step", [0.05, 0.2])
@pytest.mark.parametrize("timing", ["continual", "held", "kicks"])
def test_a_random_force_on_a_mass_is_no_missing_state(timing, step):
    rng = np.random.default_rng(0)
    parts = 10 if timing == "continual" else 1
    h = step / parts
    transition = expm(h * np.array([[0, 1, 0], [-4, -0.3, 1], [0, 0, 0]]))[:2]
    effect = [0, h] if timing == "kicks" else transition[:, 2]
    u = np.repeat(rng.normal(size=100), 20)
    x = [np.zeros(2)]
    for force in u.repeat(parts):
        x.append(
            transition @ [*x[-1], force] + np.multiply(effect, rng.normal(0, (0.3 / h) ** 0.5))
        )
    y = x[:-1:parts] + 0.01 * rng.normal(size=(2000, 2))
    solution = solve(qk.Trajectories(y, step, inputs=u, interpolation="hold"))
    assert solution.summary()["noise_kinds"] == ["white", "disturbances"]
    assert not solution.warnings
    errors = abs(solution.system.A - [[0, 1], [-4, -0.3]])
    assert np.all(errors <= 4 * solution.standard_errors[:, 1:3])


def test_a_surplus_hidden_state_does_not_run_away_under_disturbances():
    rng = np.random.default_rng(2)
    transition = expm(0.005 * np.array([[0, 1, 0], [-4, -0.3, 1], [0, 0, 0]]))[:2]
    u = np.repeat(rng.normal(size=150), 20)
    x = [np.zeros(2)]
    for force in u.repeat(10) + rng.normal(size=30_000) * 60**0.5:
        x.append(transition @ [*x[-1], force])
    y = (x[:-1:10] + 0.01 * rng.normal(size=(3000, 2)))[:1500, 0]
    solution = solve(held(y, u[:1500], step=0.05), hidden="auto")
    assert solution.error(held(y, u[:1500], step=0.05)) < 1
    assert "unstable" not in str(solution)


def test_starts_far_from_where_the_runs_stay_are_no_coloured_noise():
    rng = np.random.default_rng(0)
    rates = [0.5, 1.0, 2.0, 3.0]
    kicks = np.c_[np.full(4, 3.0), 0.05 * rng.normal(size=(4, 399))]
    runs = [lfilter([1], [1, -(POLE**rate)], row) for rate, row in zip(rates, kicks, strict=True)]
    y = runs + 0.01 * rng.normal(size=kicks.shape)
    solution = solve(qk.Trajectories(y[..., None], STEP, parameters=rates))
    assert solution.summary()["noise_kinds"] == ["white", "disturbances"]
