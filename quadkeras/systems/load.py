"""A load in a forecast: it adds to the rates, and decays as its expected value does."""

from dataclasses import dataclass

import numpy as np

from quadkeras.systems.observation import Observation, deviations
from quadkeras.utils.typing import Array

# In a state's deviations: how far below 0 a load may take a positive model's state, which then
# counts as 0. Stopping it dead at 0 would make the rates jump, and stall the integrators.
OVERDRAFT = 0.01


@dataclass(frozen=True, eq=False)
class DecayingLoad:
    """`value × exp(−(t − start) / time)`, added to the rates of the `n` states.

    No proof covers it but a guard's, which holds whatever the rates are.

    Attributes:
        value: `(n,)`, at the time `start`.
        time: `(n,)`, in which each falls by a factor of e.
        start: see `value`.
        overdraft: `(n,)` for a positive model, and otherwise None. A load that drains a state fades
            out as the state falls from 0 to `−overdraft`.
    """

    value: Array
    time: Array
    start: float
    overdraft: Array | None = None

    def rates(self, elapsed: float, z: Array) -> Array:
        """Return what the load adds to the rates at the state `z`, `elapsed` after its start."""
        load = self.value * np.exp(-elapsed / self.time)
        if self.overdraft is None:
            return load
        share = np.clip(1 + z / self.overdraft, 0.0, 1.0)
        return np.maximum(load, share * load)


def overdraft_of(observation: Observation) -> Array:
    """Return the `overdraft` `(n,)` of a positive model's load."""
    return OVERDRAFT * deviations(observation)
