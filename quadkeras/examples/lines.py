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
    is_test: Array,
    rtol: float = 1e-10,
    force: Callable[[float], Array] | None = None,
    drives: dict[str, Array] | None = None,
    **names: Any,
) -> Experiment:
    """Integrate a run from each start, and split the runs into training and test data.

    Args:
        rate: `v_t` from `v`. It acts on the last axis, and may couple each point with its two
            neighbours only.
        starts: `(runs, points)`.
        times: `(T,)`.
        is_test: `(runs,)`, which runs are held out.
        rtol: the solver's relative tolerance.
        force: of the time, gives `(runs, points)` to add to `rate`.
        drives: the `inputs` or `parameters` of `Trajectories`, with a row for each run.
        **names: further arguments of `Trajectories`, the same for every run.

    Returns:
        An `Experiment` with no `system`.
    """

    def flat_rate(flat_v: Array, t: float) -> Array:
        v = flat_v.reshape(starts.shape)
        forcing = force(t) if force else 0
        return (rate(v) + forcing).ravel()

    # The runs form one long state with a tridiagonal Jacobian, which LSODA exploits.
    atol = rtol * np.abs(starts).max() / 4
    flat = odeint(flat_rate, starts.ravel(), times, ml=1, mu=1, rtol=rtol, atol=atol, mxstep=10_000)
    runs = flat.reshape(len(times), *starts.shape).swapaxes(0, 1)

    def trajectories(chosen: Array) -> Trajectories:
        arguments = dict(names)
        for name, values in (drives or {}).items():
            arguments[name] = values[chosen]
        return Trajectories(runs[chosen], times, **arguments)

    return Experiment(train=trajectories(~is_test), test=trajectories(is_test))


def differences(v: Array) -> tuple[Array, Array]:
    """Return central differences for `v_ζ` and `v_ζζ`, along the last axis.

    `v` is mirrored at the ends, which makes `v_ζ = 0` there.
    """
    cells = v.shape[-1] - 1
    steps = np.diff(v, prepend=v[..., 1:2], append=v[..., -2:-1])
    backward = steps[..., :-1]
    forward = steps[..., 1:]
    slope = (backward + forward) * (cells / 2)
    curvature = (forward - backward) * cells**2
    return slope, curvature
