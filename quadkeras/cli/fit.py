"""Learn a model from data files, prove it stable, and save it."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import quadkeras as qk
from quadkeras.cli.arguments import add_reading, add_seed, read_data
from quadkeras.cli.output import Result
from quadkeras.files import check_file


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="CSV, whitespace or .npy: a run, a row a sample"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="MODEL.keras", help="the file to write"
    )
    parser.add_argument(
        "--stability",
        default="auto",
        metavar="CLASS",
        help="global, trapping, conserved, local, none, or auto: the strongest guarantee that "
        "fits the data (default)",
    )
    basis = parser.add_mutually_exclusive_group()
    basis.add_argument("--rank", type=int, metavar="R", help="learn in a POD basis of R vectors")
    basis.add_argument(
        "--energy", type=float, metavar="SHARE", help="or in one that keeps a share, such as 0.9999"
    )
    add_reading(parser, "the step between rows, for files without a time column")
    add_seed(parser)


def run(args: Namespace) -> Result:
    if args.output.suffix != ".keras":
        raise ValueError(
            f"The output {args.output} must end in .keras. For a SavedModel, run "
            "`quadkeras export` on that file afterwards."
        )
    check_file(args.output)
    reduced = args.rank is not None or args.energy is not None
    basis = qk.POD(args.rank, energy=args.energy) if reduced else None
    data = read_data(args.files, args)
    problem = qk.Problem(data, stability=args.stability, basis=basis)
    solution = qk.solve(problem, seed=args.seed, progress=not args.quiet)
    solution.save(args.output)
    return Result(
        f"{solution}\nWrote {args.output}",
        {**solution.summary(), "source": data.source, "output": str(args.output)},
    )
