"""What a Keras user expects of any model."""

import inspect
import os
import subprocess
import sys
import warnings
from importlib import import_module
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.layers import RK4, Decoder, Driven, Encoder, Trapping, keras_internals
from quadkeras.results.storage import fingerprint

SAVED = Path(__file__).parents[1] / "formats" / "version_1.keras"
RNG = np.random.default_rng(0)
X = RNG.normal(size=(8, 3))
STEP = {"state": X, "dt": np.full((8, 1), 0.01)}
BASIS = np.linalg.qr(RNG.normal(size=(6, 3))).Q
ERRORS = RNG.normal(size=(8, 3))
GAPPY = np.where(ERRORS > 0.8, np.nan, ERRORS)


def compiled(**options):
    model = qk.build_model(3, "none", seed=0)
    model.compile(keras.optimizers.SGD(0.0), **options)
    return model


def test_the_summary_shows_the_stack():
    lines = []
    qk.build_model(3, "trapping", basis=BASIS).summary(print_fn=lines.append)
    text = "".join(lines)
    places = [text.index(part) for part in ("(Encoder)", "(RK4)", "└ trapping", "(Decoder)")]
    assert places == sorted(places) and "?" not in text


def test_calls_and_training_step_through_the_rk4_layer(monkeypatch):
    model, roll_out = compiled(), RK4._roll_out
    (stepper,) = (layer for layer in model.layers if isinstance(layer, RK4))
    assert stepper.operators is model.operators
    y = model(STEP).numpy()
    monkeypatch.setattr(RK4, "_roll_out", lambda *args, **kwargs: roll_out(*args, **kwargs) + 2)
    np.testing.assert_allclose(model(STEP), y + 2)
    assert model.fit(STEP, y, verbose=0).history["loss"] == [pytest.approx(4)]


@pytest.mark.parametrize("method", ["evaluate", "fit", "train_on_batch"])
def test_targets_never_broadcast_also_in_a_used_model(method):
    run = getattr(compiled(), method)
    run(STEP, X[:, None])
    with pytest.raises(ValueError, match="targets have shape"):
        run(STEP, X)
    run({"state": X, "dt": np.full((8, 2), 0.01)}, np.stack([X, X], axis=1))
    with pytest.raises((ValueError, tf.errors.InvalidArgumentError), match="Roll-outs need"):
        run({"state": X, "dt": np.full((8, 3), 0.01)}, X[:, None])


@pytest.mark.parametrize(
    ("loss", "each"),
    [
        (keras.losses.MeanSquaredError(), GAPPY**2),
        ("mae", abs(GAPPY)),
        (keras.losses.Huber(0.5), np.where(abs(GAPPY) < 0.5, GAPPY**2, abs(GAPPY) - 0.25) / 2),
    ],
)
def test_keras_losses_skip_gaps_in_float64_and_are_saved(loss, each, tmp_path):
    model = compiled(loss=loss, metrics=["mae"])
    y = model(X).numpy() + GAPPY
    assert model.fit(X, y, verbose=0).history["loss"] == [pytest.approx(np.nanmean(each), 1e-12)]
    model.save(tmp_path / "m.keras")
    found = keras.saving.load_model(tmp_path / "m.keras").evaluate(X, y, verbose=0)
    assert found == pytest.approx([np.nanmean(each), np.nanmean(abs(GAPPY))], 1e-6)


@pytest.mark.parametrize("loss", ["cosine_similarity", keras.losses.Huber(reduction="sum")])
def test_a_loss_that_is_no_mean_over_entries_is_refused(loss):
    with pytest.raises(ValueError, match="not a mean over single entries"):
        compiled(loss=loss)


def test_metrics_skip_gaps():
    def largest(y, found):
        return tf.reduce_max(abs(y - found))

    rmse, weights = keras.metrics.RootMeanSquaredError("rmse"), np.arange(8) % 2
    model = compiled(metrics=["mae", rmse, largest], weighted_metrics=["mae"])
    logs = model.evaluate(X, model(X) + GAPPY, sample_weight=weights, return_dict=True, verbose=0)
    del logs["loss"]
    assert logs == pytest.approx(
        {
            "mae": np.nanmean(abs(GAPPY)),
            "rmse": np.nanmean(GAPPY**2) ** 0.5,
            "largest": np.nanmax(abs(GAPPY)),
            "weighted_mae": np.nanmean(abs(GAPPY[1::2])),
        },
        1e-5,
    )


def test_metrics_skip_masked_states():
    x = np.where(np.arange(6) == 2, np.nan, X @ BASIS.T)
    model = qk.build_model(3, "none", basis=qk.POD(3).fit(qk.Trajectories(x, 0.1)), seed=0)
    model.compile(metrics=["mae"])
    assert model.evaluate(x, model(x) + 0.5, verbose=0)[1] == pytest.approx(0.5)


