"""The stability classes by name."""

from typing import Any

from quadkeras.layers.classes.conserved import Conserved
from quadkeras.layers.classes.globally_stable import GloballyStable
from quadkeras.layers.classes.locally_stable import LocallyStable
from quadkeras.layers.classes.marginal import Marginal
from quadkeras.layers.classes.operators import Operators
from quadkeras.layers.classes.trapping import Trapping
from quadkeras.layers.classes.unconstrained import Unconstrained
from quadkeras.utils.arguments import one_of

CLASSES: dict[str, type[Operators]] = {
    layer.stability: layer
    for layer in (Unconstrained, LocallyStable, GloballyStable, Trapping, Marginal, Conserved)
}


def class_name(stability: Any) -> str:
    """`stability`, if it names a stability class."""
    return one_of("stability", stability, CLASSES)
