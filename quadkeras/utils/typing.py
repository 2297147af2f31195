"""Type aliases shared across the package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# TensorFlow ships no type information; the alias still tells a reader what is meant.
Tensor = Any
