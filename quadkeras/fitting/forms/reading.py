"""From the user's text to a form: known equations, guesses, lists of terms, and named terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

from quadkeras.fitting.forms.candidates import canonical
from quadkeras.fitting.forms.form import Form, Unknown
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.parsing import ELLIPSIS, FUNCTIONS, Parser, Token
from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import TIME, symbols

MOST_STATES = 30
MOST_CONSTANTS = 100


class Variables(NamedTuple):
    """The names of a system's variables. `timed` says whether the time follows the `inputs`."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    timed: bool = False

    @classmethod
    def of(cls, layout: Layout, names: Sequence[str]) -> "Variables":
        """Split the `names` of all variables of a `layout`."""
        first_parameter = layout.n + len(layout.inputs)
        inputs = names[layout.n : first_parameter - layout.timed]
        return cls(
            tuple(names[: layout.n]), tuple(inputs), tuple(names[first_parameter:]), layout.timed
        )

    @property
    def names(self) -> tuple[str, ...]:
        """All of them, in the order of their places."""
        return (*self.states, *self.inputs, *[TIME] * self.timed, *self.parameters)

    def listed(self) -> str:
        """Say which there are."""
        groups = {"states": self.states, "inputs": self.inputs, "parameters": self.parameters}
        parts = [f"the {kind} are {', '.join(symbols(g, 0))}" for kind, g in groups.items() if g]
        return f"{'; '.join(parts)}; and {TIME} is the time"


def mentions_time(texts: Sequence[str], subject: str, columns: Sequence[str]) -> bool:
    """Say whether any of the `texts` has the name `t`, where that is none of the `columns`."""
    if TIME in columns:
        return False
    tokens = (token for text in texts for token in Parser(text, subject, columns).tokens)
    return any(token.kind == "name" and token.text == TIME for token in tokens)


def read_term(text: str, variables: Variables, subject: str) -> tuple[int | None, Expression]:
    """Read a term such as `x sin(y)`, or `y': x sin(y)` for that of one equation.

    Returns:
        The state whose equation is named, if one is, and the term.
    """
    names = variables.names
    parser = Parser(text, subject, names, implied_products=True)

    def meaning(token: Token) -> Expression:
        if token.text in names:
            return tree.variable(names.index(token.text))
        if token.text == "pi":
            return tree.number(math.pi)
        _check_not_a_function(parser, token)
        raise parser.error(
            token,
            f"{token.text} is unknown: {variables.listed()}. For a constant to fit inside a term, "
            "use equations=.",
        )

    equation = None
    if parser.sees("'", ahead=1) and parser.sees(":", ahead=2):
        state = parser.take()
        if state.text not in variables.states:
            raise parser.error(state, f"{state.text} is no state: {variables.listed()}.")
        equation = variables.states.index(state.text)
        parser.position += 2
    first = parser.next
    term = parser.formula(meaning)
    if parser.next.kind != "end":
        raise parser.unexpected("the end of the term")
    if term.is_number and term is not tree.ONE:
        raise parser.error(first, "this is only a number. Write the constant term as 1.")
    return equation, canonical(term)


@dataclass(frozen=True, eq=False)
class Equations:
    """What the user knows.

    Attributes:
        form: without free terms.
        variables: its names. The states that are measured come first.
        open: the states whose rates may have free terms.
        state_guesses: rough values of some hidden states, by their places.
    """

    form: Form
    variables: Variables
    open: tuple[int, ...]
    state_guesses: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def unknown(cls, variables: Variables) -> "Equations":
        """Return those of measured states, of which nothing is known."""
        states = range(len(variables.states))
        outputs = tuple(map(tree.variable, states))
        form = Form((tree.ZERO,) * len(states), outputs, len(variables.names))
        return cls(form, variables, tuple(states))


def read_equations(text: str, columns: Variables, guess: Mapping[str, Any]) -> Equations:
    """Read known equations.

    Args:
        text: as `Problem` describes it.
        columns: the data's names. Their `states` are the measured columns.
        guess: for some constants a number or `(low, high)`, and for some hidden states a number.
    """
    return _Reader(text, columns).equations(guess)


class _Line(NamedTuple):
    """One equation: its left side, and the place of its right side among the tokens."""

    name: Token
    is_rate: bool
    position: int


