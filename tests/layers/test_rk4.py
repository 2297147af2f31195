from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

from quadkeras.layers import RK4, Decoder, Encoder, Trapping
from quadkeras.layers.field import TensorField
from quadkeras.layers.stepping.rollout import roll_out
from quadkeras.systems.terms import library_of

RNG = np.random.default_rng(0)
X0, DT = RNG.normal(size=(5, 3)), RNG.uniform(0.1, 0.4, (5, 2))


def field_of(table):
    return TensorField(library_of(table.shape[0]), table)


def textbook(table, x, dt, substeps):
    rhs = field_of(table).rhs
    path = []
    for h in tf.unstack(dt[:, :, None] / substeps, axis=1):
        for _ in range(substeps):
            k1 = rhs(x)
            k2 = rhs(x + h / 2 * k1)
            k3 = rhs(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rhs(x + h * k3))
        path.append(x)
    return tf.stack(path, axis=1)


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-13), ("float32", 1e-5)])
def test_roll_out_and_its_adjoint_match_automatic_differentiation(precision, tolerance):
    inputs = [Trapping(3, seed=0).coefficients(), tf.constant(X0), tf.constant(DT)]
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(inputs)
        paths = roll_out(field_of(inputs[0]), *inputs[1:], 2, precision), textbook(*inputs, 2)
        losses = [tf.reduce_sum(tf.sin(path)) for path in paths]
    found, expected = ([p, *tape.gradient(s, inputs)] for p, s in zip(paths, losses, strict=True))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance * np.abs(other).max())


@pytest.mark.parametrize("fixed_start", [False, True])
def test_a_large_system_has_the_same_gradients_with_a_fixed_start(fixed_start):
    rng, n, batch = np.random.default_rng(0), 16, 901
    x0, dt = rng.normal(size=(batch, n)) / 4, rng.uniform(0.01, 0.1, (batch, 2))
    inputs = [Trapping(n, seed=0).coefficients(), tf.constant(dt), tf.constant(x0)]
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(inputs)
        table, dt, x0 = inputs
        paths = (
            roll_out(field_of(table), x0, dt, fixed_start=fixed_start),
            textbook(table, x0, dt, 1),
        )
        losses = [tf.reduce_sum(tf.sin(path)) for path in paths]
    inputs = inputs[: 3 - fixed_start]
    found, expected = ([p, *tape.gradient(s, inputs)] for p, s in zip(paths, losses, strict=True))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-13 * np.abs(other).max())


@pytest.mark.parametrize("batch", [0, 900])
def test_the_loops_compile_inside_a_step_and_take_an_empty_batch(batch):
    n = 16
    table, x0 = Trapping(n, seed=0).coefficients(), tf.ones((batch, n), tf.float64)

    def gradient(roll):
        with tf.GradientTape() as tape:
            tape.watch(table)
            loss = tf.nn.l2_loss(roll(table, x0, x0[:, :1] / 10, 2))
        return tape.gradient(loss, table)

    def by_loops(table, *arguments):
        return roll_out(field_of(table), *arguments)

    compiled = tf.function(lambda: gradient(by_loops), autograph=False, jit_compile=batch > 0)
    np.testing.assert_allclose(compiled(), gradient(textbook), rtol=1e-9)


def test_halving_the_substep_gains_fourth_order():
    layer = Trapping(3, seed=0)
    exact = layer.system().simulate(X0, [0, 1], rtol=1e-13)[:, 1:]
    coarse, fine = (np.abs(RK4(layer, k)(X0, np.ones((5, 1))) - exact).max() for k in (2, 4))
    assert 12 < coarse / fine < 20


def test_functional_model_with_coordinates_saves(tmp_path):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 3))).Q
    x, dt = keras.Input((7,), dtype="float64"), keras.Input((None,), dtype="float64")
    stepper = RK4(Trapping(3, seed=0), substeps=2)
    keras.Model([x, dt], Decoder(basis)(stepper(Encoder(basis)(x), dt))).save(tmp_path / "m.keras")
    found = keras.saving.load_model(tmp_path / "m.keras")([X0 @ basis.T, DT])
    np.testing.assert_allclose(found, stepper((X0, DT)).numpy() @ basis.T, atol=1e-14)


@pytest.mark.parametrize("dt", [DT[:, 0], DT[:2]])
def test_misshapen_steps_are_refused(dt):
    with pytest.raises(ValueError, match=r"dt \(batch, steps\)"):
        RK4(Trapping(3))(X0, dt)


def test_a_released_model_of_ones_own_opens():
    model = keras.saving.load_model(Path(__file__).parents[1] / "formats/own_model_0.1.keras")
    stepper = RK4(Trapping(3, seed=1))
    stepper.operators.center.assign([1.0, 2.0, 3.0])
    np.testing.assert_allclose(model([X0, DT]), stepper(X0, DT), atol=1e-13)
