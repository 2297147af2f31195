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

OPSET, IR_VERSION = 17, 8
_SAME = "Abs Ceil Cos Equal Exp Greater Less Log Mul Neg Pow Sin Sqrt Sub"
_DIRECT = {name: name for name in _SAME.split()} | {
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
    """ONNX's number for a TensorFlow type."""
    return int(helper.np_dtype_to_tensor_dtype(np.dtype(tf.as_dtype(dtype).as_numpy_dtype)))


def translate(traced: Any, inputs: list[Any], outputs: list[Any]) -> Any:
    """The graph of a concrete function, with these descriptions of its arguments and results."""
    definition, graph = traced.function_def, _Graph(traced.graph.as_graph_def().library)
    results = graph.inline(definition, [each.name for each in inputs])
    for result, output in zip(results, outputs, strict=True):
        graph.nodes.append(helper.make_node("Identity", [result], [output.name]))
    used = graph.used
    held = [numpy_helper.from_array(v, name) for name, v in graph.values.items() if name in used]
    return helper.make_graph(graph.nodes, "quadkeras", inputs, outputs, held)


class _Graph:
    def __init__(self, library: Any) -> None:
        self.functions = {function.signature.name: function for function in library.function}
        self.nodes: list[Any] = []
        self.values: dict[str, Array] = {}
        self.used: set[str] = set()
        self._known: dict[Any, str] = {}
        self._names = (f"v{k}" for k in count())

    def inline(self, function: Any, arguments: Sequence[str]) -> list[str]:
        """Add a function's nodes, and return the names of its results."""
        names = [each.name for each in function.signature.input_arg]
        made = {name: [value] for name, value in zip(names, arguments, strict=True)}

        def find(reference: str) -> str:
            name, *rest = reference.split(":")
            return made[name][int(rest[-1]) if rest else 0]

        for node in function.node_def:
            if node.op != "NoOp":
                found = self._convert(node, [find(i) for i in node.input if i[0] != "^"])
                made[node.name] = [found] if isinstance(found, str) else found
        return [find(function.ret[each.name]) for each in function.signature.output_arg]

    def _constant(self, value: Any, dtype: Any = np.int64) -> str:
        array = np.asarray(value, dtype)
        key = array.dtype, array.shape, array.tobytes()
        name = self._known.setdefault(key, next(self._names))
        self.values[name] = array
        return name

    def _add(self, op: str, *inputs: str, **attributes: Any) -> str:
        self.used.update(inputs)
        self.nodes.append(helper.make_node(op, inputs, [name := next(self._names)], **attributes))
        return name

    def _convert(self, node: Any, x: list[str]) -> str | list[str]:
        add, constant, attr = self._add, self._constant, node.attr

        def numbers(name: str) -> list[int]:
            return list(map(int, self.values[name].T.ravel()))

        match node.op:
            case op if op in _DIRECT:
                return add(_DIRECT[op], *x)
            case "Const":
                return constant(tf.make_ndarray(attr["value"].tensor), None)
            case "Identity" | "EnsureShape" | "StopGradient":
                return x[0]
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
            case "MatMul" | "BatchMatMulV2" if not any(a.b for a in attr.values()):
                return add("MatMul", *x)
            case "MatMul" if not attr["transpose_a"].b:
                return add("Gemm", *x, transB=1)
            case "Max":
                return add("ReduceMax", x[0], axes=numbers(x[1]), keepdims=int(attr["keep_dims"].b))
            case "Sum":
                axes = constant(numbers(x[1]))
                return add("ReduceSum", x[0], axes, keepdims=int(attr["keep_dims"].b))
            case "Any":
                flags, keep = add("Cast", x[0], to=TensorProto.FLOAT), int(attr["keep_dims"].b)
                found = add("ReduceMax", flags, axes=numbers(x[1]), keepdims=keep)
                return add("Greater", found, constant(0, np.float32))
            case "Transpose":
                return add("Transpose", x[0], perm=numbers(x[1]))
            case "GatherV2":
                return add("Gather", x[0], x[1], axis=numbers(x[2])[0])
            case "ConcatV2":
                return add("Concat", *x[:-1], axis=numbers(x[-1])[0])
            case "ExpandDims":
                return add("Unsqueeze", x[0], constant(numbers(x[1])))
            case "PadV2":
                return add("Pad", x[0], constant(numbers(x[1])), x[2])
            case "Pack":
                axis = attr["axis"].i
                return add("Concat", *(add("Unsqueeze", v, constant([axis])) for v in x), axis=axis)
            case "Unpack":
                parts = map(constant, range(attr["num"].i))
                return [add("Gather", x[0], k, axis=attr["axis"].i) for k in parts]
            case "StridedSlice" if not attr["ellipsis_mask"].i:
                return self._slice(x[0], attr, *map(numbers, x[1:]))
            case "StatelessWhile":
                return self._loop(attr, x)
        raise NotImplementedError(f"TensorFlow's {node.op} has no translation to ONNX here.")

    def _slice(self, x: str, attr: Any, *bounds: list[int]) -> str:
        axis = 0
        for k, (begin, end, stride) in enumerate(zip(*bounds, strict=True)):
            new, shrink, from_start, to_end = (
                attr[f"{name}_mask"].i >> k & 1
                for name in ("new_axis", "shrink_axis", "begin", "end")
            )
            if shrink:
                x = self._add("Gather", x, self._constant(begin), axis=axis)
                continue
            if new:
                x = self._add("Unsqueeze", x, self._constant([axis]))
            elif not (from_start and to_end and stride == 1):
                cut = 0 if from_start else begin, 2**62 if to_end else end, axis, stride
                x = self._add("Slice", x, *(self._constant([each]) for each in cut))
            axis += 1
        return x

    def _loop(self, attr: Any, start: list[str]) -> list[str]:
        """ONNX's loop tests before it starts, and then at the end of its body."""
        test, body = (self.functions[attr[key].func.name] for key in ("cond", "body"))
        running, outer = self.inline(test, start)[0], self.nodes
        # A trial shows which variables never change. Those are read from outside, without copies.
        self.nodes, used, inner = [], set(self.used), [next(self._names) for _ in start]
        changing = [k for k, name in enumerate(self.inline(body, inner)) if name != inner[k]]
        self.nodes, self.used = [], used
        inner = [inner[k] if k in changing else name for k, name in enumerate(start)]
        after = self.inline(body, inner)
        ends = [self._add("Identity", v) for v in self.inline(test, after)]
        ends += [self._add("Identity", after[k]) for k in changing]

        kinds = [element_type(attr["T"].list.type[k]) for k in changing]
        shapes = [tf.TensorShape(attr["output_shapes"].list.shape[k]).as_list() for k in changing]
        forms: list[Any] = [(TensorProto.BOOL, []), *zip(kinds, shapes, strict=True)]
        starts = [next(self._names), *(inner[k] for k in changing)]
        inputs, outputs = (
            [helper.make_tensor_value_info(v, *form) for v, form in zip(names, forms, strict=True)]
            for names in (starts, ends)
        )
        turn = helper.make_tensor_value_info(next(self._names), TensorProto.INT64, [])
        graph = helper.make_graph(self.nodes, next(self._names), [turn, *inputs], outputs)
        results = {k: next(self._names) for k in changing}
        given = ["", running, *(start[k] for k in changing)]
        self.used.update(given)
        self.nodes = [*outer, helper.make_node("Loop", given, list(results.values()), body=graph)]
        return [results.get(k, name) for k, name in enumerate(start)]
