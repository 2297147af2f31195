"""Models with hidden states, feedthrough and dead time, and estimates from measurements."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.models import QuadraticModel
from quadkeras.systems.filtering import discretised, kalman_filter
from quadkeras.systems.observation import Observation, delayed, deviations, measure
from quadkeras.systems.signals import Signal

FORMATS = Path(__file__).parents[1] / "formats"
TIMES = 5 + 0.1 * np.arange(30)
# TensorFlow imports Keras if it can, so the process is barred from both packages.
USER = """
import sys
sys.modules["keras"] = sys.modules["quadkeras"] = None
import numpy as np, tensorflow as tf
saved, log = tf.saved_model.load(sys.argv[1]), np.load("log.npz")
x, times, u = log["x"], log["times"], log["inputs"]
state = saved.prior()
for k in range(10):
    state = (found := saved.filter(state, x[:, k], 0.1, u[:, k]))["state"]
served = saved.signatures["filter"](
    state=state, x=tf.constant(x[:, 10]), dt=tf.constant(times[1] - 5), inputs=tf.constant(u[:, 10])
)
np.savez("out.npz", forecast=saved.forecast(x[:, :10], times, u), x=found["x"], z=served["z"])
"""


def measured(interpolation):
    """Two of three states are measured. One dead time is whole samples, and one is not."""
    spread = np.array([[1, 0.2, 0.5], [0.2, 1, -0.3], [0.5, -0.3, 1]])
    feedthrough, delay = np.array([[0.3, 0], [0, -0.2]]), np.array([0.3, 0.14])
    seen = Observation(feedthrough, delay, np.ones(3), spread, np.full(2, 0.01), np.full(3, 1e-5))
    layer = qk.build_model(3, "trapping", inputs=2, seed=0).operators
    units = {"scale": [2, 0.5, 1], "offset": 1.0, "time_scale": 0.2}
    return qk.Solution(
        QuadraticModel(layer, observation=seen, interpolation=interpolation, **units)
    )


def logged(solution):
    rng = np.random.default_rng(0)
    inputs, x0 = rng.uniform(-1, 1, (2, len(TIMES), 2)), rng.normal(size=(2, 2))
    x = solution.simulate(x0, TIMES, inputs=list(inputs), rtol=1e-12)
    noisy = x + 0.01 * rng.normal(size=x.shape)
    noisy[0, 3], noisy[0, 5, 0], noisy[1, 0, 1], noisy[1, 8:10] = np.nan, np.nan, np.nan, np.nan
    return x, noisy, inputs


def filtered(solution, x, inputs):
    """The outputs of a SavedModel's `filter` along one run, from the library's own filter."""
    seen = solution.model.observation
    signal = Signal(inputs, TIMES, solution.model.interpolation)
    model, rows = discretised(solution.system, seen, x, TIMES, signal)
    # Where a delayed input splits an interval, the export adds all of its drift at the end.
    at_samples = np.zeros_like(model.process_noise)
    at_samples[rows[1:] - 1] = np.add.reduceat(model.process_noise, rows[:-1])
    found = kalman_filter(replace(model, process_noise=at_samples))
    unit = deviations(seen)
    z = seen.mean + unit * found.means[rows]
    return {
        "x": measure(seen, z, delayed(signal, seen.delay)(TIMES)),
        "z": z,
        "covariance": found.covariances[rows] * np.outer(unit, unit),
    }


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    solution, folder = measured("hold"), tmp_path_factory.mktemp("held")
    with pytest.warns(UserWarning, match=r"dead times \[0.3, 0.14\].*acting_inputs"):
        solution.export(folder)
    return solution, folder, tf.saved_model.load(str(folder))


@pytest.mark.long
def test_tensorflow_alone_forecasts_from_ten_samples(held, tmp_path):
    (solution, folder, _), (x, noisy, inputs) = held, logged(held[0])
    np.savez(tmp_path / "log.npz", x=noisy, times=TIMES, inputs=inputs)
    subprocess.run([sys.executable, "-c", USER, folder], cwd=tmp_path, check=True)
    out = np.load(tmp_path / "out.npz")
    expected = solution.forecast(noisy[:, :10], TIMES, inputs=list(inputs))
    np.testing.assert_allclose(out["forecast"], expected, atol=1e-4)
    np.testing.assert_allclose(out["forecast"], x, atol=0.05)
    for run in range(2):
        own = filtered(solution, noisy[run], inputs[run])
        np.testing.assert_allclose(out["x"][run], own["x"][9], atol=1e-4)
        np.testing.assert_allclose(out["z"][run], own["z"][10], atol=1e-4)


def test_the_exported_filter_is_the_librarys_own(held):
    """They differ by the error of the library's RK4 steps, which is up to 2e-5 here."""
    solution, _, saved = held
    _, noisy, inputs = logged(solution)
    expected = [filtered(solution, noisy[run], inputs[run]) for run in range(2)]
    state = saved.prior()
    for k in range(len(TIMES)):
        found = saved.filter(state, noisy[:, k], 0.1, inputs[:, k])
        state = found["state"]
        for run, own in enumerate(expected):
            np.testing.assert_allclose(found["x"][run], own["x"][k], atol=1e-4)
            np.testing.assert_allclose(found["z"][run], own["z"][k], atol=1e-4)
            covariance = own["covariance"][k]
            spread = np.sqrt(covariance.diagonal())
            difference = (found["covariance"][run] - covariance) / np.outer(spread, spread)
            assert np.abs(difference).max() < 1e-3


