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
    """The numbers that define a guard. Any on which no proof could rest are refused.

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
        vars(self).update(checked)  # The class is frozen.
        if not self.inner < self.outer:
            raise ValueError(
                f"The guard's inner level, {self.inner}, must lie below its outer, {self.outer}."
            )

    def V(self, x: Array) -> Array:
        """Return `V` at the states `x`, `(..., n)`."""
        return levels(self.Q, self.center, x)

    def parts(self, x: Any, xp: Any = np) -> tuple[Any, Any]:
        """Evaluate the guard's share and its own field.

        Args:
            x: states, `(..., n)`.
            xp: NumPy, or a namespace with its function names for another kind of array.

        Returns:
            `s`, as `(..., 1)`, and `g`, as `(..., n)`.
        """
        # `V` may overflow, so this works with `direction = y / size`. At the centre any serves.
        y = x - self.center
        size = xp.max(xp.abs(y), axis=-1, keepdims=True)
        direction = xp.where(size > 0, y, 1.0) / xp.where(size > 0, size, 1.0)
        normal = direction @ self.Q
        radius = xp.sqrt(xp.sum(normal * direction, axis=-1, keepdims=True))
        along_aim = xp.sum(normal * self.aim, axis=-1, keepdims=True) / radius

        capped_V = xp.minimum(size * radius, 2 * self.outer**0.5) ** 2
        position = (capped_V - self.inner) / (self.outer - self.inner)
        s = _smoothstep(xp.minimum(xp.maximum(position, 0.0), 1.0))
        g = self.rate * size * (radius * self.aim - (along_aim + 1) * direction)
        return s, g

    def rhs(self, x: Any, f: Any, xp: Any = np) -> Any:
        """Evaluate the guarded right-hand side.

        Args:
            x: states, `(..., n)`.
            f: the system's own time derivatives there. Beyond `outer` they may have overflowed.
            xp: as for `parts`.

        Returns:
            `(1 − s) f + s g`.
        """
        s, g = self.parts(x, xp)
        return (1 - s) * xp.where(s < 1, f, 0.0) + s * g

    def acting(self, x: Array, f: Array) -> Array | None:
        """Do as `rhs` for a single state, in a sixth of its time.

        Args:
            x: the state, `(n,)`.
            f: the system's own time derivative there.

        Returns:
            The guarded time derivative, or None where the guard is idle.
        """
        y = x - self.center
        normal = self.Q.dot(y)
        V = float(normal.dot(y))
        if not abs(V) < 1e300:  # Only `rhs` is safe from overflow.
            return self.rhs(x, f)
        if self.inner >= V:
            return None

        position = (V - self.inner) / (self.outer - self.inner)
        s = _smoothstep(min(position, 1.0))
        radius = V**0.5
        along_aim = float(normal.dot(self.aim)) / radius
        guard_term = s * self.rate * radius * self.aim - s * self.rate * (along_aim + 1) * y
        return guard_term + (1 - s) * f if s < 1 else guard_term

    def jacobian(self, x: Array, f: Array, own: Array) -> Array:
        """Approximate the Jacobian of `rhs`, well enough for Newton's method.

        Args:
            x: the state, `(n,)`.
            f: the system's own time derivative there.
            own: the system's own Jacobian there.

        Returns:
            `(n, n)`: forward differences with `f` held fixed, plus the system's share of `own`.
        """
        s, _ = self.parts(x)
        inverse_units = np.sqrt(self.Q.diagonal())
        steps = 1e-7 * abs((x - self.center) * inverse_units).max() / inverse_units
        at_fixed_f = (self.rhs(x + np.diag(steps), f) - self.rhs(x, f)).T / steps
        return at_fixed_f + (1 - s) * own if s < 1 else at_fixed_f

    def moved(
        self, scale: Array | float = 1.0, offset: Array | float = 0.0, time_scale: float = 1.0
    ) -> "GuardField":
        """Express the guard in other units.

        Args:
            scale: the new states are `offset + scale * x`.
            offset: likewise.
            time_scale: the new time is `time_scale * t`.

        Returns:
            The same guard, for the new states and time.
        """
        scales = np.broadcast_to(scale, self.center.shape)
        return replace(
            self,
            Q=self.Q / np.outer(scales, scales),
            center=offset + scales * self.center,
            aim=scales * self.aim,
            rate=self.rate / time_scale,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the numbers as JSON, which `GuardField(**numbers)` reads."""
        return {each.name: np.array(getattr(self, each.name)).tolist() for each in fields(self)}


def _smoothstep(u: Any) -> Any:
    """Return the cubic that rises from 0 at `u = 0` to 1 at `u = 1`, and is flat at both."""
    return u * u * (3 - 2 * u)
