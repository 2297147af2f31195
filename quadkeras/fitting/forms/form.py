"""A form: equations whose constants are still to be fitted. All is in the user's units."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.tree import VARIED, Expression


class Unknown(NamedTuple):
    """A constant to fit.

    Attributes:
        name: as in the formulas.
        guess: where its fit starts, if the user has said.
        low: with `high`, its bounds.
        spread: the deviation of a prior about 0, which settles what the data leave open.
    """

    name: str
    guess: float | None = None
    low: float = -np.inf
    high: float = np.inf
    spread: float = np.inf


class FreeTerm(NamedTuple):
    """A term of one equation that has a coefficient of its own.

    Attributes:
        equation: the state in whose rate it stands.
        template: its formula, with `VARIED` for any constant inside.
        inner: the unknown for that constant.
        spread: that of the coefficient's prior.
        surcharge: what it costs beyond the price of any term, in χ².
    """

    equation: int
    template: Expression
    inner: Unknown | None = None
    spread: float = np.inf
    surcharge: float = 0.0

    @property
    def name(self) -> str:
        """The name of its coefficient. No user's constant has a blank in its name."""
        start = None if self.inner is None else self.inner.guess
        return f"{self.equation} {self.template!r} {start}"

    @property
    def inner_name(self) -> str:
        """The name of the constant inside."""
        return f"inside {self.name}"

    @property
    def unknowns(self) -> list[Unknown]:
        """Its coefficient, and any constant inside."""
        coefficient = Unknown(self.name, spread=self.spread)
        if self.inner is None:
            return [coefficient]
        return [coefficient, self.inner._replace(name=self.inner_name)]

    @property
    def summand(self) -> Expression:
        """What it adds to the rate."""
        (term,) = tree.substituted([self.template], {VARIED: tree.constant(self.inner_name)})
        return tree.multiply(tree.constant(self.name), term)

    def at(self, values: Mapping[str, float]) -> Expression:
        """Return the term, with the inner constant at its value in `values` or else its guess."""
        if self.inner is None:
            return self.template
        value = values.get(self.inner_name, self.inner.guess)
        return tree.substituted([self.template], {VARIED: tree.number(value or 0.0)})[0]


@dataclass(frozen=True, eq=False)
class Form:
    """`x' = known(x, u, p) + free terms`, and `y = outputs(x, u)`.

    Attributes:
        known: a formula for each state.
        outputs: one for each measured column. That of a measured state is just its variable.
        variables: the number of states, inputs and parameters.
        constants: the user's, in `known` and `outputs`.
        terms: the free terms that it has.
    """

    known: tuple[Expression, ...]
    outputs: tuple[Expression, ...]
    variables: int
    constants: tuple[Unknown, ...] = ()
    terms: tuple[FreeTerm, ...] = ()

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.known)

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        """All that is fitted: the user's constants, and then those of the free terms."""
        return (*self.constants, *(each for term in self.terms for each in term.unknowns))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of the `unknowns`."""
        return tuple(unknown.name for unknown in self.unknowns)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each unknown."""
        low = np.array([unknown.low for unknown in self.unknowns])
        return low, np.array([unknown.high for unknown in self.unknowns])

    @cached_property
    def spreads(self) -> np.ndarray:
        """The deviation of each unknown's prior."""
        return np.array([unknown.spread for unknown in self.unknowns])

    @cached_property
    def formulas(self) -> tuple[Expression, ...]:
        """The `n` rates, followed by the outputs."""
        summands = [[rate] for rate in self.known]
        for term in self.terms:
            summands[term.equation].append(term.summand)
        return (*map(tree.total, summands), *self.outputs)

    @property
    def is_free(self) -> bool:
        """Whether it has only free terms, without constants inside them."""
        has_inner = any(term.inner for term in self.terms)
        return set(self.known) == {tree.ZERO} and not (self.constants or has_inner)

    @cached_property
    def has_readout(self) -> bool:
        """Whether the measurements are anything but the first states."""
        first_states = tuple(map(tree.variable, range(min(len(self.outputs), self.n))))
        return self.outputs != first_states

    @cached_property
    def sensors(self) -> dict[int, int]:
        """For each state that is measured directly, the column that holds it."""
        return {
            output.value: column
            for column, output in enumerate(self.outputs)
            if output.operation == "variable" and output.value < self.n
        }

    def with_terms(self, terms: Iterable[FreeTerm]) -> "Form":
        """Return the form with other free terms."""
        return replace(self, terms=tuple(terms))
