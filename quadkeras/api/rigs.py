"""The quadratic model with hidden states against a rig's other models, and the winner's outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quadkeras.algorithms.rigs import LINEAR, Candidate, RigSearch, agree
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.form_classes import as_it_is
from quadkeras.api.noise import with_noise
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.searching import Contender
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.folds import CrossValidation
from quadkeras.fitting.rigs.formulas import RigFormulas
from quadkeras.fitting.rigs.held_out_noise import is_plausible, with_noise_of
from quadkeras.fitting.rigs.model import RigModel
from quadkeras.fitting.rigs.training import covariance_of
from quadkeras.fitting.runs import Runs, some_states, typical_step
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.training import TrainingData
from quadkeras.fitting.validator import Forecaster
from quadkeras.layers import CLASSES
from quadkeras.results.excerpts import listed
from quadkeras.results.fitted import FittedModel
from quadkeras.results.form_record import form_record
from quadkeras.results.linear_rival import rival_entry
from quadkeras.systems.driven import System, layout_of, midway_field
from quadkeras.systems.naming import default_names
from quadkeras.utils.typing import Array

_DAMPED = (
    "Fits to different parts of the record disagree about its slowest motion, so this model is "
    "damped until they agree. It may forget too soon, and be no use for long forecasts. Log a "
    "longer run with slower inputs, or give the physics in equations=."
)
# A stable linear part has these classes, wherever it rests.
_CLASSES = ("auto", "trapping", "none")
# A model of the quadratic search that is linear itself stands within this factor of the best.
_AS_GOOD = 1.1
# One that is quadratic stands within this factor of a saturating one, as it holds beyond the data.
_WORTH_EXTRAPOLATING = 1.25
# Where no model keeps track of whole blocks, as under chaos, the quadratic one stands if it errs by
# less than this share of the linear one on shorter forecasts.
_FAR_BETTER = 0.5
# On the long ones it may be out of phase, which gives an error of √2, but no worse,
_OUT_OF_PHASE = 1.7
# unless it is unstable enough to magnify an error so many times. A drifting integrator is not.
_UNSTABLE_GROWTH = 1e4


@dataclass(frozen=True, eq=False)
class Choice:
    """What cross-validation has chosen.

    Attributes:
        winner: None if the quadratic search's model stands.
        validation: that of the model that is returned.
        record: for the solution's metadata.
        data: as the `search` has them.
        contender: the model of a fresh quadratic search that stands, if one does.
    """

    search: RigSearch
    winner: Candidate | None
    validation: CrossValidation
    record: dict[str, Any]
    data: Prepared
    contender: Contender | None = None


def cross_validated(
    problem: Problem, data: Prepared, contenders: Sequence[Contender]
) -> Choice | None:
    """Compare the quadratic search's `contenders`, in turn, with linear and saturating models.

    Returns:
        None if the problem is no rig's, or its data are too few to be split.
    """
    layout = problem._layout
    is_open = problem.hidden == "auto" or problem.terms == "auto"
    is_rig = layout.inputs and not layout.parameters and problem._basis is None
    if not (contenders and is_open and is_rig and problem._stability in _CLASSES):
        return None
    first, *others = contenders
    hidden = None if problem.hidden == "auto" else int(problem.hidden)
    search = RigSearch.of(first.task.search, data.runs, data.scaling, hidden)
    if search is None:
        return None
    with surviving():
        if _follows_only_briefly(problem, first, search.linear.central):
            return None
        best = search.best() if problem.terms == "auto" else search.linear
        # A model that loses on the runs that it was fitted to will lose on the blocks too.
        promising = [each for each in others if each.fit.score[0] < best.error]
        for contender in (first, *promising):
            system = contender.fit.system
            own = _validation_of(contender.task, contender.fit, search)
            if own is not None and _stands(system, own, best, search):
                kind = LINEAR if _is_linear(system) else "quadratic"
                record = _record(kind, own, search, problem, data)
                return Choice(search, None, own, record, data, contender)
        record = _record(best.kind, best.validation, search, problem, data)
        return Choice(search, best, best.validation, record, data)
    return None


def cross_validated_again(
    problem: Problem, data: Prepared, task: Task, earlier: FittedModel, fit: Fit | None
) -> Choice | None:
    """Do as `cross_validated`, but only for the kind and the orders of an `earlier` model.

    Args:
        problem: what is solved.
        data: its scaled runs.
        task: of those.
        earlier: a model that cross-validation has chosen.
        fit: its refit, if it is the quadratic search's.

    Returns:
        None if the data are too few to be split, or if `fit` cannot be repeated for each fold.
    """
    entry = earlier.model.metadata["cross_validation"]
    hidden = entry["linear_states"] - problem._n
    search = RigSearch.of(task.search, data.runs, data.scaling, hidden)
    if search is None:
        return None
    search.delay = earlier._snapshot.observation.delay
    if fit is None:
        winner = search.of_kind(entry["kind"], earlier.system.n)
        validation: CrossValidation | None = winner.validation
    else:
        winner = None
        validation = _validation_of(task, fit, search)
    if validation is None:
        return None
    record = _record(entry["kind"], validation, search, problem, data)
    return Choice(search, winner, validation, record, data)


def _follows_only_briefly(problem: Problem, contender: Contender, linear: Forecaster) -> bool:
    """Say whether a model is far the better on short forecasts, when no long ones are possible."""
    task, fit, _ = contender
    validator = task.search.validator
    level = task.search.level
    if level == 0:
        return False
    # The right model of an unstable plant runs away, where a stable one can only mimic the loop.
    may_run_away = problem.stability != "bounded" and _is_unstable(task, fit)
    if fit.score[0] > _OUT_OF_PHASE and not may_run_away:
        return False
    parts = validator.parts(level)[0]
    errors = [
        validator.misfit(parts, validator.forecasts(f, parts)) for f in (fit.forecast, linear)
    ]
    return errors[0] < _FAR_BETTER * errors[1]


def _is_unstable(task: Task, fit: Fit) -> bool:
    """Say whether `fit`, linearised amid the data, rules out a forecast of the longest horizon."""
    runs = task.training.runs
    middle = some_states(runs).mean(axis=0) if fit.observation is None else fit.observation.mean
    rate = np.linalg.eigvals(midway_field(fit.system).jacobian(middle)).real.max()
    horizon = task.search.validator.horizons[0] * typical_step(runs)
    return bool(rate * horizon > np.log(_UNSTABLE_GROWTH))


def _validation_of(task: Task, fit: Fit, search: RigSearch) -> CrossValidation | None:
    """Repeat `fit` for each fold, and score it. Return None if that fails."""
    task.search.now("cross-validating the quadratic search's model")
    with surviving():
        members = []
        for kept in search.folds.kept:
            training = TrainingData(kept, task.training.scaling)
            members.append(fit.redo(replace(task, search=task.search.afresh(), training=training)))
        return search.folds.validate([member.forecast for member in members])
    return None


def _stands(system: System, own: CrossValidation, best: Candidate, search: RigSearch) -> bool:
    """Say whether the quadratic search's model stays, beside the `best` of the others."""
    if _is_linear(system):
        return agree(own) and own.error <= _AS_GOOD * best.error
    return search.beats_linear(own) and own.error <= _WORTH_EXTRAPOLATING * best.error


