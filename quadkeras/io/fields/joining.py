"""NetCDF files that follow each other in time are one run. Others are runs of their own."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.streaming.fields import end_to_end
from quadkeras.io.clock import timing
from quadkeras.io.fields.calendars import on_one_clock, start_of
from quadkeras.io.fields.names import times_of
from quadkeras.io.fields.netcdf import Piece, read_pieces
from quadkeras.io.options import AXIS, DT, EACH, NO_TIME, TIME, Options
from quadkeras.io.table import FileRun

# Files are joined across a pause of up to this many of their longest steps.
_PAUSE = 1.5


def read_datasets(sources: Sequence[Any], options: Options) -> list[FileRun]:
    """The runs in NetCDF files or xarray objects."""
    pieces: list[Piece] = []
    options = replace(options, files=max(options.files, len(sources)))
    for k, source in enumerate(sources):
        place = source.name if isinstance(source, Path) else f"dataset {k}"
        try:
            found = read_pieces(source, place, options)
            if pieces and (why := pieces[0].grid._difference(found[0].grid)):
                raise ValueError(f"Unlike in {pieces[0].place}, {why}. Give files of one grid.")
        except ValueError as error:
            raise ValueError(f"In {place}: " * (len(sources) > 1) + str(error)) from error
        pieces += found
    if not (pieces := [piece for piece in pieces if len(piece.states)]):
        raise ValueError("The time's dimension is empty. Give a file that holds samples.")
    pieces, note = _timed(pieces, sources, options)
    members: dict[str | None, list[Piece]] = {}
    for piece in pieces:
        members.setdefault(piece.member, []).append(piece)
    chains = [chain for own in members.values() for chain in _chains(own, options)]
    return [_run(chain, note, options, len(chains) > 1) for chain in chains]


def _timed(
    pieces: list[Piece], sources: Sequence[Any], options: Options
) -> tuple[list[Piece], str]:
    """The pieces with times on one clock, and a note if those are not the files' own."""
    if all(piece.times is not None for piece in pieces):
        if options.dt is not None and options.time is None:
            raise ValueError(
                f"A step was given, but {pieces[0].grid._clock.name!r} is the time. Leave out {DT} "
                f"to use it, or name it with {TIME} to replace it by the step."
            )
        clocks = [piece.grid._clock for piece in pieces]
        times, clock = on_one_clock([np.asarray(piece.times) for piece in pieces], clocks)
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
    timed, done = [], dict.fromkeys((piece.member for piece in pieces), 0)
    for piece in pieces:
        first = done[piece.member] * (options.each == "step")
        done[piece.member] += len(piece.states)
        timed.append(replace(piece, times=options.dt * (first + np.arange(len(piece.states)))))
    return timed, f"a step of {options.dt:g}"


def _chains(pieces: list[Any], options: Options) -> list[list[Piece]]:
    """The pieces of each run, in order of time."""
    if options.each == "run" or len(pieces) == 1:
        return [[piece] for piece in pieces]
    order: list[Any] = sorted(pieces, key=lambda piece: piece.times[0])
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
        if b.times[0] - a.times[-1] > _PAUSE * longest or a.parameters != b.parameters:
            chains.append([])
        chains[-1].append(b)
    return chains


def _repeats(one: Any, other: Any) -> bool:
    if one.times[-1] != other.times[0]:
        return False
    a, b = np.asarray(one.states[-1]), np.asarray(other.states[0])
    # Each file may be packed on a scale of its own.
    return np.allclose(a, b, rtol=0, atol=1e-3 * (np.nanmax(a) - np.nanmin(a)), equal_nan=True)


def _without_first(piece: Any) -> Piece:
    inputs = {name: values[1:] for name, values in piece.inputs.items()}
    return replace(piece, times=piece.times[1:], states=piece.states[1:], inputs=inputs)


def _run(chain: list[Any], note: str, options: Options, labelled: bool) -> FileRun:
    first, grid = chain[0], chain[0].grid
    times: Any = np.concatenate([piece.times for piece in chain])
    if not note:
        times, note = timing(times, repr(grid._clock.name), options.dt)
        if options.dt is not None:
            grid = replace(grid, _clock=replace(grid._clock, attrs={}, origin=0.0, seconds=None))
        note += f", in seconds since {start_of(grid._clock)}" if grid._clock.seconds else ""
    joined = [f"{len(chain)} files joined in time"] * (len(chain) > 1)
    inputs = [np.hstack(list(piece.inputs.values())) for piece in chain if piece.inputs]
    is_plain = all(values.shape[1] == 1 for values in first.inputs.values())
    is_field = first.states.shape[1] > len(grid.shapes)
    return FileRun(
        end_to_end([piece.states for piece in chain]),
        times,
        None if is_field else tuple(grid.shapes),
        (*[f"fields {grid}"] * is_field, *joined, note, *first.notes),
        np.concatenate(inputs) if inputs else None,
        np.array(list(first.parameters.values())) if first.parameters else None,
        tuple(first.inputs) if inputs and is_plain else None,
        tuple(first.parameters) or None,
        label=(first.member or first.place) if labelled else None,
        grid=grid,
    )
