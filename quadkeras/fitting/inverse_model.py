"""Linear inverse models, for records that random forcing keeps in motion, such as climate indices.

There the samples are the states, and their roughness is no sensor's noise. A centred slope shows no
damping, and no long window can be followed. So each sample is regressed on the one before, and the
logarithm of that map is the model (Penland and Sardeshmukh, J. Climate 8, 1995).
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from quadkeras.fitting.frame import Frame
from quadkeras.fitting.runs import Runs, typical_step
from quadkeras.fitting.starts import lyapunov
from quadkeras.systems.driven import System
from quadkeras.systems.terms import pairs
from quadkeras.utils.typing import Array

# Blocks of the record are held out in turn, to choose among these ridges.
_FOLDS = 5
_RIDGES = (1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 10.0)
_AS_GOOD = 1.03
# The test is made on at most this many samples, with so many earlier ones for each.
_MOST_SAMPLES = 5000
_LAGS = 3
# The forcing must give this share of the variance in each step. Neither products nor earlier
# samples may cut that to this share.
_LEAST_FORCED = 0.01
_UNEXPLAINED = 0.9
# Steps within this share of the typical one count as even.
_EVEN = 0.15
# Each mode keeps at least the first, and at most the second share of itself in a step.
_KEPT = (0.05, 0.999)


def is_randomly_forced(runs: Runs) -> bool:
    """Say whether a linear map of each sample foretells the next poorly, yet as well as any.

    Under a sensor's noise or with hidden states, earlier samples would help. Under chaos, products
    would. The runs must be evenly sampled and have no gaps.
    """
    step = typical_step(runs)
    is_even = all(np.allclose(np.diff(run.t), step, rtol=_EVEN, atol=0) for run in runs)
    x = np.concatenate([run.x for run in runs])
    if not (is_even and np.isfinite(x).all() and x.std(axis=0).all()):
        return False
    windows = _windows(runs, _LAGS + 1)[:_MOST_SAMPLES]
    n = x.shape[1]
    if len(windows) < _FOLDS * n:
        return False

    present = windows[:, -2]
    following = windows[:, -1]
    left = following - present @ _regressed(present, following, _RIDGES[0])
    j, k = pairs(n)
    products = present[:, j] * present[:, k]
    earlier = windows[:, :-2].reshape(len(windows), -1)
    forced = np.mean(left**2)
    errors = [_least_error(_beyond(present, terms), left) for terms in (products, earlier)]
    return bool(forced > _LEAST_FORCED and min(errors) > _UNEXPLAINED * forced)


def inverse_model(runs: Runs) -> System:
    """Return the stable linear system whose steps best foretell those of the `runs`.

    A ridge draws it towards states that each decay on their own. It has a `Q` and a centre.
    """
    x = np.concatenate([run.x for run in runs])
    mean = x.mean(axis=0)
    deviations = x.std(axis=0)
    present, following = _windows(runs, 2).swapaxes(0, 1)
    own = np.sum(present * following, axis=0) / np.sum(present**2, axis=0)
    left = following - own * present
    errors = np.array(list(map(_held_out_error(present, left), _RIDGES)))
    # A ridge weakens the slow oscillations, which single steps hardly show. So it must clearly pay.
    ridge = _RIDGES[np.argmax(errors <= _AS_GOOD * errors.min())]
    one_step = (np.diag(own) + _regressed(present, left, ridge)).T

    A = deviations[:, None] * _logarithm(one_step) / deviations / typical_step(runs)
    layout = runs[0].layout
    table = np.zeros((layout.n, layout.size))
    table[:, 0] = -A @ mean
    table[:, 1 : layout.n + 1] = A
    return Frame.of(lyapunov(A), mean).system(table, layout)


def _windows(runs: Runs, length: int) -> Array:
    """Return `(windows, length, n)`: all successive samples, in standard units."""
    x = np.concatenate([run.x for run in runs])
    mean = x.mean(axis=0)
    deviations = x.std(axis=0)
    standard = [(run.x - mean) / deviations for run in runs if len(run) >= length]
    windows = [sliding_window_view(each, length, axis=0).mT for each in standard]
    return np.concatenate([np.empty((0, length, x.shape[1])), *windows])


def _regressed(terms: Array, targets: Array, ridge: float) -> Array:
    gram = terms.T @ terms + ridge * len(terms) * np.eye(terms.shape[1])
    return np.linalg.solve(gram, terms.T @ targets)


def _beyond(present: Array, terms: Array) -> Array:
    """Return what a linear function of the `present` leaves of some `terms`, at unit size."""
    centred = terms - terms.mean(axis=0)
    left = centred - present @ np.linalg.lstsq(present, centred)[0]
    return left / np.maximum(left.std(axis=0), 1e-12)


def _held_out_error(terms: Array, targets: Array) -> Callable[[float], float]:
    """Return the cross-validated mean squared error of a regression, as a function of its ridge."""
    blocks = np.array_split(np.arange(len(terms)), _FOLDS)

    def error(ridge: float) -> float:
        misses = []
        for block in blocks:
            gains = _regressed(np.delete(terms, block, 0), np.delete(targets, block, 0), ridge)
            misses.append(targets[block] - terms[block] @ gains)
        return float(np.mean(np.concatenate(misses) ** 2))

    return error


def _least_error(terms: Array, targets: Array) -> float:
    return min(map(_held_out_error(terms, targets), _RIDGES))


def _logarithm(one_step: Array) -> Array:
    """Return the real, stable logarithm of about this matrix."""
    values, modes = np.linalg.eig(one_step)
    # A mode that changes its sign in each step is too quick for the samples.
    values = np.where((values.imag == 0) & (values.real < 0), 0.0, values)
    rates = np.log(np.clip(abs(values), *_KEPT)) + 1j * np.angle(values)
    return ((modes * rates) @ np.linalg.inv(modes)).real
