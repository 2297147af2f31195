import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from quadkeras.systems import QuadraticSystem, SimulationError, radau
from quadkeras.systems.transform import transform


def reference(system, x0, times):
    def jacobian(_, x):
        return system.jacobian(x)

    options = {"rtol": 1e-12, "atol": 1e-15, "jac": jacobian}
    return solve_ivp(lambda _, x: system.rhs(x), times[[0, -1]], x0, "LSODA", times, **options).y.T


def diffusive(n, fastest, rng):
    """Decay rates from 1 to `fastest` in random directions, with lossless products and forcing."""
    turn, H = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, n, n)) / n
    A = -turn * np.geomspace(1, fastest, n) @ turn.T
    return QuadraticSystem(A, H - H.swapaxes(0, 1), rng.normal(size=n))


@pytest.fixture
def filled(monkeypatch):
    """The index of the last time that each call of the implicit method filled."""
    integrate, found = radau.integrate, []

    def watched(*arguments):
        found.append(integrate(*arguments))
        return found[-1]

    monkeypatch.setattr(radau, "integrate", watched)
    return found


@pytest.mark.parametrize(("units", "tick"), [(1, 1), (np.geomspace(1e-9, 1e9, 6), 1e-7)])
def test_a_stiff_batch_takes_few_shared_steps_in_any_units(units, tick, filled):
    rng, times = np.random.default_rng(0), np.linspace(0, 5, 200)
    system, starts = diffusive(6, 1e5, rng), rng.normal(size=(100, 6))
    scaled = transform(system, units, time_scale=tick)
    states = scaled.simulate(starts * units, times * tick, max_steps=200) / units
    assert filled == [199]
    for k in (0, 50, 99):
        assert_allclose(states[k], reference(system, starts[k], times), atol=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(2, 7), st.floats(2, 6), st.floats(-3, 2), st.integers(3, 9), st.integers(0, 10**6)
)
def test_every_start_meets_the_tolerance(n, stiffness, size, digits, seed):
    rng = np.random.default_rng(seed)
    system, times = diffusive(n, 10**stiffness, rng), np.r_[0, np.sort(rng.uniform(0, 3, 20))]
    starts = rng.normal(size=(12, n)) * 10 ** rng.uniform(-3, size, (12, 1))
    states = system.simulate(starts, times, rtol=10.0**-digits)
    for k in np.argsort(np.abs(starts).max(axis=1))[[0, -1]]:
        exact = reference(system, starts[k], times)
        assert_allclose(states[k], exact, atol=30 * 10.0**-digits * np.abs(exact).max())


def test_explicit_steps_go_on_where_shared_ones_stop_paying(filled):
    lorenz = QuadraticSystem.from_coefficients(
        [
            [0, -10, 10, 0, 0, 0, 0, 0, 0, 0],
            [0, 28, -1, 0, 0, 0, -1, 0, 0, 0],
            [0, 0, 0, -8 / 3, 0, 1, 0, 0, 0, 0],
        ]
    )
    starts, times = np.random.default_rng(0).normal(size=(20, 3)), np.linspace(7, 13, 300)
    states = lorenz.simulate(starts, times)
    assert 0 < filled[0] < 299
    assert_allclose(states[3], reference(lorenz, starts[3], times), atol=1e-6)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_a_start_that_lacks_the_others_stiffness_is_not_frozen(rtol):
    # x' = z − k x y, y' = 0 and z' = 1 − z: x is pinned at z / k, unless y is 0.
    H, times = np.zeros((3, 3, 3)), np.linspace(0, 10, 20)
    H[0, 0, 1] = -1e9
    system = QuadraticSystem([[0, 0, 1], [0, 0, 0], [0, 0, -1]], H, [0, 0, 1])
    starts = np.tile([1e-9, 1, 1], (400, 1))
    starts[3] = 10, 0, 0
    states = system.simulate(starts, times, rtol=rtol)
    assert_allclose(states[3, :, 0], 10 + times + np.expm1(-times), rtol=10 * rtol)


def test_an_absent_species_stays_absent(filled):
    # x' = x (y − x) would grow from any trace, and y' = 1000 (2 − y) is stiff.
    H, rng = np.zeros((2, 2, 2)), np.random.default_rng(0)
    H[0, 0] = -1, 1
    starts = rng.uniform(1, 3, (200, 2))
    starts[5, 0] = 0
    states = QuadraticSystem(np.diag([0, -1e3]), H, [0, 2e3]).simulate(starts, [0, 1], rtol=1e-5)
    assert filled == [1]
    assert states[5, 1, 0] == 0


def test_a_growing_mode_below_the_tolerance_is_not_damped():
    # x' = (x − 1)(3 − x) leaves 1 for 3, and y is stiff.
    H, starts = np.zeros((2, 2, 2)), np.tile([1 + 1e-12, 0.0], (50, 1))
    H[0, 0, 0] = -1
    system = QuadraticSystem(np.diag([4, -1e4]), H, [-3, 0])
    assert_allclose(system.simulate(starts, [0, 100], rtol=1e-4)[:, 1, 0], 3, rtol=1e-3)


def test_long_implicit_steps_do_not_jump_over_a_blow_up():
    H, starts = np.zeros((2, 2, 2)), np.tile([-1.0, 1.0], (30, 1))
    H[0, 0, 0], starts[17, 0] = 1, 0.5
    with pytest.raises(SimulationError, match=r"x0\[17\].*diverged") as caught:
        QuadraticSystem(np.diag([0, -1e4]), H).simulate(starts, [0, 1, 10], rtol=1e-4)
    assert caught.value.time == pytest.approx(2, abs=0.01)