def test_a_solution_follows_its_model_into_new_units():
    model = qk.build_model(3, "global", seed=0)
    model.metadata = {"weights": fingerprint(model), "misfit": 0.01}
    solution = qk.Solution(model)
    rate = solution.certificate.decay_rate
    assert solution.misfit == 0.01
    model.adapt(qk.Trajectories(X, 100.0))
    np.testing.assert_array_equal(solution.system.coefficients, model.system().coefficients)
    assert solution.certificate.decay_rate == pytest.approx(rate / model.time_scale, rel=1e-3)
    assert solution.misfit is None and "no longer apply" in solution.warnings[0]


def test_a_second_callback_on_the_rate_is_named():
    callbacks = [
        qk.CyclicLR(1e-4, 1e-3),
        keras.callbacks.ReduceLROnPlateau("loss", 0.5, 1, min_delta=9),
    ]
    with pytest.raises(ValueError, match=r"CyclicLR.*ReduceLROnPlateau"):
        compiled().fit(X, X, epochs=3, callbacks=callbacks, verbose=0)


@pytest.mark.long
def test_trajectories_are_cut_into_windows(damped):
    data, model = damped[0], qk.build_model(3, "none", seed=0, scale=2.0)
    model.compile(keras.optimizers.SGD(0.0))
    history = model.fit(data[:4], validation_data=data[4], window=2, verbose=0).history
    expected = [model.evaluate(part.windows(2), verbose=0) for part in (data[:4], data[4])]
    assert history["loss"] + history["val_loss"] == pytest.approx(expected, 1e-12)
    assert model.evaluate(data[4], window=2, verbose=0) == pytest.approx(expected[1], 1e-12)


@pytest.mark.long
def test_a_fresh_model_adapts_to_unscaled_lorenz():
    lorenz, model = qk.examples.lorenz(), qk.build_model(3, "trapping", seed=0)
    model.compile("adam", steps_per_execution=100)
    callbacks = [qk.CyclicLR(1e-6, 3e-2, 2000)]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model.fit(lorenz.train, batch_size=64, steps_per_epoch=2000, callbacks=callbacks, verbose=0)
    found, true = model.system().coefficients, lorenz.system.coefficients
    assert np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true)


@pytest.mark.long
def test_an_unscaled_fit_says_so_and_a_trained_model_keeps_its_units():
    data, model = qk.examples.lorenz().train, qk.build_model(3, "none", seed=0)
    model.compile()
    with pytest.warns(UserWarning, match=r"not scaled: states have the size 16.*adapt"):
        model.fit(data.windows(1), verbose=0)
    model.fit(data, window=1, verbose=0)
    assert model.time_scale == 1
    model.adapt(data)
    assert model.scale == pytest.approx([16] * 3, rel=0.05) and model.time_scale < 0.5


@pytest.mark.parametrize(("steps", "driven"), [(None, False), (4, True)])
def test_a_model_of_ones_own_runs_in_plain_litert(steps, driven, tmp_path):
    interpreter = pytest.importorskip("ai_edge_litert.interpreter")
    shapes = {"x": (6,), "dt": (steps,), **({"u": (steps, 1)} if driven else {})}
    given = {name: keras.Input(shape, name=name) for name, shape in shapes.items()}
    step = RK4(Driven("global", 3, inputs=1, seed=0) if driven else Trapping(3, seed=0), 2)
    states = step(Encoder(BASIS)(given["x"]), given["dt"], inputs=given.get("u"))
    model = keras.Model(given, Decoder(BASIS)(states))
    model.export(tmp_path / "m.tflite", format="litert", verbose=False)
    assert b"Flex" not in (tmp_path / "m.tflite").read_bytes()
    feed = {"x": X @ BASIS.T, "dt": np.full((8, 4), 0.1), "u": RNG.normal(size=(8, 4, 1))}
    feed = {name: feed[name].astype("float32") for name in shapes}
    run = interpreter.Interpreter(str(tmp_path / "m.tflite")).get_signature_runner()
    np.testing.assert_allclose(*run(**feed).values(), model(feed), atol=1e-5)


@pytest.mark.parametrize("name", ["build_model", "CyclicLR", "solve", f"load({str(SAVED)!r})"])
def test_another_backend_is_named(name):
    command = [sys.executable, "-c", f"import quadkeras; quadkeras.{name}"]
    env = {**os.environ, "KERAS_BACKEND": "jax"}
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert "KERAS_BACKEND=tensorflow" in done.stderr.splitlines()[-1]


def test_keras_still_has_the_internals_that_we_assume():
    assert "self._maybe_symbolic_build(" in inspect.getsource(keras.Model.fit), (
        "Keras renamed the hook that BuiltBeforeFit overrides: unequal distributed batches may fail"
    )
    assert hasattr(import_module(keras_internals.LITERT_MODULES[0]), "export_litert"), (
        "Keras moved its LiteRT export: a model round RK4 would need Flex operations"
    )
