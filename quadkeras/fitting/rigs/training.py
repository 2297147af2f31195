"""Fitting a rig's model to the errors of its free simulations, by damped Gauss–Newton steps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from quadkeras.fitting.forms.attempt import correlated_samples
from quadkeras.fitting.rigs.model import Path, RigModel
from quadkeras.fitting.rigs.stretches import Stretch
from quadkeras.fitting.runs import Runs, past_length
from quadkeras.utils.typing import Array

_MOST_STEPS = 25
# As shares of the mean curvature. A rejected step raises the damping by the factor.
_FIRST_DAMPING = 1e-5
_LEAST_DAMPING = 1e-11
_DAMPING_FACTOR = 8.0
_TRIES = 7
# The fit ends after so many steps in a row that lower the cost by less than this share.
_PATIENCE = 2
_SLOW = 5e-3
_LEAST_NOISE = 1e-6
# The data leave the hidden coordinates open. A draw that changed those by more than this would no
# longer be the same model to first order.
_WIDEST_DEVIATION = 0.02


def trained(model: RigModel, runs: Runs, ridge: float = 0.0) -> RigModel:
    """Fit `model` to scaled `runs`, each from a start of its own.

    Args:
        model: where to begin.
        runs: the data.
        ridge: the weight of the squared nonlinear coefficients, beside the mean squared error.
    """
    fit = _Fit.on(model, runs, ridge)
    if fit.cost == np.inf:
        raise ArithmeticError("the model diverges on the data")

    damping = _FIRST_DAMPING
    slow_steps = 0
    for _ in range(_MOST_STEPS):
        better, damping = _improved(fit, damping)
        slow_steps = slow_steps + 1 if better.cost > (1 - _SLOW) * fit.cost else 0
        is_stuck = better is fit
        fit = better
        if is_stuck or slow_steps == _PATIENCE:
            break
    return fit.with_statistics()


def covariance_of(model: RigModel, runs: Runs, ridge: float) -> Array:
    """Return the covariance of a trained model's flattened `rates`, with its outputs held."""
    fit = _Fit.on(model, runs, ridge)
    count = model.rates.size
    errors = np.concatenate([path.errors for path in fit.paths])
    # Errors that stay correlated for so many samples tell that much less.
    variance = model.noise**2 * max(map(correlated_samples, errors.T))
    information = _Linearised(fit).information[:count, :count] / variance
    return np.linalg.inv(information + np.eye(count) / _WIDEST_DEVIATION**2)


def stabilised(model: RigModel) -> RigModel:
    """Return `model` with every mode of its linear part decaying, and none too fast to see."""
    slowest, fastest = model.units.rates
    poles, modes = np.linalg.eig(model.A)
    allowed = poles * np.minimum(fastest / np.maximum(abs(poles), slowest), 1)
    allowed = np.minimum(allowed.real, -slowest) + 1j * allowed.imag
    if np.array_equal(allowed, poles):
        return model
    rates = model.rates.copy()
    rates[:, 1 : 1 + model.n] += ((modes * (allowed - poles)) @ np.linalg.inv(modes)).real
    return replace(model, rates=rates)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A model on some stretches. `ridges` has the weight of each of its squared unknowns."""

    model: RigModel
    stretches: list[Stretch]
    starts: Array
    ridges: Array
    paths: list[Path]
    cost: float

    @classmethod
    def of(cls, model: RigModel, stretches: list[Stretch], starts: Array, ridges: Array) -> "_Fit":
        paths = list(map(model.path, stretches, starts))
        cost = sum(map(model.cost, paths)) + ridges @ _unknowns(model) ** 2
        return cls(model, stretches, starts, ridges, paths, cost)

    @classmethod
    def on(cls, model: RigModel, runs: Runs, ridge: float) -> "_Fit":
        """Find the model's starts on scaled `runs`."""
        stretches = model.units.stretches(runs)
        starts = []
        for run, stretch in zip(runs, stretches, strict=True):
            guess = model.start_of(stretch.first(past_length(run, model.n)))
            starts.append(model.start_of(stretch, guess))
        ridges = sum(map(len, runs)) * ridge * _are_nonlinear(model)
        return cls.of(model, stretches, np.array(starts), ridges)

    def with_statistics(self) -> RigModel:
        """Return the model, with the statistics of its states and errors here."""
        states = np.concatenate([path.terms[:, 1 : 1 + self.model.n] for path in self.paths])
        squares = sum(np.sum(path.errors**2) for path in self.paths)
        count = sum(np.isfinite(stretch.y).sum() for stretch in self.stretches)
        return replace(
            self.model,
            mean=states.mean(axis=0),
            covariance=np.atleast_2d(np.cov(states.T)),
            noise=max(float(np.sqrt(squares / count)), _LEAST_NOISE),
        )


