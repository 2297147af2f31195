"""Run a model from a start, or along a data file, and write the states as CSV, NetCDF or VTK."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import quadkeras as qk
from quadkeras.cli.arguments import count, numbers, positive, share
from quadkeras.cli.csv_file import write_csv
from quadkeras.cli.inputs import check_apart
from quadkeras.cli.matching import add_matching, check_parameters, for_model, read_early
from quadkeras.cli.output import Result, tell
from quadkeras.cli.spreadsheet import encoding_of, to_csv
from quadkeras.utils.files import check_file

if TYPE_CHECKING:
    from quadkeras.data import Trajectories
    from quadkeras.data.grid import Grid
    from quadkeras.results.ensemble import Ensemble
    from quadkeras.results.predictor import Predictor
    from quadkeras.utils.typing import Array

_DEFAULT_STEPS = 1000
_MAX_STEPS = 1_000_000
# A band takes enough draws to leave this many outside it, but within these limits.
_DRAWS_OUTSIDE = 20
_BAND_DRAWS = (200, 2000)
_MAX_BAND_LEVEL = 0.999
_MAX_DRAWN_NUMBERS = 200_000_000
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
    parser.add_argument(
        "--band",
        type=share,
        metavar="LEVEL",
        help="add the columns NAME_low and NAME_high, between which this share of the "
        "measurements should lie, such as 0.9",
    )
    parser.add_argument(
        "--draw",
        type=count,
        metavar="K",
        help="write random run number K, with the model's disturbances or its closure, in place of "
        "the forecast. A field's lies in its basis",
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


@dataclass(frozen=True)
class _Forecast:
    """A simulated run.

    Attributes:
        times: those of the output's rows.
        coordinates: the state at each time, in the basis's coordinates.
        names: those of the states, or none if neither the model nor the data have any.
        scores: the misfit and the error against the data, which are `None` without data.
        remarks: lines for the user on those scores.
    """

    times: list[float]
    coordinates: "Array"
    names: list[str]
    scores: dict[str, Any]
    remarks: list[str]


def run(args: Namespace) -> Result:
    args.files = [args.file, *args.more] if args.file else []
    _check(args)
    # The model is slow to load, so whatever can be refused without it comes first.
    if args.files:
        data = _read_run(args)
        times = _times_of_run(data, args)
        solution = qk.load(args.model)
        data = for_model(args.files, data, solution, args)
        forecast = _along_run(solution, data, times, args)
    else:
        data = None
        times = _even_times(args.until, args.dt)
        solution = qk.load(args.model)
        forecast = _from_start(solution, times, args)

    if args.draw:
        forecast = _drawn(solution, data, forecast, args)
    if args.output and args.output.suffix.lower() != ".csv":
        return _output_fields(solution, data, forecast, args.output)
    band = _band(solution, data, times, args) if args.band else None
    return _output_table(solution, forecast, band, args)


def _output_fields(
    solution: "qk.Solution", data: "Trajectories | None", forecast: _Forecast, target: Path
) -> Result:
    """Write the forecast on its grid, as NetCDF or VTK. It is decoded a block at a time."""
    from quadkeras.io.fields.writing import write_fields
    from quadkeras.report.scoring import blocks

    basis = solution._basis
    grid = _grid(solution, data, forecast.names)
    row_blocks = blocks(len(forecast.coordinates), basis.n_states)
    states = (basis.decode(forecast.coordinates[rows]) for rows in row_blocks)
    output = write_fields(target, grid, forecast.times, states)
    lines = [*forecast.remarks, f"Wrote {len(forecast.times)} times of {grid} to {output}"]
    fields = {"names": list(grid.shapes), **forecast.scores, "output": str(output)}
    return Result("\n".join(lines), fields)


def _output_table(
    solution: "qk.Solution",
    forecast: _Forecast,
    band: "tuple[Array, Array] | None",
    args: Namespace,
) -> Result:
    """Write the forecast to a CSV file, or return it as the text for standard output."""
    import numpy as np

    basis = solution._basis
    names = forecast.names or [f"x{k + 1}" for k in range(basis.n_states)]
    states = basis.decode(forecast.coordinates)
    columns = {"states": states}
    header = list(names)
    if band is not None:
        columns["low"], columns["high"] = band
        header += _band_names(names)
    table = to_csv(header, forecast.times, np.hstack(list(columns.values())).tolist())
    if args.output:
        write_csv(args.output, table)
        lines = [*forecast.remarks, f"Wrote {len(forecast.times)} rows to {args.output}"]
        fields = {"names": names, **forecast.scores, "output": str(args.output)}
        return Result("\n".join(lines), fields)
    for line in forecast.remarks:
        tell(args, line)
    fields = {"names": names, **forecast.scores, "times": forecast.times, **columns}
    return Result(table, fields, encoding=encoding_of(table))


def _band(
    solution: "qk.Solution", data: "Trajectories | None", times: list[float], args: Namespace
) -> "tuple[Array, Array]":
    """Find the edges of `--band`. Without `--past`, the start counts as one measurement."""
    import numpy as np

    draws = int(np.clip(round(_DRAWS_OUTSIDE / (1 - args.band)), *_BAND_DRAWS))
    if draws * len(times) * solution._basis.n > _MAX_DRAWN_NUMBERS:
        raise ValueError(
            f"A band over {len(times):,} rows needs too much memory. Stop earlier with --until, "
            "or with --start raise --dt."
        )
    return _ensemble(solution, data, times, args, draws, seed=0).band(args.band)


def _drawn(
    solution: "qk.Solution", data: "Trajectories | None", forecast: _Forecast, args: Namespace
) -> _Forecast:
    """Return the run of `--draw` in place of the `forecast`, whose scores stay."""
    drawn = _ensemble(solution, data, forecast.times, args, count=1, seed=args.draw)
    remark = f"The output is random run {args.draw}."
    if forecast.scores["error"] is not None:
        remark += " The errors above are the forecast's."
    return replace(forecast, coordinates=drawn.coordinates[0], remarks=[*forecast.remarks, remark])


def _ensemble(
    solution: "qk.Solution",
    data: "Trajectories | None",
    times: list[float],
    args: Namespace,
    count: int,
    seed: int,
) -> "Ensemble":
    """Draw runs from the start, or after the rows of `--past`."""
    import numpy as np

    from quadkeras.results import ensemble
    from quadkeras.results.runs import drives_of

    if data is None:
        past = np.array([args.start])
        drives = {"inputs": None, "parameters": args.parameters}
    else:
        past = np.asarray(data.states[0][: args.past or 1], float)
        drives = drives_of(data, 0)
    return next(ensemble.after(solution, past, np.array(times), count, seed, **drives))


def _band_names(names: list[str]) -> list[str]:
    """Return the headers of the band's lower edges, and then of its upper ones."""
    headers = [f"{name}_{edge}" for edge in ("low", "high") for name in names]
    taken = sorted(set(headers) & set(names))
    if taken:
        raise ValueError(
            f"--band would add a column {taken[0]}, but a state has that name. Leave --band out, "
            "or use Solution.ensemble in Python."
        )
    return headers


