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

# The marks of loggers and archives.
_NINES = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|-999\.25|-32768")
# The marks of OpenFOAM, bench instruments, NetCDF and float32.
_HUGE = re.compile(r"-?(1e\+(30|300)|9\.91?e\+37|9\.969\d*e\+36|3\.4028\d*e\+38)")


def without_marks(run: FileRun, options: Options) -> FileRun:
    """Replace by NaN the numbers that the user has given as marks of a missing value."""
    marks: list[float] = []
    for mark in options.missing or ():
        with suppress(ValueError):  # a word, which the reader has dealt with
            marks.append(float(str(mark).replace(",", ".")))
    if not marks:
        return run
    if isinstance(run.states, Lazy):
        raise ValueError("These states are too large for missing=. Save them with NaN.")
    # A file of float32 holds each mark rounded.
    with np.errstate(over="ignore"):
        rounded = np.array(marks, np.float32).tolist()
    marks += [mark for mark in rounded if np.isfinite(mark)]
    _check_inputs(run, lambda value: value in marks)
    is_missing = np.isin(run.states, marks)
    return replace(run, states=np.where(is_missing, np.nan, run.states))


def without_usual_marks(run: FileRun, options: Options) -> FileRun:
    """Replace by NaN the usual marks that are plain to see, unless the user has given others."""
    if options.missing is not None:
        return run
    _check_inputs(run, _is_usual)
    states = run.states
    notes = set()
    for k, column in enumerate(run.states.T):
        for mark in _marks(column, _is_usual):
            if states is run.states:  # copy only once something has to change
                states = states.copy()
            states[column == mark, k] = np.nan
            notes.add(f"{mark:.9g} is read as missing, unless missing= (--missing) is 'none'")
    return replace(run, states=states, notes=(*run.notes, *sorted(notes)))


def _check_inputs(run: FileRun, is_mark: Callable[[float], bool]) -> None:
    """Refuse an input that holds a mark, since only states may be missing."""
    if run.inputs is None:
        return
    for k, column in enumerate(run.inputs.T):
        marks = _marks(column, is_mark)
        if not marks:
            continue
        name = repr(run.input_names[k]) if run.input_names else str(k)
        sample = (column == marks[0]).argmax()
        start = run.start or "the first"
        raise ValueError(
            f"The input {name} is {marks[0]:.9g} at sample {sample} (counting from {start} as 0), "
            "which marks a missing value. Fill it in: only states may be missing. If it is a true "
            "value, set missing= (--missing) to 'none', or to other marks."
        )


def _is_usual(value: float) -> bool:
    return bool(_HUGE.fullmatch(f"{value:.7g}") or _NINES.fullmatch(f"{value:.9g}"))


def _marks(column: Array, is_mark: Callable[[float], bool]) -> list[float]:
    """Those of a column's two extremes that are marks, and lie far from its other values."""
    extremes = {np.fmin.reduce(column), np.fmax.reduce(column)}
    return [value for value in extremes if is_mark(value) and _stands_apart(value, column)]


def _stands_apart(value: float, column: Array) -> bool:
    """Whether an extreme `value` is too far from the rest of its column to be a measurement."""
    others = column[(column != value) & np.isfinite(column)]
    if not len(others):
        return _is_implausible(value)
    if abs(value) > 1e100:  # once, it is more likely a run that diverged
        return bool((column == value).sum() > 1)
    if not np.ptp(others):  # with no spread to measure by, only the value's own size tells
        return _is_implausible(value) and abs(value) > 10 * abs(others[0])
    # A count or a reading may well reach 999, so a positive mark has to lie further off.
    factor = 1 if value < 0 else 10
    least_distance = factor * np.ptp(others)
    distance = abs(others - value).min()
    return bool(least_distance < distance)


def _is_implausible(value: float) -> bool:
    """Whether a mark is one that a measurement hardly ever equals, as it may 999 or -99."""
    return value > 1e29 or value <= -999
