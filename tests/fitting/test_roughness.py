"""What counts as rough: every kind of noise does, and sharp fronts do not."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal
from scipy.integrate import solve_ivp

import quadkeras as qk
from quadkeras.api.preparing import prepare


def is_rough(states, step, rank=None, **drives):
    basis = rank and qk.POD(rank)
    problem = qk.Problem(qk.Trajectories(states, step, **drives), basis=basis)
    return prepare(problem, prunes=False).rough


def run(rates, start, step, count):
    times = step * np.arange(count)
    return solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-9, atol=1e-11).y.T


def normal(x):
    return np.random.default_rng(0).normal(size=np.shape(x))


@cache
def lorenz():
    def rates(_, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    return run(rates, [-8, 7, 27], 0.005, 3000)


@cache
def brusselator(feed, diffusion):
    def rates(_, y):
        u, v = y.reshape(2, -1)
        reactions = [1 + u * u * v - (feed + 1) * u, feed * u - u * u * v]
        spreading = ndimage.convolve1d([u, v], [1.0, -2.0, 1.0], mode="nearest")
        return np.ravel(reactions + diffusion * spreading)

    start = np.append(1 + np.sin(np.linspace(0, 6, 32)), np.full(32, feed))
    return run(rates, start, 0.1, 300)


def room():
    """The temperature and the heating of a room, `T' = −0.1 (T − 15) + 0.8 u`."""
    heating = np.repeat(np.random.default_rng(0).uniform(0, 1, 10), 150)
    decay = np.exp(-0.01)
    return 15 + signal.lfilter([0, 8 * (1 - decay)], [1, -decay], heating)[:, None], heating


def predation(_, x):
    return np.array([1.1 * x[0] - 0.4 * x[0] * x[1], 0.1 * x[0] * x[1] - 0.4 * x[1]])


@pytest.mark.parametrize(("feed", "diffusion"), [(3, 1.0), (4, 1.0), (5, 4.0)])
def test_a_field_with_fronts_is_rough_only_with_noise(feed, diffusion):
    field = brusselator(feed, diffusion)
    assert not is_rough(field, 0.1, rank=12)
    assert is_rough(field + 0.01 * normal(field), 0.1, rank=12)


def test_a_travelling_front_whose_weak_modes_outrun_the_samples_is_clean():
    phases = np.linspace(0, 2 * np.pi, 64, endpoint=False) - 0.45 * np.arange(200)[:, None]
    assert not is_rough(np.tanh(8 * np.sin(phases)), 1.0, rank=12)


@pytest.mark.parametrize(("stiffness", "step"), [(3, 0.2), (5, 0.1), (10, 0.05)])
def test_a_relaxation_oscillation_is_rough_only_with_outliers(stiffness, step):
    x = run(lambda _, x: [x[1], stiffness * (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], step, 800)
    assert not is_rough(x, step)
    x[[50, 300, 555], 0] += 1
    assert is_rough(x, step)


SPOILERS = {
    "Savitzky-Golay": lambda e: signal.savgol_filter(e, 41, 3, axis=0),
    "Gaussian": lambda e: ndimage.gaussian_filter1d(e, 4, axis=0, truncate=8),
    "Butterworth": lambda e: signal.filtfilt(*signal.butter(4, 0.1), e, axis=0),
    "coloured": lambda e: signal.lfilter([0.3], [1, -0.95], e, axis=0),
    "twice coloured": lambda e: signal.lfilter([0.05], [1, -1.8, 0.81], e, axis=0),
    "in the last quarter": lambda e: e * (np.arange(len(e)) > 0.75 * len(e))[:, None],
}


@pytest.mark.parametrize("kind", SPOILERS)
def test_noise_that_is_not_white_is_rough(kind):
    x = lorenz()
    assert is_rough(x + SPOILERS[kind](0.05 * x.std(axis=0) * normal(x)), 0.005)


def test_clean_chaos_and_kinks_are_not_rough():
    temperature, heating = room()
    assert not is_rough(lorenz(), 0.005)
    assert not is_rough(lorenz()[::8], 0.04)
    assert not is_rough(temperature, 0.1, inputs=heating, interpolation="hold")


@pytest.mark.parametrize("resolution", [0.02, 0.2, 1, 4])
@pytest.mark.parametrize("samples_a_reading", [1, 20])
def test_a_coarse_or_slow_sensor_is_rough(resolution, samples_a_reading):
    temperature, heating = room()
    readings = np.repeat(temperature[::samples_a_reading], samples_a_reading, axis=0)
    readings = resolution * np.round(readings / resolution)
    assert is_rough(readings, 0.1, inputs=heating, interpolation="hold")


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_disturbed_states_that_are_measured_exactly_are_rough(memory):
    temperature, heating = room()
    pushes = signal.lfilter([0.01 * (1 - memory)], [1, -memory], normal(temperature), axis=0)
    shaken = temperature + signal.lfilter([1], [1, -np.exp(-0.01)], pushes, axis=0)
    assert is_rough(shaken, 0.1, inputs=heating, interpolation="hold")


@pytest.mark.parametrize("samples", [4, 5, 8])
@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-4), (0.05, 0.1)])
def test_many_short_runs_give_the_rates(samples, noise, tolerance):
    starts = np.random.default_rng(samples).uniform(1, 8, (60, 2))
    runs = np.array([run(predation, start, 0.2, samples) for start in starts])
    measured = runs + noise * runs.std(axis=(0, 1)) * normal(runs)
    assert is_rough(measured, 0.2) == (noise > 0)
    system = qk.solve(qk.Problem(qk.Trajectories(measured, 0.2)), progress=False).system
    x = runs.reshape(-1, 2)
    truth = predation(0, x.T).T
    assert np.linalg.norm(system.rhs(x) - truth) < tolerance * np.linalg.norm(truth)


@pytest.mark.parametrize(("stride", "noise"), [(15, 0.0), (3, 1e-5)])
def test_clean_mixtures_are_whitened_though_that_shows_a_trace_of_noise(stride, noise, damped):
    states = np.array(damped[0].states)[:, ::stride] @ (1 + 0.005 * np.eye(3))
    states += noise * np.random.default_rng(0).normal(size=states.shape)
    data = qk.Trajectories(states, damped[0].times[0][::stride])
    assert qk.solve(qk.Problem(data, stability="global"), progress=False).misfit < 0.02
