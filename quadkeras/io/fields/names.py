"""The order and the times of snapshots, from the numbers in their files' names."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from quadkeras.io.options import DT, NO_TIME, TIME, Options
from quadkeras.utils.typing import Array

# A minus after a letter or a digit is a hyphen.
_NUMBER = re.compile(r"((?:(?<![^_= ])-)?\d+(?:\.\d+)?(?:[eE][-+]\d+)?)")
BY_NAME = 'time="name" (--time name)'


def template(path: Path) -> str:
    """A file's name as a pattern, with a star for each number."""
    return _NUMBER.sub("*", path.stem) + path.suffix


def in_order(paths: Sequence[Path]) -> list[Path]:
    """By the values of the numbers, so that 9 is before 10, and 0.15 before 0.2."""

    def key(path: Path) -> list[str | float]:
        return [float(x) if k % 2 else x for k, x in enumerate(_NUMBER.split(_stem(path)))]

    return sorted(paths, key=key)


def as_steps(paths: Sequence[Path]) -> list[Path]:
    """In order, since a shell lists u10 before u9. But jan, feb and mar stay as they are given."""
    is_series = len({_NUMBER.sub("*", _stem(path)) for path in paths}) < len(paths)
    return in_order(paths) if is_series else list(paths)


def times_of(paths: Sequence[Path], options: Options) -> tuple[Array, str]:
    """The times of snapshots that hold none, and a note on them."""
    numbers = _counter(paths)
    if options.time == "name":
        if numbers is None:
            raise ValueError(
                f"The names {paths[0].name} to {paths[-1].name} do not differ in just one number. "
                f"Leave out {TIME}, and give the step with {DT}."
            )
        note = "time from the names" + (f", times {options.dt:g}" if options.dt else "")
        return numbers * (options.dt or 1), note
    if options.time not in (None, False):
        raise ValueError(f"The files hold no time {options.time!r}. Give the step with {DT}.")
    if options.dt is None:
        raise ValueError(
            f"The files hold no times. Give the step between them with {DT}, or take the numbers "
            f"in their names with {BY_NAME}."
        )
    if options.time is None and len(paths) > 1:
        if numbers is None:
            raise ValueError(
                f"The names {paths[0].name} to {paths[-1].name} do not differ in just one number, "
                f"so they may be of several runs. Give each run a folder, or add {NO_TIME} if they "
                "are even steps of one."
            )
        steps = np.diff(numbers)
        if np.ptp(steps) > 0.6 * steps.min():  # Less than that is rounding.
            k = int(steps.argmax())
            raise ValueError(
                f"The numbers jump from {paths[k].name} to {paths[k + 1].name}, so a file may be "
                f"missing. Add {BY_NAME} for times of each number times the step, or {NO_TIME} if "
                "the steps are even."
            )
    return options.dt * np.arange(len(paths)), f"a step of {options.dt:g}"


def _stem(path: Path) -> str:
    """With the folders, since a solver may write one a step."""
    return str(path if path.suffix[1:].isdecimal() else path.with_suffix(""))


def _counter(paths: Sequence[Path]) -> Array | None:
    """The number in which the names differ: the first, if others rise along with it."""
    parts = [_NUMBER.split(_stem(path)) for path in paths]
    if len({tuple(each[::2]) for each in parts}) > 1:
        return None
    columns = [x for x in np.array([each[1::2] for each in parts], float).T if np.ptp(x)]
    return columns[0] if columns and all((np.diff(x) > 0).all() for x in columns) else None
