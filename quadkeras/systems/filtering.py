"""The extended Kalman filter and smoother: states from noisy, partial measurements.

They serve both the choice of a model and the user's `forecast`. They see the model only as
`Dynamics`, so they know nothing of its terms. `export/kalman.py` repeats them in TensorFlow
operations, for a SavedModel that runs without this package, and is tested against them.

The filter works in standardised states, `v = (z − mean) / deviation`, with the mean and deviations
of an `Observation`'s prior. Any loads and coloured noise follow those, as `ExtendedStates` says.
Time is the first axis of every array. Where a shape has `...`, further axes may hold a batch of
runs, which are filtered independently.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems.driven import GeneralSystem, System
from quadkeras.systems.extended import Estimate, ExtendedStates
from quadkeras.systems.observation import (
    Observation,
    RelativeNoise,
    delayed,
    deviations,
    knots_between,
    sensor_prior,
)
from quadkeras.systems.sensitivity import Flow
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# `dynamics(states, first)` advances each of `m` standardised states `(m, ..., n)` over an interval
# of its own: numbers `first` to `first + m − 1`. It returns the ends `(m, ..., n)` and their
# Jacobians by the states `(m, ..., n, n)`. Where the model diverges they need not be finite.
Dynamics = Callable[[Array, int], tuple[Array, Array]]
# `outputs(v, k)` gives what output equations add to the standardised measurements at time `k`,
# `(..., r)`, for states `(..., n)`, and its Jacobian `(..., r, n)`.
Outputs = Callable[[Array, int], tuple[Array, Array]]

# With output equations, filters begin at these multiples of each state's and each principal axis
# of the prior, with this share of its variance. They are compared on so many samples.
START_FACTORS = (-4.0, -3.0, -2.0, -1.0, 1.0, 2.0, 3.0, 4.0)
START_SHARE = 0.25
START_SAMPLES = 100

# The variances below are standardised, and so are shares of each state's prior variance.
# The slack of each pass of the smoother: process noise that it adds from one sample to the next. It
# damps the early passes: the path may follow the measurements while its linearisation is poor, and
# is then drawn on to the model.
SLACKS = (1e-2, 1e-3, 1e-5, 1e-8, 0.0, 0.0, 0.0, 0.0)
# The least sensor noise and process noise, and the least prior variance. They keep the covariances
# invertible.
NOISE_FLOOR = 1e-12
PRIOR_FLOOR = 1e-6
# Predicted variances grow by this share, so that rounding cannot make a large covariance singular.
INFLATION = 1e-14
# A prediction whose mean square passes this has diverged.
DIVERGED = 1e30
# In deviations: the most that a pass moves a state, and a move that counts as none.
LONGEST_MOVE = 2.0
SETTLED = 1e-6


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A discrete-time model of `n` standardised states, and its measurements at `T` times.

        v[0] ~ N(0, prior)
        v[k + 1] = f_k(v[k]) + w[k]        w[k] ~ N(0, diag(process_noise[k]))
        y[k] = readout v[k] + e[k]         e[k] ~ N(0, diag(sensor_noise + relative noise))

    Attributes:
        dynamics: the maps `f_k`, with their Jacobians.
        y: `(T, ..., r)`, NaN where nothing was measured.
        prior: `(n, n)`.
        sensor_noise: `(r,)`, variances.
        process_noise: `(T − 1, ..., n)`, variances.
        slack_shares: the share of a slack that each interval gets. It is less than 1 where the time
            from one sample to the next is split into several intervals.
        readout: `(r, n)`. By default it picks the first `r` states.
        relative: noise of the deviation `share × |v[k][:r] − zero[k]|`. `zero` is shaped like `y`.
        outputs: a part of `y[k]` that is not linear in `v[k]`.
        start: `(..., n)`, the prior's mean at the first time.
    """

    dynamics: Dynamics
    y: Array
    prior: Array
    sensor_noise: Array
    process_noise: Array
    slack_shares: Array | float = 1.0
    readout: Array | None = None
    relative: RelativeNoise | None = None
    outputs: Outputs | None = None
    start: Array | float = 0.0

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        observation: Observation,
        measured: Array,
        durations: Array,
        inputs: Array,
        slack_shares: Array | float = 1.0,
    ) -> "StateSpace":
        """Standardise an observation and its measurements. `discretised` adds any optional noise.

        Args:
            dynamics: of the standardised states.
            observation: the prior, the noise and the drift.
            measured: `(T, ..., r)`: the measurements less the feedthrough, in the units of `z`.
            durations: `(T − 1, ...)`, the length of each interval.
            inputs: `(T, ..., k)`, for any output equations.
            slack_shares: as the attribute.
        """
        unit = deviations(observation)
        sensor_mean, sensor_unit = sensor_prior(observation)
        has_outputs = observation.readout is not None
        return cls(
            dynamics=dynamics,
            y=(measured - sensor_mean) / sensor_unit,
            prior=standardised_prior(observation),
            sensor_noise=np.maximum((observation.noise / sensor_unit) ** 2, NOISE_FLOOR),
            process_noise=durations[..., None] * observation.drift / unit**2 + NOISE_FLOOR,
            slack_shares=slack_shares,
            readout=np.zeros((observation.measured, len(unit))) if has_outputs else None,
            outputs=_outputs(observation, inputs) if has_outputs else None,
        )


