"""The Chafee–Infante reaction–diffusion equation."""

import numpy as np

from quadkeras.examples.experiment import Experiment
from quadkeras.examples.lines import differences, integrate
from quadkeras.utils.arguments import positive
from quadkeras.utils.typing import Array


def chafee_infante(diffusion: float = 1.0) -> Experiment:
    """Simulate `v_t = diffusion · v_ζζ + v − v³` on `0 < ζ < 1`, with `v_ζ = 0` at both ends.

    The states are `v` on 1000 evenly spaced points, ends included, at 500 times from 0 to 8. Runs
    start from `0.1 + f sin²(4π ζ)` for 13 evenly spaced `f` from 1 to 3, and tend to `v = 1`. The
    4th, 8th and 11th are the test runs. The equation is cubic: it becomes quadratic with
    `(v − 1)² / 2` as a second field.

    Args:
        diffusion: 1 is the paper's text. Then the start's ripples die within the first sample
            interval, and the data have a rank near 5. With 1e-3 the samples resolve them.

    Returns:
        An `Experiment` with 10 training runs, 3 test runs and no `system`.
    """
    if positive("diffusion", diffusion) > 1e3:
        raise ValueError(
            f"The diffusion is {diffusion}, too stiff to integrate. Give at most 1000."
        )

    def rate(v: Array) -> Array:
        _, curvature = differences(v)
        return diffusion * curvature + v * (1 - v * v)

    grid = np.linspace(0, 1, 1000)
    times = np.linspace(0, 8, 500)
    heights = np.linspace(1, 3, 13)
    starts = 0.1 + np.outer(heights, np.sin(4 * np.pi * grid) ** 2)
    run_numbers = np.arange(1, len(starts) + 1)
    return integrate(rate, starts, times, np.isin(run_numbers, [4, 8, 11]))
