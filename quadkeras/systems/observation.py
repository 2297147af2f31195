"""How a system's states show in its measurements."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems.readout import Readout
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array


class RelativeNoise(NamedTuple):
    """White sensor noise whose deviation is `share × |y − zero|`, for the noise-free reading `y`.

    Attributes:
        share: `(r,)`.
        zero: `(r,)`, the reading at which it vanishes.
    """

    share: Array
    zero: Array


class SlowNoise(NamedTuple):
    """Independent Ornstein–Uhlenbeck processes of mean 0, each of which forgets its past.

    Over a time `h`, a value is multiplied by `a = exp(−h / time)`, and gains a random part of the
    variance `deviation² (1 − a²)`. Where a record begins, its variance is `deviation²`.

    Attributes:
        deviation: of each process. It is 0 where there is none.
        time: each one's correlation time, which is above 0.
    """

    deviation: Array
    time: Array


@dataclass(frozen=True, eq=False)
class Observation:
    """`y = z[:r] + D u(t − delay)`: the first `r` of `n` states are measured, the rest hidden.

    All is in the system's coordinates `z` and the user's units of time and input. With a basis,
    `y` holds its coordinates. The system itself is driven by `u(t − delay)` too, and before its
    first sample an input is taken to have had that sample's value.

    With its noise, and with the system's right-hand side `f`, the model is

        z' = f(z, u) + load + disturbances
        y = z[:r] + D u + coloured noise + white noise + relative noise

    Attributes:
        feedthrough: `D`, `(r, k)` for `k` inputs.
        delay: `(k,)`, each input's dead time.
        mean: `(n,)`, with `covariance` `(n, n)`: those of the states in the training runs, which
            are the prior of a state estimate.
        noise: `(r,)`, the deviation of each measurement's white noise.
        drift: `(n,)`, the variance that each state gains in unit time, from white disturbances or
            from the model's own error.
        relative: further white noise in the `r` measurements, which grows with the reading.
        coloured: noise in the `r` measurements that is correlated in time.
        load: what drifts in the rates of the `n` states.
        readout: output equations, which take the place of `z[:r] + D u`. There is then no basis,
            no dead time and no relative noise, and `r` may be any number.
    """

    feedthrough: Array
    delay: Array
    mean: Array
    covariance: Array
    noise: Array
    drift: Array
    relative: RelativeNoise | None = None
    coloured: SlowNoise | None = None
    load: SlowNoise | None = None
    readout: Readout | None = None

    @property
    def measured(self) -> int:
        """The number of measured states, `r`."""
        return len(self.noise)

    @property
    def hidden(self) -> int:
        """The number of states that are no measurement themselves."""
        return len(self.mean) - self.measured if self.readout is None else self.readout.hidden

    @property
    def takes_inputs(self) -> bool:
        """Whether an input acts on a measurement at once."""
        return bool(self.feedthrough.any()) if self.readout is None else self.readout.takes_inputs

    @property
    def is_direct(self) -> bool:
        """Whether the measurements are just the states, and the inputs act at once."""
        return not (self.hidden or self.readout or self.feedthrough.any() or self.delay.any())

    @property
    def has_optional_noise(self) -> bool:
        """Whether there is relative noise, coloured noise or a load."""
        return any(part is not None for part in (self.relative, self.coloured, self.load))


# The kinds of noise that an observation may lack, by its attributes' names.
OPTIONAL_NOISE = {"relative": RelativeNoise, "coloured": SlowNoise, "load": SlowNoise}


def arrays_of(observation: Observation) -> dict[str, Array]:
    """Return an observation's arrays by name. Optional noise has a row for each field."""
    parts = {name: part for name, part in vars(observation).items() if name != "readout"}
    return {name: np.array(part) for name, part in parts.items() if part is not None}


def as_json(observation: Observation) -> dict[str, Any]:
    """Return all of an observation's parts by name, as JSON."""
    fields: dict[str, Any] = {name: part.tolist() for name, part in arrays_of(observation).items()}
    if observation.readout is not None:
        fields["readout"] = observation.readout.to_json()
    return fields


def deviations(observation: Observation) -> Array:
    """Return each state's prior deviation `(n,)`, which is the unit that the filter works in.

    A state that never moved gets its size instead, or 1 if that is zero too.
    """
    deviation = np.sqrt(abs(observation.covariance.diagonal()))
    size = abs(observation.mean)
    fallback = np.where(size > 0, size, 1.0)
    return np.where(deviation > 1e-14 * size, deviation, fallback)


def sensor_prior(observation: Observation) -> tuple[Array, Array]:
    """Return the mean `(r,)` of the measurements, and their deviation, which is their unit."""
    if observation.readout is not None:
        return observation.readout.mean, observation.readout.deviation
    r = observation.measured
    return observation.mean[:r], deviations(observation)[:r]


def white_variance(observation: Observation, y: Array) -> Array:
    """Return the variance `(..., r)` of the white and the relative noise at the readings `y`."""
    variance = np.broadcast_to(observation.noise**2, y.shape)
    if observation.relative is None:
        return variance
    share, zero = observation.relative
    return variance + (share * (y - zero)) ** 2


def sensor_deviations(observation: Observation) -> Array:
    """Return the deviation `(r,)` of all noise in each sensor, over the states of the prior."""
    r = observation.measured
    variances = white_variance(observation, sensor_prior(observation)[0])
    if observation.relative is not None:
        variances = (
            variances + observation.relative.share**2 * observation.covariance.diagonal()[:r]
        )
    if observation.coloured is not None:
        variances = variances + observation.coloured.deviation**2
    return np.sqrt(variances)


def measure(observation: Observation, z: Array, u: Array | None = None) -> Array:
    """Return the noise-free measurements: `y = z[:r] + D u`, or those of the readout.

    Args:
        observation: gives `r` and `D`.
        z: the states `(..., n)`.
        u: the inputs `(..., k)`, already delayed. Without them the feedthrough is left out.

    Returns:
        The measurements `(..., r)`.
    """
    if observation.readout is not None:
        return observation.readout.values(z[..., : observation.readout.n], u)
    y = z[..., : observation.measured]
    if u is None:
        return y
    return y + u @ observation.feedthrough.T


def delayed(signal: Signal, delay: Array) -> Signal:
    """Delay each input by its own dead time.

    Args:
        signal: the `k` inputs as they were recorded.
        delay: `(k,)`, the dead times.

    Returns:
        The inputs as they act, over the same span of time. Until its dead time has passed, an input
        has the value of its first sample.
    """
    if not np.any(delay):
        return signal
    ends = signal.times[[0, -1]]

    def values(t: ArrayLike) -> Array:
        earlier = np.maximum(np.subtract.outer(t, delay), ends[0])
        # The signal gives every input at every input's time. Each needs only its own.
        return np.diagonal(signal(earlier), axis1=-2, axis2=-1)

    if signal.function:
        return Signal(values, signal.times)
    knots = np.unique(np.add.outer(signal.times, delay))
    is_distinct = np.diff(knots, append=np.inf) > signal.blur
    inner = knots_between(knots[is_distinct], ends, signal.blur)
    knots = np.union1d(ends, inner)
    return Signal(values(knots), knots, "hold" if signal.hold else "linear")


def knots_between(knots: Array, times: Array, rounding: float) -> Array:
    """Return the `knots` that lie between two of `times`, and more than `rounding` from both."""
    following = times.searchsorted(knots - rounding)
    is_apart = following == times.searchsorted(knots + rounding, "right")
    is_inside = (following > 0) & (following < len(times))
    return knots[is_apart & is_inside]
