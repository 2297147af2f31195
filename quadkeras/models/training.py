"""`fit`, `evaluate` and `predict` without Keras's detours through float32."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.models import replicas
from quadkeras.utils.typing import Tensor

KERAS_BATCH_SIZE = 32


class Float64Model(keras.Model):
    """A model whose own `compute_loss(x, y)` is trained on and logged in `step_dtype`."""

    def __init__(self, step_dtype: str = "float64", **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        self._step_dtype = step_dtype
        self._mean_loss = keras.metrics.Mean(name="loss", dtype=step_dtype)

    @property
    def distribute_strategy(self) -> Any:
        if hasattr(getattr(self, "optimizer", None), "fit_step"):
            return replicas.Undistributed()
        return super().distribute_strategy

    @property
    def metrics(self) -> list[keras.Metric]:
        return [self._mean_loss, *(metric for metric in super().metrics if metric.name != "loss")]

    def compile(self, optimizer: Any = "adam", loss: Any = None, **kwargs: Any) -> None:
        """As in Keras. The loss is built in."""
        if loss not in (None, "mse", "mean_squared_error"):
            raise ValueError(
                "This model brings its own mean-square loss, so leave `loss` out. For another "
                "loss, put quadkeras.layers.RK4 in a Keras model of your own."
            )
        if self._step_dtype != "float64":
            if kwargs.get("metrics") or kwargs.get("weighted_metrics"):
                raise ValueError(
                    "With float32 weights a step sees only scaled, padded batches, so leave "
                    "metrics out. Compute them from model.predict."
                )
        elif isinstance(optimizer, str) and optimizer.lower() == "adam":
            # Python floats would be rounded to float32 in the bias correction.
            optimizer = keras.optimizers.Adam(beta_1=np.float64(0.9), beta_2=np.float64(0.999))
        super().compile(optimizer=optimizer, **kwargs)

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)

    def train_step(self, data: Any) -> dict[str, Tensor]:
        """One gradient step; or the optimizer's `fit_step(model, batch)`, if it has one."""
        if hasattr(self.optimizer, "fit_step"):
            return self._logs(self.optimizer.fit_step(self, data), data)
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
        self._build_optimizer()
        return super().fit(self._for_steps(x), y, batch_size, *args, **kwargs)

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

    def _build_optimizer(self) -> None:
        """TensorFlow would trace a step twice if it created variables."""
        optimizer = getattr(self, "optimizer", None)
        if optimizer is not None and not optimizer.built and self._distribute_strategy is None:
            optimizer.build(self.trainable_weights)

    def _make_function(self, step_function: Any) -> Any:
        stock = super()._make_function(step_function)
        if self.distribute_strategy is not self._distribute_strategy:
            return stock
        shared = replicas.step_function(self, step_function)
        # `train_on_batch` gives a plain generator.
        return lambda batches: (shared if hasattr(batches, "element_spec") else stock)(batches)

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        # Keras would average the replicas' slices of a batch, which fails if they are unequal.
        if self._distribute_strategy is not None:
            with self._distribute_strategy.scope():
                self._symbolic_build(data_batch=data_batch or self._first_slice(iterator))

    def _first_slice(self, iterator: Any) -> Any:
        """A batch to build metrics from. Taking one changes the order of the later ones."""
        if self._compile_metrics is None or self._compile_metrics.built:
            return None
        _, _, batches = next(iter(iterator))
        return self.distribute_strategy.experimental_local_results(next(batches))[0]

    def _logs(self, loss: Tensor, data: Any) -> dict[str, Tensor]:
        x, y, weight = keras.utils.unpack_x_y_sample_weight(data)
        loss = tf.cast(tf.convert_to_tensor(loss, dtype_hint=tf.float64), self._step_dtype)
        rows = tf.shape(y)[0]
        if self._step_dtype != "float64":  # padding does not count
            rows = tf.reduce_sum(tf.cast(~_all_missing(y), tf.int32))
        mean = replicas.total(loss) / replicas.count()
        self._mean_loss.update_state(mean, tf.cast(rows, loss.dtype))
        if len(self.metrics) > 1:
            return self.compute_metrics(x, y, self(x), weight)
        return self.get_metrics_result()

    def _retrace(self) -> None:
        """Make a changed option take effect, also in the middle of a `fit`."""
        if self.train_function is not None:
            self.make_train_function(force=True)
        self.test_function = self.predict_function = None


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
