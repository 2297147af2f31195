"""NetCDF files that follow each other in time are one run. Others are runs of their own."""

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
_PAUSE = 1.5


def on_one_grid(
    sources: Sequence[Any], read: Callable[[Any, Options], Iterable[FileRun]], options: Options
) -> Iterator[FileRun]:
    """The parts that `read` finds in each source, which must all have the first one's grid."""
    first = None
    for k, source in enumerate(sources):
        place = str(source) if isinstance(source, Path) else f"dataset {k}"
        try:
            for part in (replace(found, place=place) for found in read(source, options)):
                first = first or part
                if why := first.grid._difference(part.grid):
                    raise ValueError(f"Unlike in {Path(first.place).name}, {why}. Use one grid.")
                yield part
        except ValueError as error:
            where = f"In {Path(place).name}: " * (len(sources) > 1)
            raise ValueError(where + str(error)) from error


def read_datasets(sources: Sequence[Any], options: Options) -> list[FileRun]:
    """The runs in NetCDF files or xarray objects."""
    options = replace(options, files=max(options.files, len(sources)))
    if not (pieces := [x for x in on_one_grid(sources, read_parts, options) if len(x.states)]):
        raise ValueError("The time's dimension is empty. Give a file that holds samples.")
    pieces, note = _timed(pieces, sources, options)
    members: dict[str | None, list[FileRun]] = {}
    for piece in pieces:
        members.setdefault(piece.label, []).append(piece)
    chains = [chain for own in members.values() for chain in _chains(own, options)]
    if len(members) == 1:  # the files' names tell such runs apart
        chains = [[replace(piece, label=None) for piece in chain] for chain in chains]
    return [_run(chain, note, options, len(chains) > 1) for chain in chains]


def _timed(
    pieces: list[FileRun], sources: Sequence[Any], options: Options
) -> tuple[list[FileRun], str]:
    """The pieces with times on one clock, and a note if those are not the files' own."""
    if all(piece.times is not None for piece in pieces):
        clocks = [piece.grid._clock for piece in pieces]
        times, clock = on_one_clock([piece.times for piece in pieces], clocks)
        grid = replace(pieces[0].grid, _clock=clock)
        return [replace(x, times=t, grid=grid) for x, t in zip(pieces, times, strict=True)], ""
    places = list(dict.fromkeys(piece.place for piece in pieces))
    if len(places) > 1 and all(len(piece.states) == 1 for piece in pieces):
        steps, note = times_of([Path(place) for place in places], options)
        at = dict(zip(places, steps[:, None], strict=True))
        return [replace(piece, times=at[piece.place]) for piece in pieces], note
    if len(pieces[0].states) == 1:
        raise ValueError(
            f"Found no time among the axes of {pieces[0].grid}. Name its variable with {TIME}, or "
            f"give its axis with {AXIS} and the step with {DT}."
        )
    if options.dt is None:
        raise ValueError(
            f"Found no variable of times. Name it with {TIME}, or give the step with {DT}"
            + f" and {NO_TIME}." * any(piece.times is not None for piece in pieces)
        )
    if len(sources) > 1 and options.each is None:
        raise ValueError(
            f"Without times, the files could be runs or parts of one. Set {EACH} to run or to step."
        )
    if options.each == "step" and all(isinstance(source, Path) for source in sources):
        check_order(sources)
    timed = []
    done = dict.fromkeys((piece.label for piece in pieces), 0)
    for piece in pieces:
        first = done[piece.label] * (options.each == "step")
        done[piece.label] += len(piece.states)
        timed.append(replace(piece, times=options.dt * (first + np.arange(len(piece.states)))))
    return timed, f"a step of {options.dt:g}"


def _chains(pieces: list[FileRun], options: Options) -> list[list[FileRun]]:
    """The pieces of each run, in order of time."""
    if options.each == "run" or len(pieces) == 1:
        return [[piece] for piece in pieces]
    order = sorted(pieces, key=lambda piece: piece.times[0])
    if all(len(piece.states) == 1 for piece in pieces):
        return [order]
    # A restart may write its first sample again.
    later = [b if not _repeats(a, b) else _without_first(b) for a, b in pairwise(order)]
    order = [order[0], *(piece for piece in later if len(piece.states))]
    if options.each == "step":
        return [order]
    if any(b.times[0] <= a.times[-1] for a, b in pairwise(order)):
        return [[piece] for piece in pieces]
    chains, longest = [order[:1]], max(np.diff(piece.times).max(initial=0) for piece in pieces)
    for a, b in pairwise(order):
        if b.times[0] - a.times[-1] > _PAUSE * longest or not _same_parameters(a, b):
            chains.append([])
        chains[-1].append(b)
    return chains


def _same_parameters(one: Any, other: Any) -> bool:
    return np.array_equal(one.parameters, other.parameters)


def _repeats(one: FileRun, other: FileRun) -> bool:
    # One time in two units may differ by its rounding.
    steps = np.concatenate([np.diff(one.times), np.diff(other.times)])
    tolerance = 1e-4 * steps.min() if len(steps) else 0
    if abs(one.times[-1] - other.times[0]) > max(tolerance, 0):
        return False
    a, b = np.asarray(one.states[-1]), np.asarray(other.states[0])
    # Each file may be packed on a scale of its own.
    return np.allclose(a, b, rtol=0, atol=1e-3 * (np.nanmax(a) - np.nanmin(a)), equal_nan=True)


def _without_first(piece: FileRun) -> FileRun:
    inputs = None if piece.inputs is None else piece.inputs[1:]
    return replace(piece, times=piece.times[1:], states=piece.states[1:], inputs=inputs)


def _run(chain: list[Any], note: str, options: Options, labelled: bool) -> FileRun:
    first, grid = chain[0], chain[0].grid
    if other := next((x for x in chain[1:] if not _same_parameters(first, x)), None):
        raise ValueError(
            f"The parameters in {other.place} are not those in {first.place}. Give each run a "
            f"folder, or if they change with time give them with {INPUTS}."
        )
    times: Any = np.concatenate([piece.times for piece in chain])
    if not note:
        times, note = timing(times, repr(grid._clock.name), options.dt)
        if options.dt is not None:
            grid = replace(grid, _clock=replace(grid._clock, attrs={}, origin=0.0, seconds=None))
        note += f", in seconds since {start_of(grid._clock)}" if grid._clock.seconds else ""
    joined = [f"{len(chain)} files joined in time"] * (len(chain) > 1)
    return replace(
        first,
        states=end_to_end([piece.states for piece in chain]),
        times=times,
        notes=(*[f"fields {grid}"] * (not first.names), *joined, note, *first.notes),
        inputs=None if first.inputs is None else np.concatenate([x.inputs for x in chain]),
        label=(first.label or Path(first.place).name) if labelled else None,
        grid=grid,
    )
