"""`fit`, `evaluate` and `predict` without Keras's detours through float32."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.layers.keras_internals import BuiltBeforeFit
from quadkeras.models import replicas
from quadkeras.models.metrics import Metrics, entry_errors
from quadkeras.models.schedule import cycle_of
from quadkeras.utils.typing import Tensor

KERAS_BATCH_SIZE = 32
METRIC_KEYS = "metrics", "weighted_metrics"


class Float64Model(BuiltBeforeFit, keras.Model):
    """A model whose own `compute_loss(x, y)` is trained on and logged in `step_dtype`."""

    def __init__(self, step_dtype: str = "float64", **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        self._step_dtype = step_dtype
        self._in_scope = tf.distribute.has_strategy()
        self._mean_loss = keras.metrics.Mean(name="loss", dtype=step_dtype)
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
        self, x: Any = None, y: Any = None, batch_size: int | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        if _in_memory(x):
            data = _float64(x, y, kwargs.pop("sample_weight", None))
            split = kwargs.pop("validation_split", 0.0)
            if split and kwargs.get("validation_data") is None:
                data, kwargs["validation_data"] = _split(data, split)
            # Each worker takes its slice of every batch, so all must shuffle alike.
            alone = self.distribute_strategy.num_replicas_in_sync == 1
            seed = None if alone else int(self.optimizer.iterations.numpy())
            x, y = _batches(data, batch_size, kwargs.get("shuffle", True), seed), None
            if kwargs.get("steps_per_epoch"):
                x = x.repeat()
        held_out = kwargs.get("validation_data")
        if isinstance(held_out, tuple | list):
            size = kwargs.pop("validation_batch_size", None) or batch_size
            kwargs["validation_data"] = _batches(_float64(*held_out), size)
        if held_out is not None:
            kwargs["validation_data"] = self._for_steps(kwargs["validation_data"])
        # A data set shuffles itself, and Keras warns unless told so.
        if isinstance(x, tf.data.Dataset):
            kwargs["shuffle"] = False
        optimizer = getattr(self, "optimizer", None)
        if optimizer is not None and not optimizer.built:
            with self._scope():  # TensorFlow would trace a step twice if it created variables
                optimizer.build(self.trainable_weights)
        try:
            return super().fit(self._for_steps(x), y, batch_size, *args, **kwargs)
        except TypeError as error:
            if "not settable" not in str(error) or cycle_of(optimizer) is None:
                raise
            raise ValueError(
                "CyclicLR has given the optimizer a schedule, so ReduceLROnPlateau or "
                "LearningRateScheduler cannot set its rate. Use only one of these callbacks, and "
                "compile again. The weights trained so far are kept."
            ) from error

    def evaluate(
        self, x: Any = None, y: Any = None, batch_size: int | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        if _in_memory(x):
            x, y = _batches(_float64(x, y, kwargs.pop("sample_weight", None)), batch_size), None
        return super().evaluate(self._for_steps(x), y, batch_size, *args, **kwargs)

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        if _in_memory(x):
            x = _batches(_float64(x), batch_size)
        return super().predict(x, batch_size, *args, **kwargs)

    def _for_steps(self, x: Any) -> Any:
        """The data of `fit` or `evaluate`, as the steps should get them."""
        return x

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

        def execute(batches: Any) -> Any:
            # `train_on_batch` gives a plain generator.
            if is_plain := not hasattr(batches, "element_spec"):
                batches = list(batches)
            elif self._in_scope:
                return shared(batches)
            parts = batches if is_plain else batches.element_spec
            ranks = tf.nest.map_structure(_rank, parts)
            shortcut = self._shortcut()
            if (key := (shortcut is None, repr(ranks))) not in traced:
                present = getattr(self, name)
                make_stock(True)
                traced[key] = getattr(self, name)
                setattr(self, name, present)
            with shortcut or nullcontext():
                return traced[key](batches)

        shared = replicas.step_function(self, step)
        setattr(self, name, execute)
        return execute

    def _shortcut(self) -> AbstractContextManager[None] | None:
        """A context in which a simpler step is traced, while that step is valid."""
        return None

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


def _in_memory(x: Any) -> bool:
    return all(hasattr(part, "__array__") for part in keras.tree.flatten(x))


def _float64(*parts: Any) -> tuple[Any, ...]:
    given = tuple(part for part in parts if part is not None)
    return keras.tree.map_structure(lambda array: np.asarray(array, dtype=np.float64), given)


def _split(data: tuple[Any, ...], fraction: float) -> tuple[Any, Any]:
    count = len(keras.tree.flatten(data)[0])
    cut = int(count * (1 - fraction))
    if not 0 < cut < count:
        raise ValueError(f"validation_split={fraction} leaves one part of {count} samples empty.")
    head = keras.tree.map_structure(lambda array: array[:cut], data)
    return head, keras.tree.map_structure(lambda array: array[cut:], data)


def _batches(
    data: tuple[Any, ...], size: int | None, shuffle: bool = False, seed: int | None = None
) -> tf.data.Dataset:
    samples = tf.data.Dataset.from_tensor_slices(data)
    return (samples.shuffle(len(samples), seed) if shuffle else samples).batch(
        size or KERAS_BATCH_SIZE
    )