class _Linearised:
    """The normal equations of a fit's unknowns, with the starts eliminated."""

    def __init__(self, fit: _Fit) -> None:
        model = fit.model
        n = model.n
        self.information = np.diag(fit.ridges)
        self.descent = -fit.ridges * _unknowns(model)
        # For each stretch, the step of its start: its response to the unknowns, and then its own.
        self._start_steps = []
        for stretch, start in zip(fit.stretches, fit.starts, strict=True):
            path = model.path(stretch, start, model.rates.size + n)
            slopes = path.slopes.reshape(path.errors.size, -1)
            by_outputs = _by_outputs(model, stretch, path)
            columns = np.column_stack(
                [slopes[:, -n:], slopes[:, :-n], by_outputs, path.errors.flat]
            )
            gram = columns.T @ columns
            gram[:n, -1] -= model.precision @ (start - model.mean)
            start_step = np.linalg.lstsq(gram[:n, :n] + model.precision, gram[:n, n:])[0]
            reduced = gram[n:-1, n:] - gram[n:-1, :n] @ start_step
            self.information += reduced[:, :-1]
            self.descent += reduced[:, -1]
            self._start_steps.append(start_step)

    def start_steps(self, step: Array) -> Array:
        """Return those that go with a `step` of the unknowns."""
        return np.array(self._start_steps) @ np.append(-step, 1.0)


def _improved(fit: _Fit, damping: float) -> tuple[_Fit, float]:
    """Return a better fit, or `fit` itself if no step gains; and the next damping."""
    linearised = _Linearised(fit)
    information = linearised.information
    if not np.isfinite(information).all():
        return fit, damping
    identity = np.median(information.diagonal()) * np.eye(len(information))
    for tries in range(_TRIES):
        step = _stable_step(fit.model, information + damping * identity, linearised.descent)
        model = stabilised(_moved(fit.model, step))
        step = _unknowns(model) - _unknowns(fit.model)
        trial = _Fit.of(model, fit.stretches, fit.starts + linearised.start_steps(step), fit.ridges)
        if trial.cost < fit.cost:
            return trial, damping if tries else max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
        damping *= _DAMPING_FACTOR * (1 + tries)
    return fit, damping


def _stable_step(model: RigModel, information: Array, descent: Array) -> Array:
    """Solve the normal equations. A mode that would stop decaying is held at the limit."""
    poles, modes = np.linalg.eig(model.A)
    by_rates = np.zeros((model.n, *model.rates.shape))
    by_rates[:, :, 1 : 1 + model.n] = (np.linalg.pinv(modes)[:, :, None] * modes.T[:, None]).real
    gradients = np.zeros((model.n, len(descent)))
    gradients[:, : model.rates.size] = by_rates.reshape(model.n, -1)

    factors = linalg.lu_factor(information, check_finite=False)
    step = linalg.lu_solve(factors, descent, check_finite=False)
    excess = poles.real + gradients @ step + model.units.rates[0]
    is_held = (excess > 0) & (poles.imag >= 0)
    if not is_held.any():
        return step
    held = gradients[is_held]
    responses = linalg.lu_solve(factors, held.T, check_finite=False)
    return step - responses @ np.linalg.lstsq(held @ responses, excess[is_held])[0]


def _by_outputs(model: RigModel, stretch: Stretch, path: Path) -> Array:
    """Return the derivatives `(T r, free outputs)` of the measurements."""
    sensors, terms = np.nonzero(model.free_outputs)
    slopes = np.zeros((*stretch.y.shape, len(terms)))
    slopes[:, sensors, np.arange(len(terms))] = path.terms[:, terms]
    slopes[np.isnan(stretch.y)] = 0.0
    return slopes.reshape(stretch.y.size, -1)


def _unknowns(model: RigModel) -> Array:
    return np.append(model.rates, model.outputs[model.free_outputs])


def _are_nonlinear(model: RigModel) -> Array:
    """Say for each unknown whether it is the coefficient of a nonlinear term."""
    of_rates = np.tile(np.arange(model.rates.shape[1]), model.n)
    _, of_outputs = np.nonzero(model.free_outputs)
    return np.append(of_rates, of_outputs) >= model.linear_terms


def _moved(model: RigModel, step: Array) -> RigModel:
    outputs = model.outputs.copy()
    outputs[model.free_outputs] += step[model.rates.size :]
    rates = model.rates + step[: model.rates.size].reshape(model.rates.shape)
    return replace(model, rates=rates, outputs=outputs)
