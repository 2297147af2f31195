"""The trainable form of a quadratic system, with its coordinates."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis
from quadkeras.export.formats import checked_request
from quadkeras.export.writing import write
from quadkeras.io.keras_file import FORMAT_VERSION
from quadkeras.io.saved_limits import checked_observation
from quadkeras.layers import Decoder, Encoder, Operators
from quadkeras.layers.classes.registry import class_name
from quadkeras.layers.coordinates import blank_basis
from quadkeras.layers.drives import checked_layout
from quadkeras.models.batches import Batch, as_batch, of_one_shape
from quadkeras.models.loss import mean_square, penalty, perturbed, predicted
from quadkeras.models.options import (
    Option,
    checked_hint,
    checked_names,
    checked_units,
    per_state,
    precision_name,
    working_precision,
)
from quadkeras.models.training import Float64Model
from quadkeras.models.units import SCALED, Units, is_scaled
from quadkeras.systems.driven import System, labelled, transform_any
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation
from quadkeras.systems.signals import checked_interpolation
from quadkeras.utils.arguments import non_negative, positive, whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Array, Tensor


@keras.saving.register_keras_serializable("quadkeras")
class QuadraticModel(Float64Model):
    """An `Operators` layer with coordinates, time stepping and a loss.

    The user's `x` has the system's coordinates `z = basis.encode(x)`. The layer sees
    `w = (z − offset) / scale` and the time `t / time_scale`.

    `{"state": (batch, N), "dt": (batch, steps)}` gives the states `(batch, steps, N)` by RK4.
    States alone give their time derivative. The loss is the mean square error in `w`, over the
    targets that are not NaN, plus `l1 · mean|H|`. With a `Driven` layer the dictionary also holds
    `"inputs"` and `"parameters"`, shaped as for `RK4` or for the layer.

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
        hint: `(Q, center)` in the system's coordinates, which `system()` hands to `certify` when
            the layer brings none. It is saved, and checked like any other candidate.
        stability: the class that the model was fitted as, if that is not the layer's. It is only
            a label: no proof rests on it.
        metadata: anything that JSON can hold, saved with the model.
    """

    substeps = Option(whole)
    l1 = Option(non_negative)
    perturbation = Option(non_negative)
    precision = Option(precision_name)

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
        hint: tuple[ArrayLike, ArrayLike] | None = None,
        stability: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(operators, Operators):
            raise TypeError(f"Expected a layer such as GloballyStable(n), but got {operators!r}.")
        super().__init__(operators._weight_dtype, **kwargs)
        n = operators.n
        self.operators = operators
        if observation is not None:
            observation = checked_observation(asdict(observation), n, len(operators.layout.inputs))
        self._observation = observation
        hidden = 0 if observation is None else observation.hidden
        self.encoder = None if basis is None else Encoder(basis)
        if self.encoder is not None and (size := self.encoder.n) + hidden != n:
            raise ValueError(
                f"The basis has {size} coordinates, so n must be {size + hidden} and not {n}."
            )
        self.decoder = _decoder(basis, observation)
        if names is None and isinstance(basis, Basis) and basis.names:
            names = *basis.names, *(f"h{k + 1}" for k in range(hidden))
        self.scale, self.offset = per_state("scale", scale, n), per_state("offset", offset, n)
        if (self.scale <= 0).any():
            raise ValueError(f"scale must be above 0, but got {scale!r}.")
        self.time_scale = positive("time_scale", time_scale)
        self.names = checked_names(names, n, "states")
        self.layout = checked_units(layout, operators.layout)
        drives = len(self.layout.drive_scales)
        self.drive_names = checked_names(drive_names, drives, "inputs and parameters")
        self.interpolation = checked_interpolation(interpolation)
        self.substeps, self.l1 = substeps, l1
        self.perturbation, self.precision = perturbation, precision
        self._hint_Q: Array | None
        self._hint_center: Array | None
        self._hint_Q, self._hint_center = checked_hint(hint, n)
        self.stability = operators.stability if stability is None else class_name(stability)
        self.metadata = dict(metadata or {})
        self._seed = None if seed is None else whole("seed", seed, 0)
        self._draws = keras.random.SeedGenerator(self._seed)
        self.built = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "metadata":
            # Keras would swap the dict and its lists for tracked copies.
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def observation(self) -> Observation | None:
        """How the system's states show in the measurements; None if they are the measurements."""
        return self._observation

    def system(self) -> System:
        """The system in `z` and the user's time, with hints for `certify`."""
        units = self.scale, self.offset, self.time_scale, self.layout
        moved = transform_any(self.operators.system(), *units)
        Q, center = (
            (self._hint_Q, self._hint_center) if moved.Q is None else (moved.Q, moved.center)
        )
        return labelled(moved, self.drive_names, names=self.names, Q=Q, center=center)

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
                the suffix names, and otherwise a SavedModel.
            method: `"bounded"` keeps a global, conserved, marginal or trapping proof for every
                `dt`; `"rk4"` keeps none; `"auto"` is the first if `certify` finds such a proof.
                A model with inputs or parameters has only the second.
            substeps: a fixed number for each interval. By default they are sized for accuracy.
            precision: `"float32"` for an ONNX file in that precision. LiteRT has no other, and
                everything else is float64.
        """
        write(self, checked_request(filepath, format, precision, method, substeps))

    def call(self, inputs: Any) -> Tensor:
        layer, units = self.operators, self._units()
        batch = units.batch(inputs)
        w, dt = predicted(layer.coefficients(), layer.layout, batch, self.substeps), batch.dt
        z = w * (self.scale / self.time_scale) if dt is None else w * self.scale + self.offset
        if self.decoder is None:
            return z
        if dt is None:
            return self.decoder.slopes(z)
        return self.decoder(z, inputs=units.fed(as_batch(inputs))[1])

    def compute_loss(
        self,
        x: Any = None,
        y: Tensor = None,
        y_pred: Tensor = None,
        sample_weight: Tensor = None,
        training: bool = False,
    ) -> Tensor:
        """The loss on inputs `x` and targets `y`. It predicts for itself unless given `y_pred`."""
        layer, units, dtype = self.operators, self._units(), self._step_dtype
        scaled, target = units.example(x, y, dtype)
        batch, table = Batch(**scaled[SCALED]), layer._coefficients(dtype)
        if y_pred is None:
            if training and self.perturbation and batch.dt is not None:
                batch = batch._replace(state=perturbed(batch.state, self.perturbation, self._draws))
            precision = working_precision(self.precision, layer.n, dtype) if training else None
            found = predicted(table, layer.layout, batch, self.substeps, precision)
            found = found if units.measured == layer.n else found[..., : units.measured]
        else:
            found = tf.cast(units.targets(x, y_pred), dtype)
        loss = mean_square(found, target, sample_weight)
        return loss + penalty(table, layer.layout, self.l1) if self.l1 else loss

    def _units(self) -> Units:
        drives = self.layout.drive_scales / self.operators.layout.drive_scales
        units = self.scale, self.offset, self.time_scale, drives
        return Units(self.layout, self.encoder, *units, self.observation)

    def _make_function(self, step_function: Any) -> Any:
        layer, make = self.operators, super()._make_function
        general, unpruned = make(step_function), make(layer._for_unpruned(step_function))
        return lambda batches: (unpruned if layer._is_unpruned() else general)(batches)

    def _for_steps(self, x: Any) -> Any:
        if self._step_dtype == "float64" or not isinstance(x, tf.data.Dataset):
            return x
        if isinstance(x.element_spec, tuple) and is_scaled(x.element_spec[0]):
            return x
        examples = self._units().examples(x, self._step_dtype)
        return of_one_shape(examples, self.distribute_strategy.num_replicas_in_sync)

    def get_config(self) -> dict[str, Any]:
        hint = [part.tolist() for part in (self._hint_Q, self._hint_center) if part is not None]
        weighted = self.encoder is not None and self.encoder._mass is not None
        config = {
            "name": self.name,
            "trainable": self.trainable,
            "format_version": 2 if weighted or self._step_dtype != "float64" else 1,
            "operators": keras.saving.serialize_keras_object(self.operators),
            "basis": None if self.encoder is None else self.encoder.get_config()["basis"],
            "scale": self.scale.tolist(),
            "offset": self.offset.tolist(),
            "time_scale": self.time_scale,
            "names": None if self.names is None else list(self.names),
            "layout": None if self.layout.is_plain else asdict(self.layout),
            "drive_names": None if self.drive_names is None else list(self.drive_names),
            "interpolation": self.interpolation,
            "substeps": self.substeps,
            "l1": self.l1,
            "seed": self._seed,
            "perturbation": self.perturbation,
            "precision": self.precision,
            "hint": hint or None,
            "stability": self.stability,
            # As text, so that Keras reads nothing in it as an object to build.
            "metadata": json.dumps(self.metadata),
        }
        if self.observation is None:
            return config
        fields = {name: part.tolist() for name, part in asdict(self.observation).items()}
        return {**config, "format_version": 3, "observation": fields}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "QuadraticModel":
        options = dict(config)
        if (version := options.pop("format_version")) > FORMAT_VERSION:
            raise ValueError(
                f"This model has format version {version}, but this quadkeras reads up to "
                f"{FORMAT_VERSION}. Install a newer quadkeras."
            )
        options["basis"] = options["basis"] and blank_basis(options["basis"])
        options["layout"] = options.get("layout") and checked_layout(**options["layout"])
        options["observation"] = options.get("observation") and Observation(**config["observation"])
        options["metadata"] = json.loads(options["metadata"])
        return cls(keras.saving.deserialize_keras_object(options.pop("operators")), **options)


def _decoder(basis: Basis | ArrayLike | None, seen: Observation | None) -> Decoder | None:
    """The layer from the system's states to the user's, unless they are the same."""
    if seen is None or not (seen.hidden or seen.feedthrough.any()):
        return None if basis is None else Decoder(basis)
    basis = Basis(np.zeros(seen.measured)) if basis is None else basis
    return Decoder(basis, hidden=seen.hidden, feedthrough=seen.feedthrough)
