"""Whatever the gate lets through is true in exact arithmetic, however it was spoiled before."""

import json
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.certificates import choice, storage
from quadkeras.certificates.claim import Claim
from quadkeras.certificates.gate import verified
from quadkeras.certificates.gate.outward import root_above
from quadkeras.systems import terms
from quadkeras.systems.layout import Layout
from quadkeras.systems.lossless import project_lossless
from quadkeras.systems.positive import inflows
from quadkeras.systems.transform import transform

quick = settings(max_examples=60, derandomize=True, deadline=None)
rngs = st.integers(0, 10**6).map(np.random.default_rng)
shapes = st.sampled_from(["plain", "decoupled", "stiff", "tiny", "huge"])
rational = np.vectorize(Fraction, otypes=[object])
LOGISTIC_AND_DECAY = qk.QuadraticSystem.from_coefficients(
    [[0, 1, 0, -1, 0, 0], [0, 0, -1, 0, 0, 0]]
)


def lorenz():
    H = np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1] = -1, 1
    return qk.QuadraticSystem([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], H)


def damped(shape, n, rng, leak, push):
    """A system that the identity proves, in the units that `shape` asks for."""
    J = rng.normal(size=(n, n))
    rates = 10 ** rng.uniform(0, 12 if shape == "stiff" else 1, n)
    products = project_lossless(rng.normal(size=(n, n * (n + 1) // 2)))
    if shape == "decoupled":
        J, products = 0 * J, 0 * products
    products[0, 0] += leak
    A, B = J - J.T - np.diag(rates), push * rng.normal(size=n)
    system = qk.QuadraticSystem(A, terms.unpack(products), B, Q=np.eye(n), center=np.zeros(n))
    decades = {"tiny": (-25, -15), "huge": (15, 25), "decoupled": (-25, 25)}.get(shape, (0, 0))
    return transform(system, 10 ** rng.uniform(*decades, n), 0.0, 10 ** rng.uniform(*decades))


def exact_rates(system, x, inputs=()):
    features = np.append(terms.monomials(rational(x)), [Fraction(u) for u in inputs])
    return rational(system.coefficients) @ rational(features)


def assert_true(proof, rng):
    """At points of the shell, on the axes too, √V falls as fast as `proof` says."""
    n = proof.system.n
    inner = Fraction(proof.level**0.5) * Fraction(1_000_001, 10**6)
    outer = Fraction(min(proof.basin_level, 1e6 * (proof.level or 1)) ** 0.5) * Fraction(999, 1000)
    whiten = np.linalg.inv(np.linalg.cholesky(proof.Q)).T
    ways = np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(6, n))])
    for radius, way in product([inner or outer / 1000, (inner + outer) / 2, outer], ways):
        y = rational(whiten @ way * float(radius) / np.linalg.norm(way))
        Qy = rational(proof.Q) @ y
        r = root_above(y @ Qy)
        speed = Qy @ exact_rates(proof.system, rational(proof.center) + y) / r
        slower = 1 - r / Fraction(proof.basin_level**0.5) if proof.basin_level < np.inf else 1
        assert speed <= -Fraction(proof.decay_rate) * slower * (r - inner) * Fraction(999, 1000)


@quick
@given(shapes, st.integers(1, 4), rngs, st.sampled_from([0, 0.01]), st.sampled_from([0, 1]))
def test_true_proofs_pass_whole_and_hold(shape, n, rng, leak, push):
    proof = qk.certify(damped(shape, n, rng, leak, push))
    assert proof.reason is None
    if proof.kind == "marginal":  # Damping below 1e-10 of the strongest is not relied on.
        assert shape == "stiff"
    else:
        assert_true(proof, rng)


