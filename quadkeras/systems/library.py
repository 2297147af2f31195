"""A library of terms: the functions of the states, inputs and parameters that equations sum.

A term is a product of variables, written as their places in `(x, u, p)`. With two states and an
input, `()` is 1, `(0, 0, 0)` is `x₁³` and `(1, 2)` is `x₂ u`. The library owns the order of its
terms, their names and their derivatives. Each back end evaluates it from the table `factors`.

Any other term, such as `x₂ sin(x₁)`, is one of the library's `functions`. Those take the places
after the parameters, and are evaluated first, by a `Program`.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.primitives import derivatives
from quadkeras.systems.expressions.printing import Style, written
from quadkeras.systems.expressions.program import Program, program_of
from quadkeras.systems.expressions.tree import Expression
from quadkeras.utils.typing import Array

Term = tuple[int, ...]


class Derivatives(NamedTuple):
    """The terms' derivatives by the states.

    The derivative of term `columns[j, r]` by state `j` is `powers[j, r]` times term `r` of the
    `library`. Where no term has that derivative, the power is 0.
    """

    library: "TermLibrary"
    columns: Array
    powers: Array


class Reduction(NamedTuple):
    """What is left of a library when some of its variables are given values.

    Attributes:
        library: the terms that are left.
        groups: for each product of the given variables, their places among those, the terms that
            have this product, and the terms of `library` that they turn into.
    """

    library: "TermLibrary"
    groups: list[tuple[list[int], Array, Array]]

    def library_at(self, values: Array) -> "TermLibrary":
        """Return `library`, with the `values` of the given variables in its functions."""
        library = self.library
        if not (library.functions and len(values)):
            return library
        functions = with_last_variables(library.functions, library.n + library.inputs, values)
        return TermLibrary(library.terms, library.n, library.inputs, 0, functions)


class _Parts(NamedTuple):
    """Each term as a product of states times a product of drives.

    Attributes:
        states: `(degree, size)`: the places of the states in `(1, x)`, filled up with 1s.
        drives: `(size,)`: a number for the product of drives.
        repeats: `(size,)`: how many orders of the `states` only swap equal factors.
    """

    states: Array
    drives: Array
    repeats: Array


@dataclass(frozen=True, eq=False)
class TermLibrary:
    """An ordered list of terms. A table of coefficients has one column for each.

    Attributes:
        terms: each one's factors, in ascending order, so that the states come first.
        n: the number of states.
        inputs: the number of inputs.
        parameters: the number of parameters.
        functions: formulas of `(x, u, p)`. A term has at most one, beside any parameters.
    """

    terms: tuple[Term, ...]
    n: int
    inputs: int = 0
    parameters: int = 0
    functions: tuple[Expression, ...] = ()

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self.terms)

    @property
    def drives(self) -> int:
        """The number of inputs and parameters together."""
        return self.inputs + self.parameters

    @cached_property
    def columns(self) -> dict[Term, int]:
        """Each term's place in the order."""
        return {term: column for column, term in enumerate(self.terms)}

    @cached_property
    def factors(self) -> Array:
        """`(size, depth)`: each term's factors as places in `(1, x, u, p, functions)`, or 1s."""
        depth = max(1, max(map(len, self.terms)))
        factors = np.zeros((self.size, depth), np.intp)
        for row, term in zip(factors, self.terms, strict=True):
            row[: len(term)] = term
            row[: len(term)] += 1
        return factors

    @cached_property
    def formulas(self) -> tuple[Expression, ...]:
        """Each term as a formula of `(x, u, p)`."""
        factors = [*map(tree.variable, range(self.n + self.drives)), *self.functions]
        return tuple(tree.product(factors[place] for place in term) for term in self.terms)

    @cached_property
    def degrees(self) -> Array:
        """`(2, size)`: each term's degree in the states, and in the inputs.

        A function counts as of degree 2 in the states, and of degree 1 in inputs if it has any.
        """
        inputs = range(self.n, self.n + self.inputs)
        by_place = [(0, 0)] + [(1, 0)] * self.n + [(0, 1)] * self.inputs
        by_place += [(0, 0)] * self.parameters
        by_place += [(2, not each.places.isdisjoint(inputs)) for each in self.functions]
        degrees = np.array(by_place)[self.factors].sum(axis=1).T
        degrees.flags.writeable = False
        return degrees

    def evaluate(self, x: Array, drives: Array | None = None) -> Array:
        """Return all terms `(..., size)` at the states `x` `(..., n)`.

        Args:
            x: the states.
            drives: the inputs and then the parameters, which must broadcast to the states' leading
                axes. A library that has none ignores them.
        """
        dtype = np.result_type(x, 1.0 if drives is None else drives)
        products = Products(self, self.factors, x.shape[:-1], dtype)
        first_axis_last = (*range(1, x.ndim), 0)  # `np.moveaxis` takes longer than all the rest
        variables = products.variables.transpose(first_axis_last)
        variables[..., : self.n] = x
        if self.drives:
            assert drives is not None
            variables[..., self.n :] = drives
        return products.update().transpose(first_axis_last)

    def units(self, variables: Array) -> Array:
        """Return each term's unit, from those of `(x, u, p)`. A function has the unit 1."""
        by_place = np.concatenate([[1.0], variables, np.ones(len(self.functions))])
        return by_place[self.factors].prod(axis=1)

    def names(self, symbols: Sequence[str], style: Style = Style()) -> list[str]:
        """Return the terms' names, such as `p u x^2`. That of the constant is empty.

        Args:
            symbols: those of the states, the inputs and the parameters.
            style: the notation.
        """
        first_function = self.n + self.drives
        symbols = [*symbols, *(written(function, symbols, style) for function in self.functions)]

        def reading_order(place: int) -> tuple[bool, bool, bool, int]:
            return place >= first_function, place < self.n, place < self.n + self.inputs, place

        names = []
        for term in self.terms:
            exponents = Counter(sorted(term, key=reading_order))
            factors = [
                symbols[place] if exponent == 1 else style.power.format(symbols[place], exponent)
                for place, exponent in exponents.items()
            ]
            names.append(style.times.join(factors))
        return names

    @cached_property
    def derivatives(self) -> Derivatives:
        """The terms' derivatives by the states. Those of a quadratic library are `1` and `x`."""
        found = [
            (state, column, _without(term, state), term.count(state))
            for column, term in enumerate(self.terms)
            for state in set(term)
            if state < self.n
        ]
        # Each derivative of a function is a function of its own, even where two are equal.
        first_function = self.n + self.drives
        functions: list[Expression] = []
        for state in range(self.n if self.functions else 0):
            slopes = derivatives(self.functions, tree.variable(state))
            for column, term in enumerate(self.terms):
                function = max(term, default=0) - first_function
                if function >= 0 and slopes[function] is not tree.ZERO:
                    found.append((state, column, (*term[:-1], first_function + len(functions)), 1))
                    functions.append(slopes[function])
        # The constant is always there, so that the library is never empty.
        lower = {(), *(derivative for _, _, derivative, _ in found)}
        in_order = sorted(lower, key=lambda term: (self.columns.get(term, self.size), term))
        counts = self.n, self.inputs, self.parameters
        library = TermLibrary(tuple(in_order), *counts, tuple(functions))
        columns = np.zeros((self.n, library.size), np.intp)
        powers = np.zeros((self.n, library.size))
        for state, column, derivative, power in found:
            columns[state, library.columns[derivative]] = column
            powers[state, library.columns[derivative]] = power
        return Derivatives(library, columns, powers)

    @cached_property
    def allows_shifts(self) -> bool:
        """Whether moving the states' origin needs no further terms."""
        if self.functions:
            return False
        return all(term in self.columns for term in self.derivatives.library.terms)

    @cached_property
    def without_parameters(self) -> Reduction:
        """What is left when the parameters have values."""
        return self._reduction(self.inputs)

    @cached_property
    def without_drives(self) -> Reduction:
        """What is left when the inputs and the parameters have values."""
        return self._reduction(0)

    def substitution(self, matrix: Array, offset: Array) -> Array:
        """Return `M`, with `evaluate(offset + matrix @ x) = M @ evaluate(x)` at any drives.

        On the right, any functions are those that `Layout.rescaled` gives.

        Raises:
            ValueError: the terms in the new states are not sums of the library's.
        """
        if not offset.any() and np.array_equal(matrix, np.diag(matrix.diagonal())):
            return np.diag(self.units(np.append(matrix.diagonal(), np.ones(self.drives))))
        if self.functions:
            raise ValueError(
                "Shifting or mixing the states would change what the model's functions are of. "
                "Only scale each state, and give no offset."
            )
        change = padded(matrix, offset)
        # Multiplied out, each term gives a known number of products. All must find a column.
        pattern = (change != 0).astype(np.float64)
        needed = pattern.sum(axis=1)[self._parts.states].prod(axis=0)
        if (self._multiplied_out(pattern).sum(axis=1) != needed).any():
            raise ValueError(
                "Shifting or mixing the states would need terms that the model lacks. Only scale "
                "each state, or add all terms of the same and of lower degrees."
            )
        return self._multiplied_out(change)

    def substituted(self, table: Array, rate: Array, matrix: Array, offset: Array) -> Array:
        """Return the coefficients in `w` of `rate @ table @ evaluate(offset + matrix @ w)`."""
        return rate @ table @ self.substitution(matrix, offset)

    def _multiplied_out(self, change: Array) -> Array:
        """Return each term's coefficients after `(1, x)` is replaced by `change @ (1, x)`."""
        states, drives, repeats = self._parts
        rows = [change[places] for places in states]
        total = np.zeros((self.size, self.size))
        for order in permutations(states):
            total += math.prod(row[:, places] for row, places in zip(rows, order, strict=True))
        return np.where(drives[:, None] == drives, total / repeats, 0.0)

    @cached_property
    def _parts(self) -> _Parts:
        depth = max(self.degrees[0].max(), 1)
        states = np.where(self.factors <= self.n, self.factors, 0)[:, :depth]
        drives = np.empty(self.size, int)
        for number, (_, sources, _) in enumerate(self.without_drives.groups):
            drives[sources] = number
        repeats = [math.prod(map(math.factorial, Counter(row).values())) for row in states.tolist()]
        return _Parts(states.T, drives, np.array(repeats))

    def _reduction(self, inputs: int) -> Reduction:
        """Give values to all variables after the states and the first `inputs` inputs."""
        kept = self.n + inputs
        given = range(kept, self.n + self.drives)
        # The functions move down, into the places that become free.
        rests = [
            tuple(place - len(given) * (place >= kept) for place in term if place not in given)
            for term in self.terms
        ]
        library = self._smaller(tuple(dict.fromkeys(rests)), inputs)
        sources: dict[Term, list[int]] = {}
        for column, term in enumerate(self.terms):
            sources.setdefault(tuple(place for place in term if place in given), []).append(column)
        groups = []
        for factors, columns in sources.items():
            places = [place - kept for place in factors]
            targets = [library.columns[rests[column]] for column in columns]
            groups.append((places, np.array(columns), np.array(targets)))
        return Reduction(library, groups)

    def _smaller(self, terms: tuple[Term, ...], inputs: int) -> "TermLibrary":
        """Return the library of the `terms` that a reduction leaves."""
        return TermLibrary(terms, self.n, inputs, 0, self.functions)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.terms, self.n, self.inputs, self.parameters, self.functions)

    def __repr__(self) -> str:
        return f"TermLibrary({self.size} terms of {self.n} states and {self.drives} drives)"


