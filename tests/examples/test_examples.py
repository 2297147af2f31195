import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, odeint, solve_ivp
from scipy.interpolate import CubicSpline

import quadkeras as qk
from quadkeras.examples import burgers, lines


@pytest.fixture(scope="module")
def strong():
    return qk.examples.burgers_dirichlet(10)


def cole_hopf(amplitude, frequency, mu, times):
    # v = −2 μ φ_ζ / φ, where φ solves the heat equation with insulated ends.
    fine, grid = np.linspace(0, 1, 4001), np.linspace(0, 1, 250)
    start = amplitude * np.sin(2 * np.pi * frequency * fine) * fine * (1 - fine)
    phi = np.exp(-cumulative_simpson(start, x=fine, initial=0) / (2 * mu))
    k = np.pi * np.arange(80)
    modes = np.trapezoid(phi * np.cos(np.outer(k, fine)), fine) * np.where(k > 0, 2, 1)
    modes = modes * np.exp(-mu * np.outer(times, k**2))
    return 2 * mu * (modes * k) @ np.sin(np.outer(k, grid)) / (modes @ np.cos(np.outer(k, grid)))


def test_burgers_follows_the_cole_hopf_solution(strong):
    assert (len(strong.train), len(strong.test), strong.system) == (14, 3, None)
    exact = cole_hopf(10, 3.5, 0.05, strong.test.times[0])
    assert np.linalg.norm(strong.test.states[0] - exact) < 2e-3 * np.linalg.norm(exact)


def test_burgers_follows_the_cole_hopf_solution_at_each_viscosity():
    example = qk.examples.burgers_viscosity()
    assert np.unique(example.train.parameters).tolist() == [0.02, 0.04, 0.06, 0.08, 0.1]
    for run, (nu,) in zip(example.test.states, example.test.parameters, strict=True):
        exact = cole_hopf(4, 1.375, nu, example.test.times[0])
        assert np.linalg.norm(run - exact) < 2e-3 * np.linalg.norm(exact)


def test_forced_burgers_balances_work_and_dissipation():
    test, grid = qk.examples.burgers_forced().test, np.linspace(0, 1, 250)
    shape = np.sin(np.pi * grid) * np.exp(-25 * (grid - 0.4) ** 2)
    for v, t, u in zip(test.states, test.times, test.inputs, strict=True):
        power = u(t)[:, 0] * (v @ shape) - 0.05 * np.sum((249 * np.diff(v)) ** 2, axis=1)
        energy = np.sum(v**2, axis=1) / 2
        gained = cumulative_simpson(power, x=t, initial=0)
        np.testing.assert_allclose(energy - energy[0], gained, atol=1e-3 * energy.max())


def test_the_lorenz_family_settles_below_the_hopf_point_only():
    test = qk.examples.lorenz_family().test
    for run, (rho,) in zip(test.states, test.parameters, strict=True):
        rest = np.r_[np.sqrt([8 / 3 * (rho - 1)] * 2), rho - 1]
        if rho < 470 / 19:
            np.testing.assert_allclose(abs(run[-1]), rest, atol=0.05)
        else:
            assert np.count_nonzero(np.diff(np.sign(run[2000:, 0]))) > 3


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
    with pytest.raises(ValueError, match="diffusion"):
        qk.examples.chafee_infante(0)
    with pytest.raises(ValueError, match="resistivity"):
        qk.examples.mhd(resistivity=-1)


def test_neumann_burgers_agrees_with_a_spectral_solution():
    data = qk.examples.burgers_neumann()
    assert (len(data.train), data.train.states[0].shape) == (14, (501, 1000))
    assert [run[0, 0] for run in data.test.states] == [1.6, 2.4, 3.2]
    # Galerkin's method on cosines, which meet the boundary conditions exactly.
    k, nodes = np.pi * np.arange(100), (np.arange(400) + 0.5) / 400
    cosines, slopes = np.cos(np.outer(k, nodes)), -k[:, None] * np.sin(np.outer(k, nodes))
    project = np.linalg.pinv(cosines)
    modes = odeint(
        lambda a, _: -0.05 * k**2 * a - (a @ cosines * (a @ slopes)) @ project,
        3.2 * np.cos(2 * np.pi * nodes) ** 2 @ project,
        data.test.times[2],
    )
    other = modes @ np.cos(np.outer(k, np.linspace(0, 1, 1000)))
    assert np.linalg.norm(data.test.states[2] - other) < 5e-4 * np.linalg.norm(other)


