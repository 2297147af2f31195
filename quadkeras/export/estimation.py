"""A SavedModel's functions of noisy measurements: `forecast`, `ensemble`, `prior` and `filter`."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from quadkeras.export.draws import Draws
from quadkeras.export.endpoints import Endpoints, after
from quadkeras.export.functions import Table
from quadkeras.export.kalman import Kalman, Noise, Smoothed
from quadkeras.export.past import adapted, adapted_if_contradicted, coordinates_of
from quadkeras.export.record import Record
from quadkeras.export.stepping import GUARDED
from quadkeras.systems.extended import ExtendedStates
from quadkeras.systems.filtering import extended_prior
from quadkeras.systems.observation import deviations
from quadkeras.utils.typing import Tensor


class Estimation:
    """The functions that estimate states, for a model of `n` states and `k` inputs.

    `drives` are the inputs and then the parameters, where the model has any.

    The filter's `state` has a row for each run of a batch. A row holds the estimate of the
    `ExtendedStates`, its covariance, and then the history. That has `1 + k` numbers for each recent
    measurement: its time, counted from the latest, and its inputs. It goes as far back as the dead
    time needs.

    Args:
        endpoints: the exported model's other functions.
    """

    def __init__(self, endpoints: Endpoints) -> None:
        observation = endpoints.seen
        self.endpoints = endpoints
        self.model = endpoints.model
        self.n = endpoints.layout.n
        self.k = len(observation.delay)
        self.levels = Noise(deviations(observation), observation.noise, observation.drift)
        self.extended = ExtendedStates(observation)
        # The filter's steps keep no signs, since a clipped state would have no derivative.
        self.linearised = endpoints.under_load(keeps_signs=False)
        self.running = self.linearised
        if self.model.positive:
            self.running = endpoints.under_load(keeps_signs=True)

        past = tf.TensorSpec((None, self.model.basis.n_states), tf.float64)
        specs = [past, endpoints.spec("times"), *endpoints.drive_specs(None)]
        # Traced once, for both `forecast` and `ensemble`.
        self._smoothed = tf.function(self._smooth, specs, autograph=False)

    def table(self) -> Table:
        """Return, by name, each function with its arguments' specifications and its one output."""
        spec = self.endpoints.spec
        drive_specs = self.endpoints.drive_specs
        N = self.model.basis.n_states
        dt = tf.TensorSpec((), tf.float64, "dt")
        forecast_specs = [spec("past", None, N), spec("times"), *drive_specs(None)]
        filter_specs = [spec("state", None), spec("x", N), dt, *drive_specs()]
        draw_specs = [tf.TensorSpec((), tf.int64, name) for name in ("count", "seed")]
        return {
            "forecast": (self.forecast, forecast_specs, "states"),
            "ensemble": (self.ensemble, forecast_specs + draw_specs, "states"),
            "prior": (self.prior, [], "state"),
            "filter": (self.filter, filter_specs, None),
        }

    def forecast(self, past: Tensor, times: Tensor, *drives: Tensor) -> dict[str, Tensor]:
        """Smooth each past and simulate on from its end, as `Solution.forecast` does.

        Args:
            past: `(batch, w, N)`, the measurements at `times[:w]`, NaN where missing.
            times: `(T,)`, increasing.
            *drives: inputs `(batch, T, k)` and parameters `(batch, m)`. One row may serve all.

        Returns:
            `states` `(batch, T, N)`. With a guard also `guarded` `(batch, T)`: whether it has
            acted by each time.
        """
        past, times = self._checked_past(past, times)
        w = tf.shape(past)[1]

        def over_past(run: Tensor) -> tuple[Tensor, ...]:
            return self._over_past(past[run], times[:w], *_of_one_run(drives, run, w))

        runs = tf.range(tf.shape(past)[0])
        x, ends, faults = tf.map_fn(over_past, runs, fn_output_signature=(tf.float64,) * 3)
        record = Record(self.model, times, drives)
        x_ahead, _, faults_ahead = self.running.follow(ends, record, w - 1)
        states = tf.concat([x[:, :-1], x_ahead], axis=1)
        faults_so_far = tf.cumsum(tf.concat([faults, faults_ahead[:, 1:]], axis=1), axis=1)
        return {"states": states, **self.endpoints.flag(tf.minimum(faults_so_far, GUARDED))}

    def ensemble(self, past: Tensor, times: Tensor, *arguments: Tensor) -> dict[str, Tensor]:
        """Draw what will be measured after each past, with the model's own coefficients.

        Args:
            past: as for `forecast`.
            times: likewise.
            *arguments: the drives as for `forecast`, the `count` of draws, and their `seed`.

        Returns:
            `states` `(batch, count, T, N)`. With a guard also `guarded` `(batch, count, T)`.
        """
        *drives, count, seed = arguments
        past, times = self._checked_past(past, times)
        w = tf.shape(past)[1]

        def drawn(run: Tensor) -> tuple[Tensor, Tensor]:
            _, smoothed, levels = self._smoothed(past[run], times[:w], *_of_one_run(drives, run, w))
            record = Record(self.model, times, _of_one_run(drives, run, tf.size(times)))
            own_seed = tf.stack([seed, tf.cast(run, seed.dtype)])
            kalman = Kalman(self.linearised, levels)
            draws = Draws(self.running, kalman, record, tf.cast(count, tf.int32), own_seed)
            return draws.after(smoothed)

        runs = tf.range(tf.shape(past)[0])
        states, faults = tf.map_fn(drawn, runs, fn_output_signature=(tf.float64,) * 2)
        return {"states": states, **self.endpoints.flag(faults)}

    def prior(self) -> Tensor:
        """Return the filter's `state` before any measurement. Its one row serves any batch."""
        covariance = extended_prior(self.endpoints.seen)
        return tf.constant(np.append(np.zeros(len(covariance)), covariance)[None])

    def filter(self, state: Tensor, x: Tensor, dt: Tensor, *drives: Tensor) -> dict[str, Tensor]:
        """Take one step of the extended Kalman filter: on by `dt`, to the measurement `x`.

        Args:
            state: from `prior`, or from the last step.
            x: `(batch, N)`, NaN where missing.
            dt: the time since the last measurement.
            *drives: inputs `(batch, k)`, sampled with `x`, and parameters `(batch, m)`. One row may
                serve all.

        Returns:
            The next `state`, and the estimate as `x` `(batch, N)` and `z` `(batch, n)`, with the
            `covariance` of `z`. With a guard also `guarded`: whether it acts at `z`.
        """
        batch = tf.shape(x)[0]
        kalman = Kalman(self.linearised, self.levels)
        given = [_for_each_run(drive, batch) for drive in drives]
        inputs = given[:1] if self.k else []
        parameters = given[len(inputs) :]
        v, P, history = self._unpacked(state, batch)
        history = self._extended(history, dt, inputs)

        times = history[0, :, 0]
        now = tf.size(times) - 1
        recorded = (history[..., 1:], *parameters) if self.k else tuple(parameters)
        repeated = tuple(_repeated(drive, kalman.copies) for drive in recorded)
        v, P, _ = kalman.predict(v, P, v, Record(self.model, times, repeated, has_time=True), now)
        acting = Record(self.model, times, recorded, has_time=True).at(now)
        measured, fed = self._less_feedthrough(coordinates_of(self.endpoints, x), acting)
        v, P = kalman.update(v, P, measured, fed)

        parts = v, P, self._still_needed(history)
        n = self.n
        z = self.endpoints.allowed(kalman.states(v)[:, :n])
        return {
            "state": tf.concat([tf.reshape(part, (batch, -1)) for part in parts], axis=1),
            "x": self.endpoints.decode(z, *acting),
            "z": z,
            "covariance": P[:, :n, :n] * np.outer(self.levels.unit, self.levels.unit),
            **self.endpoints.flag(self._faults(z)),
        }

    def _unpacked(self, state: Tensor, batch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Split the filter's `state` into `v`, `P` and the history `(batch, samples, 1 + k)`."""
        n = self.extended.size
        width = 1 + self.k
        history_size = tf.shape(state)[1] - n - n * n
        is_whole = (history_size >= 0) & (history_size % width == 0)
        (state,) = after([(is_whole, "Give the state from prior() or filter().")], state)
        v, P, history = tf.split(_for_each_run(state, batch), [n, n * n, -1], axis=1)
        return (
            tf.reshape(v, (batch, n, 1)),
            tf.reshape(P, (batch, n, n)),
            tf.reshape(history, (batch, history_size // width, width)),
        )

    def _extended(self, history: Tensor, dt: Tensor, inputs: list[Tensor]) -> Tensor:
        """Add a measurement `dt` after the latest to the history. `inputs` is empty without any."""
        time_now = tf.zeros((tf.shape(history)[0], 1), tf.float64)
        latest = tf.concat([time_now, *inputs], axis=1)[:, None]
        aged = history - dt * np.eye(1, 1 + self.k)
        # The first measurement has none before it. It follows itself, so no time passes.
        earlier = tf.cond(tf.shape(history)[1] > 0, lambda: aged, lambda: latest)
        history = tf.concat([earlier, latest], axis=1)
        same_times = tf.reduce_all(history[..., 0] == history[0, :, 0])
        message = "The states of a batch must have been filtered at the same times."
        return after([(same_times, message)], history)[0]

    def _still_needed(self, history: Tensor) -> Tensor:
        """Drop the measurements before the last one whose inputs have all begun to act."""
        longest_delay = self.model.observation.delay.max(initial=0)
        arrived = tf.reduce_sum(tf.cast(history[0, :, 0] <= -longest_delay, tf.int32))
        return history[:, tf.maximum(arrived - 1, 0) :]

    def _faults(self, states: Tensor) -> Tensor:
        """Return the fault code of each of the `states`, which tells where a guard acts."""
        return self.endpoints.stepping.fault(self.endpoints.scaled(states[:, : self.n]))[:, 0]

    def _checked_past(self, past: Tensor, times: Tensor) -> list[Tensor]:
        """Return `past` and `times`, or raise an error if they do not suit each other."""
        too_long = "past has more samples than there are times. Give its times too."
        checks = [
            (tf.size(past) > 0, "past is empty. Give at least one sample."),
            (tf.shape(past)[1] <= tf.size(times), too_long),
        ]
        return after(checks, past, times)

    def _over_past(self, past: Tensor, times: Tensor, *drives: Tensor) -> tuple[Tensor, ...]:
        """Return one run's `x` `(w, N)`, its last states and loads, and its fault codes `(w,)`.

        It is smoothed up to its last informative sample, and simulated from there.
        """
        x, smoothed, _ = self._smoothed(past, times, *drives)
        states = smoothed.states[:, : self.extended.moving]
        last = tf.shape(states)[0] - 1
        record = Record(self.model, times, drives)
        x_rest, states_rest, faults_rest = self.running.follow(states[-1:], record, last)
        faults = tf.concat([self._faults(states[:-1]), faults_rest[0]], axis=0)
        return tf.concat([x[:-1], x_rest[0]], axis=0), states_rest[0, -1], faults

    def _smooth(
        self, past: Tensor, times: Tensor, *drives: Tensor
    ) -> tuple[Tensor, Smoothed, Noise]:
        """Smooth one run's past, up to the last sample that determines anything.

        Returns:
            The noise-free `x`, the filter's states, and the noise that was assumed.
        """
        endpoints = self.endpoints
        record = Record(self.model, times, drives)
        y = coordinates_of(endpoints, past)
        informative = tf.where(tf.reduce_any(tf.math.is_finite(y), axis=1))[:, 0]
        blank = "A past holds only NaN, or too few values to tell any coordinate. Give more."
        y, informative = after([(tf.size(informative) > 0, blank)], y, informative)
        last = tf.cast(informative[-1], tf.int32)
        y = y[: last + 1]

        def inputs_at(index: Tensor) -> Tensor:
            return record.at(index)[0][0]

        acting = []
        if endpoints.seen.takes_inputs:
            acting = [tf.map_fn(inputs_at, tf.range(last + 1), fn_output_signature=y.dtype)]
        measured, fed = self._less_feedthrough(y, acting)

        @tf.function(autograph=False)  # It is called several times, and traced once.
        def smoothed_at(unit: Tensor, noise: Tensor, drift: Tensor) -> Smoothed:
            return Kalman(self.linearised, Noise(unit, noise, drift)).smoothed(
                measured, fed, record
            )

        def residuals_at(trial: Noise) -> Tensor:
            states = smoothed_at(*trial).states
            return measured - Kalman(self.linearised, trial).readings(states, fed)

        levels = self._levels_for(y)
        if endpoints.seen.has_optional_noise or endpoints.readout is not None:
            levels = adapted_if_contradicted(levels, endpoints.seen, y, residuals_at)
        else:
            levels = adapted(levels, y, times[last] - times[0], residuals_at)
        states, covariance = smoothed_at(*levels)
        states = endpoints.allowed(states)
        return endpoints.decode(states, *acting), Smoothed(states, covariance), levels

    def _less_feedthrough(self, y: Tensor, acting: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the measurements less what the inputs feed through, and that feedthrough.

        Output equations get the inputs themselves in its place.
        """
        if self.endpoints.readout is not None:
            return y, acting[0] if self.endpoints.seen.takes_inputs else tf.zeros_like(y)
        fed = -self.endpoints.unfed(tf.zeros_like(y), *acting)
        return y - fed, fed

    def _levels_for(self, y: Tensor) -> Noise:
        """Return the model's levels as tensors. A default prior is widened to cover the past."""
        unit, noise, drift = map(tf.convert_to_tensor, self.levels)
        if not self.model.is_observed:
            distances = tf.abs(y - self.model.offset) / self.model.scale
            is_far = tf.math.is_finite(distances) & (distances > 1)
            unit *= tf.reduce_max(tf.where(is_far, distances, np.float64(1)))
        return Noise(unit, noise, drift)


def _of_one_run(drives: Sequence[Tensor], run: Tensor, samples: Tensor) -> tuple[Tensor, ...]:
    """Return one run's row of each drive, as a batch of one. Of inputs, the first `samples`."""
    own_drives = []
    for drive in drives:
        row = tf.minimum(run, tf.shape(drive)[0] - 1)  # One row may serve all runs.
        own = drive[row][None]
        is_sampled = drive.shape.rank == 3
        own_drives.append(own[:, :samples] if is_sampled else own)
    return tuple(own_drives)


def _for_each_run(rows: Tensor, batch: Tensor) -> Tensor:
    """Broadcast a matrix that may have a single row to `batch` rows."""
    return tf.ensure_shape(tf.broadcast_to(rows, (batch, tf.shape(rows)[1])), rows.shape)


def _repeated(batch: Tensor, count: int) -> Tensor:
    """Stack `count` copies of a batch along its first axis."""
    return tf.tile(batch, [count] + [1] * (batch.shape.rank - 1))
