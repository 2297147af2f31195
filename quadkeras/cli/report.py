"""Write one HTML page on a model: its guarantee, equations, forecasts and warnings."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import quadkeras as qk
from quadkeras.cli.matching import add_matching, for_model, read_early
from quadkeras.cli.output import Result
from quadkeras.report import check_page, write_report

# The options that mean nothing without a data file.
_FILE_OPTIONS = ("time", "dt", "states", "run", "inputs", "parameters", "parameter_columns")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.keras", help="from `quadkeras fit`")
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="runs to forecast, best ones that were not fitted"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="PAGE.html", help="(default: MODEL.html)"
    )
    add_matching(parser)


def run(args: Namespace) -> Result:
    _check(args)
    page = args.output or args.model.with_suffix(".html")
    check_page(page)
    data = read_early(args.files, args) if args.files else None

    solution = qk.load(args.model)
    if data is not None:
        data = for_model(args.files, data, solution, args)
    write_report(solution, page, data)
    return Result(f"Wrote the report {page}", {"output": str(page)})


def _check(args: Namespace) -> None:
    """Refuse arguments that are of the wrong kind, or do not go together."""
    if args.model.suffix != ".keras":
        raise ValueError(f"{args.model} is not a .keras file. Give the model from `quadkeras fit`.")
    for name in args.files:
        if name.lower().endswith((".html", ".htm")):
            raise ValueError(f"{name} is no data file. To write the page there, put -o before it.")
    if args.files:
        return
    for option in _FILE_OPTIONS:
        if getattr(args, option):
            flag = "--" + option.replace("_", "-")
            raise ValueError(f"{flag} describes a data FILE. Give one.")
