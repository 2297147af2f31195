"""A vector field in TensorFlow: the right-hand side of every layer and of every export."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from quadkeras.systems.expressions.primitives import Operations
from quadkeras.systems.expressions.program import program_of
from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.library import TermLibrary
from quadkeras.utils.typing import Array, Tensor

# From the variables `(1, x, u, p)` of some points, and places among them: those variables.
Pick = Callable[[Tensor, Array], Tensor]

# The primitives of a `Program`.
ON_TENSORS: Operations = {
    "add": tf.add,
    "multiply": tf.multiply,
    "divide": tf.divide,
    "pow": tf.pow,
    "min": tf.minimum,
    "max": tf.maximum,
    "sin": tf.sin,
    "cos": tf.cos,
    "tanh": tf.tanh,
    "e^": tf.exp,
    "ln": tf.math.log,
    "abs": tf.abs,
    "step": lambda a: tf.cast(tf.greater(a, tf.zeros((), a.dtype)), a.dtype),
}


def evaluate_formulas(formulas: Sequence[Expression], variables: Tensor, axis: int = -1) -> Tensor:
    """Return the values of some `formulas`, along the `axis` on which the `variables` lie."""
    count = variables.shape[axis]
    program = program_of(tuple(formulas), count)
    axis %= variables.shape.rank
    columns = [variables[(*[slice(None)] * axis, slice(k, k + 1))] for k in range(count)]
    # No width may round to 0, and no number to infinity.
    limits = np.finfo(variables.dtype.as_numpy_dtype)
    numbers = np.array(program.numbers())
    numbers = np.sign(numbers) * np.clip(abs(numbers), limits.tiny, limits.max)
    registers = [*columns, *(tf.constant(value, variables.dtype) for value in numbers)]
    values = program.run(registers, ON_TENSORS)
    zero = tf.zeros_like(columns[0])
    return tf.concat([value if value.shape.rank else value + zero for value in values], axis)


def pick_rows(variables: Tensor, places: Array) -> Tensor:
    """Pick from points that lie on the last axis. It is the quickest, as each row is contiguous."""
    return tf.gather(variables, places.astype(np.int32))


def pick_columns(variables: Tensor, places: Array) -> Tensor:
    """Pick from points that lie on the first axis."""
    return tf.gather(variables, places.astype(np.int32), axis=1)


def pick_by_product(variables: Tensor, places: Array) -> Tensor:
    """Do as `pick_columns`, with a gradient that has no scatters and a fixed shape."""
    return variables @ np.eye(variables.shape[1])[:, places]


def evaluate_terms(library: TermLibrary, variables: Tensor, pick: Pick) -> Tensor:
    """Return all terms of `library`, along the axis on which `pick` finds the `variables`."""
    if library.functions:
        axis = 0 if pick is pick_rows else 1
        without_one = pick(variables, 1 + np.arange(library.n + library.drives))
        functions = evaluate_formulas(library.functions, without_one, axis)
        variables = tf.concat([variables, functions], axis)
    first, *later = library.factors.T
    terms = pick(variables, first)
    for places in later:
        terms = terms * pick(variables, places)
    return terms


def terms_by_column(library: TermLibrary, x: Tensor) -> Tensor:
    """Return the terms `(size, batch)` of a library without drives, at states `(n, batch)`."""
    x = shaped(x, (library.n, None))
    return evaluate_terms(library, tf.pad(x, [[1, 0], [0, 0]], constant_values=1), pick_rows)


class TensorField(NamedTuple):
    """`x' = coefficients @ terms(x, u, p)`, as `systems.field.VectorField` is in NumPy.

    Attributes:
        library: the terms.
        coefficients: `(n, library.size)`: a tensor, or an array for an export.
    """

    library: TermLibrary
    coefficients: Tensor

    def rhs(self, x: Tensor, inputs: Tensor = None, parameters: Tensor = None) -> Tensor:
        """Return the time derivative at states `(..., n)`, to which the drives broadcast."""
        n = self.library.n
        x = tf.cast(x, self.coefficients.dtype)
        check_states(x, n)
        check_drives(self.library, inputs, parameters)
        states = tf.reshape(x, (-1, n))
        given = (inputs, self.library.inputs), (parameters, self.library.parameters)
        drives = [_one_row_a_state(values, count, x) for values, count in given if count]
        if drives:
            rates = self.rates(states, drives)
        else:
            terms = terms_by_column(self.library, tf.transpose(states))
            rates = tf.matmul(terms, self.coefficients, transpose_a=True, transpose_b=True)
        return shaped(tf.reshape(rates, tf.shape(x)), x.shape)

    def rates(self, x: Tensor, drives: Sequence[Tensor], pick: Pick = pick_by_product) -> Tensor:
        """Return the time derivative, with one row a sample of `x` and of each of the `drives`."""
        terms = evaluate_terms(self.library, _variables(x, drives), pick)
        table = self.coefficients
        return terms @ (table.T if isinstance(table, np.ndarray) else tf.transpose(table))

    def jacobian(self, x: Tensor, drives: Sequence[Tensor]) -> Tensor:
        """Return the derivatives `(batch, n, n)` of `rates` by the states."""
        n = self.library.n
        derivatives = self.library.derivatives.library
        terms = evaluate_terms(derivatives, _variables(x, drives), pick_columns)
        table = tf.reshape(self.jacobian_coefficients(), (n * n, derivatives.size))
        return tf.reshape(terms @ tf.transpose(table), (-1, n, n))

    def jacobian_coefficients(self) -> Tensor:
        """Return those of the Jacobian's entries, `(n, n, terms)`, in the derivatives' library."""
        _, columns, powers = self.library.derivatives
        return tf.gather(self.coefficients, columns.astype(np.int32), axis=1) * powers


def check_states(x: Tensor, n: int) -> None:
    """Refuse a tensor whose last axis is not `n` states."""
    if x.shape.rank is not None and (x.shape.rank == 0 or x.shape[-1] not in (n, None)):
        raise ValueError(
            f"Expected {n} states, but got shape {x.shape}. Put the states on the last axis."
        )


def check_drives(library: TermLibrary, inputs: Tensor, parameters: Tensor) -> None:
    """Refuse inputs or parameters that are missing, surplus, or of the wrong number."""
    _check_drive("inputs", inputs, library.inputs)
    _check_drive("parameters", parameters, library.parameters)


def shaped(x: Tensor, shape: Any) -> Tensor:
    """Declare that `x` has `shape`. Under XLA, `tf.ensure_shape` would set it at run time."""
    x.set_shape(shape)
    return x


def _check_drive(name: str, value: Tensor, count: int) -> None:
    if value is None:
        if count:
            raise ValueError(f"The model has {count} {name}, but got none. Pass {name} too.")
        return
    if not count:
        raise ValueError(
            f"Got {name}, but the model has none. Build it with {name}=..., or leave them out."
        )
    if not hasattr(value, "shape"):
        raise ValueError(f"{name} must be an array or a tensor. Pass np.array({name}).")
    if not value.shape or value.shape[-1] not in (count, None):
        raise ValueError(
            f"The model has {count} {name}, but got shape {tuple(value.shape)}. "
            "Put them on the last axis."
        )


def _variables(x: Tensor, drives: Sequence[Tensor]) -> Tensor:
    """Return `(1, x, u, p)`, with one row a sample."""
    return tf.pad(tf.concat([x, *drives], axis=1), [[0, 0], [1, 0]], constant_values=1)


def _one_row_a_state(values: Tensor, count: int, x: Tensor) -> Tensor:
    """Broadcast `count` drives to the leading axes of the states `x`, and flatten those."""
    shape = tf.concat([tf.shape(x)[:-1], [count]], 0)
    return tf.reshape(tf.broadcast_to(tf.cast(values, x.dtype), shape), (-1, count))
