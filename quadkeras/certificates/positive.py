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
from typing import Any

import numpy as np
from scipy import optimize, sparse

from quadkeras.certificates.claim import SLACK, Claim
from quadkeras.systems import terms
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.naming import term_name
from quadkeras.systems.positive import CANCELLED, inflows
from quadkeras.utils.typing import Array

# With more bilinear inputs than this, the worst of each term takes the place of their corners.
_FEW_INPUTS = 6
# The most weights that are tried to tighten a bound, and the most coefficients read for that.
_MOST_TRIALS, _SEARCH_WORK = 600, 10**8
# The search takes no weight below this share of the largest, so that its squares stay in range.
_LEAST_WEIGHT = 1e-60


def prove(system: System, input_bound: Array) -> Claim:
    """The proof with the tightest bound that is found, or the reason why there is none."""
    if (claim := check(system, input_bound, None)).kind == "none":
        return claim
    rates, found = _rates(system, input_bound), []
    for weights in _proposals(rates[0]):
        if (level := level_of(*rates, weights)) == 0:
            return check(system, input_bound, _shortened(rates, weights))
        if level is not None:
            found.append(weights)
    if not found:
        return claim
    return check(system, input_bound, _shortened(rates, _tightest(rates, found)))


def check(system: System, input_bound: Array, weights: Array | None) -> Claim:
    """What the signs prove, and with them the `weights`. The signs are checked exactly."""
    layout = layout_of(system)
    known: dict[str, Any] = {"system": system, "input_bound": tuple(input_bound.tolist()) or None}
    if (wrong := (_corners(system) < 0).any(axis=0) & inflows(layout)).any():
        row, column = np.argwhere(wrong)[0]
        naming = system.names, system.n, layout, getattr(system, "drive_names", None)
        where = " for some values of the parameters" * bool(layout.parameters)
        reason = (
            f'The term "{term_name(row * layout.size + column, *naming)}" is negative{where} and '
            "lacks its equation's own state, so it may take that state below 0. "
            'Fit with stability="positive", which allows no such term.'
        )
        return Claim("none", reason=reason, **known)
    level = None if weights is None else level_of(*_rates(system, input_bound), weights)
    return Claim("positive", level=level, weights=None if level is None else weights, **known)


def level_of(tables: Array, sizes: Array, weights: Array) -> float | None:
    """A level above which `weights @ x` cannot rise under any of the `tables`, if there is one.

    `sizes` are those of the terms that were summed to make the tables.
    """
    n = len(weights)
    rates, doubt = weights @ tables, CANCELLED * (weights @ sizes)
    if not (np.isfinite(doubt).all() and (weights > 0).all()):
        return None
    rates = np.where(abs(rates) <= doubt, 0.0, rates + doubt)
    if (rates <= 0).all():
        return 0.0
    linear, damping = rates[:, 1 : n + 1], -rates[:, _squares(n)]
    if (rates[:, n + 1 :] > 0).any() or ((damping == 0) & (linear >= 0)).any():
        return None
    level = max(map(_level, rates[:, 0], linear / weights, damping / weights / weights))
    return level if np.isfinite(level) else None


def _level(constant: float, a: Array, q: Array) -> float:
    """The least `M / λ` for `W' ≤ constant + Σ (a y − q y²)`, where `W = Σ y`."""
    # A state with no square must decay at least at the rate λ.
    most, a, q = (-a[q == 0]).min(initial=np.inf), a[q > 0], q[q > 0]

    def level(rate: float) -> float:
        return float((constant + np.sum(np.maximum(a + rate, 0) / q * (a + rate)) / 4) / rate)

    # The best λ lies between two of the rates at which a state begins to count.
    edges = np.unique(np.append(-a[a < 0], 0))
    best = [
        np.sqrt((4 * constant + np.sum(a[on] / q[on] * a[on])) / np.sum(1 / q[on]))
        for on in a + edges[:, None] >= 0
        if on.any()
    ]
    tried = np.minimum([*edges, *best, most], most)
    found = map(level, tried[(tried > 0) & (tried < np.inf)])
    return (1 + 1e-9) * min((each for each in found if each >= 0), default=np.inf)


def _corners(system: System) -> Array:
    """The tables `(corners, n, width)` at the corners of the parameters' box, with exact signs."""
    layout, exact = layout_of(system), np.vectorize(Fraction, [object])
    if not layout.parameters:
        return system.coefficients[None]
    products = layout.products(exact(layout.corners))
    tables = exact(system.coefficients).reshape(system.n, layout.blocks, -1)
    return (exact(products) @ tables).swapaxes(0, 1)


