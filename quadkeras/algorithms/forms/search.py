"""The whole fit of a form: its starts, its terms, and ever longer windows."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from quadkeras.algorithms.deadline import Deadline
from quadkeras.algorithms.forms.constants import best_start, lengthened, window_lengths
from quadkeras.algorithms.forms.terms import Coefficients, Pool, TermSearch
from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.candidates import Candidate, Library, widening
from quadkeras.fitting.forms.form import Form, FreeTerm
from quadkeras.fitting.forms.guessing import guesses, known_states
from quadkeras.fitting.forms.least_squares import fitted, with_best_starts, with_fitted_starts
from quadkeras.fitting.forms.plan import Plan
from quadkeras.fitting.forms.record import Record
from quadkeras.fitting.forms.saved import SavedForm
from quadkeras.fitting.forms.weighting import reweighted
from quadkeras.fitting.runs import Runs, spread
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.thinning import thinned
from quadkeras.systems.expressions.program import evaluated
from quadkeras.utils.progress import Progress
from quadkeras.utils.typing import Array

# Starts are compared on windows up to this place among the lengths: one or two oscillations.
_COMPARED_AT = 2
# They are tried on about this many samples, or on so many of those windows if that is more.
_START_SAMPLES = 1500
_START_WINDOWS = 3
# The most measurements on which terms are chosen, and the most derivatives in any other fit.
_SEARCH_MEASUREMENTS = 12_000
_MOST_DERIVATIVES = 2e7
_SAMPLES = (1000, 50_000)
# Longer data are cut down to this many stretches, unless they exceed the limit by only this factor.
_STRETCHES = 4
_OVERSHOOT = 1.2
# A free term's coefficient has a prior this many times as wide as would make up a whole rate.
_PRIOR_WIDTH = 30.0
_DENSE_PRIOR_WIDTH = 5.0
# The sizes and ranges of the terms are taken from this many rows.
_SOME_ROWS = 2000


@dataclass(eq=False)
class FormSearch:
    """Fits the form of a `plan` to scaled `runs`.

    Attributes:
        best: the best model so far, for a search that is cut short.
        selection: the search for the terms, if they were chosen.
        rival: other terms that fit about as well as those of the result, if any do.
    """

    plan: Plan
    runs: Runs
    scaling: Scaling
    seed: int
    progress: Progress
    deadline: Deadline
    best: Attempt | None = field(default=None, init=False)
    selection: TermSearch | None = field(default=None, init=False)
    rival: tuple[FreeTerm, ...] | None = field(default=None, init=False)

    def with_terms(self, first: Coefficients | None = None) -> Attempt:
        """Return a fit that has the final terms. Their search may begin with some `first` ones."""
        plan = self.plan
        form = plan.equations.form
        record = self._record(self.runs, _SEARCH_MEASUREMENTS // len(form.outputs))
        lengths = window_lengths(form, record)
        states = np.nan_to_num(known_states(form, record), nan=1.0)
        if not plan.selects:
            terms = self._free_terms(map(Candidate, plan.terms), states, record, _DENSE_PRIOR_WIDTH)
            return self._started(form.with_terms(terms), lengths[: _COMPARED_AT + 1])

        offered = self._free_terms(map(Candidate, plan.required_terms), states, record)
        required = [term for term in offered if plan.is_required(term)]
        # The equations lack terms, so on longer windows they would be far off.
        attempt = restarted(self._started(form.with_terms(required), lengths[:1]), record)
        names = frozenset(term.name for term in required)
        self.selection = TermSearch(self._pools(attempt), names, self._show, self._note)
        attempt = self.selection.run(attempt, lengths, first)
        self.rival = self.selection.rival_of(attempt)
        self.progress.done(f"selected {len(attempt.form.terms)} terms")
        return attempt

    def resumed(self, earlier: SavedForm, mean: Array) -> Attempt:
        """Fit an `earlier` model's terms, from its constants and in windows of its length.

        Args:
            earlier: its terms and constants.
            mean: of its states. A hidden one is first sought there.
        """
        form = self.plan.equations.form.with_terms(earlier.terms)
        record = self._affordable_record(form, self.runs)
        states = known_states(form, record)
        states = np.where(np.isnan(states), mean, states)
        values = dict(zip(form.names, earlier.values, strict=True))
        length = min(earlier.length, record.longest_run)
        # The starts of short windows are easily found, and lead to those of longer ones.
        lengths = [each for each in window_lengths(form, record) if each < length] + [length]
        attempt = Attempt.along(form, record, values, lengths[0], states)
        if len(form.sensors) < form.n:
            attempt = with_best_starts(attempt)
        for each in lengths:
            attempt = with_fitted_starts(attempt.in_windows(each))
        return attempt

    def finished(self, attempt: Attempt) -> Attempt:
        """Fit the same terms on all the data, in the longest windows that they can follow."""
        best = self._on(attempt, self.runs)
        self._note(best)
        for longer in lengthened(best, window_lengths(best.form, best.record)):
            best = longer
            self._note(best)
            self._show(f"windows longer than {best.length} samples")
        best = _with_weights(best)
        self.progress.done(f"constants: misfit {best.misfit:.2e}")
        return best

    def refitted(self, attempt: Attempt, runs: Runs) -> Attempt:
        """Fit the same terms on other `runs`, in windows of the same length."""
        return _with_weights(self._on(attempt, runs))

    def _on(self, attempt: Attempt, runs: Runs) -> Attempt:
        """Fit the same terms on as many samples of `runs` as can be afforded."""
        return fitted(restarted(attempt, self._affordable_record(attempt.form, runs)))

    def _affordable_record(self, form: Form, runs: Runs) -> Record:
        affordable = _MOST_DERIVATIVES / form.n / (len(form.names) + form.n)
        return self._record(runs, int(np.clip(affordable, *_SAMPLES)))

    def _started(self, form: Form, lengths: list[int]) -> Attempt:
        self._show("trying starts")
        samples = max(_START_SAMPLES, _START_WINDOWS * lengths[-1])
        record = self._record(self.runs, samples, stretches=samples // lengths[-1])
        rng = np.random.default_rng(self.seed)
        starts = guesses(form, record, self.plan.equations.state_guesses, rng)
        return best_start(form, record, starts, lengths, self.deadline, self._note)

    def _record(self, runs: Runs, samples: int, stretches: int = _STRETCHES) -> Record:
        """Lay out about so many `samples` of `runs`."""
        if sum(map(len, runs)) > _OVERSHOOT * samples:
            return Record.of(thinned(runs, samples, stretches), self.scaling)
        return self._whole_record if runs is self.runs else Record.of(runs, self.scaling)

    @cached_property
    def _whole_record(self) -> Record:
        return Record.of(self.runs, self.scaling)

    def _pools(self, attempt: Attempt) -> list[Pool]:
        plan = self.plan
        record = attempt.record
        libraries = [Library("your terms", list(map(Candidate, plan.terms)))]
        if plan.is_automatic:
            states = known_states(attempt.form, record)
            states = np.where(np.isnan(states), attempt.states, states)
            libraries = widening(plan.layout, _some_points(states, record))

        pools: list[Pool] = []
        surcharges: dict[Candidate, float] = {}
        for name, candidates in libraries:
            # The more terms there are to choose from, the better the luckiest one fits by chance.
            distinct = len({candidate.template for candidate in [*surcharges, *candidates]})
            for candidate in candidates:
                surcharges.setdefault(candidate, 2 * math.log(distinct) if pools else 0.0)
            terms = self._free_terms(candidates, attempt.states, record, surcharges=surcharges)
            pools.append(Pool(name, terms))
        return pools

    def _free_terms(
        self,
        candidates: Iterable[Candidate],
        states: Array,
        record: Record,
        width: float = _PRIOR_WIDTH,
        surcharges: Mapping[Candidate, float] | None = None,
    ) -> list[FreeTerm]:
        """Return the `candidates` in each equation that may have them, with their priors."""
        candidates = list(candidates)
        motion = np.where(states.std(axis=0) > 0, states.std(axis=0), 1.0)
        # Far from 0, terms are nearly constant, and must be large to cancel each other.
        offset = max(np.max(states.mean(axis=0) ** 2 / motion**2), 1.0)
        rates = width * offset * motion / record.time
        formulas = [FreeTerm(0, *candidate).at({}) for candidate in candidates]
        sizes = np.sqrt(np.mean(evaluated(formulas, _some_points(states, record)) ** 2, axis=0))
        terms = []
        for equation in self.plan.equations.open:
            for candidate, size in zip(candidates, sizes.tolist(), strict=True):
                surcharge = surcharges[candidate] if surcharges else 0.0
                spread_of_prior = rates[equation] / size if 0 < size < np.inf else 1.0
                terms.append(FreeTerm(equation, *candidate, spread_of_prior, surcharge))
        return [term for term in terms if self.plan.allows(term)]

    def _show(self, stage: str) -> None:
        self.deadline.check(stage)
        self.progress.now(stage)

    def _note(self, attempt: Attempt) -> None:
        self.best = attempt


def _with_weights(attempt: Attempt) -> Attempt:
    weighted = reweighted(attempt)
    return attempt if weighted is attempt else fitted(weighted)


def _some_points(states: Array, record: Record) -> Array:
    return np.hstack([states, record.sampled])[spread(len(states), _SOME_ROWS)]


def restarted(attempt: Attempt, record: Record) -> Attempt:
    """Return the same model on another record, with new starts where it has no path yet."""
    if record.y is attempt.record.y:  # They differ at most in their weights.
        return attempt
    states = known_states(attempt.form, record)
    states = np.where(np.isnan(states), np.median(attempt.states, axis=0), states)
    _, new, old = np.intersect1d(record.labels, attempt.record.labels, return_indices=True)
    states[record.rows[new]] = attempt.states[attempt.record.rows[old]]

    lengths = [min(attempt.length, record.longest_run)]
    if not np.isin(record.labels, attempt.record.labels).all():
        shorter = window_lengths(attempt.form, record)
        lengths = [length for length in shorter if length < lengths[0]] + lengths
    starts = states[record.windows(lengths[0])[:-1]]
    moved = replace(attempt, record=record, length=lengths[0], starts=starts)
    for length in lengths:
        moved = with_fitted_starts(moved.in_windows(length))
    return moved
