"""Least squares over positive systems, with or without a bounded weighted sum `W = wᵀx`.

For given weights all conditions are linear inequalities on the coefficients, so the nearest system
is one non-negative least-squares problem in their multipliers (Lawson and Hanson, Solving Least
Squares Problems, 1974).
"""

from dataclasses import dataclass, replace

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
class Seeking:
    """How far a bound is sought.

    Attributes:
        reweighing: the logarithm of how far the weights may move from counting scaled states alike.
        attempts: the most selections in search of terms that admit a bound.
    """

    reweighing: float = 5.0
    attempts: int = 3


_RULES = Seeking()


@dataclass(frozen=True)
class Summed(Constraints):
    """The positive class, with conditions on `W = weights @ x`.

    Attributes:
        closed: no coefficient of `W'` is positive. Otherwise that goes for the products of states,
            and each state's square, or else its linear term, is at most `−floor` in scaled units.
        margin: the share by which losses outweigh gains, so that `certify` can find the weights.
    """

    positive: bool = True
    weights: tuple[float, ...] = ()
    closed: bool = False
    margin: float = 1e-6
    floor: float = 1e-4


def total(scale: Array) -> Summed:
    """The plain total of the user's states never rises, where the fit divides them by `scale`."""
    return Summed(weights=tuple(scale / scale.max()), closed=True, margin=1e-12)


def of_regression(regression: Regression) -> Quadratic:
    """Its loss, as a model of all coefficients."""
    gram = regression.gram + 1e-14 * np.diag(np.diag(regression.gram))
    target = linalg.cho_solve(linalg.cho_factor(gram), regression.moments.T).T
    return Quadratic(target.ravel(), np.kron(np.eye(len(target)), gram))


def nearest_positive(
    model: Quadratic, layout: Layout, constraints: Constraints, keep: Array | None = None
) -> System:
    """The likeliest system that meets the `constraints`. `model` is over the terms in `keep`."""
    return system_from(_Program(model, layout, constraints, keep).solve(constraints)[0], layout)


def reweighed(model: Quadratic, layout: Layout, rules: Summed, keep: Array | None = None) -> Summed:
    """`rules`, with weights near theirs under which the conditions cost least."""
    program = _Program(model, layout, rules, keep)

    def moved(logs: Array) -> Summed:
        return replace(rules, weights=tuple(np.exp(logs - logs.max())))

    def cost(logs: Array) -> tuple[float, Array]:
        _, value, slope = program.solve(moved(logs))
        return np.log(value + 1e-300), slope / (value + 1e-300)

    start, limits = np.log(rules.weights), [(-2 * _RULES.reweighing, _RULES.reweighing)] * layout.n
    options = {"maxfun": 25, "ftol": 1e-4}
    return moved(optimize.minimize(cost, start, jac=True, bounds=limits, options=options).x)


def select_signed(
    model: Quadratic, allowed: Array, required: Array, layout: Layout, scale: Array, price: float
) -> Array:
    """Which of the `allowed` terms are worth their `price`, with no inflow below 0.

    A product of states that feeds one state and drains none rules out any bound. So a choice
    without such terms wins if it is about as good.
    """
    options, may = [], allowed.copy()
    gains, products = np.tile(inflows(layout), layout.blocks), layout.degrees[0] == 2
    must = np.zeros_like(allowed)
    must[allowed] = required
    for _ in range(_RULES.attempts):
        part, keep = model.on(may[allowed]), np.zeros_like(allowed)
        value, keep[may] = _selected(part, may, must[may], layout, scale, price)
        values = np.zeros(allowed.shape)
        values[may] = part.estimate
        free = keep & gains & products & ~(keep & ~gains).any(axis=0) & ~must
        options.append((value + model.excess(values[allowed]) + price * free.any(), keep[allowed]))
        if not free.any() or not (may := may & ~free).any() or options[-1][0] > options[0][0]:
            break
    return min(options, key=lambda option: option[0])[1]


def _selected(
    model: Quadratic, allowed: Array, required: Array, layout: Layout, scale: Array, price: float
) -> tuple[float, Array]:
    """The least score, and its terms. Under a conserved total, a loss and a gain count as one."""
    equation, term = np.nonzero(allowed)
    groups = term == np.unique(term)[:, None]
    sums = groups * scale[equation]
    sums /= np.linalg.norm(sums, axis=1, keepdims=True)
    # Firm beside the data's own information, but not so firm that rounding loses that.
    firmness = 100 * np.where(groups, np.diag(model.information), 0).max(axis=1, keepdims=True)
    known = sums.T @ (firmness * sums)
    closed, options = model.given(known + 1e-14 * np.diag(np.diag(known))), []
    for each, cost in (model, price), (closed, price / 2):
        if (base := model.excess(each.estimate)) < 2 * len(sums) + 30 or each is model:
            each = replace(each, signed=None if layout.parameters else inflows(layout)[allowed])
            keep = exchanged(each, required, cost, groups)
            options.append((base + score(each, keep, cost), keep))
    return min(options, key=lambda option: option[0])


def like(model: Quadratic, system: System, proof: Certificate, scale: Array) -> System | None:
    """The likeliest system with the terms of the scaled `system`, and a proof like `proof`."""
    rules = Constraints(positive=True)
    if proof.weights is not None:
        rules = Summed(weights=tuple(proof.weights * scale), closed=not proof.level)
    found = nearest_positive(model, layout_of(system), rules, system.coefficients != 0)
    own = certify(found, positive=True)
    return (
        found if own.kind == "positive" and (proof.level is None or own.level is not None) else None
    )


