"""The proof that no state goes below 0, and a bound on a weighted sum `W = wᵀx` of the states.

With `x ≥ 0`, terms of `W'` whose coefficients are not positive can be dropped. If that goes for all
products of two states, `W' ≤ c + Σ (a_i x_i − q_i x_i²)`. For any `λ > 0`, maximising each state's
share gives `W' + λ W ≤ M(λ)`, so `W` cannot rise above `M / λ`. `W'` is affine in each input and
parameter, so what holds at the corners of their box holds inside it.

Linear programs propose the weights, `level_of` estimates their level, and the gate verifies it.
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import cycle, islice, product
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from quadkeras.certificates.claim import SLACK, Claim, as_claimed
from quadkeras.systems import terms
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.naming import term_name
from quadkeras.systems.positive import CANCELLED, inflows
from quadkeras.utils.typing import Array

# With more bilinear inputs than this, the worst of each term takes the place of their corners.
_FEW_INPUTS = 6
# The most weights that are tried to tighten a bound, and the most coefficients read for that.
_MOST_TRIALS = 600
_SEARCH_WORK = 10**8
# That search steps in a weight's logarithm: first by this much, and until the step is below this.
_FIRST_STEP = 4.0
_LEAST_STEP = 0.02
# It takes a step only if that lowers the logarithm of the volume by this much.
_LEAST_DECREASE = 1e-3
# It takes no weight below this share of the largest, so that its squares stay in range.
_LEAST_WEIGHT = 1e-60
# Covers the rounding in a level.
_SAFETY = 1 + 1e-9
# The rounds in which a linear program's rows and columns are scaled.
_BALANCING_ROUNDS = 20


class Cases(NamedTuple):
    """Autonomous systems, one for each corner of the drives, of which the worst bounds `W'`.

    Attributes:
        tables: their coefficients, `(cases, n, term_count(n))`.
        sizes: of the terms that were summed to make each coefficient, for its rounding.
    """

    tables: Array
    sizes: Array


def prove(system: System, input_bound: Array) -> Claim:
    """Return the positive claim with the tightest bound that is found, or why there is none."""
    reason = _sign_fault(system)
    bound = as_claimed(input_bound)
    if reason is not None:
        return Claim("none", reason=reason, system=system, input_bound=bound)

    cases = _cases(system, input_bound)
    weights = _best_weights(cases)
    level = None if weights is None else level_of(cases, weights)
    if level is None:
        return Claim("positive", system=system, input_bound=bound)
    return Claim("positive", level=level, weights=weights, system=system, input_bound=bound)


def _sign_fault(system: System) -> str | None:
    """Word the first term that may take a state below 0, or return None. The check is exact."""
    layout = layout_of(system)
    is_wrong = (_exact_corners(system) < 0).any(axis=0) & inflows(layout)
    if not is_wrong.any():
        return None
    row, column = np.argwhere(is_wrong)[0]
    drive_names = getattr(system, "drive_names", None)
    name = term_name(row * layout.size + column, system.names, system.n, layout, drive_names)
    where = " for some values of the parameters" if layout.parameters else ""
    return (
        f'The term "{name}" is negative{where} and '
        "lacks its equation's own state, so it may take that state below 0. "
        'Fit with stability="positive", which allows no such term.'
    )


def _best_weights(cases: Cases) -> Array | None:
    """Return the weights with the tightest bound that is found, or None if none has a bound."""
    bounded = []
    for weights in _proposals(cases.tables):
        level = level_of(cases, weights)
        if level == 0:  # This sum never rises, which nothing can beat.
            return _shortened(cases, weights)
        if level is not None:
            bounded.append(weights)
    if not bounded:
        return None
    return _shortened(cases, _tightest(cases, bounded))


def level_of(cases: Cases, weights: Array) -> float | None:
    """Return a level above which `weights @ x` cannot rise in any of the cases, or None."""
    n = len(weights)
    # The coefficients of W' in each case. One within its rounding counts as 0; others are raised.
    coefficients = weights @ cases.tables
    rounding = CANCELLED * (weights @ cases.sizes)
    if not (np.isfinite(rounding).all() and (weights > 0).all()):
        return None
    coefficients = np.where(abs(coefficients) <= rounding, 0.0, coefficients + rounding)
    if (coefficients <= 0).all():
        return 0.0

    constant = coefficients[:, 0]
    linear = coefficients[:, 1 : n + 1]
    quadratic = coefficients[:, n + 1 :]
    square_damping = -coefficients[:, _square_columns(n)]
    is_undamped = (square_damping == 0) & (linear >= 0)
    if (quadratic > 0).any() or is_undamped.any():
        return None
    # In the variables y = weights * x, the sum is a plain one.
    level = max(map(_least_level, constant, linear / weights, square_damping / weights / weights))
    return level if np.isfinite(level) else None


def _least_level(constant: float, a: Array, q: Array) -> float:
    """Return the least `M(λ) / λ` for `W' ≤ constant + Σ (a y − q y²)`, where `W = Σ y`.

    A state with a square adds `max(a + λ, 0)² / 4q` to `M`. One without must decay at the rate `λ`.
    """
    largest_rate = (-a[q == 0]).min(initial=np.inf)
    has_square = q > 0
    a = a[has_square]
    q = q[has_square]

    def level_at(rate: float) -> float:
        M = constant + np.sum(np.maximum(a + rate, 0) / q * (a + rate)) / 4
        return float(M / rate)

    # The level is smooth between the rates at which a state begins to count. So the best λ is one
    # of those, or the stationary point for the states that count from one of them on.
    breakpoints = np.unique(np.append(-a[a < 0], 0))
    stationary = []
    for start in breakpoints:
        counts = a + start >= 0
        if counts.any():
            numerator = 4 * constant + np.sum(a[counts] / q[counts] * a[counts])
            stationary.append(np.sqrt(numerator / np.sum(1 / q[counts])))

    rates = np.minimum([*breakpoints, *stationary, largest_rate], largest_rate)
    levels = [level_at(rate) for rate in rates if 0 < rate < np.inf]
    return _SAFETY * min((level for level in levels if level >= 0), default=np.inf)


def _exact_corners(system: System) -> Array:
    """Return the tables `(corners, n, width)` at the parameters' corners, in exact arithmetic."""
    layout = layout_of(system)
    if not layout.parameters:
        return system.coefficients[None]
    as_fractions = np.vectorize(Fraction, [object])
    products = layout.products(as_fractions(layout.corners))
    blocks = as_fractions(system.coefficients).reshape(system.n, layout.blocks, -1)
    return (as_fractions(products) @ blocks).swapaxes(0, 1)


