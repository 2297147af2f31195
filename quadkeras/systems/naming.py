"""Terms by name, such as `y': x z`."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from quadkeras.systems.layout import Layout
from quadkeras.systems.library import Term
from quadkeras.utils.typing import Array

TIME = "t"


def symbols(names: Sequence[str] | None, n: int) -> list[str]:
    """Return names as factors. Brackets keep "wind speed" or "a-b" from reading as a formula."""
    names = names or [f"x{i + 1}" for i in range(n)]
    return [name if name.isidentifier() else f"({name})" for name in names]


def all_names(
    names: Sequence[str] | None, layout: Layout, drive_names: Sequence[str] | None = None
) -> list[str]:
    """Return the names of the states, inputs and parameters, with defaults for those not given."""
    states = list(names or symbols(None, layout.n))
    if drive_names:
        return [*states, *drive_names]
    inputs = default_names("u", len(layout.inputs) - layout.timed, states) + [TIME] * layout.timed
    parameters = default_names("p", len(layout.parameters), states)
    return states + inputs + parameters


def default_names(letter: str, count: int, taken: Sequence[str] | None = None) -> list[str]:
    """Return `u`, or `u1, u2, …`. Underscores keep them apart from the names that are `taken`."""
    names = [letter] if count == 1 else [f"{letter}{i + 1}" for i in range(count)]
    if set(names) & set(taken or ()):
        return default_names(letter + "_", count, taken)
    return names


def shown_states(n: int, most: int = 6) -> Array:
    """Pick states to show: the middles of equal parts, since a field's ends are often fixed."""
    count = min(n, most)
    return ((np.arange(count) + 0.5) * n / count).astype(int)


def term_name(
    index: int,
    names: Sequence[str] | None,
    n: int,
    layout: Layout | None = None,
    drive_names: Sequence[str] | None = None,
) -> str:
    """Return the name of the flattened coefficient `index`."""
    layout = layout or Layout(n)
    factors = symbols(all_names(names, layout, drive_names), n)
    row, column = divmod(index, layout.size)
    return f"{factors[row]}': {layout.library.names(factors)[column] or 1}"


def term_mask(
    wanted: Iterable[str],
    names: Sequence[str] | None,
    n: int,
    layout: Layout | None = None,
    drive_names: Sequence[str] | None = None,
) -> Array:
    """Mark the coefficients that `wanted` names. A term with no equation means it in them all."""
    layout = layout or Layout(n)
    factors = symbols(all_names(names, layout, drive_names), n)
    states = factors[:n]
    mask = np.zeros((n, layout.size), bool)
    for text in [wanted] if isinstance(wanted, str) else wanted:
        state, separator, product = (part.strip() for part in str(text).rpartition("':"))
        term = _parsed(product, factors)
        if (
            term is None
            or term not in layout.library.columns
            or (separator and state not in states)
        ):
            example = term_name(mask.size - 1, names, n, layout, drive_names)
            drives = f"the inputs and parameters are {', '.join(factors[n:])}, "
            raise ValueError(
                f'Cannot read the term {text!r}. Write it like "{example}"'
                f", or leave out the equation to mean all. The states are {', '.join(states)}"
                f", {'' if layout.is_plain else drives}and 1 is the constant."
            )
        rows = states.index(state) if separator else slice(None)
        mask[rows, layout.library.columns[term]] = True
    return mask


def _parsed(product: str, factors: list[str]) -> Term | None:
    """Return the term that the text `product` names, or None if it is no product of `factors`."""
    if product == "1":
        return ()
    choices = "|".join(map(re.escape, sorted(factors, key=len, reverse=True)))
    power = rf"({choices})(?:(?:\^|\*\*)([2-9]))?"
    if not re.fullmatch(rf"{power}(( | ?\* ?){power})*", product):
        return None
    places = []
    for symbol, exponent in re.findall(power, product):
        places += [factors.index(symbol)] * int(exponent or 1)
    return tuple(sorted(places))
