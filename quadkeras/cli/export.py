"""Write a model as a SavedModel, which runs with TensorFlow alone."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import quadkeras as qk
from quadkeras.arguments import whole
from quadkeras.cli.arguments import is_saved_model
from quadkeras.cli.output import Result
from quadkeras.files import check_folder


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.keras", help="from `quadkeras fit`")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="a new or empty folder, or an earlier export (default: MODEL, without .keras)",
    )
    parser.add_argument(
        "--method",
        choices=("auto", "bounded", "rk4"),
        default="auto",
        help="bounded keeps the proof for every step length (default: bounded if the proof allows)",
    )
    parser.add_argument(
        "--substeps",
        type=int,
        metavar="K",
        help="a fixed number for each interval (default: as many as accuracy needs)",
    )


def run(args: Namespace) -> Result:
    if args.model.suffix != ".keras":
        raise ValueError(f"{args.model} is not a .keras file. Give the model from `quadkeras fit`.")
    folder = args.output or args.model.with_suffix("")
    if folder.suffix in (".keras", ".onnx", ".tflite", ".h5", ".npz", ".mat"):
        raise ValueError(f"An export is a SavedModel folder. Name it without {folder.suffix}.")
    if args.substeps is not None:
        whole("--substeps", args.substeps)
    check_folder(folder, is_saved_model)
    qk.load(args.model).export(folder, method=args.method, substeps=args.substeps)
    return Result(f"Wrote the SavedModel {folder}", {"output": str(folder)})