def _cases(system: System, bound: Array) -> Cases:
    """Return the cases for all parameters in their box, and all inputs from 0 to `bound`."""
    n = system.n
    k = len(bound)
    n_terms = terms.term_count(n)
    tables, G, N = np.split(_exact_corners(system).astype(float), [n_terms, n_terms + k], axis=2)
    # No entry of G is negative, so the largest inputs are the worst.
    tables[..., 0] += G @ bound
    if not layout_of(system).bilinear:
        return Cases(tables, abs(tables))

    N = N.reshape(-1, n, k, n)
    if k <= _FEW_INPUTS:
        inputs = np.array(list(product(*((0, largest) for largest in bound))))
    else:
        inputs = np.array([bound])
        N = np.maximum(N, 0)
    return Cases(_with_bilinear(tables, N, inputs), _with_bilinear(abs(tables), abs(N), inputs))


def _with_bilinear(tables: Array, N: Array, inputs: Array) -> Array:
    """Return a copy of the tables for each row of `inputs`, with `Σ u_a N_a` added to their `A`."""
    n = tables.shape[1]
    result = np.tile(tables, (len(inputs), 1, 1))
    result[..., 1 : n + 1] += np.einsum("ua,ciaj->ucij", inputs, N).reshape(-1, n, n)
    return result


def _square_columns(n: int) -> Array:
    """Return the columns of a table that hold the states' squares."""
    i, j = terms.pairs(n)
    return 1 + n + np.flatnonzero(i == j)


