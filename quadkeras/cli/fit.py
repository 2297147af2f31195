"""Learn a model from data files, prove it stable, and save it."""

import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import quadkeras as qk
from quadkeras.cli.arguments import (
    add_columns,
    add_reading,
    add_seed,
    numbers,
    positive,
    read_files,
)
from quadkeras.cli.output import Result, tell
from quadkeras.cli.terms import add_terms, term_arguments
from quadkeras.fitting.checkpoint import check_checkpoint, remove_checkpoint
from quadkeras.utils.files import check_file

if TYPE_CHECKING:
    from quadkeras.coordinates import Part
    from quadkeras.data import Trajectories
    from quadkeras.utils.typing import Array

# How the warning of an interrupted fit begins.
_STOPPED = "The fit was interrupted"
_POD_OPTIONS = ("weights", "blocks", "center", "quadratic")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="text, .xlsx, .npy, .npz, .mat, HDF5, NetCDF, or a folder with one snapshot a file",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="MODEL.keras", help="the file to write"
    )
    _add_model_options(parser)
    add_terms(parser)
    _add_basis_options(parser)
    _add_drive_options(parser)
    add_reading(parser)
    add_seed(parser)
    _add_training_options(parser)


def _add_model_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--auto",
        action="store_true",
        help="choose the basis, hidden states, terms and class, and end with a proof for every "
        "start. Other options override",
    )
    parser.add_argument(
        "--stability",
        default="auto",
        metavar="CLASS",
        help="auto: the strongest guarantee that fits the data (default); bounded: the same, but "
        "guarded if need be, so that it never blows up; positive: no state goes below 0; or "
        "global, trapping, conserved, marginal, local, lossless or none",
    )
    parser.add_argument(
        "--hidden",
        type=_hidden,
        metavar="K|auto",
        help="the system has K more states than are measured; auto chooses K (default: 0)",
    )
    parser.add_argument(
        "--noise",
        choices=("auto", "white"),
        default="auto",
        help="auto: choose among white, relative and coloured sensor noise, disturbances and a "
        "drifting load (default); white: assume the first",
    )
    parser.add_argument(
        "--sparse", action="store_true", help="find the few terms that the data support"
    )
    for name in ("require", "forbid"):
        parser.add_argument(
            f"--{name}",
            action="append",
            default=[],
            metavar="TERM",
            help=f'with --sparse, {name} a term such as "y\': x z"; may be repeated',
        )


def _add_basis_options(parser: ArgumentParser) -> None:
    basis = parser.add_mutually_exclusive_group()
    basis.add_argument(
        "--rank",
        type=_rank,
        metavar="R|auto",
        help="learn in a POD basis of R vectors; auto chooses R",
    )
    basis.add_argument(
        "--energy", type=float, metavar="SHARE", help="or in one that keeps a share, such as 0.9999"
    )
    parser.add_argument(
        "--center", action="store_true", help="with --rank or --energy: first remove the mean"
    )
    parser.add_argument(
        "--quadratic",
        action="store_true",
        help="with --rank or --energy: decode with quadratic terms too, where that is better",
    )
    parser.add_argument(
        "--blocks",
        type=int,
        metavar="K",
        help="with --rank or --energy: the columns are K stacked variables, each with own vectors",
    )
    parser.add_argument(
        "--weights",
        metavar="FILE[:ARRAY]",
        help="with --rank or --energy: each state's mass, such as its cell's volume",
    )
    parser.add_argument(
        "--shift", type=numbers, metavar="X[,Y,...]", help="first subtract a number, or one a state"
    )
    parser.add_argument(
        "--lift",
        action="append",
        default=[],
        metavar="F[:STATE,...]",
        help="add variables: F is an exponent, sin, cos, exp or product, as in 2, sin:angle or "
        "product:x,y. May repeat",
    )


def _add_drive_options(parser: ArgumentParser) -> None:
    add_columns(parser, "--inputs", "the columns that hold inputs, by name or number from 0")
    add_columns(parser, "--parameters", "the columns that hold parameters, constant in each file")
    parser.add_argument(
        "--hold", action="store_true", help="inputs keep a row's value until the next row"
    )
    parser.add_argument("--bilinear", action="store_true", help="also fit inputs times states")


def _add_training_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--precision",
        choices=("float64", "float32"),
        help="of the training (default: float64). The proof is always checked in float64",
    )
    parser.add_argument(
        "--time-limit",
        type=positive,
        metavar="SECONDS",
        help="then end the search, and save the best model so far",
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="keeps the work until the model is saved; after a kill, the same command goes on from "
        "it (default: MODEL.checkpoint)",
    )


