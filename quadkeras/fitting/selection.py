"""Choosing terms by an information criterion, on a quadratic model of χ².

A set of terms scores `least χ² + price × number of terms`, and the lowest score wins. Near its
minimum χ² is a quadratic function of the coefficients, so trying a set of terms takes one linear
solve and no new fit. A set of terms is a boolean mask over the coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array

# The energy balances that `balanced` can impose.
BALANCES = ("conserved", "lossless")


@dataclass(frozen=True)
class SelectionRules:
    """How far the search for terms goes.

    Attributes:
        max_restarts: the most terms that are each forbidden in turn, to escape a wrong greedy
            choice.
        min_gain: a restart must lower the score by more than this, which is above its rounding.
        max_swaps: groups of terms are swapped only if there are at most this many pairs to try.
        same_slopes: equivalent models' slopes differ by less than this share.
        balance_slack: how far, in scaled coefficients, a soft energy balance may be off. Its
            linearisation errs by less.
        balance_iterations: the most Gauss–Newton steps on the weights of the energy.
        balance_tolerance: those steps end when no weight changes by this share.
        weight_range: the least and the largest weight of a state in the energy.
    """

    max_restarts: int = 30
    min_gain: float = 1e-6
    max_swaps: int = 300
    same_slopes: float = 0.02
    balance_slack: float = 1e-3
    balance_iterations: int = 25
    balance_tolerance: float = 1e-6
    weight_range: tuple[float, float] = (1e-3, 1e3)


_RULES = SelectionRules()
# The relative size of a ridge that keeps a singular matrix positive definite despite rounding.
_JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The model `χ² ≈ const + (θ − estimate)ᵀ information (θ − estimate)` of flat coefficients `θ`.

    Attributes:
        estimate: `(p,)`, the coefficients at the minimum.
        information: `(p, p)`, the inverse of their covariance.
        signed: a mask of the coefficients that selection drops if they are negative.
    """

    estimate: Array
    information: Array
    signed: Array | None = None

    def given(self, known: Array) -> "Quadratic":
        """Return the model with the prior `θᵀ known θ` added to its χ²."""
        information = self.information + (known + known.T) / 2
        step = linalg.cho_solve(linalg.cho_factor(information), known @ self.estimate)
        return Quadratic(self.estimate - step, information)

    def on(self, keep: Array) -> "Quadratic":
        """Return the model of the coefficients in the mask `keep`, when the others are zero."""
        information = self.information[np.ix_(keep, keep)]
        coupling = self.information[np.ix_(keep, ~keep)] @ self.estimate[~keep]
        step = linalg.cho_solve(linalg.cho_factor(information), coupling)
        return Quadratic(self.estimate[keep] + step, information)

    def excess(self, coefficients: Array) -> float:
        """Return how far χ² at `coefficients` lies above its minimum."""
        step = coefficients.ravel() - self.estimate
        return float(step @ self.information @ step)


def term_price(measurements: int) -> float:
    """Return the fall in χ² that a term must bring, to be kept."""
    return 2 * float(np.log(max(measurements, 8)))


def placed(values: Array, where: Array) -> Array:
    """Return an array shaped like the mask `where`, with `values` at its true entries, else 0."""
    table = np.zeros(where.shape, values.dtype)
    table[where] = values
    return table


def score(model: Quadratic, keep: Array, price: float) -> float:
    """Return the rise of χ² when only the terms in `keep` are fitted, plus `price` for each."""
    coefficients = np.zeros(len(keep))
    coefficients[keep] = model.on(keep).estimate
    return model.excess(coefficients) + price * int(keep.sum())


def select(model: Quadratic, required: Array, price: float) -> Array:
    """Choose terms by backward elimination, restarted without each surviving term in turn.

    Args:
        model: χ² over all candidate terms.
        required: a mask of the terms that must stay.
        price: by how much a term must lower χ² to be worth keeping.

    Returns:
        The mask of the set with the least `score` found.
    """
    everything = np.ones(len(required), bool)
    best = eliminate(model, everything, required, price)
    wald = _wald_statistics(model)
    best_score = score(model, best, price)
    tried = required.copy()
    for _ in range(_RULES.max_restarts):
        # If dropping a term alone costs more than the best score, it is in every good model.
        replaceable = np.flatnonzero(best & ~tried & (wald < best_score))
        if not len(replaceable):
            break
        term = replaceable[0]
        tried[term] = True
        trial = _eliminate_without(model, term, required, price)
        trial = eliminate(model, trial, required, price)
        trial_score = score(model, trial, price)
        if trial_score < best_score - _RULES.min_gain:
            best = trial
            best_score = trial_score
    return best


