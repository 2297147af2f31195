import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from quadkeras.systems import QuadraticSystem

quick = settings(max_examples=40, derandomize=True, deadline=None)
cases = given(st.integers(2, 7), st.integers(0, 10**6).map(np.random.default_rng), st.booleans())


def preserving(n, rng, weighted):
    """An unsymmetrised H that is not in skew blocks, its Q, and the states' units."""
    G, idle = rng.normal(size=(2, n, n, n))
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    Q = axes * np.geomspace(1, 1e4, n) @ axes.T if weighted else np.eye(n)
    H = np.hstack((G - G.swapaxes(1, 2)) @ Q).reshape(n, n, n) + idle - idle.swapaxes(1, 2)
    units = 10 ** rng.uniform(-5, 5, n) if weighted else np.ones(n)
    both = np.outer(units, units)
    return (units[:, None, None] * H / both).reshape(n, -1), Q / both, units


@quick
@cases
def test_the_blocks_are_skew_and_give_the_same_term(n, rng, weighted):
    H, Q, units = preserving(n, rng, weighted)
    G = QuadraticSystem(np.eye(n), H).skew_blocks(Q if weighted else None)
    assert_array_equal(G, -G.swapaxes(1, 2))
    x = units * rng.normal(size=n)
    expected = H @ np.kron(x, x) / units
    assert_allclose(
        np.hstack(G @ Q) @ np.kron(x, x) / units, expected, atol=1e-9 * abs(expected).max()
    )


@quick
@cases
def test_a_small_defect_is_refused_in_any_units(n, rng, weighted):
    H, Q, _ = preserving(n, rng, weighted)
    with pytest.raises(ValueError, match="does not preserve"):
        QuadraticSystem(np.eye(n), H * (1 + 1e-6 * rng.normal(size=H.shape))).skew_blocks(Q)


def test_edge_cases():
    assert_array_equal(QuadraticSystem([[1]], [[0]]).skew_blocks(), [[[0]]])
    with pytest.raises(ValueError, match="does not preserve"):
        QuadraticSystem([[1]], [[1e-200]]).skew_blocks()
    with pytest.raises(ValueError, match="positive definite"):
        QuadraticSystem([[1]], [[0]]).skew_blocks([[-1]])
