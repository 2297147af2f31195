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
from quadkeras.models.batches import (
    Batch,
    in_memory,
    of_one_shape,
    slices_of,
    split,
    windows_of,
    with_time_as_input,
)
from quadkeras.models.full_batch import FullBatchOptimizer, run_epochs
from quadkeras.models.loss import mean_error, penalty, perturbed
from quadkeras.models.metrics import Metrics, entry_errors
from quadkeras.models.options import working_precision
from quadkeras.models.schedule import cycle_of
from quadkeras.models.units import SCALED, is_scaled
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Tensor

# Noise in its start biases the fit of a single step. Ten steps remove most of that.
WINDOW = 10
WINDOWS_A_BATCH = 256


class Trainer(BuiltBeforeFit, keras.Model):
    """The loss, the training steps and their data, in the precision of the `operators`' weights.

    `QuadraticModel` adds the options, `_units` and `_predicted`.
    """

    optimizer: Any
    train_function: Any
    # Writes an optimizer's latest iterate to the layers. See `_defer_write`.
    _deferred_write: Callable[[], None] | None = None

    def __init__(self, operators: Operators, seed: int | None, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        self.operators = operators
        self._step_dtype = operators._weight_dtype
        self._seed = None if seed is None else whole("seed", seed, 0)
        self._draws = keras.random.SeedGenerator(self._seed)
        self._in_scope = tf.distribute.has_strategy()
        self._mean_loss = keras.metrics.Mean(name="loss", dtype=self._step_dtype)
        self._errors = entry_errors(None)
        self._user_metrics = Metrics()

    @property
    def operators(self) -> Operators:
        """The stability layer, which holds all the trainable weights."""
        self._write_deferred()
        if "operators" not in self.__dict__:
            raise AttributeError("operators")
        return self.__dict__["operators"]

    @operators.setter
    def operators(self, layer: Operators) -> None:
        # Under the same name, because a saved file's paths follow the names of the attributes.
        self.__dict__["operators"] = layer

    @property
    def layers(self) -> list[keras.Layer]:
        """As in Keras."""
        self._write_deferred()
        return super().layers

    @property
    def weights(self) -> list[keras.Variable]:
        """As in Keras."""
        self._write_deferred()
        return super().weights

    @property
    def variables(self) -> list[keras.Variable]:
        """As in Keras."""
        self._write_deferred()
        return super().variables

    @property
    def metrics(self) -> list[keras.Metric]:
        """The mean loss, and the metrics that `compile` was given."""
        return [self._mean_loss, *self._user_metrics.all]

    def compile(self, optimizer: Any = "adam", loss: Any = None, **kwargs: Any) -> None:
        """As in Keras. `loss` is the mean square by default, or another mean over entries."""
        if isinstance(optimizer, FullBatchOptimizer):
            # It brings its own loss and has nothing to trace, so Keras has nothing to set up.
            self.optimizer = optimizer
            self.compiled = True
            return
        errors = entry_errors(loss)
        plain_metrics = kwargs.pop("metrics", None)
        weighted_metrics = kwargs.pop("weighted_metrics", None)
        with self._scope():
            metrics = Metrics(
                keras.tree.flatten(plain_metrics or []), keras.tree.flatten(weighted_metrics or [])
            )
        is_float64 = self._step_dtype == "float64"
        if metrics.all and not is_float64:
            raise ValueError(
                "With float32 weights a step sees only scaled, padded batches, so leave "
                "metrics out. Compute them from model.predict."
            )
        if is_float64 and isinstance(optimizer, str) and optimizer.lower() == "adam":
            optimizer = adam()
        super().compile(optimizer=optimizer, **kwargs)
        self._errors = errors
        self._user_metrics = metrics
        own_arguments = {
            "metrics": plain_metrics,
            "weighted_metrics": weighted_metrics,
            "loss": loss,
        }
        # Inside a function, where Keras does not track them as parts of the model.
        self._compiled_with = partial(keras.saving.serialize_keras_object, own_arguments)

    def get_compile_config(self) -> dict[str, Any]:
        """Return the arguments of `compile`, to be saved. A full-batch optimizer is not saved."""
        if not self.compiled or isinstance(self.optimizer, FullBatchOptimizer):
            return {}
        return {**super().get_compile_config(), **self._compiled_with()}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Compile with saved arguments, and make the variables for the saved optimizer's state."""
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
        layer = self.operators
        units = self._units()
        dtype = self._step_dtype
        scaled, target = units.example(x, y, dtype)
        batch = Batch(**scaled[SCALED])
        table = layer._table_in(dtype)
        if y_pred is None:
            if training and self.perturbation and batch.dt is not None:
                batch = batch._replace(state=perturbed(batch.state, self.perturbation, self._draws))
            precision = working_precision(self.precision, layer.n, dtype) if training else None
            predicted = units.seen(batch, self._predicted(batch, table, precision))
        else:
            predicted = tf.cast(units.targets(x, y_pred), dtype)
        loss = mean_error(self._errors, predicted, target, sample_weight)
        if training and self._gauge is not None:
            self._gauge.add(batch, target)
        if self.l1:
            loss += penalty(table, layer.layout, self.l1)
        return loss

    def compute_metrics(
        self, x: Any, y: Tensor, y_pred: Tensor, sample_weight: Tensor = None
    ) -> dict[str, Tensor]:
        """Add a batch to the metrics, and return their values."""
        self._user_metrics.update(y, y_pred, sample_weight)
        return self.get_metrics_result()

    def train_step(self, data: Any) -> dict[str, Tensor]:
        """Take one gradient step on a batch, and return the logs."""
        x, y, weight = keras.utils.unpack_x_y_sample_weight(data)
        with tf.GradientTape() as tape:
            loss = self.compute_loss(x, y, sample_weight=weight, training=True)
            replica_loss = self.optimizer.scale_loss(loss / replicas.count())
        gradients = tape.gradient(replica_loss, self.trainable_weights)
        self.optimizer.apply(_finite_or_zero(gradients), self.trainable_weights)
        return self._logs(loss, data)

    def test_step(self, data: Any) -> dict[str, Tensor]:
        """Evaluate a batch, and return the logs."""
        x, y, weight = keras.utils.unpack_x_y_sample_weight(data)
        loss = self.compute_loss(x, y, sample_weight=weight, training=False)
        return self._logs(loss, data)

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
        optimizer = getattr(self, "optimizer", None)
        if isinstance(optimizer, FullBatchOptimizer):
            return run_epochs(self, x, **kwargs)

        data = (x, y, kwargs.pop("sample_weight", None))
        held_out = kwargs.get("validation_data")
        if in_memory(x):
            held_out_share = kwargs.pop("validation_split", 0)
            if held_out_share and held_out is None:
                data, held_out = split(data, held_out_share)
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
        self._write_deferred()
        data = (x, y, kwargs.pop("sample_weight", None))
        batches = self._batches(data, batch_size, window)
        return super().evaluate(self._for_steps(batches), None, None, *args, **kwargs)

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        """As in Keras, but arrays stay float64."""
        self._write_deferred()
        if in_memory(x):
            x = slices_of((x,), batch_size)
        return super().predict(x, batch_size, *args, **kwargs)

    def make_train_function(self, force: bool = False) -> Any:
        """As in Keras, with one trace for each form of batch."""
        return self._make_step_function("train", super().make_train_function, force)

    def make_test_function(self, force: bool = False) -> Any:
        """As in Keras, with one trace for each form of batch."""
        return self._make_step_function("test", super().make_test_function, force)

    def _defer_write(self, write: Callable[[], None] | None) -> None:
        """Have `write` set the weights when they are next read, in place of any earlier one.

        Finding a class's weights for an iterate costs as much as a small Gauss–Newton step does,
        and in most fits nobody reads them.
        """
        self.__dict__["_deferred_write"] = write  # Keras's own `__setattr__` is slow

    def _write_deferred(self) -> None:
        """Bring the weights up to date."""
        write = self._deferred_write
        if write is not None:
            self._defer_write(None)
            with tf.init_scope():  # the reader may be tracing a graph
                write()

    def _forget_training(self) -> None:
        """Drop the optimizer and all that training has set, as if the model were new."""
        took_gradient_steps = self.train_function is not None
        self.optimizer = None
        self.compiled = False
        if took_gradient_steps:
            self.train_function = None
            self.steps_per_execution = 1
            self.l1 = 0.0
            self.perturbation = 0.0
            self.reset_metrics()
            self._draws.state.assign(keras.random.SeedGenerator(self._seed).state)
            self._retrace()

    def _batches(self, data: Any, size: int | None, window: int, shuffle: bool = False) -> Any:
        """Return `x` or `(x, y, weights)` as a data set, if `x` is arrays or `Trajectories`."""
        parts = data if isinstance(data, tuple | list) else [data]
        x, *targets_and_weights = parts
        if in_memory(x):
            seed = None
            if shuffle and self.distribute_strategy.num_replicas_in_sync > 1:
                # Each worker takes its slice of every batch, so all must shuffle alike.
                seed = int(self.optimizer.iterations.numpy())
            return slices_of(parts, size, shuffle, seed)
        if any(part is not None for part in targets_and_weights):
            raise ValueError(
                "Trajectories and data sets hold their own targets. Leave y out, and sample_weight "
                "too, or give x as arrays."
            )
        if isinstance(x, Trajectories):
            x = with_time_as_input(x) if self.operators.layout.timed else x
            return windows_of(x, self.observation, window, size or WINDOWS_A_BATCH, self._seed or 0)
        return x

    def _for_steps(self, x: Any) -> Any:
        """Return the data set `x` as the steps take it: in float32, scaled and of one shape."""
        if self._step_dtype == "float64" or not isinstance(x, tf.data.Dataset):
            return x
        if isinstance(x.element_spec, tuple) and is_scaled(x.element_spec[0]):
            return x
        examples = self._units().examples(x, self._step_dtype)
        return of_one_shape(examples, self.distribute_strategy.num_replicas_in_sync)

    def _make_step_function(self, kind: str, make_stock: Callable[[bool], Any], force: bool) -> Any:
        """Set the function that runs steps, with one of Keras's own for each form of batch.

        A single one would forget the ranks once it had met two, and then check no shape.

        Args:
            kind: `"train"` or `"test"`.
            make_stock: Keras's method that makes such a function, and sets it on the model.
            force: whether to replace one that there is.
        """
        name = f"{kind}_function"
        if getattr(self, name) is not None and not force:
            return getattr(self, name)
        distributed = replicas.step_function(self, getattr(self, f"{kind}_step"))
        traced: dict[tuple[bool, str], Callable[[Any], Any]] = {}

        def new_stock_function() -> Callable[[Any], Any]:
            present = getattr(self, name)
            make_stock(True)
            stock = getattr(self, name)
            setattr(self, name, present)
            return stock

        @without_tf32()
        def execute(batches: Any) -> Any:
            if not hasattr(batches, "element_spec"):  # `train_on_batch` gives a plain generator
                batches = list(batches)
                parts = batches
            elif self._in_scope:
                return distributed(batches)
            else:
                parts = batches.element_spec
            ranks = tf.nest.map_structure(_rank, parts)
            is_unpruned = self.operators._is_unpruned()
            form = (is_unpruned, repr(ranks))
            if form not in traced:
                traced[form] = new_stock_function()
            with self.operators._as_unpruned() if is_unpruned else nullcontext():
                return traced[form](batches)

        setattr(self, name, execute)
        return execute

    def _scope(self) -> AbstractContextManager[Any]:
        """Return the scope of the strategy in which the model was built, if there was one."""
        return self.distribute_strategy.scope() if self._in_scope else nullcontext()

    def _logs(self, loss: Tensor, data: Any) -> dict[str, Tensor]:
        """Add a batch and its `loss` to the metrics, and return their values."""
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
        self.test_function = None
        self.predict_function = None


def adam(**options: Any) -> keras.optimizers.Adam:
    """Return Adam in float64. Python floats as betas would be rounded in the bias correction."""
    return keras.optimizers.Adam(beta_1=np.float64(0.9), beta_2=np.float64(0.999), **options)


def _rank(part: Any) -> int | None:
    """Return the number of axes of a tensor or its specification, if that is known."""
    return tf.TensorShape(getattr(part, "shape", None)).rank


def _finite_or_zero(gradients: Sequence[Tensor]) -> list[Tensor]:
    """Return the gradients, or zeros if their squares overflow on any replica.

    One overflow would stay in the optimizer's moments for ever.
    """
    squares = tf.add_n([tf.nn.l2_loss(gradient) for gradient in gradients])
    finite = tf.math.is_finite(replicas.total(squares) * replicas.count())
    return [tf.where(finite, gradient, tf.zeros((), gradient.dtype)) for gradient in gradients]


def _all_missing(y: Tensor) -> Tensor:
    """Return which rows of the targets `y` are all NaN."""
    return tf.reduce_all(tf.math.is_nan(y), axis=list(range(1, len(y.shape))))
