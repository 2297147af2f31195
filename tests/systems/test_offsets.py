"""Small motion on a large offset is simulated as accurately as without it."""

import pickle

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.systems import DrivenSystem, QuadraticSystem, SimulationError
from quadkeras.systems.layout import Layout
from quadkeras.systems.transform import transform

TIMES = np.arange(300) * 0.04
STARTS = np.random.default_rng(0).integers(-32, 32, (12, 2)) / 16


def oscillator(damping=0.25):
    """Its operators are short binary fractions, so that they stay exact on an offset of 2²²."""
    return QuadraticSystem([[-damping, 2], [-2, -0.25]], [[0, 0, 0, -0.25], [0, 0.25, 0, 0]])


def bare(system):
    """The system as a file of operators would give it."""
    if isinstance(system, DrivenSystem):
        return DrivenSystem(system.coefficients, system.layout)
    return QuadraticSystem(system.A, system.H, system.B)


@pytest.mark.parametrize("starts", [STARTS[0], STARTS[:3], STARTS], ids=["one", "few", "batch"])
@pytest.mark.parametrize("damping", [0.25, 4096.0], ids=["mild", "stiff"])
@pytest.mark.parametrize("offset", [2.0**22, np.array([0, -(2.0**22)]), 2.0**13])
def test_exact_operators_are_followed_to_the_motion(starts, damping, offset):
    system = oscillator(damping)
    path = bare(transform(system, 1.0, offset)).simulate(starts + offset, TIMES)
    assert abs(path - offset - system.simulate(starts, TIMES)).max() < 2e-7


@pytest.mark.parametrize("starts", [STARTS[0], STARTS], ids=["one", "batch"])
@pytest.mark.parametrize("offset", [5e6 + 0.1, 1e9 / 3])
def test_a_change_of_coordinates_keeps_the_digits_that_its_operators_lose(starts, offset):
    system = transform(oscillator(), 0.7)
    moved = pickle.loads(pickle.dumps(transform(system, 1.0, offset)))
    allowed = 1e-7 + 1e-14 * offset
    path = moved.simulate(starts + offset, TIMES)
    assert abs(path - offset - system.simulate(starts, TIMES)).max() < allowed
    assert abs(moved.rhs(starts + offset) - system.rhs(starts)).max() < allowed
    back = transform(moved, 2.0, -2 * offset)
    assert np.allclose(back.coefficients, transform(system, 2.0).coefficients, atol=1e-12)


@pytest.mark.parametrize("interpolation", ["linear", "hold"])
@pytest.mark.parametrize("exact", [False, True])
def test_a_driven_system(interpolation, exact):
    block = np.column_stack([oscillator().coefficients, [1, 0], [[0, 0.25], [-0.25, 0]]])
    layout = Layout(2, ((-1.0, 1.0),), ((0.0, 1.0),), bilinear=True)
    system = DrivenSystem(np.hstack([block, block / 4]), layout)
    offset = 2.0**22 if exact else 5e6 + 0.1
    moved = transform(system, 1.0, offset)
    moved, t = bare(moved) if exact else moved, TIMES[::6]
    drives = {"inputs": np.sin(t), "interpolation": interpolation}
    expected = system.simulate(STARTS[:2], t, parameters=0.5, **drives)
    for path in (
        moved.simulate(STARTS[:2] + offset, t, parameters=0.5, **drives),
        moved.at(0.5).simulate(STARTS[:2] + offset, t, **drives),
    ):
        assert abs(path - offset - expected).max() < 5e-7


def test_an_input_may_carry_the_offset():
    lag = DrivenSystem([[0, -1, 0, 1]], Layout(1, ((0.0, 1.0),)))
    path = lag.simulate([5e6], TIMES, inputs=lambda t: 5e6 + np.sin(t))[:, 0]
    assert abs(path - 5e6 - (np.sin(TIMES) - np.cos(TIMES) + np.exp(-TIMES)) / 2).max() < 1e-6


def test_a_decay_stays_accurate_beside_an_offset():
    system = QuadraticSystem(-np.eye(2), np.zeros((2, 4)), [5e6, 0])
    path = system.simulate([5e6 + 1, 5e6], TIMES)
    assert abs(path[:, 0] - 5e6 - np.exp(-TIMES)).max() < 1e-7
    assert np.allclose(path[:, 1], 5e6 * np.exp(-TIMES), rtol=1e-6, atol=0)


def test_divergence_is_told_in_the_users_coordinates():
    moved = transform(QuadraticSystem([[0.0]], [[1.0]]), 1.0, 5e6)
    for system in (moved, bare(moved)):
        with pytest.raises(SimulationError, match=r"x0\[1\] = \(5e\+06\) diverged") as caught:
            system.simulate([[5e6 - 1], [5e6 + 1]], [0, 2])
        assert caught.value.time == pytest.approx(1, abs=1e-3)


def test_a_budget_too_small_for_the_motion_warns():
    lag = QuadraticSystem([[-1.0]], [[0.0]], [5e6])
    with pytest.warns(UserWarning, match="Raise max_steps"):
        path = lag.simulate([5e6 + 1], TIMES, max_steps=60)
    assert abs(path[:, 0] - 5e6 - np.exp(-TIMES)).max() < 0.1


def test_a_fitted_and_saved_model(tmp_path):
    motion = transform(oscillator(), 0.7).simulate([2.0, 0.0], TIMES)
    x = 5e6 + motion
    solution = qk.solve(qk.Problem(qk.Trajectories(x, TIMES)), seed=0)
    solution.save(tmp_path / "model.keras")
    for each in (solution, qk.load(tmp_path / "model.keras")):
        assert np.linalg.norm(each.simulate(x[0], TIMES) - x) < 1e-4 * np.linalg.norm(motion)
