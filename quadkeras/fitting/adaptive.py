"""A system's paths by the steps of `rosenbrock.py`, where fixed RK4 steps would not do."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.native import compiled, plain
from quadkeras.fitting.rosenbrock import (
    FAILED,
    MOST_TRIES,
    Formulas,
    Tape,
    Work,
    advance,
    jacobian_program,
    joined_transition,
)
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.primitives import primitive
from quadkeras.systems.expressions.tree import Expression, add, multiply, number, variable
from quadkeras.systems.guard import GuardField
from quadkeras.systems.library import TermLibrary
from quadkeras.utils.typing import Array


class AdaptiveField(NamedTuple):
    """Some systems with the same terms, whose drives are followed by a load on each rate.

    Attributes:
        rates: with the numbers of the first system.
        registers: `(systems, registers)`, those of each.
        tape: room for the steps of one interval.
    """

    rates: Formulas
    registers: Array
    tape: Tape

    @classmethod
    def of(
        cls, library: TermLibrary, tables: Array, guard: GuardField | None = None
    ) -> "AdaptiveField":
        """Lay out the coefficients `tables` `(systems, n, terms)`, under any `guard`."""
        n = library.n
        variables = 2 * n + library.drives
        used = tuple(np.flatnonzero(tables.any(axis=0)).tolist())
        formulas = _rates(library, used, guard)
        leaves = jacobian_program(formulas, n, variables).leaves
        rates = Formulas.of(formulas, n, variables, dict.fromkeys(map(str, used), 0.0))
        registers = np.tile(rates.registers, (len(tables), 1))
        for place, leaf in enumerate(leaves, start=variables):
            if not leaf.is_number:
                registers[:, place] = tables.reshape(len(tables), -1)[:, int(leaf.value)]
        rates.registers[:] = registers[0]
        return cls(rates, registers, Tape.empty(MOST_TRIES, n, variables))

    def paths(
        self,
        work: Work,
        starts: Array,
        steps: Array,
        drives: Array,
        loads: Array | float = 0.0,
        with_jacobians: bool = False,
    ) -> tuple[Array, Array]:
        """Advance each start over intervals of its own. Start `k` follows system `k % systems`.

        Args:
            work: the tolerance.
            starts: `(batch, n)`.
            steps: `(batch, intervals)`, their lengths.
            drives: `(batch, intervals, 2, count)`, at both ends of each.
            loads: `(batch, n)`, which add to the rates.
            with_jacobians: whether to find those of each interval's end by its beginning.

        Returns:
            The states `(batch, intervals, n)` after each interval, and any Jacobians
            `(batch, intervals, n, n)`. Both are NaN from where a path has diverged.
        """
        n = starts.shape[1]
        on_rates = np.broadcast_to(loads, starts.shape)[:, None, None]
        held_loads = np.broadcast_to(on_rates, (*steps.shape, 2, n))
        all_drives = np.concatenate([drives, held_loads], axis=-1)
        ends = np.full((*steps.shape, n), np.nan)
        transitions = np.full((len(steps) * with_jacobians, steps.shape[1], n, 2 * n), np.nan)
        _paths(self, work, plain(starts), plain(steps), plain(all_drives), ends, transitions)
        return ends, transitions[..., :n]


@lru_cache(maxsize=32)
def _rates(
    library: TermLibrary, used: tuple[int, ...], guard: GuardField | None
) -> tuple[Expression, ...]:
    """Return the rates. Each `used` coefficient is a constant, named by its place in the table."""
    n = library.n
    summands = [[variable(n + library.drives + state)] for state in range(n)]
    for place in used:
        state, column = divmod(place, library.size)
        summands[state].append(multiply(tree.constant(str(place)), library.formulas[column]))
    rates = [tree.total(each) for each in summands]
    return tuple(rates if guard is None else _guarded(rates, guard))


def _guarded(rates: list[Expression], guard: GuardField) -> list[Expression]:
    """Return the `rates` under a guard, by the formula in `systems/guard.py`."""

    def weighted(weights: Array, parts: list[Expression]) -> Expression:
        return tree.total(multiply(number(w), part) for w, part in zip(weights, parts, strict=True))

    y = [add(variable(state), number(-center)) for state, center in enumerate(guard.center)]
    normal = [weighted(row, y) for row in guard.Q]
    V = tree.total(map(multiply, y, normal))
    # Within the inner level the guard has no share, so its radius may be raised to that.
    V = primitive("max", V, number(guard.inner))
    radius = primitive("pow", V, number(0.5))
    position = multiply(number(1 / (guard.outer - guard.inner)), add(V, number(-guard.inner)))
    u = primitive("min", position, tree.ONE)
    share = tree.product([u, u, add(number(3), multiply(number(-2), u))])
    shrinking = add(primitive("divide", weighted(guard.aim, normal), radius), tree.ONE)
    guarded = []
    for rate, aim, offset in zip(rates, guard.aim, y, strict=True):
        pull = tree.subtract(multiply(number(aim), radius), multiply(shrinking, offset))
        own = multiply(tree.subtract(tree.ONE, share), rate)
        guarded.append(add(own, tree.product([number(guard.rate), share, pull])))
    return guarded


@compiled
def _paths(
    field: AdaptiveField,
    work: Work,
    starts: Array,
    steps: Array,
    drives: Array,
    ends: Array,
    transitions: Array,
) -> None:
    """Fill in `ends`, and `transitions` unless that is empty."""
    registers = field.rates.registers
    for k in range(len(starts)):
        for place in range(len(registers)):
            registers[place] = field.registers[k % len(field.registers), place]
        x = starts[k].copy()
        work.next_step[0] = np.inf
        for interval in range(steps.shape[1]):
            used = np.int64(0)
            span = steps[k, interval]
            if span > 0:
                used = advance(field.rates, work, x, span, drives[k, interval], field.tape, used)
            if used == FAILED:
                break
            for i in range(len(x)):
                ends[k, interval, i] = x[i]
            if len(transitions):
                joined_transition(field.tape, used, transitions[k, interval])
