"""The trainable form of a quadratic system, with its coordinates."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.arguments import non_negative, positive, whole
from quadkeras.coordinates import Basis
from quadkeras.export import DrivenEndpoints, Endpoints, proof_to_keep, write_saved_model
from quadkeras.files import PathLike
from quadkeras.layers import Decoder, Encoder, Operators
from quadkeras.layers.classes import class_name
from quadkeras.layers.coordinates import blank_basis
from quadkeras.layers.drives import check_drives, checked_layout, driven_rhs, driven_roll_out
from quadkeras.layers.products import check_states, rhs
from quadkeras.layers.rollout import roll_out
from quadkeras.models.batches import Batch, as_batch, mean_square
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
from quadkeras.systems.driven import System, system_from, transform_any
from quadkeras.systems.layout import Layout
from quadkeras.systems.signals import checked_interpolation
from quadkeras.typing import Array, Tensor

FORMAT_VERSION = 1


@keras.saving.register_keras_serializable("quadkeras")
class QuadraticModel(Float64Model):
    """An `Operators` layer with coordinates, time stepping and a loss.

    The user's `x` has the system's coordinates `z = basis.encode(x)`. The layer sees
    `w = (z − offset) / scale` and the time `t / time_scale`.

    `{"state": (batch, N), "dt": (batch, steps)}` gives the states `(batch, steps, N)` by RK4.
    States alone give their time derivative. The loss is the mean square error in `w`, over the
    targets that are not NaN, plus `l1 · mean|H|`. With a `Driven` layer the dictionary also holds
    `"inputs"` and `"parameters"`, shaped as for `RK4` or for the layer.

    Args:
        operators: the layer, which is shared and not copied.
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
        hint: tuple[ArrayLike, ArrayLike] | None = None,
        stability: str | None = None,
        metadata: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not isinstance(operators, Operators):
            raise TypeError(f"Expected a layer such as GloballyStable(n), but got {operators!r}.")
        n = operators.n
        self.operators = operators
        self.encoder = None if basis is None else Encoder(basis)
        self.decoder = None if basis is None else Decoder(basis)
        if self.encoder is not None and (size := self.encoder.n) != n:
            raise ValueError(f"The basis has {size} coordinates, so n must be {size} and not {n}.")
        if names is None and isinstance(basis, Basis):
            names = basis.names
        self.scale, self.offset = per_state("scale", scale, n), per_state("offset", offset, n)
        if (self.scale <= 0).any():
            raise ValueError(f"scale must be above 0, but got {scale!r}.")
        self.time_scale = positive("time_scale", time_scale)
        self.names = checked_names(names, n, "states")
        self.layout = checked_units(layout, operators.layout)
        units = self.layout.drive_scales / operators.layout.drive_scales
        self._input_units, self._parameter_units = np.split(units, [len(self.layout.inputs)])
        self.drive_names = checked_names(drive_names, len(units), "inputs and parameters")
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

    def system(self) -> System:
        """The system in `z` and the user's time, with hints for `certify`."""
        units = self.scale, self.offset, self.time_scale, self.layout
        moved = transform_any(self.operators.system(), *units)
        Q, center = (
            (self._hint_Q, self._hint_center) if moved.Q is None else (moved.Q, moved.center)
        )
        return system_from(
            moved.coefficients, self.layout, self.drive_names, names=self.names, Q=Q, center=center
        )

    def export(
        self,
        filepath: PathLike,
        format: str = "tf_saved_model",
        verbose: Any = None,
        *,
        method: str = "auto",
        substeps: int | None = None,
    ) -> None:
        """Write a SavedModel with `simulate`, `encode`, `decode`, `rhs` and `step`, silently.

        Args:
            method: `"bounded"` keeps a global, conserved, marginal or trapping proof for every
                `dt`; `"rk4"` keeps none; `"auto"` is the first if `certify` finds such a proof.
                A model with inputs or parameters has only the second.
            substeps: a fixed number for each interval. By default they are sized for accuracy.
        """
        if format != "tf_saved_model":
            raise ValueError(f"Cannot export as {format!r}. Leave format out for a SavedModel.")
        units = self.scale, self.offset, self.time_scale
        layers = self.operators, self.encoder, self.decoder
        proof = proof_to_keep(self.system(), method)
        driven = partial(DrivenEndpoints, self.layout, self.interpolation == "hold")
        kind = Endpoints if self.layout.is_plain else driven
        write_saved_model(kind(*layers, *units, proof, substeps), filepath)

    def call(self, inputs: Any) -> Tensor:
        state, dt, *_ = batch = as_batch(inputs)
        w = self._advance(self.operators.coefficients(), self._scaled(state), batch)
        z = w * (self.scale / self.time_scale) if dt is None else w * self.scale + self.offset
        if self.decoder is None:
            return z
        return self.decoder.slopes(z) if dt is None else self.decoder(z)

    def compute_loss(
        self,
        x: Any = None,
        y: Tensor = None,
        y_pred: Tensor = None,
        sample_weight: Tensor = None,
        training: bool = False,
    ) -> Tensor:
        """The loss on inputs `x` and targets `y`. It predicts for itself unless given `y_pred`."""
        if y is None:
            raise ValueError("The data hold no targets. Pass data.windows(...), or both x and y.")
        state, dt, *_ = batch = as_batch(x)
        table = self.operators.coefficients()
        rate_at = state if dt is None else None
        if y_pred is None:
            w = self._scaled(state)
            if training and self.perturbation and dt is not None:
                noise = keras.random.normal(tf.shape(w), dtype="float64", seed=self._draws)
                w += self.perturbation * tf.norm(w, axis=-1, keepdims=True) * noise
            predicted = self._advance(table, w, batch, training)
        else:
            predicted = self._scaled(y_pred, rate_at)
        loss = mean_square(predicted, self._scaled(y, rate_at), sample_weight)
        if self.l1:
            layout = self.layout
            weights = (layout.degrees[0] == 2) * (self.l1 / layout.n**3 / layout.blocks)
            loss += tf.reduce_sum(tf.abs(table) * weights)
        return loss

    def _advance(self, table: Tensor, w: Tensor, batch: Batch, training: bool = False) -> Tensor:
        layout, (_, dt, u, p) = self.operators.layout, batch
        check_drives(layout, u, p)
        u = None if u is None else tf.cast(u, tf.float64) / self._input_units
        p = None if p is None else tf.cast(p, tf.float64) / self._parameter_units
        if dt is None:
            return rhs(table, w) if layout.is_plain else driven_rhs(table, layout, w, u, p)
        dt = tf.cast(dt, tf.float64) / self.time_scale
        if not layout.is_plain:
            return driven_roll_out(table, layout, w, dt, u, p, self.substeps)
        precision = working_precision(self.precision, layout.n) if training else "float64"
        return roll_out(table, w, dt, self.substeps, precision, fixed_start=training)

    def _scaled(self, x: Tensor, rate_at: Tensor = None) -> Tensor:
        """States, or time derivatives at the states `rate_at`, as the layer sees them."""
        if self.encoder is None:
            z = tf.cast(x, tf.float64)
        else:
            z = self.encoder(x) if rate_at is None else self.encoder.slopes(rate_at, x)
        check_states(z, self.operators.n)
        if rate_at is not None:
            return z * (self.time_scale / self.scale)
        z = z - self.offset if self.offset.any() else z
        return z / self.scale if (self.scale != 1).any() else z

    def get_config(self) -> dict[str, Any]:
        hint = [part.tolist() for part in (self._hint_Q, self._hint_center) if part is not None]
        return {
            "name": self.name,
            "trainable": self.trainable,
            "format_version": FORMAT_VERSION,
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
        options["metadata"] = json.loads(options["metadata"])
        return cls(keras.saving.deserialize_keras_object(options.pop("operators")), **options)
