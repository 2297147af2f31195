"""Choosing a rig's model by blocked cross-validation.

Linear models come first. A nonlinear one displaces the best of them only if it forecasts the
held-out blocks clearly better, and if its folds' models agree on inputs that none has seen.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from quadkeras.algorithms.search import CandidateSearch
from quadkeras.algorithms.task import Search
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.folds import FOLDS, MOST_STATES, CrossValidation, Folds
from quadkeras.fitting.rigs import families
from quadkeras.fitting.rigs.families import Family
from quadkeras.fitting.rigs.model import RigModel
from quadkeras.fitting.rigs.signs import signed
from quadkeras.fitting.rigs.stretches import RigUnits
from quadkeras.fitting.rigs.training import trained
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.subspace import linear_start
from quadkeras.fitting.thinning import thinned
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class RigRules:
    """How the search goes.

    Attributes:
        measurements: the most that it fits. The winner is then fitted to `final_measurements`.
        gain: a weaker ridge, or a further state of a nonlinear model, must cut the error so far.
        state_gain: each further state of a linear one must. Large ones win by luck more often.
        patience: the linear orders end after so many that do not.
        nonlinear_states: the highest order that gets nonlinear terms.
        nonlinear_orders: how many of the orders do, the best first.
        most_unknowns: a nonlinear model with more is not tried.
        ridges: on the nonlinear terms, strongest first.
        clearly: a nonlinear model must cut the error of a simpler kind to this share.
        agreement: the folds' models agree if they differ by at most this share of the motion.
        leaks: how many time constants of the slowest mode a run must hold. The first gives an
            integrator the leak that its proof needs. The others are for records that leave the slow
            motion open, as those of a controlled plant do.
        near_noise: within this factor of the noise, nothing further is tried.
        poor: a lost sign is sought only if the linear models err by more than this.
    """

    measurements: int = 6000
    final_measurements: int = 24_000
    gain: float = 0.95
    state_gain: float = 0.8
    patience: int = 3
    nonlinear_states: int = 5
    nonlinear_orders: int = 2
    most_unknowns: int = 250
    ridges: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    clearly: float = 0.9
    agreement: float = 0.25
    leaks: tuple[float, ...] = (0.02, 2.0, 8.0, 32.0)
    near_noise: float = 1.1
    poor: float = 0.3


_RULES = RigRules()
LINEAR = "linear"
_INPUT_CURVE = "linear, with a static curve at the input"
_OUTPUT_CURVE = "linear, with a static curve at the output"
_BOTH_CURVES = "linear, with static curves at the input and the output"
_PRODUCTS = "quadratic, with terms that saturate beyond the data"
_RECTIFIED = "linear, read by a sensor without a sign"
# The terms that each kind adds to a linear model, in turn.
_FAMILIES: dict[str, list[Family]] = {
    _INPUT_CURVE: [families.input_curves],
    _OUTPUT_CURVE: [families.output_curves],
    _BOTH_CURVES: [families.input_curves, families.output_curves],
    _PRODUCTS: [families.products],
}


@dataclass(frozen=True, eq=False)
class Candidate:
    """A `kind` of model, with one of its `members` fitted for each fold."""

    kind: str
    members: list[RigModel]
    ridge: float
    validation: CrossValidation

    @property
    def error(self) -> float:
        return self.validation.error

    @property
    def n(self) -> int:
        return self.members[0].n

    @property
    def central(self) -> RigModel:
        """The member whose forecasts lie nearest the others'."""
        return self.members[int(self.validation.distances.argmin())]


