"""A form at some values of its unknowns, simulated over the windows of a record.

Each window has a start of its own, which is fitted too. Short windows hardly depend on the values,
so their least squares has few minima, and long ones then make the values precise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal

from quadkeras.fitting.forms import loops
from quadkeras.fitting.forms.form import Form
from quadkeras.fitting.forms.record import Record
from quadkeras.fitting.native import plain
from quadkeras.fitting.rosenbrock import SPARE_STEPS, STEPS_A_ROW, Formulas, Tape, Work
from quadkeras.fitting.runs import spread
from quadkeras.systems.expressions.domains import with_widths
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.expressions.tree import Expression
from quadkeras.utils.typing import Array

# An error is cut off at this many deviations of its column, which is also that of a failed window.
LARGEST_ERROR = 10.0
# A rough attempt has this tolerance, and so many times wider a ramp for `sign`.
_ROUGH_TOLERANCE = 1e-4
_ROUGH_SOFTNESS = 100.0
# Any other has this share of the errors for its tolerance, within these limits.
_TOLERANCE_SHARE = 1e-3
_TOLERANCES = (1e-7, 1e-5)
# Widths and sizes are taken from this many rows.
_SOME_ROWS = 1000
# Correlations of the errors are summed up to this lag, and this share of the series. Beyond, a
# mean that chance has given them would pass for a long memory.
_MOST_LAGS = 500
_MOST_SHARE = 0.1


class Paths(NamedTuple):
    """The windows' `states` `(T, n)`, which are NaN where one has failed, and their steps."""

    states: Array
    tape: Tape
    taped: Array