def _proposals(tables: Array) -> Iterator[Array]:
    """Yield equal weights, then some whose sum may never rise, and some where it may be damped."""
    n = tables.shape[1]
    yield np.ones(n)
    if not np.isfinite(tables).all():
        return

    # Each row of a case, times the weights, is one coefficient of W'.
    by_term = tables.swapaxes(1, 2)
    never_rising = _feasible_weights(by_term.reshape(-1, n))
    if never_rising is not None:
        yield never_rising

    quadratic = by_term[:, n + 1 :].reshape(-1, n)
    weights = _feasible_weights(quadratic)
    if weights is None:
        return
    yield weights

    # A state whose square cannot be made to damp the sum needs a linear term that does.
    squares = by_term[:, _square_columns(n)]
    is_undamped = squares @ weights >= -CANCELLED * (abs(squares) @ weights)
    linear = by_term[:, 1 : n + 1]
    for linear_rows in (linear[is_undamped], linear.reshape(-1, n)):
        damped = _feasible_weights(np.vstack([quadratic, linear_rows]))
        if damped is not None:
            yield damped


def _tightest(cases: Cases, starts: list[Array]) -> Array:
    """Return the weights that leave the states the least volume, by a compass search."""
    # A state that dies out has no least bound, so counting it would drive the weights apart.
    counted = _sustained(cases.tables)

    def log_volume(weights: Array) -> float:
        level = level_of(cases, weights)
        if not level or weights.min() < _LEAST_WEIGHT:
            return np.inf
        return float(np.log(level / weights[counted]).sum())

    best = min(starts, key=log_volume)
    least = log_volume(best)
    n = len(best)
    directions = np.vstack([np.eye(n), -np.eye(n)])
    most_trials = min(_MOST_TRIALS, _SEARCH_WORK // cases.tables.size)

    step = _FIRST_STEP
    failures = 0
    for direction in islice(cycle(directions), most_trials):
        trial = best * np.exp(step * direction)
        trial = trial / trial.max()
        value = log_volume(trial)
        if value < least - _LEAST_DECREASE:
            best = trial
            least = value
            failures = 0
        else:
            failures += 1
        if failures == len(directions):
            step /= 3
            failures = 0
        if step < _LEAST_STEP:
            break
    return best


def _sustained(tables: Array) -> Array:
    """Return which states are fed by a term whose factors are all sustained themselves."""
    feeding = (tables > 0).any(axis=0)
    n = tables.shape[1]
    sustained = np.ones(n)
    for _ in range(n):
        sustained = np.sign(feeding @ terms.monomials(sustained))
    return sustained > 0


def _shortened(cases: Cases, weights: Array) -> Array:
    """Return the weights to six digits, if those serve as well. They are printed in full."""
    short = np.array([float(f"{weight:.6g}") for weight in weights])
    level = level_of(cases, weights)
    short_level = level_of(cases, short)
    if level is None or short_level is None or short_level > SLACK * level:
        return weights
    return short


def _feasible_weights(rows: Array) -> Array | None:
    """Return weights `w > 0` with `rows @ w ≤ 0`, strictly in each row that allows it; or None."""
    has_positive = (rows > 0).any(axis=1)
    if (has_positive & (rows >= 0).all(axis=1)).any():
        return None
    rows = rows[has_positive]  # The others hold for any weights.
    m, n = rows.shape
    if m == 0:
        return np.ones(n)

    # The solver's tolerances are absolute, so the states' units are first balanced away.
    units = _column_units(rows)
    rows = rows * units
    rows = rows / abs(rows).max(axis=1, keepdims=True)
    if not np.isfinite(rows).all():
        return None

    # First maximise the rows' slacks, of up to 1 each. The unknowns are the weights, then those.
    with_slack = optimize.linprog(
        np.append(np.zeros(n), -np.ones(m)),
        sparse.hstack([sparse.csr_array(rows), sparse.eye_array(m)]),
        np.zeros(m),
        bounds=[(1, 1e9)] * n + [(0, 1)] * m,
    )
    if with_slack.status != 0:
        return None
    # Then take the most even weights that keep a hundredth of each slack.
    slacks = with_slack.x[n:]
    even = optimize.linprog(np.ones(n), rows, -0.01 * slacks, bounds=(1, None))
    solved = even if even.status == 0 else with_slack
    weights = solved.x[:n] * units
    return weights / weights.max()


def _column_units(rows: Array) -> Array:
    """Return factors for the columns that bring each one's median entry near its row's largest."""
    units = np.ones(rows.shape[1])
    logs = np.ma.log(abs(rows))  # Zeros are masked.
    for _ in range(_BALANCING_ROUNDS):
        logs -= logs.max(axis=1, keepdims=True)
        medians = np.ma.filled(np.ma.median(logs, axis=0), 0.0)
        logs = logs - medians
        units = units * np.exp(-medians)
    return units
