"""State estimation from noisy, partial measurements."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems.driven import DrivenSystem, System
from quadkeras.systems.observation import Observation
from quadkeras.systems.sensitivity import Flow
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# Variances below are shares of each state's prior variance.
# What each pass adds to a sample's drift. It damps the early passes: the path may follow the
# measurements while its linearisation is poor, and is then drawn on to the model.
SLACKS = (1e-2, 1e-3, 1e-5, 1e-8, 0.0, 0.0, 0.0, 0.0)
# The least noise and drift, and the least prior variance, which keep the covariances invertible.
FLOOR, PRIOR_FLOOR = 1e-12, 1e-6
# In deviations: the most that a pass moves a state, and a move that counts as none.
LONGEST_MOVE, SETTLED = 2.0, 1e-6


def estimate(
    system: System,
    observation: Observation,
    past: Array,
    times: Array,
    signal: Signal | None = None,
    parameters: ArrayLike | None = None,
) -> Array:
    """The likeliest states `(w, n)` at `times[:w]`, given all of the measurements `past`.

    It is the iterated extended Kalman smoother, which is Gauss–Newton on the whole past (Bell,
    "The iterated Kalman smoother as a Gauss–Newton method", SIAM J. Optim. 4, 1994). The first
    pass linearises about the filter's own estimate, and each later one about the last path.

    Args:
        system: in the coordinates that `observation` describes.
        observation: the prior, the noise, the drift, the dead time and the feedthrough.
        past: `(w, r)`, in the system's measured coordinates, NaN where missing.
        times: at least `w` of them, increasing.
        signal: the inputs as they were recorded, not delayed.
        parameters: one vector, if the system has any.
    """
    times, r = np.asarray(times, np.float64)[: len(past)], observation.measured
    if isinstance(system, DrivenSystem) and system.layout.parameters:
        system = system.at(system._parameters(parameters, ()))
    if signal is not None:
        signal = delayed(signal, observation.delay)
        past = past - signal(times) @ observation.feedthrough.T
    mean, scale, grid = observation.mean, deviations(observation), _grid(times, signal)
    rows, unit, steps = grid.searchsorted(times), np.eye(len(mean)), np.diff(grid)[:, None]
    y = np.full((len(grid), r), np.nan)
    y[rows] = (past - mean[:r]) / scale[:r]
    prior = observation.covariance / np.outer(scale, scale) + PRIOR_FLOOR * unit
    noise = np.maximum((observation.noise / scale[:r]) ** 2, FLOOR)
    drift = steps * observation.drift / scale**2 + FLOOR
    shares = steps / np.diff(times)[times.searchsorted(grid[1:]) - 1, None]
    flow = Flow(system, signal, mean, scale)

    def about_estimate(k: int, z: Array) -> tuple[Array, Array]:
        end, F = flow(z[None], grid[k : k + 2])
        return end[0], F[0]

    def about_path(k: int, z: Array) -> tuple[Array, Array]:
        return ends[k] + slopes[k] @ (z - path[k]), slopes[k]

    with np.errstate(all="ignore"):
        path = _smooth(about_estimate, y, prior, noise, drift + SLACKS[0] * shares)
        for slack in SLACKS[1:] if len(grid) > 1 else ():
            ends, slopes = flow(path[:-1], grid)
            move = _smooth(about_path, y, prior, noise, drift + slack * shares) - path
            size = abs(move).max()
            path = path + move / max(size / LONGEST_MOVE, 1.0)
            if size < SETTLED and not slack:
                break
    return mean + scale * path[rows]


def likeliest(observation: Observation, y: Array, u: Array | None = None) -> Array:
    """The states `(..., n)` that measure exactly `y` `(..., r)`, at the delayed inputs `u`.

    The hidden ones are their mean given the measured ones.
    """
    r, mean, scale = observation.measured, observation.mean, deviations(observation)
    seen = y if u is None else y - u @ observation.feedthrough.T
    P = observation.covariance / np.outer(scale, scale)
    gain = np.linalg.solve(P[:r, :r] + PRIOR_FLOOR * np.eye(r), P[:r, r:])
    hidden = mean[r:] + (seen - mean[:r]) / scale[:r] @ gain * scale[r:]
    return np.concatenate([seen, hidden], axis=-1)


def measure(observation: Observation, z: Array, u: Array | None = None) -> Array:
    """The measurements `(..., r)` of states `z`, at inputs `u` that are already delayed."""
    y = z[..., : observation.measured]
    return y if u is None else y + u @ observation.feedthrough.T


def delayed(signal: Signal, delay: Array) -> Signal:
    """Each input `delay` later. Before its first sample, an input has that sample's value."""
    if not np.any(delay):
        return signal
    first, last = signal.times[[0, -1]]

    def values(t: ArrayLike) -> Array:
        return np.diagonal(signal(np.maximum(np.subtract.outer(t, delay), first)), 0, -2, -1)

    if signal.function:
        return Signal(values, signal.times)
    knots = np.unique(np.add.outer(signal.times, delay))
    knots = knots[np.diff(knots, append=np.inf) > signal.blur]
    knots = np.unique([first, *knots[_apart(knots, signal.times[[0, -1]], signal.blur)], last])
    return Signal(values(knots), knots, "hold" if signal.hold else "linear")


