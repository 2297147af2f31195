"""What has been proven about a system."""

import textwrap
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates.bounds import inner_radius, outer_radius
from quadkeras.typing import Array

_FORMAT_VERSION = 1
_PROMISES = {
    "global": "every start goes to the equilibrium at the centre",
    "conserved": "V keeps its value along every trajectory, so each stays bounded",
    "trapping": "every start approaches the set V <= {level}, and none leaves it",
    "local": "every start with V < {basin} goes to the equilibrium at the centre",
}
_NOT_PROMISED = {
    "global": "",
    "conserved": "that anything decays or attracts, ",
    "trapping": "what happens inside the set, ",
    "local": "anything about starts farther out (they may diverge), ",
}


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A proof about `V = (x − center)ᵀ Q (x − center)`, or the reason why there is none.

    Every start with `V < basin_level` approaches the set `V ≤ level`.

    Attributes:
        kind: `"global"`, `"conserved"`, `"trapping"`, `"local"` or `"none"`.
        Q: `(n, n)`, positive definite. Like the next three, `None` when the kind is `"none"`.
        center: `(n,)`.
        level: 0 for global and local, and `None` for conserved.
        basin_level: how far out the stored operators are proven. It may be infinite. For global
            and trapping, only the tolerance on a lossless `H` makes it finite.
        reason: why there is no proof, when the kind is `"none"`.
    """

    kind: str
    Q: Array | None = None
    center: Array | None = None
    level: float | None = None
    basin_level: float | None = None
    reason: str | None = None

    def __post_init__(self) -> None:
        for name in ("Q", "center"):
            if getattr(self, name) is not None:
                array = np.array(getattr(self, name), dtype=np.float64)
                array.flags.writeable = False
                object.__setattr__(self, name, array)

    @property
    def radius(self) -> float | None:
        """The proof as a Euclidean ball about the centre, rounded to the safe side.

        For local and global, the largest ball inside the proven basin; it may be infinite. For
        trapping, the smallest ball that holds the proven set. Otherwise `None`. Unlike a level of
        `V`, a ball need not be invariant.
        """
        if self.Q is None or self.level is None or self.basin_level is None:
            return None
        if self.kind == "trapping":
            return outer_radius(self.Q, self.level)
        return inner_radius(self.Q, self.basin_level)

    def V(self, x: ArrayLike) -> Array:
        """The value of `V` at states `(..., n)`."""
        if self.Q is None or self.center is None:
            raise ValueError(f"There is no V, since nothing was proven. {self.reason}")
        states = np.asarray(x, dtype=np.float64)
        if states.shape[-1:] != self.center.shape:
            raise ValueError(
                f"V takes {len(self.center)} states, but got an array of shape {states.shape}. "
                "Put the states on the last axis."
            )
        y = states - self.center
        return np.sum(y @ self.Q * y, axis=-1)

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON. It has no infinity, so an unlimited basin is `None`."""
        return {
            "format_version": _FORMAT_VERSION,
            "kind": self.kind,
            "Q": None if self.Q is None else self.Q.tolist(),
            "center": None if self.center is None else self.center.tolist(),
            "level": self.level,
            "basin_level": None if self.basin_level == np.inf else self.basin_level,
            "reason": self.reason,
        }

    def __repr__(self) -> str:
        return f"Certificate({self.kind!r}, level={self.level}, basin_level={self.basin_level})"

    def __str__(self) -> str:
        if self.center is None:
            lines = ["No guarantee (none): simulations may diverge.", self.reason or ""]
        else:
            level, basin = _shown(self.level, ROUND_CEILING), _shown(self.basin_level, ROUND_FLOOR)
            promise = _PROMISES[self.kind].format(level=level, basin=basin)
            center = ", ".join(f"{value + 0:.6g}" for value in self.center[:6])
            more = ", ..." if len(self.center) > 6 else ""
            lines = [
                f"Proven ({self.kind}): {promise}.",
                f"V = (x - c)' Q (x - c), with the centre c = ({center}{more}).",
                self._tolerance(),
                f"Not promised: {_NOT_PROMISED[self.kind]}that the model is accurate, or that a "
                "fixed-step solver stays stable.",
            ]
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines if line)

    def _tolerance(self) -> str:
        if self.kind == "conserved":
            return "The terms of V' cancel only to a tolerance, so V may drift over very long runs."
        if self.kind == "local" or self.basin_level == np.inf:
            return ""
        return (
            "H is lossless to within rounding, so the stored numbers are proven for starts with "
            f"V < {_shown(self.basin_level, ROUND_FLOOR)}."
        )


def _shown(level: float | None, rounding: str) -> str:
    """Six digits, rounded in the direction that keeps the printed promise true."""
    return f"{float(Context(6, rounding).create_decimal(level or 0)):.6g}"
