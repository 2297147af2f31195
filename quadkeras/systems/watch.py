"""A guard at work in simulations: where it acts, and the record of when it first did."""

from dataclasses import dataclass, field

import numpy as np

from quadkeras.systems import terms
from quadkeras.systems.guard import GuardField
from quadkeras.systems.library import TermLibrary
from quadkeras.utils.typing import Array

# A batch sees only a few points of each long step, so it gives a start up at this share of `inner`.
_NEAR = 0.8


@dataclass(frozen=True, eq=False)
class Watch:
    """A guard, and the times at which simulations `met` it."""

    guard: GuardField
    met: list[float] = field(default_factory=list)

    def about(self, origin: Array) -> "Watch":
        """Return the same watch, of the states less `origin`."""
        return Watch(self.guard.moved(offset=-origin), self.met) if origin.any() else self

    def is_near(self, x: Array) -> Array:
        """Say for each start whether any of its states `(points, n, batch)` is near the guard."""
        y = x - self.guard.center[:, None]
        V = np.einsum("pib,pib->pb", self.guard.Q @ y, y)
        return np.asarray(~(V.max(axis=0) < _NEAR * self.guard.inner))

    def alarm(self, library: TermLibrary) -> Array:
        """Return, in `library`, a quadratic that is below 0 only where the guard is surely idle."""
        Q = self.guard.Q
        center = self.guard.center
        rounding = 1e-12 * abs(center) @ abs(Q) @ abs(center)
        constant = center @ Q @ center + rounding - 0.999 * self.guard.inner
        columns = [library.columns[term] for term in terms.library_of(library.n).terms]
        coefficients = np.zeros(library.size)
        coefficients[columns] = np.r_[constant, -2 * Q @ center, terms.pack(Q[None])[0]]
        return coefficients

    def warning(self) -> str | None:
        """Return what to tell the user, if any simulation has met the guard."""
        if not self.met:
            return None
        return (
            f"The simulation met the guard at t = {min(self.met):.10g}. From there on it no longer "
            "follows the fitted equations: it stays bounded, but is no forecast. Start nearer to "
            "the data, or add data from there."
        )
