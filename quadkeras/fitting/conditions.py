"""A class's constraints as linear rows, and their Lagrange multipliers.

With the norm's matrix `W`, the target `θ₀` and the constraints' values `C θ − b`, the nearest
member of the class is `θ₀ + W⁻¹ Cᵀ λ`. The multipliers `λ` depend only on the *slack* `C θ₀ − b`
and on the *response* `C W⁻¹ Cᵀ`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from quadkeras.fitting.admm import solve_gram
from quadkeras.fitting.cone import cone_multiplier, symmetric_basis
from quadkeras.systems import terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.layout import Layout
from quadkeras.systems.lossless import triads
from quadkeras.utils.typing import Array

# Added to a unit diagonal, so that equalities may depend on each other.
_JITTER = 1e-14


class Conditions(NamedTuple):
    """A class's constraints, on the flattened coefficients `θ` in a frame's coordinates.

    Attributes:
        rows: `C`. The equalities `C θ = 0` come first. The other rows give each corner's damping
            `−sym(A)`, in `symmetric_basis`.
        unit_bounds: `b`, for a least damping of 1.
        equalities: how many rows are equalities.
        corners: those of the parameters' box.
    """

    rows: sparse.csr_array
    unit_bounds: Array
    equalities: int
    corners: int

    def multipliers(self, slack: Array, response: Array) -> Array:
        """Solve the dual: eliminate the equalities' multipliers, and solve for the cone's."""
        count = self.equalities
        equal = slice(None, count)
        cone = slice(count, None)

        sides = np.column_stack([slack[equal], response[equal, cone]])
        solved = solve_gram(response[equal, equal], sides, _JITTER)
        from_slack = solved[:, 0]
        from_cone = solved[:, 1:]
        if count == len(slack):
            return -from_slack

        reduced_slack = slack[cone] - response[cone, equal] @ from_slack
        reduced_response = response[cone, cone] - response[cone, equal] @ from_cone
        of_cone = cone_multiplier(reduced_slack, reduced_response, self.corners)
        of_equalities = -from_slack - from_cone @ of_cone
        return np.concatenate([of_equalities, of_cone])


@lru_cache(maxsize=16)
def conditions_of(layout: Layout, constraints: Constraints) -> Conditions:
    """Write a class's constraints as rows, at each corner of the parameters' box."""
    n = layout.n
    monomials = terms.term_count(n)
    unknowns = n * layout.size
    unit_rows = sparse.eye_array(unknowns, format="csr")
    basis = sparse.csr_array(symmetric_basis(n))

    def symmetric_part(matrix_indices: Array) -> sparse.csr_array:
        return basis @ unit_rows[matrix_indices.ravel()]

    equalities = [unit_rows[:0]]  # No rows, so that there is always something to stack.
    dampings: list[sparse.csr_array] = []
    # `indices` gives the place in θ of each coefficient of one corner.
    for indices in np.hsplit(np.arange(unknowns).reshape(n, -1), layout.blocks):
        if constraints.lossless:
            equalities.append(_triad_sums(indices[:, n + 1 : monomials], unknowns))
            # Each input's bilinear matrix is skew.
            for first in range(monomials + len(layout.inputs), layout.width, n):
                equalities.append(symmetric_part(indices[:, first : first + n]))
        if constraints.equilibrium:
            equalities.append(unit_rows[indices[:, 0]])
        if constraints.damping != "free":
            damping = -basis @ unit_rows[indices[:, 1 : n + 1].ravel()]
            if constraints.damping == "zero":
                equalities.append(damping)
            else:
                dampings.append(damping)

    count = sum(rows.shape[0] for rows in equalities)
    identity = basis @ np.eye(n).ravel()
    unit_bounds = np.append(np.zeros(count), np.tile(identity, len(dampings)))
    rows = sparse.vstack(equalities + dampings, format="csr")
    return Conditions(rows, unit_bounds, count, layout.blocks)


def _triad_sums(product_indices: Array, unknowns: int) -> sparse.csr_array:
    """Return rows that sum the quadratic coefficients that feed each cubic of the energy's rate."""
    triad = triads(len(product_indices))
    places = (triad.ravel(), product_indices.ravel())
    return sparse.csr_array((np.ones(triad.size), places), (triad.max() + 1, unknowns))
