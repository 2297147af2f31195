"""Give any model a proof: unchanged near the data, and pulled back beyond."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import quadkeras as qk
from quadkeras.cli.matching import add_matching, for_model, read_early
from quadkeras.cli.output import Result, tell
from quadkeras.utils.files import check_file


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="MODEL", help="a .keras file, or operators as for `certify`"
    )
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="runs that cover where the model is to hold"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.keras", help="the file to write"
    )
    add_matching(parser)


def run(args: Namespace) -> Result:
    from quadkeras.io.operators.reading import read_system  # NumPy would slow `--help`.

    if args.output.suffix != ".keras":
        raise ValueError(f"Only a .keras file holds a guard, so {args.output} must end in that.")
    check_file(args.output)
    data = read_early(args.files, args)
    if args.model.suffix == ".keras":
        model = qk.load(args.model)
        data = for_model(args.files, data, model, args)
        solution = qk.guard(model, data)
    else:
        if args.parameters is not None:
            raise ValueError("For operators, name the parameters' columns: --parameter-columns.")
        tell(args, data.source or "")
        solution = qk.guard(read_system(args.model), data)
    solution.save(args.output)
    fields = {**solution.summary(), "output": str(args.output)}
    return Result(f"{solution}\nWrote {args.output}", fields)
