"""How a `QuadraticModel` trains, without Keras's detours through float32."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.data import Trajectories
from quadkeras.layers import Operators
from quadkeras.layers.devices import without_tf32
from quadkeras.layers.keras_internals import BuiltBeforeFit
from quadkeras.models import replicas
from quadkeras.models.batches import Batch, in_memory, of_one_shape, slices_of, split, windows_of
from quadkeras.models.loss import mean_error, penalty, perturbed
from quadkeras.models.metrics import Metrics, entry_errors
from quadkeras.models.options import working_precision
from quadkeras.models.schedule import cycle_of
from quadkeras.models.units import SCALED, is_scaled
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Tensor

# Noise in its start biases the fit of a single step. Ten steps remove most of that.
WINDOW, WINDOWS_A_BATCH = 10, 256
METRIC_KEYS = "metrics", "weighted_metrics"


class Trainer(BuiltBeforeFit, keras.Model):
    """The loss, the steps and their data, all in the precision of the `operators`' weights.

    The model adds the options, the `_units`, and the layers that give what is `_predicted`.
    """

    def __init__(self, operators: Operators, seed: int | None, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        self.operators, self._step_dtype = operators, operators._weight_dtype
        self._seed = None if seed is None else whole("seed", seed, 0)
        self._draws = keras.random.SeedGenerator(self._seed)
        self._in_scope = tf.distribute.has_strategy()
        self._mean_loss = keras.metrics.Mean(name="loss", dtype=self._step_dtype)
        self._errors, self._user_metrics = entry_errors(None), Metrics()

    @property
    def metrics(self) -> list[keras.Metric]:
        return [self._mean_loss, *self._user_metrics.all]

    def compile(self, optimizer: Any = "adam", loss: Any = None, **kwargs: Any) -> None:
        """As in Keras. `loss` is the mean square by default, or another mean over entries."""
        errors, given = entry_errors(loss), {key: kwargs.pop(key, None) for key in METRIC_KEYS}
        with self._scope():
            metrics = Metrics(*(keras.tree.flatten(each or []) for each in given.values()))
        if self._step_dtype != "float64":
            if metrics.all:
                raise ValueError(
                    "With float32 weights a step sees only scaled, padded batches, so leave "
                    "metrics out. Compute them from model.predict."
                )
        elif isinstance(optimizer, str) and optimizer.lower() == "adam":
            optimizer = adam()
        super().compile(optimizer=optimizer, **kwargs)
        self._errors, self._user_metrics = errors, metrics
        self._compiled_with = partial(keras.saving.serialize_keras_object, {**given, "loss": loss})

    def get_compile_config(self) -> dict[str, Any]:
        return {**super().get_compile_config(), **self._compiled_with()} if self.compiled else {}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)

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

    def compute_metrics(
        self, x: Any, y: Tensor, y_pred: Tensor, sample_weight: Tensor = None
    ) -> dict[str, Tensor]:
        self._user_metrics.update(y, y_pred, sample_weight)
        return self.get_metrics_result()

    def train_step(self, data: Any) -> dict[str, Tensor]:
        x, y, weight = keras.utils.unpack_x_y_sample_weight(data)
        with tf.GradientTape() as tape:
            loss = self.compute_loss(x, y, sample_weight=weight, training=True)
            share = self.optimizer.scale_loss(loss / replicas.count())
        gradients = tape.gradient(share, self.trainable_weights)
        self.optimizer.apply(_finite_or_zero(gradients), self.trainable_weights)
        return self._logs(loss, data)

    def test_step(self, data: Any) -> dict[str, Tensor]:
        x, y, weight = keras.utils.unpack_x_y_sample_weight(data)
        return self._logs(self.compute_loss(x, y, sample_weight=weight, training=False), data)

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
        data, held_out = (x, y, kwargs.pop("sample_weight", None)), kwargs.get("validation_data")
        if in_memory(x) and (share := kwargs.pop("validation_split", 0)) and held_out is None:
            data, held_out = split(data, share)
        batches = self._batches(data, batch_size, window, kwargs.get("shuffle", True))
        if batches is not x and kwargs.get("steps_per_epoch"):
            batches = batches.repeat()
        if isinstance(x, Trajectories):
            self._meet(x)
        if held_out is not None:
            size = kwargs.pop("validation_batch_size", None) or batch_size
            kwargs["validation_data"] = self._for_steps(self._batches(held_out, size, window))
        # A data set shuffles itself, and Keras warns unless told so.
        if isinstance(batches, tf.data.Dataset):
            kwargs["shuffle"] = False
        optimizer = getattr(self, "optimizer", None)
        if optimizer is not None and not optimizer.built:
            with self._scope():  # TensorFlow would trace a step twice if it created variables
                optimizer.build(self.trainable_weights)
        try:
            history = super().fit(self._for_steps(batches), None, None, *args, **kwargs)
        except TypeError as error:
            if "not settable" not in str(error) or cycle_of(optimizer) is None:
                raise
            raise ValueError(
                "CyclicLR has given the optimizer a schedule, so ReduceLROnPlateau or "
                "LearningRateScheduler cannot set its rate. Use only one of these callbacks, and "
                "compile again. The weights trained so far are kept."
            ) from error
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
        batches = self._batches((x, y, kwargs.pop("sample_weight", None)), batch_size, window)
        return super().evaluate(self._for_steps(batches), None, None, *args, **kwargs)

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        x = slices_of((x,), batch_size) if in_memory(x) else x
        return super().predict(x, batch_size, *args, **kwargs)

    def _batches(self, data: Any, size: int | None, window: int, shuffle: bool = False) -> Any:
        """`x` or `(x, y, weights)` as a data set, if `x` is arrays or `Trajectories`."""
        x, *others = parts = data if isinstance(data, tuple | list) else [data]
        if in_memory(x):
            # Each worker takes its slice of every batch, so all must shuffle alike.
            alike = shuffle and self.distribute_strategy.num_replicas_in_sync > 1
            seed = int(self.optimizer.iterations.numpy()) if alike else None
            return slices_of(parts, size, shuffle, seed)
        if any(part is not None for part in others):
            raise ValueError(
                "Trajectories and data sets hold their own targets. Leave y out, and sample_weight "
                "too, or give x as arrays."
            )
        if isinstance(x, Trajectories):
            return windows_of(x, self.observation, window, size or WINDOWS_A_BATCH, self._seed or 0)
        return x

    def _for_steps(self, x: Any) -> Any:
        """A float32 step gets its batches scaled already, and all of one shape."""
        if self._step_dtype == "float64" or not isinstance(x, tf.data.Dataset):
            return x
        if isinstance(x.element_spec, tuple) and is_scaled(x.element_spec[0]):
            return x
        examples = self._units().examples(x, self._step_dtype)
        return of_one_shape(examples, self.distribute_strategy.num_replicas_in_sync)

    def make_train_function(self, force: bool = False) -> Any:
        return self._make("train", super().make_train_function, force)

    def make_test_function(self, force: bool = False) -> Any:
        return self._make("test", super().make_test_function, force)

    def _make(self, kind: str, make_stock: Callable[[bool], Any], force: bool) -> Any:
        """Set the function that runs steps, with one of Keras's own for each form of batch.

        A single one would forget the ranks once it had met two, and then check no shape.
        """
        name, step = f"{kind}_function", getattr(self, f"{kind}_step")
        if getattr(self, name) is not None and not force:
            return getattr(self, name)
        traced: dict[tuple[bool, str], Callable[[Any], Any]] = {}

        @without_tf32()
        def execute(batches: Any) -> Any:
            # `train_on_batch` gives a plain generator.
            if is_plain := not hasattr(batches, "element_spec"):
                batches = list(batches)
            elif self._in_scope:
                return shared(batches)
            parts = batches if is_plain else batches.element_spec
            ranks = tf.nest.map_structure(_rank, parts)
            unpruned = self.operators._is_unpruned()
            if (key := (unpruned, repr(ranks))) not in traced:
                present = getattr(self, name)
                make_stock(True)
                traced[key] = getattr(self, name)
                setattr(self, name, present)
            with self.operators._as_unpruned() if unpruned else nullcontext():
                return traced[key](batches)

        shared = replicas.step_function(self, step)
        setattr(self, name, execute)
        return execute

    def _scope(self) -> AbstractContextManager[Any]:
        return self.distribute_strategy.scope() if self._in_scope else nullcontext()

    def _logs(self, loss: Tensor, data: Any) -> dict[str, Tensor]:
        x, y, weight = keras.utils.unpack_x_y_sample_weight(data)
        loss = tf.cast(loss, self._step_dtype)
        rows = tf.shape(y)[0]
        if self._step_dtype != "float64":  # padding does not count
            rows = tf.reduce_sum(tf.cast(~_all_missing(y), tf.int32))
        mean = replicas.total(loss) / replicas.count()
        self._mean_loss.update_state(mean, tf.cast(rows, loss.dtype))
        if self._user_metrics.all:
            return self.compute_metrics(x, y, self(x), weight)
        return self.get_metrics_result()

    def _retrace(self) -> None:
        """Make a changed option take effect, also in the middle of a `fit`."""
        if self.train_function is not None:
            self.make_train_function(force=True)
        self.test_function = self.predict_function = None


def adam(**options: Any) -> keras.optimizers.Adam:
    """Adam in float64. Its betas as Python floats would be rounded in the bias correction."""
    return keras.optimizers.Adam(beta_1=np.float64(0.9), beta_2=np.float64(0.999), **options)


def _rank(part: Any) -> int | None:
    return tf.TensorShape(getattr(part, "shape", None)).rank


def _finite_or_zero(gradients: Sequence[Tensor]) -> list[Tensor]:
    """One overflow would stay in the optimizer's moments for ever. They hold squares."""
    squares = tf.add_n([tf.nn.l2_loss(gradient) for gradient in gradients])
    finite = tf.math.is_finite(replicas.total(squares) * replicas.count())
    return [tf.where(finite, gradient, tf.zeros((), gradient.dtype)) for gradient in gradients]


def _all_missing(y: Tensor) -> Tensor:
    return tf.reduce_all(tf.math.is_nan(y), axis=list(range(1, len(y.shape))))
