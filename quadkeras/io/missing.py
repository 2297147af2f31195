"""Numbers that stand for a missing value, such as -9999."""

import re
from collections.abc import Callable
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


def without_marks(run: FileRun, options: Options) -> FileRun:
    """The run with NaN for the numbers that are given as marks."""
    marks: list[float] = []
    for mark in options.missing or ():
        with suppress(ValueError):  # words have been dealt with
            marks.append(float(str(mark).replace(",", ".")))
    if not marks:
        return run
    if isinstance(run.states, Lazy):
        raise ValueError("These states are too large for missing=. Save them with NaN.")
    with np.errstate(over="ignore"):
        marks += filter(np.isfinite, np.array(marks, np.float32).tolist())
    _check_inputs(run, marks.__contains__)
    return replace(run, states=np.where(np.isin(run.states, marks), np.nan, run.states))


def without_usual_marks(run: FileRun, options: Options) -> FileRun:
    """The run with NaN for the marks that are plain to see, unless others are given."""
    if options.missing is not None:
        return run
    _check_inputs(run, _is_usual)
    states, found = run.states, set()
    for k, column in enumerate(run.states.T):
        for mark in _marks(column, _is_usual):
            states = states.copy() if states is run.states else states
            states[column == mark, k] = np.nan
            found.add(f"{mark:.9g} is read as missing, unless missing= (--missing) is 'none'")
    return replace(run, states=states, notes=(*run.notes, *sorted(found)))


def _check_inputs(run: FileRun, is_mark: Callable[[float], bool]) -> None:
    for k, column in enumerate(() if run.inputs is None else run.inputs.T):
        for mark in _marks(column, is_mark):
            raise ValueError(
                f"The input {repr(run.input_names[k]) if run.input_names else k} is {mark:.9g} at "
                f"sample {(column == mark).argmax()} (counting from {run.start or 'the first'} "
                "as 0), which marks a missing value. Fill it in: only states may be missing. If it "
                "is a true value, set missing= (--missing) to 'none', or to other marks."
            )


def _is_usual(value: float) -> bool:
    return bool(_HUGE.fullmatch(f"{value:.7g}") or _NINES.fullmatch(f"{value:.9g}"))


def _marks(column: Array, is_mark: Callable[[float], bool]) -> list[float]:
    """The extremes that are marks, and lie far from the other values."""
    marks = []
    for value in filter(is_mark, {np.fmin.reduce(column), np.fmax.reduce(column)}):
        rest = column[(column != value) & np.isfinite(column)]
        if not len(rest):
            far = value > 1e29 or value <= -999
        elif abs(value) > 1e100:  # once, it is more likely a run that diverged
            far = (column == value).sum() > 1
        else:  # a count or a reading may well reach 999
            far = abs(rest - value).min() > np.ptp(rest) * (1 if value < 0 else 10) > 0
        marks += [value] * bool(far)
    return marks