def exchanged(model: Quadratic, required: Array, price: float, groups: Array) -> Array:
    """Choose terms by a local search that adds a group of terms, or swaps one group for another.

    With hardly more samples than terms, elimination alone is led astray early. The search runs
    twice: from the result of `select`, and from the required terms alone.

    Args:
        model: χ² over all candidate terms.
        required: a mask of the terms that must stay.
        price: by how much a term must lower χ² to be worth keeping.
        groups: `(groups, terms)`, a mask a row.

    Returns:
        The mask of the set with the least `score` found.
    """
    visited: set[bytes] = set()
    results = [
        _local_search(model, start, required, price, groups, visited)
        for start in (select(model, required, price), required)
    ]
    _, best = min(results, key=lambda result: result[0])
    return best


def _local_search(
    model: Quadratic,
    start: Array,
    required: Array,
    price: float,
    groups: Array,
    visited: set[bytes],
) -> tuple[float, Array]:
    """Move to better neighbours while there are any, and return the last score and set.

    Each neighbour is pruned by elimination before it is scored. Those in `visited` are skipped, and
    the others are added to it.
    """
    best = start
    best_score = score(model, best, price)
    improved = True
    while improved:
        improved = False
        current = best
        for neighbour in _neighbours(current, required, groups):
            if neighbour.tobytes() not in visited:
                visited.add(neighbour.tobytes())
                trial = eliminate(model, neighbour, required, price)
                is_new = (trial != current).any()
                trial_score = score(model, trial, price) if is_new else np.inf
                if trial_score < best_score:
                    best = trial
                    best_score = trial_score
                    improved = True
            # All additions are tried. Swaps are many, so among them the first gain is enough.
            is_swap = (current & ~neighbour).any()
            if improved and is_swap:
                break
    return best_score, best


def _neighbours(keep: Array, required: Array, groups: Array) -> Iterator[Array]:
    """Yield `keep` with each group added, and then with each group swapped for one that it uses."""
    for added in groups:
        yield keep | added
    used = groups[(groups & keep).any(axis=1)]
    if len(used) * len(groups) <= _RULES.max_swaps:
        for removed, added in product(used, groups):
            yield (keep & ~removed) | added | required


def sparsest(table: Array, features: Array, allowed: Array, required: Array) -> Array:
    """Replace several terms of an equation by one, wherever its slopes on the data stay the same.

    A constant sum of states makes many models equivalent, and elimination ends at any of them.

    Args:
        table: `(n, terms)`, the coefficients.
        features: `(samples, terms)`, the terms' values on the data.
        allowed: like `table`, a mask of the terms that may be brought in.
        required: like `table`, a mask of the terms that must stay.

    Returns:
        A new table.
    """
    gram = features.T @ features
    gram += _JITTER * np.diag(np.diag(gram))
    sparse_table = table.copy()
    for row, allowed_row, required_row in zip(sparse_table, allowed, required, strict=True):
        _sparsify_equation(row, gram, allowed_row, required_row)
    return sparse_table


def _sparsify_equation(row: Array, gram: Array, allowed: Array, required: Array) -> None:
    """Try each swap of a used term for an unused one, and write those that save terms to `row`."""
    # In this χ², changing the slopes by the share `same_slopes` costs 1, and so does a term.
    price = 1.0
    tolerated = _RULES.same_slopes**2 * (row @ gram @ row) + 1e-300
    model = Quadratic(row.copy(), gram / tolerated)

    single_terms = np.eye(len(row), dtype=bool)
    unused = single_terms[allowed & (row == 0)]
    removable = single_terms[~required & (row != 0)]
    for added, removed in product(unused, removable):
        swapped = ((row != 0) | added) & ~removed
        keep = eliminate(model, swapped, required | added, price)
        # It must gain half a term's price, so that a set of the same size never wins.
        if score(model, keep, price) < np.count_nonzero(row) - price / 2:
            row[:] = 0.0
            row[keep] = model.on(keep).estimate


def stand_ins(model: Quadratic, keep: Array, required: Array, price: float) -> list[int]:
    """Find the kept terms that another model, about as good and as small, does without.

    Args:
        model: χ² over all candidate terms.
        keep: the mask of the chosen terms.
        required: a mask of the terms that must stay.
        price: by how much a term must lower χ² to be worth keeping.

    Returns:
        The indices of the terms without which the score rises by less than a third of `price`.
    """
    kept_score = score(model, keep, price)
    replaceable = np.flatnonzero(keep & ~required & (_wald_statistics(model) < kept_score))
    ambiguous = []
    for term in replaceable[: _RULES.max_restarts]:
        rival = _eliminate_without(model, term, required, price)
        if score(model, rival, price) < kept_score + price / 3:
            ambiguous.append(int(term))
    return ambiguous


