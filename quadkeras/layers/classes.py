"""The stability classes by name."""

from typing import Any

from quadkeras.arguments import one_of
from quadkeras.layers.conserved import Conserved
from quadkeras.layers.globally_stable import GloballyStable
from quadkeras.layers.locally_stable import LocallyStable
from quadkeras.layers.marginal import Marginal
from quadkeras.layers.operators import Operators
from quadkeras.layers.trapping import Trapping
from quadkeras.layers.unconstrained import Unconstrained

CLASSES: dict[str, type[Operators]] = {
    layer.stability: layer
    for layer in (Unconstrained, LocallyStable, GloballyStable, Trapping, Marginal, Conserved)
}


def class_name(stability: Any) -> str:
    """`stability`, if it names a stability class."""
    return one_of("stability", stability, CLASSES)
