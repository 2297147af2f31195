"""The member of a class that is nearest to given coefficients, in any quadratic norm.

This is the step of every second-order method here. For a fixed frame, which is a `Q` and a centre,
the constraints are linear but for one matrix inequality, and the answer is exact. The frame then
moves by linearised steps within a trust region, each followed by an exact solve, so that every
iterate is in the class.

`conditions.py` has the exact solve.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial

import numpy as np
from scipy import linalg

from quadkeras.fitting.admm import fit_convex, solve_gram
from quadkeras.fitting.conditions import conditions_of
from quadkeras.fitting.cone import symmetric_basis
from quadkeras.fitting.dual import can_solve, fit_dual
from quadkeras.fitting.frame import Frame, is_bounded
from quadkeras.fitting.positive import nearest_positive
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.replay import remembered_system
from quadkeras.fitting.selection import Quadratic
from quadkeras.fitting.settings import Settings
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Freedom:
    """Which parts of the Lyapunov function a fit may move.

    Attributes:
        center: whether its centre moves.
        Q: whether its matrix does.
        diagonal: whether only the diagonal of `Q` does.
        states: if given, they move only in this many of the first states.
    """

    center: bool = False
    Q: bool = False
    diagonal: bool = False
    states: int | None = None


FIXED = Freedom()
FREE = Freedom(center=True, Q=True)


@dataclass(frozen=True)
class TrustRegionRules:
    """How the frame moves.

    Attributes:
        first_radius: of the trust region. It doubles after a gain, and falls to a quarter without.
        max_radius: it grows no further.
        min_radius: below it, the search ends.
        min_gain: the search also ends at a gain below this share of the cost.
        moves: the most steps of the frame in a regression's fit.
        cheap_moves: the most for few states, where they are cheap.
        few_states: up to this many states count as few.
        exact_loss: in a regression's loss, a gain below this is rounding.
    """

    first_radius: float = 1.0
    max_radius: float = 8.0
    min_radius: float = 1e-3
    min_gain: float = 1e-2
    moves: int = 10
    cheap_moves: int = 40
    few_states: int = 6
    exact_loss: float = 1e-18


_RULES = TrustRegionRules()


def quick_fit(
    regression: Regression, constraints: Constraints, frame: Frame, rough: bool = False
) -> System:
    """Do the convex fit in a fixed frame: exactly where that is affordable, and else by ADMM.

    The arguments and the result are those of `fit_convex`.
    """
    with suppress(np.linalg.LinAlgError):  # ADMM copes with a singular Gram matrix.
        if Settings.of(regression.layout).exact and constraints.damping != "free":
            return fit_best(regression, constraints, frame, FIXED)
        is_linear = constraints.damping in ("free", "zero")
        if can_solve(regression.layout, constraints) and (is_linear or not rough):
            return fit_dual(regression, constraints, frame)
    return fit_convex(regression, constraints, frame, rough)


def fit_best(
    regression: Regression, constraints: Constraints, frame: Frame, freedom: Freedom
) -> System:
    """Minimise a regression's loss over a class exactly, and move the frame to lower it further.

    For many states, and for the positive class, this is just `fit_convex`, and the frame stays.

    Args:
        regression: the least-squares problem of the slopes.
        constraints: those of the class.
        frame: the `Q` and the centre to start from.
        freedom: which of those may move.

    Returns:
        A system of the class, with the `Q` and the centre that prove it.
    """
    layout = regression.layout
    if constraints.positive or not Settings.of(layout).second_order:
        return fit_convex(regression, constraints, frame)
    n = len(frame.T)
    target = solve_gram(regression.gram, regression.moments.T).T
    hessian = np.kron(np.eye(n), regression.gram)
    moves = _RULES.cheap_moves if n <= _RULES.few_states else _RULES.moves
    fit = partial(
        nearest, hessian, target, layout, constraints, frame, freedom, moves, _RULES.exact_loss
    )
    return remembered_system(fit, layout, "best", target, constraints, freedom, *frame.values)


def nearest(
    hessian: Array,
    target: Array,
    layout: Layout,
    constraints: Constraints,
    frame: Frame,
    freedom: Freedom,
    moves: int = 3,
    enough: float = 0.0,
    keep: Array | None = None,
) -> System:
    """Minimise the cost `dᵀ hessian d` over a class, with `d` the flat `coefficients − target`.

    Args:
        hessian: positive definite. With `keep`, it is that of the kept coefficients alone.
        target: `(n, terms)`, the coefficients to stay near.
        layout: their terms.
        constraints: those of the class.
        frame: the `Q` and the centre to start from.
        freedom: which of those may move.
        moves: the most steps of the frame.
        enough: the frame stops when the cost, or a step's gain, is below this.
        keep: like `target`, a mask of the coefficients in use. The others must be zero in `target`,
            and stay so.

    Returns:
        A system of the class, with the `Q` and the centre that prove it.
    """
    if constraints.positive:
        estimate = target.ravel() if keep is None else target[keep]
        return nearest_positive(Quadratic(estimate, hessian), layout, constraints, keep)

    problem = _Projection(hessian, target, layout, constraints, keep)
    best = problem.solve(frame)
    if not len(_generators(layout.n, freedom)):
        moves = 0
    radius = _RULES.first_radius
    for _ in range(moves):
        if best.cost <= enough or radius < _RULES.min_radius:
            break
        trial = problem.solve(problem.moved_frame(best, freedom, radius))
        gain = best.cost - trial.cost
        if gain > 0:
            best = trial
            radius = min(2 * radius, _RULES.max_radius)
            if gain < max(enough, _RULES.min_gain * best.cost):
                break
        else:
            radius /= 4
    return best.frame.system(best.coefficients, layout)


@dataclass(frozen=True, eq=False)
class _Solution:
    """The nearest coefficients in one frame, with the slack and the response that gave them."""

    frame: Frame
    coefficients: Array
    cost: float
    slack: Array
    response: Array


class _Projection:
    """The problem of `nearest`, to be solved in one frame after another."""

    def __init__(
        self,
        hessian: Array,
        target: Array,
        layout: Layout,
        constraints: Constraints,
        keep: Array | None,
    ) -> None:
        self.factor = linalg.cholesky(hessian, lower=True)
        self.target = target
        self.layout = layout
        self.constraints = constraints
        self.kept = slice(None) if keep is None else keep.ravel()
        self.conditions = conditions_of(layout, constraints)

    def solve(self, frame: Frame) -> _Solution:
        """Find the nearest member of the class that this frame proves."""
        rows = self._rows_outside(frame)
        bounds = frame.least_damping(self.constraints) * self.conditions.unit_bounds
        slack = rows @ self.target.ravel()[self.kept] - bounds
        # With W = L Lᵀ, the cost is the squared norm of the whitened step Lᵀ d.
        whitened_rows = linalg.solve_triangular(self.factor, rows.T, lower=True, check_finite=False)
        response = whitened_rows.T @ whitened_rows
        whitened_step = whitened_rows @ self.conditions.multipliers(slack, response)

        step = np.zeros(self.target.size)
        step[self.kept] = linalg.solve_triangular(self.factor.T, whitened_step, check_finite=False)
        coefficients = self.target + step.reshape(self.target.shape)
        cost = float(whitened_step @ whitened_step)
        return _Solution(frame, coefficients, cost, slack, response)

    def moved_frame(self, solution: _Solution, freedom: Freedom, radius: float) -> Frame:
        """Return the frame after one linearised step, of a length up to about `radius`.

        The step's sizes along the generators join the unknowns, with a quadratic penalty. At the
        length `radius`, that penalty equals the whole present cost, so no longer step can pay.
        """
        frame = solution.frame
        in_frame = frame.inside(solution.coefficients, self.layout)
        jacobian = self.conditions.rows @ _coefficient_derivatives(in_frame, self.layout, freedom).T
        penalty = solution.cost / radius**2
        response = solution.response + jacobian @ jacobian.T / penalty
        # A looser solve would be quicker, but its frames fit growing oscillations clearly worse.
        multipliers = self.conditions.multipliers(solution.slack, response)
        sizes = jacobian.T @ multipliers / penalty

        Z = np.tensordot(sizes, _generators(self.layout.n, freedom), 1)
        shift = Z[:, 0]
        stretch = Z[:, 1:]
        T = linalg.expm(stretch) @ frame.T
        if not is_bounded(T.T @ T):
            T = frame.T
        return replace(frame, T=T, center=frame.center - frame.inverse @ shift)

    def _rows_outside(self, frame: Frame) -> Array:
        """Return the constraints' rows on the kept coefficients in `x`, not in the frame's `y`."""
        n, size = self.target.shape
        tables = self.conditions.rows.toarray().reshape(-1, n, size)
        tables = frame.T.T @ tables @ frame.from_frame(self.layout).T
        return tables.reshape(-1, n * size)[:, self.kept]


@cache
def _generators(n: int, freedom: Freedom) -> Array:
    """Return matrices `Z`, `(count, n, n + 1)`, for the allowed small changes `y → y + Z (1, y)`.

    The first column of one shifts the centre, and the other columns change `Q`.
    """
    if freedom.states is not None:
        of_first_states = _generators(freedom.states, replace(freedom, states=None))
        nonzero = of_first_states[of_first_states.any(axis=(1, 2))]
        others = n - freedom.states
        return np.pad(nonzero, [(0, 0), (0, others), (0, others)])

    generators = [np.zeros((0, n, n + 1))]
    if freedom.center:
        shifts = np.zeros((n, n, n + 1))
        shifts[:, :, 0] = np.eye(n)
        generators.append(shifts)
    if freedom.Q:
        matrices = symmetric_basis(n).reshape(-1, n, n)
        if freedom.diagonal:
            matrices = matrices[np.trace(matrices, axis1=1, axis2=2) > 0]
        # The size of V means nothing, so stretches have no trace, and keep volumes.
        traces = np.trace(matrices, axis1=1, axis2=2)
        traceless = matrices - traces[:, None, None] * (np.eye(n) / n)
        stretches = np.zeros((len(matrices), n, n + 1))
        stretches[:, :, 1:] = traceless / 2  # Q = Tᵀ T changes by twice as much as T.
        generators.append(stretches)
    return np.concatenate(generators)


def _coefficient_derivatives(coefficients: Array, layout: Layout, freedom: Freedom) -> Array:
    """Return how each generator changes one and the same system's coefficients in the frame.

    Returns:
        `(generators, n × terms)`.
    """
    generators = _generators(layout.n, freedom)
    count = len(generators)
    through_equations = generators[:, :, 1:] @ coefficients
    through_terms = coefficients.reshape(-1, layout.width) @ _term_derivatives(layout, freedom)
    return through_equations.reshape(count, -1) - through_terms.reshape(count, -1)


@lru_cache(maxsize=4)
def _term_derivatives(layout: Layout, freedom: Freedom) -> Array:
    """Return `(generators, width, width)`: how each generator changes the terms of a block."""
    generators = _generators(layout.n, freedom)
    return np.array([layout.feature_rate(Z[:, 1:], Z[:, 0]) for Z in generators])
