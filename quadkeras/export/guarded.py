"""The steps of a guarded model, which tell when the guard acts."""

import tensorflow as tf

from quadkeras.export.precision import below, rounded
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.stepping import GUARDED, Interval, Stepping, integrated
from quadkeras.layers.guard import Blend
from quadkeras.layers.stepping.splitting import largest, length, repeat, resized
from quadkeras.utils.typing import Tensor

# The guard's share is integrated beside the states, so that no visit between two outputs is missed.
# It is scaled down by this, to have no say in the substeps' length.
SHARE_SCALE = 1e-12


class Guarded(Stepping):
    """RK4 on the guarded field. If `bounded`, each step's end is held to the guard's proof.

    Beyond the outer level `√V` falls at the guard's rate. The true solution obeys that, so an
    accurate step is moved by no more than its error. A step that overflows is taken back, and one
    that runs out of tries stays where it got to. Both count as the guard's doing.
    """

    def __init__(
        self, model: Snapshot, dtype: tf.DType, substeps: int | None, bounded: bool
    ) -> None:
        super().__init__(model, dtype, substeps)
        assert model.guard is not None
        self.bounded = bounded
        blend = Blend(model.guard, model.scale, model.offset, model.time_scale)
        for numbers in (blend.center, blend.C, blend.inverse, *vars(blend.field).values()):
            rounded(numbers, dtype)  # Raises an error if the file cannot hold them.
        self.blend = blend

    def rates(self, w: Tensor, drives: list[Tensor]) -> Tensor:
        """Return the time derivative at `w`, with the guard's pull."""
        rates, _ = self._rates_and_share(w, drives)
        return rates

    def size(self, w: Tensor) -> Tensor:
        """Return the guard's `√V` as `(batch, 1)`."""
        return length(self.blend.inward(w))

    def fault(self, w: Tensor) -> Tensor:
        """Return `GUARDED` where the guard acts at `w`, and 0 elsewhere."""
        return _guarded_where(self.blend.share(w) > 0, w.dtype)

    def _rates_and_share(self, w: Tensor, drives: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the guarded time derivative, and the guard's share of it."""

        def unguarded_rates(states: Tensor) -> Tensor:
            return Stepping.rates(self, states, drives)

        return self.blend(w, unguarded_rates)

    def _augmented_rates(self, augmented: Tensor, drives: list[Tensor]) -> Tensor:
        """Return the time derivative of the states and of a last column, the share's integral."""
        rates, share = self._rates_and_share(augmented[:, :-1], drives)
        return tf.concat([rates, SHARE_SCALE * share], axis=1)

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        # The bound is imposed after each fixed substep, so `integrated` takes one at a time.
        count = self.substeps or 1
        inner_substeps = None if self.substeps is None else 1
        zero = tf.zeros_like(size)
        h = span.dt / count
        covered = below(size) if self.bounded else None

        def substep(k: Tensor, w: Tensor, size: Tensor, old_fault: Tensor) -> tuple[Tensor, ...]:
            since = k * h if count > 1 else None
            rates = span.rates(self._augmented_rates, since)
            augmented = tf.concat([w, zero], axis=1)
            augmented, _, step_fault = integrated(rates, augmented, h, inner_substeps, covered)
            end = augmented[:, :-1]
            share_integral = augmented[:, -1:]
            fault_on_the_way = _guarded_where(tf.abs(share_integral) > 0, w.dtype)
            if self.bounded:
                end, size = self._within_bound(w, end, size, h)
                step_fault = tf.minimum(step_fault, GUARDED)
            faults = [old_fault, step_fault, fault_on_the_way, self.fault(end)]
            return end, size, largest(tf.concat(faults, axis=1))

        return tuple(repeat(count, substep, w, size, zero))

    def _within_bound(
        self, start: Tensor, end: Tensor, size: Tensor, h: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Hold the `end` of a step `h`, from a `start` of this `size`, to the guard's proof.

        Returns:
            The end and its size.
        """
        blend = self.blend
        guard = blend.field
        is_finite = below(end) & below(blend.inward(end))
        end = tf.where(is_finite, end, start)
        u = blend.inward(end)
        decayed_size = size * tf.exp(-guard.rate * h)
        ceiling = tf.maximum(decayed_size, guard.outer**0.5)
        found_size = length(u)
        on_ceiling = resized(u, found_size, ceiling) @ blend.inverse + blend.center
        is_too_far = (found_size > ceiling) & (h > 0)
        return tf.where(is_too_far, on_ceiling, end), tf.minimum(found_size, ceiling)


def _guarded_where(mask: Tensor, dtype: tf.DType) -> Tensor:
    """Return the fault `GUARDED` within the `mask`, and 0 outside it."""
    return GUARDED * tf.cast(mask, dtype)
