import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from quadkeras import QuadraticSystem, certify
from quadkeras.certificates.check import check
from quadkeras.certificates.frame import ProofFrame
from quadkeras.examples import mhd
from quadkeras.layers import (
    CLASSES,
    GloballyStable,
    LocallyStable,
    Marginal,
    Trapping,
    Unconstrained,
)

METRICS = ["default", "trainable", "diagonal", "full", "pruned"]
SEEDS = st.integers(0, 2**32 - 1)


def make(stability, n, metric, rng):
    axes = np.linalg.qr(rng.normal(size=(n, n))).Q
    diagonal = np.diag(10 ** rng.uniform(-2, 2, n))
    full = axes @ diagonal @ axes.T
    Q = {"default": None, "trainable": "trainable", "full": full}.get(metric, diagonal)
    layer = CLASSES[stability](n, Q=Q, seed=int(rng.integers(1000)))
    if rng.random() < 0.3:
        layer.center.assign(rng.normal(size=n))
    if metric == "pruned":
        layer.prune(rng.random(layer.mask.shape) < rng.random())
    return layer


def rough(shape, rng):
    """Dense, widely spread, sparse with ties, or of rank one."""
    values = rng.normal(size=shape)
    return [
        values,
        values * 10 ** rng.uniform(-8, 0, shape),
        np.sign(values) * (rng.random(shape) < 0.5),
        np.broadcast_to(values[:1] * values[..., :1], shape),
    ][rng.integers(4)]


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    n=st.integers(1, 12),
    metric=st.sampled_from(METRICS),
    sizes=st.lists(st.sampled_from([1, 0, 1e-8, 1e-4, 1e4, 1e8]), min_size=6, max_size=6),
    seed=SEEDS,
)
def test_any_weights_are_proven(proofs, stable_class, n, metric, sizes, seed):
    rng = np.random.default_rng(seed)
    layer = make(stable_class, n, metric, rng)
    for weight, size in zip(layer.trainable_weights, sizes, strict=False):
        weight.assign(size * rough(weight.shape, rng))
    system = layer.system()
    proof = certify(system)
    if (stable_class, proof.kind) == ("trapping", "marginal"):
        # A marginal proof about another centre outranks the layer's own, which must still hold.
        proof = check(ProofFrame(system, system.Q), system.center)
    assert proof.kind in proofs[stable_class], proof.reason
    assert not system.coefficients[layer.mask.numpy() == 0].any()


@settings(max_examples=8, derandomize=True, deadline=None)
@given(n=st.integers(1, 12), metric=st.sampled_from(METRICS), seed=SEEDS)
def test_simulations_obey_the_proof(stable_class, n, metric, seed):
    rng = np.random.default_rng(seed)
    system = make(stable_class, n, metric, rng).system()
    proof = certify(system)
    level, away = proof.level or 0.0, rng.normal(size=n)
    start = min(4 * level + 10, 0.9 * proof.basin_level)
    x0 = proof.center + away * np.sqrt(start / (away @ proof.Q @ away))
    times = np.linspace(0, 20, 50) / max(np.linalg.norm(system.jacobian(x0)), 1)
    V = proof.V(system.simulate(x0, times, rtol=1e-11))
    if stable_class == "conserved":
        np.testing.assert_allclose(V, V[0], rtol=1e-6)
    else:
        blur = 1e-8 * np.sqrt(proof.V(np.zeros(n)) + V[0])
        assert (np.sqrt(V[1:]) <= np.sqrt(np.maximum(V[:-1], level)) + blur).all()


@pytest.mark.parametrize("metric", METRICS)
def test_assign_reproduces_a_system_of_the_class(stable_class, metric):
    system = make(stable_class, 5, metric, np.random.default_rng(1)).system()
    layer = CLASSES[stable_class](5, Q="trainable" if metric == "trainable" else np.eye(5))
    layer.assign(system)
    for name in ("coefficients", "Q", "center"):
        expected = getattr(system, name)
        error = np.abs(getattr(layer.system(), name) - expected).max()
        assert error <= 1e-10 * np.abs(expected).max()


def test_assign_of_an_unstable_system_stays_in_the_class(proofs, stable_class):
    layer = CLASSES[stable_class](4, seed=0)
    layer.assign(QuadraticSystem(np.eye(4), np.ones((4, 16)), np.ones(4)))
    assert certify(layer.system()).kind in proofs[stable_class]


def test_assign_clips_only_the_unstable_direction_and_leaves_it_trainable():
    layer = GloballyStable(2)
    layer.assign(QuadraticSystem(np.diag([-2.0, 1.0]), np.zeros((2, 4))))
    np.testing.assert_allclose(layer.system().A, np.diag([-2.0, 0.0]), atol=3e-6)
    with tf.GradientTape() as tape:
        entry = layer.coefficients()[1, 2]
    assert max(np.abs(g).max() for g in tape.gradient(entry, layer.trainable_weights)) > 1e-4


def test_local_class_takes_any_stable_linear_part():
    system = QuadraticSystem([[-1.0, 50.0], [0.0, -0.1]], np.arange(8.0).reshape(2, 4))
    layer = LocallyStable(2)
    layer.assign(system)
    np.testing.assert_allclose(layer.system().coefficients, system.coefficients, atol=1e-7)


