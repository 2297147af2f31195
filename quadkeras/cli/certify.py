"""Prove stability from a model's operators. The exit status is 1 if no proof is found."""

import zipfile
import zlib
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import quadkeras as qk
from quadkeras.cli.output import Result

if TYPE_CHECKING:
    from quadkeras.systems import QuadraticSystem


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model",
        type=Path,
        metavar="MODEL",
        help="a .keras file, or an .npz with the arrays A, H and B, and as hints Q and center",
    )


def run(args: Namespace) -> Result:
    if args.model.suffix == ".npz":
        system = _read_operators(args.model)
    elif args.model.suffix == ".keras":
        system = qk.load(args.model).system
    else:
        raise ValueError(
            f"Cannot certify {args.model}. Give a .keras model, or an .npz of A, H, B."
        )
    certificate = qk.certify(system)
    return Result(str(certificate), certificate.to_dict(), int(certificate.kind == "none"))


def _read_operators(path: Path) -> "QuadraticSystem":
    import numpy as np

    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            found = archive.files
            wanted = ("A", "H", "B", "Q", "center")
            arrays: dict[str, Any] = {key: archive[key] for key in wanted if key in found}
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path} is not a whole .npz file of numbers. Write it with "
            "numpy.savez(path, A=A, H=H, B=B)."
        ) from error
    # Taking an absent B as zero would prove the wrong system when it is only named otherwise.
    if absent := [key for key in "AHB" if key not in arrays]:
        raise ValueError(
            f"{path} lacks {' and '.join(absent)}: it holds {', '.join(found) or 'nothing'}. "
            "Save A, H and B under those names, with zeros for a term that the system lacks."
        )
    return qk.QuadraticSystem(**arrays)