class _Reader:
    """Reads the left sides first, since those tell the states from the constants."""

    def __init__(self, text: str, columns: Variables) -> None:
        self.columns = columns
        self.parser = Parser(text, "the equations", columns.names)
        self.lines = self._left_sides()
        outputs = [name for name, line in self.lines.items() if not line.is_rate]
        measured = [name for name in columns.states if name not in outputs]
        hidden = [name for name in self.lines if name not in columns.states]
        self.variables = columns._replace(states=(*measured, *hidden))
        self.constants: list[str] = []
        if not self.variables.states:
            raise ValueError("The equations have no state. Give a rate, such as x' = -k*x.")
        if len(self.variables.states) > MOST_STATES:
            raise ValueError(
                f"The equations have {len(self.variables.states)} states, and the limit is "
                f"{MOST_STATES}. Give a smaller model, or fewer columns."
            )

    def equations(self, guess: Mapping[str, Any]) -> Equations:
        states = self.variables.states
        formulas = {}
        open_states = [name for name in states if name not in self.lines]
        for name, line in self.lines.items():
            formulas[name], is_open = self._right_side(line)
            if is_open:
                open_states.append(name)

        rates = tuple(formulas.get(name, tree.ZERO) for name in states)
        outputs = tuple(
            tree.variable(states.index(name)) if name in states else formulas[name]
            for name in self.columns.states
        )
        self._check_all_show(rates, outputs, open_states)
        self._check_guessed_names(guess)
        unknowns = [_unknown(name, guess.get(name)) for name in self.constants]
        fixed = {tree.constant(u.name): tree.number(u.low) for u in unknowns if u.low == u.high}
        form = Form(
            tree.substituted(rates, fixed),
            tree.substituted(outputs, fixed),
            len(self.variables.names),
            tuple(unknown for unknown in unknowns if unknown.low < unknown.high),
        )
        levels = {states.index(name): _level(name, guess[name]) for name in guess if name in states}
        return Equations(
            form, self.variables, tuple(sorted(map(states.index, open_states))), levels
        )

    def _left_sides(self) -> dict[str, _Line]:
        parser = self.parser
        lines: dict[str, _Line] = {}
        while parser.next.kind != "end":
            if parser.skips(";", "\n"):
                continue
            if parser.next.kind != "name":
                raise parser.unexpected("a name, as in x' = -k*x")
            name = parser.take()
            is_rate = parser.skips("'")
            if parser.sees("'"):
                raise parser.error(
                    parser.next,
                    f"only first derivatives are known. Name the first, as in {name.text}' = v, "
                    "and give v'.",
                )
            if not parser.skips("="):
                raise parser.unexpected(f"=, as in {name.text}' = ...")
            self._check_left_side(name, is_rate, lines)
            lines[name.text] = _Line(name, is_rate, parser.position)
            while not (parser.next.kind == "end" or parser.sees(";", "\n")):
                parser.take()
        if not lines:
            raise ValueError("The equations are empty. Give at least one, such as x' = -k*x.")
        # Two columns may differ by case, and so may a hidden state and a column that has a line.
        without_a_line = [column for column in self.columns.names if column not in lines]
        for line in lines.values():
            if line.name.text not in self.columns.names:
                self._check_case(line.name, "a hidden state", without_a_line)
        return lines

    def _check_left_side(self, name: Token, is_rate: bool, lines: dict[str, _Line]) -> None:
        error = self.parser.error
        columns = self.columns
        if name.text in lines:
            earlier = self.parser.text.count("\n", 0, lines[name.text].name.start) + 1
            raise error(name, f"{name.text} is given twice, first in line {earlier}. Keep one.")
        if name.text in columns.states:
            return
        if name.text in columns.names:
            raise error(name, f"{name.text} is given with the data, so it can have no equation.")
        _check_not_a_function(self.parser, name)
        if not is_rate:
            self._check_case(name, "unknown", columns.states)
            raise error(
                name,
                f"{name.text} is not a measured column, which are {', '.join(columns.states)}. For "
                f"a state's rate, write {name.text}'. For a known constant, put in its value.",
            )

    def _right_side(self, line: _Line) -> tuple[Expression, bool]:
        """Return a line's formula, and whether it ends in `...`."""
        parser = self.parser
        parser.position = line.position
        formula = tree.ZERO
        if not parser.sees(ELLIPSIS):
            formula = parser.formula(lambda token: self._meaning(token, line))
            parser.skips("+", "-")  # It can only be that of `+ ...`.
        if parser.sees(ELLIPSIS) and not line.is_rate:
            raise parser.error(parser.next, "only a rate can have free terms.")
        is_open = parser.skips(ELLIPSIS)
        if not (parser.next.kind == "end" or parser.sees(";", "\n")):
            raise parser.unexpected("the end of the equation")
        return formula, is_open

    def _meaning(self, token: Token, line: _Line) -> Expression:
        parser = self.parser
        name = token.text
        names = self.variables.names
        if name in self.variables.parameters and not line.is_rate:
            raise parser.error(token, f"an output cannot use a parameter. Give {name} as an input.")
        if name in names:
            return tree.variable(names.index(name))
        if name in self.columns.states:
            raise parser.error(token, f"{name} is an output, not a state. Put in its formula.")
        if name == "pi":
            return tree.number(math.pi)
        if name not in self.constants:
            _check_not_a_function(parser, token)
            self._check_case(token, "a constant to fit", self.columns._replace(timed=False).names)
            self.constants.append(name)
            if len(self.constants) > MOST_CONSTANTS:
                raise parser.error(token, f"there may be {MOST_CONSTANTS} constants at most.")
        return tree.constant(name)

    def _check_case(self, token: Token, role: str, columns: Sequence[str]) -> None:
        for column in columns:
            if column.casefold() == token.text.casefold():
                raise self.parser.error(
                    token,
                    f"{token.text} would be {role}, but differs from the column {column} only by "
                    f"case. Write {column}, or choose another name.",
                )

    def _check_all_show(
        self, rates: Sequence[Expression], outputs: Sequence[Expression], open_states: list[str]
    ) -> None:
        """Refuse a hidden state on which no measurement depends."""
        states = self.variables.states
        shown = {place for output in outputs for place in output.places}
        for _ in states:
            for state, rate in enumerate(rates):
                if state in shown:
                    shown |= (
                        set(range(len(states))) if states[state] in open_states else rate.places
                    )
        for state, name in enumerate(states):
            # One that only adds up others, as the recovered in an epidemic do, harms nothing.
            has_own_constants = rates[state].constants - _constants_of(rates, outputs, shown)
            if state not in shown and has_own_constants:
                raise self.parser.error(
                    self.lines[name].name,
                    f"no measurement depends on {name}, so {', '.join(sorted(has_own_constants))} "
                    "cannot be fitted. Check the names, or leave this line out.",
                )

    def _check_guessed_names(self, guess: Mapping[str, Any]) -> None:
        hidden = [name for name in self.variables.states if name not in self.columns.states]
        for name in guess:
            if name not in (*self.constants, *hidden):
                raise ValueError(
                    f"guess has {name!r}, which is no constant of the equations. Those are "
                    f"{', '.join(self.constants) or 'none'}."
                )


