"""A traced TensorFlow function as an ONNX graph, operation by operation.

It knows only the operations of `functions`. tf2onnx is no substitute: with it, far starts end in
NaN where the same function in TensorFlow stays finite, and converting the loops is slow.
"""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
import tensorflow as tf
from onnx import TensorProto, helper, numpy_helper

from quadkeras.utils.typing import Array

OPSET = 17
IR_VERSION = 8
# As the end of a slice, this is beyond any axis.
_NO_END = 2**62
# The operations that need only ONNX's name for them.
_SAME_NAME = "Abs Ceil Cos Equal Exp Greater Less Log Mul Neg Pow Sin Sqrt Sub Tanh"
_DIRECT = {name: name for name in _SAME_NAME.split()} | {
    "AddN": "Sum",
    "AddV2": "Add",
    "GreaterEqual": "GreaterOrEqual",
    "LessEqual": "LessOrEqual",
    "LogicalAnd": "And",
    "LogicalNot": "Not",
    "LogicalOr": "Or",
    "Maximum": "Max",
    "Minimum": "Min",
    "RealDiv": "Div",
    "SelectV2": "Where",
}


def element_type(dtype: Any) -> int:
    """Return ONNX's number for a TensorFlow type."""
    numpy_type = np.dtype(tf.as_dtype(dtype).as_numpy_dtype)
    return int(helper.np_dtype_to_tensor_dtype(numpy_type))


def translate(traced: Any, inputs: list[Any], outputs: list[Any]) -> Any:
    """Translate a traced function to ONNX.

    Args:
        traced: a concrete TensorFlow function.
        inputs: ONNX's description of each of its arguments.
        outputs: the same for its results.

    Returns:
        The ONNX graph.
    """
    builder = _GraphBuilder(traced.graph.as_graph_def().library)
    results = builder.inline(traced.function_def, [argument.name for argument in inputs])
    for result, output in zip(results, outputs, strict=True):
        builder.nodes.append(helper.make_node("Identity", [result], [output.name]))
    initializers = [
        numpy_helper.from_array(value, name)
        for name, value in builder.constants.items()
        if name in builder.used
    ]
    return helper.make_graph(builder.nodes, "quadkeras", inputs, outputs, initializers)


