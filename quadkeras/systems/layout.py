"""Which terms a model has, and the ranges of its inputs `u` and parameters `p`.

    x' = Σ_j π_j(p) · (A_j x + H_j (x ⊗ x) + B_j + G_j u + Σ_a u_a N_ja x)

`π` holds the products of distinct parameters: `1, p₁, p₂, p₁ p₂, …`, where bit `k` of `j` says
whether `π_j` has the factor `p_k`. So the operators are multilinear in `p`, and anywhere in a box
they are a convex combination of those at its corners. A coefficient table has one block for each
`π_j`. A layout is the short description that is saved, and its `library` lists the terms.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.library import Term, TermLibrary
from quadkeras.utils.typing import Array

Ranges = tuple[tuple[float, float], ...]
# The degrees of extra terms. A change of coordinates takes the factorial of the highest.
EXTRA_DEGREES = range(3, 6)
# With extra terms it also takes a square matrix with a row for each term.
MOST_GENERAL_TERMS = 2000


@dataclass(frozen=True)
class Layout:
    """Which terms a system has.

    Attributes:
        n: the number of states.
        inputs: the `(low, high)` of each input that a proof covers by default.
        parameters: the `(low, high)` of each parameter.
        bilinear: whether there are terms `u_a x_i`.
        extra_terms: products of three to five states, each given by their places: `(0, 0, 0)` is
            the cube of the first. A system that has any has no operators and no stability class.
    """

    n: int
    inputs: Ranges = ()
    parameters: Ranges = ()
    bilinear: bool = False
    extra_terms: tuple[Term, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.extra_terms != ():
            object.__setattr__(self, "extra_terms", _checked_terms(self.extra_terms, self.n))
        if self.extra_terms and self.size > MOST_GENERAL_TERMS:
            raise ValueError(
                f"With extra terms, an equation may have {MOST_GENERAL_TERMS} terms in all, but "
                f"would have {self.size}. Use fewer states, parameters or extra terms."
            )

    @property
    def library(self) -> TermLibrary:
        """The terms, in the order of a table's columns."""
        counts = self.n, len(self.inputs), len(self.parameters)
        return terms.library_of(*counts, bool(self.bilinear), self.extra_terms)

    @property
    def is_plain(self) -> bool:
        """Whether there are no inputs and no parameters."""
        return not (self.inputs or self.parameters)

    @property
    def is_quadratic(self) -> bool:
        """Whether the operators `A`, `H`, `B`, `G` and `N` are the whole system."""
        return not self.extra_terms

    @property
    def blocks(self) -> int:
        """The number of products of distinct parameters."""
        return 2 ** len(self.parameters)

    @property
    def width(self) -> int:
        """The number of terms in a block. A file's limits ask before any library is built."""
        terms_an_input = 1 + self.n if self.bilinear else 1
        quadratic = terms.term_count(self.n) + len(self.inputs) * terms_an_input
        return quadratic + len(self.extra_terms)

    @property
    def size(self) -> int:
        """The number of terms in an equation."""
        return self.blocks * self.width

    @property
    def degrees(self) -> Array:
        """`(2, size)`: each term's degree in the states, and in the inputs."""
        return self.library.degrees.copy()

    @property
    def corners(self) -> Array:
        """`(blocks, parameters)`: the corners of the parameters' box, numbered like `π`."""
        count = len(self.parameters)
        bits = (np.arange(self.blocks)[:, None] >> np.arange(count)) & 1
        return np.reshape(self.parameters, (count, 2))[np.arange(count), bits]

    @property
    def to_corners(self) -> Array:
        """`C` with `corner tables = C @ blocks`. A range of one value is widened, to invert it."""
        matrix = np.ones((1, 1))
        for low, high in reversed(self.parameters):
            upper = high if high > low else low + max(abs(low), 1.0)
            matrix = np.kron(matrix, np.array([[1.0, low], [1.0, upper]]))
        return matrix

    def products(self, p: Array) -> Array:
        """Return `π(p)` for parameters `(..., count)`, as `(..., blocks)`."""
        no_states = np.empty((*p.shape[:-1], 0))
        return terms.library_of(0, 0, p.shape[-1]).evaluate(no_states, p)

    def features(self, x: Array, drive: Array | None = None) -> Array:
        """Return all terms `(..., size)` at states `x`. `drive` is the inputs, then parameters."""
        return self.library.evaluate(x, drive)

    def feature_map(self, matrix: Array, offset: Array) -> Array:
        """Return `M` for one block, with `features(offset + matrix @ x) = M @ features(x)`."""
        return self.library.without_parameters.library.substitution(matrix, offset)

    def feature_rate(self, matrix: Array, offset: Array) -> Array:
        """Return `M` for one block, with `features' = M @ features` if `x' = offset + matrix @ x`.

        The layout must be quadratic. Then so is `feature_map`, and a central difference is exact.
        """
        ahead = self.feature_map(np.eye(self.n) + matrix, offset)
        behind = self.feature_map(np.eye(self.n) - matrix, -offset)
        return (ahead - behind) / 2

    @property
    def drive_scales(self) -> Array:
        """The largest size of each input, and then of each parameter; 1 where that is 0."""
        sizes = abs(np.reshape(self.inputs + self.parameters, (-1, 2))).max(axis=1)
        return np.where(sizes > 0, sizes, 1.0)

    @property
    def term_scales(self) -> Array:
        """`(size,)`: a coefficient times this is the one for drives divided by `drive_scales`."""
        return self.features(np.ones(self.n), self.drive_scales)

    def normalised(self) -> "Layout":
        """Return the layout of the drives divided by `drive_scales`."""
        ranges = np.reshape(self.inputs + self.parameters, (-1, 2)) / self.drive_scales[:, None]
        pairs = tuple(map(tuple, ranges.tolist()))
        count = len(self.inputs)
        return replace(self, inputs=pairs[:count], parameters=pairs[count:])

    def _arguments(self) -> dict[str, Any]:
        """Return what makes this layout, without an argument that older releases do not know."""
        names = ["n", "inputs", "parameters", "bilinear"]
        if self.extra_terms:
            names.append("extra_terms")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        # A checkpoint knows its problem by this text.
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"Layout({arguments})"


def _checked_terms(given: Any, n: int) -> tuple[Term, ...]:
    """Return extra terms as sorted tuples, if they are distinct products of the `n` states."""
    try:
        found = tuple(tuple(sorted(term)) for term in given)
        is_valid = all(len(term) in EXTRA_DEGREES and set(term) <= set(range(n)) for term in found)
    except TypeError:
        is_valid = False
    if not is_valid or len(set(found)) < len(found):
        raise ValueError(
            f"extra_terms is {given!r}. Give distinct products of 3 to 5 states, each as their "
            f"places from 0 to {n - 1}, such as [(0, 0, 0)]."
        )
    return tuple(tuple(map(int, term)) for term in found)
