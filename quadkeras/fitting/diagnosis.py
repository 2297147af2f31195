"""Cheap checks on scaled data that tell why no model fits them, or why its terms are not unique."""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.fitting.regression import equations
from quadkeras.fitting.runs import Run, Runs, complete, typical_step
from quadkeras.fitting.subspace import linear_start
from quadkeras.fitting.thinning import thinned
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class DiagnosisRules:
    """What the checks spend, and what counts as evidence.

    Attributes:
        samples: each check looks at about this many.
        max_terms: with more terms in an equation, the checks that fit a model are skipped.
        samples_per_term: the fewest for a regression of the slopes to be judged by.
        blocks: its cross-validation cuts the samples into this many stretches.
        folds: those are dealt out in turn to this many folds.
        negligible: residuals below this share of the slopes' sum of squares need no cause.
        max_features: the most random features that stand for any other function of the states.
        samples_per_feature: the fewest for each of those.
        nonlinear_gain: they must cut the residuals' sum of squares to this share.
        autocorrelation: above it, from one sample to the next, the residuals have a memory.
        hold_gain: held inputs must cut the loss to this share.
        hold_evidence: `samples × log(ratio of losses)` must also exceed this, which chance does
            not reach.
        delay_gain: a linear model with dead times must cut the misfit to this share.
        samples_per_state: a constant sum is only sought in more samples than this for each state.
        still: a state whose standard deviation is below this does not move.
        exact_sum: a constant sum's standard deviation is at most this, plus half of its noise.
        noisy_sum: however noisy the data, it is never above this.
        small_weight: a standardised weight in that sum is dropped if it is below both this and ten
            times that standard deviation.
        own_share: in noisy data, an input needs this share of its variance for itself. In clean
            data the square of it will do.
        coarse_step: about an eighth of an oscillation, in scaled time.
    """

    samples: int = 4000
    max_terms: int = 300
    samples_per_term: int = 4
    blocks: int = 12
    folds: int = 4
    negligible: float = 1e-4
    max_features: int = 60
    samples_per_feature: int = 8
    nonlinear_gain: float = 0.25
    autocorrelation: float = 0.5
    hold_gain: float = 0.9
    hold_evidence: float = 30.0
    delay_gain: float = 0.6
    samples_per_state: int = 3
    still: float = 1e-9
    exact_sum: float = 1e-4
    noisy_sum: float = 0.05
    small_weight: float = 0.02
    own_share: float = 1e-3
    coarse_step: float = 0.8


_RULES = DiagnosisRules()
# The relative size of a ridge that keeps a regression on dependent features solvable.
_RIDGE = 1e-7


def slope_cause(runs: Runs) -> str | None:
    """Tell why the slopes are no quadratic function of the states, if they clearly are not.

    Returns:
        `"nonlinear"` if another function of the states explains most of the residuals, on stretches
        that it has not seen. `"memory"` if none does, but the residuals are predictable from their
        own past. Otherwise None.
    """
    runs = [run for run in thinned(runs, _RULES.samples) if len(run) > 2]
    if not runs:
        return None
    layout = runs[0].layout
    if layout.size > _RULES.max_terms:
        return None
    variables, features, slopes = _slope_samples(runs)
    if len(slopes) < _RULES.samples_per_term * layout.size:
        return None

    residuals = _cross_validated_residuals(features, slopes)
    unexplained = np.sum(residuals**2)
    if unexplained < _RULES.negligible * np.sum(slopes**2):
        return None

    richer = np.hstack([features, _random_features(variables)])
    still_unexplained = np.sum(_cross_validated_residuals(richer, slopes) ** 2)
    if still_unexplained < _RULES.nonlinear_gain * unexplained:
        return "nonlinear"
    if np.sum(residuals[1:] * residuals[:-1]) > _RULES.autocorrelation * unexplained:
        return "memory"
    return None


def is_held(runs: Runs) -> bool:
    """Tell whether interpolated inputs explain the data clearly better with a zero-order hold."""
    runs = [replace(run, smooth=None, slopes=None) for run in thinned(runs, _RULES.samples)]
    if runs[0].layout.size > _RULES.max_terms:
        return False
    held_runs = []
    for run in runs:
        if run.drive is None or run.drive.signal is None:
            return False
        signal = run.drive.signal
        if signal.hold or signal.function:
            return False
        held_signal = Signal(signal.values, signal.times, "hold")
        held_runs.append(replace(run, drive=replace(run.drive, signal=held_signal)))

    interpolated = list(equations(runs))
    if not interpolated:
        return False
    held = list(equations(held_runs))
    samples = sum(len(slopes) for _, slopes in held)
    needed_ratio = min(_RULES.hold_gain, np.exp(-_RULES.hold_evidence / samples))
    return bool(_least_squares_loss(held) < needed_ratio * _least_squares_loss(interpolated))


def dead_time(runs: Runs, misfit: float) -> Array | None:
    """Return the inputs' delays, if with them a mere linear model errs far less than `misfit`."""
    layout = runs[0].layout
    if not layout.inputs or layout.size > _RULES.max_terms:
        return None
    try:
        linear = linear_start(thinned(runs, _RULES.samples), layout.n)
    except (ArithmeticError, np.linalg.LinAlgError):
        return None
    if linear.delay.any() and linear.error < _RULES.delay_gain * misfit:
        return linear.delay
    return None


