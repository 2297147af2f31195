"""A model from the name of a stability class."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis
from quadkeras.layers import CLASSES
from quadkeras.models.model import QuadraticModel
from quadkeras.models.options import class_name


def build_model(
    n: int,
    stability: str = "global",
    *,
    Q: Any = None,
    substeps: int = 1,
    l1: float = 0.0,
    seed: int | None = None,
    basis: Basis | ArrayLike | None = None,
    scale: ArrayLike = 1.0,
    offset: ArrayLike = 0.0,
    time_scale: float = 1.0,
    names: Sequence[str] | None = None,
    perturbation: float = 0.0,
    precision: str = "auto",
) -> QuadraticModel:
    """A Keras model of `n` states that is in a stability class for any weights.

    Example:
        >>> model = build_model(3, stability="trapping")
        >>> model.compile(optimizer="adam")
        >>> history = model.fit(data.windows(steps=1), epochs=4)

    Args:
        n: the number of states; with a basis, of its coordinates, `basis.n`.
        stability: `"global"`, `"trapping"`, `"conserved"`, `"marginal"`, `"local"` or `"none"`.
        Q: None for the class's default, a fixed matrix, or `"trainable"`.

    The other arguments are those of `QuadraticModel`.
    """
    return QuadraticModel(
        CLASSES[class_name(stability)](n, Q=Q, seed=seed),
        substeps=substeps,
        l1=l1,
        seed=seed,
        basis=basis,
        scale=scale,
        offset=offset,
        time_scale=time_scale,
        names=names,
        perturbation=perturbation,
        precision=precision,
    )
