"""Which named arrays of a file are the time, the states, the inputs and the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quadkeras.data.grid import of_shapes
from quadkeras.data.streaming.fields import side_by_side
from quadkeras.io.clock import check_clocks, is_time_array, last_part, rises, timing
from quadkeras.io.families import members
from quadkeras.io.formats.stored import Stored
from quadkeras.io.options import (
    AXIS,
    DT,
    INPUTS,
    PARAMETERS,
    RUN,
    SKIP,
    STATES,
    TIME,
    Options,
)
from quadkeras.io.roles import interpret
from quadkeras.io.table import FileRun, Table, as_index, check_roles, names_of
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class _Series:
    """One array of a file, arranged by run and time.

    Attributes:
        runs: a `(times, values)` matrix for each run.
        shape: that of the values at one time, without axes of length 1.
        note: how the array was read, for the user.
    """

    runs: list[Array]
    shape: Sequence[int]
    note: str


def interpret_arrays(file: Stored, options: Options) -> list[FileRun]:
    """Read the runs in a file of arrays. Only the arrays that are used are loaded."""
    skipped = {str(name) for name in options.skip_columns} & set(file.shapes)
    if skipped:
        file = file.view({name: name for name in file.shapes if name not in skipped})
        # The other names may be those of a matrix's columns.
        others = tuple(name for name in options.skip_columns if name not in skipped)
        options = replace(options, skip_columns=others)
    runs = []
    for label, arrays, member_options in members(file, options):
        for run in _interpret(arrays, member_options):
            runs.append(replace(run, label=label or run.label))
    return runs


def _interpret(file: Stored, options: Options) -> list[FileRun]:
    """Give each array its role, and read the runs."""
    time = _find_time(file, options)
    if time is None:
        as_table = _as_table(file, options)
        if as_table is not None:
            table, table_options = as_table
            return interpret(table, table_options)

    # `find` refuses a name that the file lacks.
    if time is None and options.time is not None and options.time is not False:
        file.find(options.time, TIME)
    for name in options.skip_columns:
        file.find(name, SKIP)
    if time is None and options.dt is None:
        raise ValueError(
            f"Found no time vector among {file.describe()}. Choose one with {TIME}, or give the "
            f"step between samples with {DT}."
        )

    inputs = [file.find(name, INPUTS) for name in options.inputs]
    parameters = [file.find(name, PARAMETERS) for name in options.parameters]
    states = [file.find(name, STATES) for name in options.states]
    if not states:
        free = [name for name in file.shapes if name not in (time, *inputs, *parameters)]
        states = _find_states(file, free, _sample_count(file, time))
    check_roles([time, *states, *inputs, *parameters])
    return _load_runs(file, time, states, inputs, parameters, options)


def _sample_count(file: Stored, time: str | None) -> int | None:
    return None if time is None else file.size(time)


def _load_runs(
    file: Stored,
    time: str | None,
    states: list[str],
    inputs: list[str],
    parameters: list[str],
    options: Options,
) -> list[FileRun]:
    """Load the arrays with these names, and put each run together."""
    stored_times = None if time is None else file.load(time).ravel()
    times, time_note = timing(stored_times, repr(time), options.dt)

    file.expect(states, options.files)
    length = _sample_count(file, time)
    state_series = [_load_series(file, name, length, options, "states") for name in states]
    shapes = {name: series.shape for name, series in zip(states, state_series, strict=True)}
    has_field = any(len(shape) > 1 for shape in shapes.values())
    grid = of_shapes(shapes) if has_field else None

    run_count = len(state_series[0].runs)
    sample_count = len(state_series[0].runs[0])
    input_series = [_load_series(file, name, sample_count, options, "input") for name in inputs]
    all_series = state_series + input_series
    for series in all_series:
        if len(series.runs) != run_count or len(series.runs[0]) != sample_count:
            raise ValueError(
                f"{file.describe(states + inputs)} differ in their numbers of samples or runs."
            )
    parameter_values = _load_parameters(file, parameters, run_count)

    used = [time, *states, *inputs, *parameters]
    unused = [name for name in file.shapes if name not in used]
    if unused:
        file.notes.append(f"skipped {file.describe(unused)}")
    series_notes = [series.note for series in all_series]

    runs = []
    for k in range(run_count):
        state_blocks = [series.runs[k] for series in state_series]
        input_blocks = [series.runs[k] for series in input_series]
        parameter_notes = [
            f"parameter {parameter_values[k, j]:g} from {name!r}"
            for j, name in enumerate(parameters)
        ]
        run = FileRun(
            states=side_by_side(state_blocks),
            times=times,
            names=names_of(states, state_blocks),
            notes=(time_note, *series_notes, *parameter_notes, *file.notes),
            inputs=np.hstack(input_blocks) if inputs else None,
            parameters=parameter_values[k] if parameters else None,
            input_names=names_of(inputs, input_blocks),
            parameter_names=tuple(parameters) or None,
            label=None if options.run is None else str(k),
            grid=grid,
        )
        runs.append(run)
    return runs


def _load_parameters(file: Stored, names: list[str], run_count: int) -> Array:
    """The parameters' values, `(runs, parameters)`. A single number holds for every run."""
    for name in names:
        if file.size(name) not in (1, run_count):
            raise ValueError(f"The parameter {file.describe([name])} must be one number a run.")
    return np.array([np.resize(file.load(name), run_count) for name in names]).T


