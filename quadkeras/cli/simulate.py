"""Run a model from a start, or along a data file, and write the states as CSV."""

import math
import sys
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import quadkeras as qk
from quadkeras.cli.arguments import add_reading, numbers, positive
from quadkeras.cli.matching import add_drives, check_parameters, for_model, read_early
from quadkeras.cli.output import Result, tell
from quadkeras.cli.spreadsheet import encoding_of, to_csv
from quadkeras.utils.files import atomic_file, check_file

if TYPE_CHECKING:
    from quadkeras.data import Trajectories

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
    if args.output:
        _check_output(args)
    data = None if args.file is None else _read_run(args)
    times = _times(args.until, args.dt) if data is None else data.times[0].tolist()

    solution = qk.load(args.model)
    if data is not None:
        data = for_model([args.file], data, solution, args)
    elif solution.input_names:
        raise ValueError(
            f"The model has the inputs {', '.join(solution.input_names)}. Give a data FILE that "
            "holds them, in place of --start."
        )
    start = args.start if data is None else data.states[0][0]
    parameters = args.parameters if data is None or data.parameters is None else data.parameters[0]
    check_parameters(solution, parameters)
    if len(start) != (size := solution.summary()["states"]):
        raise ValueError(
            f"The model has {size} states, but {args.file or '--start'} has {len(start)}. "
            "Give the states that it was fitted on."
        )
    names = solution.names or (data and data.names) or [f"x{k + 1}" for k in range(len(start))]
    if data and data.names and list(data.names) != list(names):
        raise ValueError(
            f"{args.file} has the states {', '.join(data.names)}, but the model has "
            f"{', '.join(names)}. Give the same columns in the same order."
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        inputs = data.inputs[0] if data and data.inputs else None
        states = solution.simulate(start, times, inputs=inputs, parameters=parameters).tolist()
        error = None if data is None else solution.error(data)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"Warning: {message}", file=sys.stderr)
    verdict = [] if error is None else [f"Relative error against {args.file}: {error:.3g}"]

    table = to_csv(names, times, states)
    if args.output:
        with atomic_file(args.output) as draft:
            # Untranslated, or a line break within a name would change on Windows.
            draft.write_text(f"{table}\n", encoding=encoding_of(table), newline="")
        text = "\n".join([*verdict, f"Wrote {len(times)} rows to {args.output}"])
        return Result(text, {"names": names, "error": error, "output": str(args.output)})
    for line in verdict:
        tell(args, line)
    fields = {"names": names, "error": error, "times": times, "states": states}
    return Result(table, fields, encoding=encoding_of(table))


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
    if any(map(math.isnan, data.states[0][0])):
        raise ValueError(
            f"The first row of {args.file} has a missing value, so it cannot be the start. "
            "Begin the file with a complete row."
        )
    return data


def _times(until: float, dt: float | None) -> list[float]:
    step = dt or until / _DEFAULT_STEPS
    if until > _MAX_STEPS * step:
        raise ValueError(
            f"That makes over {_MAX_STEPS:,} rows. Raise --dt: it only spaces the output, and "
            "does not change the accuracy."
        )
    count = math.ceil(until / step * (1 - 1e-12))
    # Fifteen digits make three steps of 0.1 read 0.3.
    return [*(float(f"{k * step:.15g}") for k in range(count)), until]
