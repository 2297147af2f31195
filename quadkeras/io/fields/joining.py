"""Join NetCDF files that follow each other in time into one run. Others are runs of their own.

A "part" is what one file holds of one run. A file with an ensemble has a part for each member.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.streaming.fields import end_to_end
from quadkeras.io.clock import timing
from quadkeras.io.fields.calendars import on_one_clock, start_of
from quadkeras.io.fields.names import check_order, times_of
from quadkeras.io.fields.netcdf import read_parts
from quadkeras.io.options import AXIS, DT, EACH, INPUTS, NO_TIME, TIME, Options
from quadkeras.io.table import FileRun

# Files are joined across a pause of up to this many of their longest steps.
_MAX_PAUSE = 1.5


def on_one_grid(
    sources: Sequence[Any], read: Callable[[Any, Options], Iterable[FileRun]], options: Options
) -> Iterator[FileRun]:
    """Yield the parts that `read` finds in each source. All must have the first one's grid."""
    first = None
    for k, source in enumerate(sources):
        place = str(source) if isinstance(source, Path) else f"dataset {k}"
        try:
            for found in read(source, options):
                part = replace(found, place=place)
                if first is None:
                    first = part
                difference = first.grid._difference(part.grid)
                if difference:
                    first_name = Path(first.place).name
                    raise ValueError(f"Unlike in {first_name}, {difference}. Use one grid.")
                yield part
        except ValueError as error:
            where = f"In {Path(place).name}: " if len(sources) > 1 else ""
            raise ValueError(where + str(error)) from error


def read_datasets(sources: Sequence[Any], options: Options) -> list[FileRun]:
    """Read the runs in NetCDF files or xarray objects."""
    options = replace(options, files=max(options.files, len(sources)))
    parts = [part for part in on_one_grid(sources, read_parts, options) if len(part.states)]
    if not parts:
        raise ValueError("The time's dimension is empty. Give a file that holds samples.")
    parts, time_note = _with_times(parts, sources, options)
    by_member: dict[str | None, list[FileRun]] = {}
    for part in parts:
        by_member.setdefault(part.label, []).append(part)
    runs = []
    for member_parts in by_member.values():
        runs += _group_into_runs(member_parts, options)
    if len(by_member) == 1:  # the files' names tell such runs apart
        runs = [[replace(part, label=None) for part in run] for run in runs]
    return [_joined(run, time_note, options, labelled=len(runs) > 1) for run in runs]


def _with_times(
    parts: list[FileRun], sources: Sequence[Any], options: Options
) -> tuple[list[FileRun], str]:
    """Put the parts' times on one clock, from the files, their names or the given step.

    Returns:
        The parts, and a note on the times. It is empty if they are the files' own.
    """
    if all(part.times is not None for part in parts):
        return _on_one_clock(parts), ""
    places = list(dict.fromkeys(part.place for part in parts))
    if len(places) > 1 and _are_snapshots(parts):
        times, note = times_of([Path(place) for place in places], options)
        times_by_place = dict(zip(places, times[:, None], strict=True))
        return [replace(part, times=times_by_place[part.place]) for part in parts], note
    if len(parts[0].states) == 1:
        raise ValueError(
            f"Found no time among the axes of {parts[0].grid}. Name its variable with {TIME}, or "
            f"give its axis with {AXIS} and the step with {DT}."
        )
    if options.dt is None:
        message = f"Found no variable of times. Name it with {TIME}, or give the step with {DT}"
        if any(part.times is not None for part in parts):
            message += f" and {NO_TIME}"
        raise ValueError(f"{message}.")
    if len(sources) > 1 and options.each is None:
        raise ValueError(
            f"Without times, the files could be runs or parts of one. Set {EACH} to run or to step."
        )
    consecutive = options.each == "step"
    if consecutive and all(isinstance(source, Path) for source in sources):
        check_order(sources)
    return _evenly_timed(parts, options.dt, consecutive), f"a step of {options.dt:g}"


def _are_snapshots(parts: list[FileRun]) -> bool:
    return all(len(part.states) == 1 for part in parts)


def _on_one_clock(parts: list[FileRun]) -> list[FileRun]:
    clocks = [part.grid._clock for part in parts]
    all_times, clock = on_one_clock([part.times for part in parts], clocks)
    grid = replace(parts[0].grid, _clock=clock)
    return [
        replace(part, times=times, grid=grid) for part, times in zip(parts, all_times, strict=True)
    ]


