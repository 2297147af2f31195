"""A guard: it leaves a system as it is near the data, and takes over beyond.

With `y = x − center`, `V = yᵀ Q y` and a smooth `s(V)` that is 0 up to `inner` and 1 from `outer`,

    x' = (1 − s) f(x) + s g(x),    g = rate · (√V aim − (yᵀ Q aim / √V) y − y).

The terms with `aim` cancel in `V'`, so `V' = −2 rate V` from `outer` on, whatever `f` and its
inputs are. They turn the state towards the direction `aim` while it falls. Pulled straight at the
centre, it would often land where `f` throws it out again.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from quadkeras.systems.checks import checked_metric, checked_operator
from quadkeras.systems.ellipsoid import levels
from quadkeras.utils.arguments import positive
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class GuardField:
    """A guard's numbers. Those on which no proof could rest are refused.

    Attributes:
        Q: `(n, n)`, positive definite.
        center: `(n,)`.
        aim: `(n,)`. Its length in `Q` is how many times faster the state turns than falls.
        rate: at which `√V` falls beyond `outer`, per unit of time.
        inner: up to this `V` the guard is idle.
        outer: no path leaves `V ≤ outer`.
    """

    Q: Array
    center: Array
    aim: Array
    rate: float
    inner: float
    outer: float

    def __post_init__(self) -> None:
        n = np.size(self.center)
        Q = checked_metric(self.Q, n)
        checked: dict[str, Any] = {"Q": checked_operator("Q", Q / 2 + Q.T / 2, (n, n))}
        for name in ("center", "aim"):
            checked[name] = checked_operator(name, getattr(self, name), (n,))
        for name in ("rate", "inner", "outer"):
            checked[name] = positive(f"The guard's {name}", getattr(self, name))
        vars(self).update(checked)
        if not self.inner < self.outer:
            raise ValueError(
                f"The guard's inner level, {self.inner}, must lie below its outer, {self.outer}."
            )

    def V(self, x: Array) -> Array:
        return levels(self.Q, self.center, x)

    def parts(self, x: Any, xp: Any = np) -> tuple[Any, Any]:
        """`s`, as `(..., 1)`, and `g` at states `(..., n)`. `xp` is NumPy, or its like."""
        y = x - self.center
        # Scaled, since `V` may overflow. At the centre any direction serves.
        size = xp.max(xp.abs(y), axis=-1, keepdims=True)
        y = xp.where(size > 0, y, 1.0) / xp.where(size > 0, size, 1.0)
        normal = y @ self.Q
        radius = xp.sqrt(xp.sum(normal * y, axis=-1, keepdims=True))
        along = xp.sum(normal * self.aim, axis=-1, keepdims=True) / radius
        V = xp.minimum(size * radius, 2 * self.outer**0.5) ** 2
        u = xp.minimum(xp.maximum((V - self.inner) / (self.outer - self.inner), 0.0), 1.0)
        return u * u * (3 - 2 * u), self.rate * size * (radius * self.aim - (along + 1) * y)

    def rhs(self, x: Any, f: Any, xp: Any = np) -> Any:
        """The guarded time derivative, where the system's own is `f`, which may have overflowed."""
        s, g = self.parts(x, xp)
        return (1 - s) * xp.where(s < 1, f, 0.0) + s * g

    def acting(self, x: Array, f: Array) -> Array | None:
        """`rhs` at one state, in a sixth of its time; or None where the guard is idle."""
        y = x - self.center
        normal = self.Q.dot(y)
        if not abs(V := float(normal.dot(y))) < 1e300:
            return self.rhs(x, f)
        if self.inner >= V:
            return None
        u, radius = min((V - self.inner) / (self.outer - self.inner), 1.0), V**0.5
        s, along = u * u * (3 - 2 * u), float(normal.dot(self.aim)) / radius
        pull = s * self.rate * radius * self.aim - s * self.rate * (along + 1) * y
        return pull + (1 - s) * f if s < 1 else pull

    def jacobian(self, x: Array, f: Array, own: Array) -> Array:
        """That of `rhs` at one state, from the system's `own`. Good enough for Newton's method."""
        stretch, s = np.sqrt(self.Q.diagonal()), self.parts(x)[0]
        steps = 1e-7 * abs((x - self.center) * stretch).max() / stretch
        change = (self.rhs(x + np.diag(steps), f) - self.rhs(x, f)).T / steps
        return change + (1 - s) * own if s < 1 else change

    def moved(
        self, scale: Array | float = 1.0, offset: Array | float = 0.0, time_scale: float = 1.0
    ) -> "GuardField":
        """The guard of `offset + scale * x`, when each time `t` is called `time_scale * t`."""
        scales = np.broadcast_to(scale, self.center.shape)
        return replace(
            self,
            Q=self.Q / np.outer(scales, scales),
            center=offset + scales * self.center,
            aim=scales * self.aim,
            rate=self.rate / time_scale,
        )

    def to_dict(self) -> dict[str, Any]:
        """The numbers as JSON, which `GuardField(**numbers)` reads."""
        return {each.name: np.array(getattr(self, each.name)).tolist() for each in fields(self)}