@dataclass(frozen=True, eq=False)
class Filtered:
    """What the filter knows of the standardised state at each of `T` times.

    Attributes:
        means: `(T, ..., n)`, with `covariances` `(T, ..., n, n)`: given the measurements so far.
        predicted_means: with `predicted_covariances`, likewise but before that time's measurement.
        cross_covariances: `(T, ..., n, n)`, of each predicted state with the state before it.
        innovations: `(T, ..., r)`, each measurement less its prediction. NaN where it is missing.
        innovation_covariances: `(T, ..., r, r)`. If the model and the noise are right, the
            innovations are white, and have these covariances.
    """

    means: Array
    covariances: Array
    predicted_means: Array
    predicted_covariances: Array
    cross_covariances: Array
    innovations: Array
    innovation_covariances: Array


def kalman_filter(model: StateSpace, about: Array | None = None, slack: float = 0.0) -> Filtered:
    """Run the extended Kalman filter forward through the measurements.

    With `F` the Jacobian of `f_k` at a state `a`, and `Q` the process noise, it predicts

        v⁻ = f_k(a) + F (v − a)        P⁻ = F P Fᵀ + Q

    and then takes in the measurement, as `_update` says. Where the model diverges within an
    interval, the filter starts afresh from the prior. Relative noise has its expected variance,
    given the prediction.

    Args:
        model: the dynamics, the noise and the measurements.
        about: `(T, ..., n)`, a path that gives each `a`. By default `a` is the estimate `v` itself.
        slack: further process noise, as a variance from one sample to the next.

    Returns:
        The estimates, the predictions and the innovations.
    """
    *batch, r = model.y.shape[1:]
    count = len(model.y)
    n = len(model.prior)
    identity = np.eye(n)
    inflation = 1 + INFLATION * identity
    advance = _linearised(model.dynamics, about)
    Q = (model.process_noise + slack * model.slack_shares)[..., None] * identity
    R = np.diag(model.sensor_noise)
    readout = identity[:r] if model.readout is None else model.readout
    # A missing measurement is one that says nothing of the state: its row of C is zero.
    is_present = np.isfinite(model.y)
    C = is_present[..., None] * readout
    y = np.where(is_present, model.y, 0.0)[..., None]

    # In the loop, vectors are columns, so that `@` serves a batch too.
    means, predicted_means = np.zeros((2, count, *batch, n, 1))
    covariances, predicted_covariances, cross_covariances = np.zeros((3, count, *batch, n, n))
    sensor_covariances = np.tile(R, (count, *batch, 1, 1))
    # Output equations are linearised: their slopes join `C`, and these intercepts leave `y`.
    intercepts = np.zeros(y.shape)
    v = np.broadcast_to(model.start, (*batch, n))[..., None]
    P = model.prior
    for k in range(count):
        if k > 0:
            v, F = advance(v, k - 1)
            cross = F @ P
            P = cross @ F.mT + Q[k - 1]
            v, P, cross = _restarted_if_diverged(v, P, cross, model.prior)
            P = P * inflation
            cross_covariances[k] = cross
        predicted_means[k] = v
        predicted_covariances[k] = P
        if model.relative is not None:
            sensor_covariances[k] += _relative_covariance(model.relative, k, v, P)
            R = sensor_covariances[k]
        if model.outputs is not None:
            point = v[..., 0] if about is None else about[k]
            values, slopes = model.outputs(point, k)
            C[k] += is_present[k, ..., None] * slopes
            intercept = values[..., None] - slopes @ point[..., None]
            intercepts[k] = is_present[k, ..., None] * intercept
            y[k] -= intercepts[k]
        v, P = _update(v, P, y[k], C[k], R, identity)
        means[k] = v
        covariances[k] = P

    if model.readout is None:
        readings = predicted_means[..., :r, 0]
        reading_covariances = predicted_covariances[..., :r, :r]
    elif model.outputs is not None:
        readings = (C @ predicted_means + intercepts)[..., 0]
        reading_covariances = C @ predicted_covariances @ C.mT
    else:
        readings = predicted_means[..., 0] @ readout.T
        reading_covariances = readout @ predicted_covariances @ readout.T
    return Filtered(
        means=means[..., 0],
        covariances=covariances,
        predicted_means=predicted_means[..., 0],
        predicted_covariances=predicted_covariances,
        cross_covariances=cross_covariances,
        innovations=model.y - readings,
        innovation_covariances=reading_covariances + sensor_covariances,
    )


