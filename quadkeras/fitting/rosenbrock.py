"""Compiled adaptive steps for rates that are any formulas, stiff or with jumps.

The method is RODAS (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7),
which is of order 4 and L-stable. Its steps shrink to resolve the ramp of a `sign`, and lengthen
again where friction holds a body still. So the derivatives of a path include what a jump does.

The formulas come as a `Program`, which is data: nothing is compiled for a new model.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.native import compiled
from quadkeras.systems.expressions.primitives import derivatives
from quadkeras.systems.expressions.program import Program, program_of
from quadkeras.systems.expressions.tree import Expression, variable
from quadkeras.utils.typing import Array

# The primitives, in the order of their numbers in `run`.
_PRIMITIVES = [
    "multiply",
    "add",
    "divide",
    "max",
    "min",
    "abs",
    "step",
    "sin",
    "cos",
    "tanh",
    "e^",
    "ln",
    "pow",
]

_GAMMA = 0.25
_NODES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
# What each stage takes of the rates' change in time.
_OF_TIME = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
# A stage's state takes `_A` of the earlier stages, and its right-hand side `_C` of them.
_A = np.zeros((6, 5))
_A[1, :1] = 1.544
_A[2, :2] = 0.9466785280815826, 0.2557011698983284
_A[3, :3] = 3.314825187068521, 2.896124015972201, 0.9986419139977817
_A[4, :4] = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950
_A[5] = *_A[4, :4], 1.0
_C = np.zeros((6, 5))
_C[1, :1] = -5.6688
_C[2, :2] = -2.430093356833875, -0.2063599157091915
_C[3, :3] = -0.1073529058151375, -9.594562251023355, -20.47028614809616
_C[4, :4] = 7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160
_C[5, :4] = 8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136
_C[5, 4] = -6.058818238834054
# The Padé approximation of degrees 1 and 2 to `exp(z)` has this pole. With these residues, it is
# `2 Re(residue / (z − pole))`, and so is `(exp(z) − 1) / z`.
_POLE = complex(2, np.sqrt(2))
_OF_EXPONENTIAL = (6 + 2 * _POLE) / (2j * _POLE.imag)
_OF_INTEGRAL = (6 - _POLE) / (2j * _POLE.imag)
# A state's error is measured against its value, plus this share of its usual size.
_FLOOR = 0.01
# A state that is this many times its usual size has diverged.
_DIVERGED = 1e12
# Rejected steps and accepted ones together, in one interval.
MOST_TRIES = 5000
# A pass over a record may take so many steps, and so many more for each row, before it has failed.
SPARE_STEPS = 3000
STEPS_A_ROW = 30
# What `advance` returns in place of a length of the tape.
FAILED = -1


class Formulas(NamedTuple):
    """Some formulas and their derivatives by the states, as the compiled loops take them.

    Attributes:
        steps: `(steps, 3)`, each a primitive's number and the registers of its arguments.
        first_steps: how many of those give the formulas' values alone.
        results: the registers of the values, and then of the Jacobian, row by row.
        registers: the variables first, and the program's numbers after them. The loops write here.
    """

    steps: Array
    first_steps: int
    results: Array
    registers: Array

    @classmethod
    def of(
        cls,
        formulas: tuple[Expression, ...],
        n: int,
        variables: int,
        constants: Mapping[str, float],
    ) -> "Formulas":
        """Lay out `formulas` of so many `variables`, of which the first `n` are the states."""
        program, steps, first_steps = _with_jacobian(formulas, n, variables)
        registers = np.zeros(variables + len(program.leaves) + len(steps))
        registers[variables : len(registers) - len(steps)] = program.numbers(constants)
        return cls(steps, first_steps, np.array(program.results, np.uint32), registers)


def jacobian_program(formulas: tuple[Expression, ...], n: int, variables: int) -> Program:
    """Return the program whose leaves follow the variables in the registers of `Formulas.of`."""
    return _with_jacobian(formulas, n, variables)[0]


@lru_cache(maxsize=128)
def _with_jacobian(
    formulas: tuple[Expression, ...], n: int, variables: int
) -> tuple[Program, Array, int]:
    by_state = [derivatives(formulas, variable(state)) for state in range(n)]
    jacobian = [entry for row in zip(*by_state, strict=True) for entry in row]
    program = program_of((*formulas, *jacobian), variables)
    rows = [(_PRIMITIVES.index(name), places[0], places[-1]) for name, places in program.steps]
    # A program computes its formulas in their order.
    first_steps = max(program.results[: len(formulas)]) + 1 - variables - len(program.leaves)
    return program, np.array(rows, np.uint32).reshape(-1, 3), max(first_steps, 0)


class Tape(NamedTuple):
    """What is kept of each step, for the derivatives.

    Attributes:
        lengths: `(steps,)`.
        points: `(steps, variables)`, the states and drives at its middle.
        jacobians: `(steps, n, n)`, the mean of those at its ends.
    """

    lengths: Array
    points: Array
    jacobians: Array

    @classmethod
    def empty(cls, steps: int, n: int, variables: int) -> "Tape":
        """Return room for so many `steps`."""
        return cls(np.empty(steps), np.empty((steps, variables)), np.empty((steps, n, n)))


class Work(NamedTuple):
    """The tolerance of the steps, and room for their stages.

    Attributes:
        tolerance: the error allowed in a step, relative to each state.
        sizes: `(n,)`, each state's usual size.
        next_step: `(1,)`, the length to try next.
        vectors: `(10, n)`.
        matrices: `(3, n, n)`.
    """

    tolerance: float
    sizes: Array
    next_step: Array
    vectors: Array
    matrices: Array

    @classmethod
    def of(cls, tolerance: float, sizes: Array) -> "Work":
        """Return it for states of these `sizes`."""
        n = len(sizes)
        room = np.zeros((10, n)), np.zeros((3, n, n))
        return cls(float(tolerance), np.array(sizes, np.float64), np.full(1, np.inf), *room)


@compiled
def run(steps: Array, count: int, registers: Array) -> None:
    """Take the first `count` of a program's `steps`, whose results fill the last registers."""
    first = len(registers) - len(steps)
    for k in range(count):
        code = steps[k, 0]
        a = registers[steps[k, 1]]
        b = registers[steps[k, 2]]
        if code == 0:
            result = a * b
        elif code == 1:
            result = a + b
        elif code == 2:
            result = a / b
        elif code == 3:
            result = max(a, b)
        elif code == 4:
            result = min(a, b)
        elif code == 5:
            result = abs(a)
        elif code == 6:
            result = 1.0 if a > 0 else 0.0
        elif code == 7:
            result = np.sin(a)
        elif code == 8:
            result = np.cos(a)
        elif code == 9:
            result = np.tanh(a)
        elif code == 10:
            result = np.exp(a)
        elif code == 11:
            result = np.log(a)
        else:
            result = a**b
        registers[first + k] = result


