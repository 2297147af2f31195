"""The compiled loops of the extended Kalman filter, and of its derivative by the coefficients.

A likelihood takes hundreds of passes over a record, which `systems/filtering.py` is too slow for.
The tests hold the two together.

The filter's state `v` has `d` entries: the system's `n` states `z`, then `n` loads if there are
any, then the coloured noise of `r` sensors if there is any. Over one RK4 step, to first order,

    z⁺ = offset + F z + G load

A change of the coefficients acts as a load does, through `G`. The sensors' noises are independent,
so the measurements of a row are taken in one by one, and no matrix is inverted.
"""

from typing import NamedTuple

import numba
import numpy as np

from quadkeras.fitting.native import compiled, evaluate_terms
from quadkeras.fitting.rosenbrock import (
    FAILED,
    MOST_TRIES,
    SPARE_STEPS,
    STEPS_A_ROW,
    Formulas,
    Tape,
    Work,
    advance,
    joined_transition,
)
from quadkeras.systems.rk4 import NODES, WEIGHTS
from quadkeras.utils.typing import Array

# A scaled state whose square or variance passes this has diverged.
_DIVERGED = 1e12
# When disturbances act: at every moment, held from one sample to the next, or as a kick at each.
# They differ in how far a force has moved a position by the next sample. A precise sensor shows
# that, and the wrong timing would then pass for a missing state.
TIMINGS = range(3)
CONTINUAL, HELD, KICKS = TIMINGS


class Field(NamedTuple):
    """A vector field and its Jacobian, each as coefficients and their terms' factors."""

    table: Array
    factors: Array
    jacobian_table: Array
    jacobian_factors: Array


class AdaptiveSteps(NamedTuple):
    """What takes the place of a `Field` that has functions: the parts of an `AdaptiveField`."""

    rates: Formulas
    work: Work
    tape: Tape


class Noise(NamedTuple):
    """An observation, as the loops take it.

    Attributes:
        mean: `(d,)`, with `prior` `(d, d)`: those of `v` where a run begins.
        white: `(r,)`, the variance of each sensor's white noise.
        share: `(r,)`, with `zero` `(r,)`: as in `RelativeNoise`.
        drift: `(n,)`, the variance that each state gains in unit time.
        times: `(d − n,)`, the correlation times of the loads and of the coloured noise.
        loads: how many there are, which is 0 or `n`.
        timing: of the disturbances, one of `TIMINGS`.
    """

    mean: Array
    prior: Array
    white: Array
    share: Array
    zero: Array
    drift: Array
    times: Array
    loads: int
    timing: int


class Linearisation(NamedTuple):
    """The step that leads to each of `T` rows, about the filter's estimate before it.

    Attributes:
        offsets: `(T, n)`.
        transitions: `(T, n, 2 n)`, which is `[F | G]`.
        terms: `(T, size)`, the library's mean over the step.
    """

    offsets: Array
    transitions: Array
    terms: Array


class Innovations(NamedTuple):
    """The filter's errors at `T` rows.

    Attributes:
        errors: `(T, r)`, each measurement less its prediction from all that came before it, the
            row's earlier sensors included. NaN where nothing was measured.
        variances: `(T, r)`, of those errors, if the model is right.
        gains: `(T, r, d)`, by which each error has moved the estimate.
        restarts: `(T,)`, whether the filter began from the prior there.
        means: `(T, d)`, the estimate after each row.
        covariances: `(T, d, d)`, likewise; or `(1, d, d)`, after the last row alone.
    """

    errors: Array
    variances: Array
    gains: Array
    restarts: Array
    means: Array
    covariances: Array


