"""The numbers of a proof, and the bounds that follow from them."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates.bounds import SAFETY, inner_radius, margin, outer_radius
from quadkeras.certificates.enclosure import EPS, TINY
from quadkeras.certificates.frame import whiten
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.guard import GuardField
from quadkeras.systems.layout import Ranges
from quadkeras.utils.typing import Array

# A proof is written in the oldest version that holds it.
FORMAT_VERSION = 2
_SINCE = {"guarded": 2, "positive": 2}
# Two checks, or two machines, round differently. Numbers within this factor count as the same.
SLACK = 1.001


@dataclass(frozen=True, eq=False, repr=False)
class Claim:
    """What a check has found. `Certificate` describes the fields, and adds words and a file."""

    kind: str
    Q: Array | None = None
    center: Array | None = None
    level: float | None = None
    basin_level: float | None = None
    reason: str | None = None
    decay_rate: float | None = None
    system: System | None = None
    input_bound: tuple[float, ...] | None = None
    _: KW_ONLY
    guard: GuardField | None = None
    weights: Array | None = None
    # Where terms cancel only to rounding: `(a, b, c)`, such that √V, or a positive proof's sum,
    # drifts by at most `a + b r + c r²` per unit of time at the value `r`. The gate finds them.
    _drift: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("Q", "center", "weights"):
            if getattr(self, name) is not None:
                array = np.array(getattr(self, name), dtype=np.float64)
                array.flags.writeable = False
                object.__setattr__(self, name, array)

    @property
    def parameter_ranges(self) -> Ranges | None:
        """The `(low, high)` of each parameter that the proof covers; `None` without any."""
        return (self.system and layout_of(self.system).parameters) or None

    @property
    def radius(self) -> float | None:
        """The radius of a Euclidean ball about the centre that is proven, rounded to the safe side.

        For local and global, the largest ball inside the proven basin; it may be infinite. For
        guarded and both trapping kinds, the smallest ball that holds the proven set. Otherwise
        `None`. Unlike a level of `V`, a ball need not be invariant. That is why the radius `r` of
        the paper's Lemma 1 proves a basin only out to `r / √cond(Q)`. With the same `Q`, this is at
        least that.
        """
        if self.Q is None or self.level is None or self.basin_level is None:
            return None
        if self.kind in ("trapping", "local_trapping", "guarded"):
            return outer_radius(self.Q, self.level)
        return inner_radius(self.Q, self.basin_level)

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """`(low, high)` for each state on the set `V ≤ level`, or `None` if there is no level."""
        if self.weights is not None and self.level:
            with np.errstate(over="ignore"):
                return 0 * self.weights, np.nextafter(self.level / self.weights, np.inf)
        if self.center is None or self.level is None:
            return None
        return self.bounds_of(np.eye(len(self.center)))

    def bounds_of(
        self, matrix: ArrayLike, offset: ArrayLike = 0.0, *, level: float | None = None
    ) -> tuple[Array, Array]:
        """Bound each entry of `offset + matrix @ x` on the set `V ≤ level`.

        Args:
            matrix: `(m, n)`.
            offset: `(m,)`, or one number.
            level: the certificate's own if left out. For a conserved or marginal proof, give
                `V(x0)` to bound the trajectory from `x0`.

        Returns:
            `(low, high)`, each `(m,)`, rounded outward.
        """
        Q, center = self._energy("are no bounds")
        level = self.level if level is None else level
        if level is None:
            raise ValueError(
                f"A {self.kind} proof has no level of its own. Pass level=certificate.V(x0)."
            )
        if not 0 <= level < np.inf:
            raise ValueError(f"level is {level}. Give a finite value of V, at least 0.")
        n = len(center)
        rows, shift = np.asarray(matrix, dtype=np.float64), np.asarray(offset, dtype=np.float64)
        if rows.ndim != 2 or rows.shape[1] != n or shift.shape not in ((), rows.shape[:1]):
            raise ValueError(
                f"matrix has shape {rows.shape} and offset {shift.shape}, "
                f"but they need (m, {n}) and (m,)."
            )
        if not (np.isfinite(rows).all() and np.isfinite(shift).all()):
            raise ValueError("matrix or offset holds NaN or infinity. Give finite numbers.")
        W, distortion = whiten(Q)
        # Rows are scaled by powers of two, so that the squares in their norms stay in range.
        exponents = np.frexp(np.abs(rows).max(axis=1, initial=0))[1]
        scaled = np.ldexp(rows, -exponents[:, None])
        images = np.abs(scaled @ W) + margin(n) * np.abs(scaled) @ np.abs(W)
        largest = images.max(axis=1, keepdims=True, initial=TINY)
        reach = np.linalg.norm(images / largest, axis=1) * largest[:, 0]
        half = np.ldexp(SAFETY * np.sqrt(level) / np.sqrt(1 - distortion) * reach, exponents)
        half += (n + 2) * EPS * (np.abs(rows) @ np.abs(center) + np.abs(shift))
        if level or center.any():
            half += TINY * rows.any(axis=1)  # for what has underflowed
        middle = shift + rows @ center
        return middle - half, middle + half

    def V(self, x: ArrayLike) -> Array:
        """Evaluate the proof's Lyapunov function, `V = (x − center)ᵀ Q (x − center)`.

        Args:
            x: states `(..., n)`, in the system's coordinates.

        Returns:
            The values `(...)`.
        """
        Q, center = self._energy("is no V")
        states = np.asarray(x, dtype=np.float64)
        if states.shape[-1:] != center.shape:
            raise ValueError(
                f"V takes {len(center)} states, but got an array of shape {states.shape}. "
                "Put the states on the last axis."
            )
        y = states - center
        return np.sum(y @ Q * y, axis=-1)

    def _energy(self, what: str) -> tuple[Array, Array]:
        if self.kind == "positive":
            raise ValueError("A positive proof has no V. Use its `weights`, `level` and `bounds`.")
        if self.Q is None or self.center is None:
            raise ValueError(f"There {what}, since nothing was proven. {self.reason}")
        return self.Q, self.center

    def to_dict(self) -> dict[str, Any]:
        """Give the proof's numbers in a form for programs.

        Returns:
            A dictionary that is strict JSON. That has no infinity, so an unlimited basin is `None`.
        """
        covered = {"input_bound": self.input_bound, "parameter_ranges": self.parameter_ranges}
        fields = {
            "format_version": _SINCE.get(self.kind, 1),
            "kind": self.kind,
            "Q": None if self.Q is None else self.Q.tolist(),
            "center": None if self.center is None else self.center.tolist(),
            "level": self.level,
            "basin_level": None if self.basin_level == np.inf else self.basin_level,
            "reason": self.reason,
            "decay_rate": self.decay_rate,
        } | {name: np.array(value).tolist() for name, value in covered.items() if value}
        if self.kind == "positive":
            fields["weights"] = None if self.weights is None else self.weights.tolist()
        return fields | ({"guard": self.guard.to_dict()} if self.guard else {})
