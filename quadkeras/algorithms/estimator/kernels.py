"""RK4 over many windows at once, with the exact derivatives of its steps.

A window is a start and some legs. A leg is a few RK4 steps that end at a sample.

Inside the loops, the windows are the last axis, so that a stage is one matrix product for all of
them. Only n × n matrices are carried through the stages. The wide derivative by all coefficients
is touched once in several steps, which is what makes long windows cheap.

The derivatives are those of the discrete steps: Bock's internal numerical differentiation.
"""

from collections.abc import Iterator

import numpy as np

from quadkeras.fitting.native import compiled, evaluate_terms, factors_of, plain
from quadkeras.fitting.windows import Windows
from quadkeras.systems.driven import System, field_of, midway_field
from quadkeras.systems.rk4 import DRIVE_PLACES, NODES, WEIGHTS, rk4_step
from quadkeras.utils.threads import in_threads, shares
from quadkeras.utils.typing import Array

# These keep the work in the cache: the most windows that go together, the most steps whose stages
# are kept on the tape, and about the most numbers that one call gives.
_GROUP = 32
_TAPED = 8
_RETURNED = 2**19


def paths(system: System, windows: Windows) -> Array:
    """Return the states `(windows, legs, n)` at the end of each leg."""
    field = field_of(system)
    table = plain(field.coefficients)
    factors = factors_of(field.library)
    starts, steps, drives = map(plain, windows[:3])
    ends = np.empty((*steps.shape[:2], field.n))

    def fill(share: slice) -> None:
        for rows in _groups(share, 2 * _GROUP):
            _paths(table, factors, starts[rows], steps[rows], drives[rows], ends[rows])

    in_threads(fill, shares_of(system, windows))
    return ends


def shares_of(system: System, windows: Windows, passes: float = 1.0) -> list[slice]:
    """Return the windows of each thread, for work that costs so many `passes` of `paths`."""
    return shares(len(windows.steps), 4 * passes * windows.steps.size * system.coefficients.size)


def accurate_step(system: System, x: Array, error: float) -> float:
    """Return an RK4 step that is stable at the states `x`, and adds little to this `error`."""
    field = midway_field(system)
    # A function may be as steep as a jump at a few of the states, which no step could follow.
    is_smooth = not field.library.functions
    fastest_rates = np.abs(np.linalg.eigvals(field.jacobian(x))).max(axis=-1)
    fastest_rate = fastest_rates.max() if is_smooth else np.median(fastest_rates)
    stable = 1.5 / max(fastest_rate, 3.0)

    def step(x: Array, h: float) -> Array:
        return rk4_step(lambda y, _: field.rates(y), x, h)

    gap = step(x, stable) - step(step(x, stable / 2), stable / 2)
    squares = np.sum(gap**2, axis=1)
    typical_square = squares.mean() if is_smooth else np.median(squares)
    drift = np.nan_to_num(np.sqrt(typical_square) / stable, nan=np.inf)
    # The drift in a unit of time falls with the step's fourth power.
    return float(stable * np.clip((error / 20 / (drift + 1e-300)) ** 0.25, 0.05, 1))


