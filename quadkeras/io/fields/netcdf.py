"""NetCDF files and xarray objects, by the CF conventions: which variables are the states."""

import math
import os
import re
import sys
from collections.abc import Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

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
# These describe the stored values, and would be false of a forecast.
_STALE = re.compile(r"_.*|valid_.*|actual_range|missing_value|coordinates|.*_(min|max)")


def is_netcdf(source: Any) -> bool:
    """Whether `source` is a NetCDF file or an xarray object."""
    if not isinstance(source, Path):
        return is_xarray(source)
    return source.is_file() and (source.suffix.lower() in _SUFFIXES or _head(source) in SIGNATURES)


def is_xarray(value: Any) -> bool:
    """Whoever has such a value has imported xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.Dataset | xarray.DataArray)


def read_parts(source: Any, options: Options) -> list[FileRun]:
    """One part, or one for each member of an ensemble. The times are in their clock's units."""
    xarray = require("xarray", "netcdf", "NetCDF files")
    if isinstance(source, Path):
        check_whole(source)
        with closing(_open(xarray, source, options)) as store:
            with limits.parsing("NetCDF"):
                dataset = _dataset(xarray, store, source)
            return _parts(dataset, options, source, store.close)
    if isinstance(source, xarray.DataArray):
        source = source.to_dataset(name="state" if source.name is None else source.name)
    for path in _files_of(source):
        check_whole(path)
    return _parts(decoded(source), options)


def _files_of(dataset: Any) -> list[Path]:
    """The files that xarray says it has read a dataset from."""
    names = {x.encoding.get("source") for x in (dataset, *dataset.variables.values())}
    return [Path(name) for name in names if isinstance(name, str) and os.path.isfile(name)]


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4)


def _open(xarray: Any, path: Path, options: Options) -> Any:
    """xarray's store of the group that holds the fields. Once closed, it opens again on demand."""
    library = require("netCDF4", "netcdf", "NetCDF files")
    with limits.parsing("NetCDF"), library.Dataset(path) as root:
        groups = _groups(root)
    named = {str(name).rpartition("/")[0].strip("/") for name in options.states}
    found = named & set(groups) - {""} or {name for name, has_data in groups.items() if has_data}
    if len(found) > 1 and "" not in found:
        raise ValueError(
            f"The groups {listed(sorted(found))} all hold data. Name the fields of one with "
            f"{STATES}, as in {min(found)}/u."
        )
    group = min(found, default="") or None
    return xarray.backends.NetCDF4DataStore.open(str(path.absolute()), group=group)


def _dataset(xarray: Any, store: Any, path: Path) -> Any:
    dataset = decoded(xarray.open_dataset(store, cache=False, decode_cf=False))
    if getattr(store.ds, "parent", None):  # A group shares the coordinates at the top.
        with xarray.open_dataset(path, decode_cf=False) as stored:
            root = decoded(stored)
            shared = {k: root[k].load() for k in dataset.dims if k in root and k not in dataset}
        return dataset.assign_coords(shared)
    return dataset


def _groups(group: Any) -> dict[str, bool]:
    """For each group, whether it holds more than coordinates and constants."""
    own = any(x.ndim and name not in x.dimensions for name, x in group.variables.items())
    below = (pair for each in group.groups.values() for pair in _groups(each).items())
    return {group.path.strip("/"): own, **dict(below)}


def _parts(
    dataset: Any, options: Options, path: Path | None = None, close: Any = None
) -> list[FileRun]:
    time = _find_time(dataset, options)
    times, clock = (None, Clock()) if time is None else read_clock(time, dataset.variables[time])
    along = _time_dimension(dataset, time, options)
    u = [_find(dataset, name, INPUTS) for name in options.inputs]
    p = [_find(dataset, name, PARAMETERS) for name in options.parameters]
    x = [_find(dataset, name, STATES) for name in options.states]
    check_roles([time, *x, *u, *p])
    helpers = _helpers(dataset)
    left = [_find(dataset, name, SKIP) for name in options.skip_columns]
    free = [k for k in dataset.data_vars if k not in (time, *u, *p, *helpers, *left)]
    runs = run_dimensions(dataset, x or free, along, options)
    x = x or _find_states(dataset, free, along, runs)
    if options.run is None:  # an ensemble among the skipped variables makes no runs
        runs = run_dimensions(dataset, x, along, options)
    if still := [k for k in x + u if along and along not in dataset[k].dims]:
        raise ValueError(
            f"{_describe(dataset, still)} does not vary along {along!r}. Leave it out."
        )
    skipped = [k for k in free if k not in x]
    notes = (f"skipped {listed(list(map(str, skipped)))}",) * bool(skipped)
    grid = replace(_grid(dataset, x, {along, *runs}, time, helpers), _clock=clock)
    count = sum(dataset[k].size for k in x) * options.files
    stream = 8 * count > limits.LOADED_BYTES

    def piece(part: Any, member: str | None) -> FileRun:
        own = part.variables
        inputs = [matrix([own[k]], along, path, False) for k in u]
        values = {k: np.unique(loaded(own[k])) for k in p}
        if varying := [k for k in p if len(values[k]) > 1]:
            raise ValueError(
                f"The parameter {varying[0]!r} must be one number a run. If it changes with time, "
                f"give it with {INPUTS}."
            )
        states = matrix([own[k] for k in x], along, path, stream, close)
        return FileRun(
            states,
            times,
            tuple(grid.shapes) if states.shape[1] <= len(x) else None,
            notes,
            np.hstack(inputs) if u else None,
            np.array([values[k][0] for k in p]) if p else None,
            names_of(u, inputs),
            tuple(p) or None,
            label=member,
            grid=grid,
        )

    with limits.parsing("NetCDF") if path else nullcontext():
        return [piece(part, label) for part, label in members(dataset, runs)]


