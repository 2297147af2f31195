"""RK4 over many windows at once, with the exact derivatives of its steps.

Inside, the windows are the last axis, so that a stage is one matrix product for all of them. Only
n × n matrices are carried through the stages. The wide derivative by all coefficients is touched
once in several steps, which is what makes long windows cheap.

The derivatives are those of the discrete steps: Bock's internal numerical differentiation.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from quadkeras.fitting.native import compiled, factors_of, plain
from quadkeras.fitting.windows import Windows
from quadkeras.systems.driven import System, layout_of, midway
from quadkeras.systems.layout import Layout
from quadkeras.utils.threads import in_threads, shares
from quadkeras.utils.typing import Array

# So that all stays in the cache: the most windows that go together, the most steps that are taped,
# and about the most numbers that one call gives.
_LANES, _TAPED, _RETURNED = 32, 8, 2**19
# Stage s is taken at x + NODES[s] h k[s − 1], with the drives of the step's start, middle or end.
_NODES, _WEIGHTS, _DRIVES = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0, 1, 1, 2)


def paths(system: System, windows: Windows) -> Array:
    """The states `(windows, legs, n)` at the end of each leg."""
    terms = plain(system.coefficients), factors_of(layout_of(system))
    starts, steps, drives = map(plain, windows[:3])
    ends = np.empty((*steps.shape[:2], system.n))

    def fill(share: slice) -> None:
        for rows in _groups(share, 2 * _LANES):
            _paths(*terms, starts[rows], steps[rows], drives[rows], ends[rows])

    in_threads(fill, shares_of(system, windows))
    return ends


def shares_of(system: System, windows: Windows, passes: float = 1.0) -> list[slice]:
    """The windows of each thread, for work that costs so many `passes` of `paths`."""
    return shares(len(windows.steps), 4 * passes * windows.steps.size * system.coefficients.size)


def accurate_step(system: System, x: Array, error: float) -> float:
    """An RK4 step that is stable at the states `x`, and adds little to a relative `error`."""
    free = midway(system)
    stable = 1.5 / max(np.abs(np.linalg.eigvals(free.jacobian(x))).max(), 3.0)

    def step(x: Array, h: float) -> Array:
        slope, change = 0 * x, 0 * x
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            slope = free.rhs(x + node * h * slope)
            change += weight * h * slope
        return x + change

    gap = step(x, stable) - step(step(x, stable / 2), stable / 2)
    drift = np.nan_to_num(np.sqrt(np.mean(np.sum(gap**2, axis=1))) / stable, nan=np.inf)
    # The drift in a unit of time falls with the step's fourth power.
    return float(stable * np.clip((error / 20 / (drift + 1e-300)) ** 0.25, 0.05, 1))


def sensitivities(
    system: System, windows: Windows, columns: Array, weights: Array, share: slice
) -> Iterator[tuple[slice, Array, Array, Array]]:
    """For groups of the windows in a `share`, the derivatives of `paths`.

    They are `(windows, legs, n, n)` by the starts, and `(windows, legs, r, k)` by the flattened
    coefficients in `columns`. The second is of the first `r` states alone, times their `weights`
    `(windows, legs, r)`. The last is `(windows, n, k)`: that of each window's end, unweighted.
    """
    layout, table, n, k = layout_of(system), plain(system.coefficients), system.n, len(columns)
    used, rates = _rates(layout)
    bends = plain(np.tensordot(table, rates, (1, 1)).reshape(n * n, -1))
    (_, legs, r), columns = weights.shape, columns.astype(np.uint32)
    arrays = [plain(part) for part in (*windows[:3], weights)]
    lanes = np.clip(_RETURNED // (legs * r * k + 1), 16, _LANES)
    for rows in _groups(share, int(lanes)):
        size = rows.stop - rows.start
        found = np.empty((size, legs, n, n)), np.empty((size, legs, r, k)), np.empty((size, n, k))
        _derive(table, factors_of(layout), bends, used, columns, *(a[rows] for a in arrays), *found)
        yield rows, *found


def gradient(system: System, windows: Windows, pulls: Array) -> tuple[Array, Array]:
    """The derivatives of `sum(pulls * paths)` by the coefficients, and by the starts."""
    terms = plain(system.coefficients), factors_of(layout_of(system))
    arrays = [plain(part) for part in (*windows[:3], pulls)]
    by_starts = np.empty(arrays[0].shape)

    def by_terms(share: slice) -> Array:
        total = np.zeros(terms[0].shape)
        for rows in _groups(share, 2 * _LANES):
            _adjoint(*terms, *(a[rows] for a in arrays), total, by_starts[rows])
        return total

    return np.sum(in_threads(by_terms, shares_of(system, windows, 3)), axis=0), by_starts


@lru_cache(maxsize=16)
def _rates(layout: Layout) -> tuple[Array, Array]:
    """The terms that the Jacobian is linear in, and each term's derivatives in them."""
    n, used = layout.n, np.flatnonzero(layout.degrees.sum(axis=0) < 2)
    rates = (layout.feature_rate(np.zeros((n, n)), axis) for axis in np.eye(n))
    blocks = [np.kron(np.eye(layout.blocks), rate)[:, used] for rate in rates]
    return factors_of(layout)[used], np.array(blocks)


