"""Generated flows that leave a steady state for a cycle. Each gives a training and a test run."""

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp

import quadkeras as qk
from quadkeras.examples.spectral import ExponentialSteps


def open_flow(seed):
    """Kuramoto–Sivashinsky waves that a stream carries through an unstable zone, as in a wake.

    The damping outside the zone is set so that one pair of modes grows, at a drawn rate.
    """
    rng = np.random.default_rng([seed, 0])
    speed, width, growth = rng.uniform([0.5, 7, 0.025], [0.9, 11, 0.05])
    length, points = 64, 128
    k = 2 * np.pi * fft.rfftfreq(points, length / points)
    slope = np.append(1j * k[:-1], 0.0)
    damping = 1 - np.exp(-((np.linspace(-0.5, 0.5, points) * length / width / 2) ** 2))

    def others(v, shift=0.0, size=1.0):
        u = fft.irfft(v)
        return -slope * (speed * v + size * fft.rfft(u**2) / 2) - fft.rfft((damping + shift) * u)

    units = fft.rfft(np.eye(points))
    values, modes = np.linalg.eig(fft.irfft((k**2 - k**4) * units + others(units, size=0.0)).T)
    leading = values.real.argmax()
    shift = values[leading].real - growth
    mode = modes[:, leading] / abs(modes[:, leading]).max()
    starts = 0.01 * np.array([mode.real, (np.exp(2j) * mode).real])
    steps = ExponentialSteps(k**2 - k**4, lambda v: others(v, shift), 0.1)
    runs = fft.irfft(steps.sampled(fft.rfft(starts), 1200, stride=3))
    return qk.Trajectories(runs[0], 0.3), qk.Trajectories(runs[1], 0.3)


def packet(seed):
    """A wave packet that steepens as it grows, held back by a lagging change of the mean."""
    rng = np.random.default_rng([seed, 1])
    growth, shear, steepness = rng.uniform([0.08, 0, 0.45], [0.15, 2, 0.65])
    s = np.linspace(0, 1, 128)
    times = 0.12 * np.arange(1200)

    def rhs(_, x):
        wave = (growth - x[2] + 1j * (1 + shear * x[2])) * (x[0] + 1j * x[1])
        return [wave.real, wave.imag, growth * (x[0] ** 2 + x[1] ** 2) - x[2]]

    def run(start):
        a, b, mean = solve_ivp(rhs, times[[0, -1]], start, "DOP853", times, rtol=1e-11).y[..., None]
        wave = (a + 1j * b) * np.sin(np.pi * s) * np.exp(-6j * np.pi * s)
        return qk.Trajectories((wave / (1 - steepness * wave)).real + 4 * mean * s**2, times)

    return run([0.005, 0, 0]), run([-0.002, 0.0046, 0])


FAMILIES = {make.__name__: make for make in (open_flow, packet)}