@dataclass(frozen=True, eq=False)
class Attempt:
    """A form with values for all that is unknown.

    Attributes:
        values: those of the form's unknowns, by name.
        length: about how many samples a window has.
        starts: `(windows, n)`.
        formulas: the form's, with widths that suit the data.
        sizes: `(n,)`, how far each state moves.
        tolerance: of the integrator.
    """

    form: Form
    record: Record
    values: Mapping[str, float]
    length: int
    starts: Array
    formulas: tuple[Expression, ...]
    sizes: Array
    tolerance: float

    @classmethod
    def along(
        cls, form: Form, record: Record, values: Mapping[str, float], length: int, states: Array
    ) -> "Attempt":
        """Return a rough attempt whose windows start from `states` `(T, n)`."""
        starts = states[record.windows(length)[:-1]]
        points = _some_points(states, record)
        formulas = with_widths(form.formulas, points, values, _ROUGH_SOFTNESS)
        sizes = _sizes(form, record, points)
        return cls(form, record, values, length, starts, formulas, sizes, _ROUGH_TOLERANCE)

    def adapted(self, is_rough: bool = False) -> "Attempt":
        """Return it with the widths, sizes and tolerance that suit its own paths and errors."""
        points = _some_points(self.states, self.record)
        softness = _ROUGH_SOFTNESS if is_rough else 1.0
        least_error = (self.noise / self.record.deviations).min()
        tolerance = np.clip(_TOLERANCE_SHARE * least_error, *_TOLERANCES)
        return replace(
            self,
            formulas=with_widths(self.form.formulas, points, self.values, softness),
            sizes=_sizes(self.form, self.record, points),
            tolerance=_ROUGH_TOLERANCE if is_rough else float(tolerance),
        )

    def in_windows(self, length: int) -> "Attempt":
        """Return it for windows of another `length`, which start on the present paths."""
        return replace(self, length=length, starts=self.states[self.record.windows(length)[:-1]])

    def of_form(self, form: Form, values: Mapping[str, float]) -> "Attempt":
        """Return another form of the same states, from the same starts."""
        formulas = with_widths(form.formulas, _some_points(self.states, self.record), values)
        own_values = {name: values[name] for name in form.names}
        return replace(self, form=form, values=own_values, formulas=formulas)

    def moved(self, vector: Array, starts: Array) -> "Attempt":
        """Return it with another `vector` of values, and other `starts`."""
        values = dict(zip(self.form.names, vector.tolist(), strict=True))
        return replace(self, values=values, starts=starts)

    @property
    def vector(self) -> Array:
        """The values, in the order of the form's unknowns."""
        return np.array([self.values[name] for name in self.form.names])

    @cached_property
    def edges(self) -> Array:
        """The first row of each window, and then the number of rows."""
        return self.record.windows(self.length)

    @cached_property
    def paths(self) -> Paths:
        """The simulation of every window."""
        record = self.record
        form = self.form
        count = len(record.steps)
        rates = Formulas.of(self.formulas[: form.n], form.n, form.variables, self.values)
        room = 3 * SPARE_STEPS + STEPS_A_ROW * count
        paths = Paths(
            np.full((count, form.n), np.nan),
            Tape.empty(room, form.n, form.variables),
            np.empty(count, np.int64),
        )
        work = Work.of(self.tolerance, self.sizes)
        windows = record.steps, record.drives, self.edges, plain(self.starts)
        loops.trace(rates, work, *windows, paths.tape, paths.states, paths.taped)
        used = paths.taped[-1]
        return paths._replace(tape=Tape(*(part[:used].copy() for part in paths.tape)))

    @cached_property
    def states(self) -> Array:
        """`(T, n)`: the paths. Where one is lost, the data or its last state stand in for it."""
        is_lost = self.is_lost
        if not is_lost.any():
            return self.paths.states
        rows = np.where(is_lost, 0, np.arange(len(is_lost)))
        rows[self.edges[:-1]] = self.edges[:-1]
        states = self.paths.states[np.maximum.accumulate(rows)]
        for state, column in self.form.sensors.items():
            states[is_lost, state] = self.record.smooth[is_lost, column]
        return states

    @cached_property
    def predictions(self) -> Array:
        """`(T, r)`: the measurements along the paths."""
        states = self.paths.states
        if not self.form.has_readout:
            return states[:, : len(self.form.outputs)]
        points = np.hstack([states, self.record.sampled])
        outputs = evaluated(self.formulas[self.form.n :], points, self.values)
        return np.where(np.isnan(states[:, :1]), np.nan, outputs)

    @cached_property
    def is_lost(self) -> Array:
        """`(T,)`: the rows at which a path has failed, or is too far from the data to matter."""
        distances = abs(self.predictions - self.record.smooth) / self.record.deviations
        return np.asarray(~(distances < LARGEST_ERROR).all(axis=1))

    @cached_property
    def errors(self) -> Array:
        """`(T, r)`: the weighted measurements less predictions, and 0 where there are none."""
        record = self.record
        largest = LARGEST_ERROR * record.deviations
        errors = np.where(self.is_lost[:, None], largest, record.y - self.predictions)
        return np.where(record.is_measured, errors * record.weights, 0.0)

    @cached_property
    def noise(self) -> Array:
        """`(r,)`: the deviation of each column's errors, as they would be on new data."""
        record = self.record
        total = record.counts.sum()
        freedom = max(1 - (self.starts.size + len(self.values)) / total, 0.1)
        return np.sqrt(self._mean_squares / freedom + record.least_noise**2)

    @property
    def misfit(self) -> float:
        """The geometric mean of the `noise`, as a share of each column's motion."""
        shares = self.noise / self.record.deviations
        return float(np.exp(np.average(np.log(shares), weights=self.record.counts)))

    @property
    def deviance(self) -> float:
        """`−2 log likelihood` under white noise of a fitted size, less a constant."""
        variances = self._mean_squares + self.record.least_noise**2
        return float(self.record.counts @ np.log(variances))

    @cached_property
    def memory(self) -> float:
        """For how many samples the errors stay correlated. It is 1 if they are white."""
        record = self.record
        columns = zip(self.errors.T, record.is_measured.T, record.least_noise, strict=True)
        return max(correlated_samples(e[measured], floor) for e, measured, floor in columns)

    def window_costs(self, noise: Array) -> Array:
        """Return each window's χ², if the columns have this `noise`."""
        return np.add.reduceat(self.errors**2 @ noise**-2, self.edges[:-1])

    def cost(self, noise: Array) -> float:
        """Return χ² under this `noise`, with the prior's share."""
        of_prior = np.sum((self.vector / self.form.spreads) ** 2)
        return float(self.window_costs(noise).sum() + of_prior)

    @cached_property
    def _mean_squares(self) -> Array:
        return np.sum(self.errors**2, axis=0) / np.maximum(self.record.counts, 1)


def correlated_samples(errors: Array, floor: float = 0.0) -> float:
    """Return a series' integrated autocorrelation time, beside white noise of deviation `floor`.

    The sum ends where the correlation is no more than chance would give.
    """
    count = len(errors)
    energy = errors @ errors + count * floor**2
    if count < 2 or not energy > 0:
        return 1.0
    lags = int(np.clip(_MOST_SHARE * count, 1, _MOST_LAGS))
    correlations = signal.correlate(errors, errors)[count : count + lags] / energy
    # Neighbouring lags together show a faint, long correlation that each alone would not.
    sums = np.cumsum(correlations)
    by_chance = 3 * np.sqrt(np.arange(1, len(sums) + 1) / count)
    has_ended = np.maximum.accumulate(correlations < -2 / np.sqrt(count))
    evidence = np.where(has_ended, 0.0, sums - by_chance)
    return 1 + 2 * float(sums[evidence.argmax()]) if evidence.max() > 0 else 1.0


def _some_points(states: Array, record: Record) -> Array:
    rows = spread(len(states), _SOME_ROWS)
    return np.hstack([states[rows], record.sampled[rows]])


def _sizes(form: Form, record: Record, points: Array) -> Array:
    """Return how far each state moves. A hidden one that has not yet moved gets its size, or 1."""
    states = points[:, : form.n]
    sizes = np.hypot(states.std(axis=0), 0.1 * states.mean(axis=0))
    sizes = np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)
    for state, column in form.sensors.items():
        sizes[state] = record.deviations[column]
    return sizes