@quick
@given(shapes, st.integers(1, 4), rngs, st.sampled_from(["numbers", "Q", "center", "system"]))
def test_a_spoiled_proof_is_made_true_or_dropped(shape, n, rng, spoiled):
    system = damped(shape, n, rng, 0.01, 1)
    claim = qk.certify(system, Q=system.Q)
    unit = claim.Q.diagonal() ** -0.5
    wrong = system.coefficients * rng.uniform(-0.5, 3, system.coefficients.shape)
    changes = {
        "numbers": {"level": claim.level / 9, "basin_level": np.inf, "decay_rate": 1e300},
        "Q": {"Q": claim.Q * np.diag(rng.uniform(-0.1, 2, n))},
        "center": {"center": claim.center + unit * claim.level**0.5 * rng.normal(size=n)},
        "system": {"system": qk.QuadraticSystem.from_coefficients(wrong)},
    }
    proof = verified(replace(claim, **changes[spoiled]))
    if spoiled == "numbers" or proof.kind == "none":
        assert "last check" in proof.reason
    if proof.kind != "none":
        assert_true(proof, rng)


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"level": 1400.0}, "trapping", "the level 1400"),
        ({"decay_rate": 1.0}, "trapping", "the decay_rate 1"),
        ({"kind": "global", "level": 0.0}, "trapping", "the kind 'global'"),
        ({"kind": "conserved", "level": None}, "none", "not at rest"),
        ({"kind": "marginal", "center": np.zeros(3)}, "none", "linear term changes V"),
        ({"kind": "conserved", "Q": np.diag([1, 1, 1.000001])}, "none", "not lossless"),
        ({"Q": np.diag([1, 1, 1.000001])}, "local_trapping", "the kind 'trapping'"),
        ({"Q": np.diag([1.0, 1, -1])}, "none", "positive definite"),
        ({"Q": np.tri(3)}, "none", "symmetric"),
        ({"center": np.zeros(3)}, "none", "does not damp"),
        ({"center": np.full(3, 1e300)}, "none", "last check"),
    ],
)
def test_each_false_claim_is_named(changes, kind, words):
    claim = qk.certify(lorenz(), Q=np.eye(3))
    proof = verified(replace(claim, **changes))
    assert proof.kind == kind and words in proof.reason
    assert kind == "none" or proof.level > 0.999 * claim.level
    assert words in " ".join(str(qk.Certificate(**vars(proof))).split())


@pytest.mark.parametrize("k", [1, 7])
@pytest.mark.parametrize("bilinear", [False, True])
def test_a_proof_is_not_stretched_to_larger_inputs(k, bilinear):
    layout = Layout(1, ((-1.0, 1.0),) * k, (), bilinear)
    system = qk.DrivenSystem([[0, -4 * k, 0] + [1] * k + [1] * k * bilinear], layout)
    proof = verified(replace(qk.certify(system), input_bound=(2.0,) * k))
    reach = 2 / (4 - 2 * bilinear)  # x' = k (−4 x + u + u x) at u = 2
    assert reach <= proof.bounds[1][0] <= reach * 1.001 and "level" in proof.reason


def test_a_proof_is_not_stretched_to_other_parameters():
    def decay(low):
        return qk.DrivenSystem([[0, 0, 0, 0, -1, 0]], Layout(1, (), ((low, 1.0),)))  # x' = −p x

    assert verified(replace(qk.certify(decay(0.5)), system=decay(-1e-300))).kind == "none"


def test_a_level_that_underflows_is_rounded_up():
    system = qk.QuadraticSystem([[-1.0]], [[0.0]], [1e-200])
    claim = Claim("trapping", [[1.0]], [0.0], 0.0, np.inf, None, 1.0, system)
    assert Fraction(verified(claim).level) >= Fraction(1e-200) ** 2


def test_a_guarded_proof_claims_no_more_than_its_guard():
    numbers = {"center": np.zeros(3), "aim": np.ones(3), "rate": 1, "inner": 1, "outer": 4}
    claim = choice.guarded_proof(lorenz(), storage.GuardField(Q=np.eye(3), **numbers))
    proof = verified(replace(claim, level=3.0, decay_rate=2.0))
    assert (proof.level, proof.decay_rate) == (4, 1) and "level 3" in proof.reason
    assert verified(replace(claim, Q=2 * np.eye(3))).kind == "none"


def test_a_faulty_search_is_caught_on_making_and_on_loading(monkeypatch, tmp_path):
    monkeypatch.setattr("quadkeras.certificates.bounds.tight_radius", lambda *_: 1.0)
    proof = qk.certify(lorenz(), Q=np.eye(3))
    assert proof.level > 1400 and "last check" in proof.reason
    replace(proof, level=1.01).save(tmp_path / "proof.json")
    assert qk.Certificate.load(tmp_path / "proof.json").level == proof.level