def _find_time(file: Stored, options: Options) -> str | None:
    """The name of the time vector, if the file has one."""
    if options.time is not None:
        if options.time not in file.shapes:
            return None  # none, or a column of a table
        name = str(options.time)
        if not file.is_vector(name):
            raise ValueError(f"The time {file.describe([name])} must be a row or a column.")
        return name

    named = [name for name in file.shapes if file.is_vector(name) and is_time_array(name)]
    # Prefer a vector as long as another array's axis, since tspan often holds only the two ends.
    axis_lengths: set[int] = set()
    for name, shape in file.shapes.items():
        if name not in named:
            axis_lengths.update(shape)
    matching = [name for name in named if file.size(name) in axis_lengths]
    candidates = matching or named
    # A capital T is as often a temperature, so it is the last choice, and has to rise.
    found = [name for name in candidates if last_part(name) != "T"]
    if not found:
        found = [name for name in candidates if _array_rises(file, name)]
    check_clocks([file.describe([name]) for name in found], options.dt)
    return found[0] if found else None


def _array_rises(file: Stored, name: str) -> bool:
    return rises(file.load(name).ravel())


def _as_table(file: Stored, options: Options) -> tuple[Table, Options] | None:
    """Read a lone matrix as a table, whose time may be one of its columns.

    Returns:
        The table and the options that apply to its columns, or `None` if there is no such matrix.
    """
    chosen = [str(name) for name in options.states if name in file.shapes]
    # The one array of an .npy file has no name.
    candidates = chosen or [name for name in file.shapes if file.size(name) > 1 or not name]
    if len(candidates) != 1:
        return None
    name = candidates[0]
    shape = file.shapes[name]
    drive_arrays = {*options.inputs, *options.parameters} & set(file.shapes)
    if len(shape) > 2 or drive_arrays:
        return None
    if name and file.is_vector(name):
        return None
    if name and options.dt is not None and options.time_axis is None:
        raise _no_axis(file, name, "there is no time vector")
    if options.time is None and options.dt is None and chosen:
        vectors = [other for other in file.shapes if other != name and file.is_vector(other)]
        if any(file.size(vector) in shape for vector in vectors):
            return None  # the time is more likely one of those than the first column

    file.expect([name], options.files)
    values = file.runs(name, 0, None, copies=2)[0]
    notes = tuple(file.notes)
    if name:
        notes = (f"columns of {file.describe([name])}", *notes)
    state_columns = tuple(state for state in options.states if state != name)
    return Table(values, notes=notes), replace(options, states=state_columns)


