"""The convex fit: least squares under a class's constraints, for a fixed `Q` and centre.

In the coordinates of a `Frame`, the class is a convex set with a cheap projection. So the problem
suits the alternating direction method of multipliers, ADMM (Boyd et al., Found. Trends Mach. Learn.
3, 2011). All equations share one Gram matrix, and no larger matrix is formed, so it serves at any
number of states. `dual.py` solves problems of up to about 30 states exactly.
"""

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

# Moves a table of the constrained coefficients into the class, in place, and returns it.
Projector = Callable[[Array], Array]

# A rough fit ends at about three digits.
_ROUGH_TOLERANCE = 1e-3
# The least weight of a column, for a term that is zero on all the data.
_MIN_WEIGHT = 1e-18
# The first shifts that Cholesky's method tries: beside a unit diagonal, and beside the largest
# eigenvalue. Both are at the level of rounding.
_UNIT_SHIFT = 1e-17
_SPECTRAL_SHIFT = 1e-15
# The penalty needs only the eigenvalues' order of magnitude.
_POWER_ITERATIONS = 8


def fit_convex(
    regression: Regression, constraints: Constraints, frame: Frame, rough: bool = False
) -> System:
    """Minimise a regression's loss over a stability class, with the Lyapunov function fixed.

    Args:
        regression: the least-squares problem of the slopes.
        constraints: those of the class.
        frame: the `Q` and the centre that must prove it.
        rough: whether to end at about three digits, or in about a third of the time.

    Returns:
        The best system that a few hundred iterations find. It is in the class even if they have
        not converged.
    """
    settings = Settings.of(regression.layout)
    if rough:
        settings = replace(
            settings, convex_tolerance=_ROUGH_TOLERANCE, convex_rounds=settings.rough_rounds
        )
    fit = partial(_fit, regression, constraints, frame, settings)
    key = (regression.moments, np.diag(regression.gram), constraints, rough, *frame.values)
    return remembered_system(fit, regression.layout, "convex", *key)


def moved_into(table: Array, layout: Layout, constraints: Constraints, frame: Frame) -> System:
    """Return the member of a class whose coefficients, inside the `frame`, are nearest to these."""
    in_frame = frame.inside(table, layout)
    bound, free = _bound_and_free_terms(layout, constraints)
    in_frame[:, ~(bound | free)] = 0.0
    if bound.any():
        rate = frame.least_damping(constraints)
        project = _projector(layout, constraints, rate, np.ones(bound.sum()))
        in_frame[:, bound] = project(in_frame[:, bound])
    return frame.system(frame.outside(in_frame, layout), layout)


def solve_gram(gram: Array, sides: Array, shift: float = _UNIT_SHIFT) -> Array:
    """Return `gram⁻¹ sides` by Cholesky's method, also where rounding has left `gram` singular.

    The matrix is scaled to a unit diagonal, and at least `shift` is added to that.
    """
    if not len(gram):
        return sides
    diagonal = np.diag(gram)
    norms = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))[:, None]
    scaled = gram / norms
    scaled /= norms.T
    return _cholesky_solve(_shifted_cholesky(scaled, shift), sides / norms) / norms


def _fit(
    regression: Regression, constraints: Constraints, frame: Frame, settings: Settings
) -> System:
    """Eliminate the terms that no constraint touches, and solve for the others by ADMM."""
    layout = regression.layout
    if constraints.positive and settings.second_order:
        return nearest_positive(of_regression(regression), layout, constraints)
    in_frame = regression.inside(frame)
    gram = in_frame.gram
    moments = in_frame.moments
    bound, free = _bound_and_free_terms(layout, constraints)

    # The best free coefficients are `free_alone.T − bound coefficients @ free_by_bound.T`.
    cross_gram = gram[np.ix_(free, bound)]
    sides = np.hstack([cross_gram, moments[:, free].T])
    solved = solve_gram(gram[np.ix_(free, free)], sides)
    free_by_bound, free_alone = np.hsplit(solved, [bound.sum()])

    table = np.zeros_like(moments)
    if bound.any():
        # The Schur complement.
        reduced_gram = gram.compress(bound, axis=0).compress(bound, axis=1)
        if free.any():
            reduced_gram -= cross_gram.T @ free_by_bound
        reduced_moments = moments[:, bound] - moments[:, free] @ free_by_bound
        state_degree, _ = layout.degrees
        weights = _column_weights(reduced_gram, state_degree[bound] == 1, len(moments))
        project = _projector(layout, constraints, frame.least_damping(constraints), 1 / weights)
        table[:, bound] = _admm(reduced_gram, reduced_moments, weights, project, settings)
    table[:, free] = free_alone.T - table[:, bound] @ free_by_bound.T
    return frame.system(frame.outside(table, layout), layout)


