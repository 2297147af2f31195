"""Refit a saved model on more data, and keep its form."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import quadkeras as qk
from quadkeras.cli.arguments import add_seed
from quadkeras.cli.matching import add_matching, for_model, read_early
from quadkeras.cli.output import Result
from quadkeras.utils.files import check_file


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.keras", help="the earlier model")
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="all the runs to fit: the earlier ones too"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.keras", help="the file to write"
    )
    add_matching(parser)
    add_seed(parser)


def run(args: Namespace) -> Result:
    if args.output.suffix != ".keras":
        raise ValueError(f"The output {args.output} must end in .keras.")
    check_file(args.output)
    data = read_early(args.files, args)
    earlier = qk.load(args.model)
    data = for_model(args.files, data, earlier, args)
    solution = earlier.update(data, seed=args.seed, progress=not args.quiet)
    solution.save(args.output)
    fields = {**solution.summary(), "source": data.source, "output": str(args.output)}
    return Result(f"{solution}\nWrote {args.output}", fields)
