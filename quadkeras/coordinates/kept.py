"""The basis of a model that is updated: kept as it is, or with its POD fitted anew."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.parts import Part
from quadkeras.coordinates.pod import POD
from quadkeras.data import Trajectories
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Kept(Part):
    """A `basis` that no data change. Only a quadratic decoder is fitted again."""

    basis: Basis
    _place = 0

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        correction = self.basis.correction
        if correction is None:
            return self.basis
        return replace(self.basis, correction=None, _further=correction.vectors)


def pod_options(part: Part | None) -> dict[str, Any] | None:
    """Return those arguments of a part's POD that its basis does not show, or None without one."""
    last = None if part is None else part._parts()[-1]
    if not isinstance(last, POD):
        return None
    return {
        "blocks": last.blocks,
        "scales": last.scales,
        "center": bool(last.center),
        "quadratic": bool(last.quadratic),
    }


def with_new_pod(basis: Basis, options: dict[str, Any]) -> Part:
    """Return the shift and the lifting of `basis`, and then a POD of its rank with `options`."""
    unreduced = Basis(np.nan_to_num(basis.shift), basis._features)
    return Kept(unreduced) >> POD(basis.n, weights=basis._state_mass, **options)


def rotation(old: Basis, new: Basis, modes: int) -> tuple[Array, Array]:
    """Return `M` and `b`, for which `M z + b` is near the `new` coordinates of the `old` ones.

    Both are those of the first `modes`. The bases span different spaces, so the exact projection
    may be singular. `M` is the rotation nearest to it, which keeps a model's class.
    """
    assert old.vectors is not None
    encoding = new._encoding()[:, :modes]
    turn, _ = linalg.polar(encoding.T @ old.vectors[:, :modes])
    old_scales = np.full(old.n, old.scales)[:modes]
    new_scales = np.full(new.n, new.scales)[:modes]
    offset = np.nan_to_num(_zero(old) - _zero(new)) @ encoding / new_scales
    return turn * old_scales / new_scales[:, None], offset


def _zero(basis: Basis) -> Array:
    """Return the variables at `z = 0`, with the shift added to the states among them."""
    assert basis.vectors is not None
    shift = np.pad(basis.shift, (0, len(basis.vectors) - basis.n_states))
    return shift if basis.mean is None else shift + basis.mean
