"""The functions that an exported model offers, in operations that every format has.

There are four sets of variables: the user's states `x`, the basis's coordinates `y`, the system's
states `z`, which include any hidden ones, and the scaled states `w`, in which steps are taken.

ONNX and LiteRT cannot raise errors, so a sample that fails is NaN from there on. A mask `ok`
`(batch, 1)` says which samples have not failed. `stepping` explains a sample's `size` and `fault`.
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
from quadkeras.layers.outputs import likeliest_states, output_values
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation, deviations
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array, Tensor

# A roll-out grows by copying. Gathering this many states at a time keeps that cheap.
CHUNK = 64

# By name: a function, its arguments, and the name of its main output if it has one. The function
# returns that output, or a dictionary of all its outputs.
Table = dict[str, tuple[Callable[..., Any], list[tf.TensorSpec], str | None]]


def hidden_gain(seen: Observation) -> Array:
    """Return `(r, hidden)`: how the likeliest hidden states move with the `r` measured ones."""
    r = seen.measured
    deviation = deviations(seen)[:r]
    displaced = seen.mean[:r] + np.diag(deviation)
    response = likeliest(seen, displaced) - seen.mean
    return response[:, r:] / deviation[:, None]


class Functions:
    """A model as TensorFlow functions of batches.

    In every method, `drives` are the inputs and then the parameters, where the model has any.

    Args:
        model: what to export.
        dtype: the file's precision.
        proof: the certificate that the steps must keep, or None for Runge–Kutta alone.
        substeps: a fixed number of them for each interval, or None for error control.
    """

    # Whether to keep to the operations that ONNX and LiteRT have.
    portable = True

    def __init__(
        self, model: Snapshot, dtype: tf.DType, proof: Certificate | None, substeps: int | None
    ) -> None:
        basis = model.basis
        self.model = model
        self.dtype = dtype
        self.layout = model.layout
        self.basis = basis
        self.seen = model.observation
        self.stepping = self._choose_stepping(proof, substeps)

        self.scale = rounded(model.scale, dtype)
        self.offset = rounded(model.offset, dtype)
        self.time_scale = rounded(model.time_scale, dtype)
        self.scales = rounded(basis.scales, dtype)
        for divisor in (model.scale, model.time_scale, basis.scales):
            rounded(1 / divisor, dtype)  # Raises an error if dividing by it would overflow.

        self.missing = basis.missing if basis.missing.any() else None
        self.shift = self._basis_array(basis.shift)
        self.vectors = self._basis_array(basis.vectors)
        self.mass = self._basis_array(basis.mass)
        self.mean = self._basis_array(basis.mean)
        correction_vectors = basis.correction.vectors if basis.correction else None
        self.correction_vectors = self._basis_array(correction_vectors)
        D = self.seen.feedthrough
        self.feedthrough = rounded(D.T, dtype) if D.any() else None
        self.readout = self.seen.readout

    def _choose_stepping(self, proof: Certificate | None, substeps: int | None) -> Stepping:
        if self.model.guard is not None:
            return Guarded(self.model, self.dtype, substeps, bounded=proof is not None)
        if proof is None:
            return Stepping(self.model, self.dtype, substeps)
        if proof.kind == "positive":
            return Signed(self.model, self.dtype, substeps, proof)
        return Bound(self.model, self.dtype, substeps, proof, self.portable)

    def _basis_array(self, values: Array | None) -> Tensor:
        """Return a part of the basis as the file stores it, or None if the basis lacks it."""
        if values is None:
            return None
        return self._stored(rounded(np.nan_to_num(values), self.dtype))

    def system(self) -> System:
        """Return the system in `z` whose operators are the file's rounded numbers."""
        scaled_system = system_from(self.stepping.field.coefficients, self.model.table_layout)
        scale = self.scale.astype(np.float64)
        offset = self.offset.astype(np.float64)
        return transform(scaled_system, scale, offset, float(self.time_scale))

    def spec(self, name: str, *shape: int | None) -> tf.TensorSpec:
        """Return the specification of an argument `(batch, *shape)`."""
        return tf.TensorSpec((None, *shape), self.dtype, name)

    def drive_specs(self, *time_axis: None, acting: bool = False) -> list[tf.TensorSpec]:
        """Return the specifications of the inputs and the parameters that the model has.

        Args:
            *time_axis: `None`, if the inputs have a row for each time. The function then has the
                times too, so it needs no input for those.
            acting: whether the function cannot apply a dead time. If the model has one, the name
                of the argument then says so.
        """
        specs = []
        input_count = len(self.layout.inputs) - bool(time_axis and self.layout.timed)
        if input_count:
            name = "acting_inputs" if acting and self.seen.delay.any() else "inputs"
            specs.append(self.spec(name, *time_axis, input_count))
        if self.layout.parameters:
            specs.append(self.spec("parameters", len(self.layout.parameters)))
        return specs

    def table(self) -> Table:
        """Return, by name, each function with its arguments' specifications and its main output."""
        N = self.basis.n_states
        z = self.spec("z", self.layout.n)
        drives = self.drive_specs(acting=True)
        fed_inputs = self._fed_through(drives)
        simulate_specs = [self.spec("x0", N), self.spec("times"), *self.drive_specs(None)]
        step_output = "z" if self.seen.is_direct else None
        return {
            "simulate": (self.simulate, simulate_specs, "states"),
            "encode": (self.encode, [self.spec("x", N), *fed_inputs], "z"),
            "decode": (self.decode, [z, *fed_inputs], "x"),
            "rhs": (self.rhs, [z, *drives], "dz"),
            "step": (self.step, [z, self.spec("dt"), *drives], step_output),
        }

    # Between the user's states and the system's.

    def encode(self, x: Tensor, *drives: Tensor) -> Tensor:
        """Return the state `z` that is measured as `x`, with the likeliest hidden part."""
        lifted, ok = self.lifted(x)
        if self.readout is not None:
            inputs = drives[0] if self.seen.takes_inputs else None
            return self._result(likeliest_states(self.seen, lifted, inputs), ok)
        z = self.unfed(self.reduced(lifted), *drives)
        if self.seen.hidden:
            r = self.seen.measured
            mean = rounded(self.seen.mean, self.dtype)
            gain = rounded(hidden_gain(self.seen), self.dtype)
            hidden = mean[r:] + (z - mean[:r]) @ gain
            z = tf.concat([z, hidden], axis=1)
        return self._result(z, ok)

    def present(self, x: Tensor) -> Tensor:
        """Return `x` with 1 at the masked states. Any lift is finite there, and the vectors 0."""
        if self.missing is None:
            return x
        return tf.where(self.missing, tf.ones((), x.dtype), x)

    def lifted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the shifted states with their lifted variables, and which samples have all."""
        x = self.present(x)
        ok = below(x)
        shifted = x - self.shift
        blocks = [shifted]
        for feature in self.basis._features:
            factors = [tf.gather(shifted, column, axis=1) for column in feature.columns]
            argument = math.prod(factors[1:], start=factors[0])
            if isinstance(feature.function, str):
                value = getattr(tf, feature.function)(argument)
            else:
                value = argument ** float(feature.function)
            ok &= below(argument) & below(value)
            blocks.append(value * rounded(feature.factor, self.dtype))
        lifted = tf.concat(blocks, axis=1)
        if self.mean is not None:
            lifted = lifted - self.mean
        return lifted, ok

    def reduced(self, lifted: Tensor) -> Tensor:
        """Project lifted states on the basis's vectors, if it has any."""
        if self.vectors is None:
            return lifted
        weighted = lifted if self.mass is None else lifted * self.mass
        return tf.matmul(weighted, self.vectors) / self.scales

    def unfed(self, y: Tensor, *drives: Tensor) -> Tensor:
        """Return the basis's coordinates without what the inputs feed through."""
        if self.feedthrough is None:
            return y
        return y - drives[0] @ self.feedthrough

    def decode(self, z: Tensor, *drives: Tensor, ok: Tensor = None) -> Tensor:
        """Return the user's states, NaN where masked. With `ok`, failed samples are NaN too."""
        y = z[:, : self.seen.measured]
        if self.readout is not None:
            y = output_values(self.readout, z, drives[0] if self.seen.takes_inputs else None)
        if self.feedthrough is not None:
            y = y + drives[0] @ self.feedthrough
        lifted = y
        if self.vectors is not None:
            lifted = tf.matmul(y * self.scales, self.vectors, transpose_b=True)
        if self.mean is not None:
            lifted = lifted + self.mean
        x = lifted[:, : self.basis.n_states] + self.shift
        if self.basis.correction is not None:
            x += self._quadratic_correction(y)
        if ok is not None:
            x = self._result(x, ok)
        if self.missing is not None:
            x = tf.where(self.missing, self._nan(), x)
        return x

    def _quadratic_correction(self, y: Tensor) -> Tensor:
        """Return what a quadratic decoder adds to the user's states."""
        correction = self.basis.correction
        assert correction is not None
        table = rounded(correction.table, self.dtype)
        origin = rounded(correction.origin, self.dtype)
        polynomial = TensorField(Layout(self.seen.measured).library, table)
        amplitudes = polynomial.rates(y - origin, [], pick_columns)
        return tf.matmul(amplitudes, self.correction_vectors, transpose_b=True)

    def _fed_through(self, drives: list[Any]) -> list[Any]:
        """Return those of `drives` that the measurements depend on: the inputs, or none."""
        return drives[:1] if self.seen.takes_inputs else []

    def scaled(self, z: Tensor) -> Tensor:
        """Return the scaled states `w`."""
        return (z - self.offset) / self.scale

    def unscaled(self, w: Tensor) -> Tensor:
        """Return the system's states `z`."""
        return w * self.scale + self.offset

    # The dynamics.

    def rhs(self, z: Tensor, *drives: Tensor) -> Tensor:
        """Return the time derivative of `z`, in the user's units."""
        w = self.scaled(z)
        ok, w, *usable_drives = self._usable(below(w, REACH[self.dtype]), w, *drives)
        rates = self.stepping.rates(w, usable_drives) * self.scale / self.time_scale
        return self._result(tf.where(ok, rates, self._nan()), ok)

    def step(self, z: Tensor, dt: Tensor, *drives: Tensor) -> dict[str, Tensor]:
        """Advance `z` by `dt`, with the drives held. Only the time, if that is one, moves on.

        Returns:
            The new `z`; its measurement `x`, if that is something else; and any `flag`.
        """
        w = self.scaled(z)
        lengths = tf.reshape(dt, (-1, 1))
        state = self.start(w, below(z) & (lengths >= 0))
        later = list(drives)
        if self.layout.timed:
            is_time = np.arange(len(self.layout.inputs)) == len(self.layout.inputs) - 1
            later[0] = drives[0] + lengths * rounded(is_time.astype(float), self.dtype)
        w, _, fault = self.cross(lengths, list(drives), later, *state)
        z = self.unscaled(w)
        arrived = self._raise_on_fault(fault, "within dt =", dt) < 1
        z = self._result(z, arrived)
        outputs = {"z": z}
        if not self.seen.is_direct:
            outputs["x"] = self.decode(z, *later, ok=below(z))
        return outputs | self.flag(fault[:, 0])

    def flag(self, fault: Tensor) -> dict[str, Tensor]:
        """Return the output `guarded`, which says where a guard has acted, if there is a guard."""
        if self.model.guard is None:
            return {}
        return {"guarded": tf.equal(fault, GUARDED)}

    def simulate(self, x0: Tensor, times: Tensor, *drives: Tensor) -> dict[str, Tensor]:
        """Return the user's `states` `(batch, T, N)` from the starts `x0`, and any `flag`."""
        x, _, fault = self.paths(x0, times, *drives)
        return {"states": x, **self.flag(fault)}

    def paths(self, x0: Tensor, times: Tensor, *drives: Tensor) -> tuple[Tensor, ...]:
        """Return what `follow` does, from measured starts."""
        record = Record(self.model, times, drives)
        z0 = self.encode(x0, *record.at(tf.constant(0)))
        return self.follow(z0, record)

    def resumed(self, z0: Tensor, times: Tensor, *drives: Tensor) -> tuple[Tensor, ...]:
        """Return what `follow` does, from the system's states. Earlier inputs are not known."""
        return self.follow(z0, Record(self.model, times, drives, acting=True))

    def follow(self, z: Tensor, record: Record, first: Tensor = 0) -> tuple[Tensor, ...]:
        """Simulate along a record of times and drives.

        Args:
            z: `(batch, n)`, the states at `record.times[first]`.
            record: the times, and the drives on them.
            first: the index of the time at which to start.

        Returns:
            At the `T` times from `first` on: the user's states `(batch, T, N)`, the system's
            states `(batch, T, n)` and the faults `(batch, T)`.
        """
        times = record.times
        first = tf.convert_to_tensor(first)
        count = tf.shape(times)[0]

        def row_at(k: Tensor, w: Tensor, size: Tensor, fault: Tensor) -> Tensor:
            ok, *columns = self._usable(fault < 1, w, *self._fed_through(record.at(k)))
            return tf.concat([self._diverged_unless(ok, fault), *columns], axis=1)

        def advance_to(k: Tensor, w: Tensor, size: Tensor, fault: Tensor) -> tuple[Tensor, ...]:
            now = tf.gather(times, k)
            is_later = now > tf.gather(times, k - 1)
            fault = self._diverged_unless(is_later, fault)
            w, size, fault = record.across(k, self.cross, w, size, fault)
            return w, size, self._raise_on_fault(fault, "before t =", now)

        ok = below(z) & below(times[None])
        if record.k:
            ok &= tf.equal(tf.shape(record.inputs)[1], count)
        ok, w, *_ = self._usable(ok, self.scaled(z), *record.at(first))
        path = self._roll_out(first, count, advance_to, row_at, self.start(w, ok))
        return self._decoded_path(path, count - first)

    def _decoded_path(self, path: Tensor, count: Tensor) -> tuple[Tensor, ...]:
        """Turn `count` rows a run, of a fault, `w` and any fed inputs, into `follow`'s results."""
        n = len(self.scale)
        input_count = len(self.layout.inputs) if self.seen.takes_inputs else 0
        rows = tf.reshape(path, (-1, 1 + n + input_count))
        faults = rows[:, :1]
        z = self.unscaled(rows[:, 1 : n + 1])
        inputs = rows[:, n + 1 :]
        ok = faults < 1
        x = self.decode(z, inputs, ok=ok)
        z = self._result(z, ok)
        return (
            tf.reshape(x, (-1, count, self.basis.n_states)),
            tf.reshape(z, (-1, count, n)),
            tf.reshape(faults, (-1, count)),
        )

    def start(self, w: Tensor, ok: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return what a roll-out carries from step to step: the states, their sizes and faults."""
        size = self.stepping.size(w)
        fault = self._diverged_unless(ok & below(size), self.stepping.fault(w))
        return w, size, fault

    def cross(
        self, dt: Tensor, first: list[Tensor], last: list[Tensor], *state: Tensor
    ) -> tuple[Tensor, ...]:
        """Advance over one interval. A sample that has failed keeps its fault and takes no step.

        Args:
            dt: the interval's length in the user's unit, one for all samples or one for each.
            first: the drives at its start.
            last: the drives at its end.
            *state: the states, their sizes and their faults, as from `start`.

        Returns:
            Those three at the interval's end.
        """
        w, size, fault = state
        dt = tf.reshape(dt, (-1, 1)) / self.time_scale
        ok, w, dt, size, *drives = self._usable(fault < 1, w, dt, size, *first, *last)
        ends = []
        if drives:
            ends.append(tf.concat(drives[: len(first)], axis=1))
            ends.append(tf.concat(drives[len(first) :], axis=1))
        w, size, step_fault = self.stepping.cross(w, dt, size, *ends)
        worst_fault = self._diverged_unless(ok, tf.maximum(fault, step_fault))
        return w, size, tf.where(fault < 1, worst_fault, fault)

    def _diverged_unless(self, ok: Tensor, fault: Tensor) -> Tensor:
        return tf.where(ok, fault, tf.constant(DIVERGED, self.dtype))

    def _nan(self) -> Tensor:
        return tf.constant(np.nan, self.dtype)

    # `Endpoints` replaces the rest, since a SavedModel has errors, variables and lists of tensors.

    def _usable(self, ok: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        """Return which samples can go on, and `values` for the whole batch, 0 for the others."""
        for value in values:
            ok &= below(value)
        return ok, *(where(ok, value) for value in values)

    def _stored(self, values: Array) -> Tensor:
        """Return a large array as the file stores it: here, as a constant."""
        return values

    def _result(self, values: Tensor, ok: Tensor) -> Tensor:
        """Return `values` as an output, with NaN for the samples that failed or overflowed."""
        return tf.where(ok & below(values), values, self._nan())

    def _raise_on_fault(self, fault: Tensor, *when: Tensor) -> Tensor:
        """Return `fault`. A format that has errors first raises one, which says `when`."""
        return fault

    def _roll_out(
        self, first: Tensor, count: Tensor, advance_to: Any, row_at: Any, state: tuple[Tensor, ...]
    ) -> Tensor:
        """Step through the times, and collect a row at each.

        Args:
            first: the index of the first time.
            count: the number of all times.
            advance_to: `(k, *state)` gives the state at time `k` from that at the time before.
            row_at: `(k, *state)` gives what to keep of time `k`, as `(batch, columns)`.
            state: that at the first time.

        Returns:
            `(batch, count - first, columns)`.
        """

        def path_of_one(k: Tensor, *state: Tensor) -> Tensor:
            return tf.expand_dims(row_at(k, *state), 1)

        def append_row(k: Tensor, path: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            state = advance_to(k, *state)
            path = tf.concat([path, path_of_one(k, *state)], axis=1)
            return k + 1, path, *state

        def append_chunk(k: Tensor, path: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
            stop = tf.minimum(k + CHUNK, count)
            placeholder = path[:, :1]  # A row for the chunk to grow from.
            k, chunk, *new_state = _grow_path(stop, append_row, k, placeholder, *state)
            return k, tf.concat([path, chunk[:, 1:]], axis=1), *new_state

        _, path, *_ = _grow_path(count, append_chunk, first + 1, path_of_one(first, *state), *state)
        return path


def _grow_path(stop: Tensor, body: Any, k: Tensor, path: Tensor, *state: Tensor) -> Any:
    """Repeat `k, path, *state = body(k, path, *state)` while `k < stop`. The path may lengthen."""
    path_shape = tf.TensorShape((None, None, path.shape[2]))
    shapes = (k.shape, path_shape, *(part.shape for part in state))
    return tf.while_loop(lambda k, *_: k < stop, body, (k, path, *state), shapes)
