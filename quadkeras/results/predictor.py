"""A system between the user's measurements: from them to a start, and from its path to them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import Certificate
from quadkeras.coordinates import Basis
from quadkeras.coordinates.ranges import decoded_bounds
from quadkeras.results.past import checked_past, coordinates_of
from quadkeras.results.positive import admitted
from quadkeras.systems import SimulationError
from quadkeras.systems.driven import DrivenSystem, layout_of, watched
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.noise import estimate_adaptively, uninformed
from quadkeras.systems.observation import Observation, delayed, measure
from quadkeras.systems.signals import Signal, as_signals, finite
from quadkeras.systems.simulate import one_clock
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Predictor:
    """The user's states are `x`, the basis's coordinates `y`, and the system's states `z`.

    Attributes:
        system: of either kind.
        observation: how `z` shows in `y`. `None` means `y = z`, with nothing known of the noise.
        offset: with `scale`, where `z` typically lies.
        positive: whether `z` is never below 0.
        watch: the model's guard, if it has one, and when this predictor's simulations met it.
    """

    system: Any
    basis: Basis
    observation: Observation | None
    interpolation: str
    offset: Array
    scale: Array
    positive: bool = False
    watch: Watch | None = None

    @property
    def guarded(self) -> Any:
        """The system to simulate."""
        return watched(self.system, self.watch)

    def unguarded(self) -> "Predictor":
        return replace(self, watch=None)

    @property
    def hidden(self) -> int:
        return self.system.n - self.basis.n

    @property
    def feedthrough(self) -> Array:
        none = np.zeros((self.basis.n, len(self.delay)))
        return none if self.observation is None else self.observation.feedthrough

    @property
    def delay(self) -> Array:
        inputs = len(layout_of(self.system).inputs)
        return np.zeros(inputs) if self.observation is None else self.observation.delay

    def encode(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        return self.states_of(self.basis.encode(x), self._values(u))

    def states_of(self, y: Array, u: Array | None = None) -> Array:
        """The likeliest `z` beside `y`, at the delayed inputs `u`."""
        if self.observation is None or self.observation.is_direct:
            return y
        return likeliest(self.observation, y, u)

    def decode(self, z: ArrayLike, u: ArrayLike | None = None) -> Array:
        z = np.asarray(z, dtype=np.float64)
        if z.shape[-1:] != (n := self.system.n,):
            raise ValueError(
                f"Expected {n} coordinates, but got an array of shape {z.shape}. "
                "Put the coordinates on the last axis."
            )
        return self.basis.decode(self.measured(z, self._values(u)))

    def measured(self, z: Array, u: Array | None) -> Array:
        """`y`, at the delayed inputs `u`."""
        return z if self.observation is None else measure(self.observation, z, u)

    def acting(self, inputs: Any, times: ArrayLike, runs: int = 1) -> list[Signal] | None:
        """Each run's inputs as they reach the system, after their dead time."""
        signals = self._signals(inputs, times, runs)
        return signals and [delayed(signal, self.delay) for signal in signals]

    def simulate(
        self, x0: ArrayLike, times: ArrayLike, inputs: Any, parameters: Any, **options: Any
    ) -> Array:
        """See `Solution.simulate`."""
        z0, u = self.encode(x0), None
        signals = self.acting(inputs, times, len(z0) if z0.ndim == 2 else 1)
        if signals and self.feedthrough.any():
            u = np.array([signal(times) for signal in signals])
            u = u if z0.ndim == 2 else u[0]
            z0 = self.encode(x0, u[..., 0, :])
        if self.positive:
            z0 = admitted(z0, signals, self.observation, self.scale)
        z = self.guarded.simulate(z0, times, inputs=signals, parameters=parameters, **options)
        y, basis = self.measured(z, u), self.basis
        # A copy of a large batch would double the memory that it needs.
        is_plain = not (basis.reduces or basis.shift.any() or basis._features)
        return y if is_plain else basis.decode(y)

    def path(
        self, z0: Array, times: Array, inputs: Any, parameters: Any, **options: Any
    ) -> tuple[Array, Array]:
        """`z` and `y` of one run from `z0`."""
        signals, z0 = self.acting(inputs, times), self.allowed(z0)
        z = self.guarded.simulate(z0, times, inputs=signals, parameters=parameters, **options)
        return z, self.measured(z, signals[0](times) if signals else None)

    def estimate(self, y: Array, times: Array, inputs: Any, parameters: Any) -> Array:
        """`z` at the first of `times`, from one run's noisy `y` there."""
        signals, system = self._signals(inputs, times, 1), self.system
        if isinstance(system, DrivenSystem):
            system = system.at(parameters)
        elif parameters is not None:
            raise ValueError("This model has no parameters. Leave them out.")
        prior = self.observation or uninformed(y, self.offset, self.scale, len(self.delay))
        signal = signals[0] if signals else None
        return self.allowed(estimate_adaptively(system, prior, y, times, signal))

    def allowed(self, z: Array) -> Array:
        """The nearest states to an estimate that the model can have."""
        return np.maximum(z, 0) if self.positive else z

    def forecast(self, past: ArrayLike, times: ArrayLike, inputs: Any, parameters: Any) -> Array:
        """See `Solution.forecast`."""
        given, clock = checked_past(past, times, self.basis.n_states)
        pasts = given if given.ndim == 3 else given[None]
        signals = self._signals(inputs, clock, len(pasts)) or [None] * len(pasts)
        values = [parameters] * len(pasts)
        if isinstance(self.system, DrivenSystem):
            p = self.system._parameters(parameters, given.shape[:-2])
            values = list(np.broadcast_to(p, (len(pasts), p.shape[-1])))
        out = np.empty((len(pasts), len(clock), self.basis.n_states))
        for k, (x, signal, p) in enumerate(zip(pasts, signals, values, strict=True)):
            name = f"past[{k}]" if given.ndim == 3 else "past"
            z = self.estimate(coordinates_of(self.basis, x, name), clock, signal, p)
            late = delayed(signal, self.delay) if signal else None
            try:
                ahead = self.guarded.simulate(z[-1], clock[len(z) - 1 :], inputs=late, parameters=p)
            except SimulationError as error:
                message = str(error).replace("x0 =", f"the end of {name},", 1)
                start = k if given.ndim == 3 else None
                raise SimulationError(message, error.time, start, error.diverged) from None
            out[k] = self.decode(np.concatenate([z[:-1], ahead]), late(clock) if late else None)
        return out if given.ndim == 3 else out[0]

    def bounds(self, proof: Certificate, level: float | None = None) -> tuple[Array, Array]:
        """`(low, high)` for each of `x` where `V ≤ level`, at any input that `proof` covers."""
        return decoded_bounds(self.basis, proof, self.feedthrough, level)

    def _signals(self, inputs: Any, times: ArrayLike, runs: int) -> list[Any] | None:
        signals = None
        if inputs is not None and len(self.delay):
            signals = list(as_signals(inputs, [one_clock(times)] * runs, self.interpolation))
        self._check_inputs(signals[0].k if signals else int(inputs is not None))
        return signals

    def _values(self, u: ArrayLike | None) -> Array | None:
        if u is None:
            return None
        values = np.atleast_1d(finite("inputs", u))
        if len(self.delay) == 1 and values.shape[-1] != 1:
            values = values[..., None]
        self._check_inputs(values.shape[-1])
        return values

    def _check_inputs(self, given: int) -> None:
        if isinstance(self.system, DrivenSystem):
            self.system._check_inputs(given)
        elif given:
            raise ValueError(
                "This system takes no inputs or parameters. Leave them out, or fit a model to "
                "Trajectories(..., inputs=, parameters=)."
            )
