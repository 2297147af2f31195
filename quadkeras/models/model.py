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

from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.export.formats import checked_request
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.writing import write
from quadkeras.io.keras_file import FORMAT_VERSION
from quadkeras.io.saved_limits import checked_observation
from quadkeras.layers import RK4, Decoder, Encoder, Guard, Operators
from quadkeras.layers.classes.registry import class_name
from quadkeras.layers.coordinates import blank_basis
from quadkeras.layers.drives import checked_layout, driven_rhs
from quadkeras.layers.stepping.rk4 import Plan
from quadkeras.models.batches import Batch, as_batch, of_one_shape, windows_of
from quadkeras.models.cancellation import restored
from quadkeras.models.loss import mean_error, penalty, perturbed
from quadkeras.models.options import (
    Option,
    checked_hint,
    checked_names,
    checked_units,
    per_state,
    precision_name,
    working_precision,
)
from quadkeras.models.scaling import Gauge, units_for
from quadkeras.models.summary import Stack
from quadkeras.models.training import Float64Model
from quadkeras.models.units import SCALED, Units, is_scaled
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.driven import System, labelled, transform_any
from quadkeras.systems.guard import GuardField
from quadkeras.systems.layout import Layout
from quadkeras.systems.noise import uninformed
from quadkeras.systems.observation import Observation
from quadkeras.systems.signals import checked_interpolation
from quadkeras.utils.arguments import non_negative, positive, whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Array, Tensor

# Noise in its start biases the fit of a single step. Ten steps remove most of that.
WINDOW, WINDOWS_A_BATCH = 10, 256


