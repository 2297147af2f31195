"""From a problem's data to the scaled runs that algorithms fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from quadkeras.api.problem import Problem
from quadkeras.coordinates.projection import squares
from quadkeras.fitting import holdout
from quadkeras.fitting.admm import solve_gram
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.grading import guessed, with_slope_weights
from quadkeras.fitting.inverse_model import is_randomly_forced
from quadkeras.fitting.regression import Regression, equations
from quadkeras.fitting.rest import are_amounts, own_rest
from quadkeras.fitting.roughness import is_rough, is_smoothed_noise, seems_rough
from quadkeras.fitting.runs import Drive, Run, Runs, complete, spread, typical_step
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.settings import Settings
from quadkeras.fitting.smoothing import penalties_of, with_guesses
from quadkeras.fitting.thinning import groups, thinned
from quadkeras.fitting.training import emphasised
from quadkeras.fitting.turbulence import is_turbulent
from quadkeras.fitting.validator import Validator
from quadkeras.systems.signals import with_time
from quadkeras.utils.typing import Array

# Choices and roll-outs use this many samples. Only the last regression reads more.
MOST_SAMPLES = 100_000


@dataclass(frozen=True)
class Preparing:
    """What counts as smooth, and as finely sampled.

    Attributes:
        unexplained: the share of clean slopes that quadrature may leave, as at an input's jumps.
        fine_step: in scaled time, about 300 samples an oscillation.
        for_statistics: the scaled length of a large model's long forecasts of turbulent data. They
            are costly, and serve only to show their size.
        forecasts: the most of its forecasts at one horizon.
        few_states: no more than this many get a linear inverse model only if they are a basis's.
        samples_a_term: so many serve to find where the largest systems rest, and no fewer than
            `least_samples` in all.
        tested_runs: so many tell whether the data of those systems are noisy.
    """

    unexplained: float = 0.01
    fine_step: float = 0.02
    for_statistics: float = 100.0
    forecasts: int = 32
    few_states: int = 6
    samples_a_term: int = 2
    least_samples: int = 5000
    tested_runs: int = 128


_RULES = Preparing()


@dataclass(frozen=True, eq=False)
class Prepared:
    """A problem's data, ready to fit.

    Attributes:
        runs: scaled, with smooth guesses if they are `rough`; of very long data, stretches.
        scaling: their units.
        whole: all runs as they came, which share the problem's arrays.
        rough: whether the data have gaps, or any kind of noise.
        kept: the parts of `runs` to fit.
        held: the parts that are held out, to make the choices.
        validator: scores a model by its forecasts of those.
        is_forced: whether random forcing keeps them in motion, so that they get a linear inverse
            model. They are then not `rough`, since the samples are the states.
    """

    runs: Runs
    scaling: Scaling
    whole: Runs
    rough: bool
    kept: Runs
    held: Runs
    validator: Validator
    is_forced: bool = False

    @property
    def is_thinned(self) -> bool:
        """Whether the data are so long that `runs` holds only stretches of them."""
        return sum(map(len, self.runs)) < sum(map(len, self.whole))

    def regression(self) -> Regression:
        """Return the regression on every sample, made without holding them all in scaled form."""
        parts = groups(self.whole, MOST_SAMPLES // 4)
        if self.rough:
            parts = map(partial(with_guesses, penalties=penalties_of(self.whole)), parts)
        return Regression.of(self.scaling.apply(run) for group in parts for run in group)


def prepare(
    problem: Problem,
    prunes: bool,
    keep_all: bool = False,
    holds_out: bool = True,
    hidden: bool = False,
    may_be_forced: bool = False,
) -> Prepared:
    """Smooth, scale and split a problem's data.

    Args:
        problem: what to fit.
        prunes: whether the algorithm sets terms to zero, which needs the user's own axes.
        keep_all: whether even very long data are kept whole.
        holds_out: whether parts are held out.
        hidden: whether the model will have hidden states.
        may_be_forced: whether a linear inverse model may take the place of the algorithm.
    """
    whole = list(in_coordinates(problem))
    runs = whole if keep_all else _stretches(whole)
    rough = _are_rough(runs, _has_common_unit(problem))
    is_forced = problem._is_forced
    if is_forced is None:
        is_forced = may_be_forced and rough and _is_forced(problem, runs)
    if is_forced:
        rough = False
    if rough:
        runs = guessed(runs)
        if problem._is_positive:  # a forecast from below 0 may run away
            runs = [replace(run, smooth=np.maximum(run.guess, 0)) for run in runs]
    if not any(complete(run.guess[:-1]).any() for run in runs):
        raise ValueError(
            "The states are never all measured near the same time, so no run has a start. "
            "Leave out the states that are mostly missing."
        )
    scaling = _scaling(problem, runs, prunes, hidden or is_forced)
    runs = with_slope_weights([emphasised(scaling.apply(run)) for run in runs])
    held: Runs
    if not holds_out:
        kept, held = runs, []
    elif problem._seen_marks is None:
        kept, held = holdout.split(runs)
    else:
        kept, held = holdout.split_unseen(runs, holdout.seen_until(whole, problem._seen_marks))
    # A run that is held out whole is its own replay.
    apart = held and not {run.index for run in kept} & {run.index for run in held}
    replayed = [] if apart else runs
    samples = 0 if hidden else Validator.samples
    validator = Validator(runs, held, replayed, np.diag(scaling.weights), samples=samples)
    if runs[0].slope_weights is not None:  # the unit of time is that of its quick beginning
        validator = replace(validator, longest=np.inf)
    elif not Settings.of(runs[0].layout).second_order and validator.is_turbulent:
        validator = replace(validator, longest=_RULES.for_statistics, count=_RULES.forecasts)
    return Prepared(runs, scaling, whole, rough, kept, held, validator, is_forced)


def in_coordinates(problem: Problem) -> Iterator[Run]:
    """Yield the runs to fit, not yet scaled. Without a basis, they share the data's arrays."""
    data = problem._data
    projections = problem._projected()
    for k, (states, times) in enumerate(zip(data.states, data.times, strict=True)):
        if projections is None:
            slopes = data.derivatives[k] if data.derivatives else None
            run = Run(states, times, slopes, norms=squares(states))
        else:
            projected = projections[k]
            run = Run(projected.z, times, projected.slopes, projected.lost, projected.norms)
        extra_terms = problem._layout.extra_terms
        yield replace(run, drive=_drive_of(problem, k), index=k, extra_terms=extra_terms)


