"""Operators, basis and certificate as plain arrays and text, alike in `.npz`, `.mat` and HDF5."""

from dataclasses import asdict, replace
from io import BytesIO
from typing import Any

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.export.snapshot import Snapshot
from quadkeras.io.operators.reading import UNGUARDED
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.terms import QuadraticOperators
from quadkeras.utils.export_marks import VERSION_KEY

# The numbers in `lift_function`. A power is 0.
FUNCTIONS = {"sin": 1, "cos": 2, "exp": 3}


def operator_fields(model: Snapshot) -> dict[str, Any]:
    """What docs/export.md lists, without the names. Whatever a model lacks is left out."""
    claims = "kind", "reason", "Q", "center", "level", "basin_level", "decay_rate", "input_bound"
    basis, proof = model.basis, replace(model, guard=None).proof
    fields = {
        VERSION_KEY: model.format_version,
        **_operators(model.system),
        **(asdict(model.observation) if model.is_observed else {}),
        "shift": basis.shift,
        "vectors": basis.vectors,
        "mass": basis.mass,
        "scales": None if basis.vectors is None else np.full(basis.n, basis.scales),
        "lift_mean": basis.mean,
        **_lift(basis),
        **_correction(basis),
        **{name: getattr(proof, name) for name in claims},
        "weights": proof.weights,
        "unguarded": model.guard and UNGUARDED,
    }
    return {
        name: value if isinstance(value, str) else np.asarray(value, np.float64)
        for name, value in fields.items()
        if value is not None and np.size(value)
    }


def operator_bytes(fields: dict[str, Any], format: str) -> bytes:
    """The content of a file of `fields`: arrays, texts, and lists of texts."""
    stream = BytesIO()
    if format == "npz":
        np.savez(stream, **fields)
    elif format == "mat":
        from scipy.io import savemat

        cells = {k: np.array(v, object) for k, v in fields.items() if isinstance(v, list)}
        savemat(stream, fields | cells, oned_as="column")
    else:
        import h5py

        with h5py.File(stream, "w") as file:
            for name, value in fields.items():
                if isinstance(value, str | list):
                    text = np.asarray(np.char.encode(value, "utf-8"))
                    value = text.astype(h5py.string_dtype("utf-8", max(text.itemsize, 1)))
                file[name] = value
    return stream.getvalue()


def _operators(system: System) -> dict[str, Any]:
    layout = layout_of(system)
    if not layout.is_quadratic:
        raise ValueError(
            "This model has more than quadratic terms, so A, H and B would be only a part of it. "
            "Export a SavedModel, ONNX or LiteRT, or save it as .keras."
        )
    if layout.is_plain:
        return {name: getattr(system, name) for name in "AHB"}
    blocks = np.split(system.coefficients, layout.blocks, axis=1)
    operators = [QuadraticOperators.of(block, len(layout.inputs)) for block in blocks]
    A, H, B, G, N = zip(*operators, strict=True)
    # Under other names, so that no reader takes A, H and B for the whole system.
    return {
        "A_j": A,
        "H_j": H,
        "B_j": B,
        "G_j": G,
        "N_j": N if layout.bilinear else None,
        "input_ranges": layout.inputs,
        "parameter_ranges": layout.parameters,
    }


def _correction(basis: Basis) -> dict[str, Any]:
    if (more := basis.correction) is None:
        return {}
    B, A, H = more.operators
    parts = {"vectors": more.vectors, "origin": more.origin, "A": A, "B": B}
    return {f"extra_{k}": v for k, v in (parts | {"H": H.reshape(len(H), -1)}).items()}


def _lift(basis: Basis) -> dict[str, Any]:
    """One row a lifted variable. States count from 1, and 0 fills the rows of short products."""
    rows = [(f, states) for f in basis._features for states in zip(*f.columns, strict=True)]
    width = max((len(states) for _, states in rows), default=0)
    return {
        "lift_function": [FUNCTIONS.get(str(f.function), 0) for f, _ in rows],
        "lift_exponent": [1 if isinstance(f.function, str) else f.function for f, _ in rows],
        "lift_factor": [f.factor for f, _ in rows],
        "lift_states": [[k + 1 for k in s] + [0] * (width - len(s)) for _, s in rows],
    }
