"""Write a model as a SavedModel, ONNX, LiteRT, C or an FMU, or its operators alone."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import quadkeras as qk
from quadkeras.cli.output import Result
from quadkeras.export.formats import SAVED_MODEL, SUFFIXES, checked_request
from quadkeras.utils.arguments import whole

# What each format is called in the result. The others are files of operators.
_DESCRIPTIONS = {
    SAVED_MODEL: "SavedModel",
    "onnx": "ONNX model",
    "litert": "LiteRT model",
    "c": "C source, with its header,",
    "fmu": "FMU",
}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.keras", help="from `quadkeras fit`")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="PATH",
        help="a file that ends in .onnx, .tflite, .c, .fmu, .npz, .mat, .h5 or .hdf5, or a "
        "SavedModel's folder. "
        "Only an earlier export is replaced (default: MODEL, with the format's suffix)",
    )
    parser.add_argument("--format", choices=SUFFIXES, help="(default: what the suffix says)")
    parser.add_argument(
        "--precision",
        choices=("float64", "float32"),
        help="of ONNX or C (default: float64). LiteRT is always float32",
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
    path = args.output
    format = args.format
    if path is None:
        # The format is set here, since the default name for `wake.mat.keras` would suggest another.
        format = format or SAVED_MODEL
        path = args.model.with_suffix(SUFFIXES[format][0])
    if path.suffix == ".keras":
        raise ValueError("An export is not a .keras file. Name it without .keras.")
    if args.substeps is not None:
        whole("--substeps", args.substeps)
    request = checked_request(path, format, args.precision, args.method, args.substeps)
    model = qk.load(args.model).model

    from quadkeras.export.writing import write  # It loads TensorFlow.

    metadata = write(model._snapshot(), request)
    description = _DESCRIPTIONS.get(request.format, "operators, basis and certificate to")
    text = f"Wrote the {description} {path}"
    if metadata:
        text += f", in {request.precision}\n{metadata['guarantee']}"
    return Result(text, {"output": str(path), "format": request.format} | metadata)
