"""Operators, basis and certificate as plain arrays and text, alike in `.npz`, `.mat` and HDF5."""

import json
from dataclasses import replace
from io import BytesIO
from typing import Any

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.export.snapshot import Snapshot
from quadkeras.io.operators.reading import UNGUARDED
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.expressions.printing import Style, written_sum
from quadkeras.systems.layout import GENERAL_FIELDS
from quadkeras.systems.naming import all_names, symbols
from quadkeras.systems.observation import arrays_of
from quadkeras.systems.terms import QuadraticOperators
from quadkeras.utils.export_marks import VERSION_KEY

# The numbers in `lift_function`. A power is 0.
FUNCTIONS = {"sin": 1, "cos": 2, "exp": 3}
# The fields of a certificate that a file holds.
_CLAIMS = (
    "kind",
    "reason",
    "Q",
    "center",
    "level",
    "basin_level",
    "decay_rate",
    "input_bound",
    "weights",
)


def operator_fields(model: Snapshot) -> dict[str, Any]:
    """Return what docs/export.md lists, without the names. Whatever a model lacks is left out."""
    basis = model.basis
    proof = replace(model, guard=None).proof  # The file holds the operators without any guard.
    fields = {
        VERSION_KEY: model.format_version,
        **_operators(model.system),
        **(arrays_of(model.observation) if model.is_observed else {}),
        "shift": basis.shift,
        "vectors": basis.vectors,
        "mass": basis.mass,
        "scales": None if basis.vectors is None else np.full(basis.n, basis.scales),
        "lift_mean": basis.mean,
        **_lift(basis),
        **_correction(basis),
        **{name: getattr(proof, name) for name in _CLAIMS},
        "unguarded": None if model.guard is None else UNGUARDED,
    }
    return {
        name: value if isinstance(value, str) else np.asarray(value, np.float64)
        for name, value in fields.items()
        if value is not None and np.size(value)
    }


def operator_bytes(fields: dict[str, Any], format: str) -> bytes:
    """Return the content of a file of `fields`, which are arrays, texts and lists of texts."""
    stream = BytesIO()
    if format == "npz":
        np.savez(stream, **fields)
    elif format == "mat":
        _write_mat(stream, fields)
    else:
        _write_hdf5(stream, fields)
    return stream.getvalue()


def _write_mat(stream: BytesIO, fields: dict[str, Any]) -> None:
    from scipy.io import savemat

    cell_arrays = {
        name: np.array(value, object) for name, value in fields.items() if isinstance(value, list)
    }
    savemat(stream, fields | cell_arrays, oned_as="column")


def _write_hdf5(stream: BytesIO, fields: dict[str, Any]) -> None:
    import h5py

    with h5py.File(stream, "w") as file:
        for name, value in fields.items():
            if isinstance(value, str | list):
                encoded = np.asarray(np.char.encode(value, "utf-8"))
                fixed_length = h5py.string_dtype("utf-8", max(encoded.itemsize, 1))
                file[name] = encoded.astype(fixed_length)
            else:
                file[name] = value


def _operators(system: System) -> dict[str, Any]:
    """Return the fields of the system's operators. A driven system has a set for each block."""
    layout = layout_of(system)
    if layout.timed or not layout.is_quadratic:
        return _general_terms(system)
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


def _general_terms(system: System) -> dict[str, Any]:
    """Return the fields of a system that `A`, `H` and `B` would be only a part of."""
    layout = layout_of(system)
    arguments = layout._arguments()
    general = {name: arguments[name] for name in ("bilinear", *GENERAL_FIELDS) if name in arguments}
    return {
        "coefficients": system.coefficients,
        "term_formulas": json.dumps(general),
        "input_ranges": layout.inputs,
        "parameter_ranges": layout.parameters,
    }


def formula_texts(model: Snapshot) -> dict[str, Any]:
    """Return any further terms and output equations as text, with all digits, for people."""
    layout = model.layout
    system = model.system
    variables = symbols(all_names(system.names, layout, getattr(system, "drive_names", None)), 0)
    style = Style(repr, times="*")
    texts: dict[str, Any] = {}
    if layout.timed or not layout.is_quadratic:
        texts["terms"] = [name or "1" for name in layout.library.names(variables, style)]
    readout = model.observation.readout
    if readout is not None:
        texts["outputs"] = [written_sum(output, variables, style) for output in readout.outputs]
    return texts


def _correction(basis: Basis) -> dict[str, Any]:
    """Return the fields of a quadratic decoder, if the basis has one."""
    correction = basis.correction
    if correction is None:
        return {}
    B, A, H = correction.operators
    return {
        "extra_vectors": correction.vectors,
        "extra_origin": correction.origin,
        "extra_A": A,
        "extra_B": B,
        "extra_H": H.reshape(len(H), -1),
    }


def _lift(basis: Basis) -> dict[str, Any]:
    """Return the fields of the lifted variables, with a row for each.

    States count from 1, and 0 fills the rows of short products.
    """
    functions = []
    exponents = []
    factors = []
    products = []
    for feature in basis._features:
        for states in zip(*feature.columns, strict=True):
            functions.append(FUNCTIONS.get(str(feature.function), 0))
            exponents.append(1 if isinstance(feature.function, str) else feature.function)
            factors.append(feature.factor)
            products.append([state + 1 for state in states])
    width = max((len(product) for product in products), default=0)
    return {
        "lift_function": functions,
        "lift_exponent": exponents,
        "lift_factor": factors,
        "lift_states": [product + [0] * (width - len(product)) for product in products],
    }
