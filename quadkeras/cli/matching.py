"""Data files read for a model, which says which of their columns are not states."""

from argparse import ArgumentParser, Namespace
from copy import copy
from typing import TYPE_CHECKING

import quadkeras as qk
from quadkeras.cli.arguments import add_columns, numbers, read_files
from quadkeras.cli.output import tell

if TYPE_CHECKING:
    from quadkeras.data import Trajectories


def add_drives(parser: ArgumentParser) -> None:
    """Add the options of `for_model`."""
    parser.add_argument(
        "--parameters", type=numbers, metavar="P,...", help="their values (default: those in FILE)"
    )
    for option, what in (("--inputs", "inputs"), ("--parameter-columns", "parameters")):
        add_columns(parser, option, f"FILE's columns of {what} (default: by the model's names)")


def read_early(files: list[str], args: Namespace) -> "Trajectories":
    """The files as the options alone describe them, so that a bad one is refused at once."""
    return read_files(files, args, inputs=args.inputs, parameters=args.parameter_columns)


def for_model(
    files: list[str], data: "Trajectories", solution: "qk.Solution", args: Namespace
) -> "Trajectories":
    """The `data` of `files`, read again with the model's inputs and parameters."""
    from quadkeras.data.drives import as_parameters

    header = {cell(name): name for name in data.names or ()}
    # With --states the header is not all here, so the reader has to look for itself.
    inputs = args.inputs or [header.get(cell(name), name) for name in solution.input_names]
    if not (args.inputs or args.states) and (missing := set(inputs) - {*header.values()}):
        raise ValueError(
            f"{files[0]} has no column for the input {min(missing, key=inputs.index)!r}. Add it, "
            "or choose the inputs' columns with --inputs."
        )
    wanted = solution.parameter_names
    parameters = args.parameter_columns or [header[cell(x)] for x in wanted if cell(x) in header]
    if args.states and not parameters and args.parameters is None:
        parameters = list(wanted)
    if inputs or parameters:
        drives = {"inputs": inputs, "parameters": parameters}
        data = read_files(files, args, interpolation=solution.model.interpolation, **drives)
    tell(args, data.source or "")
    data = copy(data)
    if solution.names and list(map(cell, data.names or ())) == list(map(cell, solution.names)):
        data.names = solution.names
    if args.parameters is not None:
        data.parameters = as_parameters([args.parameters] * len(data), len(data))
        data.parameter_names = None
    check_parameters(solution, data.parameters)
    return data


def check_parameters(solution: "qk.Solution", values: object) -> None:
    if solution.parameter_names and values is None:
        raise ValueError(
            f"The model has the parameters {', '.join(solution.parameter_names)}. Give their "
            "values with --parameters, or their columns in a FILE with --parameter-columns."
        )


def cell(name: str) -> str:
    """A name as a header of text holds it: with no space at its ends."""
    return name.strip()
