"""NetCDF files and xarray objects, by the CF conventions: which variables are the states."""

import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from quadkeras.data.grid import Clock, Grid, Variable
from quadkeras.data.trajectories import listed
from quadkeras.io.clock import check_clocks, is_time_name
from quadkeras.io.fields.calendars import holds_dates, read_clock
from quadkeras.io.fields.classic import SIGNATURES, check_whole
from quadkeras.io.fields.ensembles import members, run_dimensions
from quadkeras.io.fields.marks import decoded
from quadkeras.io.fields.values import loaded, matrix
from quadkeras.io.options import AXIS, INPUTS, PARAMETERS, SKIP, STATES, TIME, Options
from quadkeras.io.table import FileRun, as_index, check_roles, names_of
from quadkeras.utils import limits
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array

_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
# These attributes describe the stored values, and would be false of a forecast.
_STALE = re.compile(r"_.*|valid_.*|actual_range|missing_value|coordinates|.*_(min|max)")
# These attributes name variables that only describe another.
_NAMING_AUXILIARIES = (
    "bounds",
    "climatology",
    "grid_mapping",
    "cell_measures",
    "ancillary_variables",
)


def is_netcdf(source: Any) -> bool:
    """Whether `source` is a NetCDF file or an xarray object."""
    if not isinstance(source, Path):
        return is_xarray(source)
    if not source.is_file():
        return False
    if source.suffix.lower() in _SUFFIXES:
        return True
    with source.open("rb") as stream:
        return stream.read(4) in SIGNATURES


def is_xarray(value: Any) -> bool:
    """Whether `value` is a `Dataset` or a `DataArray`. Whoever has one has imported xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.Dataset | xarray.DataArray)


def read_parts(source: Any, options: Options) -> list[FileRun]:
    """Read a file or an xarray object.

    Returns:
        One part of a run, or one for each member of an ensemble. The times are in the units of
        the source's own clock.
    """
    xarray = require("xarray", "netcdf", "NetCDF files")
    if isinstance(source, Path):
        check_whole(source)
        with closing(_open_store(xarray, source, options)) as store:
            with limits.parsing("NetCDF"):
                dataset = _open_dataset(xarray, store, source)
            return _parts(dataset, options, source, store.close)
    if isinstance(source, xarray.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    for path in _files_of(source):
        check_whole(path)
    return _parts(decoded(source), options)


def _files_of(dataset: Any) -> list[Path]:
    """The files that xarray says it has read a dataset from."""
    names = {each.encoding.get("source") for each in (dataset, *dataset.variables.values())}
    return [Path(name) for name in names if isinstance(name, str) and os.path.isfile(name)]


def _open_store(xarray: Any, path: Path, options: Options) -> Any:
    """Open xarray's store of the group that holds the fields. Once closed, it reopens on demand."""
    library = require("netCDF4", "netcdf", "NetCDF files")
    with limits.parsing("NetCDF"), library.Dataset(path) as root:
        groups = _groups(root)
    group = _choose_group(groups, options)
    return xarray.backends.NetCDF4DataStore.open(str(path.absolute()), group=group)


def _groups(group: Any) -> dict[str, bool]:
    """For a group and each below it, whether it holds more than coordinates and constants."""
    variables = group.variables.items()
    has_data = any(each.ndim and name not in each.dimensions for name, each in variables)
    groups = {group.path.strip("/"): has_data}
    for child in group.groups.values():
        groups.update(_groups(child))
    return groups


def _choose_group(groups: dict[str, bool], options: Options) -> str | None:
    """The group that the states' names give, or else the one with data. `None` is the root."""
    named = {str(name).rpartition("/")[0].strip("/") for name in options.states}
    candidates = {name for name in named if name and name in groups}
    if not candidates:
        candidates = {name for name, has_data in groups.items() if has_data}
    if not candidates or "" in candidates:
        return None
    if len(candidates) > 1:
        raise ValueError(
            f"The groups {listed(sorted(candidates))} all hold data. Name the fields of one with "
            f"{STATES}, as in {min(candidates)}/u."
        )
    return candidates.pop()


