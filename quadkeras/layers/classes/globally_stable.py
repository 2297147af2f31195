"""Globally asymptotically stable systems."""

import keras

from quadkeras.layers.classes.dissipative import Dissipative
from quadkeras.systems.constraints import Constraints


@keras.saving.register_keras_serializable("quadkeras")
class GloballyStable(Dissipative):
    """`y' = (J − R + S(y)) Q y`, where `y = x − center`: every start goes to the centre.

    `J` and `S(y) = Σ y_i S_i` are skew, and `R` is positive definite, for any weights.
    This is gasMI of Goyal, Pontes Duff and Benner (arXiv 2308.13819), with a margin in `R`.

    Args:
        n: the number of states.
        Q: None for the identity, a fixed matrix, or `"trainable"`.
        seed: for the random start.
    """

    stability = "global"
    constraints = Constraints(lossless=True, damping="definite", equilibrium=True)