def _groups(share: slice, lanes: int) -> list[slice]:
    firsts = range(share.start, share.stop, lanes)
    return [slice(first, min(first + lanes, share.stop)) for first in firsts]


@compiled
def _paths(
    table: Array, factors: Array, starts: Array, steps: Array, drives: Array, ends: Array
) -> None:
    lanes, n = starts.shape
    x, tape = _turned(starts), np.ones((1, 1 + n + drives.shape[4], lanes))
    for leg in range(steps.shape[1]):
        _forward(table, factors, steps, drives, leg, np.int64(0), steps.shape[2], x, tape)
        for w in range(lanes):
            for i in range(n):
                ends[w, leg, i] = x[i, w]


@compiled
def _derive(
    table: Array,
    factors: Array,
    bends: Array,
    used: Array,
    columns: Array,
    starts: Array,
    steps: Array,
    drives: Array,
    weights: Array,
    by_starts: Array,
    by_terms: Array,
    at_end: Array,
) -> None:
    (lanes, legs, each), (n, p) = steps.shape, table.shape
    x, tape = _turned(starts), np.ones((4 * _TAPED, 1 + n + drives.shape[4], lanes))
    by_slopes, features = np.empty((lanes, 4 * _TAPED, n * n)), np.empty((lanes, 4 * _TAPED, p))
    totals, flows = np.zeros((lanes, n, n * p)), np.zeros((lanes, n, n))
    direct, carried = np.empty((n * n, p)), np.empty((n, n * p))
    flat, own, whole = direct.reshape(n, n * p), np.empty((n, n)), np.empty((n, n))
    for w in range(lanes):
        for i in range(n):
            flows[w, i, i] = 1.0
    for leg in range(legs):
        for first in range(0, each, _TAPED):
            last = min(first + _TAPED, each)
            stages = 4 * (last - first)
            _forward(table, factors, steps, drives, leg, first, last, x, tape)
            flow = _backward(
                factors, bends, used, steps, leg, first, tape[:stages], n, by_slopes, features
            )
            for w in range(lanes):
                if steps[w, leg, first] == 0:  # its run has ended
                    continue
                for i in range(n):
                    for j in range(n):
                        own[i, j], whole[i, j] = flow[i, j, w], flows[w, i, j]
                np.dot(own, whole, flows[w])
                if len(columns):
                    np.dot(by_slopes[w, :stages].T, features[w, :stages], direct)
                    np.dot(own, totals[w], carried)
                    for i in range(n):
                        for c in range(n * p):
                            totals[w, i, c] = carried[i, c] + flat[i, c]
        for w in range(lanes):
            for i in range(n):
                for j in range(n):
                    by_starts[w, leg, i, j] = flows[w, i, j]
            for i in range(weights.shape[2]):
                weight = weights[w, leg, i]
                for c in range(len(columns)):
                    by_terms[w, leg, i, c] = weight * totals[w, i, columns[c]]
    for w in range(lanes):
        for i in range(n):
            for c in range(len(columns)):
                at_end[w, i, c] = totals[w, i, columns[c]]


@compiled
def _adjoint(
    table: Array,
    factors: Array,
    starts: Array,
    steps: Array,
    drives: Array,
    pulls: Array,
    by_terms: Array,
    by_starts: Array,
) -> None:
    (lanes, legs, each), (n, p) = steps.shape, table.shape
    x, tape = _turned(starts), np.ones((legs, 4 * each, 1 + n + drives.shape[4], lanes))
    for leg in range(legs):
        _forward(table, factors, steps, drives, leg, np.int64(0), each, x, tape[leg])
    pull, after, by_slope = np.zeros((n, lanes)), np.zeros((n, lanes)), np.zeros((n, lanes))
    terms, turned, direct = np.empty((p, lanes)), _turned(table), np.empty((n, p))
    through = np.zeros((tape.shape[2], lanes))
    for at in range(4 * each * legs - 1, -1, -1):
        leg, own, s = at // (4 * each), at % (4 * each), at % 4
        values, weight, node = tape[leg, own], _WEIGHTS[s], _NODES[(s + 1) % 4]
        for i in range(n):
            for w in range(lanes):
                pull[i, w] += pulls[w, leg, i] * (own == 4 * each - 1)
                after[i, w] = pull[i, w] if s == 3 else after[i, w]
                by_slope[i, w] = steps[w, leg, own // 4] * (
                    weight * after[i, w] + node * through[1 + i, w]
                )
                through[1 + i, w] = 0.0
        _features(factors, values, terms)
        np.dot(by_slope, terms.T, direct)
        np.dot(turned, by_slope, terms)
        for q in range(p):
            for k in range(2, factors.shape[1]):
                for w in range(lanes):
                    terms[q, w] *= values[factors[q, k], w]
            for k in range(2):
                one, other = factors[q, k], factors[q, 1 - k]
                for w in range(lanes):
                    through[one, w] += terms[q, w] * values[other, w]
        for i in range(n):
            for q in range(p):
                by_terms[i, q] += direct[i, q]
            for w in range(lanes):
                by_starts[w, i] = pull[i, w] = pull[i, w] + through[1 + i, w]


