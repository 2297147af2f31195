"""The quadratic system `x' = A x + H (x ⊗ x) + B`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems import terms
from quadkeras.systems.equations import format_equations
from quadkeras.systems.field import VectorField
from quadkeras.systems.layout import Layout
from quadkeras.systems.simulate import MAX_STEPS as MAX_STEPS
from quadkeras.systems.simulate import one_clock, simulate_each
from quadkeras.systems.skew import skew_blocks
from quadkeras.utils.typing import Array


class QuadraticSystem:
    """The system `x' = A x + H (x ⊗ x) + B`, as read-only float64 arrays.

    Example:
        >>> logistic = QuadraticSystem([[1.0]], [[-1.0]], [0.0])
        >>> logistic.rhs([0.5])
        array([0.25])

    Args:
        A: `(n, n)`.
        H: `(n, n * n)` or `(n, n, n)`. It is stored as `(n, n * n)`, symmetrised.
        B: `(n,)`; zero if left out.
        names: the states' names, for equations.
        Q: with `center`, a hint at a Lyapunov function `(x − center)ᵀ Q (x − center)`. `certify`
            checks it like any other candidate.
        center: see `Q`.
    """

    def __init__(
        self,
        A: ArrayLike,
        H: ArrayLike,
        B: ArrayLike | None = None,
        *,
        names: Sequence[str] | None = None,
        Q: ArrayLike | None = None,
        center: ArrayLike | None = None,
    ) -> None:
        n = self.n = max(len(np.atleast_1d(np.asarray(A))), 1)
        self.A = checked_operator("A", A, (n, n))
        given = checked_operator("H", H, (n, n * n), (n, n, n)).reshape(n, n, n)
        self.H = checked_operator(
            "H", (given / 2 + given.swapaxes(1, 2) / 2).reshape(n, -1), (n, n * n)
        )
        self.B = checked_operator("B", np.zeros(n) if B is None else B, (n,), (n, 1)).reshape(n)
        self.Q = None if Q is None else checked_operator("Q", Q, (n, n))
        self.center = None if center is None else checked_operator("center", center, (n,))
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and len(self.names) != n:
            raise ValueError(f"Got {len(self.names)} names for {n} states. Give one name a state.")

    @classmethod
    def from_coefficients(cls, coefficients: ArrayLike, **options: Any) -> "QuadraticSystem":
        """The system with these `coefficients`; `options` go to the constructor."""
        n = len(np.atleast_2d(np.asarray(coefficients)))
        table = checked_operator("coefficients", coefficients, (n, terms.term_count(n)))
        return cls(table[:, 1 : n + 1], terms.unpack(table[:, n + 1 :]), table[:, 0], **options)

    @cached_property
    def coefficients(self) -> Array:
        """One row an equation, one column a monomial: `1`, each `x_i`, each `x_i x_j (i ≤ j)`."""
        table = np.column_stack([self.B, self.A, terms.pack(self.H.reshape((self.n,) * 3))])
        table.flags.writeable = False
        return table

    @cached_property
    def _field(self) -> VectorField:
        """What is evaluated. A change of coordinates sets one that keeps an offset apart."""
        return VectorField(self.coefficients, Layout(self.n), np.zeros(self.n))

    def rhs(self, x: ArrayLike) -> Array:
        """The time derivative at states `(..., n)`."""
        field = self._field
        return terms.monomials(checked_states(x, self.n) - field.origin) @ field.coefficients.T

    def jacobian(self, x: ArrayLike) -> Array:
        """The Jacobian `A + 2 H x` at states `(..., n)`, as `(..., n, n)`."""
        return self._field.jacobian(checked_states(x, self.n) - self._field.origin)

    def simulate(
        self,
        x0: ArrayLike,
        times: ArrayLike,
        *,
        inputs: None = None,
        parameters: None = None,
        rtol: float = 1e-9,
        max_steps: int = MAX_STEPS,
    ) -> Array:
        """The states at `times`, from `x0` at `times[0]`, by adaptive steps. It may be stiff.

        Args:
            x0: one start `(n,)`, which gives `(T, n)`, or `(batch, n)`, giving `(batch, T, n)`.
            times: `(T,)`, increasing. They choose the output, not the steps.
            inputs: refused, as are `parameters`. They are for a `DrivenSystem`.
            rtol: the error allowed in a step, relative to each state's own size, or to its motion
                where that is a thousand times smaller.
            max_steps: the budget of steps for each start.

        Raises:
            SimulationError: a start diverged or ran out of steps. Its `time` says when.
        """
        if inputs is not None or parameters is not None:
            raise ValueError(
                "This system takes no inputs or parameters. Leave them out, or fit a model to "
                "Trajectories(..., inputs=, parameters=)."
            )
        return simulate_each(self, x0, one_clock(times), rtol=rtol, max_steps=max_steps)

    def equations(self, precision: int = 4, *, form: str = "text") -> Any:
        """The equations as text, such as `x' = -10 x + 10 y`, to `precision` significant digits.

        `form` may also be `"latex"`, or `"sympy"` for a list of equations.
        """
        return format_equations(self.coefficients, self.names, precision, form)

    def skew_blocks(self, Q: ArrayLike | None = None) -> Array:
        """Skew matrices `G[i]`, as `(n, n, n)`, with `H (x ⊗ x) = [G[0] Q, …, G[n − 1] Q] (x ⊗ x)`.

        Args:
            Q: symmetric positive definite, with `xᵀ Q H (x ⊗ x) = 0` for every `x`. If left out it
                is the identity, whatever the system's hint.

        Raises:
            ValueError: `H` does not preserve the energy `xᵀ Q x`, so there are no such blocks.
        """
        metric = np.eye(self.n) if Q is None else checked_metric(Q, self.n)
        return skew_blocks(self.H.reshape((self.n,) * 3), metric)

    def __repr__(self) -> str:
        return f"QuadraticSystem({self.n} states, {np.count_nonzero(self.coefficients)} terms)"


def checked_states(x: ArrayLike, n: int) -> Array:
    states = np.asarray(x, dtype=np.float64)
    if states.shape[-1:] != (n,):
        raise ValueError(
            f"The system has {n} states, but got an array of shape {states.shape}. "
            "Put the states on the last axis."
        )
    return states


def checked_operator(name: str, value: ArrayLike, *shapes: tuple[int, ...]) -> Array:
    """A read-only float64 copy of `value`, which must be finite and have one of the `shapes`."""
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
    """`Q` as an operator that is symmetric and positive definite."""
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