def _from_start(solution: "qk.Solution", times: list[float], args: Namespace) -> _Forecast:
    """Simulate from the state that `--start` gives."""
    if solution.input_names:
        raise ValueError(
            f"The model has the inputs {', '.join(solution.input_names)}. Give a data FILE that "
            "holds them, in place of --start."
        )
    check_parameters(solution, args.parameters)
    size = solution._basis.n_states
    if len(args.start) != size:
        raise ValueError(
            f"The model has {size} states, but --start has {len(args.start)}. "
            "Give the states that it was fitted on."
        )
    start = solution._basis.encode(args.start)
    with _undecoded(solution, args.parameters) as predictor:
        coordinates = predictor.simulate(start, times, None, args.parameters)
    names = list(solution.names or ())
    return _Forecast(times, coordinates, names, {"misfit": None, "error": None}, remarks=[])


def _along_run(
    solution: "qk.Solution", data: "Trajectories", times: list[float], args: Namespace
) -> _Forecast:
    """Forecast a run from its first row or its `--past` rows, and score it on the other rows."""
    import numpy as np  # It would slow `--help`.

    from quadkeras.report.scoring import scores
    from quadkeras.results.past import coordinates_of
    from quadkeras.results.runs import drives_of

    measured = data.states[0]
    drives = drives_of(data, 0)
    basis = solution._basis
    with _undecoded(solution, drives["parameters"]) as predictor:
        if args.past:
            past = coordinates_of(basis, np.asarray(measured[: args.past]))
            coordinates = predictor.forecast(past, times, **drives)
        else:
            start = basis.encode(measured[0])
            if not np.isfinite(start).all():
                raise ValueError(_NO_START)
            coordinates = predictor.simulate(start, times, **drives)

    scored_rows = slice(args.past, min(len(measured), len(times)))
    run_scores = scores(basis, measured[scored_rows], coordinates[scored_rows], solution.grid)
    remarks = _describe_scores(run_scores, args)
    if solution._predictor.is_partly_seen and not args.past:
        remarks.append("The hidden states were guessed from one row. Try --past 10.")
    names = list(solution.names or data.names or ())
    return _Forecast(times, coordinates, names, run_scores, remarks)


@contextmanager
def _undecoded(solution: "qk.Solution", parameters: Any) -> Iterator["Predictor"]:
    """Yield a predictor that stays in the basis's coordinates, since a field may be large."""
    import numpy as np

    from quadkeras.coordinates import Basis

    with solution._predicting(parameters) as predictor:
        identity = Basis(np.zeros(solution._basis.n))
        yield replace(predictor, basis=identity)


def _describe_scores(scores: dict[str, Any], args: Namespace) -> list[str]:
    """Lines on the misfit and the error, or none if no row was scored."""
    if scores["error"] is None:
        return []
    rows = _run_name(args.files)
    if args.past:
        rows += f" after row {args.past}"
    misfit_line = f"Misfit against {rows}: {scores['misfit']:.3g} of its motion"
    by_field = [f"{name} {misfit:.3g}" for name, misfit in scores.get("fields", {}).items()]
    if by_field:
        misfit_line += f" ({', '.join(by_field)})"
    return [misfit_line, f"Relative error against {rows}: {scores['error']:.3g}"]


