"""Data files read for a model, which says which of their columns are not states."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING

import quadkeras as qk
from quadkeras.cli.arguments import add_columns, add_reading, numbers, read_files
from quadkeras.cli.output import tell

if TYPE_CHECKING:
    from quadkeras.data import Trajectories
    from quadkeras.data.grid import Grid


_UNIT = re.compile(r"\s+(\(.*\)|\[.*\])$")


def add_matching(parser: ArgumentParser, *dt_help: str) -> None:
    """Add the options of `for_model`, which include those of `read`."""
    parser.add_argument(
        "--parameters", type=numbers, metavar="P,...", help="their values (default: those in FILE)"
    )
    for option, what in (("--inputs", "inputs"), ("--parameter-columns", "parameters")):
        add_columns(parser, option, f"FILE's columns of {what} (default: by the model's names)")
    add_reading(parser, *dt_help)


def read_early(files: list[str], args: Namespace) -> "Trajectories":
    """The files as the options alone describe them, so that a bad one is refused at once."""
    return read_files(files, args, inputs=args.inputs, parameters=args.parameter_columns)


def for_model(
    files: list[str], data: "Trajectories", solution: "qk.Solution", args: Namespace
) -> "Trajectories":
    """The `data` of `files`, read again with the model's states, inputs and parameters."""
    from quadkeras.data.drives import as_parameters
    from quadkeras.results.runs import check_data

    header = data.names or ()
    # With --states the header is not all here, so the reader has to look for itself.
    inputs = args.inputs or [_column(name, header) or name for name in solution.input_names]
    is_table = not (args.states or data.grid)
    if is_table and not args.inputs and (missing := [x for x in inputs if x not in header]):
        raise ValueError(
            f"{files[0]} has no column for the input {missing[0]!r}. Add it, "
            "or choose the inputs' columns with --inputs."
        )
    wanted = solution.parameter_names
    parameters = args.parameter_columns or list(filter(None, (_column(x, header) for x in wanted)))
    if not is_table and not parameters and args.parameters is None:
        parameters = list(wanted)
    roles = {"inputs": inputs, "parameters": parameters}
    names = solution.names or ()
    if len(header) > len(names) and not args.states:  # Leave out others, such as set points.
        states = {_column(name, header) for name in names}
        roles["states"] = [] if None in states else [name for name in header if name in states]
    grid = solution.grid
    if grid and data.grid and not args.states:
        roles["states"] = _fields_to_read(grid, list(data.grid.shapes)) or roles.get("states", [])
    if any(roles.values()):
        data = read_files(files, args, interpolation=solution.model.interpolation, **roles)
    tell(args, data.source or "")
    data = copy(data)
    if data.names and _are_same(data.names, names):
        data.names = solution.names
    if args.parameters is not None:
        data.parameters = as_parameters([args.parameters] * len(data), len(data))
        data.parameter_names = None
    check_parameters(solution, data.parameters)
    check_data(solution, data)
    return data


def check_parameters(solution: "qk.Solution", values: object) -> None:
    if solution.parameter_names and values is None:
        raise ValueError(
            f"The model has the parameters {', '.join(solution.parameter_names)}. Give their "
            "values with --parameters, or their columns in a FILE with --parameter-columns."
        )


def _fields_to_read(grid: "Grid", found: list[str]) -> list[str]:
    """The file's names of the model's fields, if the reader by itself `found` others."""
    fields = max(grid._spellings(), key=lambda names: len(set(names) & set(found)))
    if fields == found:
        return []
    are_too_few = set(found) < set(fields)
    # Without coordinates, the names need not mean the same fields.
    are_all_there = grid._coords and set(fields) <= set(found)
    return fields if are_too_few or are_all_there else []


def _are_same(given: Sequence[str], names: Sequence[str]) -> bool:
    """Whether these are the model's `names`, but for their units or as we write them in a file."""
    from quadkeras.data.grid import of_shapes

    if len(given) != len(names):
        return False
    if all(map(_is_same, given, names)):
        return True
    return list(given) in of_shapes(dict.fromkeys(names, ()))._spellings()


def _column(name: str, header: Sequence[str]) -> str | None:
    """The one column that has this name, or else the one that has it but for the unit."""
    found = [x for x in header if x.strip() == name.strip()]
    found = found or [x for x in header if _is_same(x, name)]
    return found[0] if len(found) == 1 else None


def _is_same(one: str, other: str) -> bool:
    """`T (K)` is `T`, but is not `T (degC)`."""
    short, long = sorted((one.strip(), other.strip()), key=len)
    return short in (long, _UNIT.sub("", long))