def _smooth(
    step: Callable[[int, Array], tuple[Array, Array]],
    y: Array,
    prior: Array,
    noise: Array,
    drift: Array,
) -> Array:
    """A Kalman filter forward and the Rauch–Tung–Striebel smoother back, from a mean of 0.

    `step(k, z)` gives the state after `z` and its Jacobian.
    """
    (count, r), n = y.shape, len(prior)
    seen, unit, R = np.isfinite(y), np.eye(n), np.diag(noise)
    # A missing measurement is one that says nothing of the state: its row of C is 0.
    y, Cs, Qs = np.where(seen, y, 0.0), seen[:, :, None] * unit[:r], drift[:, :, None] * unit
    ahead, path = np.zeros((2, count, n))
    spreads, links = np.zeros((2, count, n, n))
    z, P = np.zeros(n), prior
    for k, C in enumerate(Cs):
        if k:
            z, F = step(k - 1, z)
            links[k] = F @ P
            P = links[k] @ F.T + Qs[k - 1]
            if not z @ z + P.trace() < 1e30:  # The model diverged, so the filter starts afresh.
                z, P, links[k] = np.zeros(n), prior, 0.0
            P = P * (1 + 1e-14 * unit)  # Rounding must not make a large P singular.
        ahead[k], spreads[k], CP = z, P, C @ P
        K = np.linalg.solve(CP @ C.T + R, CP).T
        z, kept = z + K @ (y[k] - C @ z), unit - K @ C
        path[k], P = z, kept @ P @ kept.T + K * noise @ K.T  # Joseph's form stays positive.
    gains = np.linalg.solve(spreads, links)
    for k in range(count - 1, 0, -1):
        path[k - 1] += (path[k] - ahead[k]) @ gains[k]
    return path


def deviations(observation: Observation) -> Array:
    """Each state's prior deviation; for one that never moved, its size."""
    spread, size = np.sqrt(abs(observation.covariance.diagonal())), abs(observation.mean)
    return np.where(spread > 1e-14 * size, spread, np.where(size > 0, size, 1.0))


def _grid(times: Array, signal: Signal | None) -> Array:
    """`times`, and those between them at which the inputs jump or bend."""
    if signal is None or signal.function:
        return times
    return np.union1d(times, signal.times[_apart(signal.times, times, signal.blur)])


def _apart(knots: Array, times: Array, blur: float) -> Array:
    """Which `knots` lie between two of `times`, and are neither of them but for rounding."""
    after = times.searchsorted(knots - blur)
    return (after == times.searchsorted(knots + blur, "right")) & (after > 0) & (after < len(times))
