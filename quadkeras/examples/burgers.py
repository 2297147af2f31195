"""The viscous Burgers equation."""

import numpy as np

from quadkeras.examples.experiment import Experiment
from quadkeras.examples.lines import differences, integrate
from quadkeras.typing import Array

_VISCOSITY = 0.05


def burgers_dirichlet(amplitude: float = 1.0) -> Experiment:
    """`v_t + v v_ζ = 0.05 v_ζζ` on `0 < ζ < 1`, with `v = 0` at both ends.

    The states are `v` on 250 evenly spaced points, ends included, at 500 times from 0 to 1. Runs
    start from `amplitude · sin(2π f ζ) ζ (1 − ζ)` for `f = 3, 3.125, …, 5`. Those with `f` of
    3.5, 4 and 4.5 are the test runs. Derivatives in `ζ` are central differences.

    Args:
        amplitude: 1 is the paper's text. With 10 the flow is strongly nonlinear.
    """
    # Beyond this the cell Péclet number passes 2, and the grid no longer resolves the fronts.
    if not 0 < abs(amplitude) <= 100:
        raise ValueError(f"The amplitude is {amplitude}. Give a nonzero one of size at most 100.")
    grid, times = np.linspace(0, 1, 250), np.linspace(0, 1, 500)
    frequencies = np.linspace(3, 5, 17)
    starts = amplitude * np.sin(2 * np.pi * frequencies[:, None] * grid) * grid * (1 - grid)
    test = np.isin(frequencies, [3.5, 4.0, 4.5])
    return integrate(_rate_with_fixed_ends, starts, times, test, rtol=1e-11)


def burgers_neumann() -> Experiment:
    """`v_t + v v_ζ = 0.05 v_ζζ` on `0 < ζ < 1`, with `v_ζ = 0` at both ends.

    The states are `v` on 1000 evenly spaced points, ends included, at 501 times from 0 to 1. Runs
    start from `α cos²(2π ζ)` for `α = 0.8, 1, …, 4`. Those with `α` of 1.6, 2.4 and 3.2 are the
    test runs. Energy flows through the ends, so the quadratic term is not lossless.
    """
    tenths = np.arange(8, 41, 2)
    starts = np.outer(tenths / 10, np.cos(2 * np.pi * np.linspace(0, 1, 1000)) ** 2)
    return integrate(_rate, starts, np.linspace(0, 1, 501), np.isin(tenths, [16, 24, 32]))


def _rate(v: Array) -> Array:
    slope, curvature = differences(v)
    return _VISCOSITY * curvature - v * slope


def _rate_with_fixed_ends(v: Array) -> Array:
    rate = _rate(v)
    rate[..., 0] = rate[..., -1] = 0.0
    return rate
