"""How an exported model crosses one interval by Runge–Kutta. Subclasses keep a proof."""

from collections.abc import Callable
from dataclasses import dataclass

import tensorflow as tf

from quadkeras.export.controlled_step import Rates, controlled_step, rk4
from quadkeras.export.precision import REACH, below, rounded
from quadkeras.export.snapshot import Snapshot
from quadkeras.layers.field import TensorField, pick_columns
from quadkeras.layers.stepping.splitting import LIMIT, largest, repeat
from quadkeras.utils.typing import Tensor

# A sample's fault. Below 1 it arrived, and at 0 by the system's own equations.
GUARDED, OUT_OF_BUDGET, DIVERGED = 0.5, 1, 2
# The steps, safe at any length, that cross what Runge–Kutta has left of an interval.
FALLBACK_STEPS = 256


@dataclass(frozen=True, eq=False)
class Interval:
    """Lengths `dt` `(batch, 1)`, and any drives at their two `ends`: inputs, then parameters."""

    dt: Tensor
    ends: tuple[Tensor, ...]

    def drive(self, t: Tensor) -> Tensor:
        """The drives at the time `t` since the start, or None for a plain system."""
        if not self.ends:
            return None
        first, last = self.ends
        return first + t / tf.maximum(self.dt, 1 / LIMIT[first.dtype]) * (last - first)

    def rates(self, rates: Callable[[Tensor, list[Tensor]], Tensor], since: Tensor = None) -> Rates:
        """`rates` of rows and their drives, as a function of the time from `since` on."""

        def stage(x: Tensor, t: Tensor) -> Tensor:
            drive = self.drive(t if since is None else since + t)
            if x.shape.rank == 2:
                return rates(x, [] if drive is None else [drive])
            if drive is not None and drive.shape.rank == 2:  # two trial steps that start together
                drive = tf.stack([drive, drive])
            rows, *drives = (tf.reshape(v, (-1, v.shape[-1])) for v in (x, drive) if v is not None)
            return tf.reshape(rates(rows, drives), (2, -1, x.shape[-1]))

        return stage


class Stepping:
    """Steps in a snapshot's `w` and unit of time.

    Attributes:
        field: the right-hand side, with its coefficients as the file holds them.
        cross: from states `(batch, n)`, steps `(batch, 1)`, the states' `size`, and any drives at
            the step's start and end: the new states, their size, and each one's fault. A roll-out
            hands the size on, so that its rounding does not add up.
    """

    def __init__(self, model: Snapshot, dtype: tf.DType, substeps: int | None) -> None:
        self.layout = model.layout
        self.substeps = substeps
        self.field = TensorField(model.layout.library, rounded(model.table, dtype))
        ends = [] if self.layout.is_plain else [len(self.layout.drive_scales)] * 2
        specs = [tf.TensorSpec((None, width), dtype) for width in (self.layout.n, 1, 1, *ends)]

        def cross(w: Tensor, dt: Tensor, size: Tensor, *ends: Tensor) -> tuple[Tensor, ...]:
            return self._cross(w, size, Interval(dt, ends))

        # Traced once, for all of an export's functions.
        self.cross = tf.function(cross, specs, autograph=False)

    def rates(self, w: Tensor, drives: list[Tensor]) -> Tensor:
        """The time derivative at `w` `(batch, n)`."""
        return self.field.rates(w, drives, pick_columns)

    def size(self, w: Tensor) -> Tensor:
        """What a proof bounds, such as `√V`, as `(batch, 1)`."""
        return tf.zeros_like(largest(w))

    def fault(self, w: Tensor) -> Tensor:
        """That of merely being at `w`, as `(batch, 1)`."""
        return tf.zeros_like(largest(w))

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        end, _, fault = integrated(span.rates(self.rates), w, span.dt, self.substeps)
        return end, size, fault


def integrated(
    rates: Rates, w: Tensor, dt: Tensor, substeps: int | None, covered: Tensor = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The states that RK4 reaches, the time that each has left, and each one's fault."""
    if substeps is None:
        end, left, stalled = controlled_step(rates, w, dt, covered)
        return end, left, tf.cast(left > 0, w.dtype) + tf.cast(stalled, w.dtype)
    h, reach = dt / substeps, REACH[w.dtype]

    def substep(k: Tensor, x: Tensor, ok: Tensor) -> tuple[Tensor, Tensor]:
        x = rk4(rates, x, k * h, h)
        return x, ok & below(x, reach)

    end, ok = repeat(substeps, substep, w, below(w, reach))
    return end, tf.zeros_like(dt), DIVERGED * (1 - tf.cast(ok, w.dtype))
