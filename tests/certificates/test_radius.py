import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.certificates import Certificate, certify
from quadkeras.systems import QuadraticSystem

quick = settings(max_examples=100, derandomize=True, deadline=None)


def definite(n, rng, condition):
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return axes * np.geomspace(1, condition, n) @ axes.T


@quick
@given(st.integers(1, 5), st.integers(0, 10**6), st.sampled_from([1, 10, 1e3]), st.booleans())
def test_the_local_radius_is_true_and_never_below_the_papers(n, seed, condition, even):
    rng = np.random.default_rng(seed)
    Q, J, H = definite(n, rng, condition), rng.normal(size=(n, n)), rng.normal(size=(n, n * n))
    # The paper's bound is at its best when Q R Q is the identity.
    R = np.linalg.inv(Q @ Q) if even else definite(n, rng, 10)
    system = QuadraticSystem((J - J.T - R) @ Q, H)
    proof = certify(system, Q=Q)
    lemma = np.linalg.eigvalsh(Q @ R @ Q)[0] / (np.linalg.norm(Q, 2) * np.linalg.norm(system.H, 2))
    assert proof.kind == "local"
    assert proof.radius >= lemma / np.sqrt(np.linalg.cond(Q)) * (1 - 1e-6)

    u = rng.normal(size=(2000, n))
    ball = u * proof.radius / np.linalg.norm(u, axis=1, keepdims=True)
    assert (proof.V(ball) < proof.basin_level).all()
    rim = u * np.sqrt(proof.basin_level / proof.V(u))[:, None]
    assert (np.sum(rim @ Q * system.rhs(rim), axis=1) < 0).all()


def test_the_papers_bound_is_reached_where_it_is_the_better_one():
    # V' / 2 = x (y² − x²) − x² − y² first vanishes at (−1, 0). The bounds in w stop at 3.9985.
    Q = np.diag([4.0, 100.0])
    system = QuadraticSystem(-np.linalg.inv(Q), [[-0.25, 0, 0, 0.25], [0, 0, 0, 0]])
    assert 4 - 1e-6 < certify(system, Q=Q).basin_level < 4


def test_known_radii():
    assert 2 - 1e-6 < certify(QuadraticSystem([[-2]], [[1]])).radius < 2
    assert certify(QuadraticSystem([[-2]], [[0]])).radius == np.inf
    assert certify(QuadraticSystem([[1]], [[0]])).radius is None
    assert certify(qk.examples.mhd().system).radius is None
    A, H = [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1] = -1, 1
    # The centre (0, 0, 38) gives 152 / √15 = 39.25, and a better one exists.
    assert 38 < certify(QuadraticSystem(A, H), Q=np.eye(3)).radius < 38.2


def test_the_trapping_radius_survives_bad_scaling():
    units = np.array([1e10, 1.0, 1e-10])
    Q = (np.eye(3) + 1) * np.outer(units, units)  # The inverse's diagonal is 3/4 over units².
    radius = Certificate("trapping", Q, np.zeros(3), 4.0, np.inf).radius
    assert 1 < radius / (3**0.5 * 1e10) < 1 + 1e-6
