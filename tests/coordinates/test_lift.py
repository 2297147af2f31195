import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras import POD, Lift, Shift

X = np.random.default_rng(0).uniform(1, 2, (30, 3))
DATA = qk.Trajectories(X, 0.1, names=["x", "y", "z"])
EVERY_KIND = (
    Shift([0.5, 0, -1])
    >> Lift(power=2, factor=0.5, states="x")
    >> Lift(power=-1, states=["y", -1])
    >> Lift("sin", states=0)
    >> Lift("cos", states="y")
    >> Lift("exp", states="y", factor=-2)
    >> Lift(product=("x", "y", "y"))
)


def by_hand(states):
    x, y, z = (states - [0.5, 0, -1]).T
    lifts = [x * x / 2, 1 / y, 1 / z, np.sin(x), np.cos(y), -2 * np.exp(y), x * y * y]
    return np.stack([x, y, z, *lifts]).T


def test_values_and_names():
    basis = EVERY_KIND.fit(DATA)
    np.testing.assert_allclose(basis.encode(X[None]), by_hand(X)[None], rtol=1e-14)
    np.testing.assert_allclose(basis.decode(by_hand(X)), X, rtol=1e-14)
    names = "x-0.5 y z+1 0.5*(x-0.5)^2 y^-1 (z+1)^-1 sin(x-0.5) cos(y) -2*exp(y) (x-0.5)*y*y"
    assert basis.names == tuple(names.split())
    assert (basis.weights.tolist(), basis.reduces) == ([1] * 3 + [0] * 7, False)


def test_a_lifted_square_prints_apart_from_a_product():
    names = Lift(power=2).fit(qk.Trajectories(X[:, :1], 1.0, names=["x"])).names
    system = qk.QuadraticSystem([[0, 2], [0, 0]], [[3, 0, 0, 0], [0, 0, 0, 4]], names=names)
    assert system.equations() == "x' = 2 (x^2) + 3 x^2\n(x^2)' = 4 (x^2)^2"


@settings(derandomize=True, deadline=None, max_examples=20)
@given(seed=st.integers(0, 999), reduced=st.booleans())
def test_slopes_match_a_complex_step_and_weights_measure_the_states(seed, reduced):
    rng = np.random.default_rng(seed)
    parts = EVERY_KIND >> POD(7, blocks=[1, 2], scales="auto") if reduced else EVERY_KIND
    basis, rates = parts.fit(DATA), rng.normal(size=X.shape)
    expected = by_hand(X + 1e-30j * rates).imag * 1e30
    expected = expected @ basis.vectors / basis.scales if reduced else expected
    np.testing.assert_allclose(basis.encode_slopes(X, rates), expected, atol=1e-12)
    a, b = rng.normal(size=(2, basis.n))
    distance = np.linalg.norm(basis.decode(a) - basis.decode(b))
    assert np.linalg.norm(basis.weights * (a - b)) == pytest.approx(distance)


def test_a_missing_value_stays_missing_and_spares_the_rest():
    x = np.array([1.0, np.nan, 2.0])
    basis, missing = EVERY_KIND.fit(DATA), np.isnan(by_hand(x))
    np.testing.assert_allclose(basis.encode(x), by_hand(x))
    np.testing.assert_allclose(basis.decode(basis.encode(x)), x)
    assert np.isnan(basis.encode_slopes(x, x)).tolist() == missing.tolist()
    assert np.isnan((Lift(power=2) >> POD(3)).fit(DATA).encode(x)).all()