def constant_sum(runs: Runs) -> Array | None:
    """Find a weighted sum of two or more scaled states that is constant but for noise.

    The candidate is the last principal component of the standardised states.

    Returns:
        Its weights `(n,)`, or None if there is no such sum.
    """
    subset = thinned(runs, _RULES.samples)
    x = np.concatenate([run.x for run in subset])
    smooth = np.concatenate([run.guess for run in subset])
    known = complete(x) & complete(smooth)
    x = x[known]
    smooth = smooth[known]
    samples, n = x.shape
    if samples <= _RULES.samples_per_state * n:
        return None
    moving = smooth.std(axis=0) > _RULES.still
    if moving.sum() < 2:
        return None

    deviations = smooth[:, moving].std(axis=0)
    _, components = np.linalg.eigh(np.corrcoef(smooth[:, moving].T))
    weights = np.zeros(n)
    weights[moving] = components[:, 0] / deviations
    variation = np.std(smooth @ weights)
    noise = np.std((x - smooth) @ weights)
    if variation > min(_RULES.exact_sum + noise / 2, _RULES.noisy_sum):
        return None

    threshold = min(_RULES.small_weight, 10 * variation + _RULES.still)
    takes_part = abs(weights[moving] * deviations) > threshold
    weights[moving] = np.where(takes_part, weights[moving], 0.0)
    return weights


def dependent_input(runs: Runs, with_states: bool) -> tuple[int, list[int]] | None:
    """Find an input that is a weighted sum of the other inputs and, `with_states`, of the states.

    The information matrix of a one-step prediction is then singular.

    Returns:
        Its place in `(states, inputs)`, and those of the variables in the sum. None if there is no
        such input.
    """
    subset = thinned(runs, _RULES.samples)
    n = runs[0].x.shape[1]
    values = np.concatenate([np.hstack([run.x, run.inputs]) for run in subset])
    smooth = np.concatenate([np.hstack([run.guess, run.inputs]) for run in subset])
    known = complete(values) & complete(smooth)
    if known.sum() <= _RULES.samples_per_term * values.shape[1]:
        return None
    deviations = values[known].std(axis=0)
    places = np.flatnonzero(deviations > _RULES.still)
    if not with_states:
        places = places[places >= n]
    standardised = (values[known] - values[known].mean(axis=0)) / (deviations + 1e-300)
    noise = (values - smooth)[known].std(axis=0) / (deviations + 1e-300)
    least = _RULES.own_share if noise.any() else _RULES.own_share**2

    for place in places[places >= n][::-1]:
        # The other inputs come first, so that the states are not blamed without need.
        for others in (places[places >= n], places):
            others = others[others != place]
            weights = np.linalg.lstsq(standardised[:, others], standardised[:, place])[0]
            own = np.var(standardised[:, place] - standardised[:, others] @ weights)
            of_noise = min(2 * np.sum((weights * noise[others]) ** 2), _RULES.noisy_sum)
            if own < least + of_noise:
                matters = abs(weights) > _RULES.small_weight * abs(weights).max()
                return int(place), others[matters].tolist()
    return None


def is_coarse(runs: Runs) -> bool:
    """Tell whether there are fewer than about eight samples an oscillation."""
    return typical_step(runs) > _RULES.coarse_step


def _slope_samples(runs: Runs) -> tuple[Array, Array, Array]:
    """Return the states with the drives, the terms, and the slopes, where all are known."""
    variables = []
    features = []
    slopes = []
    for run in runs:
        drives = _drives_of(run)
        run_slopes = np.gradient(run.guess, run.t, axis=0, edge_order=2)
        known = complete(run.guess) & complete(run_slopes)
        variables.append(np.hstack([run.guess, drives])[known])
        features.append(run.layout.features(run.guess, drives)[known])
        slopes.append(run_slopes[known])
    return np.concatenate(variables), np.concatenate(features), np.concatenate(slopes)


def _drives_of(run: Run) -> Array:
    """Return the scaled inputs and parameters at a run's samples."""
    if run.drive is None:
        return np.empty((len(run), 0))
    return run.drive.at(run.clock)


def _random_features(variables: Array) -> Array:
    """Return the outputs of a fixed random tanh layer, whose sums approximate smooth functions."""
    samples, width = variables.shape
    centred = variables - variables.mean(axis=0)
    standardised = centred / (variables.std(axis=0) + 1e-300) / np.sqrt(width)
    count = min(samples // _RULES.samples_per_feature, _RULES.max_features)
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(width, count))
    biases = rng.normal(size=count)
    return np.tanh(standardised @ weights + biases)


def _cross_validated_residuals(features: Array, slopes: Array) -> Array:
    """Return what a regression leaves of each fold of `slopes`, when it is fitted to the others."""
    block_of = np.arange(len(slopes)) * _RULES.blocks // len(slopes)
    fold_of = block_of % _RULES.folds
    residuals = np.empty_like(slopes)
    for fold in range(_RULES.folds):
        test = fold_of == fold
        train = ~test
        gram = features[train].T @ features[train]
        gram += np.diag(_RIDGE * np.diag(gram) + 1e-30)
        coefficients = np.linalg.solve(gram, features[train].T @ slopes[train])
        residuals[test] = slopes[test] - features[test] @ coefficients
    return residuals


def _least_squares_loss(chunks: list[tuple[Array, Array]]) -> float:
    """Return the sum of squared residuals of a regression on chunks of features and slopes."""
    features = np.concatenate([chunk_features for chunk_features, _ in chunks])
    slopes = np.concatenate([chunk_slopes for _, chunk_slopes in chunks])
    coefficients = np.linalg.lstsq(features, slopes)[0]
    return float(np.sum((slopes - features @ coefficients) ** 2))
