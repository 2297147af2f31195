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
# Tries an interval: when running out is an error, and when bounded steps can take over.
BUDGET, BOUNDED_BUDGET = 50_000, 10_000
# After this many tries, they take over from a substep below this share of the time left.
PATIENCE, HOPELESS = 100, 1e-6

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
    """States `(batch, n)` on the way to `dt` `(batch, 1)`; the time each has left; which stalled.

    Each sample has its own substep, sized by comparing one RK4 step with two of half the length
    (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4). Those
    that are `covered` by a proof give up sooner.
    """
    tolerance, real, reach = TOLERANCE[x.dtype], np.finfo(x.dtype.as_numpy_dtype), REACH[x.dtype]
    # Without a floor, a decay to 0 would be followed through hundreds of decades.
    floor = tolerance**2 * largest(tf.abs(x)) + real.tiny

    def active(tries: Tensor, t: Tensor, h: Tensor) -> Tensor:
        going = (t < dt) & (t + h > t)
        if covered is None:
            return going
        hopeful = (tries < PATIENCE) | (h >= HOPELESS * (dt - t))
        return going & (~covered | (hopeful & (tries < BOUNDED_BUDGET)))

    def running(tries: Tensor, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
        return (tries < BUDGET) & tf.reduce_any(active(tries, t, h))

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
    return x, dt - t, (t < dt) & (t + h <= t)