def _bound_and_free_terms(layout: Layout, constraints: Constraints) -> tuple[Array, Array]:
    """Return masks of the terms that a constraint touches, and of those that are fitted freely.

    At an equilibrium the constant term is in neither, and stays zero.
    """
    state_degree, input_degree = layout.degrees
    bound = np.full(layout.size, constraints.positive)
    if constraints.damping != "free":
        bound |= (state_degree == 1) & (input_degree == 0)
    if constraints.lossless:
        bound |= state_degree > 0
    free = ~bound
    if constraints.equilibrium:
        free &= state_degree + input_degree > 0
    return bound, free


def _column_weights(gram: Array, in_matrix: Array, n: int) -> Array:
    """Return each column's weight in ADMM's penalty, which follows the diagonal of `gram`.

    The mask `in_matrix` marks the columns of the `n × n` matrices `A` and `N`. Their projections
    need one weight for a whole matrix, so it gets the geometric mean.
    """
    weights = np.maximum(np.diag(gram), _MIN_WEIGHT)
    logs_by_matrix = np.log(weights[in_matrix]).reshape(-1, n)
    weights[in_matrix] = np.exp(logs_by_matrix.mean(axis=1)).repeat(n)
    return weights


def _admm(
    gram: Array, moments: Array, weights: Array, project: Projector, settings: Settings
) -> Array:
    """Minimise `tr(Θ G Θᵀ) − 2 tr(Θ Mᵀ)` over a convex set, by over-relaxed ADMM.

    With the columns scaled by the roots of their weights, penalty `ρ` and relaxation `α`:

        X = (M + ρ (Z − U)) (G + ρ I)⁻¹
        V = Z + U + α (X − Z)
        Z = project(V)
        U = V − Z

    Args:
        gram: `G`. It is overwritten.
        moments: `M`.
        weights: of the columns, in the norm in which `project` finds the nearest point.
        project: onto the set.
        settings: the iterations, tolerance, relaxation and precision.

    Returns:
        The last `Z`, unscaled. It lies in the set.
    """
    scales = np.sqrt(weights)
    gram /= scales
    gram /= scales[:, None]
    M = moments / scales

    def project_scaled(table: Array) -> Array:
        return project(table / scales) * scales

    unconstrained, penalty = _start_and_penalty(gram, M)
    penalty = max(penalty, settings.least_penalty)
    inverse = _shifted_inverse(gram, penalty)
    Z = project_scaled(unconstrained)
    U = np.zeros_like(Z)
    X = (M + penalty * Z) @ inverse
    # From here on X is updated by the change in Z − U. The rounding of that product shrinks with
    # the change, so float32 can serve. Rebinding the name frees the larger matrix.
    inverse = np.multiply(inverse, penalty, dtype=settings.convex_dtype)
    anchor = Z

    for _ in range(settings.convex_rounds):
        relaxed_step = settings.relaxation * (X - Z)
        V = Z + U + relaxed_step
        previous_Z = Z
        Z = project_scaled(V)
        U = V - Z
        change = np.linalg.norm(relaxed_step) + np.linalg.norm(Z - previous_Z)
        if change < settings.convex_tolerance * np.linalg.norm(V):
            break
        previous_anchor = anchor
        anchor = Z - U
        X += (anchor - previous_anchor).astype(inverse.dtype, copy=False) @ inverse
    return Z / scales


