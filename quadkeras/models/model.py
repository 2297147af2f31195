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
from quadkeras.layers.outputs import Outputs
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
        shared_encoder, shared_decoder = kwargs.pop("_basis_layers", (None, None))
        super().__init__(operators, seed, **kwargs)
        n = operators.n

        # The way between the user's states and the system's.
        hidden = 0
        if observation is not None:
            observation = checked_observation(asdict(observation), n, len(operators.layout.inputs))
            hidden = observation.hidden
        self._observation = observation
        self.encoder = None if basis is None else shared_encoder or Encoder(basis)
        if self.encoder is not None:
            _check_basis_size(self.encoder.n, hidden, n)
        self.decoder = shared_decoder or _decoder(basis, observation)

        # The way between the system's units and the layer's.
        self.scale = per_state("scale", scale, n)
        self.offset = per_state("offset", offset, n)
        if (self.scale <= 0).any():
            raise ValueError(f"scale must be above 0, but got {scale!r}.")
        if operators.constraints.positive:
            changes_signs = basis is not None or self.offset.any() or hidden > 0
            _check_positive_model(bool(changes_signs), guard)
        self.time_scale = positive("time_scale", time_scale)

        if names is None and isinstance(basis, Basis) and basis.names:
            hidden_names = [f"h{k + 1}" for k in range(hidden)]
            names = (*basis.names, *hidden_names)
        self.names = checked_names(names, n, "states")
        self.layout = checked_units(layout, operators.layout, self.scale)
        has_formulas = self.layout.functions or (observation is not None and observation.readout)
        if has_formulas and self.offset.any():
            raise ValueError(
                "Functions and output equations are of your own states, which an offset would "
                "shift. Leave out offset."
            )
        if observation is not None and observation.readout is not None and basis is not None:
            raise ValueError("Output equations take the place of a basis. Leave that out.")
        drive_count = len(self.layout.drive_scales)
        self.drive_names = checked_names(drive_names, drive_count, "inputs and parameters")
        self.interpolation = checked_interpolation(interpolation)

        units = (self.scale, self.offset, self.time_scale)
        stepped = operators if guard is None else Guard(operators, guard, units, name="guard")
        # Added last, so that the weights keep their order, and their paths in a saved file.
        self._stepper = RK4(stepped, substeps, name="rk4")

        self.l1 = l1
        self.perturbation = perturbation
        self.precision = precision
        self._hint = checked_hint(hint, n)
        if stability in (None, operators.stability):
            self.stability = operators.stability
        else:
            self.stability = class_name(stability)
        self.metadata = dict(metadata or {})
        is_unscaled = self.time_scale == 1 and (self.scale == 1).all() and not self.offset.any()
        self._gauge = Gauge(self._step_dtype) if is_unscaled else None
        # The fingerprint of weights that are known to be a random start.
        self._fresh: str | None = None
        self.built = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("metadata", "_hint"):
            # Keras would swap these for tracked copies.
            object.__setattr__(self, name, value)
        elif name in TRACED:
            check = TRACED[name]
            value = check(name, value)
            if value != getattr(self, name, None):
                super().__setattr__(name, value)
                self._retrace()
        else:
            super().__setattr__(name, value)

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
        input_count = len(self.layout.inputs)
        self._observation = checked_observation(asdict(observation), self.layout.n, input_count)
        if isinstance(self.decoder, Decoder) and needs_decoder(observation):
            self.decoder._D = np.array(observation.feedthrough)
        self._retrace()

    @property
    def guard(self) -> Guard | None:
        """The layer round `operators` that keeps the model bounded, if there is one."""
        return self._stepper.guard

    def with_guard(self, numbers: GuardField | None) -> "QuadraticModel":
        """Copy the model, with another guard.

        Args:
            numbers: those of the new guard, or None for no guard.

        Returns:
            A model with the same weights, which is not yet compiled.
        """
        config = self.get_config()
        config["guard"] = None if numbers is None else numbers.to_dict()
        copy = self.from_config(config)
        copy.set_weights(self.get_weights())
        return copy

    def system(self) -> System:
        """Return the present system, in `z` and the user's time.

        Returns:
            The system without any guard. Its `Q` and `center` are hints for `certify`.
        """
        scaled = self.operators.system()
        system = transform(scaled, self.scale, self.offset, self.time_scale, self.layout)
        if isinstance(system, QuadraticSystem):
            pruned = not self.operators.mask.numpy().all()
            system = restored(system, self.operators.constraints, self.scale, self.offset, pruned)
        Q = system.Q
        center = system.center
        if Q is None and self._hint:
            Q, center = self._hint
        return labelled(system, self.drive_names, names=self.names, Q=Q, center=center)

    def save_weights(
        self, filepath: PathLike, overwrite: bool = True, max_shard_size: float | None = None
    ) -> None:
        """Save the weights as Keras does, and with them the config, so that `load` opens the file.

        Args:
            filepath: a `.weights.h5` file.
            overwrite: whether to replace a file without asking.
            max_shard_size: in GB, to split the weights over several files. Those get no config.
        """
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
            filepath: the file, or the folder of a SavedModel.
            format: `"tf_saved_model"`, `"onnx"`, `"litert"`, `"c"` or `"fmu"`, which run; or
                `"npz"`, `"mat"` or `"hdf5"`, which hold the operators, basis and certificate. By
                default the one that the suffix names, or without a suffix a SavedModel. An
                unknown suffix is refused.
            verbose: ignored. Keras's own method has it.
            method: `"bounded"` keeps, for every `dt`, any proof that is not just local;
                `"rk4"` keeps none; `"auto"` is the first if the model has such a proof.
                Inputs and parameters must then lie within the proof's ranges.
            substeps: a fixed number for each interval. By default they are sized for accuracy.
            precision: `"float32"` for ONNX or C in that precision. LiteRT has no other, and
                everything else is float64.
        """
        request = checked_request(filepath, format, precision, method, substeps)
        write(self._snapshot(), request)

    def _snapshot(self) -> Snapshot:
        """Return all that an export needs, as NumPy values."""
        observation = self.observation
        is_observed = observation is not None
        if observation is None:
            observation = uninformed(self.offset, self.offset, self.scale, len(self.layout.inputs))
        if self.encoder is None:
            basis = Basis(np.zeros(self._units().measured))
        else:
            basis = self.encoder.basis()
        return Snapshot(
            system=self.system(),
            table=transform(self.operators.system(), layout=self.layout).coefficients,
            scale=self.scale,
            offset=self.offset,
            time_scale=self.time_scale,
            basis=basis,
            observation=observation,
            is_observed=is_observed,
            interpolation=self.interpolation,
            state_names=self._state_names() or (),
            guard=None if self.guard is None else self.guard.numbers,
            positive=self.operators.constraints.positive,
            interval=self.metadata.get("interval"),
        )

    def _state_names(self) -> tuple[str, ...] | None:
        """Return the user's states' names, which with a basis or hidden states are not `names`."""
        names = self.metadata.get("names")
        units = self._units()
        if names is None and self.encoder is None and self.names and units.readout is None:
            names = self.names[: units.measured]
        return None if names is None else tuple(names)

    def adapt(self, data: Trajectories) -> None:
        """Set `scale` and `time_scale` from `data`, and start a trainable centre at their mean.

        Call it before training, as `Normalization.adapt`: the other weights stay as they are, so
        `system()` changes.

        Args:
            data: the runs that the model will be trained on.
        """
        if not isinstance(data, Trajectories):
            raise TypeError(f"adapt needs Trajectories(states, times), but got {type(data)}.")
        units = self._units()
        if units.readout is not None:
            raise ValueError("The data of a model with output equations do not show its states.")
        measured = units.measured
        runs = [units.encoded(np.asarray(x)).numpy() for x in data.states]

        centers = [weight for weight in self.operators.trainable_weights if weight.name == "center"]
        mean = self.offset.copy()
        if centers:
            mean[:measured] = np.nanmean(np.concatenate(runs), axis=0)
        scale, self.time_scale = units_for(runs, data.times, mean[:measured])
        scale_of_each = per_state("scale", scale, self.operators.n)
        # Any functions stay those of the user's own states.
        self.operators.layout = self.operators.layout.rescaled(self.scale / scale_of_each)
        self.scale = scale_of_each
        for center in centers:
            center.assign((mean - self.offset) / scale)

        if self.guard is not None:
            self.guard._set_units(self.scale, self.offset, self.time_scale)
        self._gauge = None
        if "weights" in self.metadata:  # The fit's errors were those of another system.
            self.metadata["weights"] = None
        self._retrace()

    def summary(self, *args: Any, **kwargs: Any) -> None:
        """Print the layers in the order in which the data pass them. The arguments are Keras's."""
        kwargs.setdefault("expand_nested", True)
        stack = Stack(self.name, self.encoder, self._stepper, self.decoder)
        stack.summary(*args, **kwargs)

    def call(self, inputs: Any) -> Tensor:
        """Forecast a batch, in the user's units.

        Args:
            inputs: the dictionary that the class describes, or states alone.

        Returns:
            With `"dt"`, the states `(batch, steps, N)`. Without, the states' time derivatives.
        """
        units = self._units()
        batch = units.batch(inputs)
        predicted = self._predicted(batch, self.operators.coefficients())

        if batch.dt is None:
            z_dot = predicted * (self.scale / self.time_scale)
            if self.decoder is None:
                return z_dot
            return self.decoder.slopes(z_dot, at=batch.state * self.scale + self.offset)

        z = predicted * self.scale + self.offset
        if self.decoder is None:
            return z
        _, inputs_after_steps = units.feedthrough_inputs(as_batch(inputs))
        return self.decoder(z, inputs=inputs_after_steps)

    def _predicted(self, batch: Batch, table: Tensor, precision: str | None = None) -> Tensor:
        """Return the layer's states after each step, or without `dt` their time derivatives."""
        if batch.dt is not None:
            plan = Plan(table, precision)
            return self._stepper(batch.state, batch.dt, batch.inputs, batch.parameters, plan=plan)
        field = TensorField(self.operators.layout.library, table)
        rates = partial(field.rhs, inputs=batch.inputs, parameters=batch.parameters)
        if self.guard is None:
            return rates(batch.state)
        return self.guard._around(tf.cast(batch.state, table.dtype), rates)

    def _meet(self, data: Trajectories) -> None:
        """Take from the `data` of a `fit` the units, if it is untrained, and the interpolation."""
        has_no_units = self._gauge is not None
        if has_no_units and self._fresh == self.operators._fingerprint():
            self.adapt(data)
        if data.inputs is not None:
            self.interpolation = data.interpolation

    def _units(self) -> Units:
        return Units(
            layout=self.layout,
            encoder=self.encoder,
            scale=self.scale,
            offset=self.offset,
            time=self.time_scale,
            drives=self.layout.drive_scales / self.operators.layout.drive_scales,
            observation=self.observation,
        )

    def get_config(self) -> dict[str, Any]:
        return config_of(self)

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "QuadraticModel":
        return cls(**arguments_of(config))


