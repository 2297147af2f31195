"""Run a model from a start, or along a data file, and write the states as CSV, NetCDF or VTK."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import quadkeras as qk
from quadkeras.cli.arguments import count, numbers, positive
from quadkeras.cli.csv_file import write_csv
from quadkeras.cli.inputs import check_apart
from quadkeras.cli.matching import add_matching, check_parameters, for_model, read_early
from quadkeras.cli.output import Result, tell
from quadkeras.cli.spreadsheet import encoding_of, to_csv
from quadkeras.utils.files import check_file

if TYPE_CHECKING:
    from quadkeras.data import Trajectories
    from quadkeras.data.grid import Grid
    from quadkeras.results.predictor import Predictor
    from quadkeras.utils.typing import Array

_DEFAULT_STEPS = 1000
_MAX_STEPS = 1_000_000
_OUTPUTS = (".csv", ".nc", ".pvd", ".vtu", ".vtk")
_NO_START = (
    "The first row has a missing value, so it cannot be the start. Begin the file with a complete "
    "row, or estimate the start with --past 10."
)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.keras", help="from `quadkeras fit`")
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a run, in files or a folder: start from its first row, use its times, and "
        "report the error against it",
    )
    parser.add_argument(
        "more", nargs="*", default=[], metavar="PART", help="more files of the same run"
    )
    parser.add_argument(
        "--past",
        type=count,
        metavar="N",
        help="estimate the state from the first N rows of FILE, noisy or missing, and forecast the "
        "rest. Best for a model with hidden states",
    )
    parser.add_argument(
        "--start", type=numbers, metavar="X,Y,...", help="instead of FILE, the state at time 0"
    )
    parser.add_argument(
        "--until",
        type=positive,
        metavar="TIME",
        help="the last time, which may lie past the end of FILE",
    )
    add_matching(
        parser,
        f"the step between rows: of the output with --start (default: {_DEFAULT_STEPS} steps in "
        "all), or of a FILE without a time column",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="a .csv file; or for fields on their grid a .nc file, or a VTK series: "
        ".pvd, .vtu or .vtk (default: CSV on standard output)",
    )


def run(args: Namespace) -> Result:
    args.files = [args.file, *args.more] if args.file else []
    _check(args)
    data = _read_run(args) if args.files else None
    times = _times(args.until, args.dt) if data is None else _extended(data, args)

    solution = qk.load(args.model)
    found: dict[str, Any] = {"misfit": None, "error": None}
    if data is None:
        path = _from_start(solution, times, args)
    else:
        data = for_model(args.files, data, solution, args)
        path, found = _along(solution, data, times, args.past)
    verdict = _verdict(found, args)
    if data is not None and solution._predictor.hidden and not args.past:
        verdict.append("The hidden states were guessed from one row. Try --past 10.")

    basis, names = solution._basis, list(solution.names or (data.names if data else None) or ())
    if args.output and args.output.suffix.lower() != ".csv":
        from quadkeras.io.fields.writing import write_fields
        from quadkeras.report.scoring import blocks

        grid = _grid(solution, data, names)
        states = (basis.decode(path[rows]) for rows in blocks(len(path), basis.n_states))
        output = write_fields(args.output, grid, times, states)
        text = "\n".join([*verdict, f"Wrote {len(times)} times of {grid} to {output}"])
        return Result(text, {"names": list(grid.shapes), **found, "output": str(output)})

    names, rows = names or [f"x{k + 1}" for k in range(basis.n_states)], basis.decode(path).tolist()
    table = to_csv(names, times, rows)
    if args.output:
        write_csv(args.output, table)
        text = "\n".join([*verdict, f"Wrote {len(times)} rows to {args.output}"])
        return Result(text, {"names": names, **found, "output": str(args.output)})
    for line in verdict:
        tell(args, line)
    fields = {"names": names, **found, "times": times, "states": rows}
    return Result(table, fields, encoding=encoding_of(table))


def _from_start(solution: "qk.Solution", times: list[float], args: Namespace) -> "Array":
    if solution.input_names:
        raise ValueError(
            f"The model has the inputs {', '.join(solution.input_names)}. Give a data FILE that "
            "holds them, in place of --start."
        )
    check_parameters(solution, args.parameters)
    if len(args.start) != (size := solution._basis.n_states):
        raise ValueError(
            f"The model has {size} states, but --start has {len(args.start)}. "
            "Give the states that it was fitted on."
        )
    start = solution._basis.encode(args.start)
    with _undecoded(solution, args.parameters) as predictor:
        return predictor.simulate(start, times, None, args.parameters)


def _along(
    solution: "qk.Solution", data: "Trajectories", times: list[float], past: int | None
) -> tuple["Array", dict[str, Any]]:
    """The basis's coordinates at the `times`, and their scores on the rows after the `past`."""
    import numpy as np  # It would slow `--help`.

    from quadkeras.report.scoring import scores
    from quadkeras.results.past import coordinates_of
    from quadkeras.results.runs import drives_of

    x, drives, basis = data.states[0], drives_of(data, 0), solution._basis
    with _undecoded(solution, drives["parameters"]) as predictor:
        if past:
            path = predictor.forecast(coordinates_of(basis, np.asarray(x[:past])), times, **drives)
        elif np.isfinite(start := basis.encode(x[0])).all():
            path = predictor.simulate(start, times, **drives)
        else:
            raise ValueError(_NO_START)
    rows = slice(past, min(len(x), len(times)))
    return path, scores(basis, x[rows], path[rows], solution.grid)


