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

FORMAT_VERSION = 3
# A proof is written in the oldest version that holds it. For other kinds than these, that is 1.
# Version 3 adds terms beyond the quadratic ones, and the time.
_FIRST_VERSION = {"guarded": 2, "positive": 2}
# Two checks, or two machines, round differently. Numbers within this factor count as the same.
SLACK = 1.001


def as_claimed(input_bound: Array) -> tuple[float, ...] | None:
    """Return the inputs' bounds as a claim holds them: None for a system without inputs."""
    return tuple(input_bound.tolist()) or None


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
        if self.system is None:
            return None
        return layout_of(self.system).parameters or None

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
            # In a positive proof, one state may make up the whole weighted sum.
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
        Q, center = self._Q_and_center("are no bounds")
        if level is None:
            level = self.level
        if level is None:
            raise ValueError(
                f"A {self.kind} proof has no level of its own. Pass level=certificate.V(x0)."
            )
        if not 0 <= level < np.inf:
            raise ValueError(f"level is {level}. Give a finite value of V, at least 0.")
        n = len(center)
        rows, shift = _checked_map(matrix, offset, n)

        middle = shift + rows @ center
        half_widths = _half_widths(rows, Q, level)
        # These cover the rounding of the middle, and whatever has underflowed.
        half_widths += (n + 2) * EPS * (np.abs(rows) @ np.abs(center) + np.abs(shift))
        if level or center.any():
            half_widths += np.where(rows.any(axis=1), TINY, 0.0)
        return middle - half_widths, middle + half_widths

    def V(self, x: ArrayLike) -> Array:
        """Evaluate the proof's Lyapunov function, `V = (x − center)ᵀ Q (x − center)`.

        Args:
            x: states `(..., n)`, in the system's coordinates.

        Returns:
            The values `(...)`.
        """
        Q, center = self._Q_and_center("is no V")
        states = np.asarray(x, dtype=np.float64)
        if states.shape[-1:] != center.shape:
            raise ValueError(
                f"V takes {len(center)} states, but got an array of shape {states.shape}. "
                "Put the states on the last axis."
            )
        y = states - center
        return np.sum(y @ Q * y, axis=-1)

    def _Q_and_center(self, lacking: str) -> tuple[Array, Array]:
        """Return those of `V`. If it has none, the error begins with "There", and `lacking`."""
        if self.kind == "positive":
            raise ValueError("A positive proof has no V. Use its `weights`, `level` and `bounds`.")
        if self.Q is None or self.center is None:
            raise ValueError(f"There {lacking}, since nothing was proven. {self.reason}")
        return self.Q, self.center

    def to_dict(self) -> dict[str, Any]:
        """Give the proof's numbers in a form for programs.

        Returns:
            A dictionary that is strict JSON. That has no infinity, so an unlimited basin is `None`.
        """
        layout = None if self.system is None else layout_of(self.system)
        is_general = layout is not None and (layout.timed or not layout.is_quadratic)
        fields: dict[str, Any] = {
            "format_version": 3 if is_general else _FIRST_VERSION.get(self.kind, 1),
            "kind": self.kind,
            "Q": None if self.Q is None else self.Q.tolist(),
            "center": None if self.center is None else self.center.tolist(),
            "level": self.level,
            "basin_level": None if self.basin_level == np.inf else self.basin_level,
            "reason": self.reason,
            "decay_rate": self.decay_rate,
        }
        if self.input_bound:
            fields["input_bound"] = np.array(self.input_bound).tolist()
        if self.parameter_ranges:
            fields["parameter_ranges"] = np.array(self.parameter_ranges).tolist()
        if self.kind == "positive":
            fields["weights"] = None if self.weights is None else self.weights.tolist()
        if self.guard:
            fields["guard"] = self.guard.to_dict()
        return fields


def _checked_map(matrix: ArrayLike, offset: ArrayLike, n: int) -> tuple[Array, Array]:
    """Return an affine map of `n` states as finite float64 arrays."""
    rows = np.asarray(matrix, dtype=np.float64)
    shift = np.asarray(offset, dtype=np.float64)
    if rows.ndim != 2 or rows.shape[1] != n or shift.shape not in ((), rows.shape[:1]):
        raise ValueError(
            f"matrix has shape {rows.shape} and offset {shift.shape}, "
            f"but they need (m, {n}) and (m,)."
        )
    if not (np.isfinite(rows).all() and np.isfinite(shift).all()):
        raise ValueError("matrix or offset holds NaN or infinity. Give finite numbers.")
    return rows, shift


def _half_widths(rows: Array, Q: Array, level: float) -> Array:
    """Bound `|row @ y|` on the ellipsoid `yᵀ Q y ≤ level`, for each row.

    With `y = W w`, that is `√level ‖row @ W‖`, widened for the rounding in `W` and in the product.
    """
    W, distortion = whiten(Q)
    # Rows are scaled by powers of two, so that the squares in their norms stay in range.
    _, exponents = np.frexp(np.abs(rows).max(axis=1, initial=0))
    scaled = np.ldexp(rows, -exponents[:, None])
    images = np.abs(scaled @ W) + margin(len(Q)) * np.abs(scaled) @ np.abs(W)
    largest = images.max(axis=1, keepdims=True, initial=TINY)
    norms = np.linalg.norm(images / largest, axis=1) * largest[:, 0]
    radius = SAFETY * np.sqrt(level) / np.sqrt(1 - distortion)
    return np.ldexp(radius * norms, exponents)