@compiled
def advance(
    rates: Formulas, work: Work, x: Array, span: float, drives: Array, tape: Tape, used: int
) -> int:
    """Move the state `x` over an interval, in which the drives are linear.

    Args:
        rates: the right-hand side.
        work: the tolerance, and the length of the first step to try.
        x: `(n,)`.
        span: the interval's length.
        drives: `(2, count)`, at both of its ends.
        tape: receives the steps, after the first `used` entries.
        used: see `tape`.

    Returns:
        The entries of the tape that are now used, or `FAILED` if the state has diverged or the
        steps have run out.
    """
    steps, first_steps, results, registers = rates
    n = len(x)
    count = drives.shape[1]
    # Rows 0 to 5 are the stages, and these are the others.
    vectors = work.vectors
    slope, in_time, right_side, end = 6, 7, 8, 9
    J = work.matrices[0]
    M = work.matrices[1]
    inverse = work.matrices[2]
    done = 0.0
    is_accepted = False
    is_new = True

    for _ in range(MOST_TRIES):
        if is_new:
            for i in range(n):
                registers[i] = x[i]
            is_moving = False
            for a in range(count):
                registers[n + a] = drives[0, a] + done / span * (drives[1, a] - drives[0, a])
                is_moving |= drives[1, a] != drives[0, a]
            run(steps, len(steps), registers)
            for i in range(n):
                vectors[slope, i] = registers[results[i]]
                vectors[in_time, i] = 0.0
                for j in range(n):
                    new_entry = registers[results[n + i * n + j]]
                    if is_accepted:
                        tape.jacobians[used - 1, i, j] = (J[i, j] + new_entry) / 2
                    J[i, j] = new_entry
            if done == span:
                return used
            if is_moving:
                for a in range(count):
                    registers[n + a] += 1e-6 * (drives[1, a] - drives[0, a])
                run(steps, first_steps, registers)
                for i in range(n):
                    change = registers[results[i]] - vectors[slope, i]
                    vectors[in_time, i] = change / (1e-6 * span)

        is_last = 1.05 * work.next_step[0] >= span - done
        h = span - done if is_last else work.next_step[0]
        for i in range(n):
            for j in range(n):
                M[i, j] = (i == j) / (_GAMMA * h) - J[i, j]
        invert(M, inverse)

        for stage in range(6):
            if stage > 0:
                for i in range(n):
                    total = x[i]
                    for m in range(stage):
                        total += _A[stage, m] * vectors[m, i]
                    registers[i] = total
                share = (done + _NODES[stage] * h) / span
                for a in range(count):
                    registers[n + a] = drives[0, a] + share * (drives[1, a] - drives[0, a])
                run(steps, first_steps, registers)
            for i in range(n):
                total = registers[results[i]] if stage > 0 else vectors[slope, i]
                for m in range(stage):
                    total += _C[stage, m] / h * vectors[m, i]
                vectors[right_side, i] = total + h * _OF_TIME[stage] * vectors[in_time, i]
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += inverse[i, j] * vectors[right_side, j]
                vectors[stage, i] = total

        # The last stage is the difference from a method of order 3.
        error = 0.0
        size = 0.0
        for i in range(n):
            vectors[end, i] = registers[i] + vectors[5, i]
            scale = max(abs(x[i]), abs(vectors[end, i])) + _FLOOR * work.sizes[i]
            error += (vectors[5, i] / scale) ** 2
            size += abs(vectors[end, i]) / work.sizes[i]
        error = np.sqrt(error / n) / work.tolerance
        growth = min(max(0.9 / np.sqrt(np.sqrt(error + 1e-10)), 0.2), 6.0) if error < 1e10 else 0.1
        # A step that was cut to end the interval says nothing against the one that was wanted.
        if not (is_last and growth > 1 and h * growth < work.next_step[0]):
            work.next_step[0] = h * growth

        is_new = error <= 1
        is_accepted = is_new
        if not is_accepted:
            continue
        if used == len(tape.lengths) or not size < _DIVERGED:
            return FAILED
        tape.lengths[used] = h
        for i in range(n):
            tape.points[used, i] = (x[i] + vectors[end, i]) / 2
            x[i] = vectors[end, i]
        share = (done + h / 2) / span
        for a in range(count):
            tape.points[used, n + a] = drives[0, a] + share * (drives[1, a] - drives[0, a])
        used += 1
        done = span if is_last else done + h
    return FAILED


