"""The subspace start: a stable linear model of any order, with its inputs' dead times.

The poles and the output matrix come from regressing future outputs on the past (Van Overschee and
De Moor, "Subspace Identification for Linear Systems", 1996). All else enters a simulation linearly,
so least squares finds it, and leaves the error by which sampling steps and dead times are chosen.

Throughout, there are `n` states, `r` outputs and `k` inputs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from scipy.signal import lfilter

from quadkeras.fitting.frame import bounded
from quadkeras.fitting.runs import Run, Runs, typical_step
from quadkeras.fitting.starts import lyapunov
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.terms import term_count
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class SubspaceRules:
    """How the linear model is sought.

    Attributes:
        block_rows: the least number of past samples, and of future ones, where the runs allow it.
        strides: tried between those samples, since slow motion hardly shows in close ones.
        max_rate: the largest modulus of a pole, in radians a sample.
        min_decay: the least decay rate of a pole, in scaled time.
        max_resampling: a run with long pauses is resampled to at most this many times its samples.
        delays: how many dead times are tried at first, on a geometric grid.
        max_delay: the longest of those, as a share of the longest run.
        refinements: the best is then moved both ways by each of these shares, or by one sample.
        delay_gain: a dead time must cut the error to this share.
    """

    block_rows: int = 8
    strides: tuple[int, ...] = (1, 3, 9, 27)
    max_rate: float = 2.0
    min_decay: float = 1e-3
    max_resampling: int = 4
    delays: int = 10
    max_delay: float = 0.1
    refinements: tuple[float, ...] = (0.3, 0.15, 0.07, 0.0)
    delay_gain: float = 0.9


_RULES = SubspaceRules()
# Floors, as shares of the largest, that keep a change of coordinates invertible: on the states'
# variances, on the singular values of `C`, and on the energies of the predictable directions.
_MIN_VARIANCE = 1e-6
_MIN_OUTPUT_GAIN = 1e-2
_MIN_ENERGY = 1e-14
# Keeps the logarithm of a discrete pole at 0 finite.
_POLE_OFFSET = 1e-9
# The relative size of a ridge that settles what the data leave open.
_RIDGE = 1e-9
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Linear:
    """The model `x' = A x + G u`, `y = C x + D u + d`.

    Attributes:
        error: that of its simulations, as a share of the outputs' motion.
        spread: `(n, n)`, the covariance of its states on the data.
        delay: `(k,)`, each input's dead time, in the user's unit.
    """

    error: float
    A: Array
    G: Array
    C: Array
    D: Array
    d: Array
    spread: Array
    delay: Array

    def system(self, run: Run) -> System:
        """Return the model as a system whose first `r` states are `y − D u`.

        Args:
            run: gives the inputs and parameters of the system's layout.

        Returns:
            A system with no quadratic terms, and with a `Q` and a centre that prove it stable.
        """
        r, n = self.C.shape
        k = self.G.shape[1]
        layout = run.padded(n).layout

        # In w = T x the Lyapunov function is ‖w‖². The rotation Vt keeps that, and turns the hidden
        # states to be orthogonal to the measured ones. `stretch` then makes those the outputs.
        T = self._lyapunov_coordinates()
        U, gains, Vt = np.linalg.svd(self.C @ np.linalg.inv(T))
        to_outputs = U * np.maximum(gains, _MIN_OUTPUT_GAIN * gains[0])
        stretch = linalg.block_diag(to_outputs, gains[0] * np.eye(n - r))
        change = stretch @ Vt @ T

        A = change @ self.A @ np.linalg.inv(change)
        center = np.pad(self.d, (0, n - r))
        first_input = term_count(n)
        table = np.zeros((n, layout.size))
        table[:, 0] = -A @ center
        table[:, 1 : n + 1] = A
        table[:, first_input : first_input + k] = change @ self.G
        Q = bounded(np.linalg.inv(stretch @ stretch.T))
        return system_from(table, layout, Q=Q, center=center)

    def _lyapunov_coordinates(self) -> Array:
        """Return `T` for which `‖T x‖²` is a Lyapunov function, found in whitened coordinates."""
        variances, axes = np.linalg.eigh(self.spread)
        root = axes * np.sqrt(np.maximum(variances, _MIN_VARIANCE * variances[-1]))
        whitened_A = np.linalg.solve(root, self.A @ root)
        return np.linalg.cholesky(lyapunov(whitened_A)).T @ np.linalg.inv(root)


class _Record(NamedTuple):
    """A run at even steps: outputs `y`, `(samples, r)`, and inputs `u`, `(samples, k)`."""

    y: Array
    u: Array


def linear_start(runs: Runs, n: int, late: bool = True) -> Linear:
    """Identify a stable linear model from outputs and inputs.

    Args:
        runs: the scaled data, whose states are the model's outputs.
        n: the number of the model's states.
        late: whether to look for dead times, one input after another.

    Returns:
        The model whose simulations err least.

    Raises:
        ArithmeticError: if the runs are too short for that many states.
    """
    step = typical_step(runs)
    records = [_resampled(run, step) for run in runs if len(run) > 2]
    if not records:
        raise ArithmeticError("no run has more than two samples")
    k = records[0].u.shape[1]
    lags = np.zeros(k, int)
    best, stride = _identify(records, n, step, lags, _RULES.strides)

    def with_lags(trial_lags: Array) -> Linear:
        model, _ = _identify(records, n, step, trial_lags, (stride,))
        return model

    max_lag = int(_RULES.max_delay * max(len(record.y) for record in records))
    if late and max_lag > 0:
        for channel in range(k):
            model, lag = _search_lag(with_lags, lags, channel, max_lag, best)
            if model.error < _RULES.delay_gain * best.error:
                best = model
                lags[channel] = lag

    clock_step = np.median(np.concatenate([np.diff(run.clock) for run in runs]))
    return replace(best, delay=lags * clock_step)


def _search_lag(
    with_lags: Callable[[Array], Linear], lags: Array, channel: int, max_lag: int, undelayed: Linear
) -> tuple[Linear, int]:
    """Search for one input's dead time, on a geometric grid and then about its best point.

    Args:
        with_lags: fits a model for given dead times of all inputs, in samples.
        lags: the dead times so far.
        channel: which input's is sought.
        max_lag: the end of the grid.
        undelayed: the model in which that input has none.

    Returns:
        The best model, and its dead time in samples.
    """
    models = {0: undelayed}

    def try_lag(lag: int) -> None:
        trial_lags = lags.copy()
        trial_lags[channel] = lag
        models[lag] = with_lags(trial_lags)

    def best_lag() -> int:
        return min(models, key=lambda lag: models[lag].error)

    for lag in np.unique(np.geomspace(1, max_lag, _RULES.delays).round().astype(int)):
        try_lag(lag)
    for share in _RULES.refinements:
        middle = best_lag()
        distance = max(int(share * middle), 1)
        neighbours = {max(middle - distance, 0), middle + distance}
        for lag in neighbours - set(models):
            try_lag(lag)
    lag = best_lag()
    return models[lag], lag


def _identify(
    records: list[_Record], n: int, step: float, lags: Array, strides: tuple[int, ...]
) -> tuple[Linear, int]:
    """Fit a model at each stride, with the inputs delayed by `lags`. Return the best of each."""
    delayed = [_Record(record.y, _delayed(record.u, lags)) for record in records]
    candidates = []
    for stride in strides:
        dynamics = _dynamics(delayed, n, stride, step)
        if dynamics is not None:
            A, C = dynamics
            candidates.append((_fit_simulation(delayed, A, C, step), stride))
    if not candidates:
        raise ArithmeticError(f"the runs are too short for a linear model of {n} states")
    return min(candidates, key=lambda candidate: candidate[0].error)


def _resampled(run: Run, step: float) -> _Record:
    """Return the outputs at even steps, with gaps bridged, and the inputs in mid-step."""
    count = int((run.t[-1] - run.t[0]) / step + 1.5)  # The nearest number of steps, plus one.
    t = run.t[0] + step * np.arange(min(count, _RULES.max_resampling * len(run)))
    outputs = []
    for column in run.guess.T:
        known = np.isfinite(column)
        if known.any():
            outputs.append(np.interp(t, run.t[known], column[known]))
        else:
            outputs.append(0 * t)
    mid_steps = replace(run, t=t, clock=np.interp(t + step / 2, run.t, run.clock))
    return _Record(np.transpose(outputs), mid_steps.inputs)


def _delayed(u: Array, lags: Array) -> Array:
    """Delay each column of `u` by its lag in samples. Before the start, its first value holds."""
    rows = np.maximum(np.arange(len(u))[:, None] - lags, 0)
    return np.take_along_axis(u, rows, axis=0)


def _dynamics(
    records: list[_Record], n: int, stride: int, step: float
) -> tuple[Array, Array] | None:
    """Estimate `A` and `C` from samples that are `stride` apart; None if there are too few."""
    r = records[0].y.shape[1]
    # The past and the future together take at most half of the longest record.
    longest = max(len(record.y) for record in records)
    block_rows = min(max(_RULES.block_rows, 2 * n), longest // (4 * stride))
    if r * (block_rows - 1) < n:
        return None

    # What the past predicts of the future spans the observability matrix [C; C F; C F²; …], where
    # F advances the state by one stride.
    predicted = _predicted_future(records, block_rows, stride)
    energies, directions = np.linalg.eigh(predicted.T @ predicted)
    leading = np.maximum(energies[-n:], _MIN_ENERGY * energies[-1] + _TINY)
    observability = directions[:, -n:] * leading**0.25  # The roots of the singular values.
    # Shifting that matrix by one block multiplies it by F.
    transition = np.linalg.lstsq(observability[:-r], observability[r:])[0]
    return _stable_generator(transition, stride, step), observability[:r]


def _predicted_future(records: list[_Record], block_rows: int, stride: int) -> Array:
    """Regress the future outputs on the past outputs and inputs, and return the fitted values.

    Returns:
        `(windows, block_rows × r)`, with a row for each position of a sliding window.
    """
    r = records[0].y.shape[1]
    k = records[0].u.shape[1]
    span = (2 * block_rows - 1) * stride + 1
    by_record = []
    for record in records:
        if len(record.y) >= 3 * block_rows * stride:
            moving_means = sliding_window_view(np.hstack(record), stride, 0).mean(-1)
            by_record.append(sliding_window_view(moving_means, span, 0)[..., ::stride].mT)
    hankel = np.concatenate(by_record)  # (windows, 2 × block_rows, r + k)

    count = len(hankel)
    past = hankel[:, :block_rows].reshape(count, -1)
    future_outputs = hankel[:, block_rows:, :r].reshape(count, -1)
    future_inputs = hankel[:, block_rows:, r:].reshape(count, block_rows * k)

    # What the future inputs and a constant explain says nothing of the state, so it is removed.
    both = np.column_stack([past, future_outputs])
    nuisance = np.column_stack([future_inputs, np.ones(count)])
    both = both - nuisance @ _least_squares(nuisance, both)
    past, future_outputs = np.hsplit(both, [past.shape[1]])
    return past @ _least_squares(past, future_outputs)


def _stable_generator(transition: Array, stride: int, step: float) -> Array:
    """Return a stable `A` with `exp(A × stride × step) ≈ transition`, by its eigenvalues."""
    multipliers, modes = np.linalg.eig(transition)
    # No flow turns half a circle between samples, so a negative real multiplier loses its sign.
    multipliers = np.where(multipliers.imag == 0, abs(multipliers), multipliers)
    poles = np.log(multipliers + _POLE_OFFSET + 0j) / (stride * step)
    # No mode may be too fast to see.
    poles *= np.minimum(_RULES.max_rate / step / (abs(poles) + _TINY), 1)
    # No mode may grow.
    poles = -np.maximum(abs(poles.real), _RULES.min_decay) + 1j * poles.imag
    return ((modes * poles) @ np.linalg.pinv(modes)).real


def _fit_simulation(records: list[_Record], A: Array, C: Array, step: float) -> Linear:
    """Return the model with this `A` and `C` whose simulations err least.

    The outputs are linear in `G`, `D`, `d` and each record's initial state. The initial states are
    projected out record by record, and one least-squares problem gives the rest.
    """
    r, n = C.shape
    k = records[0].u.shape[1]
    poles, modes = np.linalg.eig(A + 0j)
    # `projectors[:, :, m]` projects on mode m.
    projectors = modes[:, None] * np.linalg.pinv(modes).T

    blocks = []
    responses = []
    for record in records:
        by_G, by_start = _state_responses(record.u, poles, projectors, step)
        equations = _output_equations(record, C @ by_G)
        start_columns = (C @ by_start).reshape(len(equations), n)
        start_fit = _least_squares(start_columns, equations)
        blocks.append(equations - start_columns @ start_fit)
        responses.append((by_G, by_start, start_fit))

    equations = np.concatenate(blocks)
    features = equations[:, :-1]
    targets = equations[:, -1]
    unknowns = _least_squares(features, targets)
    G_entries = unknowns[: n * k]
    D_and_d = unknowns[n * k :].reshape(r, k + 1)

    paths = []
    for by_G, by_start, start_fit in responses:
        start = start_fit[:, -1] - start_fit[:, :-1] @ unknowns
        paths.append(by_G @ G_entries + by_start @ start)
    states = np.concatenate(paths)

    motion = np.concatenate([record.y - record.y.mean(axis=0) for record in records])
    error = np.linalg.norm(features @ unknowns - targets) / np.linalg.norm(motion)
    return Linear(
        error=float(error),
        A=A,
        G=G_entries.reshape(n, k),
        C=C,
        D=D_and_d[:, :k],
        d=D_and_d[:, k],
        spread=np.atleast_2d(np.cov(states.T)),
        delay=np.zeros(k),
    )


def _state_responses(u: Array, poles: Array, projectors: Array, step: float) -> tuple[Array, Array]:
    """Return the derivatives of the simulated states, with the inputs held over each step.

    Args:
        u: `(samples, k)`, the inputs.
        poles: `(n,)`, the eigenvalues of `A`.
        projectors: `(n, n, modes)`, its spectral projectors.
        step: the time between samples.

    Returns:
        Those by the entries of `G`, `(samples, n, n × k)`, and by the start, `(samples, n, n)`.
    """
    multipliers = np.exp(poles * step)
    forced = [
        lfilter([0, (multiplier - 1) / pole], [1, -multiplier], u, axis=0)
        for multiplier, pole in zip(multipliers, poles, strict=True)
    ]
    unforced = multipliers[:, None] ** np.arange(len(u))

    def in_states(by_mode: Array) -> Array:
        """Sum responses `(modes, samples, columns)` to `(samples, n, n × columns)`."""
        summed = np.tensordot(projectors, by_mode, 1).real
        return summed.transpose(2, 0, 1, 3).reshape(len(u), len(poles), -1)

    return in_states(np.array(forced)), in_states(unforced[..., None])


def _output_equations(record: _Record, outputs_by_G: Array) -> Array:
    """Return a row for each sample of each output: its derivatives by `G`, `D` and `d`, then it."""
    samples, r = record.y.shape
    k = record.u.shape[1]
    # The inputs are those in mid-step, so at a sample they are the mean of two.
    inputs_at_samples = (record.u + _delayed(record.u, np.ones(k, int))) / 2
    direct = np.column_stack([inputs_at_samples, np.ones(samples)])
    by_D_and_d = (np.eye(r)[:, :, None] * direct[:, None, None]).reshape(samples, r, -1)
    columns = np.concatenate([outputs_by_G, by_D_and_d, record.y[..., None]], axis=2)
    return columns.reshape(samples * r, -1)


def _least_squares(features: Array, targets: Array) -> Array:
    """Solve `features @ x ≈ targets` by the normal equations, with a slight ridge."""
    gram = features.T @ features
    ridge = np.diag(_RIDGE * np.diag(gram) + 1e-30)
    return np.linalg.solve(gram + ridge, features.T @ targets)
