"""Least squares over positive systems, with or without a bounded weighted sum `W = wᵀx`.

An *inflow* is a term of an equation that lacks that equation's own state. A system is positive if
no inflow has a negative coefficient. Only the other terms, the state's *own*, can be losses.

For given weights all conditions are linear inequalities on the coefficients, so the nearest system
is one non-negative least-squares problem in their multipliers (Lawson and Hanson, Solving Least
Squares Problems, 1974).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from quadkeras.certificates import Certificate, certify
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.selection import Quadratic, exchanged, score
from quadkeras.systems import terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.positive import at_corners, inflows
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class BoundRules:
    """How far a bound on the weighted sum is sought.

    Attributes:
        log_weight_range: bounds the weights' logarithms, where 0 counts the scaled states alike.
        weight_evaluations: about the most solves in a search for the weights.
        weight_tolerance: that search ends at a relative gain below this.
        attempts: the most selections in search of terms that admit a bound.
        firmness: the prior of a conserved total is this many times the data's own information:
            firm beside it, but not so firm that rounding loses it.
        chance: that prior is dropped if it raises χ² by this, plus 2 for each of its conditions.
    """

    log_weight_range: tuple[float, float] = (-10.0, 5.0)
    weight_evaluations: int = 25
    weight_tolerance: float = 1e-4
    attempts: int = 3
    firmness: float = 100.0
    chance: float = 30.0


_RULES = BoundRules()
# The relative size of a ridge that keeps a singular matrix positive definite despite rounding.
_JITTER = 1e-14
_NNLS_ITERATIONS_PER_ROW = 20


@dataclass(frozen=True)
class Summed(Constraints):
    """The positive class, with conditions on the weighted sum `W = weights @ x`.

    Attributes:
        weights: one for each scaled state, all above 0.
        closed: whether no coefficient of `W'` is positive, so that `W` never rises. Otherwise that
            goes only for the products of states, and each state must be damped.
        margin: the share by which losses outweigh gains, so that `certify` can find the weights.
        floor: in a damped state's equation, its square, or else its linear term, is at most
            `−floor` in scaled units.
    """

    positive: bool = True
    weights: tuple[float, ...] = ()
    closed: bool = False
    margin: float = 1e-6
    floor: float = 1e-4


class _Choice(NamedTuple):
    """A mask of terms, and its score."""

    score: float
    keep: Array


def total(scale: Array) -> Summed:
    """Return the constraints under which the plain total of the user's states never rises.

    Args:
        scale: what the fit divides those states by.
    """
    return Summed(weights=tuple(scale / scale.max()), closed=True, margin=1e-12)


def of_regression(regression: Regression) -> Quadratic:
    """Return a regression's loss, as a quadratic model of all coefficients."""
    gram = regression.gram + _JITTER * np.diag(np.diag(regression.gram))
    estimate = linalg.cho_solve(linalg.cho_factor(gram), regression.moments.T).T
    information = np.kron(np.eye(len(estimate)), gram)
    return Quadratic(estimate.ravel(), information)


def nearest_positive(
    model: Quadratic, layout: Layout, constraints: Constraints, keep: Array | None = None
) -> System:
    """Return the positive system with the least χ².

    Args:
        model: χ² over the terms in `keep`.
        layout: the system's terms.
        constraints: the positive class, or a `Summed` one.
        keep: `(n, terms)`, a mask of the terms in use. By default, all are.
    """
    solution = _Program(model, layout, constraints, keep).solve(constraints)
    return system_from(solution.table, layout)


def reweighed(model: Quadratic, layout: Layout, rules: Summed, keep: Array | None = None) -> Summed:
    """Search by L-BFGS for the weights under which the conditions raise χ² least.

    Args:
        model: χ² over the terms in `keep`.
        layout: the system's terms.
        rules: the conditions, with the weights to start from.
        keep: `(n, terms)`, a mask of the terms in use. By default, all are.

    Returns:
        `rules` with the new weights, of which the largest is 1.
    """
    program = _Program(model, layout, rules, keep)

    def with_weights(log_weights: Array) -> Summed:
        return replace(rules, weights=tuple(np.exp(log_weights - log_weights.max())))

    def log_cost_and_gradient(log_weights: Array) -> tuple[float, Array]:
        solution = program.solve(with_weights(log_weights))
        cost = solution.cost + 1e-300
        return np.log(cost), solution.gradient / cost

    result = optimize.minimize(
        log_cost_and_gradient,
        np.log(rules.weights),
        jac=True,
        bounds=[_RULES.log_weight_range] * layout.n,
        options={"maxfun": _RULES.weight_evaluations, "ftol": _RULES.weight_tolerance},
    )
    return with_weights(result.x)