@contextmanager
def _undecoded(solution: "qk.Solution", parameters: Any) -> Iterator["Predictor"]:
    """The model in its basis's coordinates, since the whole forecast of a field may be large."""
    import numpy as np

    from quadkeras.coordinates import Basis

    with solution._predicting(parameters) as predictor:
        yield replace(predictor, basis=Basis(np.zeros(solution._basis.n)))


def _verdict(found: dict[str, Any], args: Namespace) -> list[str]:
    if found["error"] is None:
        return []
    rows = _named(args.files) + f" after row {args.past}" * bool(args.past)
    each = ", ".join(f"{name} {misfit:.3g}" for name, misfit in found.get("fields", {}).items())
    return [
        f"Misfit against {rows}: {found['misfit']:.3g} of its motion" + f" ({each})" * bool(each),
        f"Relative error against {rows}: {found['error']:.3g}",
    ]


def _grid(solution: "qk.Solution", data: "Trajectories | None", names: Any) -> "Grid":
    """That of the FILE, whose dates the forecast has; or the model's; or that of plain states."""
    from quadkeras.data.grid import Clock, of_shapes

    own, given = solution.grid, data and data.grid
    if given and not own:
        return given._with_names(names) if len(names) == len(given.shapes) else given
    # A NetCDF file of a mesh has its points, but not its cells.
    if given and own and given._coords and (given._cells or not own._cells):
        return given._with_names(own.shapes) if own._coords else given
    if own:
        return own if data is None else replace(own, _clock=given._clock if given else Clock())
    return of_shapes(dict.fromkeys(names, ()) if names else {"": [solution._basis.n_states]})


def _check(args: Namespace) -> None:
    if bool(args.files) == bool(args.start) or (args.start and args.until is None):
        raise ValueError("Give either a data FILE, or both --start and --until.")
    if args.start and args.time is not None:
        raise ValueError("--time names a column of a data FILE. For the last time, use --until.")
    if args.start and (args.inputs or args.parameter_columns):
        raise ValueError("--inputs and --parameter-columns name columns of a data FILE. Give one.")
    if args.start and args.past:
        raise ValueError("--past counts the rows of a data FILE. Give one, in place of --start.")
    if args.output:
        _check_output(args.output, args.files)


def _check_output(output: Path, files: list[str]) -> None:
    if output.suffix.lower() not in _OUTPUTS:
        raise ValueError(f"The output {output} must end in {', '.join(_OUTPUTS)}.")
    if output.suffix.lower() == ".csv":
        check_apart(output, files)
        check_file(output, lambda _: True)  # `write_csv` needs the forecast to tell whose it is
        return
    from quadkeras.io.fields.writing import check_target, targets

    for target in targets(output):
        check_apart(target, files)
    check_target(output)


def _named(files: list[str]) -> str:
    return " to ".join(dict.fromkeys([files[0], files[-1]]))


def _read_run(args: Namespace) -> "Trajectories":
    for name in args.files:
        if not Path(name).expanduser().exists():  # no patterns, which could take in the output
            raise FileNotFoundError(f"There is no file {name}. For numbers, use --start.")
    data, name = read_early(args.files, args), _named(args.files)
    if len(data) > 1:
        raise ValueError(
            f"{name} holds {len(data)} runs, but simulate follows one. Give a file of one"
            + (", or add --each step for files that are its parts." if data.grid else ".")
        )
    if (args.past or 0) > (rows := len(data.times[0])):
        raise ValueError(f"{name} has only {rows} rows. Give a smaller --past.")
    return data


def _extended(data: "Trajectories", args: Namespace) -> list[float]:
    """The run's times: cut at `--until`, or continued by their last step until they reach it."""
    times = data.times[0].tolist()
    if args.until is None:
        return times
    if args.until < (least := times[max((args.past or 0) - 1, 1)]):
        raise ValueError(f"--until is a time, counted as the FILE's are. Give {least:g} or more.")
    if args.until <= times[-1] + 1e-6 * (step := times[-1] - times[-2]):
        return [time for time in times if time <= args.until]
    more = _times(step * math.ceil((args.until - times[-1]) / step - 1e-6), step)
    return [*times, *(times[-1] + time for time in more[1:])]


def _times(until: float, dt: float | None) -> list[float]:
    step = dt or until / _DEFAULT_STEPS
    if until > _MAX_STEPS * step:
        raise ValueError(
            f"That makes over {_MAX_STEPS:,} rows. Raise --dt: it only spaces the output, and "
            "does not change the accuracy."
        )
    steps = math.ceil(until / step * (1 - 1e-9))
    # Fifteen digits make three steps of 0.1 read 0.3.
    return [*(float(f"{k * step:.15g}") for k in range(steps)), until]
