from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from quadkeras.certificates.enclosure import Enclosure

rational = np.vectorize(Fraction, otypes=[object])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 7), st.integers(0, 10**6), st.integers(0, 12))
def test_exact_arithmetic_lies_inside(n, seed, spread):
    rng = np.random.default_rng(seed)
    a, c = rng.normal(size=(2, n, n)) * 10 ** rng.uniform(-spread, spread, (2, n, n))
    arrays = (a, np.linalg.pinv(a), c, -np.eye(n))

    def formula(a, b, c, d):
        return c @ (a @ b + d) @ (c @ a).T

    found = formula(*map(Enclosure.exact, arrays))
    miss = formula(*map(rational, arrays)) - rational(found.high) - rational(found.low)
    assert (abs(miss) <= rational(found.radius)).all()


def test_products_are_far_more_precise_than_float64():
    a, b = np.random.default_rng(0).normal(size=(2, 100, 100))
    assert ((Enclosure.exact(a) @ Enclosure.exact(b)).radius < 1e-19 * abs(a) @ abs(b)).all()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 4), st.integers(0, 10**6), st.sampled_from([-150, -300, -323]))
def test_underflow_lies_inside_too(n, seed, least):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n, n)) * 10 ** rng.uniform(least, least / 3, (2, n, n))
    found = (Enclosure.exact(a).halved() @ Enclosure.exact(b)) @ Enclosure.exact(a)
    miss = rational(a) / 2 @ rational(b) @ rational(a) - rational(found.high) - rational(found.low)
    assert (abs(miss) <= rational(found.radius)).all()
