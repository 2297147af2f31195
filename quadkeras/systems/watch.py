"""A guard at work in simulations: where it acts, and the record of when it first did."""

from dataclasses import dataclass, field

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.guard import GuardField
from quadkeras.utils.typing import Array

# A batch sees only a few points of each long step, so it gives a start up at this share of `inner`.
_NEAR = 0.8


@dataclass(frozen=True, eq=False)
class Watch:
    """A guard, and the times at which simulations `met` it."""

    guard: GuardField
    met: list[float] = field(default_factory=list)

    def about(self, origin: Array) -> "Watch":
        """The same watch, of the states less `origin`."""
        return Watch(self.guard.moved(offset=-origin), self.met) if origin.any() else self

    def is_near(self, x: Array) -> Array:
        """For states `(points, n, batch)`, whether any point of each start is near the guard."""
        y = x - self.guard.center[:, None]
        V = np.einsum("pib,pib->pb", self.guard.Q @ y, y)
        return np.asarray(~(V.max(axis=0) < _NEAR * self.guard.inner))

    def alarm(self) -> Array:
        """The coefficients of a quadratic that is below 0 only where the guard is surely idle."""
        Q, c = self.guard.Q, self.guard.center
        constant = c @ Q @ c + 1e-12 * abs(c) @ abs(Q) @ abs(c) - 0.999 * self.guard.inner
        return np.r_[constant, -2 * Q @ c, terms.pack(Q[None])[0]]

    def warning(self) -> str | None:
        if not self.met:
            return None
        return (
            f"The simulation met the guard at t = {min(self.met):.10g}. From there on it no longer "
            "follows the fitted equations: it stays bounded, but is no forecast. Start nearer to "
            "the data, or add data from there."
        )