def _rates(system: System, bound: Array) -> tuple[Array, Array]:
    """Tables `(cases, n, term_count(n))` whose worst bounds `W'`, and the sizes of their terms."""
    layout, n, k = layout_of(system), system.n, len(bound)
    own, G, N = np.split(_corners(system).astype(float), terms.term_count(n) + np.array([0, k]), 2)
    own[..., 0] += G @ bound  # No entry of G is negative.
    if not layout.bilinear:
        return own, abs(own)
    N = N.reshape(-1, n, k, n)
    inputs = np.array(list(product(*((0, u) for u in bound))) if k <= _FEW_INPUTS else [bound])
    N = N if k <= _FEW_INPUTS else np.maximum(N, 0)
    cases = []
    for table, bilinear in ((own, N), (abs(own), abs(N))):
        cases.append(np.tile(table, (len(inputs), 1, 1)))
        cases[-1][..., 1 : n + 1] += np.einsum("ua,ciaj->ucij", inputs, bilinear).reshape(-1, n, n)
    return cases[0], cases[1]


def _squares(n: int) -> Array:
    return 1 + n + np.flatnonzero(np.equal(*terms.pairs(n)))


def _proposals(tables: Array) -> Iterator[Array]:
    """The plain total, weights whose sum may never rise, and weights whose sum may be damped."""
    n = tables.shape[1]
    yield np.ones(n)
    if not np.isfinite(tables).all():
        return
    columns = tables.swapaxes(1, 2)
    if (weights := _inside(columns.reshape(-1, n))) is not None:
        yield weights
    products = columns[:, n + 1 :].reshape(-1, n)
    if (weights := _inside(products)) is None:
        return
    yield weights
    # A state whose square cannot be made to damp the sum needs a linear term that does.
    squares = columns[:, _squares(n)]
    undamped = squares @ weights >= -CANCELLED * (abs(squares) @ weights)
    for linear in (columns[:, 1 : n + 1][undamped], columns[:, 1 : n + 1].reshape(-1, n)):
        if (weights := _inside(np.vstack([products, linear]))) is not None:
            yield weights


def _tightest(rates: tuple[Array, Array], options: list[Array]) -> Array:
    """The weights that leave the states the least volume, by a search along each in turn."""
    # A state that dies out has no least bound, so counting it would drive the weights apart.
    counted = _sustained(rates[0])

    def volume(weights: Array) -> float:
        level = level_of(*rates, weights)
        if not level or weights.min() < _LEAST_WEIGHT:
            return np.inf
        return float(np.log(level / weights[counted]).sum())

    best, step = min(options, key=volume), 4.0
    least, ways = volume(best), cycle(np.vstack([np.eye(len(best)), -np.eye(len(best))]))
    failures = 0
    for way in islice(ways, min(_MOST_TRIALS, _SEARCH_WORK // rates[0].size)):
        trial = best * np.exp(step * way)
        if (value := volume(trial := trial / trial.max())) < least - 1e-3:
            best, least, failures = trial, value, 0
        elif (failures := failures + 1) == 2 * len(best):
            step, failures = step / 3, 0
        if step < 0.02:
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


def _shortened(rates: tuple[Array, Array], weights: Array) -> Array:
    """Return the weights to six digits, if those serve as well. They are printed in full."""
    short = np.array([float(f"{weight:.6g}") for weight in weights])
    level = level_of(*rates, weights)
    short_level = level_of(*rates, short)
    if level is None or short_level is None or short_level > SLACK * level:
        return weights
    return short


def _inside(rows: Array) -> Array | None:
    """Weights `w > 0` with `rows @ w ≤ 0`, and strictly so in each row that allows it."""
    if ((rows > 0).any(axis=1) & (rows >= 0).all(axis=1)).any():
        return None
    rows, units = rows[(rows > 0).any(axis=1)], np.ones(rows.shape[1])
    if not len(rows):
        return units
    # The solver's tolerances are absolute, so the states' units are first balanced away.
    logs = np.ma.log(abs(rows))
    for _ in range(20):
        logs -= logs.max(axis=1, keepdims=True)
        shift = np.ma.filled(np.ma.median(logs, axis=0), 0.0)
        logs, units = logs - shift, units * np.exp(-shift)
    rows, (m, n) = rows * units, rows.shape
    rows = rows / abs(rows).max(axis=1, keepdims=True)
    if not np.isfinite(rows).all():
        return None
    # Each row earns a slack of up to 1. Then the most even weights that keep some of it are taken.
    found = optimize.linprog(
        np.append(np.zeros(n), -np.ones(m)),
        sparse.hstack([sparse.csr_array(rows), sparse.eye_array(m)]),
        np.zeros(m),
        bounds=[(1, 1e9)] * n + [(0, 1)] * m,
    )
    if found.status:
        return None
    even = optimize.linprog(np.ones(n), rows, -0.01 * found.x[n:], bounds=(1, None))
    weights = (found if even.status else even).x[:n] * units
    return weights / weights.max()
