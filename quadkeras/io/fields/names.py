"""The order and the times of snapshots, from the numbers in their files' names."""

import re
import warnings
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from quadkeras.data.trajectories import listed
from quadkeras.io.fields.numbering import (
    ANY_NUMBER,
    NUMBER,
    are_even,
    has_small_unit_first,
    may_lack_point,
    misplaced_date,
    numberings,
)
from quadkeras.io.options import DT, NO_TIME, TIME, Options
from quadkeras.utils.typing import Array

BY_NAME = 'time="name" (--time name)'
RENAME = (
    "Rename the files with one counter, as in u_000 and u_001, or list them with their times in "
    "a .series file."
)
# So few names may be in alphabetical order by chance, as first, second and third are.
_FEW = 3
# The state before or after a series may have a word in place of its number.
_FIRST = re.compile(r"(?<![a-z])(init|initial|start|begin)(?![a-z])", re.I)
_LAST = re.compile(r"(?<![a-z])(end|final|last)(?![a-z])", re.I)


def series_in(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """The files of each series, under its pattern, which has a star for each number."""
    series: dict[str, list[Path]] = {}
    for pattern, group in _grouped(paths, ANY_NUMBER).items():
        is_one = len(group) == 1 or numberings(_names(group))
        parts = {pattern: group} if is_one else _grouped(group, NUMBER)
        for own, part in parts.items():
            series.setdefault(own, []).extend(part)
    return series


def in_order(paths: Sequence[Path]) -> list[Path]:
    """Sort each series by its numbers, and the series by their names."""
    return as_steps(sorted(paths, key=_natural))


def as_steps(paths: Sequence[Path]) -> list[Path]:
    """Sort each series by its numbers, as a shell lists u10 before u9. Words keep their order."""
    replacements: dict[Path, Path] = {}
    for group in series_in(paths).values():
        found = numberings(_names(group)) if len(group) > 1 else []
        ordered = [group[k] for k in found[0].order] if found else sorted(group, key=_natural)
        replacements.update(zip(group, ordered, strict=True))
    return [replacements[path] for path in paths]


def check_order(paths: Sequence[Path]) -> None:
    """Refuse files, as `as_steps` ordered them, whose names leave their order in doubt."""
    groups = list(series_in(paths).values())
    for group in groups:
        if len(group) > 1:
            _check_numbers(group)
    if len(groups[0]) == 1 and _FIRST.search(groups[0][0].stem):
        groups = groups[1:]
    if groups and len(groups[-1]) == 1 and _LAST.search(groups[-1][0].stem):
        groups = groups[:-1]
    if len(groups) > 1 and _are_alphabetical(groups) and not _are_lettered(groups):
        doubt = (
            f"The names {listed([group[0].name for group in groups])} differ in words, and are in "
            "alphabetical order, which may not be that of time."
        )
        if len(paths) > _FEW:
            raise ValueError(f"{doubt} {RENAME}")
        warnings.warn(doubt, stacklevel=2)


def check_left_out(series: Sequence[Path], others: Sequence[Path]) -> None:
    """Warn of files that are left out of a series but named like it, as u_1s is like u_750ms."""
    start = re.split(r"\d", series[0].name)[0]
    alike = [path.name for path in others if re.match(rf"{re.escape(start)}\d", path.name)]
    if alike:
        warnings.warn(
            f"Left out {listed(alike)}, whose names do not follow those of {series[0].name} to "
            f"{series[-1].name}. If they are steps of that run: {RENAME}",
            stacklevel=2,
        )


def times_of(paths: Sequence[Path], options: Options) -> tuple[Array, str]:
    """The times of snapshots that hold none, and a note on them."""
    check_order(paths)
    found = numberings(_names(paths))
    numbers = found[0].counter if found else None
    if options.time == "name":
        if numbers is None:
            raise ValueError(
                f"The names {paths[0].name} to {paths[-1].name} do not differ in just one number. "
                f"Leave out {TIME}, and give the step with {DT}."
            )
        if options.dt:
            return numbers * options.dt, f"time from the names, times {options.dt:g}"
        return numbers, "time from the names"
    dt = given_step(options, f", or take the numbers in their names with {BY_NAME}")
    if options.time is None and len(paths) > 1:
        if numbers is None:
            raise ValueError(
                f"The names {paths[0].name} to {paths[-1].name} do not differ in just one number, "
                f"so they may be of several runs. Give each run a folder, or add {NO_TIME} if they "
                f"are even steps of one, in the order {listed([path.name for path in paths])}."
            )
        if not are_even(numbers):
            k = int(np.diff(numbers).argmax())
            raise ValueError(
                f"The numbers jump from {paths[k].name} to {paths[k + 1].name}, so a file may be "
                f"missing. Add {BY_NAME} for times of each number times the step, or {NO_TIME} if "
                "the steps are even."
            )
    return dt * np.arange(len(paths)), f"a step of {dt:g}"


def given_step(options: Options, alternative: str = "") -> float:
    """The step between snapshots that hold no times. `alternative` is other advice to give."""
    if options.time not in (None, False):
        raise ValueError(f"The files hold no time {options.time!r}. Give the step with {DT}.")
    if options.dt is None:
        raise ValueError(
            f"The files hold no times. Give the step between them with {DT}{alternative}."
        )
    return options.dt


def _check_numbers(paths: Sequence[Path]) -> None:
    """Refuse one series, already sorted, if its numbers allow another order."""
    names = _names(paths)
    found = numberings(names)
    if not found:
        raise ValueError(
            f"Some of the names {listed(names)} hold the same number, written in two ways. {RENAME}"
        )
    if len(found) > 1:
        pairs = zip(found[0].order, found[1].order, strict=True)
        one, other = next(pair for pair in pairs if pair[0] != pair[1])
        raise ValueError(
            f"The names do not show whether {names[one]} or {names[other]} comes first, since "
            f"their numbers can be read in two ways. {RENAME}"
        )
    if found[0].is_even:
        return
    late = misplaced_date(names)
    if late is not None:
        raise ValueError(
            f"The names seem to hold dates, but the year is not their first number, so "
            f"{names[late]} is sorted after {names[late - 1]}. Rename the files with the year "
            "first, as in u_2024-01-31_0600, or list them with their times in a .series file."
        )
    if found[0].counter is None and has_small_unit_first(names[0]):
        raise ValueError(
            f"Names are sorted by their first number, but {names[0]} starts with the shorter unit "
            f"of time. {RENAME}"
        )
    if not found[0].is_decimal and may_lack_point(names):
        raise ValueError(
            f"The numbers in {listed(names)} may be decimals without their point, which have "
            f"another order. {RENAME}"
        )


def _are_alphabetical(groups: list[list[Path]]) -> bool:
    """Whether the series are in the order in which a folder, a pattern or a shell lists them."""

    def is_sorted(key: Callable[[Path], list[str | int]]) -> bool:
        firsts = [min(map(key, group)) for group in groups]
        return firsts == sorted(firsts)

    return is_sorted(_natural) or is_sorted(lambda path: [str(path).lower()])


def _are_lettered(groups: list[list[Path]]) -> bool:
    """Whether letters count the series, as in u_a, u_b or in xaz, xba."""
    words = [re.sub("[^a-z]", "", name.lower()) for name in _names([x[0] for x in groups])]
    if len(set(map(len, words))) > 1:
        return False
    counts = np.zeros(len(words))
    for letters in zip(*words, strict=True):
        if len(set(letters)) > 1:
            counts = 26 * counts + [ord(letter) for letter in letters]
    return bool((np.diff(counts) == 1).all())


def _grouped(paths: Sequence[Path], number: re.Pattern[str]) -> dict[str, list[Path]]:
    groups: dict[str, list[Path]] = {}
    for path, name in zip(paths, _names(paths), strict=True):
        groups.setdefault(number.sub("*", name) + _suffix(path), []).append(path)
    return groups


def _names(paths: Sequence[Path]) -> list[str]:
    """Without suffixes, and with the folders that differ, since a solver may write one a step."""
    folders = zip(*(path.parent.parts for path in paths), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, folders)))
    return ["/".join(path.parts[shared:]).removesuffix(_suffix(path)) for path in paths]


def _suffix(path: Path) -> str:
    """The ending of u.001 is its number."""
    return "" if path.suffix[1:].isdecimal() else path.suffix


def _natural(path: Path) -> list[str | int]:
    return [int(x) if k % 2 else x for k, x in enumerate(re.split(r"(\d+)", str(path)))]
