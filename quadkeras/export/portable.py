"""The functions of a model in ONNX or LiteRT.

These formats cannot raise errors, so a sample that fails is NaN from there on.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.coordinates import Basis
from quadkeras.export.endpoints import Table
from quadkeras.export.portable_step import PortableStep, below, rounded
from quadkeras.systems.driven import System, system_from, transform_any
from quadkeras.utils.typing import Tensor

if TYPE_CHECKING:
    from quadkeras.models import QuadraticModel

# A roll-out grows by copying. Gathering this many states at a time keeps that cheap.
CHUNK = 64


class Portable:
    """The functions of `Endpoints` in `dtype`, with every weight as a constant."""

    def __init__(
        self,
        model: "QuadraticModel",
        basis: Basis,
        dtype: tf.DType,
        proof: Certificate | None,
        substeps: int | None,
    ) -> None:
        self.dtype, self.basis, self.layout = dtype, basis, model.layout
        self.hold = model.interpolation == "hold"
        self.advance = PortableStep(model, dtype, proof, substeps)
        units = model.scale, model.offset, model.time_scale, basis.shift, basis.scales
        self.scale, self.offset, self.time_scale, self.shift, self.scales = (
            rounded(each, dtype) for each in units
        )
        for each in (model.scale, model.time_scale, basis.scales):
            rounded(1 / each, dtype)  # the file divides by these
        self.vectors = None if basis.vectors is None else rounded(basis.vectors, dtype)
        self.encoding = None if basis.vectors is None else rounded(basis._encoding(), dtype)
        counts = {"inputs": len(self.layout.inputs), "parameters": len(self.layout.parameters)}
        self.counts = {name: count for name, count in counts.items() if count}

    def system(self) -> System:
        """The system in `z` whose operators are the file's rounded numbers."""
        scale, offset = (each.astype(np.float64) for each in (self.scale, self.offset))
        held = system_from(self.advance.table, self.layout)
        return transform_any(held, scale, offset, float(self.time_scale))

    def table(self) -> Table:
        """For each function: itself, its arguments, and its output's name."""

        def spec(name: str, *shape: int | None) -> tf.TensorSpec:
            return tf.TensorSpec((None, *shape), self.dtype, name)

        N, z = self.basis.n_states, spec("z", self.layout.n)
        drives = [spec(name, count) for name, count in self.counts.items()]
        timed = [spec(d.name, None, d.shape[1]) if d.name == "inputs" else d for d in drives]
        return {
            "simulate": (self.simulate, [spec("x0", N), spec("times"), *timed], "states"),
            "encode": (lambda x: self._or_nan(*self._encode(x)), [spec("x", N)], "z"),
            "decode": (self.decode, [z], "x"),
            "rhs": (self.rhs, [z, *drives], "dz"),
            "step": (self.step, [z, spec("dt"), *drives], "z"),
        }

    def decode(self, z: Tensor) -> Tensor:
        N = self.basis.n_states
        x = z[:, :N] if self.vectors is None else (z * self.scales) @ self.vectors[:N].T
        return x + self.shift

    def rhs(self, z: Tensor, *drives: Tensor) -> Tensor:
        w = (z - self.offset) / self.scale
        ok, w, *parts = self._usable(below(w, self.advance.reach), w, *drives)
        rates = self.advance.rates(w, tf.concat(parts, axis=1) if parts else None)
        return self._or_nan(rates * self.scale / self.time_scale, ok)

    def step(self, z: Tensor, dt: Tensor, *drives: Tensor) -> Tensor:
        dt = dt[:, None]
        given = (z - self.offset) / self.scale, dt / self.time_scale, *drives
        ok, w, dt, *parts = self._usable(below(z) & (dt >= 0), *given)
        ends = [tf.concat(parts, axis=1)] * 2 if parts else []
        w, _, arrived = self.advance(w, dt, self.advance.ceiling(w), *ends)
        return self._or_nan(w * self.scale + self.offset, ok & arrived)

    def simulate(self, x0: Tensor, times: Tensor, *drives: Tensor) -> Tensor:
        return self.paths(x0, times, *drives)[0]

    def paths(self, x0: Tensor, times: Tensor, *drives: Tensor) -> tuple[Tensor, Tensor]:
        """The states `(batch, T, N)`, and the coordinates `(batch, T, n)`."""
        n, count = self.layout.n, tf.shape(times)[0]

        def drives_at(k: Tensor) -> list[Tensor]:
            return [tf.gather(v, k, axis=1) if v.shape.rank == 3 else v for v in drives]

        def entry(w: Tensor, ok: Tensor) -> Tensor:
            return tf.expand_dims(tf.concat([w, tf.cast(ok, self.dtype)], axis=1), 1)

        def interval(k: Tensor, w: Tensor, top: Tensor, ok: Tensor, path: Tensor) -> Tensor:
            gap = tf.reshape(tf.gather(times, k) - tf.gather(times, k - 1), (1, 1))
            given = *drives_at(k - 1), *drives_at(k - 1 if self.hold else k)
            ok, w, dt, *parts = self._usable(ok & (gap > 0), w, gap / self.time_scale, *given)
            halves = parts[: len(drives)], parts[len(drives) :]
            w, top, arrived = self.advance(w, dt, top, *(tf.concat(h, 1) for h in halves if h))
            return k + 1, w, top, ok & arrived, tf.concat([path, entry(w, ok & arrived)], axis=1)

        def chunk(*state: Tensor) -> tuple[Tensor, ...]:
            stop = tf.minimum(state[0] + CHUNK, count)
            *now, path = loop(stop, interval, *state[:-1], entry(state[1], state[3]))
            return *now, tf.concat([state[-1], path[:, 1:]], axis=1)

        def loop(stop: Tensor, body: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            shapes = [(), (None, n), (None, 1), (None, 1), (None, None, n + 1)]
            invariants = tuple(map(tf.TensorShape, shapes))
            return tf.while_loop(lambda k, *_: k < stop, body, state, invariants)

        z, ok = self._encode(x0)
        ok &= below(times[None])
        if self.layout.inputs:
            ok &= tf.equal(tf.shape(drives[0])[1], count)
        ok, w, *_ = self._usable(ok, (z - self.offset) / self.scale, *drives_at(0))
        path = loop(count, chunk, 1, w, self.advance.ceiling(w), ok, entry(w, ok))[-1]
        rows = tf.reshape(path, (-1, n + 1))
        z, ok = rows[:, :n] * self.scale + self.offset, rows[:, n:] > 0
        x, z = (self._or_nan(each, ok) for each in (self.decode(z), z))
        return tf.reshape(x, (-1, count, self.basis.n_states)), tf.reshape(z, (-1, count, n))

    def _encode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates, and which samples have any."""
        ok, blocks = below(x), [x - self.shift]
        for feature in self.basis._features:
            factors = [tf.gather(blocks[0], column, axis=1) for column in feature.columns]
            u, f = math.prod(factors[1:], start=factors[0]), feature.function
            value = getattr(tf, f)(u) if isinstance(f, str) else u ** float(f)
            ok &= below(u) & below(value)
            blocks.append(value * rounded(feature.factor, self.dtype))
        y = tf.concat(blocks, axis=1)
        return (y if self.encoding is None else y @ self.encoding / self.scales), ok

    def _usable(self, ok: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        """Which samples can go on, and `values` for the whole batch, with 0 for the others."""
        for each in values:
            ok &= below(each)
        return ok, *(tf.where(ok, each, tf.zeros((), self.dtype)) for each in values)

    def _or_nan(self, values: Tensor, ok: Tensor) -> Tensor:
        return tf.where(ok & below(values), values, tf.constant(np.nan, self.dtype))
