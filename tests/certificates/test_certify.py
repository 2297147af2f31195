import json
import re
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from quadkeras.certificates import certify
from quadkeras.certificates.check import check
from quadkeras.certificates.frame import ProofFrame
from quadkeras.systems import QuadraticSystem, SimulationError, terms
from quadkeras.systems.lossless import project_lossless
from quadkeras.systems.transform import transform

KINDS = ["global", "conserved", "trapping", "local"]
quick = settings(max_examples=30, derandomize=True, deadline=None)
rngs = st.integers(0, 10**6).map(np.random.default_rng)
rational = np.vectorize(Fraction, otypes=[object])


def lorenz(defect=0.0, **hints):
    H = np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1], H[0, 0, 0] = -1, 1, defect
    return QuadraticSystem([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], H, **hints)


def rotation(n, rng):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def mixing(n, rng, condition):
    """A change of coordinates that turns the identity into a Q of this condition."""
    return rotation(n, rng) * np.geomspace(1, condition**0.5, n) @ rotation(n, rng)


def member(kind, n, rng, damping=0.1):
    J, axes = rng.normal(size=(n, n)) / n**0.5, rotation(n, rng)
    R = 0 if kind == "conserved" else axes * np.geomspace(damping, 1, n) @ axes.T
    products = rng.normal(size=(n, n * (n + 1) // 2)) / n
    H = terms.unpack(products if kind == "local" else project_lossless(products))
    B = rng.normal(size=n) / n**0.5 * (kind == "trapping")
    return QuadraticSystem(J - J.T - R, H, B, Q=np.eye(n), center=np.zeros(n))


def on_level(proof, level, rng, count):
    w = rng.normal(size=(count, len(proof.Q)))
    w *= np.sqrt(level) / np.linalg.norm(w, axis=1, keepdims=True)
    return proof.center + np.linalg.solve(np.linalg.cholesky(proof.Q).T, w.T).T


def exact_rate(system, proof, x):
    """V' / 2 in rational arithmetic, since float64 cannot tell its sign far out."""
    A, H, B, Q, c, x = map(rational, (system.A, system.H, system.B, proof.Q, proof.center, x))
    return (x - c) @ Q @ (A @ x + H @ np.outer(x, x).ravel() + B)


def test_lorenz_has_the_tight_level():
    proof = check(ProofFrame(lorenz(), np.eye(3)), np.array([0.0, 0, 38]))
    assert (proof.kind, proof.basin_level) == ("trapping", np.inf)
    exact = (8 / 3 * 38) ** 2 / (4 * (8 / 3 - 1))
    assert exact <= proof.level <= exact * (1 + 1e-6)


def test_the_local_level_is_sharp_where_it_is_known():
    proof = certify(QuadraticSystem([[-2]], [[1]]))
    assert (proof.kind, proof.level) == ("local", 0)
    assert 1 - 1e-6 < proof.basin_level / proof.V([2.0]) < 1


def test_the_local_level_uses_strong_damping():
    # x' = −x, y' = −100 y + y²: the least damping alone would give the radius 1.
    system = QuadraticSystem.from_coefficients([[0, -1, 0, 0, 0, 0], [0, 0, -100, 0, 0, 1]])
    assert certify(system, Q=np.eye(2)).basin_level == pytest.approx(100**2)


def test_lyapunov_serves_where_the_identity_fails():
    A = [[0, 1], [-4, -0.1]]
    assert certify(QuadraticSystem(A, np.zeros((2, 4)), [0, 4])).kind == "global"
    system = QuadraticSystem(A, [[0, 0, 0, 0], [1, 0, 0, 0]], [0, 3])
    proof = certify(system)
    assert proof.kind == "local"
    assert_allclose(proof.center, [1, 0], atol=1e-15)
    assert "the given Q" in certify(system, Q=np.eye(2)).reason


def test_the_hinted_equilibrium_is_found_and_a_bad_hint_is_harmless():
    assert certify(QuadraticSystem([[1]], [[-1]], center=[0.8])).center == [1]
    assert certify(QuadraticSystem([[-1]], [[0]], Q=[[-1]], center=[1e300])).kind == "global"


@quick
@given(st.sampled_from(KINDS), st.integers(2, 5), rngs, st.sampled_from([1e-6, 0.1]), st.booleans())
def test_what_is_claimed_holds_exactly_in_any_units(kind, n, rng, damping, mixed):
    matrix = 10 ** rng.uniform(-4, 4, (n, 1)) * (mixing(n, rng, 100) if mixed else np.eye(n))
    offset = matrix @ rng.normal(size=n) * (1 if mixed else 300)
    system = transform(member(kind, n, rng, damping), matrix, offset, 10 ** rng.uniform(-6, 6))
    proof = certify(system)
    assert proof.kind == kind or (kind, proof.kind) == ("trapping", "global")
    if kind == "conserved":
        return
    inner, outer = proof.level or 1e-4 * min(proof.basin_level, 1), min(proof.basin_level, 1e60)
    assert inner < outer
    for level in np.geomspace(inner * 1.001, outer * 0.999, 4):
        assert all(exact_rate(system, proof, x) < 0 for x in on_level(proof, level, rng, 4))


@quick
@given(st.sampled_from(KINDS), st.integers(2, 6), rngs)
def test_simulations_obey_the_proof(kind, n, rng):
    system = transform(member(kind, n, rng), mixing(n, rng, 1e3), rng.normal(size=n))
    proof = certify(system)
    level = min(0.999 * proof.basin_level, 4 * (proof.level or 1))
    V = proof.V(system.simulate(on_level(proof, level, rng, 10), np.linspace(0, 3, 60)))
    if kind == "conserved":
        assert_allclose(V, level, rtol=1e-5)
    else:
        assert (V[:, 1:] <= np.maximum(V[:, :-1], proof.level)).all()


@quick
@given(rngs)
def test_levels_against_a_dense_search_in_the_plane(rng):
    angle = np.linspace(0, 2 * np.pi, 20001)
    u = np.column_stack([np.cos(angle), np.sin(angle)])
    system = member("trapping", 2, rng)
    level = check(ProofFrame(system, np.eye(2)), np.zeros(2)).level
    farthest = np.max(u @ system.B / -np.sum(u @ system.A * u, axis=1))
    assert farthest**2 <= level <= farthest**2 * 1.0001

    system = member("local", 2, rng)
    cubic = np.sum(u * (system.rhs(u) - u @ system.A.T), axis=1)
    nearest = 1 / np.max(cubic / -np.sum(u @ system.A * u, axis=1))
    radius = certify(system, Q=np.eye(2)).basin_level ** 0.5
    paper = -np.linalg.eigvalsh(system.A + system.A.T)[-1] / 2 / np.linalg.norm(system.H, 2)
    assert paper * (1 - 1e-8) <= radius <= nearest


@pytest.mark.parametrize(
    ("kind", "n", "condition", "damping"),
    [
        *((kind, 12, 1e8, 1e-2) for kind in KINDS),
        ("conserved", 3, 1e8, 0),
        ("global", 100, 1e8, 1e-6),
        ("trapping", 50, 1e2, 1e-6),
    ],
)
def test_models_at_the_edge_are_proven(kind, n, condition, damping):
    rng = np.random.default_rng(0)
    matrix = mixing(n, rng, condition)
    offset = matrix @ rng.normal(size=n) * (n < 50)
    assert certify(transform(member(kind, n, rng, damping), matrix, offset)).kind == kind


def test_a_tiny_defect_limits_the_basin_and_a_larger_one_makes_the_proof_local():
    proof = certify(lorenz(1e-12, center=[0, 0, 38]))
    assert proof.kind == "trapping"
    assert 1e20 < proof.basin_level <= (10 / 1e-12) ** 2
    assert "stored numbers" in str(proof)
    assert certify(lorenz(1e-8, center=[0, 0, 38])).kind == "local_trapping"


@settings(quick, max_examples=25)
@given(
    st.integers(1, 5),
    rngs,
    st.sampled_from([1, 1e4, 1e8, 1e12]),
    st.sampled_from([0, 300, 1e9]),
    st.sampled_from(KINDS[:3]),
)
def test_a_state_that_blows_up_cannot_hide(n, rng, condition, far, kind):
    base, A, H = member(kind, n, rng), -np.eye(n + 1), np.zeros((n + 1,) * 3)
    A[:n, :n], H[:n, :n, :n], H[n, n, n] = base.A, base.H.reshape(n, n, n), 1
    hints = {"Q": np.eye(n + 1), "center": far * rng.normal(size=n + 1)}
    system = QuadraticSystem(A, H, np.r_[base.B, 0], **hints)
    with pytest.raises(SimulationError, match="diverged"):
        system.simulate(np.r_[np.zeros(n), 2], [0, 1], rtol=1e-4)
    units = np.r_[np.ones(n), 10 ** rng.uniform(-12, 12)]
    for matrix in (mixing(n + 1, rng, condition), units):
        assert certify(transform(system, matrix)).kind in ("local", "local_trapping", "none")


@pytest.mark.parametrize("far", [0, 1e6, 1e12, 1e20])
def test_a_far_centre_hides_neither_growth_nor_drift(far):
    H = np.zeros((3, 3, 3))
    H[0, 1, 2], H[1, 0, 2] = 1, -1
    spin = np.cross(np.eye(3), np.ones(3))
    assert certify(QuadraticSystem(0 * spin, H, center=[0, 0, far])).kind == "conserved"
    for system in (
        QuadraticSystem(np.diag([1, 1, 0]), H, center=[0, 0, far]),
        QuadraticSystem([[1e-7, 1, 0], [-1, 0, 0], [0, 0, 0]], H, center=[0, 0, far]),
        QuadraticSystem(0 * spin, H, [0, 0, 1e-9], center=[0, 0, far]),
        QuadraticSystem(spin, 0 * H, np.ones(3), center=np.full(3, far)),
    ):
        assert certify(system).kind == "none"


def test_a_far_centre_is_not_taken_for_the_equilibrium():
    system = QuadraticSystem(-np.eye(2), np.zeros((2, 4)), [1e20, 5], center=[1e20, 0])
    assert_allclose(certify(system).center, [1e20, 5])


@pytest.mark.parametrize("size", [1e-300, 1e-30, 1, 1e30, 1e300])
def test_extreme_sizes_give_no_false_proof(size, recwarn):
    for system in (QuadraticSystem([[-1]], [[size]]), QuadraticSystem([[-size]], [[1]], [size])):
        assert certify(system).kind in ("local", "none")
        assert certify(system, Q=[[size]]).kind in ("local", "none")
    assert not recwarn


def test_predator_and_prey_get_a_reason():
    system = QuadraticSystem.from_coefficients(
        [[0, 1, 0, 0, -1, 0], [0, 0, -1, 0, 1, 0]], center=[1, 1]
    )
    proof = certify(system)
    assert (proof.kind, proof.Q, proof.basin_level) == ("none", None, None)
    assert "does not damp" in proof.reason and "may diverge" in str(proof)
    with pytest.raises(ValueError, match="nothing was proven"):
        proof.V([1, 1])


@pytest.mark.parametrize("kind", KINDS)
def test_certificates_print_and_serialise(kind):
    proof = certify(member(kind, 8, np.random.default_rng(0)))
    saved = json.loads(json.dumps(proof.to_dict(), allow_nan=False))
    assert (saved["format_version"], saved["kind"], saved["level"]) == (1, kind, proof.level)
    assert saved["Q"] == proof.Q.tolist()
    assert f"Proven ({kind})" in str(proof) and "Not promised" in str(proof)


def test_a_printed_basin_is_rounded_inward():
    assert "V < 0.999999 " in str(certify(QuadraticSystem([[-1]], [[1]])))


@pytest.mark.parametrize(
    ("Q", "message"),
    [(np.eye(2), "shape"), (-np.eye(3), "positive definite"), (np.tri(3), "symmetric")],
)
def test_a_bad_Q_is_refused(Q, message):
    with pytest.raises(ValueError, match=message):
        certify(lorenz(), Q=Q)


def test_only_systems_are_certified():
    with pytest.raises(TypeError, match=r"model\.system\(\)"):
        certify(np.eye(3))


def test_the_manual_runs_without_tensorflow(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "guarantees.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    code = "".join(block for block in blocks if "qk.guard" not in block)  # that makes a Keras model
    code += "import sys; assert 'tensorflow' not in sys.modules"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path)
    shown = re.search(r"```text\n(.*?)```", page, re.DOTALL)[1]
    # The search's last digits depend on the machine.
    found, expected = (re.split(r"(-?\d+\.\d+)", text) for text in (printed, shown))
    assert found[::2] == expected[::2]
    assert_allclose(np.float64(found[1::2]), np.float64(expected[1::2]), rtol=1e-2)


@pytest.mark.parametrize("damping", [1e-9, 1e-7, 1e-6])
def test_a_weakly_damped_centre_at_rest_gets_a_proof_that_holds_it_there(damping):
    rng = np.random.default_rng(0)
    axes, center = rotation(3, rng), rng.normal(size=3)
    A = -axes * [damping, 1, 1] @ axes.T
    system = QuadraticSystem(A, np.zeros((3, 9)), -A @ center)
    proof = check(ProofFrame(system, np.eye(3)), center)
    assert proof.kind == "marginal" or (proof.kind == "trapping" and proof.radius < 1e-4)