def select_signed(
    model: Quadratic, allowed: Array, required: Array, layout: Layout, scale: Array, price: float
) -> Array:
    """Choose the terms of a positive system.

    A product of states that feeds one state and drains none rules out any bound. So a choice with
    such terms pays one more `price`, and the selection is repeated without them.

    Args:
        model: χ² over the allowed terms.
        allowed: `(n, terms)`, a mask of the candidates.
        required: a mask over the allowed terms, of those that must stay.
        layout: the system's terms.
        scale: what the fit divides the user's states by.
        price: by how much a term must lower χ² to be worth keeping.

    Returns:
        A mask over the allowed terms.
    """
    is_required = np.zeros_like(allowed)
    is_required[allowed] = required
    candidates = allowed.copy()
    choices = []
    for _ in range(_RULES.attempts):
        restricted = model.on(candidates[allowed])
        choice = _select(restricted, candidates, is_required[candidates], layout, scale, price)
        keep = np.zeros_like(allowed)
        keep[candidates] = choice.keep

        # Scores must compare across attempts, so add what leaving out candidates has cost.
        estimate = np.zeros(allowed.shape)
        estimate[candidates] = restricted.estimate
        full_score = choice.score + model.excess(estimate[allowed])
        unbalanced = _unbalanced_products(keep, layout) & ~is_required
        if unbalanced.any():
            full_score += price
        choices.append(_Choice(full_score, keep[allowed]))

        candidates = candidates & ~unbalanced
        if not unbalanced.any() or not candidates.any() or full_score > choices[0].score:
            break
    return min(choices, key=lambda choice: choice.score).keep


def like(model: Quadratic, system: System, proof: Certificate, scale: Array) -> System | None:
    """Return the system of least χ² that has another's terms, and as strong a proof.

    Args:
        model: χ² over the nonzero terms of `system`.
        system: in scaled units.
        proof: its certificate, in the user's units.
        scale: what the fit divides the user's states by.

    Returns:
        That system, or None if `certify` does not confirm it.
    """
    constraints = Constraints(positive=True)
    if proof.weights is not None:
        constraints = Summed(weights=tuple(proof.weights * scale), closed=not proof.level)
    candidate = nearest_positive(model, layout_of(system), constraints, system.coefficients != 0)
    new_proof = certify(candidate, positive=True)
    has_lost_bound = proof.level is not None and new_proof.level is None
    if new_proof.kind != "positive" or has_lost_bound:
        return None
    return candidate


def _all_inflows(layout: Layout) -> Array:
    """Return `(n, terms)`: a mask of the inflows, in every block of the table."""
    return np.tile(inflows(layout), layout.blocks)


def _unbalanced_products(keep: Array, layout: Layout) -> Array:
    """Mark the kept products of states that are an inflow, and no equation's own term."""
    is_inflow = _all_inflows(layout)
    state_degree, _ = layout.degrees
    drains_a_state = (keep & ~is_inflow).any(axis=0)
    return keep & is_inflow & (state_degree == 2) & ~drains_a_state


def _select(
    model: Quadratic, allowed: Array, required: Array, layout: Layout, scale: Array, price: float
) -> _Choice:
    """Choose terms with and without the prior of a conserved total, and return the better choice.

    The arguments are those of `select_signed`.
    """
    equation, term = np.nonzero(allowed)
    # A group is one term in all equations: a flow from some states to others.
    groups = term == np.unique(term)[:, None]
    # With parameters, the signs hold at the corners of their box, and not for each coefficient.
    signed = None if layout.parameters else inflows(layout)[allowed]

    def choose(variant: Quadratic, term_price: float) -> _Choice:
        variant = replace(variant, signed=signed)
        keep = exchanged(variant, required, term_price, groups)
        return _Choice(model.excess(variant.estimate) + score(variant, keep, term_price), keep)

    conserving = model.given(_conservation_prior(model, groups, scale[equation]))
    choices = [choose(model, price)]
    if model.excess(conserving.estimate) < 2 * len(groups) + _RULES.chance:
        # Under a conserved total, a loss and its gain count as one term.
        choices.append(choose(conserving, price / 2))
    return min(choices, key=lambda choice: choice.score)