def needs_decoder(observation: Observation | None) -> bool:
    """Return whether the measurements differ from the system's states, even without a basis."""
    if observation is None:
        return False
    return bool(observation.hidden or observation.readout or observation.feedthrough.any())


def _decoder(
    basis: Basis | ArrayLike | None, observation: Observation | None
) -> Decoder | Outputs | None:
    """Return the layer from the system's states to the user's, or None if they are the same."""
    if observation is not None and observation.readout is not None:
        return Outputs(observation.readout)
    if observation is None or not needs_decoder(observation):
        return None if basis is None else Decoder(basis)
    if basis is None:
        basis = Basis(np.zeros(observation.measured))
    return Decoder(basis, hidden=observation.hidden, feedthrough=observation.feedthrough)


def _check_basis_size(size: int, hidden: int, n: int) -> None:
    if size + hidden != n:
        raise ValueError(
            f"The basis has {size} coordinates, so n must be {size + hidden} and not {n}."
        )


def _check_positive_model(changes_signs: bool, guard: GuardField | None) -> None:
    """Refuse what would void the promise that the user's states stay at or above 0."""
    if changes_signs:
        raise ValueError(
            "A positive model keeps the sign of your own states, which a basis, an offset or "
            "hidden states would change. Leave those out, or use another class."
        )
    if guard is not None:
        raise ValueError(
            "A guard could take a positive model's states below 0. Fit another class to guard."
        )
