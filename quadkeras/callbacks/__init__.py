"""Callbacks of the paper's training protocol. Both count in steps, not epochs."""

import quadkeras.layers  # noqa: F401  (checks the backend before Keras loads)
from quadkeras.callbacks.cyclic_lr import CyclicLR
from quadkeras.callbacks.sparsity_threshold import SparsityThreshold

__all__ = ["CyclicLR", "SparsityThreshold"]