def test_blocks_share_the_rank_by_scaled_singular_value():
    rng = np.random.default_rng(0)
    left = np.linalg.qr(rng.normal(size=(40, 6))).Q
    u, v = (np.linalg.qr(rng.normal(size=(n, 3))).Q for n in (5, 4))
    big, small = np.array([9, 5, 1.0]), np.array([8e-9, 6e-9, 2e-9])
    data = qk.Trajectories(np.hstack([left[:, :3] * big @ u.T, left[:, 3:] * small @ v.T]), 1.0)
    for options, values in [
        ({"rank": 3}, [9, 5, 8e-9]),
        ({"rank": 5}, [9, 5, 1, 8e-9, 6e-9]),
        ({"energy": 0.5}, [9, 8e-9]),
        ({"rank": 3, "scales": [1, 1e-9]}, [9, 8, 6]),
        ({"energy": 0.95, "scales": [1, 1e-9]}, [9, 5, 8, 6]),
        ({"rank": 3, "scales": "auto"}, np.sqrt(40 / np.array([107, 104, 104])) * [9, 8, 6]),
    ]:
        basis = POD(blocks=[5, 4], **options).fit(data)
        np.testing.assert_allclose(basis.singular_values, values, rtol=1e-6)
        np.testing.assert_allclose(np.linalg.norm(basis.encode(data.states[0]), axis=0), values)
    basis = POD(3, blocks=[5, 4], scales=[1, 1e-9]).fit(data)
    np.testing.assert_allclose(abs(basis.vectors[5:].T @ v), np.eye(3, k=-1), atol=1e-12)
    np.testing.assert_allclose(basis.spectra, [big, 1e9 * small])


def test_lifted_blocks_follow_their_sources_and_cannot_crowd_them_out():
    x = 100 * np.random.default_rng(0).normal(size=(30, 4))
    basis = (Shift(1) >> Lift(power=2, factor=0.5) >> POD(3, blocks=2)).fit(qk.Trajectories(x, 1))
    blocks = np.hsplit(np.hstack([x - 1, (x - 1) ** 2 / 2]), 4)
    np.testing.assert_allclose(basis.spectra, [np.linalg.svd(block).S for block in blocks])
    assert (basis.weights.tolist(), basis.names) == ([1, 1, 0], None)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: POD(2) >> Lift(power=2), "Lift cannot follow POD"),
        (lambda: Lift(power=2) >> (Shift(1) >> POD(2)), "Shift cannot follow Lift"),
        (lambda: POD(2) >> POD(1), "POD cannot follow POD"),
        (lambda: Shift(np.nan), "finite"),
        (lambda: Shift([1, 2]), "2 values"),
        (lambda: Lift(), "one of"),
        (lambda: Lift(np.sin), "Unknown function"),
        (lambda: Lift(power=0), "other than 0 and 1"),
        (lambda: Lift(power=2, factor=0), "factor"),
        (lambda: Lift(product="x"), "two or more"),
        (lambda: Lift(power=2, states=[]), "at least one"),
        (lambda: Lift(power=2, states="w"), "one of x, y, z"),
        (lambda: Lift(power=2, states=3), "0 to 2"),
        (lambda: Lift(product=("x", "y")) >> Lift(product=("y", "x")), "repeats"),
        (lambda: Lift(power=2) >> Lift(product=("y", "y")), "repeats"),
        (lambda: Shift(1.5) >> Lift(power=0.5), "not finite"),
        (lambda: Shift(X[3]) >> Lift(power=-1), r"x1\^-1 is not finite at x1 = 0"),
        (lambda: POD(2, blocks=2), "divides 3"),
        (lambda: POD(2, blocks=3), "at least 3"),
        (lambda: POD(2, scales=[0]), "above 0"),
        (lambda: Lift(power=2) >> POD(2, scales=[1]), "1 scales for 2 blocks"),
        (lambda: Lift(power=2) >> POD(7), "at most 6"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        qk.Problem(DATA, basis=make())


def test_lifted_variables_count_towards_the_limit_on_states():
    data = qk.Trajectories(np.random.default_rng(0).normal(size=(200, 70)), 1.0)
    with pytest.raises(ValueError, match=r"140 states \(with the lifted ones\)"):
        qk.Problem(data, basis=Lift(power=2))
