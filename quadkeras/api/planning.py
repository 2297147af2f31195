"""Which search a problem's `terms` and `equations` take, and what those cannot be combined with.

The quadratic terms, and all terms up to a higher degree, are a `Layout`, which the algorithms fit.
Anything else is a *form*, with a `Plan` that `algorithms/forms/` carries out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quadkeras.fitting.forms.form import FreeTerm
from quadkeras.fitting.forms.plan import AUTO, Plan, checked_terms, texts_in
from quadkeras.fitting.forms.reading import Equations, Variables, mentions_time, read_equations
from quadkeras.systems.bounded_terms import quadratic_view
from quadkeras.systems.driven import system_from
from quadkeras.systems.layout import HIGHEST_DEGREE, Layout
from quadkeras.systems.tables import table_of
from quadkeras.utils.typing import Array

# Any terms can have these.
FOR_ANY_TERMS = ("auto", "bounded", "none")


@dataclass(frozen=True)
class TermRequest:
    """The arguments of a `Problem` that say which terms there are. They are checked when made."""

    terms: Any
    equations: Any
    guess: Any
    require: Any
    forbid: Any
    sparse: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", checked_terms(self.terms))
        if not isinstance(self.sparse, bool):
            raise TypeError(
                f"sparse is {self.sparse!r}. Give True or False; it needs no threshold."
            )
        if not (self.equations is None or isinstance(self.equations, str)):
            raise TypeError(
                f"equations is a {type(self.equations).__name__}. Give one text, with a line for "
                "each equation. For a file, pass Path(name).read_text()."
            )
        if not (self.guess is None or isinstance(self.guess, Mapping)):
            raise TypeError(f"guess is {self.guess!r}. Give a dictionary, such as {{'k': 2.0}}.")
        if self.guess and self.equations is None:
            raise ValueError("guess is for the constants of equations=. Give those too.")

    @property
    def degree(self) -> int | None:
        """The degree up to which the algorithms fit all terms, or None for a form."""
        require = self.require
        fixes_values = isinstance(require, Mapping) and any(v is not None for v in require.values())
        if (
            self.equations is not None
            or fixes_values
            or self.terms not in range(2, HIGHEST_DEGREE + 1)
        ):
            return None
        leaves_some_out = self.terms > 2 and not self.sparse and bool(require or self.forbid)
        return None if leaves_some_out else int(self.terms)

    def check_company(self, has_basis: bool, hidden: int | str) -> None:
        """Refuse a basis or `hidden` states that do not go with these terms."""
        if self.equations is not None and has_basis:
            raise ValueError("Equations are written in your own columns. Leave out the basis.")
        if self.equations is not None and hidden:
            raise ValueError(
                "With equations, a state is hidden if it has a line but no column. Leave out "
                "hidden."
            )
        if hidden and self.degree != 2:
            raise ValueError(
                'Hidden states go with terms="quadratic" or "auto". Leave them out, or name each '
                "one in equations=, as in \"x' = v; v' = ...\"."
            )

    def mentions_time(self, columns: list[str]) -> bool:
        """Say whether any of a form's texts has the time."""
        texts = {
            "the terms": self.terms if isinstance(self.terms, tuple) else (),
            "the equations": () if self.equations is None else [self.equations],
            "require": () if self.degree else texts_in(self.require),
        }
        return any(mentions_time(each, subject, columns) for subject, each in texts.items())

    def plan(self, layout: Layout, names: list[str], stability: str) -> Plan:
        """Read a form's texts, and refuse a class that cannot hold for its terms.

        Args:
            layout: the quadratic terms of the data's columns.
            names: of its variables.
            stability: the class.
        """
        columns = Variables.of(layout, names)
        equations = Equations.unknown(columns)
        if self.equations is not None:
            equations = read_equations(self.equations, columns, self.guess or {})
        if self.terms != 2 and not equations.open:
            raise ValueError(
                "terms gives the free terms, but no equation has any. End one with `+ ...`, or "
                "leave out terms."
            )
        selects = self.sparse or self.equations is not None or self.terms == AUTO
        quadratic = replace(layout, n=equations.form.n)
        plan = Plan.of(equations, quadratic, self.terms, selects, self.require, self.forbid)
        form = equations.form
        if stability == "positive" and (form.has_readout or form.n > layout.n):
            raise ValueError(
                "A positive model needs all its states measured, but these equations have hidden "
                'states or outputs. Use stability="bounded".'
            )
        if stability not in FOR_ANY_TERMS:
            check_class(stability, *_widest_system(plan))
        return plan


def _widest_system(plan: Plan) -> tuple[Layout, Array]:
    """Return the terms that a plan is sure to allow, and a mask of the coefficients."""
    terms = [FreeTerm(state, term) for state in plan.equations.open for term in plan.terms]
    form = plan.equations.form.with_terms(filter(plan.allows, terms))
    # No term cancels by chance at such values.
    values = dict(zip(form.names, np.linspace(1.1, 1.9, len(form.names)) ** np.pi, strict=True))
    table = table_of(form.formulas[: form.n], values, plan.layout)
    return table.layout, table.coefficients != 0


def check_class(stability: str, layout: Layout, used: Array) -> None:
    """Refuse a class that no system with the `used` terms of a layout can be proven to have."""
    if layout.is_quadratic or stability in FOR_ANY_TERMS:
        return
    is_bounded = quadratic_view(system_from(used * np.ones((layout.n, 1)), layout)) is not None
    if is_bounded and stability == "trapping":
        return
    if is_bounded:
        raise ValueError(
            f"The class {stability!r} holds for quadratic terms alone. Bounded terms, such as sin "
            'or sign, allow stability="trapping". "bounded" gives a proof for any terms.'
        )
    raise ValueError(
        f"The class {stability!r} holds for quadratic terms alone, and these have others that are "
        'not bounded. Use stability="bounded" for a proof, or "none".'
    )
