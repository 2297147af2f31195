"""Writing a model in any format, whole or not at all."""

import warnings
from typing import Any

import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export.endpoints import Endpoints
from quadkeras.export.formats import PRECISIONS, SAVED_MODEL, Request
from quadkeras.export.functions import Functions
from quadkeras.export.guarantee import guarantee, proof_to_keep, rounded_proof
from quadkeras.export.operator_writing import formula_texts, operator_bytes, operator_fields
from quadkeras.export.saved_model import write_saved_model
from quadkeras.export.snapshot import Snapshot
from quadkeras.io.operators.reading import UNGUARDED
from quadkeras.systems.observation import as_json
from quadkeras.utils.export_marks import VERSION_KEY
from quadkeras.utils.files import atomic_file, atomic_folder

# ONNX and LiteRT files end at 2 GiB, and may hold the basis twice.
MAX_BASIS_BYTES = 900_000_000


def write(model: Snapshot, request: Request) -> dict[str, Any]:
    """Export `model` as `request` asks, and warn of what the file cannot do.

    Returns:
        For ONNX and LiteRT, the file's metadata. For the other formats, an empty dictionary.
    """
    metadata: dict[str, Any] = {}
    is_runnable = request.format in PRECISIONS
    if request.format == SAVED_MODEL:
        _write_saved_model(model, request)
    elif is_runnable:
        metadata = _write_portable(model, request)
    else:
        _write_operators(model, request)

    delay = model.observation.delay
    if is_runnable and delay.any():
        which = "The ONNX graph" if request.format == "onnx" else "The export's `step`"
        warnings.warn(
            f"The model's inputs act after the dead times {delay.tolist()}. {which} cannot know "
            "earlier inputs, so give it as `acting_inputs` those of that long ago. Whatever takes "
            "`inputs` delays them itself.",
            stacklevel=3,
        )
    if not is_runnable and model.guard is not None:
        warnings.warn(UNGUARDED, stacklevel=3)
    return metadata


def _write_saved_model(model: Snapshot, request: Request) -> None:
    step_proof = proof_to_keep(model, request.method)
    endpoints = Endpoints(model, step_proof, request.substeps)
    with atomic_folder(request.path, request.is_ours) as folder:
        write_saved_model(endpoints, _description(model, request, step_proof), folder)


# Single files are made in memory, since not every library reports a write that fails.


def _write_operators(model: Snapshot, request: Request) -> None:
    with atomic_file(request.path, request.is_ours) as temporary:
        fields = operator_fields(model) | model.labels() | formula_texts(model)
        temporary.write_bytes(operator_bytes(fields, request.format))


def _write_portable(model: Snapshot, request: Request) -> dict[str, Any]:
    """Write an ONNX or LiteRT file, and return its metadata."""
    with atomic_file(request.path, request.is_ours) as temporary:
        dtype = tf.as_dtype(request.precision)
        _check_basis_size(model, dtype)
        step_proof = proof_to_keep(model, request.method)
        functions = Functions(model, dtype, step_proof, request.substeps)
        metadata = _portable_metadata(functions, request, step_proof)
        if request.format == "onnx":
            from quadkeras.export.onnx_file import onnx_bytes  # onnx is optional

            content = onnx_bytes(functions, metadata)
        else:
            from quadkeras.export.litert_file import litert_bytes

            scratch = temporary.with_name(f"{temporary.name}.tf")
            content = litert_bytes(functions, metadata, scratch)
        temporary.write_bytes(content)
    return metadata


def _check_basis_size(model: Snapshot, dtype: tf.DType) -> None:
    basis = model.basis
    count = 0 if basis.vectors is None else basis.vectors.size
    if basis.correction:
        count += basis.correction.vectors.size
    if count * dtype.size > MAX_BASIS_BYTES:
        raise ValueError(
            f"The basis takes more than the {MAX_BASIS_BYTES:,} bytes that fit in this format. "
            "Export a SavedModel or HDF5."
        )


def _portable_metadata(
    functions: Functions, request: Request, step_proof: Certificate | None
) -> dict[str, Any]:
    """Return what an ONNX or LiteRT file says of itself, with the proof in its own precision."""
    model = functions.model
    file_proof = model.proof
    if functions.dtype != tf.float64:
        file_proof = rounded_proof(model.proof, model.system, functions.system())
    return {
        VERSION_KEY: model.format_version,
        **_description(model, request, step_proof),
        **guarantee(model.proof, file_proof, request.precision, bounded=step_proof is not None),
    }


def _description(
    model: Snapshot, request: Request, step_proof: Certificate | None
) -> dict[str, Any]:
    """Return what every file that runs says of itself."""
    description = {
        "precision": request.precision,
        "method": "rk4" if step_proof is None else "bounded",
        "substeps": request.substeps,
        **model.labels(),
    }
    if not model.observation.is_direct or model.observation.has_optional_noise:
        description["observation"] = as_json(model.observation)
    if model.guard is not None:
        description["guard"] = model.guard.to_dict()
    return description
