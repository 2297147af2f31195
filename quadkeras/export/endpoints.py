"""A SavedModel's functions: those of every format, with errors in place of NaN."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export.functions import Functions, Table
from quadkeras.export.loaded import Loaded
from quadkeras.export.precision import where
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.stepping import DIVERGED, OUT_OF_BUDGET
from quadkeras.systems.extended import ExtendedStates
from quadkeras.utils.typing import Array, Tensor

# A condition, and the message of the error if it fails: a text, or a list of texts and tensors.
Check = tuple[Tensor, Any]

# The functions that take no steps. They pass NaN on.
_INSTANTANEOUS = ("encode", "decode", "rhs")
_FIXED_SUBSTEPS = "The fixed substeps may be too long. Export without substeps."


class Endpoints(Functions):
    """`Functions` in float64. The basis is in `variables`, since a graph ends at 2 GiB."""

    portable = False

    def __init__(self, model: Snapshot, proof: Certificate | None, substeps: int | None) -> None:
        self.variables: list[Tensor] = []
        super().__init__(model, tf.float64, proof, substeps)
        if proof is not None and not self.layout.is_plain:
            self._remedy = "Keep the inputs and parameters within the ranges of the proof."
        elif proof is None and substeps is not None:
            self._remedy = _FIXED_SUBSTEPS
        else:
            self._remedy = "Start nearer the data, or fit a stable class."

    def table(self) -> Table:
        """Return the functions. Here `step` takes a `dt` of any shape, and its output is `z`."""
        table = super().table()
        _, step_specs, _ = table["step"]
        z, _, *drives = step_specs
        dt = tf.TensorSpec(None, tf.float64, "dt")
        table["step"] = (self.step, [z, dt, *drives], "z")
        return table

    def under_load(self, keeps_signs: bool) -> "Endpoints":
        """Return these functions for states `z` that end with the model's loads, if it has any.

        Args:
            keeps_signs: whether the steps keep the system's states at or above 0.
        """
        states = ExtendedStates(self.seen)
        if not len(states.loaded):
            return self
        loaded = copy(self)
        loaded.stepping = Loaded(self.model, self.stepping, keeps_signs)
        loaded.scale = np.append(self.scale, states.unit[states.n : states.moving])
        loaded.offset = np.pad(self.offset, (0, len(states.loaded)))
        loaded._remedy = "Only a guard's proof covers a load. Stop earlier, or guard the model."
        if self.stepping.substeps is not None:
            loaded._remedy = _FIXED_SUBSTEPS
        return loaded

    def allowed(self, states: Tensor) -> Tensor:
        """Clip a positive model's states at 0, but not any slow states that follow them."""
        if not self.model.positive:
            return states
        is_own = np.arange(states.shape[-1]) < self.layout.n
        return tf.maximum(states, np.where(is_own, 0, -np.inf))

    def lifted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Lift as `Functions` does, but raise an error if a complete sample cannot be lifted."""
        lifted, ok = super().lifted(x)
        if not self.basis._features:
            return lifted, ok
        is_complete = tf.reduce_all(tf.math.is_finite(self.present(x)), axis=1)
        all_liftable = tf.reduce_all(ok[:, 0] | ~is_complete)
        message = "The coordinates are not finite. Give states that can be lifted."
        (lifted,) = after([(all_liftable, message)], lifted)
        return lifted, ok

    def within_budget(self, fault: Tensor, *when: Tensor) -> Tensor:
        """Return `fault`, or raise an error that says `when` if a sample ran out of steps."""
        message = ["The step budget ran out", *when, "Use shorter intervals, or a stiff solver."]
        (fault,) = after([(tf.reduce_all(fault != OUT_OF_BUDGET), message)], fault)
        return fault

    def _raise_on_fault(self, fault: Tensor, *when: Tensor) -> Tensor:
        message = ["The model diverges", *when, self._remedy]
        (fault,) = after([(tf.reduce_all(fault < DIVERGED), message)], fault)
        return self.within_budget(fault, *when)

    def _usable(self, ok: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        # `checked` has already refused arguments that are not finite.
        return ok, *(where(ok, value) for value in values)

    def _stored(self, values: Array) -> Tensor:
        variable = tf.Variable(values, trainable=False)
        self.variables.append(variable)
        return variable

    def _result(self, values: Tensor, ok: Tensor) -> Tensor:
        # Depending on `ok` makes the checks that lead to it run.
        with tf.control_dependencies([ok]):
            return tf.identity(values)

    def _roll_out(
        self, first: Tensor, count: Tensor, advance_to: Any, row_at: Any, state: tuple[Tensor, ...]
    ) -> Tensor:
        def append_row(k: Tensor, path: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            state = advance_to(k, *state)
            path = path.write(k - first, row_at(k, *state))
            return k + 1, path, *state

        w, size, fault = state
        state = (w, size, self._raise_on_fault(fault, "at the start."))
        path = tf.TensorArray(tf.float64, count - first)
        path = path.write(0, row_at(first, *state))
        _, path, *_ = tf.while_loop(lambda k, *_: k < count, append_row, (first + 1, path, *state))
        return tf.transpose(path.stack(), (1, 0, 2))


def checked(table: Table, present: Callable[[Tensor], Tensor]) -> Table:
    """Return `table`, with functions that first refuse bad arguments.

    Args:
        table: the functions.
        present: replaces the masked ones of the user's states, which may hold anything.
    """

    def with_checks(
        function: Callable[..., Any], argument_names: list[str], takes_steps: bool
    ) -> Callable[..., Any]:
        def run(*arguments: Tensor) -> Any:
            given = dict(zip(argument_names, arguments, strict=True))
            for name in ("x0", "x", "past"):
                if name in given:
                    given[name] = present(given[name])
            return function(*after(_argument_checks(given, takes_steps), *arguments))

        return run

    checked_table: Table = {}
    for name, (function, specs, output) in table.items():
        argument_names = [spec.name for spec in specs]
        takes_steps = name not in _INSTANTANEOUS
        checked_table[name] = (with_checks(function, argument_names, takes_steps), specs, output)
    return checked_table


def after(checks: list[Check], *values: Tensor) -> list[Tensor]:
    """Return `values`, once all `checks` have passed in turn. The first that fails raises."""
    previous: list[Any] = []
    for holds, message in checks:
        parts = message if isinstance(message, list) else [message]
        with tf.control_dependencies(previous):
            previous = [tf.Assert(holds, parts)]
    with tf.control_dependencies(previous):
        return [tf.identity(value) for value in values]


def _argument_checks(given: dict[str, Tensor], takes_steps: bool) -> list[Check]:
    """Return the checks of a function's arguments, which are `given` by name."""
    # This argument sets the size of the batch.
    states = next((given[name] for name in ("past", "x0", "x", "z") if name in given), None)
    checks: list[Check] = []
    for name, value in given.items():
        if name == "times":
            checks += _times_checks(value)
        elif name == "dt":
            checks += _dt_checks(value, states)
        elif name == "count":
            checks.append((value > 0, "count must be at least 1."))
        elif name == "seed":
            continue  # Any whole number serves.
        elif name == "past" or (name == "x" and takes_steps):
            checks += _measurement_checks(name, value)
        elif takes_steps or value is not states:
            checks += _batch_checks(name, value, states)
        if name == "inputs" and "times" in given:
            has_all_rows = tf.shape(value)[1] == tf.size(given["times"])
            checks.append((has_all_rows, "inputs need one row for each time."))
    return checks


