"""Numbers that stand for a missing value, such as -9999."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from quadkeras.data.streaming.lazy import Lazy
from quadkeras.io.options import Options
from quadkeras.io.table import FileRun
from quadkeras.utils.typing import Array

# Of loggers and archives; and of OpenFOAM, bench instruments, NetCDF and float32.
_NINES = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|-999\.25|-32768")
_HUGE = re.compile(r"-?(1e\+(30|300)|9\.91?e\+37|9\.969\d*e\+36|3\.4028\d*e\+38)")


def without_marks(run: FileRun, options: Options, guess: bool) -> FileRun:
    """The run with NaN for the marks that are given, or else for those that are plain to see."""
    marks = set()
    for mark in options.missing or ():
        with suppress(ValueError):  # words have been dealt with
            marks.add(float(str(mark).replace(",", ".")))
    if isinstance(run.states, Lazy):
        if marks:
            raise ValueError("These states are too large for missing=. Save them with NaN.")
        return run
    states, found = run.states, set()
    if guess and options.missing is None:
        for k, column in enumerate(run.states.T):
            for mark in _marks(column):
                states = states.copy() if states is run.states else states
                states[column == mark, k] = np.nan
                found.add(f"{mark:.9g} is read as missing, unless missing= (--missing) is 'none'")
    elif marks:
        states = np.where(
            np.isin(states, [*marks, *np.array([*marks], np.float32)]), np.nan, states
        )
    return replace(run, states=states, notes=(*run.notes, *sorted(found)))


def _marks(column: Array) -> list[float]:
    """The extremes that are well-known marks, and lie far from the other values."""
    marks = []
    for value in {np.fmin.reduce(column), np.fmax.reduce(column)}:
        huge = _HUGE.fullmatch(f"{value:.7g}")
        if not (huge or _NINES.fullmatch(f"{value:.9g}")):
            continue
        rest = column[(column != value) & np.isfinite(column)]
        if not len(rest):
            far = bool(huge) or value <= -999
        elif abs(value) > 1e100:  # once, it is more likely a run that diverged
            far = (column == value).sum() > 1
        else:  # a count or a reading may well reach 999
            far = abs(rest - value).min() > np.ptp(rest) * (1 if value < 0 else 10) > 0
        marks += [value] * bool(far)
    return marks
