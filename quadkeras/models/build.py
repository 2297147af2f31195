"""A model from the name of a stability class."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis
from quadkeras.layers import CLASSES, Driven
from quadkeras.layers.classes.registry import class_name
from quadkeras.layers.drives import checked_layout
from quadkeras.models.model import QuadraticModel


def build_model(
    n: int,
    stability: str = "global",
    *,
    inputs: Any = (),
    parameters: Any = (),
    bilinear: bool = False,
    Q: Any = None,
    substeps: int = 1,
    l1: float = 0.0,
    seed: int | None = None,
    basis: Basis | ArrayLike | None = None,
    scale: ArrayLike = 1.0,
    offset: ArrayLike = 0.0,
    time_scale: float = 1.0,
    names: Sequence[str] | None = None,
    drive_names: Sequence[str] | None = None,
    interpolation: str = "linear",
    perturbation: float = 0.0,
    precision: str = "auto",
    weight_dtype: str = "float64",
) -> QuadraticModel:
    """Build a Keras model of `n` states that is in a stability class for any weights.

    Example:
        >>> model = build_model(3, stability="trapping")
        >>> model.compile(optimizer="adam")
        >>> history = model.fit(data, epochs=4)

    Args:
        n: the number of states; with a basis, of its coordinates, `basis.n`.
        stability: `"global"`, `"trapping"`, `"conserved"`, `"marginal"`, `"local"`,
            `"positive"` or `"none"`; or the name of a class of your own.
        inputs: the `(low, high)` of each input; or their number, for `(−1, 1)` each.
        parameters: the `(low, high)` of each parameter. The class holds throughout.
        bilinear: whether inputs also multiply states.
        Q: None for the class's default, a fixed matrix, or `"trainable"`.
        weight_dtype: `"float32"` for a GPU or TPU: the whole training step is then float32, with
            batches of one shape. The system and its proof stay float64.

    The other arguments are those of `QuadraticModel`.

    Returns:
        The model, with random weights. It is not yet compiled.
    """
    layout = checked_layout(n, inputs, parameters, bilinear)
    if layout.is_plain:
        layer_class = CLASSES[class_name(stability)]
        layer = layer_class(n, Q=Q, seed=seed, weight_dtype=weight_dtype)
    else:
        layer = Driven(stability, layout.normalised(), Q=Q, seed=seed, weight_dtype=weight_dtype)
    model = QuadraticModel(
        layer,
        layout=layout,
        drive_names=drive_names,
        interpolation=interpolation,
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
    # While the weights are still these, `fit` may set the model's units from its data.
    model._fresh = model.operators._fingerprint()
    return model
