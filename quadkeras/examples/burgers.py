"""The viscous Burgers equation."""

from itertools import product

import numpy as np

from quadkeras.examples.experiment import Experiment
from quadkeras.examples.lines import differences, integrate
from quadkeras.utils.typing import Array

_VISCOSITY = 0.05


def burgers_dirichlet(amplitude: float = 1.0) -> Experiment:
    """Simulate Burgers' `v_t + v v_ζ = 0.05 v_ζζ` on `0 < ζ < 1`, with `v = 0` at both ends.

    The states are `v` on 250 evenly spaced points, ends included, at 500 times from 0 to 1. Runs
    start from `amplitude · sin(2π f ζ) ζ (1 − ζ)` for `f = 3, 3.125, …, 5`. Those with `f` of
    3.5, 4 and 4.5 are the test runs. Derivatives in `ζ` are central differences.

    Args:
        amplitude: 1 is the paper's text. With 10 the flow is strongly nonlinear.

    Returns:
        An `Experiment` with 14 training runs, 3 test runs and no `system`.
    """
    # Beyond this the cell Péclet number passes 2, and the grid no longer resolves the fronts.
    if not 0 < abs(amplitude) <= 100:
        raise ValueError(f"The amplitude is {amplitude}. Give a nonzero one of size at most 100.")
    grid = np.linspace(0, 1, 250)
    times = np.linspace(0, 1, 500)
    frequencies = np.linspace(3, 5, 17)
    starts = amplitude * _waves(frequencies, grid)
    is_test = np.isin(frequencies, [3.5, 4.0, 4.5])
    return integrate(_rate_with_fixed_ends, starts, times, is_test, rtol=1e-11)


def burgers_neumann() -> Experiment:
    """Simulate Burgers' `v_t + v v_ζ = 0.05 v_ζζ` on `0 < ζ < 1`, with `v_ζ = 0` at both ends.

    The states are `v` on 1000 evenly spaced points, ends included, at 501 times from 0 to 1. Runs
    start from `α cos²(2π ζ)` for `α = 0.8, 1, …, 4`. Those with `α` of 1.6, 2.4 and 3.2 are the
    test runs. Energy flows through the ends, so the quadratic term is not lossless.

    Returns:
        An `Experiment` with 14 training runs, 3 test runs and no `system`.
    """
    grid = np.linspace(0, 1, 1000)
    times = np.linspace(0, 1, 501)
    alpha_in_tenths = np.arange(8, 41, 2)
    starts = np.outer(alpha_in_tenths / 10, np.cos(2 * np.pi * grid) ** 2)
    is_test = np.isin(alpha_in_tenths, [16, 24, 32])
    return integrate(_rate, starts, times, is_test)


def burgers_forced() -> Experiment:
    """Simulate `v_t + v v_ζ = 0.05 v_ζζ + u(t) b(ζ)` on `0 < ζ < 1`, with `v = 0` at both ends.

    The force has the shape `b = sin(π ζ) exp(−25 (ζ − 0.4)²)`. Each run has its own `u`, a random
    sum of four sines of up to three cycles, which is given as samples. Grid and times are those of
    `burgers_dirichlet`. Runs start from `4 sin(2π f ζ) ζ (1 − ζ)` for `f = 1, 1.1, …, 2`, and those
    with `f` of 1.2, 1.5 and 1.8 are the test runs.

    Returns:
        An `Experiment` with 8 training runs, 3 test runs and no `system`.
    """
    grid = np.linspace(0, 1, 250)
    times = np.linspace(0, 1, 500)
    f_in_tenths = np.arange(10, 21)
    starts = 4 * _waves(f_in_tenths / 10, grid)
    is_test = np.isin(f_in_tenths, [12, 15, 18])

    b = np.sin(np.pi * grid) * np.exp(-25 * (grid - 0.4) ** 2)
    b[-1] = 0.0  # In floating point, sin(π) is not quite 0.
    sizes, cycles, phases = np.random.default_rng(0).uniform(size=(3, len(starts), 4))

    def u(t: float) -> Array:
        """Return each run's input at the time `t`."""
        return np.sum(3 * sizes * np.sin(2 * np.pi * (3 * cycles * t + phases)), axis=1)

    return integrate(
        _rate_with_fixed_ends,
        starts,
        times,
        is_test,
        force=lambda t: np.outer(u(t), b),
        drives={"inputs": np.array([u(t) for t in times]).T},
        input_names=["u"],
    )


def burgers_viscosity() -> Experiment:
    """Simulate `v_t + v v_ζ = ν v_ζζ` on `0 < ζ < 1`, with `v = 0` at both ends, for several `ν`.

    Grid and times are those of `burgers_dirichlet`, and runs start from `4 sin(2π f ζ) ζ (1 − ζ)`.
    The training runs pair `ν = 0.02, 0.04, …, 0.1` with `f = 1, 1.25, …, 2`. The test runs have
    `ν = 0.03, 0.05, 0.07, 0.09` and a start of their own, `f = 1.375`.

    Returns:
        An `Experiment` with 25 training runs, 4 test runs and no `system`. Its parameter is named
        `nu`.
    """
    grid = np.linspace(0, 1, 250)
    times = np.linspace(0, 1, 500)
    train = list(product((0.02, 0.04, 0.06, 0.08, 0.1), (1.0, 1.25, 1.5, 1.75, 2.0)))
    test = [(nu, 1.375) for nu in (0.03, 0.05, 0.07, 0.09)]
    nu, frequencies = np.array(train + test).T
    starts = 4 * _waves(frequencies, grid)
    is_test = np.arange(len(starts)) >= len(train)
    return integrate(
        lambda v: _rate_with_fixed_ends(v, nu[:, None]),
        starts,
        times,
        is_test,
        drives={"parameters": nu},
        parameter_names=["nu"],
    )


def _waves(frequencies: Array, grid: Array) -> Array:
    """Return `sin(2π f ζ) ζ (1 − ζ)` on the `grid`, with a row for each frequency."""
    return np.sin(2 * np.pi * frequencies[:, None] * grid) * grid * (1 - grid)


def _rate(v: Array, viscosity: Array | float = _VISCOSITY) -> Array:
    """Return `v_t`, with `v_ζ = 0` at both ends."""
    slope, curvature = differences(v)
    return viscosity * curvature - v * slope


def _rate_with_fixed_ends(v: Array, viscosity: Array | float = _VISCOSITY) -> Array:
    """Return `v_t`, with both ends held."""
    rate = _rate(v, viscosity)
    rate[..., 0] = 0.0
    rate[..., -1] = 0.0
    return rate