def _grid(solution: "qk.Solution", data: "Trajectories | None", names: list[str]) -> "Grid":
    """Choose the grid to write on.

    The data's is preferred, since the forecast has its dates. Next comes the model's, and last one
    of plain states.
    """
    from quadkeras.data.grid import Clock, of_shapes

    model_grid = solution.grid
    data_grid = None if data is None else data.grid
    if model_grid and data_grid:
        # A NetCDF file of a mesh has its points, but not its cells.
        lacks_cells = model_grid._cells and not data_grid._cells
        if not data_grid._coords or lacks_cells:
            return replace(model_grid, _clock=data_grid._clock)
        if model_grid._coords:
            return data_grid._with_names(model_grid.shapes)
        return data_grid
    if data_grid:
        if len(names) == len(data_grid.shapes):
            return data_grid._with_names(names)
        return data_grid
    if model_grid:
        # The times of a table do not count from the model's dates.
        return model_grid if data is None else replace(model_grid, _clock=Clock())
    if names:
        return of_shapes(dict.fromkeys(names, ()))
    return of_shapes({"": [solution._basis.n_states]})


def _check(args: Namespace) -> None:
    """Refuse options that do not go together, and an output that cannot be written."""
    has_one_source = bool(args.files) != bool(args.start)
    if not has_one_source or (args.start and args.until is None):
        raise ValueError("Give either a data FILE, or both --start and --until.")
    if args.start and args.time is not None:
        raise ValueError("--time names a column of a data FILE. For the last time, use --until.")
    if args.start and (args.inputs or args.parameter_columns):
        raise ValueError("--inputs and --parameter-columns name columns of a data FILE. Give one.")
    if args.start and args.past:
        raise ValueError("--past counts the rows of a data FILE. Give one, in place of --start.")
    if args.band and args.band > _MAX_BAND_LEVEL:
        raise ValueError(f"--band is too near 1 for the draws. Give {_MAX_BAND_LEVEL} or less.")
    if args.band and args.output and args.output.suffix.lower() in _OUTPUTS[1:]:
        raise ValueError("--band adds columns to a table. Give an output that ends in .csv.")
    if args.output:
        _check_output(args.output, args.files)


def _check_output(output: Path, files: list[str]) -> None:
    """Refuse an output of an unknown kind, or one that would replace the data."""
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


def _run_name(files: list[str]) -> str:
    """Name a run for a message, by its file or by the first and last of its files."""
    if files[0] == files[-1]:
        return files[0]
    return f"{files[0]} to {files[-1]}"


def _read_run(args: Namespace) -> "Trajectories":
    """Read the data files, which must hold one run that is at least as long as `--past`."""
    for name in args.files:
        if not Path(name).expanduser().exists():  # no patterns, which could take in the output
            raise FileNotFoundError(f"There is no file {name}. For numbers, use --start.")
    data = read_early(args.files, args)
    name = _run_name(args.files)
    if len(data) > 1:
        advice = "Give a file of one"
        if data.grid:
            advice += ", or add --each step for files that are its parts"
        raise ValueError(f"{name} holds {len(data)} runs, but simulate follows one. {advice}.")
    rows = len(data.times[0])
    if args.past and args.past > rows:
        raise ValueError(f"{name} has only {rows} rows. Give a smaller --past.")
    return data


def _times_of_run(data: "Trajectories", args: Namespace) -> list[float]:
    """The run's times: cut at `--until`, or continued by their last step until they reach it."""
    times = data.times[0].tolist()
    if args.until is None:
        return times
    # The output has at least two rows, and all those of the past.
    fewest_rows = max(args.past or 0, 2)
    earliest_end = times[fewest_rows - 1]
    if args.until < earliest_end:
        raise ValueError(
            f"--until is a time, counted as the FILE's are. Give {earliest_end:g} or more."
        )
    end = times[-1]
    step = end - times[-2]
    if args.until <= end + 1e-6 * step:
        return [time for time in times if time <= args.until]
    extra_steps = math.ceil((args.until - end) / step - 1e-6)
    offsets = _even_times(step * extra_steps, step)[1:]
    return times + [end + offset for offset in offsets]


def _even_times(until: float, dt: float | None) -> list[float]:
    """Times from 0 to `until` in steps of `dt`, of which the last may be shorter."""
    step = dt or until / _DEFAULT_STEPS
    if until > _MAX_STEPS * step:
        raise ValueError(
            f"That makes over {_MAX_STEPS:,} rows. Raise --dt: it only spaces the output, and "
            "does not change the accuracy."
        )
    steps = math.ceil(until / step * (1 - 1e-9))
    # Fifteen digits make three steps of 0.1 read 0.3.
    times = [float(f"{k * step:.15g}") for k in range(steps)]
    return [*times, until]