def test_chafee_infante_loses_energy_at_the_rate_of_a_gradient_flow():
    data = qk.examples.chafee_infante(1e-3)
    assert (len(data.train), data.train.states[0].shape) == (10, (500, 1000))
    peaks = [run[0].max() - 0.1 for run in data.test.states]
    np.testing.assert_allclose(peaks, [1.5, 13 / 6, 8 / 3], rtol=1e-5)
    # E = ∫ diffusion v_ζ² / 2 + (v² − 1)² / 4 obeys E' = −∫ v_t².
    v, t, h = data.test.states[0], data.test.times[0], 1 / 999
    E = 1e-3 / (2 * h) * np.sum(np.diff(v) ** 2, axis=1) + np.trapezoid((v**2 - 1) ** 2 / 4, dx=h)
    loss = np.trapezoid(CubicSpline(t, v)(t, 1) ** 2, dx=h)
    np.testing.assert_allclose(E[0] - E, cumulative_simpson(loss, x=t, initial=0), rtol=1e-3)


def test_chafee_infante_as_printed_flattens_and_then_follows_the_exact_solution():
    data = qk.examples.chafee_infante().test
    v, t = data.states[2][10:], data.times[2][10:, None]
    exact = (1 + (v[0].mean() ** -2 - 1) * np.exp(-2 * (t - t[0]))) ** -0.5
    assert abs(v - exact).max() < 1e-7


def test_the_differences_are_of_second_order_up_to_the_ends():
    def errors(points):
        z = np.pi * np.linspace(0, 1, points)
        exact = -np.pi * np.sin(z), -(np.pi**2) * np.cos(z)
        return abs(np.subtract(lines.differences(np.cos(z)), exact)).max(axis=1)

    np.testing.assert_allclose(errors(51) / errors(101), 4, rtol=1e-2)


def test_mhd_keeps_its_energy_and_cross_helicity():
    clean, noisy = qk.examples.mhd(), qk.examples.mhd(noise=0.05, seed=3)
    assert clean.train.names == ("v1", "v2", "v3", "b1", "b2", "b3")
    np.testing.assert_allclose(clean.system.rhs([1, 2, 3, 4, 5, 7]), [-116, 175, -54, -2, 25, -27])
    for x in (clean.train.states[0], clean.test.states[0]):
        assert np.ptp(np.sum(x * x, axis=1)) < 1e-10
        assert np.ptp(np.sum(x[:, :3] * x[:, 3:], axis=1)) < 1e-10
    x = clean.train.states[0]
    np.testing.assert_allclose((noisy.train.states[0] - x).std(0), 0.05 * x.std(0), rtol=0.06)
    np.testing.assert_array_equal(noisy.test.states, clean.test.states)


def test_damped_mhd_balances_its_energy():
    data = qk.examples.mhd(viscosity=0.01, resistivity=0.03).train
    x, t = data.states[0], data.times[0]
    lost = cumulative_simpson(2 * x**2 @ [0.02, 0.05, 0.09, 0.06, 0.15, 0.27], x=t, initial=0)
    assert np.ptp(np.sum(x * x, axis=1) + lost) < 1e-6


def test_lorenz_in_the_papers_variables():
    plain, scaled = qk.examples.lorenz(), qk.examples.lorenz(scaled=True)
    starts = [[10, 10, -10], [100, -100, 100], [-500, 500, 500]]
    np.testing.assert_array_equal([run[0] for run in plain.test.states], starts)
    for a, b in ((plain.train, scaled.train), (plain.test, scaled.test)):
        np.testing.assert_allclose(8 * np.array(b.states) + [0, 0, 25], a.states, atol=1e-12)
    assert np.count_nonzero(scaled.system.coefficients) == 8
    np.testing.assert_allclose(8 * scaled.system.rhs([1, 2, 3]), plain.system.rhs([8, 16, 49]))
