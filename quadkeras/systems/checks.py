"""Checks of states and operators, with errors that name the fault."""

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.utils.typing import Array


def checked_states(x: ArrayLike, n: int) -> Array:
    """Return `x` as a float64 array, if its last axis has `n` states."""
    states = np.asarray(x, dtype=np.float64)
    if states.shape[-1:] != (n,):
        raise ValueError(
            f"The system has {n} states, but got an array of shape {states.shape}. "
            "Put the states on the last axis."
        )
    return states


def checked_operator(name: str, value: ArrayLike, *shapes: tuple[int, ...]) -> Array:
    """Check that an operator is real, finite and of the right shape.

    Args:
        name: what an error calls it.
        value: the operator.
        *shapes: those that it may have. The first begins with the number of states.

    Returns:
        A read-only float64 copy.
    """
    if np.iscomplexobj(value):
        raise ValueError(f"{name} is complex. Split the states into real and imaginary parts.")
    # One order in memory, so that equal systems also round alike.
    array = np.array(value, dtype=np.float64, order="C")
    if array.shape not in shapes:
        raise ValueError(
            f"{name} has shape {array.shape}, but a system of {shapes[0][0]} states needs "
            f"{' or '.join(map(str, shapes))}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be a finite number.")
    array.flags.writeable = False
    return array


def checked_metric(Q: ArrayLike, n: int) -> Array:
    """Return `Q` as a read-only `(n, n)` array, if it is symmetric and positive definite."""
    matrix = checked_operator("Q", Q, (n, n))
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(scale, scale)).any():
        raise ValueError("Q is not symmetric. Pass (Q + Q.T) / 2, which gives the same V.")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "Q is not positive definite, so V would not bound the state. "
            "Give a Q whose eigenvalues are all positive, or leave it out."
        ) from None
    return matrix
