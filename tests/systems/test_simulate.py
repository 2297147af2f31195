import pickle
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from quadkeras.systems import DrivenSystem, QuadraticSystem, SimulationError
from quadkeras.systems.layout import Layout
from quadkeras.systems.transform import transform

LORENZ = QuadraticSystem.from_coefficients(
    [
        [0, -10, 10, 0, 0, 0, 0, 0, 0, 0],
        [0, 28, -1, 0, 0, 0, -1, 0, 0, 0],
        [0, 0, 0, -8 / 3, 0, 1, 0, 0, 0, 0],
    ]
)
SQUARE = QuadraticSystem([[0]], [[1]])
LOGISTIC = QuadraticSystem([[1]], [[-1]])
# One start goes to LSODA, and a dozen to the methods for batches.
both_solvers = pytest.mark.parametrize("count", [1, 12])


def reference(system, x0, times, method="DOP853"):
    run = solve_ivp(
        lambda _, x: system.rhs(x), times[[0, -1]], x0, method, times, rtol=1e-11, atol=1e-16
    )
    return run.y.T


@both_solvers
@pytest.mark.parametrize(
    ("units", "tick"), [(1, 1), ([1e-2, 1, 1e2], 1e-6), ([1e-12, 1e9, 1], 1e9)]
)
def test_lorenz_is_accurate_in_any_units(count, units, tick):
    starts, times = np.outer(np.arange(1, count + 1), [1, 0, 0]), np.linspace(3, 5, 400)
    system = transform(LORENZ, units, time_scale=tick)
    states = system.simulate(starts * units, times * tick, max_steps=1000)
    assert_array_equal(states[:, 0], starts * units)
    assert_allclose(states[-1] / units, reference(LORENZ, starts[-1], times), atol=5e-6)


@both_solvers
@pytest.mark.parametrize("start", [1e-12, 0.5, 1e10])
def test_tiny_and_far_starts_stay_accurate(count, start):
    times = np.linspace(0, 40, 30)
    exact = 1 / (np.exp(-times) / start - np.expm1(-times))
    assert_allclose(LOGISTIC.simulate(np.full((count, 1), start), times)[0, :, 0], exact, rtol=1e-6)


@both_solvers
def test_a_start_at_zero_takes_its_size_from_the_forcing(count):
    times = np.r_[0, np.geomspace(1e-2, 1e6, 20)]
    states = QuadraticSystem([[0]], [[-1]], [1]).simulate(np.zeros((count, 1)), times)
    assert_allclose(states[0, :, 0], np.tanh(times), rtol=1e-7)
    assert not LORENZ.simulate(np.zeros((count, 3)), times).any()


@both_solvers
def test_stiff_chemistry_needs_few_steps(count):
    robertson = QuadraticSystem.from_coefficients(
        [
            [0, -0.04, 0, 0, 0, 0, 0, 0, 1e4, 0],
            [0, 0.04, 0, 0, 0, 0, 0, -3e7, -1e4, 0],
            [0, 0, 0, 0, 0, 0, 0, 3e7, 0, 0],
        ]
    )
    times = np.r_[0, np.geomspace(1e-4, 1e7, 12)]
    states = robertson.simulate([[1, 0, 0]] * count, times, max_steps=4000)
    assert_allclose(states[-1], reference(robertson, [1, 0, 0], times, "LSODA"), rtol=1e-6)


@both_solvers
def test_diffusion_along_many_states(count):
    A = 1e3 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))
    states = QuadraticSystem(A, np.zeros((30, 900))).simulate(np.eye(30)[:count], [0, 0.3])
    assert_allclose(states[:, 1], expm(0.3 * A)[:count], rtol=1e-6)


@pytest.mark.parametrize("count", [3, 40])
def test_uneven_times_on_a_late_clock(count):
    rng = np.random.default_rng(0)
    starts = rng.uniform(0.1, 2, (count, 1))
    times = 1e9 + rng.exponential(0.5, 9).cumsum()
    exact = 1 / (1 + (1 / starts - 1) * np.exp(times[0] - times))
    assert_allclose(LOGISTIC.simulate(starts, times)[..., 0], exact, rtol=1e-7)


def test_batches_larger_than_a_chunk(monkeypatch):
    monkeypatch.setattr("quadkeras.systems.simulate._CHUNK_ENTRIES", 1)
    starts = np.linspace(-1, 0.4, 131)[:, None]
    assert_allclose(SQUARE.simulate(starts, [0, 1])[:, 1], starts / (1 - starts), rtol=1e-7)
    starts[100] = 2
    with pytest.raises(SimulationError, match=r"x0\[100\]"):
        SQUARE.simulate(starts, [0, 1])


