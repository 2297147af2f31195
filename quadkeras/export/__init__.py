"""Models in forms that run without this package. Only the writers import TensorFlow."""
