"""Terms by name, such as `y': x z`."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array


def symbols(names: Sequence[str] | None, n: int) -> list[str]:
    """Brackets keep a name like "wind speed" or "a-b" from reading as a formula."""
    names = names or [f"x{i + 1}" for i in range(n)]
    return [name if name.isidentifier() else f"({name})" for name in names]


def all_names(
    names: Sequence[str] | None, layout: Layout, drive_names: Sequence[str] | None = None
) -> list[str]:
    """The names of the states, the inputs and the parameters, with defaults where none is given."""
    states = list(names or symbols(None, layout.n))
    inputs = default_names("u", len(layout.inputs), states)
    return [*states, *(drive_names or inputs + default_names("p", len(layout.parameters), states))]


def default_names(letter: str, count: int, taken: Sequence[str] | None = None) -> list[str]:
    """`u`, or `u1, u2, …`. Underscores keep them apart from the names that are `taken`."""
    names = [letter] if count == 1 else [f"{letter}{i + 1}" for i in range(count)]
    return default_names(letter + "_", count, taken) if set(names) & set(taken or ()) else names


def shown_states(n: int, most: int = 6) -> Array:
    """Which of `n` states to show. The middles of equal parts: a field's ends are often fixed."""
    count = min(n, most)
    return ((np.arange(count) + 0.5) * n / count).astype(int)


def term_factors(layout: Layout) -> list[tuple[int, ...]]:
    """Each term's factors, as places in `all_names`: parameters first, then inputs, then states."""
    n, k = layout.n, len(layout.inputs)
    block: list[tuple[int, ...]] = [(), *((i,) for i in range(n))]
    block += zip(*(side.tolist() for side in terms.pairs(n)), strict=True)
    block += [(n + a,) for a in range(k)]
    block += [(n + a, i) for a in range(k * layout.bilinear) for i in range(n)]
    products = (
        tuple(n + k + bit for bit in range(len(layout.parameters)) if j >> bit & 1)
        for j in range(layout.blocks)
    )
    return [product + term for product in products for term in block]


def monomial_names(
    factors: Sequence[str], square: str = "{}^2", times: str = " ", layout: Layout | None = None
) -> list[str]:
    """The terms in their usual order. The constant's name is empty."""
    return [
        times.join(
            square.format(factors[i]) if term.count(i) == 2 else factors[i]
            for i in dict.fromkeys(term)
        )
        for term in term_factors(layout or Layout(len(factors)))
    ]


def term_name(
    index: int,
    names: Sequence[str] | None,
    n: int,
    layout: Layout | None = None,
    drive_names: Sequence[str] | None = None,
) -> str:
    """The name of the flattened coefficient `index`."""
    layout = layout or Layout(n)
    factors = symbols(all_names(names, layout, drive_names), n)
    row, column = divmod(index, layout.size)
    return f"{factors[row]}': {monomial_names(factors, layout=layout)[column] or 1}"


def term_mask(
    wanted: Iterable[str],
    names: Sequence[str] | None,
    n: int,
    layout: Layout | None = None,
    drive_names: Sequence[str] | None = None,
) -> Array:
    """Which coefficients `wanted` names. A monomial with no equation means it in all of them."""
    layout = layout or Layout(n)
    factors = symbols(all_names(names, layout, drive_names), n)
    mask = np.zeros((n, layout.size), bool)
    columns = {tuple(sorted(term)): k for k, term in enumerate(term_factors(layout))}
    for term in [wanted] if isinstance(wanted, str) else wanted:
        state, separator, monomial = (part.strip() for part in str(term).rpartition("':"))
        key = _parsed(monomial, factors)
        if key is None or key not in columns or (separator and state not in factors[:n]):
            example = term_name(mask.size - 1, names, n, layout, drive_names)
            drives = f"the inputs and parameters are {', '.join(factors[n:])}, "
            raise ValueError(
                f'Cannot read the term {term!r}. Write it like "{example}"'
                f", or leave out the equation to mean all. The states are {', '.join(factors[:n])}"
                f", {'' if layout.is_plain else drives}and 1 is the constant."
            )
        mask[factors.index(state) if separator else slice(None), columns[key]] = True
    return mask


def _parsed(monomial: str, factors: list[str]) -> tuple[int, ...] | None:
    """The sorted places of a product's factors, or `None` if it is not one."""
    if monomial == "1":
        return ()
    choices = "|".join(map(re.escape, sorted(factors, key=len, reverse=True)))
    power = rf"({choices})(\^2|\*\*2)?"
    if not re.fullmatch(rf"{power}(( | ?\* ?){power})*", monomial):
        return None
    found = re.findall(power, monomial)
    return tuple(sorted(factors.index(x) for x, twice in found for _ in range(1 + bool(twice))))