def _evenly_timed(parts: list[FileRun], dt: float, consecutive: bool) -> list[FileRun]:
    """Give the parts times of step `dt`: each from 0, or going on from its member's last part."""
    timed = []
    samples_before: dict[str | None, int] = {}
    for part in parts:
        start = samples_before.get(part.label, 0) if consecutive else 0
        end = start + len(part.states)
        timed.append(replace(part, times=dt * np.arange(start, end)))
        samples_before[part.label] = end
    return timed


def _group_into_runs(parts: list[FileRun], options: Options) -> list[list[FileRun]]:
    """Group one member's parts into runs, each in order of time."""
    separate = [[part] for part in parts]
    if options.each == "run" or len(parts) == 1:
        return separate
    ordered = sorted(parts, key=lambda part: part.times[0])
    if _are_snapshots(parts):
        return [ordered]
    ordered = _without_repeated_samples(ordered)
    if options.each == "step":
        return [ordered]
    overlap = any(later.times[0] <= earlier.times[-1] for earlier, later in pairwise(ordered))
    if overlap:
        return separate
    longest_step = max(np.diff(part.times).max(initial=0) for part in parts)
    runs = [[ordered[0]]]
    for earlier, later in pairwise(ordered):
        pause = later.times[0] - earlier.times[-1]
        if pause > _MAX_PAUSE * longest_step or not _same_parameters(earlier, later):
            runs.append([])
        runs[-1].append(later)
    return runs


def _without_repeated_samples(ordered: list[FileRun]) -> list[FileRun]:
    """Drop each first sample that repeats the last of the part before, as a restart writes it."""
    parts = [ordered[0]]
    for earlier, later in pairwise(ordered):
        if _repeats_last_sample(earlier, later):
            later = _without_first_sample(later)
        if len(later.states):
            parts.append(later)
    return parts


def _repeats_last_sample(earlier: FileRun, later: FileRun) -> bool:
    # One time in two units may differ by its rounding.
    steps = np.concatenate([np.diff(earlier.times), np.diff(later.times)])
    time_tolerance = 1e-4 * steps.min() if len(steps) else 0
    if abs(earlier.times[-1] - later.times[0]) > max(time_tolerance, 0):
        return False
    last = np.asarray(earlier.states[-1])
    first = np.asarray(later.states[0])
    # Each file may be packed on a scale of its own.
    tolerance = 1e-3 * (np.nanmax(last) - np.nanmin(last))
    return np.allclose(last, first, rtol=0, atol=tolerance, equal_nan=True)


def _without_first_sample(part: FileRun) -> FileRun:
    inputs = None if part.inputs is None else part.inputs[1:]
    return replace(part, times=part.times[1:], states=part.states[1:], inputs=inputs)


def _same_parameters(one: Any, other: Any) -> bool:
    return np.array_equal(one.parameters, other.parameters)


def _joined(parts: list[Any], time_note: str, options: Options, labelled: bool) -> FileRun:
    """Put the parts of one run end to end.

    Args:
        parts: in order of time.
        time_note: where the times come from. It is empty if they are the files' own.
        options: the user's choices.
        labelled: whether the run needs a label, to tell it from others.
    """
    first = parts[0]
    for part in parts[1:]:
        if not _same_parameters(first, part):
            raise ValueError(
                f"The parameters in {part.place} are not those in {first.place}. Give each run a "
                f"folder, or if they change with time give them with {INPUTS}."
            )
    grid = first.grid
    times: Any = np.concatenate([part.times for part in parts])
    if not time_note:
        times, time_note = timing(times, repr(grid._clock.name), options.dt)
        if options.dt is not None:  # the given step replaces the file's units and dates
            clock = replace(grid._clock, attrs={}, origin=0.0, seconds=None)
            grid = replace(grid, _clock=clock)
        if grid._clock.seconds:
            time_note += f", in seconds since {start_of(grid._clock)}"
    notes = []
    if not first.names:
        notes.append(f"fields {grid}")
    if len(parts) > 1:
        notes.append(f"{len(parts)} files joined in time")
    states = end_to_end([part.states for part in parts])
    inputs = None if first.inputs is None else np.concatenate([part.inputs for part in parts])
    label = first.label or Path(first.place).name
    return replace(
        first,
        states=states,
        times=times,
        notes=(*notes, time_note, *first.notes),
        inputs=inputs,
        label=label if labelled else None,
        grid=grid,
    )
