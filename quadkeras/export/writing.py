"""Writing a model in any format, whole or not at all."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export.endpoints import Endpoints
from quadkeras.export.formats import PRECISIONS, SAVED_MODEL, Request
from quadkeras.export.functions import Functions
from quadkeras.export.guarantee import guarantee, proof_to_keep, rounded_proof
from quadkeras.export.operator_writing import operator_bytes, operator_fields
from quadkeras.export.saved_model import write_saved_model
from quadkeras.export.snapshot import Snapshot
from quadkeras.io.operators.reading import UNGUARDED
from quadkeras.utils.export_marks import VERSION_KEY
from quadkeras.utils.files import atomic_file, atomic_folder

# ONNX and LiteRT files end at 2 GiB, and may hold the basis twice.
MAX_BASIS_BYTES = 900_000_000


def write(model: Snapshot, request: Request) -> dict[str, Any]:
    """Export `model`. For ONNX and LiteRT, return the file's metadata."""
    metadata: dict[str, Any] = {}
    if request.format == SAVED_MODEL:
        kept = proof_to_keep(model, request.method)
        endpoints = Endpoints(model, kept, request.substeps)
        with atomic_folder(request.path, request.is_ours) as folder:
            write_saved_model(endpoints, _description(model, request, kept), folder)
    else:
        with atomic_file(request.path, request.is_ours) as draft:
            if request.format in PRECISIONS:
                content, metadata = _runnable(model, request, draft.with_name(f"{draft.name}.tf"))
            else:
                fields = operator_fields(model) | model.labels()
                content = operator_bytes(fields, request.format)
            # Made in memory, since not every library reports a write that fails.
            draft.write_bytes(content)
    if request.format in PRECISIONS and (delay := model.observation.delay).any():
        which = "The ONNX graph" if request.format == "onnx" else "The export's `step`"
        warnings.warn(
            f"The model's inputs act after the dead times {delay.tolist()}. {which} cannot know "
            "earlier inputs, so give it as `acting_inputs` those of that long ago. Whatever takes "
            "`inputs` delays them itself.",
            stacklevel=3,
        )
    if request.format not in PRECISIONS and model.guard is not None:
        warnings.warn(UNGUARDED, stacklevel=3)
    return metadata


def _runnable(model: Snapshot, request: Request, scratch: Path) -> tuple[bytes, dict[str, Any]]:
    dtype, basis, system = tf.as_dtype(request.precision), model.basis, model.system
    vectors = basis.vectors, basis.correction.vectors if basis.correction else None
    if sum(each.size for each in vectors if each is not None) * dtype.size > MAX_BASIS_BYTES:
        raise ValueError(
            f"The basis takes more than the {MAX_BASIS_BYTES:,} bytes that fit in this format. "
            "Export a SavedModel or HDF5."
        )
    kept, proof = proof_to_keep(model, request.method), model.proof
    functions = Functions(model, dtype, kept, request.substeps)
    held = proof if dtype == tf.float64 else rounded_proof(proof, system, functions.system())
    metadata = {
        VERSION_KEY: model.format_version,
        **_description(model, request, kept),
        **guarantee(proof, held, request.precision, kept is not None),
    }
    if request.format == "onnx":
        from quadkeras.export.onnx_file import onnx_bytes  # onnx is optional

        return onnx_bytes(functions, metadata), metadata
    from quadkeras.export.litert_file import litert_bytes

    return litert_bytes(functions, metadata, scratch), metadata


def _description(model: Snapshot, request: Request, kept: Certificate | None) -> dict[str, Any]:
    """What every file that runs says of itself."""
    seen = {name: part.tolist() for name, part in asdict(model.observation).items()}
    return {
        "precision": request.precision,
        "method": "rk4" if kept is None else "bounded",
        "substeps": request.substeps,
        **model.labels(),
        **({} if model.observation.is_direct else {"observation": seen}),
        **({} if model.guard is None else {"guard": model.guard.to_dict()}),
    }