def run(args: Namespace) -> Result:
    from quadkeras.cli.balancing import balanced  # NumPy would slow `--help`.
    from quadkeras.fitting.folds import MOST_STATES
    from quadkeras.io.sources import read_vector

    checkpoint = _checked_checkpoint(args)
    weights = None if args.weights is None else read_vector(args.weights)
    basis = _basis(args, weights)
    of_terms = term_arguments(args)
    data = _read(args)

    is_decided = basis or args.hidden or args.sparse or any(of_terms.values())
    if args.auto and not is_decided and data.n_states > MOST_STATES:  # Its fields may need weights.
        args.rank = "auto"
    is_unweighted_pod = (args.rank or args.energy) and not (args.weights or args.blocks)
    if is_unweighted_pod:
        weights = balanced(data)
        if weights is not None:
            tell(args, "The fields differ widely in size, so each is weighed by its own motion.")
            basis = _basis(args, weights)

    options = {
        "stability": None if args.stability == "auto" else args.stability,
        "basis": basis,
        "sparse": args.sparse or None,
        "require": args.require or None,
        "forbid": args.forbid or None,
        "bilinear": args.bilinear or None,
        "hidden": args.hidden,
        "noise": None if args.noise == "auto" else args.noise,
        **of_terms,
    }
    given = {name: value for name, value in options.items() if value is not None}
    problem = (qk.Problem.auto if args.auto else qk.Problem)(data, **given)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"{_STOPPED}|The time limit")  # The result says so.
        solution = qk.solve(
            problem,
            seed=args.seed,
            progress=not args.quiet,
            checkpoint=checkpoint,
            time_limit=args.time_limit,
            precision=args.precision or "float64",
        )
    return _save(solution, data, args.output, checkpoint)


def _checked_checkpoint(args: Namespace) -> Path:
    """Check that the output and the checkpoint can be written, and return the checkpoint's path."""
    if args.output.suffix != ".keras":
        raise ValueError(
            f"The output {args.output} must end in .keras. For a SavedModel, run "
            "`quadkeras export` on that file afterwards."
        )
    checkpoint = args.checkpoint or args.output.with_suffix(".checkpoint")
    checkpoint_target = check_checkpoint(checkpoint)
    output_target = check_file(args.output)
    if checkpoint_target == output_target:
        raise ValueError("--checkpoint names the output. Give another file, or leave it out.")
    return checkpoint


def _read(args: Namespace) -> "Trajectories":
    """Read the data files, and tell the user what was read as what."""
    if (args.hold or args.bilinear) and not args.inputs:
        raise ValueError(
            "--hold and --bilinear are about inputs. Name their columns with --inputs."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* never varies")  # The result says so.
        data = read_files(
            args.files,
            args,
            inputs=args.inputs,
            parameters=args.parameters,
            interpolation="hold" if args.hold else "linear",
        )
    tell(args, data.source or "")
    return data


def _save(solution: "qk.Solution", data: "Trajectories", output: Path, checkpoint: Path) -> Result:
    """Save the model, and remove the checkpoint if the fit has finished."""
    # A fit is unfinished after the time limit too, but interrupted only by the user.
    unfinished = "interrupted" in solution.model.metadata
    interrupted = any(note.startswith(_STOPPED) for note in solution.warnings)
    if interrupted and output.exists():  # an unfinished model must not replace a finished one
        output = output.with_suffix(".interrupted.keras")
    solution.save(output)
    if not unfinished:
        remove_checkpoint(checkpoint)

    text = f"{solution}\nWrote {output}"
    if unfinished:
        verb = "finish" if interrupted else "go on with"
        text += f"\nRun the same command to {verb} the fit."
    fields = {
        **solution.summary(),
        "source": data.source,
        "output": str(output),
        "interrupted": interrupted,
    }
    return Result(text, fields, status=130 if interrupted else 0)


def _hidden(text: str) -> int | str:
    """Parse a number of hidden states, or `auto`."""
    if text == "auto":
        return text
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is neither a whole number from 0 nor auto")
    return int(text)


def _rank(text: str) -> int | str:
    """Parse a POD's rank, or `auto`."""
    if text == "auto":
        return text
    try:
        return int(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a whole number nor auto") from None


def _basis(args: Namespace, weights: "Array | None") -> "Part | None":
    """Chain the shift, the lifts and the POD that the options ask for, in that order."""
    parts: list[Part] = []
    if args.shift:
        shift = args.shift if len(args.shift) > 1 else args.shift[0]
        parts.append(qk.Shift(shift))
    for text in args.lift:
        parts.append(_lift(text))
    if args.rank is None and args.energy is None:
        _check_no_pod_options(args)
    else:
        pod = qk.POD(
            args.rank,
            energy=args.energy,
            blocks=1 if args.blocks is None else args.blocks,
            weights=weights,
            center=args.center,
            quadratic=args.quadratic,
        )
        parts.append(pod)

    if not parts:
        return None
    basis = parts[0]
    for part in parts[1:]:
        basis = basis >> part
    return basis


def _check_no_pod_options(args: Namespace) -> None:
    for name in _POD_OPTIONS:
        if getattr(args, name) not in (None, False):
            raise ValueError(f"--{name} shapes a POD basis. Give --rank or --energy too.")


def _lift(text: str) -> "Part":
    """Parse one `--lift`, such as `2`, `sin:angle` or `product:x,y`."""
    function, colon, listed = text.partition(":")
    states = [int(name) if name.isdecimal() else name for name in listed.split(",")]
    if function == "product":
        return qk.Lift(product=states)
    chosen = states if colon else None
    try:
        power = float(function)
    except ValueError:
        return qk.Lift(function, states=chosen)
    return qk.Lift(power=power, states=chosen)
