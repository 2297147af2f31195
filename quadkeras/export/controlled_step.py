"""One step of any length, as Runge–Kutta substeps that keep their error in bounds."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from quadkeras.layers.stepping.rollout import runge_kutta
from quadkeras.utils.typing import Tensor

TOLERANCE = {tf.float64: 1e-9, tf.float32: 3e-7}
# A component far below the largest one is held to this share of the largest.
SMALL = 1e-3
# The tries that a sample gets before its substep is judged hopeless.
PATIENCE = 100

# The time derivative at states `(..., batch, n)` and times `(..., batch, 1)` since the step began.
Rates = Callable[[Tensor, Tensor], Tensor]


def rk4(rates: Rates, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
    """States after one classical step `h` from the time `t`."""
    # LiteRT's converter gives a product with 0 the wrong shape, so the graph holds none.
    slope, _ = runge_kutta(lambda stage, node: rates(stage, t + node * h if node else t), x, h)
    return x + h * slope


def controlled_step(
    rates: Rates, x: Tensor, dt: Tensor, budget: int, hopeless: float = 0.0, reach: float = np.inf
) -> tuple[Tensor, Tensor, Tensor]:
    """States `(batch, n)` on the way to `dt` `(batch,)`; the time each has left; which stalled.

    Each sample has its own substep, sized by comparing one RK4 step with two of half the length.
    It stops after `budget` tries, or when its substep stays below the share `hopeless` of `dt`.
    No substep starts or ends at a state as large as `reach`.
    """
    dt, tolerance, real = dt[:, None], TOLERANCE[x.dtype], np.finfo(x.dtype.as_numpy_dtype)
    # Without a floor, a decay to 0 would be followed through hundreds of decades.
    floor = tolerance**2 * largest(tf.abs(x)) + real.tiny

    def active(tries: Tensor, t: Tensor, h: Tensor) -> Tensor:
        going = (t < dt) & (t + h > t)
        if not hopeless:  # no product with 0, as in `rk4`
            return going
        return going & ((tries < PATIENCE) | (h >= hopeless * (dt - t)))

    def running(tries: Tensor, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
        return (tries < budget) & tf.reduce_any(active(tries, t, h))

    def attempt(tries: Tensor, x: Tensor, t: Tensor, wanted: Tensor) -> tuple[Tensor, ...]:
        moves, last, h = active(tries, t, wanted), wanted >= dt - t, tf.minimum(wanted, dt - t)
        coarse, half = tf.unstack(rk4(rates, tf.stack([x, x]), t, tf.stack([h, h / 2])), 2)
        fine = rk4(rates, half, t + h / 2, h / 2)
        error, size = (fine - coarse) / 15, tf.maximum(tf.abs(x), tf.abs(fine))
        ratios = tf.abs(error) / (tolerance * (size + SMALL * largest(size)) + floor)
        ratio = largest(tf.where((ratios < real.max) & (size < reach), ratios, real.max))
        good = moves & (ratio <= 1)
        x = tf.ensure_shape(tf.where(good, fine + error, x), x.shape)
        t = tf.where(good, tf.where(last, dt, t + h), t)
        following = h * tf.clip_by_value(0.9 * ratio**-0.2, 0.1, 4.0)
        return tries + 1, x, t, tf.where(moves, following, wanted)

    _, x, t, h = tf.while_loop(running, attempt, (0, x, tf.zeros_like(dt), dt))
    return x, (dt - t)[:, 0], ((t < dt) & (t + h <= t))[:, 0]


def largest(values: Tensor) -> Tensor:
    """The largest of each row, as a column."""
    return tf.reduce_max(values, axis=1, keepdims=True)
