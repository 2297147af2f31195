"""Read data files for a saved model, whose names say which column has which role."""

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

# A unit in brackets at the end of a name.
_UNIT = re.compile(r"\s+(\(.*\)|\[.*\])$")


def add_matching(parser: ArgumentParser, *dt_help: str) -> None:
    """Add the options of `for_model`, which include those of `read`."""
    parser.add_argument(
        "--parameters", type=numbers, metavar="P,...", help="their values (default: those in FILE)"
    )
    add_columns(parser, "--inputs", "FILE's columns of inputs (default: by the model's names)")
    add_columns(
        parser,
        "--parameter-columns",
        "FILE's columns of parameters (default: by the model's names)",
    )
    add_reading(parser, *dt_help)


def read_early(files: list[str], args: Namespace) -> "Trajectories":
    """Read the files by the options alone, so that a bad one is refused before the model loads."""
    return read_files(files, args, inputs=args.inputs, parameters=args.parameter_columns)


def for_model(
    files: list[str], data: "Trajectories", solution: "qk.Solution", args: Namespace
) -> "Trajectories":
    """Read the files again with the model's states, inputs and parameters, and check them.

    Args:
        files: the data files.
        data: what `read_early` made of them.
        solution: the model.
        args: the options of `add_matching`.

    Returns:
        The runs, with the model's names for the states.
    """
    from quadkeras.data.drives import as_parameters
    from quadkeras.results.runs import check_data

    roles = {
        "inputs": _input_columns(files, data, solution, args),
        "parameters": _parameter_columns(data, solution, args),
    }
    if not args.states:
        roles["states"] = _state_columns(data, solution)
    if any(roles.values()):
        data = read_files(files, args, interpolation=solution.model.interpolation, **roles)
    tell(args, data.source or "")

    data = copy(data)
    if data.names and _are_same(data.names, solution.names or ()):
        data.names = solution.names
    if args.parameters is not None:
        data.parameters = as_parameters([args.parameters] * len(data), len(data))
        data.parameter_names = None
    check_parameters(solution, data.parameters)
    check_data(solution, data)
    return data


def _has_whole_header(data: "Trajectories", args: Namespace) -> bool:
    """Whether the names in `data` are all that its files offer.

    With --states or with fields they are not, so the reader has to look for itself.
    """
    return not args.states and not data.grid


def _input_columns(
    files: list[str], data: "Trajectories", solution: "qk.Solution", args: Namespace
) -> list[str]:
    """The columns of the inputs: those given, or else those named as in the model."""
    if args.inputs:
        return args.inputs
    header = data.names or ()
    columns = [_column(name, header) or name for name in solution.input_names]
    missing = [column for column in columns if column not in header]
    if missing and _has_whole_header(data, args):
        raise ValueError(
            f"{files[0]} has no column for the input {missing[0]!r}. Add it, "
            "or choose the inputs' columns with --inputs."
        )
    return columns


def _parameter_columns(data: "Trajectories", solution: "qk.Solution", args: Namespace) -> list[str]:
    """The columns of the parameters: those given, or else those named as in the model."""
    if args.parameter_columns:
        return args.parameter_columns
    matches = [_column(name, data.names or ()) for name in solution.parameter_names]
    columns = [column for column in matches if column]
    if not columns and args.parameters is None and not _has_whole_header(data, args):
        return list(solution.parameter_names)
    return columns


def _state_columns(data: "Trajectories", solution: "qk.Solution") -> list[str]:
    """The fields or columns of the model's states. If there are none, the reader chooses."""
    if solution.grid and data.grid:
        fields = _fields_to_read(solution.grid, list(data.grid.shapes))
        if fields:
            return fields
    header = data.names or ()
    names = solution.names or ()
    if len(header) <= len(names):
        return []
    # Leave out the other columns, such as set points.
    matches = {_column(name, header) for name in names}
    if None in matches:
        return []
    return [column for column in header if column in matches]


def check_parameters(solution: "qk.Solution", values: object) -> None:
    """Refuse to go on without `values` if the model has parameters."""
    if solution.parameter_names and values is None:
        raise ValueError(
            f"The model has the parameters {', '.join(solution.parameter_names)}. Give their "
            "values with --parameters, or their columns in a FILE with --parameter-columns."
        )


def _fields_to_read(grid: "Grid", found: list[str]) -> list[str]:
    """The file's names of the model's fields, if the reader by itself `found` others."""
    # Each format spells the names in its own way. Take the spelling that the file shares most of.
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
    if all(_is_same(one, other) for one, other in zip(given, names, strict=True)):
        return True
    scalar_fields = of_shapes(dict.fromkeys(names, ()))
    return list(given) in scalar_fields._spellings()


def _column(name: str, header: Sequence[str]) -> str | None:
    """The one column that has this name, or else the one that has it but for the unit."""
    found = [column for column in header if column.strip() == name.strip()]
    if not found:
        found = [column for column in header if _is_same(column, name)]
    return found[0] if len(found) == 1 else None


def _is_same(one: str, other: str) -> bool:
    """Whether two names are equal, or one only adds a unit: `T (K)` is `T`, but not `T (degC)`."""
    short, long = sorted((one.strip(), other.strip()), key=len)
    return short in (long, _UNIT.sub("", long))