def rts_smoother(filtered: Filtered) -> Array:
    """Run the Rauch–Tung–Striebel smoother back through the filter's estimates.

        G[k] = P[k] Fᵀ (P⁻[k + 1])⁻¹        s[k] = v[k] + G[k] (s[k + 1] − v⁻[k + 1])

    Returns:
        The means `s` `(T, ..., n)` of the standardised states, given all of the measurements.
    """
    gains = np.linalg.solve(filtered.predicted_covariances[1:], filtered.cross_covariances[1:]).mT
    predicted = filtered.predicted_means[..., None]
    smoothed = filtered.means[..., None].copy()
    for k in reversed(range(len(gains))):
        smoothed[k] += gains[k] @ (smoothed[k + 1] - predicted[k + 1])
    return smoothed[..., 0]


def iterated_smoother(
    model: StateSpace,
    guess: Array | None = None,
    slacks: Sequence[float] = SLACKS,
    tolerance: float = SETTLED,
) -> Array:
    """Find the likeliest path, by filtering and smoothing again and again about the last one.

    This is Gauss–Newton on the whole path (Bell, "The iterated Kalman smoother as a Gauss–Newton
    method", SIAM J. Optim. 4, 1994).

    Args:
        model: the dynamics, the noise and the measurements.
        guess: `(T, ..., n)`, the path that the first pass linearises about. Without one, that pass
            linearises about the filter's own estimate.
        slacks: one for each pass, at most.
        tolerance: a pass without slack that moves no state by this much is the last.

    Returns:
        The standardised states `(T, ..., n)`.
    """
    if len(model.y) == 1:  # With no interval there is nothing to linearise.
        return kalman_filter(model).means
    with np.errstate(all="ignore"):  # The filter deals with a model that overflows.
        path = guess
        if path is None:
            path = rts_smoother(kalman_filter(model, slack=slacks[0]))
            slacks = slacks[1:]
        for slack in slacks:
            move = rts_smoother(kalman_filter(model, path, slack)) - path
            largest = abs(move).max(axis=(0, -1), keepdims=True)
            path = path + move / np.maximum(largest / LONGEST_MOVE, 1.0)
            if slack == 0 and largest.max() < tolerance:
                break
    return path


def estimate(
    system: System,
    observation: Observation,
    past: Array,
    times: Array,
    signal: Signal | None = None,
    parameters: ArrayLike | None = None,
) -> Array:
    """Estimate a system's states along one run, each from all of its measurements.

    Args:
        system: in the coordinates that `observation` describes.
        observation: the prior, every kind of noise, the dead time and the feedthrough.
        past: `(w, r)`, in the system's measured coordinates, NaN where missing.
        times: at least `w` of them, increasing.
        signal: the inputs as they were recorded, not delayed.
        parameters: one vector, if the system has any.

    Returns:
        The likeliest states `z` `(w, n)` at `times[:w]`.
    """
    return smoothed(system, observation, past, times, signal, parameters).z


def smoothed(
    system: System,
    observation: Observation,
    past: Array,
    times: Array,
    signal: Signal | None = None,
    parameters: ArrayLike | None = None,
) -> Estimate:
    """Do as `estimate`, and return the load and the coloured noise beside the states."""
    model, rows = discretised(system, observation, past, times, signal, parameters)
    if model.outputs is not None:
        return ExtendedStates(observation).split(_on_likeliest_branch(model)[rows])
    return ExtendedStates(observation).split(iterated_smoother(model)[rows])


def likeliest_start(model: StateSpace) -> StateSpace:
    """Return a `model` of one run, with that part of its prior which explains the run best.

    Output equations may give one reading for several states, as `abs(v)` does. A filter follows
    only the branch that it begins on, so several begin, all over the prior.
    """
    starts = trial_starts(model.prior)
    first_rows = model.y[:START_SAMPLES]
    trials = replace(
        model,
        y=np.repeat(first_rows[:, None], len(starts), axis=1),
        prior=START_SHARE * model.prior,
        start=starts,
    )
    with np.errstate(all="ignore"):
        found = kalman_filter(trials)
        sizes = found.innovation_covariances.diagonal(axis1=-2, axis2=-1)
        costs = np.nansum(found.innovations**2 / sizes + np.log(sizes), axis=(0, 2))
    return replace(model, prior=trials.prior, start=starts[costs.argmin()])


