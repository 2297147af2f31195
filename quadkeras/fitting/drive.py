"""The inputs and parameters of one run."""

from dataclasses import dataclass

import numpy as np

from quadkeras.systems.driven import System, transform_any
from quadkeras.systems.layout import Layout
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Drive:
    """What drives a run, kept in the user's units and time, where its jumps are exact.

    Attributes:
        layout: the problem's, in the user's units.
    """

    layout: Layout
    signal: Signal | None
    parameters: Array | None

    def at(self, clock: Array, left: bool = False) -> Array:
        """The scaled inputs and parameters `(..., count)` at the user's times."""
        parts = [] if self.signal is None else [self.signal(clock, left=left)]
        if self.parameters is not None:
            parts.append(np.broadcast_to(self.parameters, (*clock.shape, len(self.parameters))))
        return np.concatenate(parts, axis=-1) / self.layout.drive_scales

    def over(self, begin: Array, end: Array) -> Array:
        """`(..., 3, count)`: `at` the beginning, middle and end of steps, seen from inside them."""
        parts = self.at(begin), self.at((begin + end) / 2), self.at(end, left=True)
        return np.stack(parts, axis=-2)

    def simulate(
        self, system: System, x0: Array, t: Array, clock: Array, **options: float
    ) -> Array:
        """The path of a scaled `system` at the scaled times `t`, which the user calls `clock`."""
        unit = (clock[-1] - clock[0]) / (t[-1] - t[0])
        moved = transform_any(system, time_scale=unit, layout=self.layout)
        return moved.simulate(x0, clock, inputs=self.signal, parameters=self.parameters, **options)  # type: ignore[arg-type]
