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
METER = 1e-12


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
        self.blend = blend = Blend(model.guard, model.scale, model.offset, model.time_scale)
        for each in (blend.center, blend.C, blend.inverse, *vars(blend.field).values()):
            rounded(each, dtype)

    def rates(self, w: Tensor, drives: list[Tensor]) -> Tensor:
        return self._blended(w, drives)[0]

    def size(self, w: Tensor) -> Tensor:
        return length(self.blend.inward(w))

    def fault(self, w: Tensor) -> Tensor:
        return GUARDED * tf.cast(self.blend.share(w) > 0, w.dtype)

    def _blended(self, w: Tensor, drives: list[Tensor]) -> tuple[Tensor, Tensor]:
        return self.blend(w, lambda near: Stepping.rates(self, near, drives))

    def _metered(self, state: Tensor, drives: list[Tensor]) -> Tensor:
        rates, share = self._blended(state[:, :-1], drives)
        return tf.concat([rates, METER * share], axis=1)

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        count, zero = self.substeps or 1, tf.zeros_like(size)
        h, covered = span.dt / count, below(size) if self.bounded else None

        def substep(k: Tensor, w: Tensor, size: Tensor, before: Tensor) -> tuple[Tensor, ...]:
            rates = span.rates(self._metered, k * h if count > 1 else None)
            state = tf.concat([w, zero], axis=1)
            state, _, fault = integrated(rates, state, h, self.substeps and 1, covered)
            end, met = state[:, :-1], GUARDED * tf.cast(tf.abs(state[:, -1:]) > 0, w.dtype)
            if self.bounded:
                end, size = self._held(w, end, size, h)
                fault = tf.minimum(fault, GUARDED)
            return end, size, largest(tf.concat([before, fault, met, self.fault(end)], axis=1))

        return tuple(repeat(count, substep, w, size, zero))

    def _held(self, start: Tensor, end: Tensor, size: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """`end` within the proof, and its size, `h` after a `start` of this `size`."""
        blend, guard = self.blend, self.blend.field
        end = tf.where(below(end) & below(blend.inward(end)), end, start)
        u, ceiling = blend.inward(end), tf.maximum(size * tf.exp(-guard.rate * h), guard.outer**0.5)
        found = length(u)
        kept = resized(u, found, ceiling) @ blend.inverse + blend.center
        return tf.where((found > ceiling) & (h > 0), kept, end), tf.minimum(found, ceiling)