@numba.njit(nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _linearise(
    field: Field, v: Array, loads: int, h: float, drives: Array, k: int, about: Linearisation
) -> None:
    """Take the RK4 step of length `h` from `v`, and write it into row `k` of `about`."""
    n, size = field.table.shape
    variables = np.ones((1 + n + drives.shape[1], 1))
    terms = np.empty((size, 1))
    lower_terms = np.empty((len(field.jacobian_factors), 1))
    slope = np.zeros(n)
    J = np.zeros((n, n))
    end = about.offsets[k]
    end[:] = v[:n]
    about.terms[k] = 0.0
    for stage in range(len(NODES)):
        node = NODES[stage]
        for i in range(n):
            variables[1 + i, 0] = v[i] + node * h * slope[i]
        for i in range(drives.shape[1]):
            variables[1 + n + i, 0] = (1 - node) * drives[0, i] + node * drives[1, i]
        evaluate_terms(field.factors, variables, terms, 1)
        for i in range(n):
            rate = v[n + i] if loads else 0.0
            for q in range(size):
                rate += field.table[i, q] * terms[q, 0]
            slope[i] = rate
            end[i] += h * WEIGHTS[stage] * rate
        for q in range(size):
            about.terms[k, q] += WEIGHTS[stage] * terms[q, 0]
        if stage == 2:  # The better of the two estimates of the step's middle.
            evaluate_terms(field.jacobian_factors, variables, lower_terms, 1)
            for i in range(n):
                for j in range(n):
                    for q in range(len(lower_terms)):
                        J[i, j] += field.jacobian_table[i * n + j, q] * lower_terms[q, 0]

    # F = exp(h J) and G = ∫ exp(s J) ds, to RK4's order, by Horner's scheme.
    F = about.transitions[k, :, :n]
    G = about.transitions[k, :, n:]
    for i in range(n):
        for j in range(n):
            F[i, j] = i == j
    for order in range(4, 0, -1):
        for i in range(n):
            for j in range(n):
                G[i, j] = h / order * F[i, j]
        for i in range(n):
            for j in range(n):
                total = 1.0 if i == j else 0.0
                for m in range(n):
                    total += J[i, m] * G[m, j]
                F[i, j] = total
    for i in range(n):
        for j in range(n + loads):
            end[i] -= about.transitions[k, i, j] * v[j]


@numba.njit(nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _linearise_adaptively(
    steps: AdaptiveSteps,
    v: Array,
    loads: int,
    h: float,
    drives: Array,
    k: int,
    about: Linearisation,
    steps_left: int,
) -> int:
    """Do as `_linearise`, by adaptive steps, and return how many of those are left after it.

    It leaves the `terms` to the caller.
    """
    end = about.offsets[k]
    if steps_left <= 0:
        end[0] = np.inf
        return 0
    n = len(end)
    count = drives.shape[1]
    with_loads = np.zeros((2, count + n))
    for side in range(2):
        for a in range(count):
            with_loads[side, a] = drives[side, a]
        for i in range(loads):
            with_loads[side, count + i] = v[n + i]
    for i in range(n):
        end[i] = v[i]
    used = advance(steps.rates, steps.work, end, h, with_loads, steps.tape, np.int64(0))
    if used == FAILED:
        end[0] = np.inf
        steps.work.next_step[0] = np.inf
        return steps_left - MOST_TRIES
    joined_transition(steps.tape, used, about.transitions[k])
    for i in range(n):
        for j in range(n + loads):
            end[i] -= about.transitions[k, i, j] * v[j]
    return steps_left - used


@numba.njit(nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _add_continual(drift: Array, h: float, transition: Array, P: Array) -> None:
    """Add to `P` what continual disturbances of the intensity `D = diag(drift)` gain over a step.

    That is `G D Gᵀ / h + (F − I) D (F − I)ᵀ h / 12`, which is exact if the flow is linear in time.
    """
    n = len(drift)
    for m in range(n):
        for i in range(n):
            mean = drift[m] * transition[i, n + m] / h
            trend = drift[m] * (transition[i, m] - (i == m)) * h / 12
            for j in range(n):
                P[i, j] += mean * transition[j, n + m] + trend * (transition[j, m] - (j == m))


@numba.njit(nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _carry(response: Array, transition: Array) -> None:
    """Take the `response` `(n, n)` to held disturbances over a step, to `F response + G`."""
    n = len(response)
    earlier = response.copy()
    for i in range(n):
        for j in range(n):
            response[i, j] = transition[i, n + j]
            for m in range(n):
                response[i, j] += transition[i, m] * earlier[m, j]


@numba.njit(nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _add_at_sample(noise: Noise, elapsed: float, response: Array, P: Array) -> None:
    """Add to `P` what kicks or held disturbances have gained in the time since the last sample."""
    n = len(response)
    for m in range(n):
        if noise.timing == KICKS:
            P[m, m] += elapsed * noise.drift[m]
            continue
        for i in range(n):
            for j in range(n):
                P[i, j] += response[i, m] * noise.drift[m] * response[j, m] / elapsed


@compiled
def filter_loop(
    field: Field | None,
    adaptive: AdaptiveSteps | None,
    noise: Noise,
    y: Array,
    fed: Array,
    steps: Array,
    drives: Array,
    about: Linearisation,
    linearises: bool,
    out: Innovations,
) -> None:
    """Filter all rows, and fill `out`.

    Args:
        field: the system, unless it is given as `adaptive`.
        adaptive: see `field`. Only the one that is given gets compiled.
        noise: its observation.
        y: as in `Samples`, as are `steps` and `drives`.
        fed: `(T, r)`, what the feedthrough adds to the measurements.
        steps: see `y`.
        drives: see `y`.
        about: the steps' linearisation.
        linearises: whether to fill `about` on the way. Otherwise that of an earlier pass serves.
        out: receives the result.
    """
    n = len(noise.drift)
    d = len(noise.mean)
    moving = n + noise.loads
    is_disturbed = noise.drift.max() > 0
    elapsed = 0.0
    response = np.zeros((n, n))
    v = noise.mean.copy()
    P = noise.prior.copy()
    earlier = np.empty(d)
    FP = np.empty((n, d))
    decays = np.ones(d)
    cross = np.empty(d)
    # An estimate that has strayed to where the system is wild could take thousands of steps a row.
    steps_left = SPARE_STEPS + STEPS_A_ROW * len(y)
    for k in range(len(y)):
        h = steps[k]
        size = np.inf
        if h > 0:
            if field is not None:  # noqa: SIM102 (Numba drops only a plain test for None.)
                if linearises:
                    _linearise(field, v, noise.loads, h, drives[k], k, about)
            if adaptive is not None:  # noqa: SIM102
                if linearises:
                    steps_left = _linearise_adaptively(
                        adaptive, v, noise.loads, h, drives[k], k, about, steps_left
                    )
            if d > n and abs(h - steps[k - 1]) > 1e-9 * h:
                for i in range(n, d):
                    decays[i] = np.exp(-h / noise.times[i - n])

            # Predict the system's states, and their covariance with all of `v`.
            for i in range(d):
                earlier[i] = v[i]
            for i in range(n):
                total = about.offsets[k, i]
                for m in range(moving):
                    total += about.transitions[k, i, m] * earlier[m]
                v[i] = total
                for j in range(d):
                    total = 0.0
                    for m in range(moving):
                        total += about.transitions[k, i, m] * P[j, m]
                    FP[i, j] = total
            size = 0.0
            for i in range(n):
                for j in range(i + 1):
                    total = 0.0
                    for m in range(moving):
                        total += FP[i, m] * about.transitions[k, j, m]
                    P[i, j] = total
                    P[j, i] = total
                size += v[i] ** 2 + P[i, i]
                for j in range(n, d):
                    P[i, j] = FP[i, j] * decays[j]
                    P[j, i] = P[i, j]

            if is_disturbed and noise.timing == CONTINUAL:
                _add_continual(noise.drift, h, about.transitions[k], P)
            elif is_disturbed:
                elapsed += h
                _carry(response, about.transitions[k])
                ends_run = k + 1 == len(y) or steps[k + 1] == 0
                if ends_run or not np.isnan(y[k]).all():
                    _add_at_sample(noise, elapsed, response, P)
                    elapsed = 0.0
                    response[:] = 0.0

            # The loads and the coloured noise fade, and are renewed.
            for i in range(n, d):
                v[i] *= decays[i]
                for j in range(n, d):
                    P[i, j] *= decays[i] * decays[j]
                P[i, i] += (1 - decays[i] ** 2) * noise.prior[i, i]

        out.restarts[k] = not size < _DIVERGED
        if out.restarts[k]:
            for i in range(d):
                v[i] = noise.mean[i]
                for j in range(d):
                    P[i, j] = noise.prior[i, j]

        for sensor in range(y.shape[1]):
            if np.isnan(y[k, sensor]):
                continue
            reading = v[sensor] + fed[k, sensor]
            # The reading is uncertain itself, which adds to its mean square.
            square = (reading - noise.zero[sensor]) ** 2 + P[sensor, sensor]
            least = noise.white[sensor] + noise.share[sensor] ** 2 * square
            error = y[k, sensor] - reading
            for i in range(d):
                cross[i] = P[sensor, i]
            variance = least
            if d > moving:
                error -= v[moving + sensor]
                for i in range(d):
                    cross[i] += P[moving + sensor, i]
                variance += cross[moving + sensor]
            variance = max(variance + cross[sensor], least)
            for i in range(d):
                gain = cross[i] / variance
                out.gains[k, sensor, i] = gain
                v[i] += gain * error
                for j in range(d):
                    P[i, j] -= gain * cross[j]
            out.errors[k, sensor] = error
            out.variances[k, sensor] = variance

        for i in range(d):
            out.means[k, i] = v[i]
        if len(out.covariances) > 1 or k == len(y) - 1:
            row = min(k, len(out.covariances) - 1)
            for i in range(d):
                for j in range(d):
                    out.covariances[row, i, j] = P[i, j]


@compiled
def sensitivity_loop(
    noise: Noise,
    steps: Array,
    transitions: Array,
    innovations: Innovations,
    terms: Array,
    equations: Array,
    columns: Array,
    out: Array,
) -> None:
    """Differentiate each prediction by `p` coefficients, at fixed gains.

    Args:
        noise: as for `filter_loop`, as are the `steps`.
        steps: see `noise`.
        transitions: as in `Linearisation`.
        innovations: what the filter gave.
        terms: `(T, any)`, functions that the rates may hold, at each step.
        equations: `(p,)`, the state in whose rate each coefficient stands.
        columns: `(p,)`, which of the `terms` it multiplies.
        out: `(measurements, p)`, receives the derivatives, each over its innovation's deviation.
    """
    n = len(noise.drift)
    d = len(noise.mean)
    moving = n + noise.loads
    p = len(columns)
    by_coefficients = np.zeros((d, p))
    advanced = np.empty((n, p))
    of_reading = np.empty(p)
    row = 0
    for k in range(len(steps)):
        if innovations.restarts[k]:
            by_coefficients[:] = 0.0
        else:
            for i in range(n):
                for q in range(p):
                    advanced[i, q] = transitions[k, i, n + equations[q]] * terms[k, columns[q]]
                for m in range(moving):
                    factor = transitions[k, i, m]
                    for q in range(p):
                        advanced[i, q] += factor * by_coefficients[m, q]
            for i in range(n):
                for q in range(p):
                    by_coefficients[i, q] = advanced[i, q]
            for i in range(n, d):
                decay = np.exp(-steps[k] / noise.times[i - n])
                for q in range(p):
                    by_coefficients[i, q] *= decay

        for sensor in range(innovations.errors.shape[1]):
            if np.isnan(innovations.errors[k, sensor]):
                continue
            for q in range(p):
                of_reading[q] = by_coefficients[sensor, q]
            if d > moving:
                for q in range(p):
                    of_reading[q] += by_coefficients[moving + sensor, q]
            weight = 1 / np.sqrt(innovations.variances[k, sensor])
            for q in range(p):
                out[row, q] = weight * of_reading[q]
            row += 1
            for i in range(d):
                gain = innovations.gains[k, sensor, i]
                for q in range(p):
                    by_coefficients[i, q] -= gain * of_reading[q]
