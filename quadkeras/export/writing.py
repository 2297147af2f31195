"""Writing a model in any format, whole or not at all."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from quadkeras.certificates import certify
from quadkeras.coordinates import Basis
from quadkeras.export.driven_endpoints import DrivenEndpoints
from quadkeras.export.endpoints import Endpoints
from quadkeras.export.formats import PRECISIONS, SAVED_MODEL, Request
from quadkeras.export.guarantee import guarantee, rounded_proof
from quadkeras.export.methods import proof_to_keep
from quadkeras.export.operator_writing import operator_bytes, operator_fields
from quadkeras.export.portable import Portable
from quadkeras.export.saved_model import write_saved_model
from quadkeras.systems.naming import all_names
from quadkeras.utils.export_marks import FORMAT_VERSION, VERSION_KEY
from quadkeras.utils.files import atomic_file, atomic_folder

if TYPE_CHECKING:
    from quadkeras.models import QuadraticModel

# ONNX and LiteRT files end at 2 GiB, and hold the basis twice.
MAX_BASIS_BYTES = 900_000_000


def write(model: "QuadraticModel", request: Request) -> dict[str, Any]:
    """Export `model`. For ONNX and LiteRT, return the file's metadata."""
    if request.format == SAVED_MODEL:
        endpoints = _endpoints(model, request)
        with atomic_folder(request.path, request.is_ours) as folder:
            write_saved_model(endpoints, folder)
        return {}
    basis = Basis(np.zeros(model.layout.n)) if model.encoder is None else model.encoder.basis()
    with atomic_file(request.path, request.is_ours) as draft:
        if request.format in PRECISIONS:
            content, metadata = _runnable(
                model, basis, request, draft.with_name(f"{draft.name}.tf")
            )
        else:
            proof, labels = certify(system := model.system()), _labels(model)
            fields = operator_fields(system, basis, proof) | labels
            content, metadata = operator_bytes(fields, request.format), {}
        # Made in memory, since not every library reports a write that fails.
        draft.write_bytes(content)
    return metadata


def _endpoints(model: "QuadraticModel", request: Request) -> Endpoints:
    units = model.scale, model.offset, model.time_scale
    layers = model.operators, model.encoder, model.decoder
    proof = proof_to_keep(model.system(), request.method)
    driven = partial(DrivenEndpoints, model.layout, model.interpolation == "hold")
    kind = Endpoints if model.layout.is_plain else driven
    return kind(*layers, *units, proof, request.substeps)


def _runnable(
    model: "QuadraticModel", basis: Basis, request: Request, scratch: Path
) -> tuple[bytes, dict[str, Any]]:
    dtype = tf.as_dtype(request.precision)
    if basis.vectors is not None and basis.vectors.size * dtype.size > MAX_BASIS_BYTES:
        raise ValueError(
            f"The basis takes more than the {MAX_BASIS_BYTES:,} bytes that fit in this format. "
            "Export a SavedModel or HDF5."
        )
    system = model.system()
    kept = proof_to_keep(system, request.method)
    proof = certify(system) if kept is None else kept
    portable = Portable(model, basis, dtype, kept, request.substeps)
    held = proof if dtype == tf.float64 else rounded_proof(proof, system, portable.system())
    metadata = {
        VERSION_KEY: FORMAT_VERSION,
        "precision": request.precision,
        "method": "rk4" if kept is None else "bounded",
        "substeps": request.substeps,
        **_labels(model),
        **guarantee(proof, held, request.precision, kept is not None),
    }
    if request.format == "onnx":
        from quadkeras.export.onnx_file import onnx_bytes  # onnx is optional

        return onnx_bytes(portable, metadata), metadata
    from quadkeras.export.litert_file import litert_bytes

    return litert_bytes(portable, metadata, scratch), metadata


def _labels(model: "QuadraticModel") -> dict[str, Any]:
    """The names that the model has, and how it fills in its inputs."""
    layout, k = model.layout, len(model.layout.inputs)
    drives = all_names(model.names, layout, model.drive_names)[layout.n :]
    names = {
        "state_names": model.metadata.get("names") or (model.encoder is None and model.names),
        "coordinate_names": model.names,
        "input_names": drives[:k],
        "parameter_names": drives[k:],
    }
    labels: dict[str, Any] = {key: list(map(str, each)) for key, each in names.items() if each}
    return labels | ({"interpolation": model.interpolation} if k else {})
