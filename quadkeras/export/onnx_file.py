"""Writing an ONNX file, whose one graph is a roll-out."""

import json
from collections.abc import Callable
from typing import Any

import tensorflow as tf
from onnx import TensorProto, helper

from quadkeras import __version__
from quadkeras.export.functions import Functions
from quadkeras.export.onnx_graph import IR_VERSION, OPSET, element_type, translate
from quadkeras.utils.typing import Tensor


def onnx_bytes(functions: Functions, metadata: dict[str, Any]) -> bytes:
    """Return the file's content.

    The graph starts from a measurement `x0`. Where that is not the whole state, it starts from the
    system's state `z0`.
    """
    roll_out: Callable[..., tuple[Tensor, ...]]
    if functions.seen.is_direct:
        roll_out = functions.paths
        _, specs, _ = functions.table()["simulate"]
    else:
        roll_out = functions.resumed
        z0 = functions.spec("z0", functions.layout.n)
        specs = [z0, functions.spec("times"), *functions.drive_specs(None, acting=True)]

    def graph(*arguments: Tensor) -> tuple[Tensor, ...]:
        states, z, fault = roll_out(*arguments)
        return states, z, *functions.flag(fault).values()

    traced = tf.function(graph, autograph=False).get_concrete_function(*specs)
    inputs = [_described_input(spec) for spec in specs]
    outputs = _described_outputs(functions)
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


def _described_input(spec: tf.TensorSpec) -> Any:
    """Describe an argument. Each names its own batch axis, since one row may serve all samples."""
    if spec.name == "times":
        shape = ["T"]
    else:
        shape = [f"{spec.name}_batch", *(size or "T" for size in spec.shape[1:])]
    return helper.make_tensor_value_info(spec.name, element_type(spec.dtype), shape)


def _described_outputs(functions: Functions) -> list[Any]:
    real = element_type(functions.dtype)
    outputs = [
        helper.make_tensor_value_info("states", real, ["batch", "T", functions.basis.n_states]),
        helper.make_tensor_value_info("z", real, ["batch", "T", functions.layout.n]),
    ]
    if functions.model.guard is not None:
        outputs.append(helper.make_tensor_value_info("guarded", TensorProto.BOOL, ["batch", "T"]))
    return outputs
