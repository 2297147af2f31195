"""Prediction in the user's terms: from measurements to a state, through the system, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import Certificate
from quadkeras.coordinates import Basis
from quadkeras.coordinates.ranges import decoded_bounds, output_bounds
from quadkeras.results.input_range import InputsMet
from quadkeras.results.past import checked_past, coordinates_of
from quadkeras.results.positive import admitted
from quadkeras.systems import SimulationError
from quadkeras.systems.driven import GeneralSystem, layout_of, loaded, watched
from quadkeras.systems.equations import TEXT
from quadkeras.systems.expressions.domains import undefined_at
from quadkeras.systems.expressions.printing import written_sum
from quadkeras.systems.extended import Estimate
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.load import DecayingLoad, overdraft_of
from quadkeras.systems.naming import all_names, symbols
from quadkeras.systems.noise import estimate_adaptively, uninformed
from quadkeras.systems.observation import Observation, delayed, measure
from quadkeras.systems.readout import Readout
from quadkeras.systems.signals import Signal, finite
from quadkeras.systems.simulate import one_clock
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Predictor:
    """A system, with the maps between its states and the user's measurements.

    The user's `N` states are `x`, the basis's `r` coordinates `y`, and the system's `n` states `z`.
    An argument `u` holds values of the `k` inputs after their dead time. An argument `inputs` holds
    them as they were recorded, in any form that `Solution.simulate` takes.

    Attributes:
        system: with or without inputs and parameters.
        basis: the map between `x` and `y`.
        observation: how `z` shows in `y`. `None` means `y = z`, with nothing known of the noise.
        interpolation: of sampled inputs, `"linear"` or `"hold"`.
        offset: with `scale`, where `z` typically lies.
        positive: whether `z` is never below 0.
        watch: the model's guard, if it has one, and when this predictor's simulations met it.
        inputs_met: if given, it is told of all the inputs that are simulated.
        notes: if given, it receives a warning where a simulation leaves a function's domain.
    """

    system: Any
    basis: Basis
    observation: Observation | None
    interpolation: str
    offset: Array
    scale: Array
    positive: bool = False
    watch: Watch | None = None
    inputs_met: InputsMet | None = None
    notes: list[str] | None = None

    @property
    def guarded(self) -> Any:
        """The system to simulate, which obeys the guard if there is one."""
        return watched(self.system, self.watch)

    def unguarded(self) -> "Predictor":
        """Return this predictor without its guard."""
        return replace(self, watch=None)

    @property
    def hidden(self) -> int:
        """The number of hidden states."""
        return self.system.n - self.basis.n if self.readout is None else self.readout.hidden

    @property
    def readout(self) -> Readout | None:
        """The output equations, if the model has any."""
        return None if self.observation is None else self.observation.readout

    @property
    def is_partly_seen(self) -> bool:
        """Whether one sample does not give the state."""
        return bool(self.hidden or self.readout)

    @property
    def feeds_through(self) -> bool:
        """Whether an input acts on a measurement at once."""
        return self.observation is not None and self.observation.takes_inputs

    @property
    def feedthrough(self) -> Array:
        """`(r, k)`: what each input adds directly to each of `y`."""
        if self.observation is None:
            return np.zeros((self.basis.n, len(self.delay)))
        return self.observation.feedthrough

    @property
    def delay(self) -> Array:
        """`(k,)`: each input's dead time."""
        if self.observation is None:
            return np.zeros(len(layout_of(self.system).inputs))
        return self.observation.delay

    def encode(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Map the user's states to the system's.

        Args:
            x: `(..., N)`.
            u: `(..., k)`. Without it the feedthrough is left out.

        Returns:
            `z` `(..., n)`, with the hidden states at their likeliest value.
        """
        return self.states_of(self.basis.encode(x), self._checked_values(u))

    def states_of(self, y: Array, u: Array | None = None) -> Array:
        """Map the basis's coordinates to the system's states.

        Args:
            y: `(..., r)`.
            u: `(..., k)`. Without it the feedthrough is left out.

        Returns:
            `z` `(..., n)`, with the hidden states at their likeliest value.
        """
        if self.observation is None or self.observation.is_direct:
            return y
        return likeliest(self.observation, y, u)

    def decode(self, z: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Map the system's states to the user's.

        Args:
            z: `(..., n)`.
            u: `(..., k)`. Without it the feedthrough is left out.

        Returns:
            `x` `(..., N)`.
        """
        z = np.asarray(z, dtype=np.float64)
        if z.shape[-1:] != (self.system.n,):
            raise ValueError(
                f"Expected {self.system.n} coordinates, but got an array of shape {z.shape}. "
                "Put the coordinates on the last axis."
            )
        return self.basis.decode(self.measured(z, self._checked_values(u)))

    def measured(self, z: Array, u: Array | None) -> Array:
        """Map the system's states to the basis's coordinates.

        Args:
            z: `(..., n)`.
            u: `(..., k)`, or `None` to leave out the feedthrough.

        Returns:
            `y` `(..., r)`.
        """
        if self.observation is None:
            return z
        return measure(self.observation, z, u)

    def acting(self, inputs: Any, times: ArrayLike, runs: int = 1) -> list[Signal] | None:
        """Check the inputs, and delay them by their dead time.

        Args:
            inputs: shared by all runs, or a list with an entry for each.
            times: `(T,)`, which the inputs must cover.
            runs: how many there are.

        Returns:
            Each run's inputs as they reach the system, or `None` if it has no inputs.
        """
        signals = self._checked_signals(inputs, times, runs)
        if signals is None:
            return None
        return [delayed(signal, self.delay) for signal in signals]

    def simulate(
        self, x0: ArrayLike, times: ArrayLike, inputs: Any, parameters: Any, **options: Any
    ) -> Array:
        """Simulate from the user's states, as `Solution.simulate` describes.

        Args:
            x0: one start `(N,)`, or `(batch, N)`.
            times: `(T,)`, increasing.
            inputs: shared by all starts, or a list with an entry for each. `None` without any.
            parameters: one vector, or one for each start. `None` without any.
            **options: for the system's `simulate`.

        Returns:
            `x` `(T, N)`, or `(batch, T, N)`.
        """
        z0 = self.encode(x0)
        is_batch = z0.ndim == 2
        signals = self.acting(inputs, times, len(z0) if is_batch else 1)
        u = None
        if signals and self.feeds_through:
            each = np.array([signal(times) for signal in signals])
            u = each if is_batch else each[0]
            z0 = self.encode(x0, u[..., 0, :])
        if self.positive:
            z0 = admitted(z0, signals, self.observation, self.scale)
        z = self.guarded.simulate(z0, times, inputs=signals, parameters=parameters, **options)
        self._note_undefined(z, times, signals, parameters)
        y = self.measured(z, u)
        basis = self.basis
        if basis.reduces or basis.shift.any() or basis._features:
            return basis.decode(y)
        return y  # Decoding would only copy it, and so double the memory that a large batch needs.

    def path(
        self, z0: Array, times: Array, inputs: Any, parameters: Any, **options: Any
    ) -> tuple[Array, Array]:
        """Simulate one run from a state of the system.

        Args:
            z0: `(n,)`.
            times: `(T,)`, increasing.
            inputs: the run's, or `None` without any.
            parameters: one vector, or `None` without any.
            **options: for the system's `simulate`.

        Returns:
            `z` `(T, n)` and `y` `(T, r)`.
        """
        signals = self.acting(inputs, times)
        start = self.allowed(z0)
        z = self.guarded.simulate(start, times, inputs=signals, parameters=parameters, **options)
        u = signals[0](times) if signals else None
        return z, self.measured(z, u)

    def estimate(self, y: Array, times: Array, inputs: Any, parameters: Any) -> Array:
        """Estimate the system's states along one run, with the Kalman smoother.

        Args:
            y: `(w, r)`, noisy, and NaN where missing.
            times: at least `w` of them, increasing.
            inputs: the run's, or `None` without any.
            parameters: one vector, or `None` without any.

        Returns:
            `z` `(w, n)` at `times[:w]`.
        """
        return self.smoothed(y, times, inputs, parameters).z

    def smoothed(self, y: Array, times: Array, inputs: Any, parameters: Any) -> Estimate:
        """Do as `estimate`, and return the load and the coloured noise beside the states."""
        signals = self._checked_signals(inputs, times, 1)
        signal = signals[0] if signals else None
        system = self.system
        if isinstance(system, GeneralSystem):
            system = system.at(parameters)
        elif parameters is not None:
            raise ValueError("This model has no parameters. Leave them out.")
        observation = self.observation
        if observation is None:
            observation = uninformed(y, self.offset, self.scale, len(self.delay))
        found = estimate_adaptively(system, observation, y, times, signal)
        return found._replace(z=self.allowed(found.z))

    def under_load(self, load: Array, start: float) -> Any:
        """Return `guarded`, with a `load` `(n,)` that acts from the time `start` on, and decays."""
        observation = self.observation
        if observation is None or observation.load is None or not load.any():
            return self.guarded
        overdraft = overdraft_of(observation) if self.positive else None
        return loaded(self.guarded, DecayingLoad(load, observation.load.time, start, overdraft))

    def allowed(self, z: Array) -> Array:
        """Return the nearest states to `z` that the model can have: none below 0, if positive."""
        return np.maximum(z, 0) if self.positive else z

    def forecast(self, past: ArrayLike, times: ArrayLike, inputs: Any, parameters: Any) -> Array:
        """Smooth a past and simulate on from its end, as `Solution.forecast` describes.

        Args:
            past: `(w, N)` or `(batch, w, N)`, the measurements at `times[:w]`. NaN where missing.
            times: `(T,)`, increasing.
            inputs: shared by all pasts, or a list with an entry for each. `None` without any.
            parameters: one vector, or one for each past. `None` without any.

        Returns:
            `x` `(T, N)`, or `(batch, T, N)`.
        """
        given, clock = checked_past(past, times, self.basis.n_states)
        is_batch = given.ndim == 3
        pasts = given if is_batch else given[None]
        count = len(pasts)
        signals = self._checked_signals(inputs, clock, count)
        parameters_of = [parameters] * count
        if isinstance(self.system, GeneralSystem):
            checked = self.system._parameters(parameters, given.shape[:-2])
            parameters_of = list(np.broadcast_to(checked, (count, checked.shape[-1])))

        forecasts = np.empty((count, len(clock), self.basis.n_states))
        for k, x in enumerate(pasts):
            signal = signals[k] if signals else None
            index = k if is_batch else None
            forecasts[k] = self._forecast_one(x, clock, signal, parameters_of[k], index)
        return forecasts if is_batch else forecasts[0]

    def bounds(self, proof: Certificate, level: float | None = None) -> tuple[Array, Array]:
        """Bound the user's states within a proof's set, at any input that the proof covers.

        Args:
            proof: the model's certificate.
            level: the set is `V ≤ level`. By default it is the proof's own.

        Returns:
            The lowest and the highest values `(N,)` of `x`.
        """
        if self.readout is not None:
            return output_bounds(self.readout, proof, level)
        return decoded_bounds(self.basis, proof, self.feedthrough, level)

    def _forecast_one(
        self, past: Array, times: Array, signal: Signal | None, parameters: Any, index: int | None
    ) -> Array:
        """Forecast `x` `(T, N)` from one past. Errors name its `index`, if it is in a batch."""
        name = "past" if index is None else f"past[{index}]"
        y = coordinates_of(self.basis, past, name)
        smoothed, load, _ = self.smoothed(y, times, signal, parameters)
        acting = None if signal is None else delayed(signal, self.delay)
        later = times[len(smoothed) - 1 :]
        system = self.under_load(load[-1], later[0])
        try:
            ahead = system.simulate(smoothed[-1], later, inputs=acting, parameters=parameters)
        except SimulationError as error:
            message = str(error).replace("x0 =", f"the end of {name},", 1)
            raise SimulationError(message, error.time, index, error.diverged) from None
        self._note_undefined(ahead, later, None if acting is None else [acting], parameters)
        u = None if acting is None else acting(times)
        return self.decode(np.concatenate([smoothed[:-1], ahead]), u)

    def _checked_signals(self, inputs: Any, times: ArrayLike, runs: int) -> list[Signal] | None:
        """Return the recorded inputs of each of the `runs`, or `None` if the system has none."""
        if not len(self.delay):
            self._check_input_count(0 if inputs is None else 1)
            return None
        clock = one_clock(times)
        signals = self.system._signals(inputs, clock, runs, self.interpolation)
        if self.inputs_met is not None and signals:
            self.inputs_met.add(signals, clock)
        return list(signals)

    def _note_undefined(
        self, z: Array, times: ArrayLike, signals: list[Signal] | None, parameters: Any
    ) -> None:
        """Note the first place along the paths `z` at which a function has no true value."""
        layout = layout_of(self.system)
        if self.notes is None or self.notes or not layout.functions or not z.size:
            return
        paths = z.reshape(-1, *z.shape[-2:])
        clock = one_clock(times)
        each = np.broadcast_to(
            self.system._parameters(parameters, z.shape[:-2]), (len(paths), len(layout.parameters))
        )
        for k, path in enumerate(paths):
            inputs = signals[k](clock) if signals else np.empty((len(clock), 0))
            points = np.hstack([path, inputs, np.tile(each[k], (len(clock), 1))])
            found = undefined_at(layout.functions, points)
            if found is not None:
                names = symbols(all_names(self.system.names, layout, self.system.drive_names), 0)
                self.notes.append(
                    f"At t = {clock[found[1]]:.6g}, {written_sum(found[0], names, TEXT)} has no "
                    "value. A finite one stands in for it, so from there on this is no forecast."
                )
                return

    def _checked_values(self, u: ArrayLike | None) -> Array | None:
        """Return values of the inputs as `(..., k)`. With one input, that axis may be left out."""
        if u is None:
            return None
        values = np.atleast_1d(finite("inputs", u))
        if len(self.delay) == 1 and values.shape[-1] != 1:
            values = values[..., None]
        self._check_input_count(values.shape[-1])
        return values

    def _check_input_count(self, given: int) -> None:
        """Raise a `ValueError` unless the system has `given` inputs."""
        if isinstance(self.system, GeneralSystem):
            self.system._check_inputs(given)
        elif given:
            raise ValueError(
                "This system takes no inputs or parameters. Leave them out, or fit a model to "
                "Trajectories(..., inputs=, parameters=)."
            )