def test_a_drift_within_the_tolerance_is_stated():
    still = np.zeros((2, 4))
    exact = qk.certify(qk.QuadraticSystem([[0, 1], [-1, 0]], still))
    growing = qk.certify(qk.QuadraticSystem([[1e-12, 1], [-1, 0]], still))
    assert exact.kind == growing.kind == "conserved"
    assert "drift" not in str(exact) and "drift by up to 1.1e-12 r" in str(growing)


@pytest.mark.parametrize("size", [1e-300, 1e-170, 1e170])
def test_bounds_hold_for_a_matrix_of_any_size(size):
    proof = qk.certify(lorenz(), Q=np.eye(3))
    reach = proof.bounds_of([[size, 0, 0]])[1][0] / size
    assert proof.level**0.5 <= reach <= 1.001 * proof.level**0.5


def populations(shape, n, rng):
    """Growth or decay, competition, some inflow, and an input that feeds the first state."""
    layout = Layout(n, ((0.0, 1.0),))
    table = -rng.uniform(0.1, 1, (n, layout.size)) * ~inflows(layout)
    table[:, 1 : n + 1] = np.diag(rng.normal(size=n))
    if shape == "decoupled":
        table[:, n + 1 : -1] *= np.equal(*terms.pairs(n))
    else:
        table[:, : n + 1] += rng.uniform(0, 0.3, (n, n + 1))
    table[0, -1] = 1
    if shape == "stiff":
        table *= 10 ** rng.uniform(0, 15, (n, 1))
    decades = {"tiny": (-150, -100), "huge": (100, 150), "decoupled": (-100, 100)}
    units = 10 ** rng.uniform(*decades.get(shape, (0, 0)), n)
    return transform(qk.DrivenSystem(table, layout), units)


def assert_the_sum_does_not_rise(proof, rng):
    n, weights = proof.system.n, rational(proof.weights)
    for shares in rational(np.vstack([np.eye(n), rng.random((8, n))])):
        for total in (Fraction(proof.level), 3 * Fraction(proof.level) + Fraction(1, 10**400)):
            x = total * shares / shares.sum() / weights
            assert weights @ exact_rates(proof.system, x, proof.input_bound or ()) <= 0
            assert total > proof.level or all(map(Fraction.__le__, x, proof.bounds[1].tolist()))


@quick
@given(shapes, st.integers(1, 3), rngs, st.sampled_from([1e-320, 1e-160, 0.5, 1e200]))
def test_positive_proofs_hold_whether_spoiled_or_not(shape, n, rng, factor):
    claim = qk.certify(populations(shape, n, rng), positive=True)
    assert claim.kind == "positive"
    if shape in ("plain", "stiff"):  # In extreme units the search errs, and the gate corrects it.
        assert claim.level is not None and claim.reason is None
    if claim.level is not None:
        assert_the_sum_does_not_rise(claim, rng)
    weights = np.append(factor, np.ones(n - 1))
    proof = verified(replace(claim, weights=weights, level=0.0))
    assert "the level 0" in proof.reason
    if proof.level is not None:
        assert_the_sum_does_not_rise(proof, rng)


def test_a_state_that_dies_out_does_not_drive_the_weights_apart():
    proof = qk.certify(LOGISTIC_AND_DECAY, positive=True)
    assert 1 <= proof.bounds[1][0] < 1.001 and proof.weights.min() > 1e-3
    assert_the_sum_does_not_rise(proof, np.random.default_rng(0))


def test_a_false_positive_proof_is_not_loaded(tmp_path):
    path = tmp_path / "proof.json"
    qk.certify(LOGISTIC_AND_DECAY, positive=True).save(path)
    fields = json.loads(path.read_text())
    path.write_text(json.dumps(fields | {"weights": [6.06e-310, 1], "level": 0.0}))
    with pytest.raises(ValueError, match="claims the level 0"):
        qk.Certificate.load(path)
    path.write_text(json.dumps(fields | {"B": [0, -5e-324]}))
    with pytest.raises(ValueError, match="below 0"):
        qk.Certificate.load(path)


def test_the_printed_sum_is_the_proven_one():
    exchange = qk.QuadraticSystem([[-1, 3], [1 / 3, -1]], np.zeros((2, 4)))
    proof = qk.certify(exchange, positive=True)
    printed = str(proof).partition("The sum ")[2].split()[0]
    assert proof.level == 0 and float(printed) == proof.weights[0]
