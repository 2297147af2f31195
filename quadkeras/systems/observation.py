"""How a system's states show in its measurements."""

from dataclasses import dataclass

from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Observation:
    """`y = z[:r] + D u(t − delay)`: the first `r` of `n` states are measured, the rest hidden.

    All is in the system's coordinates `z` and the user's units of time and input. With a basis,
    `y` holds its coordinates. The system itself is driven by `u(t − delay)` too, and before its
    first sample an input is taken to have had that sample's value.

    Attributes:
        feedthrough: `D`, `(r, k)` for `k` inputs.
        delay: `(k,)`, each input's dead time.
        mean: `(n,)`, with `covariance` `(n, n)`: those of the states in the training runs, which
            are the prior of a state estimate.
        noise: `(r,)`, the deviation of each measurement's noise.
        drift: `(n,)`, the variance that the model's own error adds to each state in unit time.
    """

    feedthrough: Array
    delay: Array
    mean: Array
    covariance: Array
    noise: Array
    drift: Array

    @property
    def measured(self) -> int:
        return len(self.noise)

    @property
    def hidden(self) -> int:
        return len(self.mean) - self.measured

    @property
    def is_direct(self) -> bool:
        """Whether the measurements are just the states, and the inputs act at once."""
        return not (self.hidden or self.feedthrough.any() or self.delay.any())
