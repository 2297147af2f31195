"""Choosing a form's free terms, from ever wider libraries for as long as the data pay for them.

About the present paths, the errors are linear in the coefficients of all candidates. Sets of terms
are proposed on that linear model, and each proposal is then fitted, and kept if it scores better.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from quadkeras.algorithms.forms.constants import is_long_enough
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.forms.attempt import Attempt, correlated_samples
from quadkeras.fitting.forms.form import FreeTerm
from quadkeras.fitting.forms.least_squares import fitted, units_of, with_sampled_starts
from quadkeras.fitting.forms.linearised import Linearised
from quadkeras.fitting.forms.subsets import Subset, Subsets
from quadkeras.fitting.forms.weighting import reweighted
from quadkeras.fitting.selection import term_price
from quadkeras.systems.expressions.domains import with_widths
from quadkeras.systems.expressions.tree import Expression
from quadkeras.utils.typing import Array

# The most rounds of proposals from one library, and the most proposals that a round fits.
_ROUNDS = 5
_PROPOSALS = 2
# The Gauss–Newton steps of each.
_TRIAL_STEPS = 10
# The most free terms, for each equation that may have any.
_TERMS_AN_EQUATION = 12
# Windows are lengthened until they raise the misfit by this factor. Beyond, the errors are no
# sensor noise, and further terms would be fitted to those.
_WORSE = 1.15
# Another set of terms is about as good if its score is within this: odds of 20 to 1.
_AMBIGUOUS = 6.0

# By each term's equation and formula.
Coefficients = Mapping[tuple[int, Expression], float]


@dataclass(frozen=True)
class Pool:
    """The candidates of one library, in every equation that may have them."""

    name: str
    terms: list[FreeTerm]


@dataclass(eq=False)
class TermSearch:
    """The search for the terms of one form.

    Attributes:
        pools: the libraries, in order. The first is always on offer.
        required: the names of the terms that must stay.
        show: is told what is tried next, and raises if the time is up.
        note: is told of each better model.
        rivals: the other terms that were fitted on the final windows.
    """

    pools: Sequence[Pool]
    required: frozenset[str]
    show: Callable[[str], None]
    note: Callable[[Attempt], None]
    rivals: list[Attempt] = field(default_factory=list)

    def run(self, attempt: Attempt, lengths: list[int], first: Coefficients | None) -> Attempt:
        """Return the best terms, fitted on the longest windows whose errors stay as small.

        Args:
            attempt: with the required terms alone.
            lengths: of the windows.
            first: terms of the first library that another search has found, to begin with.
        """
        attempt = fitted(attempt)
        if first:
            with surviving():
                given = self._with_terms(attempt, first)
                attempt = given if self._advantage(given, attempt) > 0 else attempt
        attempt = self._widened(attempt, until_white=True)
        for length in lengths:
            if length <= attempt.length:
                continue
            if is_long_enough(attempt):
                break
            longer = self._widened(fitted(attempt.in_windows(length)), until_white=True)
            # Disturbances add up in longer windows, and chance terms would be fitted to that.
            is_disturbed = longer.memory > 1 and attempt.memory == 1
            if is_disturbed or longer.misfit > _WORSE * attempt.misfit:
                break
            attempt = longer
        if (weighted := reweighted(attempt)) is not attempt:
            attempt = fitted(weighted)
        # A wider library may still explain the same with fewer terms.
        self.rivals.clear()
        best = self._widened(attempt, until_white=False)
        self.note(best)
        return best

    def rival_of(self, best: Attempt) -> tuple[FreeTerm, ...] | None:
        """Return terms that do about as well as those of `best`, and are no more."""
        own = {(term.equation, term.template) for term in best.form.terms}
        limit = self._score(best, best.memory) + _AMBIGUOUS
        close = [
            rival
            for rival in self.rivals
            if self._score(rival, best.memory) < limit
            and not own <= {(term.equation, term.template) for term in rival.form.terms}
        ]
        if not close:
            return None
        return min(close, key=lambda rival: self._score(rival, best.memory)).form.terms

    def beats(self, best: Attempt, other: Coefficients) -> bool:
        """Say whether `best` is clearly better than `other` terms of the first library."""
        if set(other) == {(term.equation, term.template) for term in best.form.terms}:
            return False
        return self._advantage(best, self._with_terms(best, other)) > _AMBIGUOUS

    def _with_terms(self, attempt: Attempt, other: Coefficients) -> Attempt:
        """Fit `other` terms of the first library, from the same starts."""
        terms = [term for term in self.pools[0].terms if (term.equation, term.template) in other]
        values = {term.name: other[term.equation, term.template] for term in terms}
        return fitted(with_sampled_starts(attempt.of_form(attempt.form.with_terms(terms), values)))

    def _advantage(self, first: Attempt, second: Attempt) -> float:
        """Return by how much the `first` attempt scores better."""
        memory = min(first.memory, second.memory)
        return self._score(second, memory) - self._score(first, memory)

    def supported(
        self, attempt: Attempt, vector: Array, covariance: Array, most: float = np.inf
    ) -> Attempt:
        """Drop at `most` so many terms that do not pay, by an estimate and its covariance."""
        form = attempt.form
        terms = list(form.terms)
        while optional := [term for term in terms if term.name not in self.required]:
            places = [form.names.index(term.name) for term in optional]
            margins = vector[places] ** 2 / covariance.diagonal()[places] - _prices(
                attempt, optional
            )
            if not margins.min() < 0 or len(form.terms) - len(terms) >= most:
                break
            place = places[margins.argmin()]
            terms.remove(optional[margins.argmin()])
            coupling = covariance[place] / covariance[place, place]
            vector = vector - coupling * vector[place]
            covariance = covariance - np.outer(coupling, covariance[place])
        if len(terms) == len(form.terms):
            return attempt
        values = dict(zip(form.names, np.clip(vector, *form.bounds).tolist(), strict=True))
        return attempt.of_form(form.with_terms(terms), values)

    def _widened(self, attempt: Attempt, until_white: bool) -> Attempt:
        """Try each library in turn, perhaps only until the errors are white."""
        in_use = {term.name for term in attempt.form.terms}
        for pool in self.pools:
            is_in_use = any(term.name in in_use for term in pool.terms)
            if until_white and attempt.memory == 1 and not (is_in_use or pool is self.pools[0]):
                continue
            self.show(f"{pool.name}, on windows of {attempt.length} samples")
            offered = [*self.pools[0].terms, *pool.terms]
            better = attempt
            with surviving():
                better = self._improved(attempt, offered)
            if better is not attempt:
                self.note(better)
                attempt = better
        return attempt

    def _improved(self, attempt: Attempt, offered: list[FreeTerm]) -> Attempt:
        """Replace the terms by better ones among those `offered`, for as long as there are any."""
        for _ in range(_ROUNDS):
            best = attempt
            for proposal in self._proposals(attempt, offered):
                # Some of its terms may yet be dropped, so their prices do not count against it.
                to_beat = best.deviance + best.memory * _prices(best, best.form.terms).sum()
                trial = fitted(proposal, most_steps=_TRIAL_STEPS, to_beat=to_beat)
                if trial.deviance > to_beat:
                    continue
                trial = self._pruned(trial)
                self.rivals.append(trial)
                if self._advantage(trial, best) > 1:
                    best = trial
            if best is attempt:
                break
            self.rivals.append(attempt)
            attempt = best
        return attempt

    def _score(self, attempt: Attempt, memory: float) -> float:
        return attempt.deviance / memory + float(_prices(attempt, attempt.form.terms).sum())

    def _pruned(self, attempt: Attempt) -> Attempt:
        """Drop the terms that do not pay once the constants inside the others have moved."""
        if not any(term.inner for term in attempt.form.terms):
            return attempt
        linearised = Linearised(attempt)
        units = units_of(linearised)
        information = linearised.information * np.outer(units, units)
        covariance = np.linalg.pinv(information, hermitian=True) * np.outer(units, units)
        fewer = self.supported(attempt, attempt.vector, attempt.memory * covariance, most=1)
        if fewer is attempt:
            return attempt
        smaller = fitted(fewer, most_steps=_TRIAL_STEPS)
        if self._score(smaller, attempt.memory) < self._score(attempt, attempt.memory):
            return self._pruned(smaller)
        return attempt

    def _proposals(self, attempt: Attempt, offered: list[FreeTerm]) -> list[Attempt]:
        """Return the attempts with other terms that the linear model expects most of."""
        model = _LinearModel(attempt, offered, self.required)
        subsets = model.subsets
        ranked = subsets.best(model.present)
        memory = model.memory_of(ranked[0])
        if memory > 1:
            subsets = replace(subsets, memory=memory)
            ranked = subsets.best(model.present)

        present_score = subsets.score(model.present)
        proposals = []
        kinds = {model.kinds_in(model.present)}
        for subset in ranked:
            # A constant inside is only near its best value, so such a term is expected to do worse.
            is_new = [model.terms[k].inner is not None for k in subset if k not in model.present]
            allowance = max(_AMBIGUOUS, 2 * subsets.prices.min() * any(is_new))
            if subsets.score(subset) > present_score + allowance:
                continue
            if model.kinds_in(subset) not in kinds:
                kinds.add(model.kinds_in(subset))
                proposals.append(model.attempt_of(subset))
            if len(proposals) == _PROPOSALS:
                break
        return proposals


class _LinearModel:
    """The errors of an attempt, as a linear function of the coefficients of many terms.

    Attributes:
        terms: the attempt's own, and then the others.
        present: the places of its own.
        subsets: their least squares, with the user's constants fitted anew for each set.
    """

    def __init__(self, attempt: Attempt, offered: list[FreeTerm], required: frozenset[str]) -> None:
        form = attempt.form
        record = attempt.record
        own = {term.name for term in form.terms}
        others = list({term.name: term for term in offered if term.name not in own}.values())
        self.attempt = attempt
        self.terms = [*form.terms, *others]
        self.present = tuple(range(len(form.terms)))

        points = np.hstack([attempt.states, record.sampled])
        formulas = with_widths([term.at({}) for term in others], points, {})
        further = [(term.equation, each) for term, each in zip(others, formulas, strict=True)]
        self._linearised = Linearised(attempt, further)
        J = self._linearised.jacobian
        own_places = [form.names.index(term.name) for term in form.terms]
        self._places = np.array([*own_places, *range(len(form.names), J.shape[1])], int)

        columns = J[:, self._places]
        target = self._linearised.residuals + J[:, own_places] @ attempt.vector[own_places]
        self._constants = np.arange(len(form.constants))
        of_constants = J[:, self._constants]
        norms = np.linalg.norm(of_constants, axis=0) + 1e-300
        self._solver = np.linalg.pinv(of_constants / norms, rcond=1e-8) / norms[:, None]
        if len(self._constants):
            columns = columns - of_constants @ (self._solver @ columns)
            target = target - of_constants @ (self._solver @ target)
        self._columns = columns
        self._target = target

        spreads = np.array([term.spread for term in self.terms])
        gram = columns.T @ columns
        gram[np.diag_indices_from(gram)] += spreads**-2.0
        self._norms = np.sqrt(gram.diagonal()) + 1e-300
        equations = np.array([term.equation for term in self.terms], int)
        self.subsets = Subsets(
            gram=gram / np.outer(self._norms, self._norms),
            moments=target @ columns / self._norms,
            total=float(target @ target + record.counts @ self._floor**2),
            count=len(target) - attempt.starts.size,
            prices=_prices(attempt, self.terms),
            equations=equations,
            required=tuple(k for k, term in enumerate(self.terms) if term.name in required),
            most=len(required) + _TERMS_AN_EQUATION * len(set(equations.tolist())),
        )

    @property
    def _floor(self) -> Array:
        return self.attempt.record.least_noise / self.attempt.noise

    def kinds_in(self, subset: Subset) -> tuple[tuple[int, int], ...]:
        """Return what tells one set from another, but for the constants inside its terms."""
        return tuple(sorted((self.terms[k].equation, id(self.terms[k].template)) for k in subset))

    def memory_of(self, subset: Subset) -> float:
        """Return for how many samples the errors that a set would leave stay correlated."""
        left = self._target - self._columns[:, subset] @ self._coefficients(subset)
        _, sensors = np.nonzero(self.attempt.record.is_measured)
        floors = enumerate(self._floor)
        return max(correlated_samples(left[sensors == sensor], floor) for sensor, floor in floors)

    def attempt_of(self, subset: Subset) -> Attempt:
        """Return the attempt with a set's terms, at the values that the linear model expects."""
        attempt = self.attempt
        linearised = self._linearised
        count = len(attempt.values)
        now = np.pad(attempt.vector, (0, linearised.jacobian.shape[1] - count))
        new = now.copy()
        new[self._places] = 0.0
        new[self._places[list(subset)]] = self._coefficients(subset)
        left = linearised.residuals - linearised.jacobian @ (new - now)
        new[self._constants] += self._solver @ left
        new[:count] = np.clip(new[:count], *attempt.form.bounds)

        values = dict(zip(attempt.form.names, new[:count].tolist(), strict=True))
        for k in subset:
            term = self.terms[k]
            values[term.name] = float(new[self._places[k]])
            if term.inner is not None:
                values.setdefault(term.inner_name, term.inner.guess)
        form = attempt.form.with_terms(self.terms[k] for k in subset)
        return replace(attempt.of_form(form, values), starts=linearised.starts_after(new - now))

    def _coefficients(self, subset: Subset) -> Array:
        return self.subsets.coefficients(subset) / self._norms[list(subset)]


def _prices(attempt: Attempt, terms: Sequence[FreeTerm]) -> Array:
    """Return the fall in χ² that each term must bring."""
    price = term_price(int(attempt.record.counts.sum()))
    return np.array([price * (1.5 if term.inner else 1.0) + term.surcharge for term in terms])