def _find_states(file: Stored, names: list[str], length: int | None) -> list[str]:
    """Choose the states among `names`: vectors of one length, or one field beside its grid.

    `length` is the number of times, if there is a time vector.
    """
    found = [name for name in names if file.size(name) > 1]
    if length is not None:
        found = [name for name in found if length in file.shapes[name]]
    if not found:
        raise ValueError(
            f"No array has one value for each time: the file holds {file.describe()}. Choose "
            f"another time vector with {TIME}, or save the states beside it."
        )
    vectors = [name for name in found if file.is_vector(name)]
    fields = [name for name in found if not file.is_vector(name)]
    if not fields and len({file.size(name) for name in vectors}) == 1:
        return vectors
    if len(fields) == 1 and all(_is_grid(file, name, fields[0], length) for name in vectors):
        return fields
    raise ValueError(
        f"Any of {file.describe(found)} could be the states. List one or more with {STATES}."
    )


def _is_grid(file: Stored, vector: str, field: str, length: int | None) -> bool:
    """Whether a vector rises along an axis of the field that the time leaves free."""
    free_axes = file.shapes[field].count(file.size(vector))
    if length is not None:  # then the vector is as long as the time, which takes one such axis
        free_axes -= 1
    return free_axes > 0 and _array_rises(file, vector)


def _load_series(
    file: Stored, name: str, length: int | None, options: Options, role: str
) -> _Series:
    """Load an array that has `length` samples, if that is known. The note names its `role`."""
    shape = file.shapes[name]
    run_axis = _run_axis(file, name, options)
    time_axis = _time_axis(file, name, length, run_axis, options)
    matrix_axes = 2 if run_axis is None else 3
    is_field = len(shape) > matrix_axes
    # To flatten a field, or to join several arrays, takes a second copy.
    copies = 2 if is_field or len(options.states) > 1 else 1
    runs = file.runs(name, time_axis, run_axis, copies=copies)

    note = f"{role} from {file.describe([name])}"
    if not file.is_vector(name):
        note += f" with time along axis {time_axis}"
    if is_field:
        note += ", flattened with the last axis fastest"
    sample_shape = [
        n for axis, n in enumerate(shape) if axis not in (time_axis, run_axis) and n > 1
    ]
    return _Series(runs, sample_shape, note)


def _run_axis(file: Stored, name: str, options: Options) -> int | None:
    """The axis of an array that counts runs, if the options give one."""
    if options.run is None:
        return None
    axis = as_index(options.run, len(file.shapes[name]))
    if axis is None or file.is_vector(name):
        raise ValueError(
            f"For arrays, {RUN} is the axis that counts runs. {file.describe([name])} has no such "
            "axis."
        )
    return axis


def _time_axis(
    file: Stored, name: str, length: int | None, run_axis: int | None, options: Options
) -> int:
    """The axis of an array along which time runs: the one given, or the only one that fits."""
    shape = file.shapes[name]
    axes = [axis for axis, n in enumerate(shape) if axis != run_axis and n > 1]
    if length is not None:
        axes = [axis for axis in axes if shape[axis] == length]

    if options.time_axis is not None and not file.is_vector(name):
        given = as_index(options.time_axis, len(shape))
        axes = [axis for axis in axes if axis == given]
    elif len(axes) > 1:
        why = f"several axes have {length} entries" if length else "there is no time vector"
        raise _no_axis(file, name, why)
    elif run_axis is None and axes == [1] and len(shape) == 3 and 1 not in shape:
        raise ValueError(
            f"{file.describe([name])} could be {shape[0]} runs or one field. Set {RUN} to the axis "
            f"that counts runs, or {AXIS} to 1 for a field."
        )
    if not axes:
        raise ValueError(
            f"{file.describe([name])} does not have {length or 'its'} samples along the time axis. "
            f"Check {TIME} and {AXIS}."
        )
    return axes[0]


def _no_axis(file: Stored, name: str, why: str) -> ValueError:
    return ValueError(
        f"Cannot tell which axis of {file.describe([name])} is the time, since {why}. Give it, "
        f"counting from 0, with {AXIS}. Save one run a file, or give the runs' axis with {RUN}."
    )
