"""Importing this loads Keras quietly, and refuses any backend but TensorFlow."""

from quadkeras.utils.quiet import quiet_tensorflow_import

try:
    with quiet_tensorflow_import():
        import keras

    BACKEND = keras.backend.backend()
except ModuleNotFoundError as error:
    BACKEND = str(error.name).partition(".")[0]
    if BACKEND not in ("jax", "torch", "openvino"):
        raise

if BACKEND != "tensorflow":
    raise ImportError(
        f"quadkeras needs Keras's TensorFlow backend, but Keras is set to {BACKEND!r}. Set the "
        "environment variable KERAS_BACKEND=tensorflow before Keras is imported."
    )

# Only now, since it imports TensorFlow.
from quadkeras.layers.devices import allow_memory_growth

allow_memory_growth()
