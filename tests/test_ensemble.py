"""Ensembles, bands, drawn systems and k-step predictions, for each kind of model."""

import numpy as np
import pytest
from scipy.linalg import expm

import quadkeras as qk
from quadkeras.cli import main

STEP = 0.1
PAST = 40
TIMES = STEP * np.arange(PAST + 30)
# Of the states and the held input of a damped spring.
TRANSITION = expm(STEP * np.array([[0, 1, 0], [-2, -0.6, 2], [0, 0, 0]]))[:2]
MODES = np.array([np.sin(np.linspace(0, 3, 12)), np.cos(np.linspace(0, 5, 12))])
OPTIONS = {
    "dense": {},
    "sparse": {"sparse": True},
    "hidden": {"hidden": 1},
    "field": {"basis": qk.POD(2)},
}


def record(kind, seed, count):
    """Return the readings and the inputs of the disturbed spring."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, count // 10), 10)
    x = np.zeros((count, 2))
    for k in range(count - 1):
        x[k + 1] = TRANSITION @ [*x[k], u[k]] + [0, 0.03] * rng.standard_normal(2)
    readings = {"hidden": x[:, :1], "field": x @ MODES}.get(kind, x)
    return readings + 0.02 * rng.standard_normal(readings.shape), u


def trajectories(y, u):
    return qk.Trajectories(y, STEP, inputs=u, interpolation="hold")


@pytest.fixture(scope="module")
def fitted():
    solutions = {}

    def of(kind):
        if kind not in solutions:
            problem = qk.Problem(trajectories(*record(kind, 0, 1200)), **OPTIONS[kind])
            solutions[kind] = qk.solve(problem, progress=False)
        return solutions[kind]

    return of


@pytest.mark.parametrize("kind", OPTIONS)
def test_the_band_holds_its_share_of_later_measurements(kind, fitted):
    inside = []
    for seed in range(1, 26):
        y, u = record(kind, seed, len(TIMES))
        draws = fitted(kind).ensemble(y[:PAST], TIMES, inputs=u, seed=seed)
        assert draws.shape == (100, *y.shape)
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        inside.append(((low < y) & (y < high))[PAST:])
    assert 0.8 < np.mean(inside) < 0.97


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_seed_fixes_the_draws_also_after_saving(kind, fitted, tmp_path):
    y, u = record(kind, 1, len(TIMES))
    y[5:9] = np.nan
    fitted(kind).save(tmp_path / "model.keras")
    solutions = [fitted(kind), qk.load(tmp_path / "model.keras"), fitted(kind)]
    first, loaded, other = (
        solution.ensemble(y[:PAST], TIMES, inputs=u, count=10, seed=seed)
        for solution, seed in zip(solutions, (3, 3, 4), strict=True)
    )
    assert np.isfinite(first).all()
    np.testing.assert_allclose(loaded, first, atol=1e-4)
    assert abs(other - first).max() > 0.01


@pytest.mark.parametrize("kind", OPTIONS)
def test_drawn_systems_keep_the_kind_of_proof(kind, fitted):
    solution = fitted(kind)
    assert solution.certificate.kind in ("global", "trapping")
    systems = solution.sample(6)
    assert {qk.certify(system).kind for system in systems} <= {"global", solution.certificate.kind}
    spread = np.std([system.coefficients for system in systems], axis=0)
    assert 0.1 < np.linalg.norm(spread) / np.linalg.norm(solution.standard_errors) < 2


@pytest.mark.parametrize("kind", OPTIONS)
def test_the_band_of_the_coefficients_lies_round_the_simulation(kind, fitted):
    y, u = record(kind, 1, len(TIMES))
    low, high = fitted(kind).forecast_band(y[0], TIMES, inputs=u, count=20)
    path = fitted(kind).simulate(y[0], TIMES, inputs=u)
    assert np.mean((low <= path) & (path <= high)) > 0.9
    assert 0 < np.mean(high - low) < 0.3 * y.std()


def test_a_clean_model_has_a_narrow_band_that_holds_the_truth(damped):
    data, system = damped
    solution = qk.solve(qk.Problem(data), progress=False)
    times = data.times[0]
    truth = system.simulate([0.5, -0.5, 0.5], times)
    draws = solution.ensemble(truth[:5], times)
    assert abs(draws - truth).max() < 1e-2
    assert np.all(solution.standard_errors < 1e-2)


def test_a_batch_of_pasts_gives_a_batch_of_ensembles(fitted):
    y, u = record("dense", 1, len(TIMES))
    draws = fitted("dense").ensemble([y[:PAST], y[:PAST] + 1], TIMES, inputs=[u, u], count=20)
    assert draws.shape == (2, 20, *y.shape)
    assert np.mean(draws[1, :, PAST - 1] - draws[0, :, PAST - 1]) > 0.3


@pytest.mark.parametrize(("argument", "value"), [("count", 0), ("count", 2.5), ("seed", -1)])
def test_a_bad_argument_is_named(argument, value, fitted):
    y, u = record("dense", 1, len(TIMES))
    with pytest.raises((ValueError, TypeError), match=argument):
        fitted("dense").ensemble(y[:PAST], TIMES, inputs=u, **{argument: value})


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_prediction_is_the_forecast_from_the_samples_so_many_steps_before(kind, fitted):
    y, u = record(kind, 1, len(TIMES))
    (predicted,) = fitted(kind).predict(trajectories(y, u), steps=5)
    assert predicted.shape == y.shape
    assert np.isnan(predicted[:5]).all()
    forecast = fitted(kind).forecast(y[:PAST], TIMES, inputs=u)
    np.testing.assert_allclose(predicted[PAST + 4], forecast[PAST + 4], atol=0.01)

    changed = y.copy()
    changed[PAST:] += 1
    (unaware,) = fitted(kind).predict(trajectories(changed, u), steps=5)
    np.testing.assert_allclose(unaware[5 : PAST + 5], predicted[5 : PAST + 5], atol=1e-6)


def test_predictions_grow_worse_with_the_steps(fitted):
    y, u = record("dense", 1, 1000)
    errors = [
        np.nanstd(fitted("dense").predict(trajectories(y, u), steps)[0] - y) for steps in (1, 5, 30)
    ]
    assert 0.02 < errors[0] < errors[1] < errors[2] < 0.2


def test_a_plot_shows_the_band(fitted):
    figure = fitted("dense").plot(trajectories(*record("dense", 1, 100)))
    labels = [text.get_text() for legend in figure.legends for text in legend.get_texts()]
    assert any("90%" in label for label in labels)


def test_the_command_writes_the_band(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, u = record("dense", 1, len(TIMES))
    np.savetxt("run.csv", np.c_[TIMES, y, u], delimiter=",", header="t,x1,x2,u1", comments="")
    fitted("dense").save("model.keras")
    command = "simulate model.keras run.csv --inputs u1 --past 40 --band 0.9 -o out.csv"
    assert main(command.split()) == 0
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert np.all((table["x1_low"] < table["x1"]) & (table["x1"] < table["x1_high"]))
    assert np.mean((table["x2_low"] < y[:, 1]) & (y[:, 1] < table["x2_high"])) > 0.7
