"""Prove stability from a model's operators. The exit status is 1 if no proof is found."""

from argparse import ArgumentParser, Namespace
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

    if args.output:
        check_path(args.output)
    certificate = _certificate(args)
    is_proven = certificate.kind != "none"
    if args.output and is_proven:
        certificate.save(args.output)
        tell(args, f"Wrote {args.output}")
    elif args.output:
        tell(args, f"No proof: {args.output} is not written.")
    return Result(str(certificate), certificate.to_dict(), status=0 if is_proven else 1)


def _certificate(args: Namespace) -> "qk.Certificate":
    """Find the proof for a saved model, a saved proof or a file of operators."""
    from quadkeras.io.operators.reading import read_system

    bound = args.input_bound
    if args.model.suffix == ".keras":
        solution = qk.load(args.model)
        if args.positive:
            return qk.certify(solution.system, input_bound=bound, positive=True)
        return solution.certificate_at(input_bound=bound)

    if args.model.suffix == ".json":
        saved = qk.Certificate.load(args.model)
        # A guard's proof holds for all inputs.
        needs_new_bound = bound is not None and not saved.guard
        if not (args.positive or needs_new_bound):
            return saved
        positive = args.positive or saved.kind == "positive"
        return qk.certify(saved.system, input_bound=bound, positive=positive)

    return qk.certify(read_system(args.model), input_bound=bound, positive=args.positive)
