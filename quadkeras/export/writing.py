"""Writing a model in any format, whole or not at all."""

import warnings
from pathlib import Path
from typing import Any

import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.data.trajectories import counted
from quadkeras.export.c_code import CCode, prefix_of
from quadkeras.export.endpoints import Endpoints
from quadkeras.export.fmu_file import fmu_bytes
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
# A fixed step gets a warning if it errs by this share of the scale.
_INACCURATE = 1e-3


def write(model: Snapshot, request: Request) -> dict[str, Any]:
    """Export `model` as `request` asks, and warn of what the file cannot do.

    Returns:
        For ONNX, LiteRT, C and an FMU, what the file is. For the others, an empty dictionary.
    """
    metadata: dict[str, Any] = {}
    is_runnable = request.format in PRECISIONS
    if request.format == SAVED_MODEL:
        _write_saved_model(model, request)
    elif request.format in ("c", "fmu"):
        metadata = _write_code(model, request)
    elif is_runnable:
        metadata = _write_portable(model, request)
    else:
        _write_operators(model, request)

    is_delayed = model.observation.delay.any()
    if is_delayed and request.format == "c":
        warnings.warn(model.dead_time_warning("The C code"), stacklevel=3)
    elif is_delayed and is_runnable and request.format != "fmu":
        subject = "The ONNX graph" if request.format == "onnx" else "The export's `step`"
        warning = model.dead_time_warning(subject, "`acting_inputs`")
        warnings.warn(f"{warning} Whatever takes `inputs` delays them itself.", stacklevel=3)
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


def _write_code(model: Snapshot, request: Request) -> dict[str, Any]:
    """Write C with its header, or an FMU, and return what holds of its steps."""
    _check_basis_size(model, tf.float64)
    step_proof = proof_to_keep(model, request.method)
    name = prefix_of(Path(request.path).stem)
    code = CCode(model, name, request.precision, step_proof, request.substeps)
    with atomic_file(request.path, request.is_ours) as temporary:
        if request.format == "fmu":
            temporary.write_bytes(fmu_bytes(code))
        else:
            temporary.write_text(code.render("model.c", header=request.header.name), "utf-8")
            with atomic_file(request.header, request.is_ours) as header:
                header.write_text(code.render("model.h"), "utf-8")
    accuracy = (
        f"A step of {code.step:.6g} takes {counted(code.substeps, 'substep')}, and errs by about "
        f"{code.step_error:.1e} of the states' scale."
    )
    if code.step_error > _INACCURATE:
        warnings.warn(f"{accuracy} Take shorter steps, or give more substeps.", stacklevel=4)
    return {
        **_description(model, request, step_proof),
        "substeps": code.substeps,
        "step": code.step,
        "step_error": code.step_error,
        "guarantee": f"{code.promise}\n{accuracy}",
    }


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
