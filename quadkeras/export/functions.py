"""The functions that an exported model offers, in operations that every format has.

ONNX and LiteRT cannot raise errors, so a sample that fails is NaN from there on.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export.bound import Bound
from quadkeras.export.guarded import Guarded
from quadkeras.export.precision import REACH, below, rounded, where
from quadkeras.export.record import Record
from quadkeras.export.signs import Signed
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.stepping import DIVERGED, GUARDED, Stepping
from quadkeras.layers.field import TensorField, pick_columns
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation, deviations
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array, Tensor

# A roll-out grows by copying. Gathering this many states at a time keeps that cheap.
CHUNK = 64

# For each function: itself, its arguments, and the name of its main output if it has one. It
# returns that output, or a dictionary of all.
Table = dict[str, tuple[Callable[..., Any], list[tf.TensorSpec], str | None]]


def hidden_gain(seen: Observation) -> Array:
    """`(r, hidden)`: how the likeliest hidden states move with the measured ones."""
    r, unit = seen.measured, deviations(seen)
    return (likeliest(seen, seen.mean[:r] + np.diag(unit[:r])) - seen.mean)[:, r:] / unit[:r, None]


class Functions:
    """A model as functions of batches in `dtype`. Steps keep the `proof`, if there is one.

    `drives` are the inputs and then the parameters, where the model has any.
    """

    portable = True

    def __init__(
        self, model: Snapshot, dtype: tf.DType, proof: Certificate | None, substeps: int | None
    ) -> None:
        self.model, self.dtype = model, dtype
        self.layout, self.basis, self.seen = model.layout, model.basis, model.observation
        self.stepping: Stepping
        if model.guard is not None:
            self.stepping = Guarded(model, dtype, substeps, proof is not None)
        elif proof is None:
            self.stepping = Stepping(model, dtype, substeps)
        elif proof.kind == "positive":
            self.stepping = Signed(model, dtype, substeps, proof)
        else:
            self.stepping = Bound(model, dtype, substeps, proof, self.portable)
        units = model.scale, model.offset, model.time_scale, self.basis.scales
        self.scale, self.offset, self.time_scale, self.scales = (rounded(v, dtype) for v in units)
        for each in (model.scale, model.time_scale, self.basis.scales):
            rounded(1 / each, dtype)  # the file divides by these
        basis, more = self.basis, self.basis.correction
        extra = more.vectors if more else None
        self.missing = basis.missing if basis.missing.any() else None
        self.shift, self.vectors, self.mass, self.mean, self.extra = (
            None if each is None else self._held(rounded(np.nan_to_num(each), dtype))
            for each in (basis.shift, basis.vectors, basis.mass, basis.mean, extra)
        )
        D = self.seen.feedthrough
        self.feedthrough = rounded(D.T, dtype) if D.any() else None

    def system(self) -> System:
        """The system in `z` whose operators are the file's rounded numbers."""
        scale, offset = (each.astype(np.float64) for each in (self.scale, self.offset))
        held = system_from(self.stepping.field.coefficients, self.layout)
        return transform(held, scale, offset, float(self.time_scale))

    def spec(self, name: str, *shape: int | None) -> tf.TensorSpec:
        return tf.TensorSpec((None, *shape), self.dtype, name)

    def drive_specs(self, *times: None, acting: bool = False) -> list[tf.TensorSpec]:
        """A function that cannot apply a dead time says so in the name of its argument."""
        k, m = len(self.layout.inputs), len(self.layout.parameters)
        name = "acting_inputs" if acting and self.seen.delay.any() else "inputs"
        return [self.spec(name, *times, k)] * bool(k) + [self.spec("parameters", m)] * bool(m)

    def table(self) -> Table:
        N, z = self.basis.n_states, self.spec("z", self.layout.n)
        now, timed = self.drive_specs(acting=True), self.drive_specs(None)
        fed, step = now[: self.feedthrough is not None], [z, self.spec("dt"), *now]
        return {
            "simulate": (self.simulate, [self.spec("x0", N), self.spec("times"), *timed], "states"),
            "encode": (self.encode, [self.spec("x", N), *fed], "z"),
            "decode": (self.decode, [z, *fed], "x"),
            "rhs": (self.rhs, [z, *now], "dz"),
            "step": (self.step, step, "z" if self.seen.is_direct else None),
        }

    def encode(self, x: Tensor, *drives: Tensor) -> Tensor:
        """The state that measures `x`, with the likeliest hidden part."""
        values, ok = self.lifted(x)
        y = self.unfed(self.reduced(values), *drives)
        if self.seen.hidden:
            r, mean = self.seen.measured, rounded(self.seen.mean, self.dtype)
            gain = rounded(hidden_gain(self.seen), self.dtype)
            y = tf.concat([y, mean[r:] + (y - mean[:r]) @ gain], axis=1)
        return self._result(y, ok)

    def present(self, x: Tensor) -> Tensor:
        """`x` with 1 at the masked states. Any lift is finite there, and the vectors are 0."""
        return x if self.missing is None else tf.where(self.missing, tf.ones((), x.dtype), x)

    def lifted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The shifted states with their lifted variables, and which samples have them all."""
        x = self.present(x)
        ok, blocks = below(x), [x - self.shift]
        for feature in self.basis._features:
            factors = [tf.gather(blocks[0], column, axis=1) for column in feature.columns]
            u, f = math.prod(factors[1:], start=factors[0]), feature.function
            value = getattr(tf, f)(u) if isinstance(f, str) else u ** float(f)
            ok &= below(u) & below(value)
            blocks.append(value * rounded(feature.factor, self.dtype))
        y = tf.concat(blocks, axis=1)
        return y if self.mean is None else y - self.mean, ok

    def reduced(self, y: Tensor) -> Tensor:
        if self.vectors is None:
            return y
        return tf.matmul(y if self.mass is None else y * self.mass, self.vectors) / self.scales

    def unfed(self, y: Tensor, *drives: Tensor) -> Tensor:
        """The basis's coordinates without what the inputs feed through."""
        return y if self.feedthrough is None else y - drives[0] @ self.feedthrough

    def decode(self, z: Tensor, *drives: Tensor, ok: Tensor = None) -> Tensor:
        """The measured states, NaN at those that are masked. With `ok`, they are a `_result`."""
        r, N, more = self.seen.measured, self.basis.n_states, self.basis.correction
        x = y = z[:, :r] if self.feedthrough is None else z[:, :r] + drives[0] @ self.feedthrough
        if self.vectors is not None:
            x = tf.matmul(y * self.scales, self.vectors, transpose_b=True)
        x = (x if self.mean is None else x + self.mean)[:, :N] + self.shift
        if more is not None:
            table, origin = rounded(more.table, self.dtype), rounded(more.origin, self.dtype)
            amounts = TensorField(Layout(r).library, table).rates(y - origin, [], pick_columns)
            x += tf.matmul(amounts, self.extra, transpose_b=True)
        x = x if ok is None else self._result(x, ok)
        return x if self.missing is None else tf.where(self.missing, self._nan(), x)

    def rhs(self, z: Tensor, *drives: Tensor) -> Tensor:
        w = self.scaled(z)
        ok, w, *parts = self._usable(below(w, REACH[self.dtype]), w, *drives)
        rates = self.stepping.rates(w, parts)
        return self._result(tf.where(ok, rates * self.scale / self.time_scale, self._nan()), ok)

    def step(self, z: Tensor, dt: Tensor, *drives: Tensor) -> dict[str, Tensor]:
        """The whole state after a step, and what is measured of it if that is something else."""
        w, gap = self.scaled(z), tf.reshape(dt, (-1, 1))
        start = self.start(w, below(z) & (gap >= 0))
        w, _, fault = self.cross(gap, list(drives), list(drives), *start)
        z = self._result(self.unscaled(w), self._watched(fault, "within dt =", dt) < 1)
        seen = {} if self.seen.is_direct else {"x": self.decode(z, *drives, ok=below(z))}
        return {"z": z, **seen, **self.flag(fault[:, 0])}

    def flag(self, fault: Tensor) -> dict[str, Tensor]:
        """The output that tells where a guard has acted, if there is one."""
        return {} if self.model.guard is None else {"guarded": tf.equal(fault, GUARDED)}

    def simulate(self, x0: Tensor, times: Tensor, *drives: Tensor) -> dict[str, Tensor]:
        x, _, fault = self.paths(x0, times, *drives)
        return {"states": x, **self.flag(fault)}

    def paths(self, x0: Tensor, times: Tensor, *drives: Tensor) -> tuple[Tensor, ...]:
        """As `follow`, from measured starts."""
        record = Record(self.model, times, drives)
        return self.follow(self.encode(x0, *record.at(tf.constant(0))), record)

    def resumed(self, z0: Tensor, times: Tensor, *drives: Tensor) -> tuple[Tensor, ...]:
        """The same from whole states, whose earlier inputs are not known."""
        return self.follow(z0, Record(self.model, times, drives, acting=True))

    def follow(self, z: Tensor, record: Record, first: Tensor = 0) -> tuple[Tensor, ...]:
        """The states, the coordinates and the faults, from `z` at the record's time `first` on."""
        n, times, first = self.layout.n, record.times, tf.convert_to_tensor(first)
        count, fed = tf.shape(times)[0], int(self.feedthrough is not None)

        def entry(k: Tensor, w: Tensor, _: Tensor, fault: Tensor) -> Tensor:
            ok, *columns = self._usable(fault < 1, w, *record.at(k)[:fed])
            return tf.concat([self._unless(ok, fault), *columns], axis=1)

        def interval(k: Tensor, w: Tensor, size: Tensor, fault: Tensor) -> tuple[Tensor, ...]:
            now = tf.gather(times, k)
            fault = self._unless(now > tf.gather(times, k - 1), fault)
            w, size, fault = record.across(k, self.cross, w, size, fault)
            return w, size, self._watched(fault, "before t =", now)

        ok = below(z) & below(times[None])
        if record.k:
            ok &= tf.equal(tf.shape(record.inputs)[1], count)
        ok, w, *_ = self._usable(ok, self.scaled(z), *record.at(first))
        path = self._gathered(first, count, interval, entry, self.start(w, ok))
        rows = tf.reshape(path, (-1, 1 + n + fed * record.k))
        ok, z = rows[:, :1] < 1, self.unscaled(rows[:, 1 : n + 1])
        x, z = self.decode(z, rows[:, n + 1 :], ok=ok), self._result(z, ok)
        count -= first
        x, z = tf.reshape(x, (-1, count, self.basis.n_states)), tf.reshape(z, (-1, count, n))
        return x, z, tf.reshape(rows[:, :1], (-1, count))

    def cross(
        self, dt: Tensor, first: list[Tensor], last: list[Tensor], *state: Tensor
    ) -> tuple[Tensor, ...]:
        """`Stepping.cross` for the `state` of `start`. A sample with a fault stays where it is."""
        w, size, fault = state
        dt = tf.reshape(dt, (-1, 1)) / self.time_scale
        ok, w, dt, size, *parts = self._usable(fault < 1, w, dt, size, *first, *last)
        ends = (tf.concat(end, axis=1) for end in (parts[: len(first)], parts[len(first) :]) if end)
        w, size, new = self.stepping.cross(w, dt, size, *ends)
        return w, size, tf.where(fault < 1, self._unless(ok, tf.maximum(fault, new)), fault)

    def scaled(self, z: Tensor) -> Tensor:
        return (z - self.offset) / self.scale

    def unscaled(self, w: Tensor) -> Tensor:
        return w * self.scale + self.offset

    def start(self, w: Tensor, ok: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The states, their sizes and their faults."""
        size = self.stepping.size(w)
        return w, size, self._unless(ok & below(size), self.stepping.fault(w))

    def _unless(self, ok: Tensor, fault: Tensor) -> Tensor:
        return tf.where(ok, fault, tf.constant(DIVERGED, self.dtype))

    def _usable(self, ok: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        """Which samples can go on, and `values` for the whole batch, with 0 for the others."""
        for each in values:
            ok &= below(each)
        return ok, *(where(ok, each) for each in values)

    def _nan(self) -> Tensor:
        return tf.constant(np.nan, self.dtype)

    # A format that has errors, variables and lists of tensors replaces the rest.

    def _held(self, values: Array) -> Tensor:
        return values

    def _result(self, values: Tensor, ok: Tensor) -> Tensor:
        return tf.where(ok & below(values), values, self._nan())

    def _watched(self, fault: Tensor, *when: Tensor) -> Tensor:
        return fault

    def _gathered(
        self, first: Tensor, count: Tensor, interval: Any, entry: Any, state: tuple[Tensor, ...]
    ) -> Tensor:
        """`(batch, T, columns)`: the `entry` of `state`, and of the state after each `interval`."""

        def row(k: Tensor, *state: Tensor) -> Tensor:
            return tf.expand_dims(entry(k, *state), 1)

        def once(k: Tensor, path: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            state = interval(k, *state)
            return k + 1, tf.concat([path, row(k, *state)], axis=1), *state

        def chunk(k: Tensor, path: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            k, part, *rest = loop(tf.minimum(k + CHUNK, count), once, k, path[:, :1], *state)
            return k, tf.concat([path, part[:, 1:]], axis=1), *rest

        def loop(stop: Tensor, body: Any, k: Tensor, path: Tensor, *state: Tensor) -> Any:
            shapes = [k.shape, tf.TensorShape((None, None, path.shape[2]))]
            shapes += [each.shape for each in state]
            return tf.while_loop(lambda k, *_: k < stop, body, (k, path, *state), tuple(shapes))

        return loop(count, chunk, first + 1, row(first, *state), *state)[1]
