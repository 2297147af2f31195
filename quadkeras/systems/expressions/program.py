"""Formulas as a list of primitive steps, which every back end runs.

A program has a row of registers: the variables, the numbers and constants, and then the result of
each step. What several formulas share is computed once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np

from quadkeras.systems.expressions.primitives import ON_ARRAYS, ON_FLOATS, Operations, lowered
from quadkeras.systems.expressions.tree import Expression, nodes, variable
from quadkeras.utils.typing import Array

_NO_CONSTANTS: Mapping[str, float] = MappingProxyType({})


@dataclass(frozen=True, eq=False)
class Program:
    """Evaluates some formulas.

    Attributes:
        variables: how many there are.
        leaves: the numbers and the constants, which follow those in the registers.
        steps: each a primitive's name, and the registers of its arguments.
        results: the register of each formula.
    """

    variables: int
    leaves: tuple[Expression, ...]
    steps: tuple[tuple[str, tuple[int, ...]], ...]
    results: tuple[int, ...]

    def numbers(self, constants: Mapping[str, float] = _NO_CONSTANTS) -> list[float]:
        """Return the values of the `leaves`."""
        return [leaf.value if leaf.is_number else constants[leaf.value] for leaf in self.leaves]

    def run(self, registers: list[Any], operations: Operations) -> list[Any]:
        """Return the formulas' values, given the first `registers`: variables and numbers."""
        for operation, places in self.steps:
            registers.append(operations[operation](*[registers[place] for place in places]))
        return [registers[place] for place in self.results]

    def on_arrays(
        self, variables: Sequence[Array] | Array, constants: Mapping[str, float] = _NO_CONSTANTS
    ) -> Array:
        """Return the values `(formulas, ...)` at `variables`, which are arrays `(...)`."""
        with np.errstate(all="ignore"):  # An overflow shows in the result.
            values = self.run([*variables, *self.numbers(constants)], ON_ARRAYS)
        shape = np.broadcast_shapes(*map(np.shape, variables))
        out = np.empty((len(values), *shape))
        for row, value in enumerate(values):
            out[row] = value
        return out

    def on_floats(self, variables: list[float]) -> list[float]:
        """Return the values at one point, for formulas without constants. An overflow gives NaN."""
        registers = variables + self._plain_numbers
        try:
            for function, first, second in self._float_steps:
                if second is None:
                    registers.append(function(registers[first]))
                else:
                    registers.append(function(registers[first], registers[second]))
        except (ArithmeticError, ValueError):
            return [math.nan] * len(self.results)
        return [registers[place] for place in self.results]

    @cached_property
    def _plain_numbers(self) -> list[float]:
        return self.numbers()

    @cached_property
    def _float_steps(self) -> list[tuple[Callable[..., float], int, int | None]]:
        return [
            (ON_FLOATS[operation], places[0], places[1] if len(places) > 1 else None)
            for operation, places in self.steps
        ]


@lru_cache(maxsize=512)
def program_of(formulas: tuple[Expression, ...], variables: int) -> Program:
    """Return the program of some `formulas` in so many `variables`."""
    roots = [lowered(formula) for formula in formulas]
    in_order = list(nodes(roots))
    leaves = [node for node in in_order if node.operation in ("number", "constant")]
    inner = [node for node in in_order if node.arguments]
    registers = [*map(variable, range(variables)), *leaves, *inner]
    place_of = {node: place for place, node in enumerate(registers)}
    steps = [(node.operation, tuple(place_of[each] for each in node.arguments)) for node in inner]
    results = [place_of[root] for root in roots]
    return Program(variables, tuple(leaves), tuple(steps), tuple(results))


def evaluated(
    formulas: Sequence[Expression], points: Array, constants: Mapping[str, float] = _NO_CONSTANTS
) -> Array:
    """Return the values `(..., formulas)` at `points` `(..., variables)`."""
    program = program_of(tuple(formulas), points.shape[-1])
    values = program.on_arrays(np.moveaxis(points, -1, 0), constants)
    return np.moveaxis(values, 0, -1)