def _times_checks(times: Tensor) -> list[Check]:
    increases = tf.reduce_all(times[1:] > times[:-1])
    is_valid = (tf.size(times) > 0) & _all_finite(times) & increases
    return [(is_valid, "times must be finite and increasing, and not empty.")]


def _dt_checks(dt: Tensor, states: Tensor) -> list[Check]:
    fits_batch = (tf.size(dt) == 1) | (tf.size(dt) == tf.shape(states)[0])
    is_valid = _all_finite(dt) & tf.reduce_all(dt >= 0)
    return [
        (fits_batch, "dt must be one number, or one for each sample."),
        (is_valid, "dt must be finite and at least 0."),
    ]


def _measurement_checks(name: str, value: Tensor) -> list[Check]:
    has_no_infinity = ~tf.reduce_any(tf.math.is_inf(value))
    return [(has_no_infinity, f"{name} holds infinity. Give NaN for a missing measurement.")]


def _batch_checks(name: str, value: Tensor, states: Tensor) -> list[Check]:
    rows = tf.shape(value)[0]
    fits_batch = (rows == 1) | (rows == tf.shape(states)[0])
    return [
        (fits_batch, f"{name} must be given once, or once for each sample."),
        (_all_finite(value), f"There is NaN or infinity in {name}. Give finite numbers."),
    ]


def _all_finite(value: Tensor) -> Tensor:
    return tf.reduce_all(tf.math.is_finite(value))
