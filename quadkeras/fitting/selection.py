"""Choosing terms by statistics, on a quadratic model of χ²."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import term_factors
from quadkeras.utils.typing import Array

BALANCES = ("conserved", "lossless")


@dataclass(frozen=True)
class Elimination:
    """How far the search for terms goes.

    Attributes:
        slack: how far, in scaled coefficients, a soft energy balance may be off. Its linearisation
            errs by less.
        restarts: the most terms that are each forbidden in turn, to escape a wrong greedy choice.
        trades: the most pairs of groups that are exchanged.
        same: equivalent models' slopes differ by less than this share.
    """

    slack: float = 1e-3
    restarts: int = 30
    trades: int = 300
    same: float = 0.02


_RULES = Elimination()


@dataclass(frozen=True, eq=False)
class Quadratic:
    """`χ² ≈ const + (θ − estimate)ᵀ information (θ − estimate)`, for flattened coefficients.

    Selection keeps no negative value of a coefficient that is `signed`.
    """

    estimate: Array
    information: Array
    signed: Array | None = None

    def given(self, known: Array) -> "Quadratic":
        """The model with `θᵀ known θ` added to its χ²."""
        information = self.information + (known + known.T) / 2
        step = linalg.cho_solve(linalg.cho_factor(information), known @ self.estimate)
        return Quadratic(self.estimate - step, information)

    def on(self, keep: Array) -> "Quadratic":
        """The model of the coefficients in `keep`, when the others are zero."""
        information = self.information[np.ix_(keep, keep)]
        pull = self.information[np.ix_(keep, ~keep)] @ self.estimate[~keep]
        step = linalg.cho_solve(linalg.cho_factor(information), pull)
        return Quadratic(self.estimate[keep] + step, information)

    def excess(self, coefficients: Array) -> float:
        step = coefficients.ravel() - self.estimate
        return float(step @ self.information @ step)


def score(model: Quadratic, keep: Array, price: float) -> float:
    """The least χ² with only the terms in `keep`, plus a `price` for each."""
    values = np.zeros(len(keep))
    values[keep] = model.on(keep).estimate
    return model.excess(values) + price * int(keep.sum())


def select(model: Quadratic, required: Array, price: float) -> Array:
    """The terms worth their `price`: backward elimination, restarted without each survivor."""
    everything = np.ones(len(required), bool)
    best, alone = _eliminate(model, everything, required, price), _wald(model, everything)
    least, tried = score(model, best, price), required.copy()
    for _ in range(_RULES.restarts):
        # A term that no others can stand in for is in every good model.
        doubtful = np.flatnonzero(best & ~tried & (alone < least))
        if not len(doubtful):
            break
        tried[doubtful[0]] = True
        other = _eliminate(model, np.arange(len(best)) != doubtful[0], required, price)
        other = _eliminate(model, other, required, price)
        if (value := score(model, other, price)) < least - 1e-6:
            best, least = other, value
    return best


def exchanged(model: Quadratic, required: Array, price: float, groups: Array) -> Array:
    """`select`, then trades of one of the `groups` of terms for another, while those gain.

    With hardly more samples than terms, elimination alone is led astray early.
    """

    def trades(keep: Array) -> Iterator[Array]:
        yield from (keep | new for new in groups)
        used = groups[(groups & keep).any(axis=1)]
        if len(used) * len(groups) <= _RULES.trades:
            yield from (keep & ~old | new | required for old in used for new in groups)

    def improved(keep: Array) -> tuple[float, Array]:
        least, better = score(model, keep, price), True
        while better:
            better = False
            for start in trades(before := keep):
                if start.tobytes() not in seen:
                    seen.add(start.tobytes())
                    other = _eliminate(model, start, required, price)
                    if (other != before).any() and (value := score(model, other, price)) < least:
                        least, keep, better = value, other, True
                if better and (before & ~start).any():  # trades are many, so the first gain does
                    break
        return least, keep

    seen, starts = set[bytes](), (select(model, required, price), required)
    return min(map(improved, starts), key=lambda pair: pair[0])[1]


def sparsest(table: Array, features: Array, allowed: Array, required: Array) -> Array:
    """`table`, with several terms traded for one wherever the slopes at `features` stay the same.

    A constant sum of states makes many models equivalent, and elimination ends at any of them.
    """
    found, gram = table.copy(), features.T @ features
    gram += 1e-12 * np.diag(np.diag(gram))
    for row, may, must in zip(found, allowed, required, strict=True):
        # A term is worth as much as a change of the slopes by the share `same`.
        model = Quadratic(row.copy(), gram / (_RULES.same**2 * (row @ gram @ row) + 1e-300))
        each = np.eye(len(row), dtype=bool)
        for new, old in product(each[may & (row == 0)], each[~must & (row != 0)]):
            keep = _eliminate(model, ((row != 0) | new) & ~old, must | new, 1.0)
            if score(model, keep, 1.0) < np.count_nonzero(row) - 0.5:
                row[:], row[keep] = 0.0, model.on(keep).estimate
    return found


def stand_ins(model: Quadratic, keep: Array, required: Array, price: float) -> list[int]:
    """The kept terms that a model about as good and as small does without."""
    everything, least = np.ones(len(keep), bool), score(model, keep, price)
    doubtful = np.flatnonzero(keep & ~required & (_wald(model, everything) < least))
    return [
        int(term)
        for term in doubtful[: _RULES.restarts]
        if score(model, _eliminate(model, np.arange(len(keep)) != term, required, price), price)
        < least + price / 3
    ]


def balanced(model: Quadratic, columns: Array, layout: Layout, balance: str) -> Quadratic:
    """`model` with the knowledge that some energy `Σ q_i x_i²` is lossless, or conserved.

    Data from one level of an invariant cannot tell it from a constant. The balance can.
    """
    n, k = layout.n, len(layout.inputs)
    row, term = np.divmod(columns, layout.size)
    # How often each state, input and parameter is a factor of a term's share of the energy's rate.
    places = n + k + len(layout.parameters)
    powers = np.array(
        [np.bincount(np.array(f, int), minlength=places) for f in term_factors(layout)]
    )
    factors = (powers[term] + np.eye(n, places, dtype=int)[row]).T
    degree, forced = layout.degrees[:, term]
    counts = (degree + forced == 2) | (balance == "conserved") & (forced == 0)
    _, cubic = np.unique(factors[:, counts], axis=1, return_inverse=True)
    sums = np.zeros((cubic.max(initial=-1) + 1, len(columns)))
    sums[cubic, np.flatnonzero(counts)] = 1.0
    covariance = linalg.cho_solve(linalg.cho_factor(model.information), np.eye(len(columns)))
    q, values, owner = np.ones(n), model.estimate, np.eye(n)[row]
    for _ in range(25):
        C = sums * q[row]
        by_q = C * values @ owner @ (np.eye(n) - 1 / n)
        spread = C @ covariance @ C.T
        slack = (_RULES.slack**2 + 1e-12 * np.trace(spread)) * np.eye(len(C))
        pull = np.linalg.solve(spread + slack + by_q @ by_q.T, C @ model.estimate)
        values, step = model.estimate - covariance @ C.T @ pull, -by_q.T @ pull
        if abs(step).max() < 1e-6:
            break
        q = np.clip(q * np.exp(step / max(abs(step).max(), 1)), 1e-3, 1e3)
    return model.given(C.T @ np.linalg.solve(_RULES.slack**2 * np.eye(len(C)) + by_q @ by_q.T, C))


def _restricted(model: Quadratic, keep: Array) -> tuple[Array, Array]:
    """The best values of the kept terms, and `F` with their covariance `F Fᵀ`."""
    part = model.on(keep)
    return part.estimate, linalg.lapack.dtrtri(linalg.cholesky(part.information))[0]


def _wald(model: Quadratic, keep: Array) -> Array:
    values, root = _restricted(model, keep)
    return values**2 / (root**2).sum(axis=1)


def _eliminate(model: Quadratic, keep: Array, required: Array, price: float) -> Array:
    """Drop the term with the smallest Wald statistic while that is below `price`."""
    keep = keep.copy()
    while keep.any():
        left = np.flatnonzero(keep)
        values, root = _restricted(model, keep)
        # Factoring anew after a third of the terms keeps the matrices small and accurate.
        for _ in range(len(left) // 3 + 1):
            variance = np.einsum("ij,ij->i", root, root)
            open_ = keep[left] & ~required[left]
            wald = np.where(open_, values**2 / np.where(open_, variance, 1), np.inf)
            if model.signed is not None:
                wald[open_ & model.signed[left] & (values < 0)] *= -1
            k = int(np.argmin(wald))
            if wald[k] >= price:
                return keep
            shared = root @ root[k] / variance[k]
            values, root = values - shared * values[k], root - np.outer(shared, root[k])
            keep[left[k]] = False
    return keep


def placed(values: Array, where: Array) -> Array:
    """An array like `where` with `values` at its true entries, and zeros elsewhere."""
    table = np.zeros(where.shape, values.dtype)
    table[where] = values
    return table
