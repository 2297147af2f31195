"""Systems whose energy never rises."""

import keras

from quadkeras.layers.classes.dissipative import Dissipative
from quadkeras.systems.constraints import Constraints


@keras.saving.register_keras_serializable("quadkeras")
class Marginal(Dissipative):
    """`y' = (J − R + S(y)) Q y`, where `y = x − center`: `V = yᵀ Q y` never rises.

    `R = L Lᵀ` has no margin, so some directions may be undamped, as the magnetic modes are in a
    plasma with viscosity and no resistivity. This is gasMI of Goyal, Pontes Duff and Benner
    (arXiv 2308.13819), with a semidefinite `R`.

    Args:
        n: the number of states.
        Q: None for the identity, a fixed matrix, or `"trainable"`.
        seed: for the random start.
    """

    stability = "marginal"
    constraints = Constraints(lossless=True, damping="semidefinite", equilibrium=True)