@compiled
def _forward(
    table: Array,
    factors: Array,
    steps: Array,
    drives: Array,
    leg: int,
    first: int,
    last: int,
    x: Array,
    tape: Array,
) -> None:
    """Move `x` through steps of a leg. The `tape` keeps `(1, x, drives)` at the last stages."""
    n, lanes = x.shape
    slope, change, h = np.zeros((n, lanes)), np.zeros((n, lanes)), np.empty(lanes)
    features = np.empty((len(factors), lanes))
    for k in range(first, last):
        for w in range(lanes):
            h[w] = steps[w, leg, k]
        for s in range(4):
            values, node, weight = tape[(4 * (k - first) + s) % len(tape)], _NODES[s], _WEIGHTS[s]
            for i in range(n):
                for w in range(lanes):
                    values[1 + i, w] = x[i, w] + node * h[w] * slope[i, w]
            for a in range(drives.shape[4]):
                for w in range(lanes):
                    values[1 + n + a, w] = drives[w, leg, k, _DRIVES[s], a]
            _features(factors, values, features)
            np.dot(table, features, slope)
            for i in range(n):
                for w in range(lanes):
                    change[i, w] += weight * h[w] * slope[i, w]
        for i in range(n):
            for w in range(lanes):
                x[i, w] += change[i, w]
                change[i, w] = 0.0


@compiled
def _backward(
    factors: Array,
    bends: Array,
    used: Array,
    steps: Array,
    leg: int,
    first: int,
    tape: Array,
    n: int,
    by_slopes: Array,
    features: Array,
) -> Array:
    """The derivative of the tape's end by its start. It fills in those by each stage's slope."""
    lanes = len(steps)
    flow, after = np.zeros((n, n, lanes)), np.zeros((n, n, lanes))
    through, by_slope = np.zeros((n, n, lanes)), np.zeros((n, n, lanes))
    terms, few = np.empty((len(factors), lanes)), np.empty((len(used), lanes))
    jacobian, h = np.empty((n * n, lanes)), np.empty(lanes)
    for w in range(lanes):
        for i in range(n):
            flow[i, i, w] = 1.0
    for at in range(len(tape) - 1, -1, -1):
        s = at % 4
        weight, node = _WEIGHTS[s], _NODES[(s + 1) % 4]
        _features(used, tape[at], few)
        np.dot(bends, few, jacobian)
        for w in range(lanes):
            h[w] = steps[w, leg, first + at // 4]
        for i in range(n):
            for j in range(n):
                if s == 3:
                    for w in range(lanes):
                        after[i, j, w] = flow[i, j, w]
                for w in range(lanes):
                    by_slope[i, j, w] = h[w] * (weight * after[i, j, w] + node * through[i, j, w])
                    through[i, j, w] = 0.0
            for m in range(n):
                for j in range(n):
                    for w in range(lanes):
                        through[i, j, w] += by_slope[i, m, w] * jacobian[m * n + j, w]
            for j in range(n):
                for w in range(lanes):
                    flow[i, j, w] += through[i, j, w]
        _features(factors, tape[at], terms)
        for w in range(lanes):
            for q in range(len(factors)):
                features[w, at, q] = terms[q, w]
            for i in range(n):
                for j in range(n):
                    by_slopes[w, at, i * n + j] = by_slope[i, j, w]
    return flow


@compiled
def _features(factors: Array, values: Array, features: Array) -> None:
    for q in range(len(factors)):
        first, second = factors[q, 0], factors[q, 1]
        for w in range(values.shape[1]):
            features[q, w] = values[first, w] * values[second, w]
        for k in range(2, factors.shape[1]):
            for w in range(values.shape[1]):
                features[q, w] *= values[factors[q, k], w]


@compiled
def _turned(values: Array) -> Array:
    turned = np.empty((values.shape[1], len(values)))
    for w in range(len(values)):
        for i in range(len(turned)):
            turned[i, w] = values[w, i]
    return turned