def sensitivities(
    system: System, windows: Windows, columns: Array, weights: Array, share: slice
) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Differentiate `paths`, for one group of windows after another.

    Args:
        system: where the derivatives are taken.
        windows: all of them.
        columns: the `k` flattened coefficients to differentiate by.
        weights: `(windows, legs, r)`, of the first `r` states.
        share: the windows to do.

    Yields:
        The group; the derivatives `(group, legs, n, n)` by the starts; those `(group, legs, r, k)`
        of the weighted states by the coefficients; and those `(group, n, k)` of each window's end
        by the coefficients, unweighted.
    """
    field = field_of(system)
    rates = plain(field.coefficients), factors_of(field.library)
    jacobian = plain(field.jacobian_coefficients), factors_of(field.library.derivatives.library)
    arrays = [plain(part) for part in (*windows[:3], weights)]
    columns = columns.astype(np.uint32)
    _, legs, r = weights.shape
    n = field.n
    k = len(columns)
    group = np.clip(_RETURNED // (legs * r * k + 1), 16, _GROUP)
    for rows in _groups(share, int(group)):
        count = rows.stop - rows.start
        by_starts = np.empty((count, legs, n, n))
        by_terms = np.empty((count, legs, r, k))
        at_end = np.empty((count, n, k))
        given = [array[rows] for array in arrays]
        _derive(*rates, *jacobian, columns, *given, by_starts, by_terms, at_end)
        yield rows, by_starts, by_terms, at_end


def gradient(system: System, windows: Windows, seeds: Array) -> tuple[Array, Array]:
    """Return the derivatives of `sum(seeds * paths)` by the coefficients, and by the starts."""
    field = field_of(system)
    rates = plain(field.coefficients), factors_of(field.library)
    library, columns, powers = field.library.derivatives
    derivatives = factors_of(library), columns.astype(np.uint32), plain(powers)
    arrays = [plain(part) for part in (*windows[:3], seeds)]
    by_starts = np.empty(windows.starts.shape)

    def by_terms(share: slice) -> Array:
        total = np.zeros(field.coefficients.shape)
        for rows in _groups(share, 2 * _GROUP):
            given = [array[rows] for array in arrays]
            _adjoint(*rates, *derivatives, *given, total, by_starts[rows])
        return total

    return np.sum(in_threads(by_terms, shares_of(system, windows, 3)), axis=0), by_starts


def _groups(share: slice, size: int) -> list[slice]:
    firsts = range(share.start, share.stop, size)
    return [slice(first, min(first + size, share.stop)) for first in firsts]


# In the loops below, `w` counts windows, `i`, `j` and `m` count states, and `q` counts terms.
# `table` and `factors` are the vector field. `steps` is `(windows, legs, steps a leg)`, and
# `drives` has two more axes: a step's start, middle and end, and the inputs and parameters.


@compiled
def _paths(
    table: Array, factors: Array, starts: Array, steps: Array, drives: Array, ends: Array
) -> None:
    """Fill in the `ends` of the legs."""
    count, n = starts.shape
    x = _transposed(starts)
    tape = np.ones((1, 1 + n + drives.shape[4], count))
    for leg in range(steps.shape[1]):
        _forward(table, factors, steps, drives, leg, np.int64(0), steps.shape[2], x, tape)
        for w in range(count):
            for i in range(n):
                ends[w, leg, i] = x[i, w]


@compiled
def _derive(
    table: Array,
    factors: Array,
    jacobian_table: Array,
    jacobian_factors: Array,
    columns: Array,
    starts: Array,
    steps: Array,
    drives: Array,
    weights: Array,
    by_starts: Array,
    by_terms: Array,
    at_end: Array,
) -> None:
    """Fill in the last three, as `sensitivities` describes them, by the chain rule over tapes."""
    count, legs, steps_a_leg = steps.shape
    n, size = table.shape
    x = _transposed(starts)
    tape = np.ones((4 * _TAPED, 1 + n + drives.shape[4], count))
    # For each stage on the tape: the derivative of the tape's end by its slope, and its terms.
    by_slopes = np.empty((count, 4 * _TAPED, n * n))
    terms = np.empty((count, 4 * _TAPED, size))
    # The derivatives of the present state by all coefficients, and by the start.
    totals = np.zeros((count, n, n * size))
    flows = np.zeros((count, n, n))
    # For one window: what the coefficients do within the tape, and what the tape carries on.
    direct = np.empty((n * n, size))
    direct_rows = direct.reshape(n, n * size)
    carried = np.empty((n, n * size))
    tape_flow = np.empty((n, n))
    earlier_flow = np.empty((n, n))
    for w in range(count):
        for i in range(n):
            flows[w, i, i] = 1.0
    for leg in range(legs):
        for first in range(0, steps_a_leg, _TAPED):
            last = min(first + _TAPED, steps_a_leg)
            stages = 4 * (last - first)
            _forward(table, factors, steps, drives, leg, first, last, x, tape)
            jacobian = jacobian_table, jacobian_factors
            flow = _backward(
                factors, *jacobian, steps, leg, first, tape[:stages], n, by_slopes, terms
            )
            for w in range(count):
                if steps[w, leg, first] == 0:  # Its run has ended.
                    continue
                for i in range(n):
                    for j in range(n):
                        tape_flow[i, j] = flow[i, j, w]
                        earlier_flow[i, j] = flows[w, i, j]
                np.dot(tape_flow, earlier_flow, flows[w])
                if len(columns):
                    np.dot(by_slopes[w, :stages].T, terms[w, :stages], direct)
                    np.dot(tape_flow, totals[w], carried)
                    for i in range(n):
                        for c in range(n * size):
                            totals[w, i, c] = carried[i, c] + direct_rows[i, c]
        for w in range(count):
            for i in range(n):
                for j in range(n):
                    by_starts[w, leg, i, j] = flows[w, i, j]
            for i in range(weights.shape[2]):
                weight = weights[w, leg, i]
                for c in range(len(columns)):
                    by_terms[w, leg, i, c] = weight * totals[w, i, columns[c]]
    for w in range(count):
        for i in range(n):
            for c in range(len(columns)):
                at_end[w, i, c] = totals[w, i, columns[c]]


@compiled
def _adjoint(
    table: Array,
    factors: Array,
    derivative_factors: Array,
    columns: Array,
    powers: Array,
    starts: Array,
    steps: Array,
    drives: Array,
    seeds: Array,
    by_terms: Array,
    by_starts: Array,
) -> None:
    """Add to `by_terms`, and fill in `by_starts`, by one sweep back through all stages.

    `derivative_factors`, `columns` and `powers` are the library's `Derivatives`.
    """
    count, legs, steps_a_leg = steps.shape
    n, size = table.shape
    stages = 4 * steps_a_leg
    x = _transposed(starts)
    tape = np.ones((legs, stages, 1 + n + drives.shape[4], count))
    for leg in range(legs):
        _forward(table, factors, steps, drives, leg, np.int64(0), steps_a_leg, x, tape[leg])
    # The sum's derivatives: by the step's start and end, and by the stage's slope, terms and state.
    by_state = np.zeros((n, count))
    by_end = np.zeros((n, count))
    by_slope = np.zeros((n, count))
    by_term = np.empty((size, count))
    by_stage = np.zeros((n, count))
    terms = np.empty((size, count))
    derivatives = np.empty((len(derivative_factors), count))
    table_transposed = _transposed(table)
    direct = np.empty((n, size))
    for leg in range(legs - 1, -1, -1):
        for i in range(n):
            for w in range(count):
                by_state[i, w] += seeds[w, leg, i]
        for at in range(stages - 1, -1, -1):
            stage = at % 4
            weight = WEIGHTS[stage]
            next_node = NODES[(stage + 1) % 4]
            for i in range(n):
                for w in range(count):
                    if stage == 3:
                        by_end[i, w] = by_state[i, w]
                    share = weight * by_end[i, w] + next_node * by_stage[i, w]
                    by_slope[i, w] = steps[w, leg, at // 4] * share
                    by_stage[i, w] = 0.0
            _terms(factors, tape[leg, at], terms)
            _terms(derivative_factors, tape[leg, at], derivatives)
            np.dot(by_slope, terms.T, direct)
            np.dot(table_transposed, by_slope, by_term)
            for i in range(n):
                for r in range(len(derivatives)):
                    q = columns[i, r]
                    power = powers[i, r]
                    for w in range(count):
                        by_stage[i, w] += power * by_term[q, w] * derivatives[r, w]
                for w in range(count):
                    by_state[i, w] += by_stage[i, w]
                for c in range(size):
                    by_terms[i, c] += direct[i, c]
    for w in range(count):
        for i in range(n):
            by_starts[w, i] = by_state[i, w]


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
    n, count = x.shape
    h = np.empty(count)
    slope = np.zeros((n, count))
    change = np.zeros((n, count))
    terms = np.empty((len(factors), count))
    for step in range(first, last):
        for w in range(count):
            h[w] = steps[w, leg, step]
        for stage in range(4):
            variables = tape[(4 * (step - first) + stage) % len(tape)]
            node = NODES[stage]
            weight = WEIGHTS[stage]
            for i in range(n):
                for w in range(count):
                    variables[1 + i, w] = x[i, w] + node * h[w] * slope[i, w]
            for a in range(drives.shape[4]):
                for w in range(count):
                    variables[1 + n + a, w] = drives[w, leg, step, DRIVE_PLACES[stage], a]
            _terms(factors, variables, terms)
            np.dot(table, terms, slope)
            for i in range(n):
                for w in range(count):
                    change[i, w] += weight * h[w] * slope[i, w]
        for i in range(n):
            for w in range(count):
                x[i, w] += change[i, w]
                change[i, w] = 0.0


@compiled
def _backward(
    factors: Array,
    jacobian_table: Array,
    jacobian_factors: Array,
    steps: Array,
    leg: int,
    first: int,
    tape: Array,
    n: int,
    by_slopes: Array,
    taped_terms: Array,
) -> Array:
    """Return the derivative of the tape's end by its start, and fill in the last two arguments."""
    count = len(steps)
    # The end's derivatives: by the step's start and end, and by the stage's slope and state.
    flow = np.zeros((n, n, count))
    by_end = np.zeros((n, n, count))
    by_slope = np.zeros((n, n, count))
    by_stage = np.zeros((n, n, count))
    terms = np.empty((len(factors), count))
    jacobian_terms = np.empty((len(jacobian_factors), count))
    jacobian = np.empty((n * n, count))
    h = np.empty(count)
    for w in range(count):
        for i in range(n):
            flow[i, i, w] = 1.0
    for at in range(len(tape) - 1, -1, -1):
        stage = at % 4
        weight = WEIGHTS[stage]
        next_node = NODES[(stage + 1) % 4]
        _terms(jacobian_factors, tape[at], jacobian_terms)
        np.dot(jacobian_table, jacobian_terms, jacobian)
        for w in range(count):
            h[w] = steps[w, leg, first + at // 4]
        for i in range(n):
            for j in range(n):
                if stage == 3:
                    for w in range(count):
                        by_end[i, j, w] = flow[i, j, w]
                for w in range(count):
                    share = weight * by_end[i, j, w] + next_node * by_stage[i, j, w]
                    by_slope[i, j, w] = h[w] * share
                    by_stage[i, j, w] = 0.0
            for m in range(n):
                for j in range(n):
                    for w in range(count):
                        by_stage[i, j, w] += by_slope[i, m, w] * jacobian[m * n + j, w]
            for j in range(n):
                for w in range(count):
                    flow[i, j, w] += by_stage[i, j, w]
        _terms(factors, tape[at], terms)
        for w in range(count):
            for q in range(len(factors)):
                taped_terms[w, at, q] = terms[q, w]
            for i in range(n):
                for j in range(n):
                    by_slopes[w, at, i * n + j] = by_slope[i, j, w]
    return flow


@compiled
def _terms(factors: Array, variables: Array, terms: Array) -> None:
    """Evaluate a library for all windows. As a call, it is compiled once for all the loops."""
    evaluate_terms(factors, variables, terms, variables.shape[1])


@compiled
def _transposed(values: Array) -> Array:
    """Return `values.T.copy()`, which takes far longer to compile."""
    transposed = np.empty((values.shape[1], len(values)))
    for w in range(len(values)):
        for i in range(len(transposed)):
            transposed[i, w] = values[w, i]
    return transposed