def trial_starts(prior: Array) -> Array:
    """Return standardised states `(starts, n)` from all over a `prior`."""
    variances, axes = np.linalg.eigh(prior)
    reaches = np.vstack([np.eye(len(prior)), (axes * np.sqrt(abs(variances))).T])
    return np.vstack([0 * reaches[0], *(factor * reaches for factor in START_FACTORS)])


def _on_likeliest_branch(model: StateSpace) -> Array:
    """Do as `iterated_smoother`, for a model with output equations."""
    if len(model.y) == 1:
        return iterated_smoother(model)
    with np.errstate(all="ignore"):
        guess = rts_smoother(kalman_filter(likeliest_start(model)))
    return iterated_smoother(model, guess, (0.0,) * len(SLACKS))


def discretised(
    system: System,
    observation: Observation,
    past: Array,
    times: Array,
    signal: Signal | None = None,
    parameters: ArrayLike | None = None,
) -> tuple[StateSpace, Array]:
    """Write a system and one run as a `StateSpace`. The arguments are those of `estimate`.

    Returns:
        The model, and which `w` of its times are those of `past`. It has a further time wherever an
        input jumps or bends between two samples, since no step of the integrator may cross that.
        Its states are the `ExtendedStates` of `observation`.
    """
    times = np.asarray(times, np.float64)[: len(past)]
    if isinstance(system, GeneralSystem) and system.layout.parameters:
        system = system.at(system._parameters(parameters, ()))
    grid = times
    fed = np.zeros(observation.measured)
    if signal is not None:
        signal = delayed(signal, observation.delay)
        fed = signal(times) @ observation.feedthrough.T
        if not signal.function:
            grid = np.union1d(times, knots_between(signal.times, times, signal.blur))

    rows = grid.searchsorted(times)
    measured = np.full((len(grid), observation.measured), np.nan)
    measured[rows] = past - fed
    durations = np.diff(grid)
    enclosing = times.searchsorted(grid[1:]) - 1
    shares = durations / np.diff(times)[enclosing]
    states = ExtendedStates(observation)
    dynamics = _dynamics(system, signal, states, grid)
    inputs = np.empty((len(grid), 0)) if signal is None else signal(grid)
    model = StateSpace.of(dynamics, observation, measured, durations, inputs, shares[:, None])

    if states.size > states.n:
        model = replace(
            model,
            prior=extended_prior(observation),
            process_noise=np.hstack([model.process_noise, states.gained(durations) + NOISE_FLOOR]),
            readout=states.readout,
        )
    if observation.relative is not None:
        r = observation.measured
        zero = np.zeros_like(measured)
        zero[rows] = (observation.relative.zero - fed - states.mean[:r]) / states.unit[:r]
        model = replace(model, relative=RelativeNoise(observation.relative.share, zero))
    return model, rows


def likeliest(observation: Observation, y: Array, u: Array | None = None) -> Array:
    """Complete one exact measurement to a state, with no use of the dynamics.

    Args:
        observation: the prior and the feedthrough.
        y: the measurements `(..., r)`.
        u: the inputs `(..., k)`, already delayed. Without them the feedthrough is left out.

    Returns:
        The states `(..., n)`. The hidden ones are the prior's mean, given the measured ones.
    """
    r = observation.measured
    mean = observation.mean
    unit = deviations(observation)
    if observation.readout is not None:
        return observation.readout.likeliest(mean, prior_covariance(observation), y, u)
    measured = y if u is None else y - u @ observation.feedthrough.T
    P = standardised_prior(observation)
    gain = np.linalg.solve(P[:r, :r], P[:r, r:])
    standardised = (measured - mean[:r]) / unit[:r]
    hidden = mean[r:] + standardised @ gain * unit[r:]
    return np.concatenate([measured, hidden], axis=-1)


def standardised_prior(observation: Observation) -> Array:
    """Return the prior covariance `(n, n)` of the standardised states."""
    unit = deviations(observation)
    return observation.covariance / np.outer(unit, unit) + PRIOR_FLOOR * np.eye(len(unit))


def prior_covariance(observation: Observation) -> Array:
    """Return that of the states in their own units, raised so that it has an inverse."""
    unit = deviations(observation)
    return standardised_prior(observation) * np.outer(unit, unit)