def _is_linear(system: System) -> bool:
    return not system.coefficients[:, layout_of(system).nonlinear_terms].any()


def _record(
    kind: str, validation: CrossValidation, search: RigSearch, problem: Problem, data: Prepared
) -> dict[str, Any]:
    """Return the entries on the winner's `kind`, and on the linear model that it has beaten."""
    linear = search.linear
    record: dict[str, Any] = {
        "cross_validation": {
            "kind": kind,
            "misfit": listed(validation.error),
            "linear_misfit": listed(linear.error),
            "linear_states": linear.n,
        }
    }
    if kind != LINEAR:
        sensors = replace(data.scaling, offset=np.zeros_like(data.scaling.offset))
        model = search.refitted(linear, data.runs)
        formulas = RigFormulas(model, search.runs[0], problem._layout, sensors)
        scaled = formulas.observation(linear.validation.residuals, typical_step(data.runs))
        observation = formulas.form.scaling.unscaled(scaled, problem._layout)
        record["linear_rival"] = rival_entry(formulas.form.user_table.system, observation)
    return record


def with_choice(outcome: Outcome, choice: Choice, data: Prepared) -> Outcome:
    """Return the `outcome` of a quadratic search that has stood, with what it was compared to."""
    outcome = replace(outcome, record={**outcome.record, **choice.record})
    if data is choice.data:
        outcome = _with_plausible_noise(outcome, choice)
        with surviving():
            return replace(outcome, linear=choice.search.without(choice.search.linear, data.kept))
    return outcome


