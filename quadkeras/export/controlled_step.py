"""One step of any length, as Runge–Kutta substeps that keep their error in bounds."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from quadkeras.export.precision import REACH
from quadkeras.layers.stepping.splitting import largest
from quadkeras.systems.rk4 import NODES, rk4_step
from quadkeras.utils.typing import Tensor

TOLERANCE = {tf.float64: 1e-9, tf.float32: 3e-7}
# A component far below the largest one is held to this share of the largest.
SMALL = 1e-3
# The most tries for one interval: when running out is an error, and when bounded steps take over.
BUDGET = 50_000
BOUNDED_BUDGET = 10_000
# After `PATIENCE` tries, they take over once a substep is below this share of the time left.
PATIENCE = 100
HOPELESS = 1e-6

# The time derivative at states `(..., batch, n)` and times `(..., batch, 1)` since the step began.
Rates = Callable[[Tensor, Tensor], Tensor]


def rk4(rates: Rates, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
    """Return the states after one classical step `h` from the time `t`."""

    def stage_rates(y: Tensor, stage: int) -> Tensor:
        # LiteRT's converter gives a product with 0 the wrong shape, so the graph holds none.
        return rates(y, t + NODES[stage] * h if stage else t)

    return rk4_step(stage_rates, x, h)


def controlled_step(
    rates: Rates, x: Tensor, dt: Tensor, covered: Tensor = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Integrate by RK4 with step doubling, and with a substep of its own for each sample.

    The error is estimated by comparing one RK4 step with two of half the length (Hairer, Nørsett
    and Wanner, Solving Ordinary Differential Equations I, section II.4).

    Args:
        rates: the right-hand side.
        x: `(batch, n)`, the starts.
        dt: `(batch, 1)`, how far to go.
        covered: `(batch, 1)`, the samples that a proof covers. They give up sooner, since bounded
            steps can finish their interval.

    Returns:
        The states that were reached, the time that each has left, and which have stalled: their
        substep is too short to advance the time.
    """
    tolerance = TOLERANCE[x.dtype]
    # Without a floor, a decay to 0 would be followed through hundreds of decades.
    floor = tolerance**2 * largest(tf.abs(x)) + np.finfo(x.dtype.as_numpy_dtype).tiny

    def is_active(tries: Tensor, t: Tensor, h: Tensor) -> Tensor:
        can_advance = (t < dt) & (t + h > t)
        if covered is None:
            return can_advance
        may_finish = (tries < PATIENCE) | (h >= HOPELESS * (dt - t))
        is_worth_trying = may_finish & (tries < BOUNDED_BUDGET)
        return can_advance & (~covered | is_worth_trying)

    def any_active(tries: Tensor, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
        return (tries < BUDGET) & tf.reduce_any(is_active(tries, t, h))

    def attempt(tries: Tensor, x: Tensor, t: Tensor, proposed_h: Tensor) -> tuple[Tensor, ...]:
        active = is_active(tries, t, proposed_h)
        is_last = proposed_h >= dt - t
        h = tf.minimum(proposed_h, dt - t)

        whole_and_half = rk4(rates, tf.stack([x, x]), t, tf.stack([h, h / 2]))
        coarse, halfway = tf.unstack(whole_and_half, 2)
        fine = rk4(rates, halfway, t + h / 2, h / 2)
        error = (fine - coarse) / 15  # Richardson's estimate for a method of order 4.
        ratio = _error_ratio(error, x, fine, floor)

        accepted = active & (ratio <= 1)
        x = tf.ensure_shape(tf.where(accepted, fine + error, x), x.shape)
        t_after = tf.where(is_last, dt, t + h)
        t = tf.where(accepted, t_after, t)
        next_h = h * tf.clip_by_value(0.9 * ratio**-0.2, 0.1, 4.0)
        return tries + 1, x, t, tf.where(active, next_h, proposed_h)

    _, x, t, h = tf.while_loop(any_active, attempt, (0, x, tf.zeros_like(dt), dt))
    stalled = (t < dt) & (t + h <= t)
    return x, dt - t, stalled


def _error_ratio(error: Tensor, start: Tensor, end: Tensor, floor: Tensor) -> Tensor:
    """Return each sample's largest error over what is allowed. NaN and overflow count as huge."""
    huge = np.finfo(start.dtype.as_numpy_dtype).max
    size = tf.maximum(tf.abs(start), tf.abs(end))
    allowed = TOLERANCE[start.dtype] * (size + SMALL * largest(size)) + floor
    ratios = tf.abs(error) / allowed
    is_finite = (ratios < huge) & (size < REACH[start.dtype])
    return largest(tf.where(is_finite, ratios, huge))