def _open_dataset(xarray: Any, store: Any, path: Path) -> Any:
    """Open the store's group as a dataset. A group shares the coordinates of the root."""
    dataset = decoded(xarray.open_dataset(store, cache=False, decode_cf=False))
    if not getattr(store.ds, "parent", None):
        return dataset
    with xarray.open_dataset(path, decode_cf=False) as undecoded_root:
        root = decoded(undecoded_root)
        shared = [dim for dim in dataset.dims if dim in root and dim not in dataset]
        coordinates = {dim: root[dim].load() for dim in shared}
    return dataset.assign_coords(coordinates)


@dataclass(frozen=True)
class _Roles:
    """What a dataset's variables and dimensions are read as.

    Attributes:
        time: the variable of the times, if there is one.
        time_dim: the dimension of time, or `None` in a single snapshot.
        run_dims: the dimensions along which an ensemble's members lie.
        states: the variables that are the states.
        inputs: those that are the inputs.
        parameters: those that are the parameters.
        auxiliaries: those that describe others, such as cell bounds.
        unused: the other data variables, except those that the user has left out.
    """

    time: str | None
    time_dim: str | None
    run_dims: list[str]
    states: list[str]
    inputs: list[str]
    parameters: list[str]
    auxiliaries: set[str]
    unused: list[str]


def _parts(
    dataset: Any,
    options: Options,
    path: Path | None = None,
    close: Callable[[], None] | None = None,
) -> list[FileRun]:
    """Read each member of a decoded dataset. If it is a file's, `close` closes that file."""
    time = _find_time(dataset, options)
    times = None
    clock = Clock()
    if time is not None:
        times, clock = read_clock(time, dataset.variables[time])
    roles = _assign_roles(dataset, time, options)
    notes = (f"skipped {listed([str(name) for name in roles.unused])}",) if roles.unused else ()
    grid = replace(_grid(dataset, roles), _clock=clock)
    value_count = sum(dataset[name].size for name in roles.states) * options.files
    stream = 8 * value_count > limits.LOADED_BYTES

    def read_member(member: Any, label: str | None) -> FileRun:
        variables = member.variables
        inputs = [
            matrix([variables[name]], roles.time_dim, path, stream=False) for name in roles.inputs
        ]
        parameters = _parameter_values(variables, roles.parameters)
        fields = [variables[name] for name in roles.states]
        states = matrix(fields, roles.time_dim, path, stream, close)
        are_single_values = states.shape[1] <= len(fields)
        return FileRun(
            states=states,
            times=times,
            names=tuple(grid.shapes) if are_single_values else None,
            notes=notes,
            inputs=np.hstack(inputs) if inputs else None,
            parameters=parameters,
            input_names=names_of(roles.inputs, inputs),
            parameter_names=tuple(roles.parameters) or None,
            label=label,
            grid=grid,
        )

    with limits.parsing("NetCDF") if path else nullcontext():
        return [read_member(member, label) for member, label in members(dataset, roles.run_dims)]


