"""Prove stability from a model's operators. The exit status is 1 if no proof is found."""

from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

import quadkeras as qk
from quadkeras.cli.arguments import numbers
from quadkeras.cli.output import Result, tell


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model",
        type=Path,
        metavar="MODEL",
        help="a .keras file; an exported .npz, .mat or HDF5 file, or your own with the arrays A, H "
        "and B, and as hints Q and center; or a saved .json proof, to check it again",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="PROOF.json", help="save the proof, if there is one"
    )
    parser.add_argument(
        "--input-bound",
        type=numbers,
        metavar="U[,U,...]",
        help="the largest size of all inputs, or of each (default: the largest seen in training)",
    )
    parser.add_argument(
        "--positive", action="store_true", help="seek a proof that no state goes below 0"
    )


def run(args: Namespace) -> Result:
    from quadkeras.certificates.storage import check_path  # NumPy would slow `--help`.
    from quadkeras.io.operators.reading import read_system

    if args.output:
        check_path(args.output)
    seek = partial(qk.certify, input_bound=args.input_bound, positive=args.positive)
    if args.model.suffix == ".keras":
        model = qk.load(args.model)
        certificate = (
            seek(model.system)
            if args.positive
            else model.certificate_at(input_bound=args.input_bound)
        )
    elif args.model.suffix == ".json":
        certificate = qk.Certificate.load(args.model)
        # A guard's proof holds for all inputs.
        if args.positive or (args.input_bound is not None and not certificate.guard):
            positive = args.positive or certificate.kind == "positive"
            certificate = seek(certificate.system, positive=positive)
    else:
        certificate = seek(read_system(args.model))
    proven = certificate.kind != "none"
    if args.output:
        if proven:
            certificate.save(args.output)
        tell(args, f"Wrote {args.output}" if proven else f"No proof: {args.output} is not written.")
    return Result(str(certificate), certificate.to_dict(), int(not proven))
