import re
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.layers import CLASSES

STATES = np.random.default_rng(0).normal(size=(2, 9, 3))
DRIVES = {"inputs": [lambda t: np.sin(t)[..., None]] * 2, "parameters": [[0.1], [0.9]]}
DRIVEN = {"inputs": 1, "parameters": [(0, 1)], "bilinear": True}
UNITS = {"basis": np.eye(3)[:, ::-1], "scale": 2.0, "offset": 0.5, "l1": 0.1, "perturbation": 0.1}
# XLA expands these itself on any device that has no library for them.
PORTABLE_CALLS = {"Eigh"}


def float32_model(stability, **options):
    return qk.build_model(3, stability, seed=0, weight_dtype="float32", **options)


def step_as_hlo(model, batches):
    """The HLO of the step that `fit` runs, and the shapes of the batches that `fit` gives it."""
    model.compile("adam", jit_compile=True)
    assert model.jit_compile
    seen = []

    def record(batches):
        seen.append(next(batches))
        return {}

    # The schedule is installed as usual, but nothing is compiled or run.
    spy = keras.callbacks.LambdaCallback(lambda *_: setattr(model, "train_function", record))
    model.fit(batches, callbacks=[qk.CyclicLR(1e-4, 1e-2), spy], verbose=0)
    step = tf.function(model.train_step, autograph=False, jit_compile=True)
    shapes = {str(tf.nest.map_structure(lambda part: part.shape, batch)) for batch in seen}
    return step.experimental_get_compiler_ir(seen[0])(stage="hlo"), shapes


@pytest.mark.parametrize(
    ("stability", "options", "form"),
    [
        *((name, {}, {"steps": 2}) for name in CLASSES),
        ("none", {**UNITS, "substeps": 2}, {"steps": 2}),
        ("none", UNITS, {"derivatives": True}),
        ("trapping", DRIVEN, {"steps": 2}),
    ],
)
def test_the_whole_step_is_one_static_float32_program(stability, options, form):
    data = qk.Trajectories(list(STATES), 0.1, **(DRIVES if options is DRIVEN else {}))
    model = float32_model(stability, **options)
    hlo, shapes = step_as_hlo(model, data.windows(**form, batch_size=4))
    assert len(shapes) == 1
    assert hlo.count("\nENTRY") == 1
    assert not re.findall(r"\b(?:f64|c128)\[", hlo)
    assert not re.findall(r"\[[\d,]*(?:<=|\?)|[gs]et-dimension-size", hlo)
    assert not re.findall(r" (?:send|recv|infeed|outfeed)\(", hlo)
    assert set(re.findall(r'custom_call_target="(\w+)"', hlo)) <= PORTABLE_CALLS
    # The one program writes every weight and both of its moments.
    assert hlo.splitlines()[0].count("-alias") >= 3 * len(model.trainable_weights)


def test_the_inspection_finds_float64_and_short_batches_in_a_default_model():
    batches = qk.Trajectories(list(STATES), 0.1).windows(derivatives=True, batch_size=4)
    hlo, shapes = step_as_hlo(qk.build_model(3, "none"), batches)
    assert "f64[" in hlo
    assert len(shapes) == 2


@pytest.mark.long
def test_compiled_float32_training_learns_prunes_and_stays_proven(damped, tmp_path):
    data, truth = damped
    model = float32_model("global")
    model.compile("adam", jit_compile=True, steps_per_execution=100)
    callbacks = [qk.CyclicLR(1e-6, 2e-2, 1000), qk.SparsityThreshold(0.05, every=1000)]
    model.fit(data.windows(3).repeat(), steps_per_epoch=2000, callbacks=callbacks, verbose=0)
    table = model.system().coefficients
    np.testing.assert_allclose(table, truth.coefficients, atol=1e-3)
    np.testing.assert_array_equal(table != 0, truth.coefficients != 0)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_array_equal(loaded.system().coefficients, table)
    assert {weight.dtype for weight in loaded.weights} == {"float32"}
    assert qk.certify(loaded.system()).kind == "global"


@pytest.mark.parametrize(
    "stability", [name for name in CLASSES if name not in ("none", "positive", "lossless")]
)
@pytest.mark.parametrize("Q", [None, "trainable", [[2, 0.3, 0], [0.3, 1, 0], [0, 0, 0.1]]])
def test_any_float32_weights_are_proven_and_train_the_system_that_is_proven(stability, Q):
    layer, rng = float32_model(stability, Q=Q).operators, np.random.default_rng(0)
    for weight in layer.trainable_weights:
        weight.assign(rng.normal(size=weight.shape))
    system = layer.system()
    assert qk.certify(system).kind in (stability, "global")
    table = system.coefficients
    np.testing.assert_allclose(layer._coefficients("float32"), table, atol=1e-4 * abs(table).max())
    layer.assign(system)
    np.testing.assert_allclose(layer.system().coefficients, table, atol=1e-4 * abs(table).max())


def test_padding_and_scaling_in_the_pipeline_leave_the_loss_alone():
    narrow, wide = float32_model("none", **UNITS), qk.build_model(3, "none", **UNITS)
    wide.operators.assign(narrow.operators.system())
    x, y, weights = STATES[0], STATES[1], np.arange(9.0)
    losses = []
    for model in (narrow, wide):
        model.compile(keras.optimizers.SGD(0.0))
        options = {"sample_weight": weights, "batch_size": 4, "shuffle": False, "verbose": 0}
        losses.append(list(model.fit(x, y, validation_data=(y, x), **options).history.values()))
    np.testing.assert_allclose(*losses, rtol=1e-6)


def test_format_version_2_opens():
    model = keras.saving.load_model(Path(__file__).parents[1] / "formats/version_2_float32.keras")
    expected = float32_model("trapping").system().coefficients
    np.testing.assert_allclose(model.system().coefficients, expected, rtol=1e-14, atol=1e-16)
    assert qk.build_model(3).get_config()["format_version"] == 1


def fit_growing_batches():
    model = float32_model("none")
    model.compile()
    samples = tf.data.Dataset.from_tensor_slices(tuple(STATES))
    model.fit(samples.take(2).batch(2).concatenate(samples.batch(4)), verbose=0)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: qk.build_model(3, weight_dtype="float16"), "Choose from float64, float32"),
        (lambda: float32_model("none").compile(metrics=["mae"]), "leave metrics out"),
        (
            lambda: float32_model("none", precision="float64").compute_loss(*STATES, training=True),
            "Leave",
        ),
        (lambda: float32_model("global", Q=np.diag([1, 1, 1e-60])), "positive definite"),
        (fit_growing_batches, "larger than the first"),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises((ValueError, tf.errors.InvalidArgumentError), match=message):
        action()
