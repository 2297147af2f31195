"""Partial differential equations on `0 ≤ ζ ≤ 1`, by the method of lines."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import odeint

from quadkeras.data import Trajectories
from quadkeras.examples.experiment import Experiment
from quadkeras.utils.typing import Array


def integrate(
    rate: Callable[[Array], Array],
    starts: Array,
    times: Array,
    test: Array,
    rtol: float = 1e-10,
    force: Callable[[float], Array] | None = None,
    drives: dict[str, Array] | None = None,
    **names: Any,
) -> Experiment:
    """Runs from `starts`, `(runs, points)`, of which those marked in `test` are held out.

    `rate` acts on the last axis, and may couple each point with its two neighbours only.
    `force(t)` is added to it. `drives`, with a row a run, and `names` go to `Trajectories`.
    """
    # The runs form one long state with a tridiagonal Jacobian, which LSODA exploits.
    flat = odeint(
        lambda v, t: (rate(v.reshape(starts.shape)) + (force(t) if force else 0)).ravel(),
        starts.ravel(), times,
        ml=1, mu=1, rtol=rtol, atol=rtol * np.abs(starts).max() / 4, mxstep=10_000,
    )  # fmt: skip
    runs = flat.reshape(len(times), *starts.shape).swapaxes(0, 1)

    def chosen(rows: Array) -> Trajectories:
        own: dict[str, Any] = {name: values[rows] for name, values in (drives or {}).items()}
        return Trajectories(runs[rows], times, **(names | own))

    return Experiment(chosen(~test), chosen(test))


def differences(v: Array) -> tuple[Array, Array]:
    """Central `v_ζ` and `v_ζζ` along the last axis. Mirroring at the ends makes `v_ζ = 0` there."""
    cells = v.shape[-1] - 1
    steps = np.diff(v, prepend=v[..., 1:2], append=v[..., -2:-1])
    left, right = steps[..., :-1], steps[..., 1:]
    return (left + right) * (cells / 2), (right - left) * cells**2