def _drive_of(problem: Problem, k: int) -> Drive | None:
    """Return the inputs and parameters of run `k`, or None if the problem has neither."""
    if problem._layout.is_plain:
        return None
    data = problem._data
    inputs = data.inputs[k] if data.inputs else None
    if problem._layout.timed:
        inputs = with_time(inputs, data.times[k])
    parameters = None if data.parameters is None else data.parameters[k]
    return Drive(problem._layout, inputs, parameters)


def _is_forced(problem: Problem, runs: Runs) -> bool:
    """Say whether the data call for a linear inverse model, and the problem allows one.

    For a few states of the user's own, the likelihood finds both the terms and the disturbances.
    """
    layout = problem._layout
    is_open = problem._stability == problem.noise == "auto" and problem.hidden in (0, "auto")
    is_dense = layout.is_plain and layout.is_quadratic and not problem.sparse and not problem._plan
    is_large = _has_common_unit(problem) or layout.n > _RULES.few_states
    if not (is_open and is_dense and is_large and is_randomly_forced(runs)):
        return False
    scaling = _centred(runs)
    return is_turbulent([scaling.apply(run) for run in runs])


def _has_common_unit(problem: Problem) -> bool:
    """Say whether the system's states are a reducing basis's, which all have one unit."""
    return problem._basis is not None and problem._basis.reduces