def _constants_of(
    rates: Sequence[Expression], outputs: Sequence[Expression], states: set[int]
) -> frozenset[str]:
    """Return the constants in the outputs, and in the rates of some `states`."""
    formulas = [*outputs, *(rate for state, rate in enumerate(rates) if state in states)]
    return frozenset().union(*(formula.constants for formula in formulas))


def _check_not_a_function(parser: Parser, token: Token) -> None:
    if token.text in FUNCTIONS:
        raise parser.error(token, f"{token.text} is a function. Write {token.text}(x).")


def is_finite_number(value: Any) -> bool:
    """Say whether `value` is one real number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _unknown(name: str, guess: Any) -> Unknown:
    if guess is None:
        return Unknown(name)
    if is_finite_number(guess):
        return Unknown(name, float(guess))
    try:
        low, high = (None if end is None else float(end) for end in guess)
        bounded = Unknown(name, None, _or(low, -math.inf), _or(high, math.inf))
        is_ordered = bounded.low < bounded.high or (low == high and is_finite_number(low))
        if is_ordered and not isinstance(guess, str):
            return bounded
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The guess for {name} is {guess!r}. Give a finite number, or bounds (low, high) with low "
        "up to high."
    )


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def _level(name: str, guess: Any) -> float:
    if not is_finite_number(guess):
        raise ValueError(f"The guess for the hidden state {name} is {guess!r}. Give one number.")
    return float(guess)
