"""How an exported model crosses one interval by Runge–Kutta. Subclasses keep a proof.

Beside its state, each sample of a batch carries two numbers. Its `size` is what a proof bounds,
such as `√V`. Its `fault` is a status code, which is a real number so that every format can hold it
beside the states. Of two faults the larger is the worse.
"""

from collections.abc import Callable
from dataclasses import dataclass

import tensorflow as tf

from quadkeras.export.controlled_step import Rates, controlled_step, rk4
from quadkeras.export.precision import REACH, below, rounded
from quadkeras.export.snapshot import Snapshot
from quadkeras.layers.field import TensorField, pick_columns
from quadkeras.layers.stepping.splitting import LIMIT, largest, repeat
from quadkeras.utils.typing import Tensor

# The faults. Below 1 a sample arrived, and at 0 it did so by the system's own equations.
GUARDED = 0.5
OUT_OF_BUDGET = 1
DIVERGED = 2
# The number of steps, safe at any length, that cross what Runge–Kutta has left of an interval.
FALLBACK_STEPS = 256


@dataclass(frozen=True, eq=False)
class Interval:
    """An interval of time, on which the drives are linear.

    Attributes:
        dt: `(batch, 1)`, its length for each sample.
        ends: the drives at its start and at its end, each with the inputs and then the parameters
            as columns. It is empty for a system without drives.
    """

    dt: Tensor
    ends: tuple[Tensor, ...]

    def drive(self, t: Tensor) -> Tensor:
        """Return the drives at the time `t` since the start, or None if there are none."""
        if not self.ends:
            return None
        first, last = self.ends
        nonzero_dt = tf.maximum(self.dt, 1 / LIMIT[first.dtype])
        return first + t / nonzero_dt * (last - first)

    def rates(self, rates: Callable[[Tensor, list[Tensor]], Tensor], since: Tensor = None) -> Rates:
        """Turn `rates` of states and drives into a function of states and time.

        That time counts from the interval's start, or from `since` after it.
        """

        def rates_at(x: Tensor, t: Tensor) -> Tensor:
            drive = self.drive(t if since is None else since + t)
            if x.shape.rank == 2:
                return rates(x, [] if drive is None else [drive])
            # `controlled_step` stacks two trial steps. They are evaluated as one batch.
            drives = []
            if drive is not None:
                if drive.shape.rank == 2:  # The two start at the same time.
                    drive = tf.stack([drive, drive])
                drives.append(tf.reshape(drive, (-1, drive.shape[-1])))
            n = x.shape[-1]
            rows = tf.reshape(x, (-1, n))
            return tf.reshape(rates(rows, drives), (2, -1, n))

        return rates_at


class Stepping:
    """Runge–Kutta steps in a snapshot's scaled states `w` and scaled time.

    Args:
        model: what to export.
        dtype: the file's precision.
        substeps: a fixed number of them, or None for error control.
        width: the number of states, if a subclass carries more than the system's.

    Attributes:
        field: the right-hand side, with its coefficients as the file holds them.
        cross: takes states `(batch, n)`, steps `(batch, 1)`, the states' sizes, and any drives at
            the step's start and end. It returns the new states, their sizes and their faults. A
            roll-out hands the size on, so that its rounding does not add up.
    """

    def __init__(
        self, model: Snapshot, dtype: tf.DType, substeps: int | None, width: int | None = None
    ) -> None:
        self.layout = model.layout
        self.substeps = substeps
        self.field = TensorField(model.table_layout.library, rounded(model.table, dtype))

        def cross(w: Tensor, dt: Tensor, size: Tensor, *ends: Tensor) -> tuple[Tensor, ...]:
            return self._cross(w, size, Interval(dt, ends))

        widths = [width or self.layout.n, 1, 1]
        if not self.layout.is_plain:
            drive_count = len(self.layout.drive_scales)
            widths += [drive_count, drive_count]
        specs = [tf.TensorSpec((None, columns), dtype) for columns in widths]
        # Traced once, for all of an export's functions.
        self.cross = tf.function(cross, specs, autograph=False)

    def rates(self, w: Tensor, drives: list[Tensor]) -> Tensor:
        """Return the time derivative at `w` `(batch, n)`."""
        return self.field.rates(w, drives, pick_columns)

    def size(self, w: Tensor) -> Tensor:
        """Return what the proof bounds, as `(batch, 1)`. Without a proof, that is 0."""
        return tf.zeros_like(largest(w))

    def fault(self, w: Tensor) -> Tensor:
        """Return the fault `(batch, 1)` of being at `w`, before any step. Only a guard has one."""
        return tf.zeros_like(largest(w))

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        """Return the states, their sizes and their faults at the end of `span`."""
        end, _, fault = integrated(span.rates(self.rates), w, span.dt, self.substeps)
        return end, size, fault


def integrated(
    rates: Rates, w: Tensor, dt: Tensor, substeps: int | None, covered: Tensor = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Integrate by RK4.

    Args:
        rates: the right-hand side.
        w: `(batch, n)`, the starts.
        dt: `(batch, 1)`, how far to go.
        substeps: a fixed number of them, or None for error control.
        covered: as in `controlled_step`.

    Returns:
        The states that were reached, the time that each has left, and each one's fault.
    """
    if substeps is None:
        end, time_left, stalled = controlled_step(rates, w, dt, covered)
        # Unfinished is 1, `OUT_OF_BUDGET`. Unfinished and stalled is 2, `DIVERGED`.
        fault = tf.cast(time_left > 0, w.dtype) + tf.cast(stalled, w.dtype)
        return end, time_left, fault

    h = dt / substeps
    reach = REACH[w.dtype]

    def substep(k: Tensor, x: Tensor, ok: Tensor) -> tuple[Tensor, Tensor]:
        x = rk4(rates, x, k * h, h)
        return x, ok & below(x, reach)

    end, ok = repeat(substeps, substep, w, below(w, reach))
    overflowed = 1 - tf.cast(ok, w.dtype)
    return end, tf.zeros_like(dt), DIVERGED * overflowed