def test_trapping_class_holds_lorenz_with_its_seven_terms():
    H = np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1] = -1, 1
    lorenz = QuadraticSystem([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], H, center=[0, 0, 38])
    layer = Trapping(3)
    layer.assign(lorenz)
    layer.prune(lorenz.coefficients != 0)
    np.testing.assert_allclose(layer.system().coefficients, lorenz.coefficients, rtol=1e-12)


def test_marginal_class_holds_a_viscous_plasma_with_its_own_terms():
    plasma, layer = mhd(viscosity=0.3).system, Marginal(6)
    layer.assign(plasma)
    np.testing.assert_allclose(layer.system().coefficients, plasma.coefficients, atol=1e-14)
    layer.prune(plasma.coefficients != 0)
    np.testing.assert_allclose(layer.system().coefficients, plasma.coefficients, rtol=1e-14)
    assert certify(layer.system()).kind == "marginal"


def test_marginal_class_holds_a_damped_oscillator_without_a_diagonal_term():
    spring = QuadraticSystem([[0, 1], [-4, -0.5]], np.zeros((2, 4)), Q=np.diag([4.0, 1.0]))
    layer = Marginal(2)
    layer.assign(spring)
    layer.prune(spring.coefficients != 0)
    np.testing.assert_allclose(layer.system().coefficients, spring.coefficients, rtol=1e-14)


@pytest.mark.parametrize("kind", [Trapping, Marginal])
def test_a_traced_step_obeys_a_later_mask_with_the_right_gradient(kind):
    layer, x = kind(3, seed=0), tf.constant([[1.0, 2.0, 3.0]], tf.float64)

    def gradient():
        with tf.GradientTape() as tape:
            value = tf.nn.l2_loss(layer(x))
        return tf.concat([tf.reshape(g, [-1]) for g in tape.gradient(value, weights)], 0)

    weights, traced = layer.trainable_weights, tf.function(gradient, autograph=False)
    dense = traced()
    np.testing.assert_allclose(dense, gradient(), atol=1e-12)
    layer.prune(np.random.default_rng(0).random((3, 10)) < 0.6)
    np.testing.assert_allclose(traced(), gradient(), atol=1e-12)
    assert np.abs(traced() - dense).max() > 1e-2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.long
def test_layer_trains_and_saves_in_a_users_model(dtype, tmp_path):
    inner = Trapping(2, Q=np.diag([1.0, 0.1]), seed=0)
    inner.prune(np.arange(12).reshape(2, 6) % 5 > 0)
    dense = [keras.layers.Dense(units, dtype=dtype) for units in (2, 4)]
    model = keras.Sequential([keras.Input((4,), dtype=dtype), dense[0], inner, dense[1]])
    model.compile(optimizer="sgd", loss="mse", jit_compile=dtype == "float32")
    x, before = np.random.default_rng(0).normal(size=(16, 4)), inner.system().coefficients
    model.fit(x, x, verbose=0)
    assert (inner.system().coefficients != before).any()
    model.save(tmp_path / "own.keras")
    loaded = keras.saving.load_model(tmp_path / "own.keras").layers[1]
    np.testing.assert_array_equal(loaded.system().coefficients, inner.system().coefficients)


@pytest.mark.parametrize("layer", CLASSES.values())
def test_call_is_the_seeded_systems_right_hand_side(layer):
    x = np.random.default_rng(0).normal(size=(2, 5, 3))
    np.testing.assert_allclose(layer(3, seed=1)(x), layer(3, seed=1).system().rhs(x), atol=1e-14)
    assert (layer(3, seed=1).system().H != layer(3, seed=2).system().H).any()


def assign_full_Q_after_pruning():
    layer = Trapping(2)
    layer.prune(np.zeros((2, 6)))
    layer.assign(Trapping(2, Q=np.eye(2) + 0.5).system())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Trapping(0), "number of states"),
        (lambda: Trapping(2, Q="learn"), "'trainable'"),
        (lambda: Trapping(2, Q=np.eye(3)), "shape"),
        (lambda: Trapping(2, Q=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: Trapping(2, Q=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: Unconstrained(2, Q="trainable"), "no Q"),
        (lambda: Trapping(2)(np.ones((2, 4))), "last axis"),
        (lambda: Trapping(2).assign(Trapping(3).system()), "n=3"),
        (lambda: LocallyStable(2).prune(np.ones((2, 6))), r"trainable.*np.eye\(2\)"),
        (lambda: Trapping(2, Q=np.eye(2) + 0.5).prune(np.ones((2, 6))), "not diagonal"),
        (assign_full_Q_after_pruning, "new layer"),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(n=st.integers(1, 8), metric=st.sampled_from(METRICS), seed=SEEDS)
def test_any_lossless_weights_conserve_the_energy_and_leave_the_linear_term_free(n, metric, seed):
    rng = np.random.default_rng(seed)
    layer = make("lossless", n, metric, rng)
    for weight in layer.trainable_weights:
        weight.assign(10 ** rng.uniform(-4, 4) * rough(weight.shape, rng))
    system, y = layer.system(), rng.normal(size=n)
    H = system.H.reshape(n, n, n)
    gain = y @ system.Q @ (H @ y @ y)
    assert abs(gain) <= 1e-9 * abs(system.Q).max() * abs(H).max() * np.linalg.norm(y) ** 3
    assert not system.coefficients[layer.mask.numpy() == 0].any()

    growing = QuadraticSystem(np.eye(n), np.zeros((n, n, n)), np.ones(n))
    plain = CLASSES["lossless"](n)
    plain.assign(growing)
    assert plain.system().coefficients == pytest.approx(growing.coefficients)