class _Program:
    """The conditions as `rows @ θ ≥ bounds`, on the kept coefficients `θ`."""

    def __init__(
        self, model: Quadratic, layout: Layout, constraints: Constraints, keep: Array | None
    ) -> None:
        self.layout, self.signed = layout, np.tile(inflows(layout), layout.blocks)
        self.keep = given = np.ones(self.signed.shape, bool) if keep is None else keep
        if isinstance(constraints, Summed):
            # A gain that no loss can balance is 0. Left in, it makes the multipliers ambiguous.
            losses = (given & ~self.signed).reshape(-1, layout.width).any(axis=0)
            self.keep = given & (np.tile(losses, layout.blocks) | (self._limits(constraints) > 0))
        self.model = model if self.keep[given].all() else model.on(self.keep[given])
        self.factor = linalg.cholesky(self.model.information, lower=True)
        self.equation, self.term = np.nonzero(self.keep)
        # The rows that give each term's coefficient at each corner, summed over the equations.
        self.sums = np.kron(layout.to_corners, np.eye(layout.width))[:, self.term]
        equation, term = np.nonzero(self.signed)
        signs = self.sums[term] * (equation[:, None] == self.equation)
        self.signs = signs[signs.any(axis=1)]

    def solve(self, constraints: Constraints) -> tuple[Array, float, Array]:
        """The table, its cost, and that cost's slope by the logarithms of the weights."""
        rows, bounds = self.signs, np.zeros(len(self.signs))
        if isinstance(constraints, Summed):
            w, limits = np.array(constraints.weights), self._limits(constraints)
            used = np.isfinite(limits) & self.sums.any(axis=1)
            rows = np.vstack([rows, -self.sums[used] * w[self.equation]])
            bounds = np.append(bounds, -limits[used])
        multipliers, values, cost = self._multipliers(rows, bounds)
        if not self.layout.parameters:  # These are 0 but for rounding.
            values[self.signs[multipliers[: len(self.signs)] > 0].any(axis=0)] = 0.0
        table = np.zeros(self.keep.shape)
        table[self.keep] = values
        pull = -2 * multipliers[len(self.signs) :] @ rows[len(self.signs) :] * values
        slope = np.bincount(self.equation, pull, self.layout.n)
        return self._mended(table, constraints), cost, slope

    def _multipliers(self, rows: Array, bounds: Array) -> tuple[Array, Array, float]:
        target, multipliers = self.model.estimate, np.zeros(len(rows))
        if (rows @ target >= bounds).all():
            return multipliers, target.copy(), 0.0
        # Only a state's own terms can be negative, so these meet each bound that is not 0.
        own = ~self.signed[self.keep]
        apex = np.zeros(len(target))
        if bounds.any():
            apex[own] = np.linalg.lstsq(rows[:, own], bounds)[0]
        whitened = linalg.solve_triangular(self.factor, rows.T, lower=True)
        sizes, gap = np.linalg.norm(whitened, axis=0), self.factor.T @ (apex - target)
        try:
            multipliers = optimize.nnls(whitened / sizes, gap, maxiter=20 * len(rows))[0] / sizes
        except RuntimeError as error:
            raise ArithmeticError(str(error)) from error
        step = whitened @ multipliers
        return multipliers, target + linalg.solve_triangular(self.factor.T, step), step @ step

    def _limits(self, rules: Summed) -> Array:
        """The most that each coefficient of `W'` may be, at each corner."""
        layout, n, w = self.layout, self.layout.n, np.array(rules.weights)
        if rules.closed:
            return np.zeros(layout.size)
        limits = np.where(layout.degrees[0, : layout.width] == 2, 0.0, np.inf)
        squares, states = 1 + n + np.flatnonzero(np.equal(*terms.pairs(n))), np.arange(n)
        damped = np.where(self.keep[states, squares], squares, 1 + states)
        limits[damped] = np.where(self.keep[states, damped], -rules.floor * w, np.inf)
        return np.tile(limits, layout.blocks)

    def _mended(self, table: Array, constraints: Constraints) -> Array:
        """`table` without what rounding has left of a violation, and with the margin."""
        layout = self.layout
        first, kept = table[:, : layout.width], self.keep[:, : layout.width]
        first += np.maximum(-at_corners(table, layout).min(axis=1), 0) * inflows(layout) * kept
        if isinstance(constraints, Summed):
            w = np.array(constraints.weights)
            sizes = w @ (
                abs(layout.to_corners) @ abs(table).reshape(layout.n, layout.blocks, -1)
            ).reshape(layout.n, -1)
            rates = w @ at_corners(table, layout).reshape(layout.n, -1) + constraints.margin * sizes
            excess = (rates - self._limits(constraints)).reshape(layout.blocks, -1).max(axis=0)
            # The largest loss takes it on. Where there is none, the gains are only rounding.
            losses = np.where(kept & ~inflows(layout), abs(first) * w[:, None], -1.0)
            for term in np.flatnonzero(excess > 0):
                if losses[k := losses[:, term].argmax(), term] >= 0:
                    first[k, term] -= excess[term] / w[k]
                elif not layout.parameters:
                    first[:, term] = 0.0
        return table