def _find(dataset: Any, name: object, option: str) -> str:
    leaf = str(name).rpartition("/")[2]
    if leaf not in dataset.variables:
        raise ValueError(
            f"There is no variable {name!r} for {option}. The data hold {_describe(dataset)}."
        )
    return leaf


def _describe(dataset: Any, names: Sequence[str] | None = None) -> str:
    shown = dataset.variables if names is None else names
    return listed([f"{k} ({', '.join(dataset[k].dims)})" for k in shown]) or "nothing"


def _find_time(dataset: Any, options: Options) -> str | None:
    """The variable that holds the times."""
    if options.time in (False, "name") and options.time not in dataset.variables:
        return None
    if options.time is not None:
        if dataset[name := _find(dataset, options.time, TIME)].ndim > 1:
            raise ValueError(f"The time {_describe(dataset, [name])} must have one axis.")
        return name

    def evidence(name: str, x: Any) -> tuple[bool, ...]:
        is_said = x.attrs.get("axis") == "T" or x.attrs.get("standard_name") == "time"
        is_date = x.dtype.kind in "Mm" or holds_dates(str(x.attrs.get("units")))
        is_date |= name in dataset.indexes and hasattr(dataset.indexes[name], "calendar")
        is_named = is_time_name(name) and (name != "T" or name in dataset.dims)
        is_time = is_said or is_date or is_named
        return is_time, x.size > 1, is_said, is_date, name in dataset.dims, is_named

    ranks = {
        k: evidence(str(k), x)
        for k, x in dataset.variables.items()
        if x.ndim < 2 and (x.dtype.kind in "iufMm" or k in dataset.indexes)
    }
    found = [k for k, rank in ranks.items() if rank[0] and rank == max(ranks.values())]
    check_clocks(list(map(repr, found)), options.dt)
    return found[0] if found else None


def _time_dimension(dataset: Any, time: str | None, options: Options) -> str | None:
    """`None` for a single snapshot."""
    if time is not None:
        return next(iter(dataset[time].dims), None)
    if options.time_axis is not None:
        dims = max((x.dims for x in dataset.data_vars.values()), key=len, default=())
        if (axis := as_index(options.time_axis, len(dims))) is None:
            raise ValueError(f"Give {AXIS} one of the axes {listed(dims)}, by number from 0.")
        return dims[axis]
    found = [k for k in dataset.dims if is_time_name(str(k))]
    return next(iter(found or dataset.encoding.get("unlimited_dims", ())), None)


def _helpers(dataset: Any) -> set[str]:
    """The variables that describe others: cell bounds, map projections and the like."""
    keys = "bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables"
    texts = [
        (x.encoding | x.attrs).get(key, "") for x in dataset.variables.values() for key in keys
    ]
    named = set(" ".join(map(str, texts)).split())
    return {k for k in dataset.variables if k in named or str(k).endswith(("_bnds", "_bounds"))}


def _find_states(dataset: Any, free: list[str], along: str | None, runs: list[str]) -> list[str]:
    """The fields that vary in time, or if there are none the single values that do."""
    found = [
        k for k in free if dataset[k].dtype.kind in "iufc" and along in (None, *dataset[k].dims)
    ]
    found = [k for k in found if not {"flag_values", "flag_masks"} & set(dataset[k].attrs)] or found
    sizes = {k: [n for d, n in dataset[k].sizes.items() if d not in (along, *runs)] for k in found}
    if not found:
        raise ValueError(
            f"No variable of numbers varies along {along!r}: the data hold {_describe(dataset)}. "
            f"Choose another time with {TIME}."
        )
    return [k for k in found if math.prod(sizes[k]) > 1] or found


def _grid(dataset: Any, names: list[str], left: set[Any], time: Any, helpers: set[str]) -> Grid:
    """The grid of these variables, without the dimensions that are `left` out."""

    def variable(x: Any, values: Array | None = None) -> Variable:
        sizes = {str(k): n for k, n in x.sizes.items() if k not in left}
        attrs = {k: v for k, v in x.attrs.items() if not _STALE.fullmatch(k)}
        attrs |= {k: x.encoding[k] for k in ("bounds", "grid_mapping") if k in x.encoding}
        attrs = {k: np.asarray(v).tolist() for k, v in attrs.items() if _is_plain(v)}
        return Variable(tuple(sizes), tuple(sizes.values()), attrs, values)

    fields = {str(k): variable(dataset.variables[k]) for k in names}
    dims, coords = {k for x in fields.values() for k in x.dims}, {}
    for name in (k for k in dataset.variables if k in dataset.coords or k in helpers):
        x = dataset.variables[name]
        if (
            name not in (time, *names)
            and not left & set(x.dims)
            and (not x.ndim or dims & set(x.dims))
        ):
            values = np.asarray(x.values)
            coords[str(name)] = variable(
                x, values.astype(str) if values.dtype.hasobject else values
            )
    return Grid(fields, coords)


def _is_plain(value: Any) -> bool:
    """Whether JSON can hold an attribute."""
    array = np.asarray(value)
    return array.dtype.kind in "Uiu" or (array.dtype.kind == "f" and bool(np.isfinite(array).all()))