class Products:
    """Evaluates terms in NumPy, with no allocation, at whatever is written into `variables`.

    The points lie on the last axes, so that every operation runs over long rows.

    Args:
        library: the terms.
        factors: the rows of its `factors` to evaluate.
        points: the shape of the points, or `()` for a single one.
        dtype: that of the numbers.
    """

    def __init__(
        self, library: TermLibrary, factors: Array, points: tuple[int, ...], dtype: Any = np.float64
    ) -> None:
        count = library.n + library.drives
        self._padded = np.ones((1 + count + len(library.functions), *points), dtype)
        self.variables = self._padded[1 : 1 + count]
        self._program: Program | None = None
        if library.functions:
            self._places = np.unique(factors[factors > count])
            used = tuple(library.functions[place - 1 - count] for place in self._places)
            self._program = program_of(used, count)
        self._first, *self._later = np.ascontiguousarray(factors.T)
        self._terms = np.empty((len(factors), *points), dtype)
        self._factor = np.empty_like(self._terms)

    def update(self) -> Array:
        """Return the terms `(size, *points)`. The next call writes over them."""
        if self._program is not None and self.variables.ndim == 1:
            self._padded[self._places] = self._program.on_floats(self.variables.tolist())
        elif self._program is not None:
            self._padded[self._places] = self._program.on_arrays(self.variables)
        # In any other mode, NumPy would gather into a buffer first.
        self._padded.take(self._first, 0, self._terms, "clip")
        for places in self._later:
            self._padded.take(places, 0, self._factor, "clip")
            self._terms *= self._factor
        return self._terms


def padded(matrix: Array, offset: Array) -> Array:
    """Return the matrix that takes `(1, x)` to `(1, offset + matrix @ x)`."""
    change = np.eye(len(matrix) + 1)
    change[1:] = np.column_stack([offset, matrix])
    return change


def with_last_variables(
    functions: Sequence[Expression], first: int, values: Array
) -> tuple[Expression, ...]:
    """Return `functions`, with `values` for their variables from the place `first` on."""
    numbers = {tree.variable(first + k): tree.number(value) for k, value in enumerate(values)}
    return tree.substituted(functions, numbers)


def _without(term: Term, place: int) -> Term:
    """Return `term` with one factor `place` fewer."""
    first = term.index(place)
    return term[:first] + term[first + 1 :]
