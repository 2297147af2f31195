"""The quadratic system `x' = A x + H (x ⊗ x) + B`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems import terms
from quadkeras.systems.checks import checked_metric as checked_metric
from quadkeras.systems.checks import checked_operator as checked_operator
from quadkeras.systems.checks import checked_states
from quadkeras.systems.equations import format_equations
from quadkeras.systems.field import VectorField
from quadkeras.systems.simulate import MAX_STEPS as MAX_STEPS
from quadkeras.systems.simulate import checked_request, simulate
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
        n = max(len(np.atleast_1d(np.asarray(A))), 1)
        self.n = n
        self.A = checked_operator("A", A, (n, n))
        given = checked_operator("H", H, (n, n * n), (n, n, n)).reshape(n, n, n)
        symmetric = given / 2 + given.swapaxes(1, 2) / 2
        self.H = checked_operator("H", symmetric.reshape(n, -1), (n, n * n))
        self.B = checked_operator("B", np.zeros(n) if B is None else B, (n,), (n, 1)).reshape(n)
        self.Q = None if Q is None else checked_operator("Q", Q, (n, n))
        self.center = None if center is None else checked_operator("center", center, (n,))
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and len(self.names) != n:
            raise ValueError(f"Got {len(self.names)} names for {n} states. Give one name a state.")

    @classmethod
    def from_coefficients(cls, coefficients: ArrayLike, **options: Any) -> "QuadraticSystem":
        """Make a system from a table of coefficients.

        Args:
            coefficients: one row an equation, in the order of the attribute `coefficients`.
            **options: `names`, `Q` and `center`, as for the constructor.

        Returns:
            The system.
        """
        n = len(np.atleast_2d(np.asarray(coefficients)))
        table = checked_operator("coefficients", coefficients, (n, terms.term_count(n)))
        operators = terms.QuadraticOperators.of(table, inputs=0)
        return cls(operators.A, operators.H, operators.B, **options)

    @cached_property
    def coefficients(self) -> Array:
        """One row an equation, one column a monomial: `1`, each `x_i`, each `x_i x_j (i ≤ j)`."""
        table = np.column_stack([self.B, self.A, terms.pack(self.H.reshape((self.n,) * 3))])
        table.flags.writeable = False
        return table

    @cached_property
    def _field(self) -> VectorField:
        """What is evaluated. A change of coordinates sets one that keeps an offset apart."""
        return VectorField(terms.library_of(self.n), self.coefficients, np.zeros(self.n))

    def rhs(self, x: ArrayLike) -> Array:
        """Evaluate the right-hand side.

        Args:
            x: states `(..., n)`.

        Returns:
            Their time derivatives, `(..., n)`.
        """
        return self._field.rates(checked_states(x, self.n) - self._field.origin)

    def jacobian(self, x: ArrayLike) -> Array:
        """Evaluate the Jacobian, `A + 2 H x`.

        Args:
            x: states `(..., n)`.

        Returns:
            The derivatives `(..., n, n)` of each equation by each state.
        """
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
        """Integrate from `x0` at `times[0]` by adaptive steps. The system may be stiff.

        Args:
            x0: one start `(n,)`, or many, `(batch, n)`.
            times: `(T,)`, increasing. They choose the output, not the steps.
            inputs: refused, as are `parameters`. They are for a `DrivenSystem`.
            rtol: the error allowed in a step, relative to each state's own size, or to its motion
                where that is a thousand times smaller.
            max_steps: the budget of steps for each start.

        Returns:
            The states at `times`: `(T, n)` for one start, and `(batch, T, n)` for many.

        Raises:
            SimulationError: a start diverged or ran out of steps. Its `time` says when.
        """
        if inputs is not None or parameters is not None:
            raise ValueError(
                "This system takes no inputs or parameters. Leave them out, or fit a model to "
                "Trajectories(..., inputs=, parameters=)."
            )
        starts, clock = checked_request(self.n, x0, times, rtol, max_steps)
        return simulate(self._field, starts, clock, rtol, max_steps)

    def equations(self, precision: int = 4, *, form: str = "text") -> Any:
        """Write out the equations, such as `x' = -10 x + 10 y`.

        Args:
            precision: the significant digits of each coefficient.
            form: `"text"`, `"latex"` or `"sympy"`.

        Returns:
            A string, or for SymPy a list of equations.
        """
        return format_equations(self.coefficients, self.names, precision, form)

    def skew_blocks(self, Q: ArrayLike | None = None) -> Array:
        """Write an energy-preserving `H` as `H (x ⊗ x) = [G[0] Q, …, G[n − 1] Q] (x ⊗ x)`.

        Args:
            Q: symmetric positive definite, with `xᵀ Q H (x ⊗ x) = 0` for every `x`. If left out it
                is the identity, whatever the system's hint.

        Returns:
            The skew matrices `G[i]`, as `(n, n, n)`.

        Raises:
            ValueError: `H` does not preserve the energy `xᵀ Q x`, so there are no such blocks.
        """
        metric = np.eye(self.n) if Q is None else checked_metric(Q, self.n)
        return skew_blocks(self.H.reshape((self.n,) * 3), metric)

    def __repr__(self) -> str:
        return f"QuadraticSystem({self.n} states, {np.count_nonzero(self.coefficients)} terms)"