def _assign_roles(dataset: Any, time: str | None, options: Options) -> _Roles:
    """Give the variables the roles that the options name, and find the states if none are named."""
    time_dim = _time_dimension(dataset, time, options)
    inputs = [_find(dataset, name, INPUTS) for name in options.inputs]
    parameters = [_find(dataset, name, PARAMETERS) for name in options.parameters]
    states = [_find(dataset, name, STATES) for name in options.states]
    check_roles([time, *states, *inputs, *parameters])
    auxiliaries = _auxiliaries(dataset)
    left_out = [_find(dataset, name, SKIP) for name in options.skip_columns]
    taken = (time, *inputs, *parameters, *auxiliaries, *left_out)
    candidates = [name for name in dataset.data_vars if name not in taken]
    run_dims = run_dimensions(dataset, states or candidates, time_dim, options)
    if not states:
        states = _find_states(dataset, candidates, time_dim, run_dims)
    if options.run is None:  # an ensemble among the unused variables makes no runs
        run_dims = run_dimensions(dataset, states, time_dim, options)
    if time_dim:
        constant = [name for name in states + inputs if time_dim not in dataset[name].dims]
        if constant:
            raise ValueError(
                f"{_describe(dataset, constant)} does not vary along {time_dim!r}. Leave it out."
            )
    unused = [name for name in candidates if name not in states]
    return _Roles(time, time_dim, run_dims, states, inputs, parameters, auxiliaries, unused)


def _parameter_values(variables: Any, names: list[str]) -> Array | None:
    """The one value that each of these variables has throughout a run."""
    if not names:
        return None
    distinct = {name: np.unique(loaded(variables[name])) for name in names}
    for name in names:
        if len(distinct[name]) > 1:
            raise ValueError(
                f"The parameter {name!r} must be one number a run. If it changes with time, "
                f"give it with {INPUTS}."
            )
    return np.array([distinct[name][0] for name in names])


def _find(dataset: Any, name: object, option: str) -> str:
    """Return the variable that an option names, without the path of its group."""
    bare_name = str(name).rpartition("/")[2]
    if bare_name not in dataset.variables:
        raise ValueError(
            f"There is no variable {name!r} for {option}. The data hold {_describe(dataset)}."
        )
    return bare_name


def _describe(dataset: Any, names: Sequence[str] | None = None) -> str:
    """List some variables with their dimensions, or all of them, for a message."""
    shown = dataset.variables if names is None else names
    return listed([f"{name} ({', '.join(dataset[name].dims)})" for name in shown]) or "nothing"


class _TimeEvidence(NamedTuple):
    """The signs that a variable is the time. They compare as a tuple, so the first weighs most."""

    has_several_values: bool
    is_declared: bool
    holds_dates: bool
    is_dimension: bool
    has_time_name: bool


def _find_time(dataset: Any, options: Options) -> str | None:
    """Find the variable that holds the times, if there is one."""
    if options.time in (False, "name") and options.time not in dataset.variables:
        return None
    if options.time is not None:
        chosen = _find(dataset, options.time, TIME)
        if dataset[chosen].ndim > 1:
            raise ValueError(f"The time {_describe(dataset, [chosen])} must have one axis.")
        return chosen
    candidates = {}
    for name, variable in dataset.variables.items():
        if variable.ndim < 2 and (variable.dtype.kind in "iufMm" or name in dataset.indexes):
            evidence = _time_evidence(dataset, str(name), variable)
            if evidence.is_declared or evidence.holds_dates or evidence.has_time_name:
                candidates[name] = evidence
    strongest = max(candidates.values(), default=None)
    best = [name for name, evidence in candidates.items() if evidence == strongest]
    check_clocks([repr(name) for name in best], options.dt)
    return best[0] if best else None


def _time_evidence(dataset: Any, name: str, variable: Any) -> _TimeEvidence:
    attrs = variable.attrs
    has_dates = variable.dtype.kind in "Mm" or holds_dates(str(attrs.get("units")))
    has_calendar = name in dataset.indexes and hasattr(dataset.indexes[name], "calendar")
    is_dimension = name in dataset.dims
    return _TimeEvidence(
        has_several_values=variable.size > 1,
        is_declared=attrs.get("axis") == "T" or attrs.get("standard_name") == "time",
        holds_dates=has_dates or has_calendar,
        is_dimension=is_dimension,
        has_time_name=is_time_name(name) and (name != "T" or is_dimension),  # T is a temperature
    )


