"""RK4 roll-outs over many windows at once, and their exact derivatives."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dsyrk, ssyrk

from quadkeras.fitting.runs import Runs, some_states
from quadkeras.fitting.windows import Windows
from quadkeras.systems import terms
from quadkeras.systems.driven import System, layout_of, midway
from quadkeras.utils.typing import Array

# A mean squared error, in scaled states, that only a diverging forecast reaches.
DIVERGED = 1e4
# RK4's stages from last to first, and how far the next one steps along each.
_STAGES = ((3, 0.0), (2, 1.0), (1, 0.5), (0, 0.5))


def accurate_step(system: System, runs: Runs, error: float) -> float:
    """An RK4 step that is stable on the data, and adds little to a relative `error`."""
    x, system = some_states(runs), midway(system)
    stable = 1.5 / max(np.abs(np.linalg.eigvals(system.jacobian(x))).max(), 3.0)
    one, two = (
        next(legs(system, Windows(x, steps, np.empty((*steps.shape, 3, 0)), x, x)))[0]
        for steps in (np.full((len(x), 1, k), stable / k) for k in (1, 2))
    )
    drift = np.sqrt(np.mean(np.sum((one - two) ** 2, axis=1))) / stable
    # The drift in a unit of time falls with the step's fourth power.
    return float(stable * np.clip((error / 20 / (drift + 1e-300)) ** 0.25, 0.05, 1))


def window_errors(system: System, windows: Windows) -> Array:
    """Each forecast's mean squared error, capped for those that diverge."""
    known = np.isfinite(windows.targets)
    with np.errstate(all="ignore"):
        ends = np.stack([x for x, _ in legs(system, windows)], axis=1)
        errors = np.mean(
            (windows.weights * (ends - windows.targets)) ** 2, axis=(1, 2), where=known
        )
    return np.fmin(errors, DIVERGED)


def trimmed_root(errors: Array) -> float:
    """The root of the mean of squared `errors`, with the worst tenth cut down to the rest's."""
    return float(np.sqrt(np.minimum(errors, np.quantile(errors, 0.9)).mean()))


def normal_equations(
    system: System, windows: Windows, weights: Array, dtype: type = np.float64, rough: bool = False
) -> tuple[Array, Array]:
    """`JᵀJ` and `Jᵀr` of `weights @ window_errors`, for the flattened coefficients.

    `dtype` is that of `J` alone, so rounding only bends the way to the optimum. A `rough` `JᵀJ`
    is formed in float32, and is of use only with damping.
    """
    size = system.coefficients.size
    square, narrow = (ssyrk, np.float32) if rough else (dsyrk, np.float64)
    hessian, gradient = np.zeros((size, size), narrow, order="F"), np.zeros(size)
    known = np.isfinite(windows.targets)
    roots = np.sqrt(weights / known.sum(axis=(1, 2)))
    roots = np.where(known, roots[:, None, None] * windows.weights, 0.0).astype(narrow)
    for leg, (x, by_coefficients, _) in enumerate(sensitivities(system, windows, dtype=dtype)):
        J = (by_coefficients * roots[:, leg, :, None]).reshape(-1, size)
        hessian = square(1.0, J.T, 1.0, hessian, overwrite_c=True)
        errors = np.nan_to_num(x - windows.targets[:, leg]) * roots[:, leg]
        gradient += errors.ravel().astype(narrow) @ J
    return (hessian + np.triu(hessian, 1).T).astype(np.float64), gradient


def legs(system: System, windows: Windows) -> Iterator[tuple[Array, list[Array]]]:
    """For each leg, the states at its end and the monomials at each RK4 stage on the way."""
    n, coefficients, layout = system.n, system.coefficients, layout_of(system)
    i, j = terms.pairs(n + 1)
    # States by windows, so that products take whole rows.
    x, padded = windows.starts.T, np.ones((n + 1, len(windows.starts)))

    plain, all_drives = layout.is_plain, windows.drives.transpose(1, 2, 3, 0, 4)

    def slope(at: Array, drive: Array) -> Array:
        padded[1:] = at
        stages.append(padded[i] * padded[j] if plain else layout.features(at.T, drive).T)
        return coefficients @ stages[-1]

    for steps, drives in zip(windows.steps.transpose(1, 2, 0), all_drives, strict=True):
        stages: list[Array] = []
        for h, (begin, middle, end) in zip(steps, drives, strict=True):
            k1 = slope(x, begin)
            k2 = slope(x + h / 2 * k1, middle)
            k3 = slope(x + h / 2 * k2, middle)
            k4 = slope(x + h * k3, end)
            x = x + h / 6 * (k1 + k4 + 2 * (k2 + k3))
        yield x.T, stages


def sensitivities(
    system: System, windows: Windows, columns: Array | slice = slice(None), dtype: type = np.float64
) -> Iterator[tuple[Array, Array, Array]]:
    """For each leg: the states at its end, and their derivatives by coefficients and by the start.

    The first are `(windows, n, k)`, for the flattened coefficients in `columns`.

    Within a leg only `n × n` matrices are carried, backwards. The wide derivative is touched once
    a leg, which is what makes long windows cheap.
    """
    count, n = windows.starts.shape
    total: Array = np.zeros((count, n, system.coefficients.ravel()[columns].size), dtype)
    identity: Array = np.broadcast_to(np.eye(n, dtype=dtype), (count, n, n))
    by_start = identity
    used, bends = _jacobian_table(system)
    bends = bends.astype(dtype)
    steps: Array = windows.steps.astype(dtype)
    for leg, (x, stages) in enumerate(legs(system, windows)):
        features: Array = np.array(stages, dtype)
        jacobians = (features[:, used].mT @ bends).reshape(len(stages), count, n, n)
        by_slopes, flow = np.empty_like(jacobians), identity
        for step in reversed(range(steps.shape[2])):
            h = steps[:, leg, step, None, None]
            sixth = h / 6 * flow
            third, through, flow = 2 * sixth, sixth, flow.copy()
            for stage, reach in _STAGES:
                own, slope = sixth if stage in (0, 3) else third, by_slopes[4 * step + stage]
                slope[:] = own + h * reach * through if reach else own
                through = slope @ jacobians[4 * step + stage]
                flow += through
        stacked = by_slopes.reshape(len(stages), count, -1).transpose(1, 2, 0)
        direct = stacked @ np.ascontiguousarray(features.transpose(2, 0, 1))
        total = flow @ total
        total += direct.reshape(count, n, -1)[..., columns]
        by_start = flow @ by_start
        yield x, total, by_start


def _jacobian_table(system: System) -> tuple[Array, Array]:
    """The features that the Jacobian is linear in, and their `(k, n * n)` coefficients."""
    layout, n = layout_of(system), system.n
    blocks, still = system.coefficients.reshape(n, layout.blocks, -1), np.zeros((n, n))
    table = np.stack([blocks @ layout.feature_rate(still, axis) for axis in np.eye(n)], axis=1)
    used = np.flatnonzero(layout.degrees.sum(axis=0) < 2)
    return used, table.reshape(n * n, -1)[:, used].T