def test_shapes_at_the_edges():
    assert_array_equal(LORENZ.simulate([1, 2, 3], [7]), [[1, 2, 3]])
    assert LORENZ.simulate(np.ones((0, 3)), [0, 1]).shape == (0, 2, 3)


@both_solvers
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-12])
def test_divergence_says_when_and_which_start_and_prints_nothing(count, rtol, capfd, recwarn):
    starts = np.full((count, 1), -1.0)
    starts[-1] = 0.5
    with pytest.raises(SimulationError, match="diverged at t = 1") as caught:
        SQUARE.simulate(starts, [10, 11, 20], rtol=rtol)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.time == pytest.approx(12, abs=100 * rtol + 1e-8)
    assert (error.start, error.diverged) == (count - 1, True)
    assert capfd.readouterr() == ("", "") and not recwarn


@both_solvers
def test_exponential_growth_is_followed_until_it_overflows(count):
    growth, starts = QuadraticSystem([[1]], [[0]]), np.ones((count, 1))
    assert_allclose(growth.simulate(starts, [0, 100])[:, 1], np.exp(100), rtol=1e-6)
    with pytest.raises(SimulationError, match="diverged at t = 70"):
        growth.simulate(starts, [0, 1000], rtol=1e-6)


@both_solvers
def test_the_budget_covers_the_whole_run(count):
    with pytest.raises(SimulationError, match=r"budget of 200 steps.*Raise max_steps") as caught:
        LORENZ.simulate(np.ones((count, 3)), np.linspace(0, 100, 5000), max_steps=200)
    assert 0 < caught.value.time < 100 and not caught.value.diverged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1, 2]}, "x0 has shape"),
        ({"x0": [1, np.nan, 1]}, "x0 holds NaN"),
        ({"times": 5.0}, "one-dimensional"),
        ({"times": []}, "one-dimensional"),
        ({"times": [0, 1, 1]}, "must increase.*index 2"),
        ({"times": [0, np.inf]}, "times holds NaN or infinity"),
        ({"times": np.array([0, 1], dtype="datetime64[s]")}, "dates"),
        ({"rtol": 0}, "rtol"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        LORENZ.simulate(**{"x0": [1, 1, 1], "times": [0, 1], **options})


@pytest.mark.filterwarnings("error")
def test_chunks_on_threads_give_each_start_its_own_path_or_error():
    # x' = x², whose solution x0 / (1 − x0 t) ends at t = 1 / x0.
    system, times = QuadraticSystem([[0.0]], [[1.0]]), np.linspace(0, 1, 5)
    starts = np.linspace(-3, 0.5, 100_000)[:, None]
    exact = starts / (1 - starts * times)
    assert np.allclose(system.simulate(starts, times)[..., 0], exact, rtol=1e-7, atol=0)
    starts[[70_000, 99_999]] = 2.0
    with pytest.raises(SimulationError, match=r"x0\[70000\]") as caught:
        system.simulate(starts, times)
    assert caught.value.time == pytest.approx(0.5, rel=1e-4)


def lag():
    return DrivenSystem([[0, -1, 0, 1]], Layout(1, ((-1.0, 1.0),)))  # x' = −x + u


def test_an_input_function_may_simulate():
    times, source = np.linspace(0, 3, 7), QuadraticSystem([[-2.0]], [[0]])

    def decay(now):
        return source.simulate([1.0], [0, max(now, 1e-12)])[-1]

    x = lag().simulate([0.0], times, inputs=decay)
    assert_allclose(x[:, 0], np.exp(-times) - np.exp(-2 * times), atol=1e-7)


def test_a_failure_inside_an_input_function_is_the_one_that_is_raised():
    def diverging(now):
        return SQUARE.simulate([1.0], [0, 2])[-1] if 0.5 < now < 0.9 else 0.0

    with pytest.raises(SimulationError, match="diverged at t = 1"):
        lag().simulate([0.0], [0, 1], inputs=diverging)
    assert_allclose(lag().simulate([1.0], [0, 1], inputs=lambda _: 0)[-1], np.exp(-1))


def test_threads_give_the_same_paths_and_leave_the_warning_filters_alone():
    system, times = lag(), np.linspace(0, 2, 5)

    def run(size):
        def push(now):
            time.sleep(0)  # It lets the other threads in.
            return size * np.sin(now)

        return system.simulate([0.0], times, inputs=push)

    alone, filters = list(map(run, range(8))), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(run, range(8))), alone)
    assert warnings.filters == filters
