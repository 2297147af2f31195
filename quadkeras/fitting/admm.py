"""The convex fit: least squares under a class's constraints, for a fixed `Q` and centre."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from quadkeras.fitting.frame import Frame
from quadkeras.fitting.positive import nearest_positive, of_regression
from quadkeras.fitting.regression import Regression, mirrored
from quadkeras.fitting.replay import remembered_system
from quadkeras.fitting.settings import Settings
from quadkeras.systems import terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System
from quadkeras.systems.layout import Layout
from quadkeras.systems.lossless import lossless_projection
from quadkeras.systems.positive import inflows
from quadkeras.utils.typing import Array


def fit_convex(
    regression: Regression, constraints: Constraints, frame: Frame, rough: bool = False
) -> System:
    """The best system of the class, as far as a few hundred rounds find it. It is in the class.

    A `rough` fit ends at about three digits, or in a third of the time.
    """
    settings = Settings.of(regression.layout)
    if rough:
        settings = replace(settings, convex_tolerance=1e-3, convex_rounds=settings.rough_rounds)
    given = regression.moments, np.diag(regression.gram), constraints, rough, *frame.values
    fit = partial(_fit, regression, constraints, frame, settings)
    return remembered_system(fit, regression.layout, "convex", *given)


def _fit(
    regression: Regression, constraints: Constraints, frame: Frame, settings: Settings
) -> System:
    layout, rate = regression.layout, frame.least_damping(constraints)
    if constraints.positive and settings.second_order:
        return nearest_positive(of_regression(regression), layout, constraints)
    inner = regression.inside(frame)
    degree, forced = layout.degrees
    linear = (degree == 1) & (forced == 0)
    bound = linear & (constraints.damping != "free") | (degree > 0) & constraints.lossless
    bound |= constraints.positive
    # Terms that no constraint touches follow from the others, so they leave the problem.
    free = ~bound & ((degree + forced > 0) | (not constraints.equilibrium))
    cross = inner.gram[np.ix_(free, bound)]
    sides = np.hstack([cross, inner.moments[:, free].T])
    follow, alone = np.hsplit(solve_gram(inner.gram[np.ix_(free, free)], sides), [bound.sum()])
    table = np.zeros_like(inner.moments)
    if bound.any():
        gram = inner.gram.compress(bound, axis=0).compress(bound, axis=1)
        if free.any():
            gram -= cross.T @ follow
        table[:, bound] = _alternate(
            gram,
            inner.moments[:, bound] - inner.moments[:, free] @ follow,
            degree[bound] == 1,
            partial(_projection, layout, constraints, rate),
            settings,
        )
    table[:, free] = alone.T - table[:, bound] @ follow.T
    return frame.system(frame.outside(table, layout), layout)


def _alternate(
    gram: Array,
    moments: Array,
    linear: Array,
    projection: Callable[[Array], Callable[[Array], Array]],
    settings: Settings,
) -> Array:
    """ADMM: a linear solve and a projection in turn. `linear` marks the matrices' columns.

    See Boyd et al., Found. Trends Mach. Learn. 3 (2011). It overwrites `gram`.
    """
    # The penalty follows the Gram diagonal. The matrix inequality's projection needs it equal
    # across the columns of each matrix.
    n, weights = len(moments), np.maximum(np.diag(gram), 1e-18)
    weights[linear] = np.exp(np.log(weights[linear]).reshape(-1, n).mean(axis=1)).repeat(n)
    roots = np.sqrt(weights)
    gram /= roots
    gram /= roots[:, None]
    pull = moments / roots
    start, penalty = _unconstrained(gram, pull)
    penalty = max(penalty, settings.least_penalty)
    blend = mirrored(lapack.dpotri(_factor(gram, penalty), overwrite_c=True)[0].T)
    project = projection(1 / weights)
    feasible = project(start / roots) * roots
    dual, last = np.zeros_like(feasible), feasible
    solved = (pull + penalty * feasible) @ blend
    # Only changes are multiplied from here on, so float32 rounds no more than they are large.
    blend = np.multiply(blend, penalty, dtype=settings.convex_dtype)
    for _ in range(settings.convex_rounds):
        step = settings.relaxation * (solved - feasible)
        moved = feasible + dual + step
        previous, feasible = feasible, project(moved / roots) * roots
        dual = moved - feasible
        change = np.linalg.norm(step) + np.linalg.norm(feasible - previous)
        if change < settings.convex_tolerance * np.linalg.norm(moved):
            break
        solved += (feasible - dual - last).astype(blend.dtype, copy=False) @ blend
        last = feasible - dual
    return feasible / roots


def solve_gram(gram: Array, sides: Array) -> Array:
    """`gram⁻¹ sides`, also where rounding has left `gram` singular."""
    if not len(gram):
        return sides
    roots = np.sqrt(np.maximum(np.diag(gram), 1e-300))[:, None]
    factor = _factor(gram / roots / roots.T, 1e-17), False
    return linalg.cho_solve(factor, sides / roots, check_finite=False) / roots


def _unconstrained(gram: Array, pull: Array) -> tuple[Array, float]:
    """The least-squares solution, and a penalty between the extreme eigenvalues of `gram`."""
    most = _largest_eigenvalue(gram.dot, len(gram))
    solve = partial(linalg.cho_solve, (_factor(gram, 1e-15 * most), False), check_finite=False)
    penalty = np.sqrt(most / _largest_eigenvalue(solve, len(gram)))
    return solve(pull.T).T, penalty


def _largest_eigenvalue(apply: Callable[[Array], Array], size: int) -> float:
    """Roughly, by the power method."""
    vector = np.cos(np.arange(size))
    for _ in range(8):
        vector = apply(vector / (np.linalg.norm(vector) + 1e-100))
    return float(np.linalg.norm(vector)) + 1e-100


def _factor(gram: Array, shift: float) -> Array:
    """The upper Cholesky factor of `gram + shift I`, with a larger shift if rounding needs it."""
    for larger in shift * 10.0 ** np.arange(100):
        shifted = gram.copy().T
        np.fill_diagonal(shifted, np.diag(gram) + larger)
        factor, failed = lapack.dpotrf(shifted, clean=False, overwrite_a=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The regression has overflowed.")


def _projection(
    layout: Layout, constraints: Constraints, rate: float, freedom: Array
) -> Callable[[Array], Array]:
    """Onto the class, in place. Each corner's columns are `A`, the products, then each `N`."""
    n, end, width = layout.n, terms.term_count(layout.n) - 1, len(freedom) // layout.blocks
    if constraints.positive:
        signed = np.tile(inflows(layout), layout.blocks)
        return lambda table: np.maximum(table, 0, out=table, where=signed)
    firsts = range(0, len(freedom), width)
    products = [freedom[k + n : k + end] for k in firsts] if constraints.lossless else []
    lossless = [lossless_projection(n, each) for each in products]

    def project(table: Array) -> Array:
        for corner, first in enumerate(firsts):
            A = (block := table[:, first : first + width])[:, :n]
            if constraints.damping == "zero":
                A[:] = (A - A.T) / 2
            elif constraints.damping != "free":
                growth, modes = np.linalg.eigh((A + A.T) / 2)
                A -= modes * np.maximum(growth + rate, 0) @ modes.T
            if constraints.lossless:
                block[:, n:end] = lossless[corner](block[:, n:end])
                for k in range(end, width, n):
                    N = block[:, k : k + n]
                    N[:] = (N - N.T) / 2
        return table

    return project
