"""Write one HTML page on a model: its guarantee, equations, forecasts and warnings."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import quadkeras as qk
from quadkeras.cli.matching import add_matching, for_model, read_early
from quadkeras.cli.output import Result
from quadkeras.report import check_page, write_report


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
    if args.model.suffix != ".keras":
        raise ValueError(f"{args.model} is not a .keras file. Give the model from `quadkeras fit`.")
    if pages := [name for name in args.files if name.lower().endswith((".html", ".htm"))]:
        raise ValueError(f"{pages[0]} is no data file. To write the page there, put -o before it.")
    options = ("time", "dt", "states", "run", "inputs", "parameters", "parameter_columns")
    if not args.files and (given := [name for name in options if getattr(args, name)]):
        raise ValueError(f"--{given[0].replace('_', '-')} describes a data FILE. Give one.")
    page = args.output or args.model.with_suffix(".html")
    check_page(page)
    data = read_early(args.files, args) if args.files else None

    solution = qk.load(args.model)
    write_report(solution, page, data and for_model(args.files, data, solution, args))
    return Result(f"Wrote the report {page}", {"output": str(page)})