def _time_dimension(dataset: Any, time: str | None, options: Options) -> str | None:
    """Find the dimension along which time passes. A single snapshot has none."""
    if time is not None:
        return next(iter(dataset[time].dims), None)
    if options.time_axis is not None:
        dims = max((each.dims for each in dataset.data_vars.values()), key=len, default=())
        axis = as_index(options.time_axis, len(dims))
        if axis is None:
            raise ValueError(f"Give {AXIS} one of the axes {listed(dims)}, by number from 0.")
        return dims[axis]
    for dim in dataset.dims:
        if is_time_name(str(dim)):
            return dim
    return next(iter(dataset.encoding.get("unlimited_dims", ())), None)


def _auxiliaries(dataset: Any) -> set[str]:
    """The variables that describe others: cell bounds, map projections and the like."""
    named = set()
    for variable in dataset.variables.values():
        attrs = variable.encoding | variable.attrs
        for key in _NAMING_AUXILIARIES:
            named.update(str(attrs.get(key, "")).split())
    return {
        name
        for name in dataset.variables
        if name in named or str(name).endswith(("_bnds", "_bounds"))
    }


def _find_states(
    dataset: Any, candidates: list[str], time_dim: str | None, run_dims: list[str]
) -> list[str]:
    """Find the fields that vary in time, or if there are none the single values that do."""

    def is_varying_number(name: str) -> bool:
        varies = time_dim is None or time_dim in dataset[name].dims
        return varies and dataset[name].dtype.kind in "iufc"

    def is_flag(name: str) -> bool:
        return "flag_values" in dataset[name].attrs or "flag_masks" in dataset[name].attrs

    def is_field(name: str) -> bool:
        sizes = dataset[name].sizes
        return math.prod(sizes[dim] for dim in sizes if dim not in (time_dim, *run_dims)) > 1

    varying = [name for name in candidates if is_varying_number(name)]
    if not varying:
        raise ValueError(
            f"No variable of numbers varies along {time_dim!r}: the data hold "
            f"{_describe(dataset)}. Choose another time with {TIME}."
        )
    measured = [name for name in varying if not is_flag(name)] or varying
    return [name for name in measured if is_field(name)] or measured


def _grid(dataset: Any, roles: _Roles) -> Grid:
    """Describe the states and their coordinates, without the dimensions of time and of runs."""
    dropped = {roles.time_dim, *roles.run_dims}
    fields = {str(name): _on_grid(dataset.variables[name], dropped) for name in roles.states}
    space_dims = {dim for field in fields.values() for dim in field.dims}
    coordinates = {}
    for name, variable in dataset.variables.items():
        describes_others = name in dataset.coords or name in roles.auxiliaries
        if not describes_others or name in (roles.time, *roles.states):
            continue
        dims = set(variable.dims)
        belongs_to_fields = not dims or bool(dims & space_dims)
        if belongs_to_fields and not dims & dropped:
            values = np.asarray(variable.values)
            if values.dtype.hasobject:
                values = values.astype(str)
            coordinates[str(name)] = _on_grid(variable, dropped, values)
    return Grid(fields, coordinates)


def _on_grid(variable: Any, dropped: set[Any], values: Array | None = None) -> Variable:
    """Describe a variable for a grid, without the `dropped` dimensions."""
    sizes = {str(dim): size for dim, size in variable.sizes.items() if dim not in dropped}
    attrs = {key: value for key, value in variable.attrs.items() if not _STALE.fullmatch(key)}
    for key in ("bounds", "grid_mapping"):  # xarray may have moved these
        if key in variable.encoding:
            attrs[key] = variable.encoding[key]
    attrs = {key: np.asarray(value).tolist() for key, value in attrs.items() if _fits_json(value)}
    return Variable(tuple(sizes), tuple(sizes.values()), attrs, values)


def _fits_json(attribute: Any) -> bool:
    array = np.asarray(attribute)
    if array.dtype.kind == "f":
        return bool(np.isfinite(array).all())
    return array.dtype.kind in "Uiu"
