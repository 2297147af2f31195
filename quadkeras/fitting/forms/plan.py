"""What a problem's `terms`, `equations`, `require` and `forbid` ask for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from quadkeras.fitting.forms.candidates import (
    MOST_CANDIDATES,
    monomial_count,
    polynomials,
    with_parameters,
)
from quadkeras.fitting.forms.form import FreeTerm
from quadkeras.fitting.forms.reading import Equations, Variables, is_finite_number, read_term
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.layout import HIGHEST_DEGREE, Layout

_DEGREES = {"linear": 1, "quadratic": 2}
AUTO = "auto"
# A term of one equation.
Placed = tuple[int, Expression]


def checked_terms(terms: Any) -> int | str | tuple[str, ...]:
    """Return the argument `terms` as a degree, `AUTO`, or the texts of a list."""
    if isinstance(terms, str) and terms in (*_DEGREES, AUTO):
        return _DEGREES.get(terms, AUTO)
    if isinstance(terms, Integral) and not isinstance(terms, bool):
        if 1 <= int(terms) <= HIGHEST_DEGREE:
            return int(terms)
    elif isinstance(terms, list | tuple) and terms and all(isinstance(t, str) for t in terms):
        if len(terms) > MOST_CANDIDATES:
            raise ValueError(_too_many(len(terms)))
        return tuple(terms)
    raise ValueError(
        f'terms is {repr(terms)[:80]}. Give "quadratic", "linear", a degree from 1 to '
        f'{HIGHEST_DEGREE}, "auto", or a list of texts such as ["1", "x", "x^3", "sin(x)"].'
    )


def listed_terms(texts: tuple[str, ...], variables: Variables, layout: Layout) -> list[Expression]:
    """Read the user's list. If it names no parameter, each term may depend on them all."""
    first_text: dict[Expression, str] = {}
    for text in texts:
        equation, term = read_term(text, variables, f"the term {text[:60]!r}")
        if equation is not None:
            raise ValueError(
                f"The term {text!r} names an equation, but terms= serves them all. List the term "
                "alone, and use require or forbid."
            )
        if term in first_text:
            raise ValueError(f"The terms {first_text[term]!r} and {text!r} are the same. Drop one.")
        first_text[term] = text
    terms = list(first_text)
    first_parameter = layout.n + len(layout.inputs)
    if any(place >= first_parameter for term in terms for place in term.places):
        return terms
    check_count(len(terms) * layout.blocks)
    return with_parameters(layout, terms)


def check_count(count: int) -> None:
    """Refuse too many candidates, before any is made."""
    if count > MOST_CANDIDATES:
        raise ValueError(_too_many(count))


def _too_many(count: int) -> str:
    return (
        f"There would be {count:,} candidate terms, and the limit is {MOST_CANDIDATES:,}. Choose "
        "a lower degree, fewer terms, or fewer states."
    )


@dataclass(frozen=True, eq=False)
class Plan:
    """A form to fit, with the free terms that it may have.

    Attributes:
        equations: what is known, with any terms whose coefficients `require` has fixed.
        layout: the quadratic terms of its states and drives.
        terms: the candidates. For `"auto"`, the required ones alone.
        is_automatic: whether the libraries are those of `"auto"`.
        selects: whether terms are chosen. If not, all are fitted.
        required: those that must stay.
        excluded: those that are forbidden, or fixed.
    """

    equations: Equations
    layout: Layout
    terms: list[Expression]
    is_automatic: bool
    selects: bool
    required: frozenset[Placed]
    excluded: frozenset[Placed]

    @classmethod
    def of(
        cls,
        equations: Equations,
        layout: Layout,
        terms: int | str | tuple[str, ...],
        selects: bool,
        require: Any,
        forbid: Any,
    ) -> "Plan":
        """Check the arguments of a `Problem`. `terms` have passed `checked_terms`."""
        variables = equations.variables
        candidates: list[Expression] = []
        if isinstance(terms, tuple):
            candidates = listed_terms(terms, variables, layout)
        elif equations.open:
            degree = terms if isinstance(terms, int) else 2
            check_count(len(equations.open) * monomial_count(layout, degree))
            candidates = polynomials(layout, degree)
        check_count(len(equations.open) * len(candidates))

        on_offer = None if terms == AUTO else candidates
        required = _named(require, "require", equations, on_offer)
        forbidden = _named(forbid, "forbid", equations, on_offer)
        for placed, text in required.items():
            if placed in forbidden:
                raise ValueError(f'The term "{text}" is both required and forbidden. Drop one.')
        fixed = _fixed_values(require, required)
        allowed = len(equations.open) * len(candidates) - len(forbidden)
        if equations.open and on_offer is not None and not allowed:
            raise ValueError("Every term is forbidden, which leaves nothing to fit.")

        rates = list(equations.form.known)
        for (equation, term), value in fixed.items():
            rates[equation] = tree.add(rates[equation], tree.multiply(tree.number(value), term))
        return cls(
            equations=replace(equations, form=replace(equations.form, known=tuple(rates))),
            layout=layout,
            terms=candidates,
            is_automatic=terms == AUTO,
            selects=bool(equations.open) and selects,
            required=frozenset(required) - frozenset(fixed),
            excluded=frozenset([*forbidden, *fixed]),
        )

    @property
    def required_terms(self) -> list[Expression]:
        """The terms that some equation must have."""
        return sorted({term for _, term in self.required}, key=repr)

    def is_required(self, term: FreeTerm) -> bool:
        """Say whether a term must stay."""
        return (term.equation, term.template) in self.required

    def allows(self, term: FreeTerm) -> bool:
        """Say whether a term may be fitted."""
        return (term.equation, term.template) not in self.excluded


def texts_in(named: Any) -> list[str]:
    """Return the texts of the terms in `require` or `forbid`."""
    return [named] if isinstance(named, str) else [str(text) for text in named]


def _named(
    named: Any, argument: str, equations: Equations, on_offer: list[Expression] | None
) -> dict[Placed, str]:
    """Return the terms that `require` or `forbid` names, each with its text."""
    found = {}
    for text in texts_in(named):
        equation, term = read_term(text, equations.variables, f"{argument}={text[:60]!r}")
        if not equations.open or equation not in (None, *equations.open):
            raise ValueError(
                f"{argument} has {text!r}, but that equation has no free terms. End it with "
                "`+ ...`."
            )
        if on_offer is not None and term not in on_offer:
            raise ValueError(
                f"{argument} has {text!r}, which is not among the terms. Add it there."
            )
        for each in equations.open if equation is None else [equation]:
            found[each, term] = text
    return found


def _fixed_values(require: Any, required: dict[Placed, str]) -> dict[Placed, float]:
    """Return the coefficients that a dictionary in `require` fixes."""
    if not isinstance(require, Mapping):
        return {}
    values = {str(text): value for text, value in require.items() if value is not None}
    for text, value in values.items():
        if not is_finite_number(value):
            raise ValueError(
                f"require fixes {text!r} at {value!r}. Give a finite number, or None to fit it."
            )
    return {placed: float(values[text]) for placed, text in required.items() if text in values}
