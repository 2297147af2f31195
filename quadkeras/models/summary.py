"""Keras's table of layers, for a model that holds them in another order than it calls them."""

import keras

from quadkeras.layers import RK4, Decoder, Encoder, Guard


class Stack(keras.Model):
    """The layers in the order in which data pass them, with the operators inside their `RK4`."""

    def __init__(
        self, name: str, encoder: Encoder | None, step: RK4, decoder: Decoder | None
    ) -> None:
        super().__init__(name=name)
        # Keras nests what has `layers`. On a layer that is saved, this would move the weights.
        operators = step.operators
        inner = operators
        if step.guard is not None:
            inner = Guard(operators, step.guard.numbers, name="guard")
            inner.layers = [operators]
            inner(_symbolic(operators.n))
        self.encoder = encoder
        self.step = RK4(inner, name="rk4")
        self.decoder = decoder
        self.step.layers = [inner]
        self.built = True
        # Keras shows the output shapes of symbolic calls only.
        operators(_symbolic(operators.n))
        states = self.step(_symbolic(operators.n), _symbolic(None))
        if encoder is not None:
            encoder(_symbolic(encoder.n_states))
        if decoder is not None:
            decoder(states)


def _symbolic(size: int | None) -> keras.KerasTensor:
    return keras.Input((size,), dtype="float64")