def _start_and_penalty(gram: Array, moments: Array) -> tuple[Array, float]:
    """Return the unconstrained solution, and the geometric mean of the extreme eigenvalues."""
    largest = _largest_eigenvalue(gram.dot, len(gram))
    solve = partial(_cholesky_solve, _shifted_cholesky(gram, _SPECTRAL_SHIFT * largest))
    inverse_of_smallest = _largest_eigenvalue(solve, len(gram))
    penalty = np.sqrt(largest / inverse_of_smallest)
    return solve(moments.T).T, penalty


def _largest_eigenvalue(multiply: Callable[[Array], Array], size: int) -> float:
    """Estimate a symmetric operator's largest eigenvalue, roughly, by the power method."""
    tiny = 1e-100  # Keeps a zero operator from a division by zero.
    vector = np.cos(np.arange(size))  # A fixed start of no special direction.
    for _ in range(_POWER_ITERATIONS):
        vector = multiply(vector / (np.linalg.norm(vector) + tiny))
    return float(np.linalg.norm(vector)) + tiny


def _shifted_cholesky(gram: Array, shift: float) -> Array:
    """Return the upper Cholesky factor of `gram + shift I`. The lower triangle is not cleared.

    If rounding makes that fail, the shift grows tenfold until it succeeds.
    """
    for trial_shift in shift * 10.0 ** np.arange(100):
        shifted = gram.copy().T  # In Fortran order, LAPACK can work in place.
        np.fill_diagonal(shifted, np.diag(gram) + trial_shift)
        factor, failed = lapack.dpotrf(shifted, clean=False, overwrite_a=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The regression has overflowed.")


def _cholesky_solve(upper_factor: Array, sides: Array) -> Array:
    return linalg.cho_solve((upper_factor, False), sides, check_finite=False)


def _shifted_inverse(gram: Array, shift: float) -> Array:
    """Return `(gram + shift I)⁻¹`."""
    upper_triangle, _ = lapack.dpotri(_shifted_cholesky(gram, shift), overwrite_c=True)
    return mirrored(upper_triangle.T)


def _projector(
    layout: Layout, constraints: Constraints, rate: float, inverse_weights: Array
) -> Projector:
    """Return the projection onto a class, for a table of the constrained columns.

    The table has a block for each corner of the parameters' box. A block's columns are `A`, and in
    a lossless class then the products of states, and then each input's bilinear matrix `N`.

    Args:
        layout: the system's terms.
        constraints: those of the class.
        rate: the least damping.
        inverse_weights: of the columns, in the norm of the projection.
    """
    if constraints.positive:
        nonnegative = np.tile(inflows(layout), layout.blocks)
        return lambda table: np.maximum(table, 0, out=table, where=nonnegative)

    n = layout.n
    width = len(inverse_weights) // layout.blocks
    corners = [slice(first, first + width) for first in range(0, len(inverse_weights), width)]
    products = slice(n, terms.term_count(n) - 1)  # There is no column for the constant.
    lossless_projections = []
    if constraints.lossless:
        lossless_projections = [
            lossless_projection(n, inverse_weights[columns][products]) for columns in corners
        ]

    def project(table: Array) -> Array:
        for corner, columns in enumerate(corners):
            block = table[:, columns]
            if constraints.damping == "zero":
                _make_skew(block[:, :n])
            elif constraints.damping != "free":
                _make_damped(block[:, :n], rate)
            if constraints.lossless:
                block[:, products] = lossless_projections[corner](block[:, products])
                for first in range(products.stop, width, n):
                    _make_skew(block[:, first : first + n])
        return table

    return project


def _make_skew(matrix: Array) -> None:
    """Overwrite `matrix` by its skew-symmetric part."""
    matrix[:] = (matrix - matrix.T) / 2


def _make_damped(A: Array, rate: float) -> None:
    """Lower the eigenvalues of the symmetric part of `A` to `−rate` at most, in place."""
    growth, modes = np.linalg.eigh((A + A.T) / 2)
    excess = np.maximum(growth + rate, 0)
    A -= (modes * excess) @ modes.T
