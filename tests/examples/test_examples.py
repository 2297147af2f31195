import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, solve_ivp

import quadkeras as qk
from quadkeras.examples import burgers


@pytest.fixture(scope="module")
def strong():
    return qk.examples.burgers_dirichlet(10)


def test_burgers_follows_the_cole_hopf_solution(strong):
    assert (len(strong.train), len(strong.test), strong.system) == (14, 3, None)
    # v = −2 μ φ_ζ / φ, where φ solves the heat equation with insulated ends.
    mu, fine, grid = 0.05, np.linspace(0, 1, 4001), np.linspace(0, 1, 250)
    start = 10 * np.sin(7 * np.pi * fine) * fine * (1 - fine)
    phi = np.exp(-cumulative_simpson(start, x=fine, initial=0) / (2 * mu))
    k = np.pi * np.arange(80)
    modes = np.trapezoid(phi * np.cos(np.outer(k, fine)), fine) * np.where(k > 0, 2, 1)
    modes = modes * np.exp(-mu * np.outer(strong.test.times[0], k**2))
    exact = 2 * mu * (modes * k) @ np.sin(np.outer(k, grid)) / (modes @ np.cos(np.outer(k, grid)))
    assert np.linalg.norm(strong.test.states[0] - exact) < 2e-3 * np.linalg.norm(exact)


def test_burgers_is_integrated_accurately(strong):
    run, times = strong.train.states[-1][:60], strong.train.times[-1][:60]
    other = solve_ivp(
        lambda t, v: burgers._rate_with_fixed_ends(v),
        times[[0, -1]],
        run[0],
        "DOP853",
        times,
        max_step=1e-4,
    )
    np.testing.assert_allclose(run, other.y.T, rtol=0, atol=1e-8)


def test_lorenz_obeys_its_equations_and_its_noise_is_as_asked():
    def rate(_, state):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3]

    clean, noisy = qk.examples.lorenz(noise=0), qk.examples.lorenz(noise=0.5, seed=1)
    np.testing.assert_allclose(clean.system.rhs([1, 2, 3]), rate(0, [1, 2, 3]))
    for data in (clean.train, *clean.test):
        x, t = data.states[0][:2001], data.times[0][:2001]
        other = solve_ivp(rate, t[[0, -1]], x[0], "DOP853", t, rtol=1e-13, atol=1e-13).y.T
        assert abs(x - other).max() < 1e-8 * abs(x).max()
    assert np.std(noisy.train.states[0] - clean.train.states[0]) == pytest.approx(0.5, rel=0.03)
    np.testing.assert_array_equal(noisy.test.states, clean.test.states)


def test_bad_arguments():
    with pytest.raises(ValueError, match="amplitude"):
        qk.examples.burgers_dirichlet(np.nan)
    with pytest.raises(ValueError, match="noise"):
        qk.examples.lorenz(-1)