def test_the_saved_model_applies_feedthrough_and_dead_time(held, opened):
    (solution, folder, saved), (x, _, inputs) = held, logged(held[0])
    np.testing.assert_allclose(saved.simulate(x[:, 0], TIMES, inputs), x, atol=1e-7)
    u = inputs[:, 0]  # which has always acted, and does until the first dead time is over
    z = saved.encode(x[:, 0], acting_inputs=u)
    np.testing.assert_allclose(z, solution.encode(x[:, 0], inputs=u), atol=1e-12)
    end = saved.step(z, 0.2, acting_inputs=u)
    np.testing.assert_allclose(saved.decode(end, acting_inputs=u), x[:, 2], atol=1e-7)
    with pytest.raises(TypeError):
        saved.step(z, 0.2, inputs=u)
    metadata = opened(folder)[1]
    assert (metadata["format_version"], metadata["observation"]["delay"]) == (2, [0.3, 0.14])


def test_the_filter_finds_the_hidden_state_and_forgets_old_inputs(held):
    saved, (x, _, inputs) = held[2], logged(held[0])
    state, widths, spreads = saved.prior(), [], []
    for k in range(len(TIMES)):  # It starts late, so its first guess is off, and ends blind.
        found = saved.filter(state, x[:, k] * (1 if 4 <= k < 24 else np.nan), 0.1, inputs[:, k])
        state = found["state"]
        widths.append(state.shape[1])
        spreads.append(found["covariance"][0, 2, 2])
    np.testing.assert_allclose(found["x"], x[:, -1], atol=2e-3)
    assert widths[-1] == widths[10] and spreads[23] < 1e-3 * spreads[0]
    # A step of 0 without a measurement only replaces the latest inputs.
    again = saved.filter(state, x[:, 0] * np.nan, 0.0, inputs[:, 0])
    np.testing.assert_allclose(again["z"], found["z"], atol=1e-12)


ONES, U = np.ones((1, 3, 2)), np.zeros((1, 30, 2))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda m: m.forecast(ONES[:, :0], TIMES, U), "past is empty"),
        (lambda m: m.forecast(ONES * np.nan, TIMES, U), "only NaN"),
        (lambda m: m.forecast(ONES * np.inf, TIMES, U), "NaN for a missing"),
        (lambda m: m.forecast(ONES, TIMES[:2], U[:, :2]), "more samples than"),
        (lambda m: m.forecast(ONES, TIMES, U[:, :3]), "one row for each time"),
        (lambda m: m.filter(ONES[:, 0], ONES[:, 0], 0.1, U[:, 0]), r"from prior\(\)"),
        (lambda m: m.filter(m.prior(), ONES[:, 0], -0.1, U[:, 0]), "at least 0"),
        (lambda m: m.filter(m.prior(), ONES[:, 0], 0.1, U[:, 0] * np.nan), "infinity in inputs"),
    ],
)
def test_bad_measurements_are_refused(held, action, message):
    with pytest.raises(tf.errors.InvalidArgumentError, match=message):
        action(held[2])