class _GraphBuilder:
    """An ONNX graph in the making. A value in it is referred to by its name.

    Attributes:
        functions: TensorFlow's definitions of the functions that nodes call, by name.
        nodes: those of the graph, or of the loop's body that is being built.
        constants: their values, by name.
        used: the names that some node reads. Other constants are left out of the file.
    """

    def __init__(self, library: Any) -> None:
        self.functions = {function.signature.name: function for function in library.function}
        self.nodes: list[Any] = []
        self.constants: dict[str, Array] = {}
        self.used: set[str] = set()
        self._names_of_constants: dict[Any, str] = {}
        self._counter = count()

    def inline(self, function: Any, arguments: Sequence[str]) -> list[str]:
        """Add a function's nodes, and return the names of its results."""
        # For each argument and node of TensorFlow's, the names of its outputs in ONNX.
        translated = {
            parameter.name: [argument]
            for parameter, argument in zip(function.signature.input_arg, arguments, strict=True)
        }

        def look_up(reference: str) -> str:
            # A reference is `argument`, or `node:output:index`.
            name, *rest = reference.split(":")
            index = int(rest[-1]) if rest else 0
            return translated[name][index]

        for node in function.node_def:
            if node.op == "NoOp":
                continue
            # `^` marks a control dependency, which carries no value.
            operands = [look_up(source) for source in node.input if not source.startswith("^")]
            results = self._convert(node, operands)
            translated[node.name] = [results] if isinstance(results, str) else results
        return [look_up(function.ret[result.name]) for result in function.signature.output_arg]

    def _new_name(self) -> str:
        return f"v{next(self._counter)}"

    def _constant(self, value: Any, dtype: Any = np.int64) -> str:
        """Return the name of a constant. Equal constants share one."""
        array = np.asarray(value, dtype)
        key = (array.dtype, array.shape, array.tobytes())
        name = self._names_of_constants.setdefault(key, self._new_name())
        self.constants[name] = array
        return name

    def _integers(self, name: str) -> list[int]:
        """Return a constant's entries column by column, which is ONNX's order for paddings."""
        return [int(entry) for entry in self.constants[name].T.ravel()]

    def _add(self, op: str, *inputs: str, **attributes: Any) -> str:
        """Add a node, and return the name of its one output."""
        output = self._new_name()
        self.used.update(inputs)
        self.nodes.append(helper.make_node(op, inputs, [output], **attributes))
        return output

    def _convert(self, node: Any, x: list[str]) -> str | list[str]:
        """Add what TensorFlow's `node` does to the operands `x`, and return its outputs' names."""
        add = self._add
        constant = self._constant
        integers = self._integers
        attr = node.attr

        match node.op:
            case op if op in _DIRECT:
                return add(_DIRECT[op], *x)
            case "Const":
                return constant(tf.make_ndarray(attr["value"].tensor), None)
            case "Identity" | "EnsureShape" | "StopGradient":
                return x[0]
            case "IdentityN":
                return x
            case "PartitionedCall":
                return self.inline(self.functions[attr["f"].func.name], x)
            case "Square":
                return add("Mul", x[0], x[0])
            case "Cast":
                return add("Cast", x[0], to=element_type(attr["DstT"].type))
            case "Shape":
                return add("Cast", add("Shape", x[0]), to=TensorProto.INT32)
            case "Reshape":
                return add("Reshape", x[0], add("Cast", x[1], to=TensorProto.INT64))
            case "ZerosLike":
                zero = np.zeros(1, tf.as_dtype(attr["T"].type).as_numpy_dtype)
                return add("Expand", constant(zero, None), add("Shape", x[0]))
            case "MatMul" | "BatchMatMulV2" if not any(flag.b for flag in attr.values()):
                return add("MatMul", *x)  # Neither factor is transposed.
            case "MatMul" if not attr["transpose_a"].b:
                return add("Gemm", *x, transB=1)
            case "Max":
                keepdims = int(attr["keep_dims"].b)
                return add("ReduceMax", x[0], axes=integers(x[1]), keepdims=keepdims)
            case "Sum":
                keepdims = int(attr["keep_dims"].b)
                return add("ReduceSum", x[0], constant(integers(x[1])), keepdims=keepdims)
            case "Any":
                keepdims = int(attr["keep_dims"].b)
                flags = add("Cast", x[0], to=TensorProto.FLOAT)
                largest = add("ReduceMax", flags, axes=integers(x[1]), keepdims=keepdims)
                return add("Greater", largest, constant(0, np.float32))
            case "Transpose":
                return add("Transpose", x[0], perm=integers(x[1]))
            case "GatherV2":
                return add("Gather", x[0], x[1], axis=integers(x[2])[0])
            case "ConcatV2":
                return add("Concat", *x[:-1], axis=integers(x[-1])[0])
            case "ExpandDims":
                return add("Unsqueeze", x[0], constant(integers(x[1])))
            case "PadV2":
                return add("Pad", x[0], constant(integers(x[1])), x[2])
            case "Pack":
                axis = attr["axis"].i
                layers = [add("Unsqueeze", operand, constant([axis])) for operand in x]
                return add("Concat", *layers, axis=axis)
            case "Unpack":
                axis = attr["axis"].i
                return [add("Gather", x[0], constant(k), axis=axis) for k in range(attr["num"].i)]
            case "StridedSlice" if not attr["ellipsis_mask"].i:
                return self._slice(x[0], attr, integers(x[1]), integers(x[2]), integers(x[3]))
            case "StatelessWhile":
                return self._loop(attr, x)
        raise NotImplementedError(f"TensorFlow's {node.op} has no translation to ONNX here.")

    def _slice(
        self, x: str, attr: Any, begins: list[int], ends: list[int], strides: list[int]
    ) -> str:
        """Add `x[...]`, one subscript at a time. Bit `k` of each mask describes subscript `k`."""

        def is_set(mask: str, k: int) -> bool:
            return bool((attr[mask].i >> k) & 1)

        axis = 0
        for k, (begin, end, stride) in enumerate(zip(begins, ends, strides, strict=True)):
            if is_set("shrink_axis_mask", k):  # An integer, which removes its axis.
                x = self._add("Gather", x, self._constant(begin), axis=axis)
                continue
            from_start = is_set("begin_mask", k)
            to_end = is_set("end_mask", k)
            if is_set("new_axis_mask", k):
                x = self._add("Unsqueeze", x, self._constant([axis]))
            elif not (from_start and to_end and stride == 1):
                start = 0 if from_start else begin
                stop = _NO_END if to_end else end
                bounds = [self._constant([number]) for number in (start, stop, axis, stride)]
                x = self._add("Slice", x, *bounds)
            axis += 1
        return x

    def _loop(self, attr: Any, initial: list[str]) -> list[str]:
        """Add a `while` loop over variables with these `initial` values, and return their ends.

        ONNX's loop tests its condition before it starts, and then at the end of its body.
        """
        condition = self.functions[attr["cond"].func.name]
        body = self.functions[attr["body"].func.name]
        should_start = self.inline(condition, initial)[0]

        # Variables that never change are read from outside the loop, without copies.
        inner = [self._new_name() for _ in initial]
        changing = self._changing_variables(body, inner)
        variables = [inner[k] if k in changing else name for k, name in enumerate(initial)]
        body_graph = self._loop_body(attr, condition, body, variables, changing)

        finals = {k: self._new_name() for k in changing}
        no_limit = ""  # On the number of iterations.
        operands = [no_limit, should_start, *(initial[k] for k in changing)]
        self.used.update(operands)
        loop = helper.make_node("Loop", operands, list(finals.values()), body=body_graph)
        self.nodes.append(loop)
        return [finals.get(k, name) for k, name in enumerate(initial)]

    def _changing_variables(self, body: Any, variables: list[str]) -> list[int]:
        """Return the indices of the `variables` that `body` changes, from a discarded trial."""
        outer_nodes = self.nodes
        used_before = set(self.used)
        self.nodes = []
        results = self.inline(body, variables)
        self.nodes = outer_nodes
        self.used = used_before
        return [k for k, result in enumerate(results) if result != variables[k]]

    def _loop_body(
        self, attr: Any, condition: Any, body: Any, variables: list[str], changing: list[int]
    ) -> Any:
        """Return one iteration's graph: `(index, go_on, *changing)` to `(go_on, *changing)`."""
        outer_nodes = self.nodes
        self.nodes = []
        results = self.inline(body, variables)
        go_on = self._add("Identity", self.inline(condition, results)[0])
        new_values = [self._add("Identity", results[k]) for k in changing]
        body_nodes = self.nodes
        self.nodes = outer_nodes

        describe = helper.make_tensor_value_info
        went_on = describe(self._new_name(), TensorProto.BOOL, [])
        index = describe(self._new_name(), TensorProto.INT64, [])
        inputs = [index, went_on]
        outputs = [describe(go_on, TensorProto.BOOL, [])]
        for k, new_value in zip(changing, new_values, strict=True):
            dtype = element_type(attr["T"].list.type[k])
            shape = tf.TensorShape(attr["output_shapes"].list.shape[k]).as_list()
            inputs.append(describe(variables[k], dtype, shape))
            outputs.append(describe(new_value, dtype, shape))
        return helper.make_graph(body_nodes, self._new_name(), inputs, outputs)
