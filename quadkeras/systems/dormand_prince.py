"""Many starts at once by Dormand and Prince's pair of order 8, each with its own step.

The method is DOP853 of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I.
"""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import DOP853

from quadkeras.systems.field import Evaluator, VectorField
from quadkeras.systems.lsoda import SMALLEST_STEP
from quadkeras.utils.typing import Array

# Stages 0 to 11 make the step, 12 is the slope at its end, and 13 to 15 serve interpolation.
_TABLEAU = np.zeros((16, 16))
_TABLEAU[:12, :12] = DOP853.A
_TABLEAU[12, :12] = DOP853.B
_TABLEAU[13:] = DOP853.A_EXTRA
_ERRORS = np.stack([DOP853.E5, DOP853.E3])
# The method is stable up to about 6 in step × rate. Steps near that are not set by accuracy.
_STIFF = 4.0
_CHECK_EVERY = 25
# The stages near a third and two thirds of the step, and at its end.
_THIRDS = _TABLEAU[[5, 8, 12], :12]


def integrate(
    field: VectorField,
    times: Array,
    rtol: float,
    atol: Array,
    max_steps: int,
    first_steps: Array,
    out: Array,
) -> Iterator[int]:
    """Fill `out` `(batch, T, n)` from its first row, at `times` `(T,)`, which begin at 0.

    Yields:
        Each start that it abandons as stiff, diverging, too slow or near a guard, at once.
    """
    if len(times) == 1:
        return
    end = times[-1]
    # Each of these has one entry, on its last axis, for each start that is still running.
    rows: Array = np.arange(len(out))
    x = out[:, 0].T.copy()
    atol = atol.T.copy()
    h = first_steps
    t: Array = np.zeros(len(out))
    filled: Array = np.ones(len(out), dtype=int)
    stiff_steps: Array = np.zeros(len(out))
    evaluator = field.evaluator((len(out),))
    stepper = _Stages(evaluator, x)

    for step in range(1, max_steps + 1):
        last = h >= end - t
        h = np.where(last, end - t, h)
        new, error, stiffness = stepper.attempt(x, h, rtol, atol)
        good = error <= 1
        reached = np.where(good, np.where(last, end, t + h), t)

        due = times.searchsorted(reached, "right") - filled
        broken = np.zeros(len(rows), dtype=bool)
        if field.watch:
            points = x + h * (_THIRDS @ stepper.flat[:12]).reshape(-1, *x.shape)
            broken = good & field.watch.is_near(points if step > 1 else np.r_[points, x[None]])
        if due.any():
            series = stepper.interpolant(x, new, h)
            # No weight is above 1, so the values are finite where this sum is.
            broken |= (due > 0) & ~np.isfinite(np.einsum("ijk->i", np.abs(series)))
            _interpolate(out, times, rows, filled, due, t, h, series)
            filled = filled + due

        x = np.where(good, new, x)
        t = reached
        np.copyto(stepper.slopes[0], stepper.slopes[12], where=good)
        h = h * np.fmin(np.fmax(0.9 * error**-0.125, 0.2), 10.0)
        stiff_steps += stiffness > _STIFF

        done = good & last & ~broken
        abandoned = broken | ~(h > SMALLEST_STEP * t)
        if step % _CHECK_EVERY == 0:
            # A large batch shares the cost of a step, and so can afford more of them.
            affordable = 1000 * len(rows) / (len(rows) + 40)
            abandoned |= (stiff_steps > _CHECK_EVERY / 2) & (end - t > affordable * h)
            stiff_steps[:] = 0
            if step >= 20 * _CHECK_EVERY:  # At this speed it would run out of steps.
                abandoned |= t * max_steps < end * step
        yield from rows[abandoned & ~done].tolist()

        keep = ~(done | abandoned)
        if not keep.any():
            return
        if not keep.all():
            running = rows, x, atol, h, t, filled, stiff_steps
            rows, x, atol, h, t, filled, stiff_steps = (a.compress(keep, -1) for a in running)
            evaluator.resize((len(rows),))
            stepper = _Stages(evaluator, x)
    yield from rows.tolist()


def _interpolate(
    out: Array,
    times: Array,
    rows: Array,
    filled: Array,
    due: Array,
    t: Array,
    h: Array,
    series: Array,
) -> None:
    """Write into `rows` of `out` the `due` states after those `filled`, from steps `h` at `t`."""
    # NumPy scatters a state far quicker as one item than as a row of numbers.
    state = np.dtype((np.void, out[0, 0].nbytes))
    states = out.view(state)[..., 0]
    while due.any():
        # Each round fills a rectangle, of which about half is needed.
        some = np.flatnonzero(due)
        ahead = np.arange(min(due.max(), 2 * due.sum() // len(some)))
        index = np.minimum(filled[some, None] + ahead, (filled + due - 1)[some, None])
        fraction = (times.take(index) - t[some, None]) / h[some, None]
        values = _weights(fraction) @ series[some]
        states[rows[some, None], index] = values.view(state)[..., 0]
        taken = np.minimum(due, len(ahead))
        filled = filled + taken
        due = due - taken


def _weights(fraction: Array) -> Array:
    """Return the weights `(..., 8)` of the interpolant's terms at a `fraction` of the step."""
    factors = fraction, 1 - fraction
    weights = np.empty((8, *fraction.shape))
    weights[0] = 1.0
    for order in range(7):
        np.multiply(weights[order], factors[order % 2], out=weights[order + 1])
    return np.moveaxis(weights, 0, -1)


class _Stages:
    """The stages of one step from states `(n, batch)`."""

    def __init__(self, evaluator: Evaluator, x: Array) -> None:
        self.evaluate = evaluator.evaluate
        self.state = evaluator.states
        self.slopes = np.empty((16, *x.shape))
        self.flat = self.slopes.reshape(16, -1)
        self.state[:] = x
        self.evaluate(self.slopes[0])

    def attempt(self, x: Array, h: Array, rtol: float, atol: Array) -> tuple[Array, Array, Array]:
        """Return the new states, their errors over the tolerance, and step × the fastest rate."""
        self._stages(x, h, range(1, 12))
        nearby = self.state.copy()
        self._stages(x, h, range(12, 13))
        new = self.state.copy()
        weight = 1 / (atol + rtol * np.maximum(np.abs(x), np.abs(new)))
        errors = (_ERRORS @ self.flat[:13]).reshape(2, *x.shape) * (h * weight)
        fifth, third = np.square(errors).sum(axis=1)
        error = fifth / np.sqrt(fifth + 0.01 * third + 1e-300)
        # Stages 11 and 12 share their time, so their difference probes the Jacobian.
        rise = np.square((self.slopes[12] - self.slopes[11]) * (h * weight)).sum(axis=0)
        run = np.square((new - nearby) * weight).sum(axis=0)
        return new, error, np.sqrt(rise / run)

    def interpolant(self, x: Array, new: Array, h: Array) -> Array:
        """Return the terms `(batch, 8, n)` of each start's polynomial over the last attempt."""
        self._stages(x, h, range(13, 16))
        change = new - x
        first = h * self.slopes[0]
        final = h * self.slopes[12]
        higher = h * (DOP853.D @ self.flat).reshape(4, *x.shape)
        series = np.array([x, change, first - change, 2 * change - first - final, *higher])
        return series.transpose(2, 0, 1).copy()

    def _stages(self, x: Array, h: Array, stages: range) -> None:
        for stage in stages:
            np.dot(_TABLEAU[stage, :stage], self.flat[:stage], out=self.state.reshape(-1))
            self.state *= h
            self.state += x
            self.evaluate(self.slopes[stage])
