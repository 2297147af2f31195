"""The terms of `V'` at each corner of the inputs' and parameters' box, in interval arithmetic.

With `x = center + W w` and `V` about `|w|²`,

    V' / 2 = constantᵀ w + wᵀ linear w + quadratic(w, w, w).

That is affine in each input and each parameter, so a bound that holds at all corners holds inside.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import solve_triangular

from quadkeras.certificates.claim import Claim
from quadkeras.certificates.enclosure import Enclosure
from quadkeras.certificates.gate.outward import Unproven
from quadkeras.systems.driven import layout_of
from quadkeras.systems.terms import pairs, term_count
from quadkeras.utils.typing import Array

# With more inputs than this, one interval that holds them all takes the place of their corners.
_FEW_INPUTS = 5


@dataclass(frozen=True)
class Whitening:
    """Coordinates `w` in which `V = wᵀ gram w`, with `gram` near the identity."""

    W: Enclosure
    left: Enclosure  # Wᵀ Q, which turns a rate of x into a term of V' / 2.
    gram: Enclosure

    @classmethod
    def of(cls, Q: Array) -> "Whitening":
        if not (np.isfinite(Q).all() and np.array_equal(Q, Q.T)):
            raise Unproven("Q is not symmetric and finite")
        factor = np.linalg.cholesky(Q)
        W = Enclosure.exact(solve_triangular(factor, np.eye(len(Q)), lower=True).T)
        left = W.T @ Enclosure.exact(Q)
        return cls(W, left, left @ W)


@dataclass(frozen=True)
class Terms:
    """The terms of `V' / 2` at one corner of the parameters' box.

    Attributes:
        A: as stored, like `H` and `B`, to size the tolerance of an equality.
        linear: `(n, n)`, with no input.
        quadratic: `(n, n, n)`, symmetric in its last two indices.
        cubic: the fully symmetric part of `quadratic`, times 3. `V'` feels only that part.
        cases: for each damping `−sym(linear)` that the inputs bring about, the constants `(n, 1)`
            that go with it.
    """

    A: Array
    H: Array
    B: Array
    linear: Enclosure
    quadratic: Enclosure
    cubic: Enclosure
    cases: list[tuple[Enclosure, list[Enclosure]]]


def terms_at_corners(claim: Claim, frame: Whitening) -> Iterator[Terms]:
    """Yield the terms for each corner of the parameters' box. A plain system has one."""
    assert claim.system is not None
    layout = layout_of(claim.system)
    blocks = claim.system.coefficients.reshape(layout.n, layout.blocks, -1)
    for parameters in layout.corners:
        table = Enclosure.exact(blocks.swapaxes(1, 2))
        for value in parameters:  # The lowest bit of a block's number is the first parameter's.
            table = table.reshape(-1, 2) @ Enclosure.exact(np.array([[1.0], [value]]))
        yield _terms(table.reshape(layout.n, -1), claim, frame)


def _terms(table: Enclosure, claim: Claim, frame: Whitening) -> Terms:
    assert claim.center is not None
    n = len(claim.center)
    center = Enclosure.exact(claim.center[:, None])
    B = table[:, :1]
    A = table[:, 1 : n + 1]
    H = _tensor(table[:, n + 1 : term_count(n)])

    bend = (H.reshape(-1, n) @ center).reshape(n, n)
    constant = frame.left @ (B + (A + bend) @ center)
    linear = frame.left @ (A + bend + bend) @ frame.W

    # Each product changes the first index, which then moves to the end.
    quadratic = H.transpose(1, 2, 0)
    for factor in (frame.W.T, frame.W.T, frame.left):
        quadratic = (factor @ quadratic.reshape(n, -1)).T
    quadratic = quadratic.reshape(n, n, n).transpose(2, 0, 1)
    cubic = quadratic + quadratic.transpose(1, 2, 0) + quadratic.transpose(2, 0, 1)

    cases = _input_cases(table[:, term_count(n) :], constant, linear, claim, frame)
    return Terms(A.high, H.high, B.high[:, 0], linear, quadratic, cubic, cases)


def _tensor(products: Enclosure) -> Enclosure:
    """Return `H` as `(n, n, n)`, from the coefficients of `x_j x_k` with `j ≤ k`."""
    n = len(products.high)

    def upper_triangle(packed: Array) -> Array:
        tensor = np.zeros((n, n, n))
        tensor[:, *pairs(n)] = packed
        return tensor

    half = products.halved().arranged(upper_triangle)
    return half + half.transpose(0, 2, 1)


def _input_cases(
    table: Enclosure, constant: Enclosure, linear: Enclosure, claim: Claim, frame: Whitening
) -> list[tuple[Enclosure, list[Enclosure]]]:
    """Return `Terms.cases`, given the `table` of the terms that hold an input."""
    assert claim.system is not None and claim.center is not None
    layout = layout_of(claim.system)
    n = layout.n
    k = len(layout.inputs)
    bound = np.array(claim.input_bound or ())
    if len(bound) != k:
        raise Unproven("it does not bound each input")
    if not k:
        return [(_damping(linear), [constant])]

    pushes = table[:, :k]
    corners = _input_corners(bound)
    if not layout.bilinear:
        pushes = frame.left @ pushes
        return [(_damping(linear), [constant + pushes @ u for u in corners])]

    N = table[:, k:].reshape(n, k, n)
    pushes += (N.reshape(-1, n) @ Enclosure.exact(claim.center[:, None])).reshape(n, k)
    pushes = frame.left @ pushes
    N = (frame.left @ N.reshape(n, -1)).reshape(-1, n) @ frame.W
    # Made symmetric before the inputs enter, so that a skew term costs nothing in an interval.
    pulls = _damping(N.reshape(n, k, n).transpose(0, 2, 1)).reshape(-1, k)
    return [
        (_damping(linear) + (pulls @ u).reshape(n, n), [constant + pushes @ u]) for u in corners
    ]


def _input_corners(bound: Array) -> list[Enclosure]:
    """Return columns whose convex hull holds every `|u| ≤ bound`."""
    if np.count_nonzero(bound) > _FEW_INPUTS:
        zero = np.zeros((len(bound), 1))
        return [Enclosure(zero, zero, bound[:, None])]
    corners = product(*({-size, size} for size in bound))
    return [Enclosure.exact(np.array(corner)[:, None]) for corner in corners]


def _damping(linear: Enclosure) -> Enclosure:
    """Return minus the part that is symmetric in the first two indices."""
    twice = linear + linear.arranged(lambda array: array.swapaxes(0, 1))
    return -twice.halved()