@dataclass(eq=False)
class RigSearch:
    """The candidates for scaled `runs`, which are those of the `folds`.

    Attributes:
        orders: of the linear models.
        delay: the inputs' dead times, if they are not to be estimated.
        is_damped: whether the linear models have needed a further leak.
    """

    search: Search
    runs: Runs
    folds: Folds
    scaling: Scaling
    orders: range
    delay: Array | None = None
    is_damped: bool = field(default=False, init=False)
    _linear_orders: list[Candidate] = field(default_factory=list, init=False)

    @classmethod
    def of(
        cls, search: Search, runs: Runs, scaling: Scaling, hidden: int | None
    ) -> "RigSearch | None":
        """Prepare a search for so many `hidden` states, or any. None if the data are too few."""
        r = runs[0].x.shape[1]
        some = _some(runs, _RULES.measurements)
        folds = Folds.of(some, np.random.default_rng(search.seed))
        orders = range(r, MOST_STATES + 1) if hidden is None else range(r + hidden, r + hidden + 1)
        return cls(search, some, folds, scaling, orders) if folds and orders else None

    @cached_property
    def linear(self) -> Candidate:
        """The best linear model, with the least leak at which its members agree."""
        leaks: CandidateSearch[float, Candidate] = CandidateSearch(
            self._linear_with, self.search.deadline, is_enough=lambda each: agree(each.validation)
        )
        leaks.run(_RULES.leaks)
        linear = leaks.results[-1] if leaks.results else leaks.best
        self.is_damped = len(leaks.record) > 1
        self._report(linear)
        return linear

    def best(self) -> Candidate:
        """Return the best of the linear model and those with saturating terms."""
        linear = self.linear
        if self._is_at_noise(linear):
            return linear
        found = [each for each in self._nonlinear() if self.beats_linear(each.validation)]
        best = min(found, key=lambda candidate: candidate.error, default=linear)
        if best is not linear:
            self._report(best)
        return best

    def of_kind(self, kind: str, n: int) -> Candidate:
        """Return the candidate of one `kind` with `n` states, and try no other."""
        if kind == LINEAR:
            return self.linear
        if kind == _RECTIFIED:
            found = self._rectified([n])
        else:
            found = [self._linear_of(self.linear.central.units, n)]
            for family in _FAMILIES[kind]:
                found = found and self._along_ridges(kind, family, found[0])
        if not found:
            raise ArithmeticError(f"no model could be trained that is {kind}")
        self._report(found[0])
        return found[0]

    def beats_linear(self, validation: CrossValidation) -> bool:
        """Say whether a nonlinear model is clearly better than the linear one, and to be trusted.

        Its members must agree, and differ by less than the linear model errs.
        """
        linear = self._least_linear_error
        is_trusted = agree(validation) and validation.disagreement <= linear
        return is_trusted and validation.error < _RULES.clearly * linear

    def refitted(self, candidate: Candidate, runs: Runs) -> RigModel:
        """Fit a candidate to all `runs`. If it strays from its members, keep the central one."""
        validation = candidate.validation
        with surviving():
            some = _some(runs, _RULES.final_measurements)
            model = trained(candidate.central, some, candidate.ridge)
            if validation.distance(self.folds.reply(model)) <= validation.distances.max():
                return model
        return candidate.central

    def without(self, candidate: Candidate, kept: Runs) -> RigModel:
        """Fit a candidate to the `kept` parts alone, so that the others can test it."""
        return trained(candidate.members[-1], _some(kept, _RULES.measurements), candidate.ridge)

    @property
    def _least_linear_error(self) -> float:
        """That of any order, so that further states cannot pass for a nonlinear gain."""
        return min(each.error for each in (self.linear, *self._linear_orders))

    @cached_property
    def _delay(self) -> Array:
        if self.delay is not None:
            return self.delay
        # A low order would take a lag for a dead time.
        r = self.runs[0].x.shape[1]
        with surviving():
            return linear_start(self.runs, max(r + 2, self.orders[0])).delay
        return np.zeros(len(self.runs[0].layout.inputs))

    def _linear_with(self, leak: float) -> Candidate:
        units = RigUnits.of(self.runs, self.scaling, self._delay, leak)
        orders: CandidateSearch[int, Candidate] = CandidateSearch(
            partial(self._linear_of, units),
            self.search.deadline,
            improves=_pays_for_states,
            is_enough=self._is_at_noise,
            patience=_RULES.patience,
        )
        orders.run(self.orders)
        best = orders.best
        self._linear_orders = orders.results
        return best

    def _linear_of(self, units: RigUnits, n: int) -> Candidate:
        self.search.now(f"cross-validating a linear model of {n} states")
        return self._validated(LINEAR, [_linear_model(self.runs, units, n)] * FOLDS, 0.0)

    def _nonlinear(self) -> Iterator[Candidate]:
        """Yield the best candidate of each family, from each of the best small linear models."""
        small = [each for each in self._linear_orders if each.n <= _RULES.nonlinear_states]
        # Of equally good ones, the smaller comes first.
        ranked = sorted(small, key=lambda each: each.error / _RULES.gain**each.n)
        may_have_readout = not self._delay.any()
        for linear in ranked[: _RULES.nonlinear_orders]:
            at_input = self._along_ridges(_INPUT_CURVE, families.input_curves, linear)
            yield from at_input
            if may_have_readout:
                yield from self._along_ridges(_OUTPUT_CURVE, families.output_curves, linear)
            if may_have_readout and at_input and _gains(at_input[0], linear):
                both = self._along_ridges(_BOTH_CURVES, families.output_curves, at_input[0])
                yield from (
                    each for each in both if each.error < _RULES.clearly * at_input[0].error
                )
            yield from self._along_ridges(_PRODUCTS, families.products, linear)
        has_one_sensor = self.runs[0].x.shape[1] == 1
        if may_have_readout and has_one_sensor and self._least_linear_error > _RULES.poor:
            yield from self._rectified([n for n in self.orders if n <= _RULES.nonlinear_states])

    def _along_ridges(self, kind: str, family: Family, base: Candidate) -> list[Candidate]:
        """Add a family's terms, and weaken their ridge while that pays. Return the best, if any."""
        variables = families.variables_of(base.central, self.runs)
        members = [family(member, variables) for member in base.members]
        if members[0].rates.size + members[0].free_outputs.sum() > _RULES.most_unknowns:
            return []

        def at(ridge: float) -> Candidate:
            self.search.now(f"cross-validating {base.n} states, {kind}, ridge {ridge:g}")
            return self._validated(
                kind, path.results[-1].members if path.results else members, ridge
            )

        path: CandidateSearch[float, Candidate] = CandidateSearch(
            at, self.search.deadline, improves=_gains, is_enough=self._is_at_noise, patience=2
        )
        path.run(_RULES.ridges)
        return [path.best] if path.results else []

    def _rectified(self, states: Sequence[int]) -> list[Candidate]:
        runs, floor = signed(self.runs)
        units = RigUnits.of(runs, self.scaling, self._delay, _RULES.leaks[0])

        def of_order(n: int) -> Candidate:
            self.search.now(f"cross-validating {n} states, {_RECTIFIED}")
            linear = _linear_model(runs, units, n)
            model = families.rectified(linear, families.variables_of(linear, runs), floor)
            return self._validated(_RECTIFIED, [trained(model, self.runs)] * FOLDS, 0.0)

        orders: CandidateSearch[int, Candidate] = CandidateSearch(
            of_order, self.search.deadline, improves=_gains, patience=2
        )
        orders.run(states)
        return [orders.best] if orders.results else []

    def _validated(self, kind: str, starts: Sequence[RigModel], ridge: float) -> Candidate:
        members = list(map(partial(trained, ridge=ridge), starts, self.folds.kept))
        return Candidate(kind, members, ridge, self.folds.validate(members))

    def _is_at_noise(self, candidate: Candidate) -> bool:
        """Say whether a candidate's errors are all but white, so that no model can do better."""
        residuals = candidate.validation.residuals
        squares = np.nanmean(np.concatenate(residuals) ** 2)
        differences = np.nanmean(np.concatenate([np.diff(each, axis=0) for each in residuals]) ** 2)
        return bool(squares < _RULES.near_noise**2 * differences / 2)

    def _report(self, candidate: Candidate) -> None:
        self.search.progress.done(
            f"{candidate.n} states, {candidate.kind}: cross-validated misfit {candidate.error:.2e}"
        )


def agree(validation: CrossValidation) -> bool:
    """Say whether the folds' models forecast much the same under inputs that none has seen."""
    return validation.disagreement <= _RULES.agreement


def _linear_model(runs: Runs, units: RigUnits, n: int) -> RigModel:
    """Identify a subspace model of `n` states, and train it on its simulations."""
    linear = linear_start([run.delayed(units.delay) for run in runs], n, late=False)
    start = families.with_statistics(families.from_linear(linear, runs, units), runs)
    return families.whitened(trained(families.whitened(start), runs))


def _pays_for_states(new: Candidate, best: Candidate) -> bool:
    return new.error < _RULES.state_gain ** (new.n - best.n) * best.error


def _gains(new: Candidate, best: Candidate) -> bool:
    return new.error < _RULES.gain * best.error


def _some(runs: Runs, measurements: int) -> Runs:
    """Return about so many `measurements` of `runs`, in few, long stretches."""
    return thinned(runs, measurements // runs[0].x.shape[1], stretches=FOLDS)
