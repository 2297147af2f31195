import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from quadkeras.systems import QuadraticSystem, terms
from quadkeras.systems.lossless import project_lossless, skew_form, triads
from quadkeras.systems.transform import transform

quick = settings(max_examples=20, derandomize=True, deadline=None)
cases = given(st.integers(1, 6), st.integers(0, 10**6).map(np.random.default_rng))


def test_monomials_come_in_the_documented_order():
    assert_array_equal(terms.monomials(np.array([2.0, 3.0])), [1, 2, 3, 4, 6, 9])
    assert terms.term_count(2) == 6


@quick
@cases
def test_system_matches_the_kronecker_form(n, rng):
    A, H, B = rng.normal(size=(n, n)), rng.normal(size=(n, n * n)), rng.normal(size=n)
    system, (x, v) = QuadraticSystem(A, H, B), rng.normal(size=(2, n))
    assert_allclose(system.rhs(x), A @ x + H @ np.kron(x, x) + B, atol=1e-12)
    assert_allclose(system.jacobian(x) @ v, (system.rhs(x + v) - system.rhs(x - v)) / 2, atol=1e-12)
    assert_allclose(system.jacobian([[x, v]])[0, 1], system.jacobian(v), atol=1e-12)
    assert_array_equal(QuadraticSystem.from_coefficients(system.coefficients).H, system.H)


@quick
@cases
def test_projection_is_lossless_nearest_and_keeps_a_mask(n, rng):
    products, other = rng.normal(size=(2, *triads(n).shape))
    keep = rng.random(products.shape) < 0.7
    freedom = keep * rng.uniform(0.1, 10, products.shape)
    projected = project_lossless(products * keep, freedom)
    H, x = terms.unpack(projected), rng.normal(size=n)
    assert abs(x @ (H @ x @ x)) < 1e-11
    assert not projected[~keep].any()
    direction = project_lossless(other * keep, keep * 1.0)
    assert abs(np.sum(((products - projected) * direction)[keep] / freedom[keep])) < 1e-11
    S = skew_form(H)
    assert_array_equal(S, -S.swapaxes(1, 2))
    assert_allclose(np.tensordot(x, S, 1) @ x, H @ x @ x, atol=1e-11)


@quick
@cases
def test_transform_moves_the_field_and_the_hints(n, rng):
    table, (x, center, offset) = rng.normal(size=(n, terms.term_count(n))), rng.normal(size=(3, n))
    system = QuadraticSystem.from_coefficients(table, Q=np.eye(n), center=center)
    matrix = rng.normal(size=(n, n)) + 5 * np.eye(n)
    moved, z = transform(system, matrix, offset, 4.0), offset + matrix @ x
    assert_allclose(moved.rhs(z), matrix @ system.rhs(x) / 4, atol=1e-9)
    assert_allclose((z - moved.center) @ moved.Q @ (z - moved.center), np.sum((x - center) ** 2))


def test_scaling_keeps_zero_terms():
    system = QuadraticSystem.from_coefficients([[0, 1, 0, 0, 2, 0], [3, 0, 0, 1, 0, 0]])
    assert_array_equal(transform(system, [0.3, 7]).coefficients == 0, system.coefficients == 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": np.ones((2, 3))}, "A has shape"),
        ({"H": np.ones((4, 2))}, "H has shape"),
        ({"B": [np.nan, 0]}, "B holds NaN"),
        ({"A": 1j * np.eye(2)}, "A is complex"),
        ({"names": ["x"]}, "1 names for 2 states"),
    ],
)
def test_bad_operators_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        QuadraticSystem(**{"A": np.eye(2), "H": np.zeros((2, 4)), **options})


def test_operators_are_read_only_copies():
    A = np.eye(1)
    system = QuadraticSystem(A, [[0]])
    A[0, 0] = 5
    assert system.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        system.A[0, 0] = 5
