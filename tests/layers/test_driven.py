import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from quadkeras import certify
from quadkeras.certificates.check import check
from quadkeras.certificates.frame import ProofFrame
from quadkeras.layers import CLASSES, RK4, BoundedStep, Driven, Trapping
from quadkeras.systems.driven import DrivenSystem

RANGES = [(0.2, 1.0), (-3.0, 5.0), (0.99, 1.0)]


def make(stability, n=3, parameters=RANGES[:2], **options):
    k = 0 if stability in ("conserved", "marginal") else 2
    return Driven(stability, n, inputs=k, parameters=parameters, bilinear=k > 0, **options)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    n=st.integers(1, 6),
    ranges=st.lists(st.sampled_from(RANGES), min_size=1, max_size=2),
    Q=st.sampled_from([None, "trainable"]),
    sizes=st.lists(st.sampled_from([1, 0, 1e-8, 1e-4, 1e4, 1e8]), min_size=7, max_size=7),
    seed=st.integers(0, 2**31),
)
def test_any_weights_are_proven_between_the_corners(
    proofs, stable_class, n, ranges, Q, sizes, seed
):
    rng, layer = np.random.default_rng(seed), make(stable_class, n, ranges, Q=Q, seed=seed)
    for weight in layer.trainable_weights:
        weight.assign(rng.choice(sizes) * rng.normal(size=weight.shape))
    system, k = layer.system(), len(layer.layout.inputs)
    p = rng.uniform(*np.transpose(ranges))
    rest = system._frozen(np.append(np.zeros(k), p))
    proof = certify(rest)
    if (stable_class, proof.kind) == ("trapping", "marginal"):
        # A marginal proof about another centre outranks the layer's own, which must still hold.
        proof = check(ProofFrame(rest, rest.Q), rest.center)
    # A narrow range magnifies the corners' rounding, which may leave only "V never rises".
    narrow = stable_class == "conserved" and RANGES[2] in ranges
    assert proof.kind in proofs["marginal" if narrow else stable_class], proof.reason
    if k and layer.constraints.lossless:
        N = system.at(p).coefficients[:, -k * n :].reshape(n, k, n).swapaxes(0, 1)
        work, size = system.Q @ N, np.linalg.norm(system.Q) * np.linalg.norm(N)
        assert np.linalg.norm(work + work.swapaxes(1, 2)) <= 1e-10 * size


@pytest.mark.parametrize("stability", CLASSES)
def test_assign_reproduces_a_system_of_the_class(stability):
    Q = None if stability in ("none", "positive") else "trainable"
    system, layer = make(stability, Q=Q, seed=0).system(), make(stability, seed=1)
    layer.assign(system)
    np.testing.assert_allclose(layer.system().coefficients, system.coefficients, atol=1e-11)


def test_assign_brings_any_system_into_the_class(proofs):
    layer, free = make("trapping", seed=0), make("none", seed=0).system()
    layer.assign(DrivenSystem(free.coefficients, free.layout, center=[1, 2, 3]))
    assert certify(layer.system()._frozen(np.array([3, -9, 0.5, 1]))).kind in proofs["trapping"]


@pytest.mark.parametrize("stability", ["global", "trapping"])
def test_one_proof_covers_all_inputs_and_parameters(stability):
    assert certify(make(stability, seed=0).system(), input_bound=100).kind == "trapping"


def test_a_range_may_be_one_value():
    assert certify(Driven("global", 3, parameters=[(2, 2)], seed=0).system().at(2)).kind == "global"


def test_only_free_layers_are_pruned():
    layer = make("none", seed=0)
    keep = np.random.default_rng(0).random(layer.mask.shape) < 0.5
    layer.prune(keep)
    np.testing.assert_array_equal(layer.system().coefficients != 0, keep)
    with pytest.raises(ValueError, match="cannot be pruned"):
        make("global").prune(keep)


def test_rk4_follows_the_inputs_and_gives_their_gradient():
    layer, rng = make("trapping", seed=0), np.random.default_rng(0)
    system, x0, p = layer.system(), rng.normal(size=(1, 3)), np.array([[0.5, 2.0]])

    def signal(t):
        return np.stack([t**2, 1 - t], axis=-1)

    def rhs(t, x):
        return system.coefficients @ system.layout.features(x, np.append(signal(t), p))

    np.testing.assert_allclose(layer(x0, inputs=signal(0.3), parameters=p)[0], rhs(0.3, x0[0]))
    exact = solve_ivp(rhs, (0, 1), x0[0], t_eval=[0.4, 1], rtol=1e-11, atol=1e-12).y.T
    u, step = tf.constant(signal(np.array([[[0, 0.2, 0.4], [0.4, 0.7, 1]]]))), RK4(layer, 20)
    with tf.GradientTape() as tape:
        tape.watch(u)
        path = step(x0, np.array([[0.4, 0.6]]), u, p)
    np.testing.assert_allclose(path[0], exact, atol=1e-7)
    change = 1e-6 * rng.normal(size=u.shape)
    moved = step(x0, np.array([[0.4, 0.6]]), u + change, p)
    assert np.sum(tape.gradient(path, u) * change) == pytest.approx(np.sum(moved - path), rel=1e-4)


def test_it_saves_inside_a_model_of_ones_own(tmp_path):
    shapes = (3,), (4,), (4, 2), (2,)
    x0, dt, u, p = given = [keras.Input(shape, dtype="float64") for shape in shapes]
    model = keras.Model(given, RK4(make("local", seed=0))(x0, dt, inputs=u, parameters=p))
    model.save(tmp_path / "own.keras")
    values = [np.full((2, *shape), 0.3) for shape in shapes]
    loaded = keras.saving.load_model(tmp_path / "own.keras")
    np.testing.assert_array_equal(loaded(values), model(values))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Driven("conserved", 2, inputs=1), "undamped"),
        (lambda: Driven("marginal", 2, inputs=1), "undamped"),
        (lambda: Driven("global", 2), "GloballyStable"),
        (lambda: Driven("global", 2, parameters=1), "ranges"),
        (lambda: Driven("global", 2, parameters=(0, 1)), "ranges"),
        (lambda: Driven("global", 2, parameters=[(1, 0)]), "ranges"),
        (lambda: Driven("global", 2, parameters=[(0, 1)], bilinear=True), "Give inputs"),
        (lambda: Driven("none", 2, inputs=1, Q=np.eye(2)), "no Q"),
        (lambda: make("global").assign(Trapping(3).system()), "to match"),
        (lambda: Trapping(3).assign(make("global").system()), "to match"),
        (lambda: Driven("none", 1, inputs=1)(np.ones(1), inputs=[1.0]), "np.array"),
        (lambda: BoundedStep(make("global")), "Use RK4"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
