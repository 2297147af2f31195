"""The functions that an exported model offers."""

from collections.abc import Callable

import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export.methods import bounded_step, runge_kutta_step
from quadkeras.layers import Decoder, Encoder, Operators
from quadkeras.layers.products import rhs
from quadkeras.utils.typing import Array, Tensor

Table = dict[str, tuple[Callable[..., Tensor], list[tf.TensorSpec], str]]


class Endpoints:
    """A model's present operators and coordinates, as functions of float64 batches.

    The arguments mean what they do in `QuadraticModel` and its `export`. Steps keep the `proof`,
    if there is one.
    """

    def __init__(
        self,
        operators: Operators,
        encoder: Encoder | None,
        decoder: Decoder | None,
        scale: Array,
        offset: Array,
        time_scale: float,
        proof: Certificate | None,
        substeps: int | None,
    ) -> None:
        self.n, self.encoder, self.decoder = operators.n, encoder, decoder
        layout = self.layout = operators.layout
        self.width = self.n if encoder is None else encoder.n_states
        self.scale, self.offset, self.time_scale = scale, offset, time_scale
        # Going through system() refuses weights that are not finite.
        self.coefficients = tf.Variable(operators.system().coefficients, trainable=False)
        held = [w.value for layer in (encoder, decoder) if layer is not None for w in layer.weights]
        self.variables = [self.coefficients, *held]
        if proof is None:
            step = runge_kutta_step(self.coefficients, layout, substeps)
        else:
            step = bounded_step(self.coefficients, substeps, proof, scale, offset)
        # Traced once, for both `step` and `simulate`.
        ends = [] if layout.is_plain else [spec(None, len(layout.drive_scales))] * 2
        self._advance = tf.function(step, [spec(None, self.n), spec(None), *ends], autograph=False)
        self._remedy = "Start nearer the data, or fit a stable class."
        if substeps is not None and proof is None:
            self._remedy = "The fixed substeps may be too long. Export without substeps."

    def table(self) -> Table:
        """For each endpoint: its function, its arguments, and its output's name."""
        x0, x = (spec(None, self.width, name=name) for name in ("x0", "x"))
        z, dt = spec(None, self.n, name="z"), tf.TensorSpec(None, tf.float64, "dt")
        return {
            "simulate": (self.simulate, [x0, spec(None, name="times")], "states"),
            "encode": (self.encode, [x], "z"),
            "decode": (self.decode, [z], "x"),
            "rhs": (self.rhs, [z], "dz"),
            "step": (self.step, [z, dt], "z"),
        }

    def encode(self, x: Tensor) -> Tensor:
        if self.encoder is None:
            return tf.identity(x)
        z = self.encoder.call(x)
        given, found = (tf.reduce_all(tf.math.is_finite(each), axis=1) for each in (x, z))
        outside = ["The coordinates are not finite. Give states that can be lifted."]
        with tf.control_dependencies([tf.Assert(tf.reduce_all(found | ~given), outside)]):
            return tf.identity(z)

    def decode(self, z: Tensor) -> Tensor:
        return tf.identity(z) if self.decoder is None else self.decoder.call(z)

    def rhs(self, z: Tensor, *drives: Tensor) -> Tensor:
        return self._rates(self._scaled(z), drives) * (self.scale / self.time_scale)

    def step(self, z: Tensor, dt: Tensor, *drives: Tensor) -> Tensor:
        batch = tf.shape(z)[0]
        dt = tf.reshape(dt, [-1])
        fits = tf.equal(tf.size(dt), 1) | tf.equal(tf.size(dt), batch)
        checks = [
            tf.Assert(fits, ["dt must be one number, or one for each sample."]),
            tf.Assert(finite(dt) & tf.reduce_all(dt >= 0), ["dt must be finite and at least 0."]),
            tf.Assert(finite(z), ["z holds NaN or infinity. Give finite states."]),
        ]
        with tf.control_dependencies(checks):
            each, ends = tf.broadcast_to(dt, [batch]), self._over_step(drives, batch)
            w = self._interval(self._scaled(z), each, ends, "within dt =", dt)
        return w * self.scale + self.offset

    def simulate(self, x0: Tensor, times: Tensor, *drives: Tensor) -> Tensor:
        count, gaps = tf.size(times), times[1:] - times[:-1]
        ordered = (count > 0) & finite(times) & tf.reduce_all(gaps > 0)
        checks = [
            tf.Assert(ordered, ["times must be finite and increasing, and not empty."]),
            tf.Assert(finite(x0), ["x0 holds NaN or infinity. Give finite starts."]),
        ]

        def advance(k: Tensor, w: Tensor, path: Tensor) -> tuple[Tensor, ...]:
            dt = tf.fill(tf.shape(w)[:1], gaps[k - 1])
            w = self._interval(w, dt, ends(k), "before t =", times[k])
            return k + 1, w, path.write(k, w)

        with tf.control_dependencies(checks):
            w = self._scaled(self.encode(x0))
            ends = self._over_intervals(drives, tf.shape(w)[0], count)
            path = tf.TensorArray(tf.float64, count).write(0, w)
            path = tf.while_loop(lambda k, *_: k < count, advance, (1, w, path))[2].stack()
        return self.decode(tf.transpose(path, (1, 0, 2)) * self.scale + self.offset)

    def _rates(self, w: Tensor, drives: tuple[Tensor, ...]) -> Tensor:
        return rhs(self.coefficients, w)

    def _over_step(self, drives: tuple[Tensor, ...], batch: Tensor) -> list[Tensor]:
        """The drives at both ends of a step, if there are any."""
        return []

    def _over_intervals(
        self, drives: tuple[Tensor, ...], batch: Tensor, count: Tensor
    ) -> Callable[[Tensor], list[Tensor]]:
        """The same, for the interval before each of `count` times."""
        return lambda k: []

    def _interval(self, w: Tensor, dt: Tensor, ends: list[Tensor], *when: Tensor) -> Tensor:
        end, diverged, unfinished = self._advance(w, dt / self.time_scale, *ends)
        blown = ["The model diverges", *when, self._remedy]
        spent = ["The step budget ran out", *when, "Use shorter intervals, or a stiff solver."]
        with tf.control_dependencies([tf.Assert(~diverged, blown)]):
            budget = tf.Assert(~unfinished, spent)
        with tf.control_dependencies([budget]):
            return tf.ensure_shape(tf.identity(end), w.shape)

    def _scaled(self, z: Tensor) -> Tensor:
        return (z - self.offset) / self.scale


def spec(*shape: int | None, name: str | None = None) -> tf.TensorSpec:
    return tf.TensorSpec(shape, tf.float64, name)


def finite(values: Tensor) -> Tensor:
    return tf.reduce_all(tf.math.is_finite(values))
