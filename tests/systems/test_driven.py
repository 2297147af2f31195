import numpy as np
import pytest
from scipy.integrate import solve_ivp

import quadkeras as qk
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import term_mask, term_name
from quadkeras.systems.signals import Signal

ONE = ((-1.0, 1.0),)
LAG = qk.DrivenSystem([[0, -1, 0, 1]], Layout(1, ONE))  # x' = −x + u
RATE = qk.DrivenSystem([[0, 0, 0, 0, -1, 0]], Layout(1, (), ONE))  # x' = −p x
TIMES = np.linspace(0, 2, 21)


def test_a_signal_is_held_or_interpolated():
    held, linear = (Signal([0, 2, 6], [0, 1, 2], how) for how in ("hold", "linear"))
    t = np.array([[0, 0.5], [1, 2]])
    assert held(t)[..., 0].tolist() == [[0, 0], [2, 6]]
    assert held(t, left=True)[..., 0].tolist() == [[0, 0], [0, 2]]
    assert linear(t)[..., 0].tolist() == [[0, 1], [2, 6]]
    assert held(np.nextafter(1, 0)) == 2
    step = Signal(lambda s: [s, 1 if s >= 1 else 0], [0, 2])
    assert step(t).shape == (2, 2, 2) and (step(1)[1], step(1, left=True)[1]) == (1, 0)
    with pytest.raises(ValueError, match="cover"):
        linear(2.001)


@pytest.mark.parametrize("n", [3, 21])
def test_simulation_agrees_with_another_solver(n):
    rng, layout = np.random.default_rng(n), Layout(n, ONE * 2, ONE * 2, bilinear=True)
    system = qk.DrivenSystem(rng.normal(size=(n, layout.size)) * 0.3 / n, layout)
    x0, p, u = rng.normal(size=n) / 3, [0.3, -0.6], (np.linspace(-1, 3, 8), rng.normal(size=(8, 2)))
    signal = Signal(u, TIMES)
    other = solve_ivp(
        lambda t, x: system.rhs(x, signal(t), p), (0, 2), x0, t_eval=TIMES, rtol=1e-9, atol=1e-10
    )
    for inputs in (u, signal, signal.__call__):
        run = system.simulate(x0, TIMES, inputs=inputs, parameters=p)
        np.testing.assert_allclose(run, other.y.T, atol=1e-6)
    at, v = system.at(p), signal(0.0)
    parts = at.A @ x0 + at.H @ np.kron(x0, x0) + at.B + at.G @ v + v @ (at.N @ x0)
    np.testing.assert_allclose(parts, system.rhs(x0, v, p))
    with pytest.raises(AttributeError, match=r"\.at\("):
        _ = system.A


@pytest.mark.parametrize("origin", [0.0, 1e6])
@pytest.mark.parametrize("how", ["hold", "linear"])
def test_a_short_pulse_is_not_missed(how, origin):
    width = 2.0**-20
    u = (origin + np.array([0, 5 - width, 5, 5 + width, 6]), [0, 0, 1 / width, 0, 0])
    run = LAG.simulate([0], origin + np.array([0, 6]), inputs=u, interpolation=how)
    assert run[-1, 0] == pytest.approx(np.exp(-1), rel=1e-5)


def test_held_samples_and_a_function_that_jumps_give_the_exact_response():
    exact = np.where(TIMES > 1, 1 - np.exp(1 - TIMES), 0)
    for inputs in (TIMES >= 1, lambda t: float(t >= 1)):
        run = LAG.simulate([0], TIMES, inputs=inputs, interpolation="hold")
        np.testing.assert_allclose(run[:, 0], exact, atol=1e-8)


def test_a_batch_shares_its_drives_or_has_its_own():
    rise = 1 - np.exp(-TIMES)
    for inputs, sizes in [
        (np.ones(21), [1, 1]),
        (np.outer([1, 2], np.ones(21)), [1, 2]),
        ([lambda t: 3, ([0, 2], [4, 4])], [3, 4]),
    ]:
        runs = LAG.simulate([[0], [0]], TIMES, inputs=inputs)
        np.testing.assert_allclose(runs[..., 0], np.outer(sizes, rise), atol=1e-7)
    for p in (1, [1, 2], [[1], [2]]):
        runs = RATE.simulate([[1], [1]], TIMES, parameters=p)
        np.testing.assert_allclose(runs[:, -1, 0], np.exp(-2 * np.resize(p, 2)), rtol=1e-6)
    assert LAG.simulate([1], [0], inputs=[2]).tolist() == [[1]]


def test_divergence_names_the_start_and_the_time():
    system = qk.DrivenSystem([[0, 0, 1, 1]], Layout(1, ONE))  # tan t, for u = 1
    for how in ("hold", "linear"):
        with pytest.raises(qk.SimulationError, match=r"x0\[1\].*diverged") as caught:
            inputs = [0 * TIMES, 1 + 1e-9 * TIMES**2]
            system.simulate([[0], [0]], TIMES, inputs=inputs, interpolation=how)
        assert caught.value.time == pytest.approx(np.pi / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (LAG, {}, "1 input.*got none"),
        (LAG, {"inputs": np.ones((21, 2))}, "got 2"),
        (LAG, {"inputs": np.ones(20)}, "21 times"),
        (LAG, {"inputs": ([0, 1], [0, 1])}, "cover"),
        (LAG, {"inputs": TIMES * np.nan}, "NaN"),
        (LAG, {"inputs": TIMES, "parameters": 1}, "no parameters"),
        (LAG, {"inputs": TIMES, "interpolation": "cubic"}, "'linear' or 'hold'"),
        (RATE, {}, "parameters="),
        (RATE, {"parameters": [1, 2]}, "has 1"),
        (RATE, {"parameters": 1, "inputs": TIMES}, "no input"),
        (RATE.at(1), {"inputs": TIMES}, "takes no inputs"),
    ],
)
def test_wrong_drives_are_refused(system, options, message):
    with pytest.raises(ValueError, match=message):
        system.simulate([1], TIMES, **options)


def test_terms_have_names():
    layout = Layout(2, ONE, ONE, bilinear=True)
    wanted = ["x': u y", "y': x*rho", "y': rho x^2", "x': rho"]
    mask = term_mask(wanted, "xy", 2, layout, ["u", "rho"])
    system = qk.DrivenSystem(2 * mask, layout, names="xy", drive_names=["u", "rho"])
    assert system.equations() == "x' = 2 u y + 2 rho\ny' = 2 rho x + 2 rho x^2"
    assert system.rhs([2, 3], 5, 7).tolist() == [44, 84]
    assert r"2 u \, y" in system.equations(form="latex")
    assert str(system.equations(form="sympy")[0].rhs) == "2.0*rho + 2.0*u(t)*y(t)"
    for index in range(mask.size):  # The states take the drives' default names here.
        name = term_name(index, "up", 2, layout)
        assert np.flatnonzero(term_mask(name, "up", 2, layout)).tolist() == [index]


def test_a_long_sampled_input_does_not_use_up_the_budget():
    system, t = LAG, np.arange(300) * 0.5
    u = np.random.default_rng(0).normal(size=300)
    assert np.array_equal(
        system.simulate([0], t, inputs=u, max_steps=100), system.simulate([0], t, inputs=u)
    )
