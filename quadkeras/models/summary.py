"""Keras's table of layers, for a model that holds them in another order than it calls them."""

from typing import Any

import keras

from quadkeras.layers import RK4, Encoder


class _Stack(keras.Model):
    def __init__(self, name: str, layers: list[keras.Layer]) -> None:
        super().__init__(name=name)
        self.parts = layers
        self.built = True


def print_stack(name: str, layers: list[keras.Layer], *args: Any, **kwargs: Any) -> None:
    """`Model.summary` for these layers, with the operators inside their `RK4`."""

    def symbolic(*shape: int | None) -> keras.KerasTensor:
        return keras.Input(shape, dtype="float64")

    # Keras shows the output shapes of symbolic calls only.
    for layer in layers:
        if isinstance(layer, RK4):
            layer(symbolic(layer.operators.n), symbolic(None))
            layer.operators(symbolic(layer.operators.n))
        else:
            layer(
                symbolic(layer.n_states) if isinstance(layer, Encoder) else symbolic(None, layer.n)
            )
    _Stack(name, layers).summary(*args, **{"expand_nested": True, **kwargs})
