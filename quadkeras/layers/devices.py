"""The two defaults of TensorFlow on a GPU that this package changes: memory, and TF32."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import tensorflow as tf

_config = tf.config.experimental

# How many `without_tf32` blocks are open, in all threads, and the setting that the first found.
_open_blocks = 0
_tf32_before = True
_LOCK = threading.Lock()


def allow_memory_growth() -> None:
    """Have TensorFlow take a GPU's memory as it needs it, and not all at once.

    Nothing changes if the user has said how to allocate on any GPU, or has already used one.
    """
    if "TF_FORCE_GPU_ALLOW_GROWTH" in os.environ:
        return
    gpus = tf.config.list_physical_devices("GPU")
    for gpu in gpus:
        has_growth_setting = _config.get_memory_growth(gpu) is not None
        has_memory_limit = tf.config.get_logical_device_configuration(gpu) is not None
        if has_growth_setting or has_memory_limit:
            return
    with suppress(RuntimeError):  # the devices are in use, so it is too late
        for gpu in gpus:
            _config.set_memory_growth(gpu, True)


@contextmanager
def without_tf32() -> Iterator[None]:
    """Give float32 matrix products their full precision inside the block.

    On a GPU they would round their factors to TF32's 10 bits, and a lossless `H` would then be
    lossless only to about 1e-3. TensorFlow has just one switch, for the whole process, which it
    reads when it runs or compiles a product. The last block to end puts back the user's setting.
    """
    global _open_blocks, _tf32_before
    with _LOCK:
        if _open_blocks == 0:
            _tf32_before = _config.tensor_float_32_execution_enabled()
            _config.enable_tensor_float_32_execution(False)
        _open_blocks += 1
    try:
        yield
    finally:
        with _LOCK:
            _open_blocks -= 1
            if _open_blocks == 0:
                _config.enable_tensor_float_32_execution(_tf32_before)
