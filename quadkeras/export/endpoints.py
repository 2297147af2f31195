"""A SavedModel's functions: those of every format, with errors in place of NaN."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export.functions import Functions, Table
from quadkeras.export.precision import where
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.stepping import DIVERGED, OUT_OF_BUDGET
from quadkeras.utils.typing import Array, Tensor

Check = tuple[Tensor, str]


class Endpoints(Functions):
    """`Functions` in float64. The basis is in `variables`, since a graph ends at 2 GiB."""

    portable = False

    def __init__(self, model: Snapshot, proof: Certificate | None, substeps: int | None) -> None:
        self.variables: list[Tensor] = []
        super().__init__(model, tf.float64, proof, substeps)
        self._remedy = "Start nearer the data, or fit a stable class."
        if proof is not None and not self.layout.is_plain:
            self._remedy = "Keep the inputs and parameters within the ranges of the proof."
        elif substeps is not None and proof is None:
            self._remedy = "The fixed substeps may be too long. Export without substeps."

    def table(self) -> Table:
        table = super().table()
        z, _, *drives = table["step"][1]
        table["step"] = self.step, [z, tf.TensorSpec(None, tf.float64, "dt"), *drives], "z"
        return table

    def lifted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y, ok = super().lifted(x)
        if not self.basis._features:
            return y, ok
        liftable = tf.reduce_all(
            ok[:, 0] | ~tf.reduce_all(tf.math.is_finite(self.present(x)), axis=1)
        )
        outside = "The coordinates are not finite. Give states that can be lifted."
        return after([(liftable, outside)], y)[0], ok

    def within_budget(self, fault: Tensor, *when: Tensor) -> Tensor:
        spent = ["The step budget ran out", *when, "Use shorter intervals, or a stiff solver."]
        return after([(tf.reduce_all(fault != OUT_OF_BUDGET), spent)], fault)[0]

    def _watched(self, fault: Tensor, *when: Tensor) -> Tensor:
        blown = ["The model diverges", *when, self._remedy]
        (fault,) = after([(tf.reduce_all(fault < DIVERGED), blown)], fault)
        return self.within_budget(fault, *when)

    def _usable(self, ok: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        return ok, *(where(ok, each) for each in values)  # The arguments were checked.

    def _held(self, values: Array) -> Tensor:
        self.variables.append(tf.Variable(values, trainable=False))
        return self.variables[-1]

    def _result(self, values: Tensor, ok: Tensor) -> Tensor:
        with tf.control_dependencies([ok]):
            return tf.identity(values)

    def _gathered(
        self, first: Tensor, count: Tensor, interval: Any, entry: Any, state: tuple[Tensor, ...]
    ) -> Tensor:
        def once(k: Tensor, path: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            state = interval(k, *state)
            return k + 1, path.write(k - first, entry(k, *state)), *state

        state = *state[:2], self._watched(state[2], "at the start.")
        path = tf.TensorArray(tf.float64, count - first).write(0, entry(first, *state))
        path = tf.while_loop(lambda k, *_: k < count, once, (first + 1, path, *state))[1]
        return tf.transpose(path.stack(), (1, 0, 2))


def checked(table: Table, present: Callable[[Tensor], Tensor]) -> Table:
    """`table`, with functions that first refuse bad arguments, of states only those `present`."""

    def refusing(name: str, function: Callable[..., Any], names: list[str]) -> Callable[..., Any]:
        def run(*arguments: Tensor) -> Any:
            given = dict(zip(names, arguments, strict=True))
            given |= {key: present(given[key]) for key in ("x0", "x", "past") if key in given}
            return function(*after(_checks(given, moves=name not in still), *arguments))

        return run

    still = "encode", "decode", "rhs"  # These pass NaN on.
    return {
        name: (refusing(name, function, [spec.name for spec in specs]), specs, output)
        for name, (function, specs, output) in table.items()
    }


def after(checks: list[tuple[Tensor, Any]], *values: Tensor) -> list[Tensor]:
    """`values`, once each condition holds. The first that does not raises its message."""
    done: list[Any] = []
    for holds, message in checks:
        with tf.control_dependencies(done):
            done = [tf.Assert(holds, message if isinstance(message, list) else [message])]
    with tf.control_dependencies(done):
        return [tf.identity(each) for each in values]


def _checks(given: dict[str, Tensor], moves: bool) -> list[Check]:
    checks: list[Check] = []
    batch = next((given[name] for name in ("past", "x0", "x", "z") if name in given), None)
    for name, value in given.items():
        finite = tf.reduce_all(tf.math.is_finite(value))
        if name == "times":
            ordered = (tf.size(value) > 0) & finite & tf.reduce_all(value[1:] > value[:-1])
            checks.append((ordered, "times must be finite and increasing, and not empty."))
        elif name == "dt":
            fits = (tf.size(value) == 1) | (tf.size(value) == tf.shape(batch)[0])
            checks.append((fits, "dt must be one number, or one for each sample."))
            checks.append((finite & tf.reduce_all(value >= 0), "dt must be finite and at least 0."))
        elif name == "past" or (name == "x" and moves):
            free = ~tf.reduce_any(tf.math.is_inf(value))
            checks.append((free, f"{name} holds infinity. Give NaN for a missing measurement."))
        elif value is not batch or moves:
            rows = tf.shape(value)[0]
            fits = (rows == 1) | (rows == tf.shape(batch)[0])
            checks.append((fits, f"{name} must be given once, or once for each sample."))
            checks.append((finite, f"There is NaN or infinity in {name}. Give finite numbers."))
        if name == "inputs" and "times" in given:
            timed = tf.shape(value)[1] == tf.size(given["times"])
            checks.append((timed, "inputs need one row for each time."))
    return checks