def _scaling(problem: Problem, runs: Runs, prunes: bool, hidden: bool) -> Scaling:
    """Choose the units of the fit. States are shifted and mixed only where the model allows it."""
    basis = problem._basis
    layout = problem._layout
    # Zero terms, signs and single terms of a high degree all belong to the user's own axes.
    names_terms = problem.sparse or problem._plan is not None
    own_axes = prunes or names_terms or problem._is_positive or not layout.is_quadratic
    scaling = Scaling.of(
        runs,
        same_units=_has_common_unit(problem),
        shift=not own_axes,
        unit_free=names_terms or hidden,
        reach=1.0 if basis is None else basis.weights,
    )
    if basis is not None or own_axes or hidden:
        return scaling
    scaling = _about_rest(scaling, runs)
    if Settings.of(layout).second_order:
        return scaling.unmixed([scaling.apply(run) for run in runs])
    return scaling


def _about_rest(about_origin: Scaling, runs: Runs) -> Scaling:
    """Return units about the data's rest, which are `about_origin` if that is the user's 0."""
    if are_amounts(np.concatenate([run.guess for run in runs])):
        return about_origin
    centred = _centred(runs)
    layout = runs[0].layout
    if not Settings.of(layout).thorough:  # Its regression would cost as much as the fit's own.
        runs = thinned(runs, max(_RULES.samples_a_term * layout.size, _RULES.least_samples))
    regression = Regression.of(with_slope_weights([centred.apply(run) for run in runs]))
    is_in_reach = np.array_equal(centred.frame.center, centred.origin)
    rest: Array | None = np.zeros_like(centred.offset)
    with surviving():
        rest = own_rest(regression, centred.frame if is_in_reach else None)
    if rest is None:
        return about_origin
    about_rest = Scaling.of(runs, same_units=False, shift=True, zero=centred.undo(rest))
    return replace(about_rest, keeps_origin=False)


def _stretches(runs: Runs) -> Runs:
    """Return about `MOST_SAMPLES`. Stretches of finely sampled data skip some, to last longer."""
    some = thinned(runs, MOST_SAMPLES)
    # An input may jump, and a state may be measured, at just the samples that would be skipped.
    if some is runs or runs[0].layout.inputs or any(np.isnan(run.x).any() for run in some):
        return some
    unit_of_time = _centred(some).time
    affordable = _RULES.fine_step * unit_of_time / typical_step(some)
    needed = sum(map(len, runs)) / MOST_SAMPLES
    leaving_fifty = np.median([len(run) for run in runs]) / 50
    stride = int(min(affordable, needed, leaving_fifty))
    return thinned([run[::stride] for run in runs], MOST_SAMPLES) if stride > 1 else some


def _are_rough(runs: Runs, same_units: bool) -> bool:
    """Say whether the data have gaps, or signs of noise that no clean model explains."""
    if any(np.isnan(run.x).any() for run in runs):
        return True
    if not Settings.of(runs[0].layout).thorough:  # Each state of each run is tested on its own.
        runs = [runs[k] for k in spread(len(runs), _RULES.tested_runs)]
    if is_rough(runs, same_units):
        # An input that jumps leaves kinks in clean states.
        return not runs[0].layout.inputs or _unexplained_slopes(runs) is not None
    if seems_rough(runs, same_units):
        return _unexplained_slopes(runs) is not None
    # What a basis leaves out acts like noise, and a regression on many states is costly.
    if same_units or not Settings.of(runs[0].layout).second_order:
        return False
    residuals = _unexplained_slopes(runs)
    if residuals is None:
        return False
    states = np.concatenate([run.x for run in runs])
    return any(map(is_smoothed_noise, residuals.T, states.T))


def _unexplained_slopes(runs: Runs) -> Array | None:
    """Return a regression's scaled residuals, or None if they are as small as clean data's."""
    scaling = _centred(runs)
    scaled = [scaling.apply(run) for run in runs]
    regression = Regression.of(scaled).with_ridge(1e-10)
    table = solve_gram(regression.gram, regression.moments.T)
    residuals = np.concatenate([slopes - terms @ table for terms, slopes in equations(scaled)])
    is_small = np.sum(residuals**2) < _RULES.unexplained**2 * regression.total * regression.count
    return None if is_small else residuals


def _centred(runs: Runs) -> Scaling:
    """Return units about the data's mean, in which a regression is the same wherever 0 lies."""
    mean = np.nanmean(np.concatenate([run.guess for run in runs]), axis=0)
    return Scaling.of(runs, same_units=False, shift=True, zero=mean)
