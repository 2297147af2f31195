"""One step of any length, as Runge–Kutta substeps that keep their error in bounds."""

import numpy as np
import tensorflow as tf

from quadkeras.layers.products import rhs
from quadkeras.layers.rollout import runge_kutta
from quadkeras.typing import Tensor

TOLERANCE = 1e-9
BUDGET = 50_000
# A component far below the largest one is held to this share of the largest.
SMALL = 1e-3


def controlled_step(coefficients: Tensor, x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """States `(batch, n)` after `dt` `(batch,)`; whether any diverged; whether any is unfinished.

    Each sample has its own substep, sized by comparing one RK4 step with two of half the length.
    """
    dt = dt[:, None]
    # Without a floor, a decay to 0 would be followed through hundreds of decades.
    floor = TOLERANCE**2 * _largest(tf.abs(x)) + np.finfo(np.float64).tiny

    def rk4(x: Tensor, h: Tensor) -> Tensor:
        return x + h * runge_kutta(lambda stage: rhs(coefficients, stage), x, h)[0]

    def stalled(t: Tensor, h: Tensor) -> Tensor:
        return tf.reduce_any((t < dt) & (t + h <= t))

    def running(tries: Tensor, x: Tensor, t: Tensor, h: Tensor) -> Tensor:
        return (tries < BUDGET) & tf.reduce_any(t < dt) & ~stalled(t, h)

    def attempt(tries: Tensor, x: Tensor, t: Tensor, h: Tensor) -> tuple[Tensor, ...]:
        last = h >= dt - t
        h = tf.minimum(h, dt - t)
        coarse, half = tf.split(rk4(tf.concat([x, x], 0), tf.concat([h, h / 2], 0)), 2)
        fine = rk4(half, h / 2)
        error, size = (fine - coarse) / 15, tf.maximum(tf.abs(x), tf.abs(fine))
        ratios = tf.abs(error) / (TOLERANCE * (size + SMALL * _largest(size)) + floor)
        ratio = _largest(tf.where(tf.math.is_finite(ratios), ratios, np.float64(np.inf)))
        good = ratio <= 1
        x = tf.ensure_shape(tf.where(good, fine + error, x), x.shape)
        t = tf.where(good, tf.where(last, dt, t + h), t)
        return tries + 1, x, t, h * tf.clip_by_value(0.9 * ratio**-0.2, 0.1, 4.0)

    _, x, t, h = tf.while_loop(running, attempt, (0, x, tf.zeros_like(dt), dt))
    return x, stalled(t, h), tf.reduce_any(t < dt)


def _largest(values: Tensor) -> Tensor:
    return tf.reduce_max(values, axis=1, keepdims=True)
