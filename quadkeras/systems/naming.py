"""Terms by name, such as `y': x z`."""

from collections.abc import Iterable, Sequence

import numpy as np

from quadkeras.systems import terms
from quadkeras.typing import Array


def symbols(names: Sequence[str] | None, n: int) -> list[str]:
    """Brackets keep a name like "wind speed" or "a-b" from reading as a formula."""
    names = names or [f"x{i + 1}" for i in range(n)]
    return [name if name.isidentifier() else f"({name})" for name in names]


def monomial_names(factors: Sequence[str], square: str = "{}^2", times: str = " ") -> list[str]:
    """The monomials in their usual order. The constant's name is empty."""
    products = [
        square.format(factors[i]) if i == j else f"{factors[i]}{times}{factors[j]}"
        for i, j in zip(*terms.pairs(len(factors)), strict=True)
    ]
    return ["", *factors, *products]


def term_name(index: int, names: Sequence[str] | None, n: int) -> str:
    """The name of the flattened coefficient `index`."""
    factors, (row, column) = symbols(names, n), divmod(index, terms.term_count(n))
    return f"{factors[row]}': {monomial_names(factors)[column] or 1}"


def term_mask(wanted: Iterable[str], names: Sequence[str] | None, n: int) -> Array:
    """Which coefficients `wanted` names. A monomial with no equation means it in all of them."""
    factors, mask = symbols(names, n), np.zeros((n, terms.term_count(n)), bool)
    columns = {"1": 0} | {name: k + 1 for k, name in enumerate(factors)}
    for k, (i, j) in enumerate(zip(*terms.pairs(n), strict=True), n + 1):
        a, b = factors[i], factors[j]
        spellings = [f"{x}{times}{y}" for x, y in ((a, b), (b, a)) for times in (" ", "*", " * ")]
        columns |= dict.fromkeys(spellings + [f"{a}^2", f"{a}**2"] * int(i == j), k)
    for term in [wanted] if isinstance(wanted, str) else wanted:
        state, separator, monomial = (part.strip() for part in str(term).rpartition("':"))
        if monomial not in columns or (separator and state not in factors):
            example = term_name(mask.size - 1, names, n)
            raise ValueError(
                f'Cannot read the term {term!r}. Write it like "{example}"'
                f", or leave out the equation to mean all. The states are {', '.join(factors)}, "
                "and 1 is the constant."
            )
        mask[factors.index(state) if separator else slice(None), columns[monomial]] = True
    return mask
