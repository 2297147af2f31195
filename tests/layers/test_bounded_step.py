from functools import cache

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from quadkeras import QuadraticSystem, certify
from quadkeras.examples import lorenz, mhd
from quadkeras.layers import CLASSES, BoundedStep, LocallyStable, Trapping, Unconstrained

LOSSLESS = ["global", "trapping", "marginal", "conserved"]


@cache
def traced(stability):
    layer = BoundedStep(CLASSES[stability](5, Q="trainable", seed=0))
    spec = tf.TensorSpec((None, None), tf.float64)
    return layer.operators, tf.function(layer, [tf.TensorSpec((None, 5), tf.float64), spec])


def randomized(stability, rng, spread=0):
    operators, step = traced(stability)
    for weight in operators.trainable_weights:
        size = 1 if weight.name in ("Q_factor", "center") else 10 ** rng.uniform(-spread, spread)
        value = size * rng.normal(size=weight.shape)
        if weight.name == "L":
            value[:, rng.integers(1, 6) :] = 0
        weight.assign(value + 3 * np.eye(5) if weight.name == "Q_factor" else value)
    return operators.system(), step


def free(system):
    layer = Unconstrained(system.n)
    layer.assign(system)
    return layer


@pytest.mark.parametrize("stability", LOSSLESS)
@settings(max_examples=15, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_proof_holds_for_every_step_length_and_start(stability, seed):
    rng = np.random.default_rng(seed)
    system, step = randomized(stability, rng, spread=2)
    # The largest V at which V' ≥ 0 on the layer's own centre, by the paper's formula.
    C = np.linalg.cholesky(system.Q)
    A, b = C.T @ system.jacobian(system.center) @ np.linalg.inv(C.T), system.rhs(system.center) @ C
    radius = 0 if not b.any() else np.linalg.norm(b) / np.linalg.eigvalsh(-(A + A.T) / 2)[0]
    x0 = rng.normal(size=(40, 5)) * 10 ** rng.choice([-3, 0, 1, 3, 9, 100, 250.0], (40, 1))
    dt = 10 ** rng.uniform(-9, 6, (40, 4))
    dt[0], dt[1] = 1e30, 0
    path = np.concatenate([x0[:, None], step(x0, dt)], axis=1)
    assert np.isfinite(path).all()
    size = np.hypot.reduce((path - system.center) @ C, axis=-1)
    underflow = 1e-300
    assert (size[:, 1:] <= np.maximum(size[:, :-1], radius) * (1 + 1e-12) + underflow).all()
    if stability == "conserved":
        np.testing.assert_allclose(size / size[:, :1], 1, rtol=1e-13)


@pytest.mark.parametrize("stability", LOSSLESS)
def test_it_is_of_second_order(stability):
    system, step = randomized(stability, np.random.default_rng(0))
    x0 = np.full((1, 5), 0.3)
    truth = system.simulate(x0, [0, 0.02], rtol=1e-12)[0, 1]
    errors = [np.linalg.norm(step(x0, np.full((1, k), 0.02 / k))[0, -1] - truth) for k in (32, 64)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_the_tight_level_of_a_given_proof_is_invariant():
    true = lorenz().system
    proof = certify(QuadraticSystem(true.A, true.H, center=[0, 0, 38]), Q=np.eye(3))
    rng = np.random.default_rng(0)
    away = rng.normal(size=(3000, 3))
    x0 = proof.center + away * np.sqrt(proof.level / proof.V(proof.center + away))[:, None]
    layer = BoundedStep(free(true), Q=proof.Q, center=proof.center)
    V = proof.V(layer(x0, 10 ** rng.uniform(-9, 6, (3000, 1))))
    assert 0.999 * proof.level < V.max() <= proof.level * (1 + 1e-13)


def test_a_given_conserved_proof_keeps_V():
    layer = BoundedStep(free(mhd().system), 2, Q=np.eye(6), center=np.zeros(6))
    states = layer(np.arange(6.0)[None], np.logspace(-9, 6, 16)[None])
    np.testing.assert_allclose(np.sum(states**2, axis=-1), 55, rtol=1e-14)


@pytest.mark.long
def test_gradients_match_differences():
    layer, rng = BoundedStep(Trapping(3, Q="trainable", seed=0), 2), np.random.default_rng(0)
    x0, dt = tf.Variable(3 * rng.normal(size=(2, 3))), tf.Variable(np.array([[0.1, 9.0], [2, 0.5]]))
    sources = [x0, dt, *layer.trainable_weights]

    @tf.function(autograph=False)
    def loss_and_gradients():
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(tf.sin(layer(x0 * 1, dt * 1)))
        return loss, tape.gradient(loss, sources)

    for source, gradient in zip(sources, loss_and_gradients()[1], strict=True):
        value, nudge, ends = source.numpy(), 1e-6 * rng.normal(size=source.shape), []
        for sign in (1, -1, 0):
            source.assign(value + sign * nudge)
            ends.append(float(loss_and_gradients()[0]))
        assert np.sum(gradient * nudge) == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-5)


def test_it_saves_in_a_users_model(tmp_path):
    x0, dt = keras.Input((3,), dtype="float64"), keras.Input((2,), dtype="float64")
    layer = BoundedStep(free(lorenz().system), Q=np.eye(3), center=[0, 0, 38.1])
    model = keras.Model([x0, dt], layer(x0, dt))
    model.save(tmp_path / "own.keras")
    inputs = [np.ones((1, 3)), np.ones((1, 2))]
    loaded = keras.saving.load_model(tmp_path / "own.keras")
    np.testing.assert_array_equal(loaded(inputs), model(inputs))


@pytest.mark.parametrize(
    ("Q", "center", "dt", "message"),
    [
        (np.eye(3), [0, 0, 0], 1.0, "prove nothing"),
        (np.diag([1, 1, 1.01]), [0, 0, 38], 1.0, "prove nothing"),
        (np.eye(3), [0, 0, 38], -1.0, "at least 0"),
    ],
)
def test_a_step_that_would_keep_no_proof_is_refused(Q, center, dt, message):
    layer = BoundedStep(free(lorenz().system), Q=Q, center=center)
    with pytest.raises(tf.errors.InvalidArgumentError, match=message):
        layer(np.ones((1, 3)), np.full((1, 1), dt))


def test_missing_proofs_are_refused():
    with pytest.raises(ValueError, match="certificate, or use RK4"):
        BoundedStep(LocallyStable(2))
    with pytest.raises(ValueError, match="go together"):
        BoundedStep(Trapping(2), Q=np.eye(2))