@compiled
def invert(M: Array, inverse: Array) -> None:
    """Fill in the `inverse` of a small matrix, by Gauss–Jordan elimination. `M` is used up."""
    n = len(M)
    for i in range(n):
        for j in range(n):
            inverse[i, j] = i == j
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(M[i, k].real) + abs(M[i, k].imag) > abs(M[pivot, k].real) + abs(
                M[pivot, k].imag
            ):
                pivot = i
        # Unlike a complex division, this raises no error at 0.
        factor = np.conj(M[pivot, k]) * (1.0 / (M[pivot, k].real ** 2 + M[pivot, k].imag ** 2))
        for j in range(n):
            M[k, j], M[pivot, j] = M[pivot, j], M[k, j]
            inverse[k, j], inverse[pivot, j] = inverse[pivot, j], inverse[k, j]
            M[k, j] *= factor
            inverse[k, j] *= factor
        for i in range(n):
            if i != k:
                factor = M[i, k]
                for j in range(n):
                    M[i, j] -= factor * M[k, j]
                    inverse[i, j] -= factor * inverse[k, j]


@compiled
def transitions(tape: Tape, used: int) -> Array:
    """Return `[F | G]` `(used, n, 2 n)` for each step on the tape.

    To first order, a step's end moves by `F` times a change of its start, and by `G` times a change
    of the rates. With the step's Jacobian `J`, those are `exp(h J)` and its integral.
    """
    n = tape.jacobians.shape[1]
    out = np.empty((used, n, 2 * n))
    M = np.empty((n, n), np.complex128)
    inverse = np.empty((n, n), np.complex128)
    for k in range(used):
        h = tape.lengths[k]
        for i in range(n):
            for j in range(n):
                M[i, j] = h * tape.jacobians[k, i, j] - _POLE * (i == j)
        invert(M, inverse)
        for i in range(n):
            for j in range(n):
                out[k, i, j] = 2 * (_OF_EXPONENTIAL * inverse[i, j]).real
                out[k, i, n + j] = 2 * h * (_OF_INTEGRAL * inverse[i, j]).real
    return out


@compiled
def joined_transition(tape: Tape, used: int, out: Array) -> None:
    """Write into `out` `(n, 2 n)` the `[F | G]` of all steps on the tape together."""
    n = len(out)
    of_steps = transitions(tape, used)
    earlier = np.empty((n, 2 * n))
    for i in range(n):
        for j in range(2 * n):
            out[i, j] = i == j
    for k in range(used):
        for i in range(n):
            for j in range(2 * n):
                earlier[i, j] = out[i, j]
        for i in range(n):
            for j in range(2 * n):
                total = of_steps[k, i, j] if j >= n else 0.0
                for m in range(n):
                    total += of_steps[k, i, m] * earlier[m, j]
                out[i, j] = total
