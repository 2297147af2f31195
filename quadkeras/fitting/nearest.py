"""The member of a class that is nearest to given coefficients, in any quadratic norm.

This is the step of every second-order method here. For a fixed frame the constraints are linear
but for one matrix inequality, and the answer is exact. The frame then moves by linearised steps
within a trust region, each followed by an exact solve, so that every iterate is in the class.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial

import numpy as np
from scipy import linalg, sparse

from quadkeras.fitting.admm import fit_convex, solve_gram
from quadkeras.fitting.cone import cone_multiplier, symmetric_basis
from quadkeras.fitting.frame import Frame, is_bounded
from quadkeras.fitting.positive import nearest_positive
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.replay import remembered_system
from quadkeras.fitting.selection import Quadratic
from quadkeras.fitting.settings import Settings
from quadkeras.systems import terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System
from quadkeras.systems.layout import Layout
from quadkeras.systems.lossless import triads
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Freedom:
    """Which parts of the Lyapunov function a fit may move."""

    center: bool = False
    Q: bool = False
    diagonal: bool = False  # only the diagonal of Q
    states: int | None = None  # only in this many of the first states


FIXED, FREE = Freedom(), Freedom(center=True, Q=True)


def quick_fit(
    regression: Regression, constraints: Constraints, frame: Frame, rough: bool = False
) -> System:
    """The convex fit in a fixed frame, by whichever way is quicker at its size."""
    if Settings.of(regression.layout).exact and constraints.damping != "free":
        with suppress(np.linalg.LinAlgError):
            return fit_best(regression, constraints, frame, FIXED)
    return fit_convex(regression, constraints, frame, rough)


def fit_best(
    regression: Regression, constraints: Constraints, frame: Frame, freedom: Freedom
) -> System:
    """The exact optimum of a regression, with the frame moved; for many states, `fit_convex`."""
    layout, n = regression.layout, len(frame.T)
    if constraints.positive or not Settings.of(layout).second_order:
        return fit_convex(regression, constraints, frame)
    target = solve_gram(regression.gram, regression.moments.T).T
    hessian, moves = np.kron(np.eye(n), regression.gram), 40 if n <= 6 else 10
    fit = partial(nearest, hessian, target, layout, constraints, frame, freedom, moves, 1e-18)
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
    """Minimise `dᵀ hessian d` over the class, with `d` the flattened `coefficients − target`.

    The frame moves at most `moves` times, and not for a gain below `enough`. With the mask `keep`,
    the other coefficients are zero, and `hessian` is that of the kept ones alone.
    """
    if constraints.positive:
        kept = target.ravel() if keep is None else target[keep]
        return nearest_positive(Quadratic(kept, hessian), layout, constraints, keep)
    problem = _Projection(linalg.cholesky(hessian, lower=True), target, layout, constraints, keep)
    best = problem.solve(frame)
    radius = 1.0
    for _ in range(moves if len(_generators(layout.n, freedom)) else 0):
        if best.cost <= enough or radius < 1e-3:
            break
        trial = problem.solve(problem.move(best, freedom, radius))
        gain = best.cost - trial.cost
        radius = min(2 * radius, 8.0) if gain > 0 else radius / 4
        if gain > 0:
            best = trial
            if gain < max(enough, 1e-2 * best.cost):
                break
    return best.frame.system(best.coefficients, layout)


@dataclass(frozen=True, eq=False)
class _Point:
    frame: Frame
    coefficients: Array
    cost: float
    slack: Array  # the constraints' values at the target
    response: Array  # how they respond to their multipliers


class _Projection:
    def __init__(
        self,
        factor: Array,
        target: Array,
        layout: Layout,
        constraints: Constraints,
        keep: Array | None,
    ) -> None:
        self.kept = slice(None) if keep is None else keep.ravel()
        self.factor, self.target, self.constraints = factor, target, constraints
        self.layout = layout
        self.rows, self.floor, self.equalities = _conditions(layout, constraints)

    def solve(self, frame: Frame) -> _Point:
        n, p = self.target.shape
        rows = frame.T.T @ self.rows.toarray().reshape(-1, n, p) @ frame.from_frame(self.layout).T
        rows = rows.reshape(-1, n * p)[:, self.kept]
        whitened = linalg.solve_triangular(self.factor, rows.T, lower=True, check_finite=False)
        response = whitened.T @ whitened
        slack = (
            rows @ self.target.ravel()[self.kept]
            - frame.least_damping(self.constraints) * self.floor
        )
        step = whitened @ self._multipliers(slack, response)
        change = np.zeros(n * p)
        change[self.kept] = linalg.solve_triangular(self.factor.T, step, check_finite=False)
        coefficients = self.target + change.reshape(n, p)
        return _Point(frame, coefficients, float(step @ step), slack, response)

    def move(self, point: _Point, freedom: Freedom, radius: float) -> Frame:
        """The frame after one linearised step, priced so that its length stays below `radius`."""
        frame, generators = point.frame, _generators(self.layout.n, freedom)
        inner = frame.inside(point.coefficients, self.layout)
        effects = self.rows @ _effects(inner, self.layout, freedom).T
        price = point.cost / radius**2
        # A looser solve would be quicker, but its frames fit onsets clearly worse.
        multipliers = self._multipliers(point.slack, point.response + effects @ effects.T / price)
        Z = np.tensordot(effects.T @ multipliers / price, generators, 1)
        T = linalg.expm(Z[:, 1:]) @ frame.T
        if not is_bounded(T.T @ T):
            T = frame.T
        return replace(frame, T=T, center=frame.center - frame.inverse @ Z[:, 0])

    def _multipliers(self, slack: Array, response: Array) -> Array:
        e = self.equalities
        size = np.sqrt(np.diag(response)[:e])
        size[size == 0] = 1.0  # a condition on pruned terms alone
        scaled = response[:e, :e] / size / size[:, None] + 1e-14 * np.eye(e)
        sides = np.column_stack([slack[:e], response[:e, e:]]) / size[:, None]
        solved = np.linalg.solve(scaled, sides) / size[:, None]
        if e == len(slack):
            return -solved[:, 0]
        cone = cone_multiplier(
            slack[e:] - response[e:, :e] @ solved[:, 0],
            response[e:, e:] - response[e:, :e] @ solved[:, 1:],
            self.layout.blocks,
        )
        return np.concatenate([-solved[:, 0] - solved[:, 1:] @ cone, cone])


@lru_cache(maxsize=16)
def _conditions(layout: Layout, constraints: Constraints) -> tuple[sparse.csr_array, Array, int]:
    """Rows on the flattened coefficients in a frame, their bounds, and the equalities' count.

    Rows past the equalities hold each corner's damping `−sym(A)`; the bounds are for a rate of 1.
    """
    n, count = layout.n, terms.term_count(layout.n)
    pick = sparse.eye_array(n * layout.size, format="csr")
    symmetric = sparse.csr_array(symmetric_basis(n))
    equal, damping = [pick[:0]], list[sparse.csr_array]()
    for index in np.hsplit(np.arange(n * layout.size).reshape(n, -1), layout.blocks):
        if constraints.lossless:
            where = (triads(n).ravel(), index[:, n + 1 : count].ravel())
            shape = (triads(n).max() + 1, pick.shape[1])
            equal.append(sparse.csr_array((np.ones(len(where[0])), where), shape))
            for first in range(count + len(layout.inputs), layout.width, n):
                equal.append(symmetric @ pick[index[:, first : first + n].ravel()])
        if constraints.equilibrium:
            equal.append(pick[index[:, 0]])
        if constraints.damping != "free":
            rows = -symmetric @ pick[index[:, 1 : n + 1].ravel()]
            (equal if constraints.damping == "zero" else damping).append(rows)
    equalities = sum(rows.shape[0] for rows in equal)
    floor = np.append(np.zeros(equalities), np.tile(symmetric @ np.eye(n).ravel(), len(damping)))
    return sparse.vstack(equal + damping, format="csr"), floor, equalities


@cache
def _generators(n: int, freedom: Freedom) -> Array:
    """Matrices `Z`, `(k, n, n + 1)`, for the allowed small changes `y → y + Z (1, y)`."""
    if freedom.states is not None:
        few = _generators(freedom.states, replace(freedom, states=None))
        return np.pad(few[few.any(axis=(1, 2))], [(0, 0), *[(0, n - freedom.states)] * 2])
    shifts = np.zeros((n * freedom.center, n, n + 1))
    shifts[:, :, 0] = np.eye(n)[: len(shifts)]
    stretches = np.zeros((n * (n + 1) // 2 * freedom.Q, n, n + 1))
    stretches[:, :, 1:] = symmetric_basis(n).reshape(-1, n, n)[: len(stretches)]
    # The size of V means nothing, so stretches keep volumes.
    if freedom.diagonal:
        stretches = stretches[np.einsum("kii->k", stretches[:, :, 1:]) > 0]
    stretches[:, :, 1:] -= np.einsum("kii,ab->kab", stretches[:, :, 1:], np.eye(n) / n)
    return np.concatenate([shifts, stretches / 2])


def _effects(coefficients: Array, layout: Layout, freedom: Freedom) -> Array:
    """How each generator changes the coefficients of one and the same system, flattened."""
    generators, blocks = _generators(layout.n, freedom), coefficients.reshape(-1, layout.width)
    inner = (blocks @ _rates(layout, freedom)).reshape(len(generators), -1)
    return (generators[:, :, 1:] @ coefficients).reshape(len(generators), -1) - inner


@lru_cache(maxsize=4)
def _rates(layout: Layout, freedom: Freedom) -> Array:
    return np.array(
        [layout.feature_rate(Z[:, 1:], Z[:, 0]) for Z in _generators(layout.n, freedom)]
    )
