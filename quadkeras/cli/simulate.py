"""Run a model from a start, or along a data file, and write the states as CSV."""

import math
import sys
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import quadkeras as qk
from quadkeras.cli.arguments import add_reading, count, numbers, positive
from quadkeras.cli.matching import add_drives, check_parameters, for_model, read_early
from quadkeras.cli.output import Result, tell
from quadkeras.cli.spreadsheet import encoding_of, to_csv
from quadkeras.utils.files import atomic_file, check_file

if TYPE_CHECKING:
    from quadkeras.data import Trajectories
    from quadkeras.utils.typing import Array

_DEFAULT_STEPS = 1000
_MAX_STEPS = 1_000_000


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.keras", help="from `quadkeras fit`")
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a run: start from its first row, use its times, and report the error against it",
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
        "--until", type=positive, metavar="TIME", help="with --start, the last time"
    )
    add_drives(parser)
    add_reading(
        parser,
        f"the step between rows: of the output with --start (default: {_DEFAULT_STEPS} steps in "
        "all), or of a FILE without a time column",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="OUT.csv", help="write here, not to standard output"
    )


def run(args: Namespace) -> Result:
    if (args.file is None) == (args.start is None) or (args.start is None) != (args.until is None):
        raise ValueError("Give either a data FILE, or both --start and --until.")
    if args.file is None and args.time is not None:
        raise ValueError("--time names a column of a data FILE. For the last time, use --until.")
    if args.file is None and (args.inputs or args.parameter_columns):
        raise ValueError("--inputs and --parameter-columns name columns of a data FILE. Give one.")
    if args.file is None and args.past:
        raise ValueError("--past counts the rows of a data FILE. Give one, in place of --start.")
    if args.output:
        _check_output(args)
    data = None if args.file is None else _read_run(args)
    times = _times(args.until, args.dt) if data is None else data.times[0].tolist()

    solution = qk.load(args.model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if data is None:
            made, found = _from_start(solution, times, args), {"misfit": None, "error": None}
        else:
            data = for_model([args.file], data, solution, args)
            made, found = _along(solution, data, args.past)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"Warning: {message}", file=sys.stderr)
    names = solution.names or (data and data.names) or [f"x{k + 1}" for k in range(made.shape[1])]
    states, verdict = made.tolist(), []
    if found["error"] is not None:
        rows = args.file + f" after row {args.past}" * bool(args.past)
        verdict.append(f"Misfit against {rows}: {found['misfit']:.3g} of its motion")
        verdict.append(f"Relative error against {rows}: {found['error']:.3g}")
    if data is not None and solution._predictor.hidden and not args.past:
        verdict.append("The hidden states were guessed from one row. Try --past 10.")

    table = to_csv(names, times, states)
    if args.output:
        with atomic_file(args.output) as draft:
            # Untranslated, or a line break within a name would change on Windows.
            draft.write_text(f"{table}\n", encoding=encoding_of(table), newline="")
        text = "\n".join([*verdict, f"Wrote {len(times)} rows to {args.output}"])
        return Result(text, {"names": names, **found, "output": str(args.output)})
    for line in verdict:
        tell(args, line)
    fields = {"names": names, **found, "times": times, "states": states}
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
    return solution.simulate(args.start, times, parameters=args.parameters)


def _along(
    solution: "qk.Solution", data: "Trajectories", past: int | None
) -> tuple["Array", dict[str, Any]]:
    """The model's states at the run's times, and their scores on the rows after the `past`."""
    from quadkeras.results.runs import drives_of, scores  # NumPy would slow `--help`.

    x, times, drives = data.states[0], data.times[0], drives_of(data, 0)
    if past:
        made = solution.forecast(x[:past], times, **drives)
    else:
        made = solution.simulate(x[0], times, **drives)
    return made, scores(solution._basis, x[past:], made[past:])


def _check_output(args: Namespace) -> None:
    if args.output.suffix.lower() != ".csv":
        raise ValueError(f"The output is CSV, so {args.output} must end in .csv.")
    target = check_file(args.output)
    if args.file and Path(args.file).expanduser().resolve() == target:
        raise ValueError(f"The output would replace the data in {args.file}. Choose another name.")


def _read_run(args: Namespace) -> "Trajectories":
    if not Path(args.file).expanduser().exists():  # no patterns: this is one run
        raise FileNotFoundError(f"There is no file {args.file}. For numbers, use --start.")
    data = read_early([args.file], args)
    if len(data) > 1:
        raise ValueError(
            f"{args.file} holds {len(data)} runs, but simulate follows one. Give a file of one."
        )
    if (args.past or 0) > (rows := len(data.times[0])):
        raise ValueError(f"{args.file} has only {rows} rows. Give a smaller --past.")
    if not args.past and any(map(math.isnan, data.states[0][0])):
        raise ValueError(
            f"The first row of {args.file} has a missing value, so it cannot be the start. "
            "Begin the file with a complete row, or estimate the start with --past 10."
        )
    return data


def _times(until: float, dt: float | None) -> list[float]:
    step = dt or until / _DEFAULT_STEPS
    if until > _MAX_STEPS * step:
        raise ValueError(
            f"That makes over {_MAX_STEPS:,} rows. Raise --dt: it only spaces the output, and "
            "does not change the accuracy."
        )
    steps = math.ceil(until / step * (1 - 1e-12))
    # Fifteen digits make three steps of 0.1 read 0.3.
    return [*(float(f"{k * step:.15g}") for k in range(steps)), until]