@keras.saving.register_keras_serializable("quadkeras")
class QuadraticModel(Float64Model):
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
        guard: GuardField | None = None,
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
        self.l1 = l1
        self.perturbation, self.precision = perturbation, precision
        self._hint_Q: Array | None
        self._hint_center: Array | None
        self._hint_Q, self._hint_center = checked_hint(hint, n)
        own = stability in (None, operators.stability)
        self.stability = operators.stability if own else class_name(stability)
        self.metadata = dict(metadata or {})
        self._seed = None if seed is None else whole("seed", seed, 0)
        self._draws = keras.random.SeedGenerator(self._seed)
        unscaled = self.time_scale == 1 and (self.scale == 1).all() and not self.offset.any()
        self._gauge = Gauge(self._step_dtype) if unscaled else None
        # The digest of weights that are known to be a random start.
        self._fresh: int | None = None
        self.built = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "metadata":
            # Keras would swap the dict and its lists for tracked copies.
            object.__setattr__(self, name, value)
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
        return self._observation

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
        moved = transform_any(self.operators.system(), *units)
        if isinstance(moved, QuadraticSystem):
            pruned = not self.operators.mask.numpy().all()
            moved = restored(moved, self.operators.constraints, self.scale, self.offset, pruned)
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
        seen = self.observation
        inputs, is_own = len(self.layout.inputs), self.encoder is None
        held = seen or uninformed(self.offset, self.offset, self.scale, inputs)
        basis = Basis(np.zeros(held.measured)) if self.encoder is None else self.encoder.basis()
        table = transform_any(self.operators.system(), layout=self.layout).coefficients
        names = self.metadata.get("names") or (is_own and self.names) or ()
        labels = self.interpolation, tuple(names[: basis.n_states])
        guard = None if self.guard is None else self.guard.numbers
        parts = basis, held, seen is not None, *labels, guard, self.operators.constraints.positive
        return Snapshot(self.system(), table, self.scale, self.offset, self.time_scale, *parts)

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
        self._retrace()

    def fit(
        self,
        x: Any = None,
        y: Any = None,
        batch_size: int | None = None,
        *args: Any,
        window: int = WINDOW,
        **kwargs: Any,
    ) -> Any:
        """As in Keras. `x` and `validation_data` may also be `Trajectories`.

        Those are cut into windows of `window` steps, and their inputs delayed as `observation`
        says. The model takes their `interpolation`. If it is fresh from `build_model`, without
        units of its own, it first adapts to them.
        """
        if isinstance(held_out := kwargs.get("validation_data"), Trajectories):
            size = kwargs.pop("validation_batch_size", batch_size)
            kwargs["validation_data"] = self._windows(held_out, None, window, size)
        if isinstance(x, Trajectories):
            batches = self._windows(x, y, window, batch_size)
            if self._gauge is not None and self._fresh == self._digest():
                self.adapt(x)
            if x.inputs is not None:
                self.interpolation = x.interpolation
            x, batch_size = batches.repeat() if kwargs.get("steps_per_epoch") else batches, None
        history = super().fit(x, y, batch_size, *args, **kwargs)
        if self._gauge is not None:
            self._gauge.warn()
        return history

    def evaluate(
        self,
        x: Any = None,
        y: Any = None,
        batch_size: int | None = None,
        *args: Any,
        window: int = WINDOW,
        **kwargs: Any,
    ) -> Any:
        """As in Keras. `x` may also be `Trajectories`, as in `fit`."""
        if isinstance(x, Trajectories):
            x, batch_size = self._windows(x, y, window, batch_size), None
        return super().evaluate(x, y, batch_size, *args, **kwargs)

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
        batch, table = Batch(**scaled[SCALED]), layer._table_in(dtype)
        if y_pred is None:
            if training and self.perturbation and batch.dt is not None:
                batch = batch._replace(state=perturbed(batch.state, self.perturbation, self._draws))
            precision = working_precision(self.precision, layer.n, dtype) if training else None
            found = self._predicted(batch, table, precision)
            found = found if units.measured == layer.n else found[..., : units.measured]
        else:
            found = tf.cast(units.targets(x, y_pred), dtype)
        loss = mean_error(self._errors, found, target, sample_weight)
        if training and self._gauge is not None:
            self._gauge.add(batch, target)
        return loss + penalty(table, layer.layout, self.l1) if self.l1 else loss

    def _predicted(self, batch: Batch, table: Tensor, precision: str | None = None) -> Tensor:
        """The layer's states after each step, or without `dt` their time derivatives."""
        (w, dt, u, p, *_), layout = batch, self.operators.layout
        if dt is not None:
            return self._stepper(w, dt, u, p, plan=Plan(table, precision))
        rates = partial(driven_rhs, table, layout, inputs=u, parameters=p)
        return (
            rates(w) if self.guard is None else self.guard._around(tf.cast(w, table.dtype), rates)
        )

    def _windows(self, data: Trajectories, y: Any, steps: int, size: int | None) -> Any:
        if y is not None:
            raise ValueError("Trajectories hold their own targets. Leave y out.")
        return windows_of(data, self.observation, steps, size or WINDOWS_A_BATCH, self._seed or 0)

    def _digest(self) -> int:
        return hash(b"".join(weight.numpy().tobytes() for weight in self.operators.weights))

    def _units(self) -> Units:
        drives = self.layout.drive_scales / self.operators.layout.drive_scales
        units = self.scale, self.offset, self.time_scale, drives
        return Units(self.layout, self.encoder, *units, self.observation)

    def _shortcut(self) -> Any:
        return self.operators._as_unpruned() if self.operators._is_unpruned() else None

    def _for_steps(self, x: Any) -> Any:
        if self._step_dtype == "float64" or not isinstance(x, tf.data.Dataset):
            return x
        if isinstance(x.element_spec, tuple) and is_scaled(x.element_spec[0]):
            return x
        examples = self._units().examples(x, self._step_dtype)
        return of_one_shape(examples, self.distribute_strategy.num_replicas_in_sync)

    def get_config(self) -> dict[str, Any]:
        hint = [part.tolist() for part in (self._hint_Q, self._hint_center) if part is not None]
        config = {
            "name": self.name,
            "trainable": self.trainable,
            "format_version": self._format_version(),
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
        if self.observation is not None:
            config["observation"] = {k: v.tolist() for k, v in asdict(self.observation).items()}
        if self.guard is not None:
            config["guard"] = self.guard.numbers.to_dict()
        return config

    def _format_version(self) -> int:
        """The oldest that holds the model."""
        form = set() if self.encoder is None else set(json.loads(self.encoder._layout))
        newer = form - {"states", "features", "rank", "names", "mass"}
        needs = {
            4: self.guard is not None or self.operators.constraints.positive or newer,
            3: self.observation is not None,
            2: "mass" in form or self._step_dtype != "float64",
        }
        return next((version for version, needed in needs.items() if needed), 1)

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
        options["guard"] = options.get("guard") and GuardField(**config["guard"])
        options["metadata"] = json.loads(options["metadata"])
        return cls(keras.saving.deserialize_keras_object(options.pop("operators")), **options)


def _decoder(basis: Basis | ArrayLike | None, seen: Observation | None) -> Decoder | None:
    """The layer from the system's states to the user's, unless they are the same."""
    if seen is None or not (seen.hidden or seen.feedthrough.any()):
        return None if basis is None else Decoder(basis)
    basis = Basis(np.zeros(seen.measured)) if basis is None else basis
    return Decoder(basis, hidden=seen.hidden, feedthrough=seen.feedthrough)
