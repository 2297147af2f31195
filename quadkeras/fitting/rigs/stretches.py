"""The data as a rig's model takes them: scaled measurements, and standardised inputs."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.forms.record import Record
from quadkeras.fitting.native import plain
from quadkeras.fitting.runs import Run, Runs, typical_step
from quadkeras.fitting.scaling import Scaling
from quadkeras.utils.typing import Array

# In radians a sample. Faster motion cannot be seen.
_FASTEST = 3.0


class Stretch(NamedTuple):
    """One part of a run. Its attributes are those of a `Record`, in a rig's units."""

    y: Array
    steps: Array
    drives: Array
    sampled: Array
    rows: Array

    def first(self, samples: int) -> "Stretch":
        """Return the part that holds so many samples."""
        rows = self.rows[:samples]
        end = rows[-1] + 1
        return Stretch(self.y[:end], self.steps[:end], self.drives[:end], self.sampled[:end], rows)


@dataclass(frozen=True, eq=False)
class RigUnits:
    """What all models of one rig share.

    Attributes:
        scaling: of the measurements and the time.
        input_mean: `(k,)`, with `input_unit` and `delay`, all in the user's units.
        rates: the least decay rate of a mode, and the largest modulus of one.
    """

    scaling: Scaling
    input_mean: Array
    input_unit: Array
    delay: Array
    rates: tuple[float, float]
    _stretches: dict[Run, Stretch] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, runs: Runs, scaling: Scaling, delay: Array, leak: float) -> "RigUnits":
        """Choose them for scaled `runs`, whose inputs act after a `delay`.

        Every mode must decay by the factor `exp(−leak)` over the longest run.
        """
        inputs = Record.of(runs, scaling).sampled
        moved = inputs.std(axis=0)
        size = abs(inputs).max(axis=0)
        unit = np.where(moved > 1e-12 * size, moved, np.where(size > 0, size, 1.0))
        duration = max(run.t[-1] - run.t[0] for run in runs)
        rates = leak / duration, _FASTEST / typical_step(runs)
        return cls(scaling, inputs.mean(axis=0), unit, delay, rates)

    def stretches(self, runs: Runs) -> list[Stretch]:
        """Lay out scaled `runs`. Each is laid out only once."""
        for run in runs:
            if run not in self._stretches:
                self._stretches[run] = self._stretch(run)
        return [self._stretches[run] for run in runs]

    def _stretch(self, run: Run) -> Stretch:
        record = Record.of([run.delayed(self.delay)], self.scaling)
        return Stretch(
            y=self.scaling.states(record.y),
            steps=plain(record.steps / self.scaling.time),
            drives=plain((record.drives - self.input_mean) / self.input_unit),
            sampled=plain((record.sampled - self.input_mean) / self.input_unit),
            rows=record.rows,
        )
