"""A SavedModel's functions for noisy, partial measurements: `forecast`, `prior` and `filter`."""

import numpy as np
import tensorflow as tf

from quadkeras.export.endpoints import Endpoints, after
from quadkeras.export.functions import Table
from quadkeras.export.kalman import Kalman, Noise
from quadkeras.export.past import adapted, coordinates_of
from quadkeras.export.record import Record
from quadkeras.export.stepping import GUARDED
from quadkeras.systems.filtering import deviations
from quadkeras.utils.typing import Tensor


class Estimation:
    """A filter's `state` has a row a sample: the estimate, its covariance, and then for each recent
    measurement its time before now and its inputs. It keeps as many as the dead time needs.
    """

    def __init__(self, endpoints: Endpoints) -> None:
        self.endpoints, self.model, seen = endpoints, endpoints.model, endpoints.seen
        self.n, self.k = endpoints.layout.n, len(seen.delay)
        self.levels = Noise(deviations(seen), seen.noise, seen.drift)

    def table(self) -> Table:
        spec, drives, N = self.endpoints.spec, self.endpoints.drive_specs, self.model.basis.n_states
        past = [spec("past", None, N), spec("times"), *drives(None)]
        news = [spec("state", None), spec("x", N), tf.TensorSpec((), tf.float64, "dt"), *drives()]
        return {
            "forecast": (self.forecast, past, "states"),
            "prior": (self.prior, [], "state"),
            "filter": (self.filter, news, None),
        }

    def forecast(self, past: Tensor, times: Tensor, *drives: Tensor) -> dict[str, Tensor]:
        """As `Solution.forecast`."""
        w, follow = tf.shape(past)[1], self.endpoints.follow
        checks = [
            (tf.size(past) > 0, "past is empty. Give at least one sample."),
            (
                w <= tf.size(times),
                "past has more samples than there are times. Give its times too.",
            ),
        ]
        past, times = after(checks, past, times)

        def over_past(index: Tensor) -> tuple[Tensor, ...]:
            own = [each[tf.minimum(index, tf.shape(each)[0] - 1)][None] for each in drives]
            own = [each[:, :w] if each.shape.rank == 3 else each for each in own]
            record = Record(self.model, times[:w], tuple(own))
            x, z = self._estimated(past[index], record)
            x_rest, z_rest, rest = follow(z[-1:], record, tf.shape(z)[0] - 1)
            faults = tf.concat([self._met(z[:-1]), rest[0]], 0)
            return tf.concat([x[:-1], x_rest[0]], 0), z_rest[0, -1], faults

        runs = tf.range(tf.shape(past)[0])
        x, z, faults = tf.map_fn(over_past, runs, fn_output_signature=(tf.float64,) * 3)
        ahead, _, later = follow(z, Record(self.model, times, drives), w - 1)
        met = tf.cumsum(tf.concat([faults, later[:, 1:]], axis=1), axis=1)
        states = tf.concat([x[:, :-1], ahead], axis=1)
        return {"states": states, **self.endpoints.flag(tf.minimum(met, GUARDED))}

    def prior(self) -> Tensor:
        """The filter's state before any measurement."""
        P = Kalman(self.endpoints, self.levels).prior
        return tf.constant(np.append(np.zeros(self.n), P)[None])

    def filter(self, state: Tensor, x: Tensor, dt: Tensor, *drives: Tensor) -> dict[str, Tensor]:
        """One extended Kalman step: on by `dt`, to the measurement `x` and the inputs there."""
        n, k, batch, kalman = self.n, self.k, tf.shape(x)[0], Kalman(self.endpoints, self.levels)
        extra, wrong = tf.shape(state)[1] - n - n * n, "Give the state from prior() or filter()."
        (state,) = after([((extra >= 0) & (extra % (1 + k) == 0), wrong)], state)
        state, *given = (
            tf.ensure_shape(tf.broadcast_to(each, (batch, tf.shape(each)[1])), each.shape)
            for each in (state, *drives)
        )
        v, P, rows = tf.split(state, [n, n * n, -1], axis=1)
        v, P = tf.reshape(v, (batch, n, 1)), tf.reshape(P, (batch, n, n))
        rows = tf.reshape(rows, (batch, extra // (1 + k), 1 + k)) - dt * np.eye(1, 1 + k)
        now = tf.concat([tf.zeros_like(v[:, 0]), *given[: bool(k)]], axis=1)[:, None]
        rows = tf.concat([tf.cond(extra > 0, lambda: rows, lambda: now), now], axis=1)
        apart = "The states of a batch must have been filtered at the same times."
        (rows,) = after([(tf.reduce_all(rows[..., 0] == rows[0, :, 0]), apart)], rows)

        times, last = rows[0, :, 0], tf.shape(rows)[1] - 1
        timed = [rows[..., 1:], *given[1:]] if k else given
        copies = tuple(tf.tile(a, [2 * n + 1] + [1] * (a.shape.rank - 1)) for a in timed)
        v, P, _ = kalman.predict(v, P, v, Record(self.model, times, copies), last)
        acting = Record(self.model, times, tuple(timed)).at(last)
        y = self.endpoints.unfed(coordinates_of(self.endpoints, x), *acting)
        v, P = kalman.update(v, P, y)

        old = tf.reduce_sum(
            tf.cast(times <= -self.model.observation.delay.max(initial=0), tf.int32)
        )
        parts = v, P, rows[:, tf.maximum(old - 1, 0) :]
        z, unit = self._allowed(kalman.states(v)), self.levels.unit
        return {
            "state": tf.concat([tf.reshape(part, (batch, -1)) for part in parts], axis=1),
            "x": self.endpoints.decode(z, *acting),
            "z": z,
            "covariance": P * np.outer(unit, unit),
            **self.endpoints.flag(self._met(z)),
        }

    def _allowed(self, z: Tensor) -> Tensor:
        """Noise must not take an estimate out of a positive model's proof."""
        return tf.maximum(z, 0) if self.model.positive else z

    def _met(self, z: Tensor) -> Tensor:
        return self.endpoints.stepping.fault(self.endpoints.scaled(z))[:, 0]

    def _estimated(self, past: Tensor, record: Record) -> tuple[Tensor, Tensor]:
        """One run's smoothed states and coordinates, up to the last sample that tells anything."""
        endpoints, y = self.endpoints, coordinates_of(self.endpoints, past)
        told = tf.where(tf.reduce_any(tf.math.is_finite(y), axis=1))[:, 0]
        blank = "A past holds only NaN, or too few values to tell any coordinate. Give more."
        y, told = after([(tf.size(told) > 0, blank)], y, tf.cast(told, tf.int32))
        y, acting = y[: told[-1] + 1], []
        if endpoints.feedthrough is not None:
            indices = tf.range(told[-1] + 1)
            acting = [tf.map_fn(lambda k: record.at(k)[0][0], indices, fn_output_signature=y.dtype)]
        plain, levels = endpoints.unfed(y, *acting), self.levels
        if not self.model.is_observed:  # The default prior is as wide as the past asks for.
            far = tf.abs(y - self.model.offset) / self.model.scale
            reach = tf.reduce_max(tf.where(tf.math.is_finite(far) & (far > 1), far, np.float64(1)))
            levels = levels._replace(unit=levels.unit * reach)

        @tf.function(autograph=False)  # It is called twice, and traced once.
        def smoothed(*levels: Tensor) -> Tensor:
            return Kalman(endpoints, Noise(*levels)).smoothed(plain, record)

        def residual(*trial: Tensor) -> Tensor:
            return plain - smoothed(*trial)[:, : endpoints.seen.measured]

        levels = Noise(*map(tf.convert_to_tensor, levels))
        z = smoothed(*adapted(levels, y, record.times[told[-1]] - record.times[0], residual))
        z = self._allowed(z)
        return endpoints.decode(z, *acting), z
