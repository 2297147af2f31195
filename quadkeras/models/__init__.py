"""The Keras model. Importing this package is all that `keras.saving.load_model` needs."""

import quadkeras.layers  # noqa: F401  (checks the backend before Keras loads)

# A model saved after training with CyclicLR names its schedule.
from quadkeras.models import schedule  # noqa: F401
from quadkeras.models.build import build_model
from quadkeras.models.model import QuadraticModel

__all__ = ["QuadraticModel", "build_model"]