def rig_outcome(
    problem: Problem, choice: Choice, data: Prepared, task: Task
) -> tuple[Prepared, Outcome]:
    """Fit the winner to all the data, prove it, and test it without the held-out parts.

    Args:
        problem: what is solved.
        choice: one that has a winner.
        data: scaled without an offset, since saturating terms belong to the user's own axes.
        task: of those.

    Returns:
        The data with a unit for each of the winner's states, and the outcome.
    """
    search = choice.search
    winner = choice.winner
    assert winner is not None
    task.search.progress.done("refitting on all the data")

    def formulas_of(model: RigModel) -> RigFormulas:
        return RigFormulas(model, search.runs[0], problem._layout, data.scaling)

    final = formulas_of(search.refitted(winner, choice.data.runs))
    form = final.form
    proven = as_it_is(problem, form.table.system)
    models = replace(task.search.models, scaling=form.scaling)
    if final.model.has_readout:  # No state is a measurement, so none has a column's name.
        taken = (*(problem._names or ()), *(problem._drive_names or ()))
        models = replace(models, names_of=lambda n: default_names("h", n, taken))
    task = replace(task, search=replace(task.search, models=models), kind=CLASSES[proven.stability])

    def as_fit(formulas: RigFormulas, system: System) -> Fit:
        observation = formulas.observation(winner.validation.residuals, typical_step(data.runs))
        mask = system.coefficients != 0
        fit: Fit = task.scored(system, lambda _: fit, mask=mask, observation=observation)
        return fit

    covariance = covariance_of(final.model, search.runs, winner.ridge)
    covariance *= np.outer(final.units, final.units)
    record = {**form_record(form, covariance, []), **choice.record}
    fit = as_fit(final, proven.system)
    outcome = Outcome(task, fit, None, record=record, is_form=True, held_out_noise=fit.observation)
    if search.is_damped and final.model.units.rates == search.linear.central.units.rates:
        outcome.warnings.append(_DAMPED)
    with surviving():
        kept = choice.data.kept
        tested = formulas_of(search.without(winner, kept))
        rival = tested.model if winner is search.linear else search.without(search.linear, kept)
        linear = _in_scaling(rival, data.scaling)
        outcome = replace(outcome, tested=as_fit(tested, tested.form.table.system), linear=linear)

    data = replace(data, scaling=form.scaling)
    if winner.kind == LINEAR:
        outcome = with_noise(problem, data, outcome, [task], may_refit=False)
    return data, _with_plausible_noise(outcome, choice)


def _with_plausible_noise(outcome: Outcome, choice: Choice) -> Outcome:
    """Replace a noise model that fails its tests, if its bands are implausible too.

    A likelihood fits the noise to single steps. If the model is wrong, that says nothing of long
    forecasts, so what the held-out blocks have left serves better.
    """
    observation = outcome.observation
    residuals = choice.validation.residuals
    step = typical_step(choice.data.runs)
    if observation is None or not outcome.findings:
        return outcome
    if is_plausible(outcome.fit.system, observation, residuals, step):
        return outcome
    record = {name: entry for name, entry in outcome.record.items() if name != "noise_kinds"}
    held_out_noise = with_noise_of(observation, residuals, step)
    return replace(
        outcome, observation=None, covariance=None, held_out_noise=held_out_noise, record=record
    )


def _in_scaling(model: RigModel, scaling: Scaling) -> Forecaster:
    """Return the forecaster of runs whose `scaling` differs from the model's in its offset."""
    shift = model.units.scaling.states(scaling.offset)

    def forecast(parts: Runs, rtol: float) -> list[Array]:
        own = [replace(part, x=part.x + shift, smooth=None) for part in parts]
        return [path - shift for path in model(own, rtol)]

    return forecast