def extended_prior(observation: Observation) -> Array:
    """Return the prior covariance of all `ExtendedStates`. The slow ones are independent."""
    states = ExtendedStates(observation)
    prior = np.eye(states.size)
    prior[: states.n, : states.n] = standardised_prior(observation)
    return prior


def _dynamics(
    system: System, signal: Signal | None, states: ExtendedStates, grid: Array
) -> Dynamics:
    """Return the maps of all `states` between the times of `grid`, under the acting `signal`."""
    n = states.n
    moving = states.moving
    load_rates = states.load_rates if moving > n else None
    flow = Flow(system, signal, states.mean[:n], states.unit[:n], load_rates)

    def dynamics(v: Array, first: int) -> tuple[Array, Array]:
        edges = grid[first : first + len(v) + 1]
        if moving == states.size:
            return flow(v, edges)
        # Coloured noise only decays, so it needs no integrator.
        kept = np.pad(states.kept(np.diff(edges)), ((0, 0), (n, 0)))
        ends = kept * v
        jacobians = kept[..., None] * np.eye(states.size)
        ends[:, :moving], jacobians[:, :moving, :moving] = flow(v[:, :moving], edges)
        return ends, jacobians

    return dynamics


def _outputs(observation: Observation, inputs: Array) -> Outputs:
    """Return the output equations of `observation`, standardised, under `inputs` at each time."""
    readout = observation.readout
    assert readout is not None
    unit = deviations(observation)

    def outputs(v: Array, k: int) -> tuple[Array, Array]:
        z = observation.mean + unit * v[..., : readout.n]
        values = (readout.values(z, inputs[k]) - readout.mean) / readout.deviation
        slopes = np.zeros((*values.shape, v.shape[-1]))
        slopes[..., : readout.n] = readout.jacobian(z, inputs[k]) * unit
        return values, slopes / readout.deviation[:, None]

    return outputs


def _relative_covariance(relative: RelativeNoise, k: int, v: Array, P: Array) -> Array:
    """Return the expected covariance of relative noise at time `k`, for a predicted `v`, `P`."""
    r = len(relative.share)
    distance = v[..., :r, 0] - relative.zero[k]
    mean_square = distance**2 + np.diagonal(P, axis1=-2, axis2=-1)[..., :r]
    return (relative.share**2 * mean_square)[..., None] * np.eye(r)


def _linearised(
    dynamics: Dynamics, about: Array | None
) -> Callable[[Array, int], tuple[Array, Array]]:
    """Return a function that advances a column `v` over interval `k`, and gives `F` too."""

    def about_estimate(v: Array, k: int) -> tuple[Array, Array]:
        ends, jacobians = dynamics(v[None, ..., 0], k)
        return ends[0, ..., None], jacobians[0]

    if about is None:
        return about_estimate
    # A path is known beforehand, so one call serves all of its intervals.
    ends, jacobians = dynamics(about[:-1], 0)
    start_columns = about[..., None]
    end_columns = ends[..., None]

    def about_path(v: Array, k: int) -> tuple[Array, Array]:
        F = jacobians[k]
        return end_columns[k] + F @ (v - start_columns[k]), F

    return about_path


def _restarted_if_diverged(
    v: Array, P: Array, cross: Array, prior: Array
) -> tuple[Array, Array, Array]:
    """Replace each prediction that has diverged by the prior, which owes nothing to the past."""
    if np.vdot(v, v) + np.vdot(P, P) < DIVERGED:  # A quick test that clears the whole batch.
        return v, P, cross
    mean_square = np.sum(v**2, axis=(-2, -1)) + np.trace(P, axis1=-2, axis2=-1)
    is_sane = (mean_square < DIVERGED)[..., None, None]
    return np.where(is_sane, v, 0.0), np.where(is_sane, P, prior), np.where(is_sane, cross, 0.0)


def _update(
    v: Array, P: Array, y: Array, C: Array, R: Array, identity: Array
) -> tuple[Array, Array]:
    """Correct the prediction `v⁻`, `P⁻` by a measurement `y = C v + e`, of covariance `R`.

        S = C P⁻ Cᵀ + R        v = v⁻ + K (y − C v⁻)
        K = P⁻ Cᵀ S⁻¹          P = (I − K C) P⁻ (I − K C)ᵀ + K R Kᵀ

    The last is Joseph's form, which stays positive definite under rounding.
    """
    CP = C @ P
    S = CP @ C.mT + R
    # One sensor is the commonest case, and there a call of `solve` is far slower than a division.
    K = CP.mT / S if R.shape[-1] == 1 else np.linalg.solve(S, CP).mT
    kept = identity - K @ C
    return v + K @ (y - C @ v), kept @ P @ kept.mT + K @ R @ K.mT
