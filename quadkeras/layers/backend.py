"""Importing this loads Keras, and refuses any backend but TensorFlow."""

try:
    import keras

    BACKEND = keras.backend.backend()
except ModuleNotFoundError as error:
    if (BACKEND := str(error.name).partition(".")[0]) not in ("jax", "torch", "openvino"):
        raise

if BACKEND != "tensorflow":
    raise ImportError(
        f"quadkeras needs Keras's TensorFlow backend, but Keras is set to {BACKEND!r}. Set the "
        "environment variable KERAS_BACKEND=tensorflow before Keras is imported."
    )
