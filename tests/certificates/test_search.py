import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import quadkeras as qk
from quadkeras import Certificate, QuadraticSystem, certify
from quadkeras.certificates.search import best_candidate
from quadkeras.certificates.trials import LOSSLESS
from quadkeras.cli import main
from quadkeras.systems import terms
from quadkeras.systems.lossless import project_lossless
from quadkeras.systems.transform import transform

quick = settings(max_examples=12, derandomize=True, deadline=None)
rngs = st.integers(0, 10**6).map(np.random.default_rng)
SAVED = Path(__file__).parents[1] / "formats" / "proof_version_1.json"


def lorenz(sigma=10, rho=28, beta=8 / 3, defect=0.0):
    H = np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1], H[0, 0, 0] = -1, 1, defect
    return QuadraticSystem([[-sigma, sigma, 0], [rho, -1, 0], [0, 0, -beta]], H)


def disguise(n, rng, condition):
    left, right = np.linalg.qr(rng.normal(size=(2, n, n))).Q
    mixing = left * np.geomspace(1, condition, n) @ right if condition else np.eye(n)
    return 10 ** rng.uniform(-2, 2, (n, 1)) * mixing


def damped(rates, rng, forcing=0.0):
    n = len(rates)
    J, products = rng.normal(size=(n, n)), rng.normal(size=(n, n * (n + 1) // 2))
    H = terms.unpack(project_lossless(products))
    return QuadraticSystem(J - J.T - np.diag(rates), H, forcing * rng.normal(size=n))


def on_level(proof, level, rng, count=200):
    w = rng.normal(size=(count, len(proof.Q)))
    w *= np.sqrt(level) / np.linalg.norm(w, axis=1, keepdims=True)
    return proof.center + np.linalg.solve(np.linalg.cholesky(proof.Q).T, w.T).T


def volume(proof, matrix):
    return proof.level**1.5 / np.linalg.det(matrix.T @ proof.Q @ matrix) ** 0.5


@quick
@given(rngs, st.sampled_from([0, 10, 100]))
def test_lorenz_gets_the_same_small_set_in_any_coordinates(rng, condition):
    system, matrix = (
        lorenz(*[10, 28, 8 / 3] * rng.uniform(0.7, 1.4, 3)),
        disguise(3, rng, condition),
    )
    proof = certify(transform(system, matrix, time_scale=10 ** rng.uniform(-3, 3)))
    assert proof.kind == "trapping"
    assert volume(proof, matrix) == pytest.approx(volume(certify(system), np.eye(3)), rel=0.02)
    assert volume(proof, matrix) < volume(certify(system, Q=np.eye(3)), np.eye(3)) * 1.001


@pytest.mark.parametrize(
    ("kind", "rates"),
    [("global", [1, 0.1, 2, 1]), ("conserved", [0, 0, 0, 0]), ("marginal", [1, 0, 2, 0])],
)
@quick
@given(rngs, st.sampled_from([0, 100]))
def test_each_kind_is_found_without_a_hint(kind, rates, rng, condition):
    matrix = disguise(4, rng, condition)
    proof = certify(transform(damped(rates, rng), matrix))
    assert proof.kind == kind
    Q = matrix.T @ proof.Q @ matrix
    assert_allclose(Q / Q[0, 0], np.eye(4), atol=1e-6)


@pytest.mark.parametrize(("viscosity", "kind"), [(0, "conserved"), (0.1, "marginal")])
def test_a_shifted_plasma_in_mixed_units(viscosity, kind):
    rng = np.random.default_rng(0)
    matrix, system = disguise(6, rng, 0), qk.examples.mhd(viscosity=viscosity).system
    proof = certify(system := transform(system, matrix, matrix @ rng.normal(size=6)))
    assert (proof.kind, proof.level, proof.bounds, proof.decay_rate) == (kind, None, None, 0)
    run = system.simulate(on_level(proof, 1.0, rng, 1)[0], np.linspace(0, 2, 50))
    low, high = proof.bounds_of(np.eye(6), level=1.0)
    assert (np.diff(proof.V(run)) < 1e-6).all() and ((low <= run) & (run <= high)).all()


@pytest.mark.parametrize(
    ("A", "kind"),
    [
        ([[0, 1], [-400, -0.1]], "global"),
        ([[0, 1], [-400, 0]], "conserved"),
        ([[0, 1], [0, -1]], "marginal"),
        ([[0, 1], [0, 0]], "none"),
        ([[0, 1], [-400, 1e-6]], "none"),
        ([[-1e6, 0], [0, 1e-6]], "none"),
        ([[0, 1, 0, 0], [-1, 0, 1e-3, 0], [0, 0, 0, 1], [0, 0, -1, 0]], "none"),  # Resonance.
    ],
)
def test_linear_systems(A, kind):
    system = QuadraticSystem(A, np.zeros((len(A),) * 3))
    assert certify(system).kind == kind
    assert certify(transform(system, disguise(len(A), np.random.default_rng(0), 3))).kind == kind


@settings(quick, max_examples=20)
@given(rngs, st.floats(-4, 0), st.sampled_from([0, 3, 100]), st.sampled_from([0, 1]))
def test_no_lopsided_Q_hides_a_resonance(rng, power, condition, frequency):
    A = np.kron(np.eye(2), [[0, frequency], [-frequency, 0]]) + 10**power * np.eye(4, k=2)
    system = transform(QuadraticSystem(A, np.zeros((4, 16))), disguise(4, rng, condition))
    assert certify(system).kind == "none"


def test_the_papers_remark_1():
    proof = certify(QuadraticSystem([[-4, -4], [1, 0]], [[2, 5, 4, 10], [-1, -2, -2, -4]]))
    assert proof.kind == "global"
    assert_allclose(proof.Q / proof.Q[0, 0], [[1, 2], [2, 5]])


def test_many_states_need_no_hint():
    rng = np.random.default_rng(0)
    system = transform(damped(np.linspace(0.1, 1, 30), rng, 1.0), disguise(30, rng, 10))
    assert certify(system).kind in ("global", "trapping")


def test_an_equilibrium_away_from_the_origin_is_found():
    assert certify(QuadraticSystem([[1]], [[-1e-3]])).center == pytest.approx([1000])


@pytest.mark.parametrize("defect", [0, 1e-8, 1e-4, 1e-2])
def test_the_gap_shrinks_at_the_decay_rate_between_the_levels(defect):
    rng, proof = np.random.default_rng(0), certify(system := lorenz(defect=defect))
    assert proof.kind == ("local_trapping" if defect else "trapping")
    for level in np.geomspace(proof.level * 1.001, min(proof.basin_level * 0.999, 1e18), 8):
        x = on_level(proof, level, rng)
        speed = np.sum((x - proof.center) @ proof.Q * system.rhs(x), axis=1) / level**0.5
        gap, room = level**0.5 - proof.level**0.5, 1 - (level / proof.basin_level) ** 0.5
        assert speed.max() <= -proof.decay_rate * gap * room < 0


@settings(quick, max_examples=25)
@given(rngs, st.integers(2, 5), st.floats(-8, 0), st.sampled_from([0, 10]), st.booleans())
def test_a_system_perturbed_until_it_escapes_gets_no_lossless_proof(
    rng, n, power, condition, force
):
    # On the first axis H gives only x₁' = δ x₁², so no positive definite Q makes it lossless.
    base = damped(rng.uniform(0.1, 1, n), rng, force)
    H = base.H.reshape(n, n, n).copy()
    H[:, 0, 0] = H[0, 0, :] = H[0, :, 0] = 0
    H[0, 0, 0] = delta = 10**power
    A, B = base.A.copy(), base.B * (np.arange(n) == 0)
    A[1:, 0] = 0  # The axis is now invariant, and far starts on it blow up.
    escaping, matrix = np.eye(n)[0] * 10 / delta, disguise(n, rng, condition)
    system = QuadraticSystem(A, H, B)
    assert system.rhs(escaping)[0] > 0 and not system.rhs(escaping)[1:].any()
    proof = certify(transform(system, matrix))
    assert proof.kind not in LOSSLESS
    assert proof.kind == "none" or proof.V(matrix @ escaping) > proof.basin_level


@quick
@given(rngs, st.sampled_from([0, 100]))
def test_predator_and_prey_and_blow_up_get_no_lossless_proof(rng, condition):
    a, b, c, d = rng.uniform(0.1, 3, 4)
    prey = QuadraticSystem.from_coefficients([[0, a, 0, 0, -b, 0], [0, 0, -c, 0, d, 0]])
    assert certify(transform(prey, disguise(2, rng, condition))).kind not in LOSSLESS
    assert "no Q that makes H lossless" in certify(QuadraticSystem([[0]], [[a]])).reason


def test_bounds_hold_and_are_reached():
    rng = np.random.default_rng(0)
    proof = certify(transform(lorenz(), disguise(3, rng, 3)))
    x, matrix = on_level(proof, proof.level, rng, 20000), rng.normal(size=(5, 3))
    for (low, high), values in (proof.bounds, x), (proof.bounds_of(matrix, 7), 7 + x @ matrix.T):
        for slack in (values.min(axis=0) - low, high - values.max(axis=0)):
            assert (slack >= 0).all() and (slack < 1e-3 * (high - low)).all()
    with pytest.raises(ValueError, match=r"\(m, 3\)"):
        proof.bounds_of(matrix.T)


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
@pytest.mark.long
def test_the_best_candidate_is_near_the_true_energy(noise):
    rng = np.random.default_rng(0)
    true, matrix = damped([1, 0.5, 2, 1], rng, 3.0), disguise(4, rng, 10)
    noisy = QuadraticSystem(true.A, true.H + noise * rng.normal(size=(4, 16)), true.B)
    Q, center = best_candidate(transform(noisy, matrix))
    Q = matrix.T @ Q @ matrix
    assert_allclose(4 * Q / np.trace(Q), np.eye(4), atol=1e-6 + 5 * noise)
    assert np.isfinite(center).all()
    assert best_candidate(QuadraticSystem([[1]], [[1]]))[0] > 0


def test_every_kind_is_saved_and_checked_again(tmp_path):
    rng, kinds = np.random.default_rng(0), set()
    others = [lorenz(), lorenz(defect=1e-4), QuadraticSystem([[1]], [[-0.3]])]
    for system in [*(damped(r, rng) for r in ([1, 1, 1], [0, 0, 0], [1, 0, 0])), *others]:
        proof = certify(transform(system, disguise(system.n, rng, 3)))
        proof.save(tmp_path / "proof.json")
        again = Certificate.load(tmp_path / "proof.json")
        assert (again.kind, again.level) == (proof.kind, proof.level)
        assert np.array_equal(again.system.H, proof.system.H)
        kinds.add(again.kind)
    assert len(kinds) == 6


def test_version_1_loads():
    proof = Certificate.load(SAVED)
    assert (proof.kind, proof.system.names) == ("trapping", ("x", "y", "z"))
    assert proof.radius == pytest.approx(38.16, abs=0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"level": 1000}, "claims the level"),
        ({"level": float("nan")}, "claims the level"),
        ({"decay_rate": 5}, "claims the decay_rate"),
        ({"kind": "global"}, "claims 'global'"),
        ({"center": [0, 0, 0]}, "does not damp"),
        ({"H": np.ones((3, 9)).tolist()}, "claims 'trapping'"),
        ({"Q": (-np.eye(3)).tolist()}, "positive definite"),
        ({"format_version": 4}, "newer"),
    ],
)
def test_an_altered_proof_is_refused(tmp_path, change, cause):
    (tmp_path / "proof.json").write_text(json.dumps(json.loads(SAVED.read_text()) | change))
    with pytest.raises(ValueError, match=cause):
        Certificate.load(tmp_path / "proof.json")


def test_the_command_saves_only_a_proof(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("good.npz", A=lorenz().A, H=lorenz().H, B=np.zeros(3))
    np.savez("bad.npz", A=[[1.0]], H=[[0.0]], B=[0.0])
    assert main(["certify", "good.npz", "-o", "proof.json"]) == 0
    assert main(["certify", "bad.npz", "-o", "proof.json"]) == 1
    assert main(["certify", "good.npz", "-o", "good.npz"]) == 2
    assert main(["certify", "proof.json"]) == 0
    assert Certificate.load("proof.json").level == certify("good.npz").level
