"""What is set for a GPU. None is needed: TensorFlow's own bookkeeping is given two on paper."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.eager import context

import quadkeras as qk
from quadkeras.layers import BoundedStep, Trapping
from quadkeras.layers.devices import allow_memory_growth, without_tf32

config = tf.config.experimental
GPUS = [tf.config.PhysicalDevice(f"/physical_device:GPU:{k}", "GPU") for k in range(2)]


@pytest.fixture
def unused_gpus(monkeypatch):
    """A TensorFlow that has found two GPUs, and has not started them."""
    fresh = context.Context()
    fresh._initialize_physical_devices()
    fresh._physical_devices = list(GPUS)
    fresh._memory_growth_map = dict.fromkeys(GPUS)
    monkeypatch.setattr(context, "_context", fresh)
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH", raising=False)
    return fresh


def growth_after_import():
    allow_memory_growth()
    return [config.get_memory_growth(gpu) for gpu in GPUS]


def test_memory_grows_by_default_and_the_user_may_still_refuse(unused_gpus):
    assert growth_after_import() == [True, True]
    config.set_memory_growth(GPUS[0], False)
    assert config.get_memory_growth(GPUS[0]) is False


def test_the_users_own_growth_setting_holds(unused_gpus):
    config.set_memory_growth(GPUS[1], False)
    assert growth_after_import() == [None, False]


def test_the_users_memory_limit_holds(unused_gpus):
    limit = tf.config.LogicalDeviceConfiguration(memory_limit=1024)
    tf.config.set_logical_device_configuration(GPUS[1], [limit])
    assert growth_after_import() == [None, None]


def test_the_users_environment_holds(unused_gpus, monkeypatch):
    monkeypatch.setenv("TF_FORCE_GPU_ALLOW_GROWTH", "false")
    assert growth_after_import() == [None, None]


def test_gpus_that_are_in_use_are_left_alone(unused_gpus):
    unused_gpus._context_handle = "started"
    try:
        assert growth_after_import() == [None, None]
    finally:
        unused_gpus._context_handle = None


@pytest.mark.parametrize("setting", [False, True])  # the last is TensorFlow's default
def test_tf32_is_off_until_the_last_block_ends(setting):
    config.enable_tensor_float_32_execution(setting)
    first = without_tf32()
    first.__enter__()
    with pytest.raises(KeyboardInterrupt), without_tf32():
        first.__exit__(None, None, None)  # as another thread might
        assert not config.tensor_float_32_execution_enabled()
        raise KeyboardInterrupt
    assert config.tensor_float_32_execution_enabled() == setting


def test_steps_run_without_tf32_and_the_users_code_with_it():
    in_steps = []
    in_callbacks = []

    def squared_error(target, found):
        in_steps.append(config.tensor_float_32_execution_enabled())
        return tf.square(target - found)

    def note(batch, logs):
        in_callbacks.append(config.tensor_float_32_execution_enabled())

    model = qk.build_model(2, "none", weight_dtype="float32")
    model.compile("sgd", run_eagerly=True)
    model._errors = squared_error
    x = np.random.default_rng(0).normal(size=(4, 2))
    callback = keras.callbacks.LambdaCallback(on_train_batch_end=note)
    model.fit(x, -x, validation_data=(x, -x), callbacks=[callback], verbose=0)
    assert in_steps == [False, False]
    assert in_callbacks == [True]


def test_xla_asks_for_full_precision_only_without_tf32():
    def product_as_hlo():
        product = tf.function(lambda a: a @ a, autograph=False, jit_compile=True)
        return product.experimental_get_compiler_ir(tf.ones((2, 2)))(stage="hlo")

    assert "highest" not in product_as_hlo()
    with without_tf32():
        assert "operand_precision={highest,highest}" in product_as_hlo()


def test_a_model_with_a_bounded_step_trains_without_xla():
    start = keras.Input((2,), dtype="float64")
    dt = keras.Input((1,), dtype="float64")
    model = keras.Model([start, dt], BoundedStep(Trapping(2, seed=0))(start, dt))
    with pytest.warns(UserWarning, match="jit_compile"):
        model.compile("sgd", "mse", jit_compile=True)
    assert not model.jit_compile
    loss = model.train_on_batch([np.ones((4, 2)), np.ones((4, 1))], np.zeros((4, 1, 2)))
    assert np.isfinite(loss)
