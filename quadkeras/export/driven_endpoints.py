"""The functions of an exported model with inputs or parameters."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from quadkeras.export.endpoints import Endpoints, Table, finite, spec
from quadkeras.layers.drives import joined_rhs
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Tensor


class DrivenEndpoints(Endpoints):
    """`simulate`, `rhs` and `step` also take `inputs` and then `parameters`, where there are any.

    `layout` has the user's units, and `hold` keeps each sample of the inputs until the next.
    """

    def __init__(self, layout: Layout, hold: bool, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.hold, self.units = hold, layout.drive_scales / self.layout.drive_scales
        counts = {"inputs": len(layout.inputs), "parameters": len(layout.parameters)}
        self.counts = {name: count for name, count in counts.items() if count}

    def table(self) -> Table:
        table = super().table()
        for name in ("simulate", "rhs", "step"):
            function, specs, output = table[name]
            for drive, count in self.counts.items():
                timed = [None] * (name == "simulate" and drive == "inputs")
                specs = [*specs, spec(None, *timed, count, name=drive)]
            table[name] = function, specs, output
        return table

    def _rates(self, w: Tensor, drives: tuple[Tensor, ...]) -> Tensor:
        return joined_rhs(self.coefficients, self.layout, w, self._joined(drives, tf.shape(w)[:1]))

    def _over_step(self, drives: tuple[Tensor, ...], batch: Tensor) -> list[Tensor]:
        return [self._joined(drives, [batch])] * 2

    def _over_intervals(
        self, drives: tuple[Tensor, ...], batch: Tensor, count: Tensor
    ) -> Callable[[Tensor], list[Tensor]]:
        timed = tf.equal(tf.shape(drives[0])[1], count) if self.layout.inputs else True
        with tf.control_dependencies([tf.Assert(timed, ["inputs need one row for each time."])]):
            drives = tuple(tf.identity(v if v.shape.rank == 3 else v[:, None]) for v in drives)
        joined = self._joined(drives, [batch, count])
        return lambda k: [joined[:, k - 1], joined[:, k - 1 if self.hold else k]]

    def _joined(self, drives: tuple[Tensor, ...], shape: Any) -> Tensor:
        """The inputs and then the parameters, in the layer's units, as `(*shape, count)`."""
        parts = []
        for (name, count), values in zip(self.counts.items(), drives, strict=True):
            rows = tf.shape(values)[0]
            fits = tf.equal(rows, 1) | tf.equal(rows, shape[0])
            checks = [
                tf.Assert(fits, [f"{name} must be given once, or once for each sample."]),
                tf.Assert(finite(values), [f"{name} hold NaN or infinity. Give finite numbers."]),
            ]
            with tf.control_dependencies(checks):
                parts.append(tf.broadcast_to(values, tf.concat([shape, [count]], 0)))
        return tf.concat(parts, axis=-1) / self.units
