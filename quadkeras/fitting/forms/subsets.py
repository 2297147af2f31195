"""Choosing a few of many candidate terms, on a linear model of the errors.

A set of terms scores `N log(RSS / N) / τ` plus their prices, for `N` measurements whose errors stay
correlated for `τ` samples. Rich libraries are so collinear that elimination alone is led astray.
So the search also adds and swaps terms, and builds each equation anew by a beam search.
"""

from dataclasses import dataclass, field

import numpy as np

from quadkeras.fitting import selection
from quadkeras.utils.typing import Array

Subset = tuple[int, ...]
# The sets that the beam keeps of each size, and the terms with which it tries to extend each.
_BEAM = 12
_BRANCHES = 6
# Elimination from all terms gives a further start if there are no more than this many.
_MOST_ELIMINATED = 320
# The most moves of one local search.
_MOST_MOVES = 200
# Of a column's square, this share is taken as its own however collinear it is: a rounding error.
_JITTER = 1e-13


@dataclass(frozen=True, eq=False)
class Subsets:
    """The least squares `‖target − columns @ c‖²`, with a ridge, over subsets of the columns.

    Attributes:
        gram: of the columns, with the ridge.
        moments: of the columns and the target.
        total: the target's square, plus an error that no term can explain.
        count: `N`.
        prices: of the columns.
        equations: the equation of each.
        required: the columns that every set has.
        most: the most terms in a set.
        memory: `τ`.
        scores: of the sets that have been reached, by a local search.
    """

    gram: Array
    moments: Array
    total: float
    count: int
    prices: Array
    equations: Array
    required: Subset
    most: int
    memory: float = 1.0
    scores: dict[Subset, float] = field(default_factory=dict, init=False)

    def best(self, present: Subset) -> list[Subset]:
        """Search from the `present` set, and return the sets that were found, the best first."""
        starts = [present, self.required]
        if len(self.moments) <= _MOST_ELIMINATED:
            starts.append(self._by_elimination())
        leader = min(map(self._improved, starts), key=self.score)
        for equation in np.unique(self.equations):
            rebuilt = map(self._improved, self._rebuilt(leader, equation))
            leader = min([leader, *rebuilt], key=self.score)
        return sorted(self.scores, key=self.score)

    def score(self, subset: Subset) -> float:
        """Return that of a set."""
        if subset not in self.scores:
            left = self.total - self.moments[list(subset)] @ self.coefficients(subset)
            self.scores[subset] = float(self._fit_score(left) + self.prices[list(subset)].sum())
        return self.scores[subset]

    def coefficients(self, subset: Subset) -> Array:
        """Return the best coefficients of a set."""
        return np.linalg.solve(self._block(subset), self.moments[list(subset)])

    def _block(self, subset: Subset) -> Array:
        block = self.gram[np.ix_(subset, subset)]
        return block + _JITTER * np.diag(block.diagonal())

    def _fit_score(self, left: Array | float) -> Array:
        return self.count / self.memory * np.log(np.maximum(left, _JITTER * self.total))

    def _neighbours(self, subset: Subset, with_swaps: bool = True) -> Array:
        """Return the scores `(1 + size, columns + 1)` of the sets one move away.

        Row `i + 1` drops the set's term `i`, and row 0 none. The last column adds none.
        """
        chosen = list(subset)
        inverse = np.linalg.inv(self._block(subset))
        values = inverse @ self.moments[chosen]
        W = inverse @ self.gram[chosen]
        # Of each column, the square and the moment of the part that the set does not explain.
        diagonal = self.gram.diagonal()
        own = (diagonal - np.sum(W * self.gram[chosen], axis=0))[None]
        moment = (self.moments - values @ self.gram[chosen])[None]
        left = np.array([self.total - values @ self.moments[chosen]])
        price = np.array([self.prices[chosen].sum()])
        if with_swaps:
            variances = inverse.diagonal()
            own = np.vstack([own, own + W**2 / variances[:, None]])
            moment = np.vstack([moment, moment + W * (values / variances)[:, None]])
            left = np.append(left, left + values**2 / variances)
            price = np.append(price, price - self.prices[chosen])

        gains = np.where(own > 100 * _JITTER * diagonal, moment**2 / np.maximum(own, 1e-300), 0.0)
        scores = self._fit_score(left[:, None] - np.pad(gains, ((0, 0), (0, 1))))
        scores += price[:, None] + np.append(self.prices, 0.0)
        scores[:, chosen] = np.inf
        if len(chosen) >= self.most:
            scores[0, :-1] = np.inf
        if with_swaps:
            scores[1:][np.isin(chosen, self.required)] = np.inf
        return scores

    def _improved(self, subset: Subset) -> Subset:
        """Add, drop or swap a term for as long as that lowers the score."""
        for _ in range(_MOST_MOVES):
            scores = self._neighbours(subset)
            scores[0, -1] = np.inf  # That is no move.
            row, column = divmod(int(scores.argmin()), scores.shape[1])
            if scores[row, column] == np.inf:
                break
            kept = [term for place, term in enumerate(subset) if place != row - 1]
            neighbour = tuple(sorted(kept + [column] * (column < len(self.moments))))
            if not self.score(neighbour) < self.score(subset):
                break
            subset = neighbour
        return subset

    def _rebuilt(self, subset: Subset, equation: int) -> list[Subset]:
        """Choose the terms of one equation anew, and return the best set of each size."""
        is_own = self.equations == equation
        others = tuple(term for term in subset if not is_own[term] or term in self.required)
        beam = [others]
        best = []
        for _ in range(len(subset) - len(others) + 1):
            extended = {}
            for member in beam:
                scores = np.where(is_own, self._neighbours(member, False)[0, :-1], np.inf)
                for column in np.argsort(scores)[:_BRANCHES].tolist():
                    if scores[column] < np.inf:
                        extended[tuple(sorted((*member, column)))] = scores[column]
            beam = sorted(extended, key=extended.__getitem__)[:_BEAM]
            best += beam[:1]
        return best

    def _by_elimination(self) -> Subset:
        everything = tuple(range(len(self.moments)))
        values = self.coefficients(everything)
        left = max(self.total - self.moments @ values, _JITTER * self.total)
        variance = self.memory * left / max(self.count - len(values), 1)
        model = selection.Quadratic(values, self._block(everything) / variance)
        is_required = np.isin(everything, self.required)
        kept = selection.eliminate(
            model, np.ones(len(values), bool), is_required, self.prices.min()
        )
        return tuple(np.flatnonzero(kept).tolist()) if kept.sum() <= self.most else self.required