def _conservation_prior(model: Quadratic, groups: Array, scales: Array) -> Array:
    """Return the information matrix of a prior that each group adds nothing to the states' total.

    Args:
        model: χ² over the coefficients.
        groups: `(groups, coefficients)`, a mask a row.
        scales: for each coefficient, the scale of its equation's state.
    """
    sums = groups * scales
    sums /= np.linalg.norm(sums, axis=1, keepdims=True)
    group_information = np.where(groups, np.diag(model.information), 0).max(axis=1, keepdims=True)
    prior = sums.T @ (_RULES.firmness * group_information * sums)
    return prior + _JITTER * np.diag(np.diag(prior))


class _Solution(NamedTuple):
    """The nearest table, its rise of χ², and that cost's gradient by the weights' logarithms."""

    table: Array
    cost: float
    gradient: Array


class _Program:
    """The quadratic program `min χ²(θ)` with `rows @ θ ≥ bounds`, on the kept coefficients `θ`.

    It is factored once, and can then be solved for any weights. The arguments are those of
    `nearest_positive`.
    """

    def __init__(
        self, model: Quadratic, layout: Layout, constraints: Constraints, keep: Array | None
    ) -> None:
        self.layout = layout
        self.is_inflow = _all_inflows(layout)
        given = np.ones(self.is_inflow.shape, bool) if keep is None else keep
        self.keep = given
        if isinstance(constraints, Summed):
            # A gain that no loss can balance is 0. Left in, it makes the multipliers ambiguous.
            has_loss = (given & ~self.is_inflow).reshape(-1, layout.width).any(axis=0)
            may_add_to_sum = self._limits(constraints, given) > 0
            self.keep = given & (np.tile(has_loss, layout.blocks) | may_add_to_sum)
        still_kept = self.keep[given]
        self.model = model if still_kept.all() else model.on(still_kept)
        self.factor = linalg.cholesky(self.model.information, lower=True)

        self.equation, term = np.nonzero(self.keep)
        # These rows give each term's coefficient at each corner, summed over the equations.
        self.sum_rows = np.kron(layout.to_corners, np.eye(layout.width))[:, term]
        # These give each inflow's coefficient at each corner.
        inflow_equation, inflow_term = np.nonzero(self.is_inflow)
        sign_rows = self.sum_rows[inflow_term] * (inflow_equation[:, None] == self.equation)
        self.sign_rows = sign_rows[sign_rows.any(axis=1)]

    def solve(self, constraints: Constraints) -> _Solution:
        """Solve the program for the weights in `constraints`."""
        signs = len(self.sign_rows)
        rows = self.sign_rows
        bounds = np.zeros(signs)
        if isinstance(constraints, Summed):
            weights = np.array(constraints.weights)
            limits = self._limits(constraints, self.keep)
            is_limited = np.isfinite(limits) & self.sum_rows.any(axis=1)
            rows = np.vstack([rows, -self.sum_rows[is_limited] * weights[self.equation]])
            bounds = np.append(bounds, -limits[is_limited])

        multipliers, values, cost = self._solve_dual(rows, bounds)
        if not self.layout.parameters:
            # An inflow whose sign condition is active is 0 but for rounding.
            active_rows = self.sign_rows[multipliers[:signs] > 0]
            values[active_rows.any(axis=0)] = 0.0
        table = np.zeros(self.keep.shape)
        table[self.keep] = values
        self._repair_signs(table)
        if isinstance(constraints, Summed):
            self._repair_sum(table, constraints)

        # The envelope theorem: each row of the sum is linear in the weights.
        by_coefficient = (-2 * multipliers[signs:] @ rows[signs:]) * values
        gradient = np.bincount(self.equation, by_coefficient, self.layout.n)
        return _Solution(table, cost, gradient)

    def _solve_dual(self, rows: Array, bounds: Array) -> tuple[Array, Array, float]:
        """Return the multipliers, the coefficients and the rise of χ², under `rows @ θ ≥ bounds`.

        The feasible set is a cone about an apex at which all conditions are equalities. Projecting
        on it is non-negative least squares in the multipliers.
        """
        target = self.model.estimate
        if (rows @ target >= bounds).all():
            return np.zeros(len(rows)), target.copy(), 0.0

        apex = np.zeros(len(target))
        if bounds.any():
            # Only a state's own terms can be negative, so these meet each bound that is not 0.
            is_own = ~self.is_inflow[self.keep]
            apex[is_own] = np.linalg.lstsq(rows[:, is_own], bounds)[0]

        whitened_rows = linalg.solve_triangular(self.factor, rows.T, lower=True)
        norms = np.linalg.norm(whitened_rows, axis=0)
        to_apex = self.factor.T @ (apex - target)
        max_iterations = _NNLS_ITERATIONS_PER_ROW * len(rows)
        try:
            scaled, _ = optimize.nnls(whitened_rows / norms, to_apex, maxiter=max_iterations)
        except RuntimeError as error:
            raise ArithmeticError(str(error)) from error
        multipliers = scaled / norms
        whitened_step = whitened_rows @ multipliers
        values = target + linalg.solve_triangular(self.factor.T, whitened_step)
        return multipliers, values, whitened_step @ whitened_step

    def _limits(self, rules: Summed, keep: Array) -> Array:
        """Return the most that each term's coefficient in `W'` may be, at each corner."""
        layout = self.layout
        if rules.closed:
            return np.zeros(layout.size)
        state_degree = layout.degrees[0, : layout.width]
        limits = np.where(state_degree == 2, 0.0, np.inf)

        # Each state is damped by its square if that term is kept, or else by its linear term.
        states = np.arange(layout.n)
        i, j = terms.pairs(layout.n)
        square_terms = 1 + layout.n + np.flatnonzero(i == j)
        linear_terms = 1 + states
        damping_terms = np.where(keep[states, square_terms], square_terms, linear_terms)
        least_loss = -rules.floor * np.array(rules.weights)
        limits[damping_terms] = np.where(keep[states, damping_terms], least_loss, np.inf)
        return np.tile(limits, layout.blocks)

    def _repair_signs(self, table: Array) -> None:
        """Raise to 0 the inflows that rounding has left below it at some corner, in place."""
        layout = self.layout
        shortfall = np.maximum(-at_corners(table, layout).min(axis=1), 0)
        kept_inflows = inflows(layout) & self.keep[:, : layout.width]
        # The first block has no parameter as a factor, so it moves all corners alike.
        table[:, : layout.width] += np.where(kept_inflows, shortfall, 0.0)

    def _repair_sum(self, table: Array, rules: Summed) -> None:
        """Make each coefficient of `W'` keep its limit with the margin, in place."""
        layout = self.layout
        n = layout.n
        weights = np.array(rules.weights)
        magnitudes = abs(layout.to_corners) @ abs(table).reshape(n, layout.blocks, -1)
        margins = rules.margin * (weights @ magnitudes.reshape(n, -1))
        rates = weights @ at_corners(table, layout).reshape(n, -1) + margins
        excess_at_corners = rates - self._limits(rules, self.keep)
        excess = excess_at_corners.reshape(layout.blocks, -1).max(axis=0)

        first_block = table[:, : layout.width]
        kept_own = self.keep[:, : layout.width] & ~inflows(layout)
        losses = np.where(kept_own, abs(first_block) * weights[:, None], -1.0)
        for term in np.flatnonzero(excess > 0):
            if kept_own[:, term].any():
                # The largest loss takes on the excess.
                state = losses[:, term].argmax()
                first_block[state, term] -= excess[term] / weights[state]
            elif not layout.parameters:
                # With no loss to balance them, the gains are only rounding.
                first_block[:, term] = 0.0