def balanced(model: Quadratic, columns: Array, layout: Layout, balance: str) -> Quadratic:
    """Add to `model` the prior that some energy `Σ q_i x_i²` is lossless, or conserved.

    Data from one level of an invariant cannot tell it from a constant. The balance can.

    The balance is `C(q) θ = 0`, with a row for each monomial of the energy's rate that must vanish.
    The weights `q` are found by Gauss–Newton steps on `log q`. The prior then has the covariance
    `slack² I + J Jᵀ`, where `J = ∂(C θ) / ∂ log q` allows for other weights nearby.

    Args:
        model: χ² over the coefficients `θ` at `columns`.
        columns: their indices in the flattened table of coefficients.
        layout: the terms of that table.
        balance: `"lossless"` if the quadratic and bilinear terms add no energy, and `"conserved"`
            if the constant and linear ones add none either.

    Returns:
        The model with that prior.
    """
    n = layout.n
    equation = columns // layout.size
    in_equation = np.eye(n)[equation]
    sums = _energy_monomials(columns, layout, balance)
    identity = np.eye(len(sums))
    covariance = linalg.cho_solve(linalg.cho_factor(model.information), np.eye(len(columns)))
    # A common factor of the weights means nothing, so the steps on their logarithms sum to 0.
    centring = np.eye(n) - 1 / n

    q = np.ones(n)
    coefficients = model.estimate
    for _ in range(_RULES.balance_iterations):
        C = sums * q[equation]
        J = (C * coefficients) @ in_equation @ centring
        defect_covariance = C @ covariance @ C.T
        slack = (_RULES.balance_slack**2 + _JITTER * np.trace(defect_covariance)) * identity
        multipliers = np.linalg.solve(defect_covariance + slack + J @ J.T, C @ model.estimate)
        coefficients = model.estimate - covariance @ C.T @ multipliers
        log_step = -J.T @ multipliers
        largest = abs(log_step).max()
        if largest < _RULES.balance_tolerance:
            break
        # No weight changes by more than a factor of e in one step.
        q = np.clip(q * np.exp(log_step / max(largest, 1)), *_RULES.weight_range)

    prior_covariance = _RULES.balance_slack**2 * identity + J @ J.T
    return model.given(C.T @ np.linalg.solve(prior_covariance, C))


def _energy_monomials(columns: Array, layout: Layout, balance: str) -> Array:
    """Return which coefficients feed each monomial of the energy's rate that must vanish.

    A term of equation `i` adds `x_i` times itself to that rate.

    Returns:
        `(monomials, len(columns))`, of ones and zeros.
    """
    equation, term = np.divmod(columns, layout.size)
    # A monomial is known by its exponents of the states, the inputs and the parameters.
    variables = layout.n + len(layout.inputs) + len(layout.parameters)
    term_exponents = np.array(
        [np.bincount(np.array(each, int), minlength=variables) for each in layout.library.terms]
    )
    state_exponents = np.eye(layout.n, variables, dtype=int)
    exponents = (term_exponents[term] + state_exponents[equation]).T

    state_degree, input_degree = layout.degrees[:, term]
    must_cancel = state_degree + input_degree == 2
    if balance == "conserved":
        must_cancel |= input_degree == 0
    _, monomial = np.unique(exponents[:, must_cancel], axis=1, return_inverse=True)
    sums = np.zeros((monomial.max(initial=-1) + 1, len(columns)))
    sums[monomial, np.flatnonzero(must_cancel)] = 1.0
    return sums


def _restricted_fit(model: Quadratic, keep: Array) -> tuple[Array, Array]:
    """Return the best values of the kept terms, and a root `F` of their covariance `F Fᵀ`."""
    restricted = model.on(keep)
    root, _ = linalg.lapack.dtrtri(linalg.cholesky(restricted.information))
    return restricted.estimate, root


def _wald_statistics(model: Quadratic) -> Array:
    """Return each term's `value² / variance`: the rise of χ² if it alone is dropped."""
    values, root = _restricted_fit(model, np.ones(len(model.estimate), bool))
    return values**2 / (root**2).sum(axis=1)


def _eliminate_without(model: Quadratic, term: int, required: Array, price: float) -> Array:
    """Run backward elimination from all terms but one."""
    others = np.arange(len(required)) != term
    return eliminate(model, others, required, price)


def eliminate(model: Quadratic, keep: Array, required: Array, price: float) -> Array:
    """Run backward elimination from the terms in `keep`, and return the mask of those left.

    The term with the smallest Wald statistic is dropped while that is below `price`. Terms of a
    forbidden sign go first.
    """
    keep = keep.copy()
    while keep.any():
        active = np.flatnonzero(keep)
        values, root = _restricted_fit(model, keep)
        # Factoring anew after a third of the terms keeps the matrices small and accurate.
        for _ in range(len(active) // 3 + 1):
            variances = np.einsum("ij,ij->i", root, root)
            droppable = keep[active] & ~required[active]
            divisors = np.where(droppable, variances, 1)  # A dropped term's variance is 0.
            wald = np.where(droppable, values**2 / divisors, np.inf)
            if model.signed is not None:
                wald[droppable & model.signed[active] & (values < 0)] *= -1
            weakest = int(np.argmin(wald))
            if wald[weakest] >= price:
                return keep
            # Condition the others on that coefficient being zero: an update of rank one.
            gain = root @ root[weakest] / variances[weakest]
            values = values - gain * values[weakest]
            root = root - np.outer(gain, root[weakest])
            keep[active[weakest]] = False
    return keep
