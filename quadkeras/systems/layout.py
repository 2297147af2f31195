"""Which terms a model has, and the ranges of its inputs `u` and parameters `p`.

    x' = Σ_j π_j(p) · (A_j x + H_j (x ⊗ x) + B_j + G_j u + Σ_a u_a N_ja x)

`π` holds the products of distinct parameters: `1, p₁, p₂, p₁ p₂, …`, where bit `k` of `j` says
whether `π_j` has the factor `p_k`. So the operators are multilinear in `p`, and anywhere in a box
they are a convex combination of those at its corners. A coefficient table has one block for each
`π_j`. A layout is the short description that is saved, and its `library` lists the terms.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.expressions import storage, tree
from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.library import Term, TermLibrary, with_last_variables
from quadkeras.utils.typing import Array

Ranges = tuple[tuple[float, float], ...]
# Of an extra term. A change of coordinates takes its factorial.
HIGHEST_DEGREE = 5
# With extra terms it also takes a square matrix with a row for each term.
MOST_GENERAL_TERMS = 2000
# The fields that only a system with more than the quadratic terms needs.
GENERAL_FIELDS = ("extra_terms", "functions", "units", "timed")
# A unit this near to 1 is 1, and has only been scaled there and back.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Layout:
    """Which terms a system has.

    Attributes:
        n: the number of states.
        inputs: the `(low, high)` of each input that a proof covers by default.
        parameters: the `(low, high)` of each parameter.
        bilinear: whether there are terms `u_a x_i`.
        extra_terms: further products of up to five states and inputs, each given by their places:
            `(0, 0, 0)` is the cube of the first state.
        functions: any other terms, as formulas of the user's own states, inputs and parameters. A
            system that has these, or extra terms, has no operators and no stability class.
        units: what each of the system's variables must be multiplied by, to be the one that the
            `functions` take. It is empty if all are 1.
        timed: whether the last input is the time, which a simulation supplies itself.
    """

    n: int
    inputs: Ranges = ()
    parameters: Ranges = ()
    bilinear: bool = False
    extra_terms: tuple[Term, ...] = field(default=(), kw_only=True)
    functions: tuple[Expression, ...] = field(default=(), kw_only=True)
    units: tuple[float, ...] = field(default=(), kw_only=True)
    timed: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.extra_terms != ():
            object.__setattr__(self, "extra_terms", _checked_terms(self))
        if not self.is_quadratic and self.size > MOST_GENERAL_TERMS:
            raise ValueError(
                f"With extra terms, an equation may have {MOST_GENERAL_TERMS} terms in all, but "
                f"would have {self.size}. Use fewer states, parameters or extra terms."
            )

    @property
    def library(self) -> TermLibrary:
        """The terms, in the order of a table's columns."""
        counts = self.n, len(self.inputs), len(self.parameters)
        return _library(counts, bool(self.bilinear), self.extra_terms, self.functions, self.units)

    @property
    def is_plain(self) -> bool:
        """Whether there are no inputs and no parameters."""
        return not (self.inputs or self.parameters)

    @property
    def is_quadratic(self) -> bool:
        """Whether the operators `A`, `H`, `B`, `G` and `N` are the whole system."""
        return not (self.extra_terms or self.functions)

    @property
    def blocks(self) -> int:
        """The number of products of distinct parameters."""
        return 2 ** len(self.parameters)

    @property
    def width(self) -> int:
        """The number of terms in a block. A file's limits ask before any library is built."""
        terms_an_input = 1 + self.n if self.bilinear else 1
        quadratic = terms.term_count(self.n) + len(self.inputs) * terms_an_input
        return quadratic + len(self.extra_terms) + len(self.functions)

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
        return self.library.units(np.append(np.ones(self.n), self.drive_scales))

    @property
    def nonlinear_terms(self) -> Array:
        """`(size,)`: a mask of the terms whose degree in the states and inputs is above 1."""
        return np.asarray(self.degrees.sum(axis=0) >= 2)

    def normalised(self) -> "Layout":
        """Return the layout of the drives divided by `drive_scales`."""
        ranges = np.reshape(self.inputs + self.parameters, (-1, 2)) / self.drive_scales[:, None]
        pairs = tuple(map(tuple, ranges.tolist()))
        count = len(self.inputs)
        return self.with_ranges(pairs[:count], pairs[count:])

    def with_ranges(self, inputs: Ranges, parameters: Ranges) -> "Layout":
        """Return the same terms, for drives in other units, in which they have these ranges."""
        moved = replace(self, inputs=inputs, parameters=parameters)
        if not self.functions:
            return moved
        return moved._in_units(np.append(np.ones(self.n), self.drive_scales / moved.drive_scales))

    def rescaled(self, scale: Array) -> "Layout":
        """Return the same terms, for the states `scale * x`."""
        if not self.functions:
            return self
        return self._in_units(np.append(1 / scale, np.ones(len(self.drive_scales))))

    def with_states(self, n: int) -> "Layout":
        """Return the terms of `n` states, of which the further ones have only quadratic terms."""
        added = n - self.n
        extra = [[k if k < self.n else k + added for k in term] for term in self.extra_terms]
        drives = range(self.n, self.n + len(self.drive_scales))
        moved = {tree.variable(place): tree.variable(place + added) for place in drives}
        return replace(
            self,
            n=n,
            extra_terms=tuple(map(tuple, extra)),
            functions=tree.substituted(self.functions, moved),
            units=self.units and (*self.units[: self.n], *[1.0] * added, *self.units[self.n :]),
        )

    def given(self, values: Array) -> "Layout":
        """Return the terms that are left when the parameters, or all drives, have `values`."""
        keeps_inputs = len(values) == len(self.parameters)
        inputs = self.inputs if keeps_inputs else ()
        left = Layout(self.n, inputs, (), self.bilinear and keeps_inputs)
        if self.is_quadratic:
            return replace(left, timed=self.timed and keeps_inputs)
        kept = self.n + len(inputs)
        rests = dict.fromkeys(tuple(k for k in term if k < kept) for term in self.extra_terms)
        own_values = values * (self.units[kept:] or 1.0)
        return replace(
            left,
            extra_terms=tuple(term for term in rests if term not in left.library.columns),
            functions=with_last_variables(self.functions, kept, own_values),
            units=self.units[:kept],
            timed=self.timed and keeps_inputs,
        )

    def _in_units(self, factors: Array) -> "Layout":
        units = factors * (self.units or 1.0)
        units[abs(units - 1) < _ROUNDING] = 1.0
        return replace(self, units=() if (units == 1).all() else tuple(units.tolist()))

    def _arguments(self) -> dict[str, Any]:
        """Return what makes this layout, without an argument that older releases do not know."""
        names = ["n", "inputs", "parameters", "bilinear"]
        names += [name for name in GENERAL_FIELDS if getattr(self, name)]
        arguments = {name: getattr(self, name) for name in names}
        if self.functions:
            arguments["functions"] = storage.as_json(self.functions)
        return arguments

    def __repr__(self) -> str:
        # A checkpoint knows its problem by this text.
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"Layout({arguments})"