@pytest.mark.long
def test_a_model_without_an_observation_forecasts_as_its_solution(tmp_path):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(8, 2))).Q
    model = qk.build_model(2, "global", basis=basis, parameters=[(1, 3)], time_scale=0.3, seed=0)
    solution, p = qk.Solution(model), np.array([[1.5], [2.5]])
    solution.export(tmp_path)
    saved = tf.saved_model.load(str(tmp_path))
    x = solution.simulate(4 * rng.normal(size=(2, 2)) @ basis.T, TIMES, parameters=p)
    past = x[:, :12] + 0.02 * rng.normal(size=(2, 12, 8))
    past[0, 2], past[0, 4, :3], past[1, 7, 1:] = np.nan, np.nan, np.nan
    for part in (past, past[:, :1]):
        expected = solution.forecast(part, TIMES, parameters=p)
        np.testing.assert_allclose(saved.forecast(part, TIMES, p), expected, atol=1e-4)
    first = saved.filter(saved.prior(), np.where(np.arange(8) < 3, np.nan, x[:, 0]), 0.0, p)
    blind = saved.filter(first["state"], x[:, 1] * np.nan, 0.1, p)
    np.testing.assert_allclose(blind["x"], x[:, 1], atol=1e-7)


def assert_steps_the_whole_state(run, metadata, solution, suffix):
    (x, _, inputs), tolerance = logged(solution), 1e-4 if suffix == ".tflite" else 1e-7
    assert metadata["quadkeras_format_version"] == 2
    assert metadata["observation"]["delay"] == [0.3, 0.14]
    u = inputs[:, 0]
    z = solution.encode(x[:, 0], inputs=u)
    end = solution.system.simulate(z, TIMES[:2], inputs=list(np.stack([u, u], 1)))[:, 1]
    if suffix == ".onnx":
        given = {"z0": z, "times": TIMES[:2], "acting_inputs": np.stack([u, u], 1)}
        found = {"z": run("z", **given)[:, 1], "x": run(**given)[:, 1]}
    else:
        found = run("step", z=z, dt=[0.1], acting_inputs=u)
        np.testing.assert_allclose(run("encode", x=x[:, 0], acting_inputs=u), z, atol=tolerance)
        np.testing.assert_allclose(run(x0=x[:, 0], times=TIMES, inputs=inputs), x, atol=tolerance)
    np.testing.assert_allclose(found["z"], end, atol=tolerance)
    np.testing.assert_allclose(found["x"], x[:, 1], atol=tolerance)


@pytest.mark.parametrize("suffix", [".onnx", ".tflite"])
@pytest.mark.long
def test_portable_files_step_the_whole_state(suffix, opened, tmp_path):
    solution, path = measured("linear"), tmp_path / f"m{suffix}"
    with pytest.warns(UserWarning, match="acting_inputs"):
        solution.export(path, method="rk4")
    assert_steps_the_whole_state(*opened(path), solution, suffix)
    if suffix == ".onnx":
        onnx.checker.check_model(path, full_check=True)


@pytest.mark.parametrize("suffix", [".onnx", ".tflite"])
def test_format_version_2_still_runs(suffix, opened):
    solution = qk.load(FORMATS / "export_version_2.keras")
    assert_steps_the_whole_state(*opened(FORMATS / f"export_version_2{suffix}"), solution, suffix)


def test_the_command_warns_of_dead_time(tmp_path, capsys):
    model, path = FORMATS / "export_version_2.keras", tmp_path / "m.onnx"
    assert main(["export", str(model), "-o", str(path), "--method", "rk4", "--substeps", "1"]) == 0
    assert capsys.readouterr().err.startswith("Warning: The model's inputs act after")
