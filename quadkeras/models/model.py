"""The trainable form of a quadratic system, with its coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.export.formats import checked_request
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.writing import write
from quadkeras.io import weights_file
from quadkeras.io.saved_limits import checked_observation
from quadkeras.layers import RK4, Decoder, Encoder, Guard, Operators
from quadkeras.layers.classes.registry import class_name
from quadkeras.layers.field import TensorField
from quadkeras.layers.stepping.rk4 import Plan
from quadkeras.models.batches import Batch, as_batch
from quadkeras.models.cancellation import restored
from quadkeras.models.config import arguments_of, config_for_weights, config_of
from quadkeras.models.options import (
    TRACED,
    checked_hint,
    checked_names,
    checked_units,
    per_state,
)
from quadkeras.models.scaling import Gauge, units_for
from quadkeras.models.summary import Stack
from quadkeras.models.training import Trainer
from quadkeras.models.units import Units
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.driven import System, labelled
from quadkeras.systems.guard import GuardField
from quadkeras.systems.layout import Layout
from quadkeras.systems.noise import uninformed
from quadkeras.systems.observation import Observation
from quadkeras.systems.signals import checked_interpolation
from quadkeras.systems.transform import transform
from quadkeras.utils.arguments import positive, whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class QuadraticModel(Trainer):
    """An encoder, `RK4` round an `Operators` layer, and a decoder, with a loss.

    The user's `x` has the system's coordinates `z = basis.encode(x)`. The layer sees
    `w = (z − offset) / scale` and the time `t / time_scale`.

    `{"state": (batch, N), "dt": (batch, steps)}` gives the states `(batch, steps, N)` by RK4.
    States alone give their time derivative. The loss is the mean error in `w`, by default
    squared, over the targets that are not NaN, plus `l1 · mean|H|`. With a `Driven` layer the
    dictionary also holds `"inputs"` and `"parameters"`, shaped as for `RK4` or for the layer.

    With an `observation`, states and targets are the measured ones, and a start gets the likeliest
    hidden state beside it. `"system_state": (batch, n)` in place of `"state"` gives the whole of
    `z`. The inputs of a call are those that act, so already delayed. Those at each step's end feed
    through, unless `"sampled_inputs": (batch, steps + 1, k)` gives the ones at the samples.

    Args:
        operators: the layer, which is shared and not copied. If its weights are float32, so is
            all of a step of `fit` or `evaluate`.
        substeps: Runge–Kutta steps for each `dt`.
        l1: the weight of the penalty on the layer's `H`.
        seed: for the perturbations.
        basis: a fitted one, such as `POD(20).fit(data)`; an orthonormal matrix `(N, n)`; or None
            for `z = x`.
        scale: a number, or one a state.
        offset: a number, or one a state.
        time_scale: the layer's unit of time.
        names: of the system's states; by default the basis's.
        layout: the layer's, with the inputs and parameters in the user's units. The layer sees
            each one rescaled from its range here to its range there.
        drive_names: of the inputs, and then of the parameters.
        interpolation: how simulations fill in sampled inputs: `"linear"` or `"hold"`.
        perturbation: in training, each component of a window's start gets fresh Gaussian noise
            with the deviation `perturbation · ‖w‖`.
        precision: of the right-hand side in training roll-outs: `"float64"`, `"float32"`, or
            `"auto"`, which is float32 for large systems only.
        observation: how the system's states show in the measurements. The basis then has a
            coordinate for each measured state, while `names`, `scale` and `offset` cover all.
        guard: the `numbers` of a `Guard` to put round the layer, in `z` and the user's time.
        hint: `(Q, center)` in the system's coordinates, which `system()` hands to `certify` when
            the layer brings none. It is saved, and checked like any other candidate.
        stability: the class that the model was fitted as, if that is not the layer's. It is only
            a label: no proof rests on it.
        metadata: anything that JSON can hold, saved with the model.
    """

    def __init__(
        self,
        operators: Operators,
        *,
        substeps: int = 1,
        l1: float = 0.0,
        seed: int | None = None,
        basis: Basis | ArrayLike | None = None,
        scale: ArrayLike = 1.0,
        offset: ArrayLike = 0.0,
        time_scale: float = 1.0,
        names: Sequence[str] | None = None,
        layout: Layout | None = None,
        drive_names: Sequence[str] | None = None,
        interpolation: str = "linear",
        perturbation: float = 0.0,
        precision: str = "auto",
        observation: Observation | None = None,
        guard: GuardField | None = None,
        hint: tuple[ArrayLike, ArrayLike] | None = None,
        stability: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(operators, Operators):
            raise TypeError(f"Expected a layer such as GloballyStable(n), but got {operators!r}.")
        # The models of one `solve` share the layers of its basis, which may be very large.
        encoder, decoder = kwargs.pop("_basis_layers", (None, None))
        super().__init__(operators, seed, **kwargs)
        n = operators.n
        if observation is not None:
            observation = checked_observation(asdict(observation), n, len(operators.layout.inputs))
        self._observation = observation
        hidden = 0 if observation is None else observation.hidden
        self.encoder = None if basis is None else encoder or Encoder(basis)
        if self.encoder is not None and (size := self.encoder.n) + hidden != n:
            raise ValueError(
                f"The basis has {size} coordinates, so n must be {size + hidden} and not {n}."
            )
        self.decoder = decoder or _decoder(basis, observation)
        if names is None and isinstance(basis, Basis) and basis.names:
            names = *basis.names, *(f"h{k + 1}" for k in range(hidden))
        self.scale, self.offset = per_state("scale", scale, n), per_state("offset", offset, n)
        if (self.scale <= 0).any():
            raise ValueError(f"scale must be above 0, but got {scale!r}.")
        if operators.constraints.positive and (basis is not None or self.offset.any() or hidden):
            raise ValueError(
                "A positive model keeps the sign of your own states, which a basis, an offset or "
                "hidden states would change. Leave those out, or use another class."
            )
        if operators.constraints.positive and guard is not None:
            raise ValueError(
                "A guard could take a positive model's states below 0. Fit another class to guard."
            )
        self.time_scale = positive("time_scale", time_scale)
        self.names = checked_names(names, n, "states")
        self.layout = checked_units(layout, operators.layout)
        drives = len(self.layout.drive_scales)
        self.drive_names = checked_names(drive_names, drives, "inputs and parameters")
        self.interpolation = checked_interpolation(interpolation)
        units = self.scale, self.offset, self.time_scale
        stepped = operators if guard is None else Guard(operators, guard, units, name="guard")
        # Added last, so that the weights keep their order, and their paths in a saved file.
        self._stepper = RK4(stepped, substeps, name="rk4")
        self.l1, self.perturbation, self.precision = l1, perturbation, precision
        self._hint = checked_hint(hint, n)
        own = stability in (None, operators.stability)
        self.stability = operators.stability if own else class_name(stability)
        self.metadata = dict(metadata or {})
        unscaled = self.time_scale == 1 and (self.scale == 1).all() and not self.offset.any()
        self._gauge = Gauge(self._step_dtype) if unscaled else None
        # The fingerprint of weights that are known to be a random start.
        self._fresh: str | None = None
        self.built = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("metadata", "_hint"):
            # Keras would swap these for tracked copies.
            object.__setattr__(self, name, value)
        elif name not in TRACED:
            super().__setattr__(name, value)
        elif (value := TRACED[name](name, value)) != getattr(self, name, None):
            super().__setattr__(name, value)
            self._retrace()

    @property
    def substeps(self) -> int:
        """The Runge–Kutta steps for each `dt`."""
        return self._stepper.substeps

    @substeps.setter
    def substeps(self, value: int) -> None:
        if whole("substeps", value) != self.substeps:
            self._stepper.substeps = int(value)
            self._retrace()

    @property
    def observation(self) -> Observation | None:
        """How the system's states show in the measurements; None if they are the measurements."""
        self._write_deferred()
        return self._observation

    def _set_observation(self, observation: Observation) -> None:
        """Replace the observation by one with the same hidden states and the same decoder."""
        inputs = len(self.layout.inputs)
        self._observation = checked_observation(asdict(observation), self.layout.n, inputs)
        if needs_decoder(observation):
            assert self.decoder is not None
            self.decoder._D = np.array(observation.feedthrough)
        self._retrace()

    @property
    def guard(self) -> Guard | None:
        """The layer round `operators` that keeps the model bounded, if there is one."""
        return self._stepper.guard

    def with_guard(self, numbers: GuardField | None) -> "QuadraticModel":
        """A copy, not yet compiled, whose guard has these `numbers`; or that has no guard."""
        copy = self.from_config({**self.get_config(), "guard": numbers and numbers.to_dict()})
        copy.set_weights(self.get_weights())
        return copy

    def system(self) -> System:
        """The system in `z` and the user's time, without any guard. It has hints for `certify`."""
        units = self.scale, self.offset, self.time_scale, self.layout
        moved = transform(self.operators.system(), *units)
        if isinstance(moved, QuadraticSystem):
            pruned = not self.operators.mask.numpy().all()
            moved = restored(moved, self.operators.constraints, self.scale, self.offset, pruned)
        Q, center = self._hint if moved.Q is None and self._hint else (moved.Q, moved.center)
        return labelled(moved, self.drive_names, names=self.names, Q=Q, center=center)

    def save_weights(
        self, filepath: PathLike, overwrite: bool = True, max_shard_size: float | None = None
    ) -> None:
        """As in Keras. A `.weights.h5` file also gets the model's config, so `load` opens it."""
        config = config_for_weights(self)
        file = Path(filepath)
        # Without `overwrite`, Keras asks, and may leave another model's file as it is.
        is_written = overwrite or not file.exists()
        super().save_weights(filepath, overwrite, max_shard_size)
        if is_written and max_shard_size is None and file.is_file():
            weights_file.add_config(file, config)

    def export(
        self,
        filepath: PathLike,
        format: str | None = None,
        verbose: Any = None,
        *,
        method: str = "auto",
        substeps: int | None = None,
        precision: str | None = None,
    ) -> None:
        """Write the model for use without this package, silently. Only an export is replaced.

        Args:
            format: `"tf_saved_model"`, `"onnx"` or `"litert"`, which run; or `"npz"`, `"mat"` or
                `"hdf5"`, which hold the operators, basis and certificate. By default the one that
                the suffix names, or without a suffix a SavedModel. An unknown suffix is refused.
            method: `"bounded"` keeps, for every `dt`, any proof that is not just local;
                `"rk4"` keeps none; `"auto"` is the first if the model has such a proof.
                Inputs and parameters must then lie within the proof's ranges.
            substeps: a fixed number for each interval. By default they are sized for accuracy.
            precision: `"float32"` for an ONNX file in that precision. LiteRT has no other, and
                everything else is float64.
        """
        request = checked_request(filepath, format, precision, method, substeps)
        write(self._snapshot(), request)

    def _snapshot(self) -> Snapshot:
        seen, inputs, measured = self.observation, len(self.layout.inputs), self._units().measured
        return Snapshot(
            system=self.system(),
            table=transform(self.operators.system(), layout=self.layout).coefficients,
            scale=self.scale,
            offset=self.offset,
            time_scale=self.time_scale,
            basis=Basis(np.zeros(measured)) if self.encoder is None else self.encoder.basis(),
            observation=seen or uninformed(self.offset, self.offset, self.scale, inputs),
            is_observed=seen is not None,
            interpolation=self.interpolation,
            state_names=self._state_names() or (),
            guard=None if self.guard is None else self.guard.numbers,
            positive=self.operators.constraints.positive,
        )

    def _state_names(self) -> tuple[str, ...] | None:
        """Those of the user's states, which with a basis or hidden states are not `names`."""
        names = self.metadata.get("names")
        if names is None and self.encoder is None:
            names = self.names and self.names[: self._units().measured]
        return None if names is None else tuple(names)

    def adapt(self, data: Trajectories) -> None:
        """Set `scale` and `time_scale` from `data`, and start a trainable centre at their mean.

        Call it before training, as `Normalization.adapt`: the other weights stay as they are, so
        `system()` changes.
        """
        if not isinstance(data, Trajectories):
            raise TypeError(f"adapt needs Trajectories(states, times), but got {type(data)}.")
        units, n = self._units(), self.operators.n
        runs = [units.encoded(np.asarray(x)).numpy() for x in data.states]
        r, mean = units.measured, self.offset.copy()
        centers = [weight for weight in self.operators.trainable_weights if weight.name == "center"]
        if centers:
            mean[:r] = np.nanmean(np.concatenate(runs), axis=0)
        size, self.time_scale = units_for(runs, data.times, mean[:r])
        self.scale = per_state("scale", size, n)
        for center in centers:
            center.assign((mean - self.offset) / size)
        if self.guard is not None:
            self.guard._set_units(self.scale, self.offset, self.time_scale)
        self._gauge = None
        if "weights" in self.metadata:  # The fit's errors were those of another system.
            self.metadata["weights"] = None
        self._retrace()

    def summary(self, *args: Any, **kwargs: Any) -> None:
        """As in Keras, with the layers in the order in which the data pass them."""
        stack = Stack(self.name, self.encoder, self._stepper, self.decoder)
        stack.summary(*args, **{"expand_nested": True, **kwargs})

    def call(self, inputs: Any) -> Tensor:
        units = self._units()
        batch = units.batch(inputs)
        w, dt = self._predicted(batch, self.operators.coefficients()), batch.dt
        z = w * (self.scale / self.time_scale) if dt is None else w * self.scale + self.offset
        if self.decoder is None:
            return z
        if dt is None:
            return self.decoder.slopes(z, at=batch.state * self.scale + self.offset)
        return self.decoder(z, inputs=units.fed(as_batch(inputs))[1])

    def _predicted(self, batch: Batch, table: Tensor, precision: str | None = None) -> Tensor:
        """The layer's states after each step, or without `dt` their time derivatives."""
        (w, dt, u, p, *_), layout = batch, self.operators.layout
        if dt is not None:
            return self._stepper(w, dt, u, p, plan=Plan(table, precision))
        rates = partial(TensorField(layout.library, table).rhs, inputs=u, parameters=p)
        return (
            rates(w) if self.guard is None else self.guard._around(tf.cast(w, table.dtype), rates)
        )

    def _meet(self, data: Trajectories) -> None:
        """Take from the `data` of a `fit` what the model lacks."""
        if self._gauge is not None and self._fresh == self.operators._fingerprint():
            self.adapt(data)
        if data.inputs is not None:
            self.interpolation = data.interpolation

    def _units(self) -> Units:
        drives = self.layout.drive_scales / self.operators.layout.drive_scales
        units = self.scale, self.offset, self.time_scale, drives
        return Units(self.layout, self.encoder, *units, self.observation)

    def get_config(self) -> dict[str, Any]:
        return config_of(self)

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "QuadraticModel":
        return cls(**arguments_of(config))


def needs_decoder(seen: Observation | None) -> bool:
    """Whether the measurements differ from the system's states, even without a basis."""
    return seen is not None and bool(seen.hidden or seen.feedthrough.any())


def _decoder(basis: Basis | ArrayLike | None, seen: Observation | None) -> Decoder | None:
    """The layer from the system's states to the user's, unless they are the same."""
    if seen is None or not needs_decoder(seen):
        return None if basis is None else Decoder(basis)
    basis = Basis(np.zeros(seen.measured)) if basis is None else basis
    return Decoder(basis, hidden=seen.hidden, feedthrough=seen.feedthrough)