@lru_cache(maxsize=256)
def _library(
    counts: tuple[int, int, int],
    bilinear: bool,
    extra: tuple[Term, ...],
    functions: tuple[Expression, ...],
    units: tuple[float, ...],
) -> TermLibrary:
    if not (extra or functions):  # It is the very library that a plain system has.
        return terms.library_of(*counts, bilinear)
    return terms.library_of(*counts, bilinear, extra, tree.in_units(functions, units))


def _checked_terms(layout: Layout) -> tuple[Term, ...]:
    """Return the extra terms as sorted tuples, if they are distinct, and none is quadratic."""
    places = range(layout.n + len(layout.inputs))

    def is_extra(term: Term) -> bool:
        has_state = len(term) == 2 and term[0] < layout.n
        is_quadratic = has_state and (term[1] < layout.n or layout.bilinear)
        return 2 <= len(term) <= HIGHEST_DEGREE and set(term) <= set(places) and not is_quadratic

    try:
        found = tuple(tuple(sorted(term)) for term in layout.extra_terms)
        is_valid = all(map(is_extra, found))
    except TypeError:
        is_valid = False
    if not is_valid or len(set(found)) < len(found):
        raise ValueError(
            f"extra_terms is {layout.extra_terms!r}. Give distinct products of 3 to 5 states and "
            f"inputs, each as their places from 0 to {places[-1]}, such as [(0, 0, 0)]."
        )
    return tuple(tuple(map(int, term)) for term in found)
