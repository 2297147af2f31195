"""The stability classes by name."""

from typing import Any, TypeVar

import keras

from quadkeras.layers.classes.conserved import Conserved
from quadkeras.layers.classes.globally_stable import GloballyStable
from quadkeras.layers.classes.locally_stable import LocallyStable
from quadkeras.layers.classes.lossless import Lossless
from quadkeras.layers.classes.marginal import Marginal
from quadkeras.layers.classes.operators import Operators
from quadkeras.layers.classes.positive import Positive
from quadkeras.layers.classes.trapping import Trapping
from quadkeras.layers.classes.unconstrained import Unconstrained
from quadkeras.systems.constraints import Constraints
from quadkeras.utils.arguments import one_of

_BUILT_IN = (
    Unconstrained,
    LocallyStable,
    GloballyStable,
    Trapping,
    Marginal,
    Conserved,
    Positive,
    Lossless,
)
# These values of `stability` ask for a choice among the classes.
_RESERVED_NAMES = ("auto", "bounded")
CLASSES: dict[str, type[Operators]] = {layer.stability: layer for layer in _BUILT_IN}
Layer = TypeVar("Layer", bound=type[Operators])


def register(layer: Layer) -> Layer:
    """A decorator that makes a subclass of `Operators` a stability class, under its `stability`.

    The name then works in `build_model`, and models that hold the layer save and load.
    """
    if not _is_stability_class(layer):
        raise TypeError(
            f"{layer!r} is no stability class. Derive it from Operators, and give it a name as "
            "`stability` and a `Constraints` as `constraints`."
        )
    name = layer.stability
    # A class may replace itself, as when a notebook's cell runs again.
    holder = CLASSES.get(name, layer)
    if name in _RESERVED_NAMES or holder.__name__ != layer.__name__ or holder in _BUILT_IN:
        raise ValueError(f"The name {name!r} is taken. Give {layer.__name__} another `stability`.")

    # Keras gives the bare name of a class that has not been registered with it.
    if keras.saving.get_registered_name(layer) == layer.__name__:
        keras.saving.register_keras_serializable("quadkeras_extension")(layer)
    CLASSES[name] = layer
    return layer


def _is_stability_class(layer: Any) -> bool:
    """Return whether `layer` subclasses `Operators`, with constraints and a name of its own."""
    if not (isinstance(layer, type) and issubclass(layer, Operators)):
        return False
    has_own_name = isinstance(vars(layer).get("stability"), str)
    return has_own_name and isinstance(getattr(layer, "constraints", None), Constraints)


def class_name(stability: Any) -> str:
    """Return `stability` if it names a stability class, and else raise a `ValueError`."""
    try:
        return one_of("stability", stability, CLASSES)
    except ValueError as error:
        hint = "For a class of your own, first import the module that registers it."
        raise ValueError(f"{error} {hint}") from None
