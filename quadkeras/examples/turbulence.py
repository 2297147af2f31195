"""Chaotic fields: the Kuramoto–Sivashinsky equation, and Kolmogorov flow."""

import math

import numpy as np
from scipy import fft

from quadkeras.data import Trajectories
from quadkeras.data.grid import Grid, Variable
from quadkeras.examples.experiment import Experiment
from quadkeras.examples.spectral import ExponentialSteps
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Array

# Between two samples.
_INTERVAL = 0.25
# Kolmogorov flow's points along each side, and the wave number of its force.
_SIDE = 32
_FORCED_WAVE = 4


def kuramoto_sivashinsky(length: float = 22.0, *, seed: int = 0) -> Experiment:
    """Simulate `v_t + v v_ζ + v_ζζ + v_ζζζζ = 0`, which is periodic over `length`.

    The states are `v` on 64 evenly spaced points for each 32 of the length, or part of that.
    Samples are 0.25 apart. Runs start at random, and their first 200 units of time are dropped.

    Args:
        length: from 10 to 200. At 22 the field is chaotic, with a largest Lyapunov exponent near
            0.048. Some lengths end in a steady or a travelling wave.
        seed: fixes the starts.

    Returns:
        An `Experiment` with a training run of 10,000 samples, and 20 test runs of 1000.
    """
    if not 10 <= length <= 200:
        raise ValueError(f"The length is {length}. Give one from 10 to 200.")
    steps = kuramoto_sivashinsky_steps(length)
    points = _points_on(length)
    noise = np.random.default_rng(whole("seed", seed, 0)).normal(size=(21, points))
    starts = steps.after(fft.rfft(noise - noise.mean(axis=1, keepdims=True)), 1600)
    place = Variable(("x",), (points,), values=length * np.arange(points) / points)
    grid = Grid({"v": Variable(("x",), (points,))}, {"x": place})

    def runs(first: Array, samples: int) -> Trajectories:
        fields = fft.irfft(steps.sampled(first, samples, stride=2))
        return _on_grid(fields, grid)

    return Experiment(runs(starts[:1], 10_000), runs(starts[1:], 1000))


def kuramoto_sivashinsky_steps(length: float) -> ExponentialSteps:
    """Return the steps of that equation's Fourier coefficients, two to a sample."""
    points = _points_on(length)
    k = 2 * np.pi * fft.rfftfreq(points, length / points)
    advection = np.append(-0.5j * k[:-1], 0.0)  # The shortest wave has no derivative on the grid.

    def nonlinear(v: Array) -> Array:
        return advection * fft.rfft(fft.irfft(v) ** 2)

    return ExponentialSteps(k**2 - k**4, nonlinear, _INTERVAL / 2)


def _points_on(length: float) -> int:
    return 64 * math.ceil(length / 32)


def kolmogorov(reynolds: float = 40.0, *, seed: int = 0) -> Experiment:
    """Simulate plane flow in a periodic square of side 2π, under the force `sin(4 y)` along `x`.

    The states are the vorticity on 32 by 32 points, which obeys
    `ω_t + u · ∇ω = ∇²ω / reynolds − 4 cos(4 y)`. Samples are 0.25 apart. Runs start at random, and
    their first 100 units of time are dropped.

    Args:
        reynolds: from 1 to 100, beyond which the grid is too coarse. At 40 the flow is turbulent.
        seed: fixes the starts.

    Returns:
        An `Experiment` with 4 training runs and 2 test runs of 2000 samples, and no `system`.
    """
    if not 1 <= reynolds <= 100:
        raise ValueError(f"The Reynolds number is {reynolds}. Give one from 1 to 100.")
    steps = _kolmogorov_steps(reynolds)
    noise = np.random.default_rng(whole("seed", seed, 0)).normal(size=(6, _SIDE, _SIDE))
    starts = steps.after(fft.rfft2(noise - noise.mean(axis=(1, 2), keepdims=True)), 2000)
    fields = fft.irfft2(steps.sampled(starts, 2000, stride=5))

    places = 2 * np.pi * np.arange(_SIDE) / _SIDE
    axes = {name: Variable((name,), (_SIDE,), values=places) for name in "yx"}
    grid = Grid({"vorticity": Variable(("y", "x"), (_SIDE, _SIDE))}, axes)
    data = _on_grid(fields, grid)
    return Experiment(data[:4], data[4:])


def _kolmogorov_steps(reynolds: float) -> ExponentialSteps:
    """Return the steps of the vorticity's Fourier coefficients, five to a sample."""
    kx, ky = np.meshgrid(fft.rfftfreq(_SIDE, 1 / _SIDE), fft.fftfreq(_SIDE, 1 / _SIDE))
    squared = kx**2 + ky**2
    # Products of the waves that are kept do not alias on to one another.
    is_kept = (np.maximum(abs(kx), abs(ky)) < _SIDE / 3) & (squared > 0)
    to_stream = is_kept / np.maximum(squared, 1)
    to_velocity = 1j * np.array([ky * to_stream, -kx * to_stream])[:, None]
    y = 2 * np.pi * np.arange(_SIDE) / _SIDE
    force = fft.rfft2(np.outer(-_FORCED_WAVE * np.cos(_FORCED_WAVE * y), np.ones(_SIDE)))

    def nonlinear(vorticity: Array) -> Array:
        # Here u · ∇ω = (∂xx − ∂yy)(u v) + ∂xy(v² − u²), which takes fewer transforms.
        u, v = fft.irfft2(to_velocity * vorticity)
        shear, stretch = fft.rfft2(np.array([u * v, v * v - u * u]))
        return force + is_kept * ((kx**2 - ky**2) * shear + kx * ky * stretch)

    return ExponentialSteps(-squared / reynolds, nonlinear, _INTERVAL / 5)


def _on_grid(fields: Array, grid: Grid) -> Trajectories:
    """Return the runs of `fields`, `(runs, samples, ...)`."""
    data = Trajectories(list(fields.reshape(*fields.shape[:2], -1)), _INTERVAL)
    data.grid = grid
    return data
