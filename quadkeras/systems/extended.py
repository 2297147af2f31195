"""The states that a filter carries: a system's own, then its loads, then its coloured noise."""

from typing import NamedTuple

import numpy as np

from quadkeras.systems.observation import Observation, SlowNoise, deviations, sensor_prior
from quadkeras.utils.typing import Array


class Estimate(NamedTuple):
    """What a filter's states say, in the units of `z`. A part that the model lacks is 0.

    Attributes:
        z: `(..., n)`, the system's states.
        load: `(..., n)`, what adds to their rates.
        coloured: `(..., r)`, what adds to the measurements.
    """

    z: Array
    load: Array
    coloured: Array


class ExtendedStates:
    """The order and the units of a filter's states, `v = (state − mean) / unit`.

    The system's `n` states come first. Then come the *slow* states: each load, and then each
    coloured noise, whose deviation is above 0. That deviation is its unit.

    Args:
        observation: the prior and the noise.

    Attributes:
        n: the number of the system's states.
        moving: the number of those and of the loads. Only these bear on the dynamics.
        size: the number of all.
        loaded: the places of the system's states that have a load.
        mean: `(size,)`, with `unit` `(size,)`.
        times: `(size − n,)`, the correlation time of each slow state.
        readout: `(r, size)`. It takes `v` to the standardised measurements, without white noise.
            With output equations, it gives only the coloured noise that adds to those.
    """

    def __init__(self, observation: Observation) -> None:
        n = len(observation.mean)
        r = observation.measured
        self.loaded, load = _present(observation.load)
        self._sensors, coloured = _present(observation.coloured)
        self.n = n
        self.moving = n + len(self.loaded)
        self.size = self.moving + len(self._sensors)
        self.mean = np.pad(observation.mean, (0, self.size - n))
        self.unit = np.concatenate([deviations(observation), load.deviation, coloured.deviation])
        self.times = np.concatenate([load.time, coloured.time])
        self.readout = np.eye(r, self.size) * (observation.readout is None)
        _, sensor_unit = sensor_prior(observation)
        columns = np.arange(self.moving, self.size)
        self.readout[self._sensors, columns] = coloured.deviation / sensor_unit[self._sensors]

    @property
    def load_rates(self) -> Array:
        """`(moving, moving)`: the matrix of what the loads add to `v'`. It holds their decay."""
        n = self.n
        loads = np.arange(n, self.moving)
        rates = np.zeros((self.moving, self.moving))
        rates[self.loaded, loads] = self.unit[loads] / self.unit[self.loaded]
        rates[loads, loads] = -1 / self.times[: len(loads)]
        return rates

    def kept(self, durations: Array) -> Array:
        """Return the share `(..., size − n)` of each slow state that outlasts `durations`."""
        return np.exp(-durations[..., None] / self.times)

    def gained(self, durations: Array) -> Array:
        """Return the variance `(..., size − n)` that each slow state gains over `durations`."""
        return -np.expm1(-2 * durations[..., None] / self.times)

    def split(self, v: Array) -> Estimate:
        """Return the parts of standardised states `v` `(..., size)`, in the units of `z`."""
        states = self.mean + self.unit * v
        load = np.zeros((*v.shape[:-1], self.n))
        load[..., self.loaded] = states[..., self.n : self.moving]
        coloured = np.zeros((*v.shape[:-1], len(self.readout)))
        coloured[..., self._sensors] = states[..., self.moving :]
        return Estimate(states[..., : self.n], load, coloured)


def _present(noise: SlowNoise | None) -> tuple[Array, SlowNoise]:
    """Return the places of the processes whose deviation is above 0, and those processes."""
    if noise is None:
        noise = SlowNoise(np.zeros(0), np.zeros(0))
    places = np.flatnonzero(noise.deviation)
    return places, SlowNoise(noise.deviation[places], noise.time[places])
