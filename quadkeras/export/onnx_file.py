"""Writing an ONNX file, whose one graph is `simulate`."""

import json
from typing import Any

import tensorflow as tf
from onnx import helper

from quadkeras import __version__
from quadkeras.export.onnx_graph import IR_VERSION, OPSET, element_type, translate
from quadkeras.export.portable import Portable


def onnx_bytes(portable: Portable, metadata: dict[str, Any]) -> bytes:
    """The file's content."""
    specs = portable.table()["simulate"][1]
    traced = tf.function(portable.paths, autograph=False).get_concrete_function(*specs)
    N, n, counts = portable.basis.n_states, portable.layout.n, portable.counts
    shapes: dict[str, Any] = {
        "x0": ["x0_batch", N],
        "times": ["T"],
        "inputs": ["inputs_batch", "T", counts.get("inputs")],
        "parameters": ["parameters_batch", counts.get("parameters")],
        "states": ["batch", "T", N],
        "z": ["batch", "T", n],
    }
    inputs, outputs = (
        [helper.make_tensor_value_info(k, element_type(portable.dtype), shapes[k]) for k in names]
        for names in ([spec.name for spec in specs], ["states", "z"])
    )
    model = helper.make_model(
        translate(traced, inputs, outputs),
        ir_version=IR_VERSION,
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="quadkeras",
        producer_version=__version__,
        doc_string=metadata["guarantee"],
    )
    helper.set_model_props(model, {"quadkeras": json.dumps(metadata, allow_nan=False)})
    return bytes(model.SerializeToString())
