"""Writing an ONNX file, whose one graph is a roll-out."""

import json
from typing import Any

import tensorflow as tf
from onnx import TensorProto, helper

from quadkeras import __version__
from quadkeras.export.functions import Functions
from quadkeras.export.onnx_graph import IR_VERSION, OPSET, element_type, translate
from quadkeras.utils.typing import Tensor


def onnx_bytes(functions: Functions, metadata: dict[str, Any]) -> bytes:
    """The file's content. Where a measurement is not the state, the graph starts from the state."""
    N, n, specs = functions.basis.n_states, functions.layout.n, functions.table()["simulate"][1]
    roll_out = functions.paths if functions.seen.is_direct else functions.resumed
    if not functions.seen.is_direct:
        specs = [functions.spec("z0", n), specs[1], *functions.drive_specs(None, acting=True)]

    def graph(*arguments: Tensor) -> tuple[Tensor, ...]:
        states, z, fault = roll_out(*arguments)
        return states, z, *functions.flag(fault).values()

    traced = tf.function(graph, autograph=False).get_concrete_function(*specs)
    given = {s.name: [f"{s.name}_batch", *(size or "T" for size in s.shape[1:])] for s in specs}
    results: dict[str, Any] = {"states": ["batch", "T", N], "z": ["batch", "T", n]}
    inputs, outputs = (
        [
            helper.make_tensor_value_info(k, element_type(functions.dtype), v)
            for k, v in each.items()
        ]
        for each in (given | {"times": ["T"]}, results)
    )
    if functions.model.guard is not None:
        outputs.append(helper.make_tensor_value_info("guarded", TensorProto.BOOL, ["batch", "T"]))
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
