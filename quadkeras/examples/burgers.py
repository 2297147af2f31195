"""The viscous Burgers equation."""

import numpy as np
from scipy.integrate import odeint

from quadkeras.data import Trajectories
from quadkeras.examples.experiment import Experiment
from quadkeras.typing import Array

_VISCOSITY = 0.05
_POINTS = 250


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
    grid, times = np.linspace(0, 1, _POINTS), np.linspace(0, 1, 500)
    frequencies = np.linspace(3, 5, 17)
    starts = amplitude * np.sin(2 * np.pi * frequencies[:, None] * grid) * grid * (1 - grid)
    # The runs form one long state with a tridiagonal Jacobian, which LSODA exploits.
    flat = odeint(
        _rate, starts.ravel(), times, ml=1, mu=1, rtol=1e-11, atol=1e-12 * abs(amplitude),
        mxstep=10_000,
    )  # fmt: skip
    runs = flat.reshape(len(times), -1, _POINTS).swapaxes(0, 1)
    test = np.isin(frequencies, [3.5, 4.0, 4.5])
    return Experiment(Trajectories(runs[~test], times), Trajectories(runs[test], times))


def _rate(flat: Array, _: float) -> Array:
    left, middle, right = flat[:-2], flat[1:-1], flat[2:]
    h = 1 / (_POINTS - 1)
    rate = np.empty_like(flat)
    advection = middle * (right - left) / (2 * h)
    rate[1:-1] = _VISCOSITY / h**2 * (left - 2 * middle + right) - advection
    rate[::_POINTS] = rate[_POINTS - 1 :: _POINTS] = 0.0
    return rate
