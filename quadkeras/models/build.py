"""A model from the name of a stability class."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis
from quadkeras.fitting.forms.term_layouts import layout_of_terms
from quadkeras.layers import CLASSES, Driven, Operators
from quadkeras.layers.classes.registry import class_name
from quadkeras.layers.drives import checked_layout
from quadkeras.models.model import QuadraticModel
from quadkeras.models.options import per_state
from quadkeras.utils.typing import Array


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
    terms: str | int | Sequence[str] = "quadratic",
) -> QuadraticModel:
    """Build a Keras model of `n` states that is in a stability class for any weights.

    Example:
        >>> model = build_model(3, stability="trapping")
        >>> model.compile(optimizer="adam")
        >>> history = model.fit(data, epochs=4)

    Args:
        n: the number of states; with a basis, of its coordinates, `basis.n`.
        stability: `"global"`, `"trapping"`, `"conserved"`, `"marginal"`, `"local"`,
            `"positive"`, `"lossless"` or `"none"`; or the name of a class of your own.
        inputs: the `(low, high)` of each input; or their number, for `(−1, 1)` each.
        parameters: the `(low, high)` of each parameter. The class holds throughout.
        bilinear: whether inputs also multiply states.
        Q: None for the class's default, a fixed matrix, or `"trainable"`.
        weight_dtype: `"float32"` for a GPU or TPU: the whole training step is then float32, with
            batches of one shape. The system and its proof stay float64.
        terms: `"quadratic"`, `"linear"`, a degree up to 5, or a list such as `["x", "sin(x)"]`, in
            the `names` and `drive_names`. Beyond the quadratic ones, the class must be `"none"`.

    The other arguments are those of `QuadraticModel`.

    Returns:
        The model, with random weights. It is not yet compiled.
    """
    layout = checked_layout(n, inputs, parameters, bilinear)
    own_names = names or (basis.names if isinstance(basis, Basis) else None)
    layout, keep = layout_of_terms(terms, layout, own_names, drive_names)
    of_layer = layout.normalised().rescaled(1 / per_state("scale", scale, layout.n))
    if layout.is_plain:
        layer_class = CLASSES[class_name(stability)]
        size = n if layout.is_quadratic else of_layer
        layer = layer_class(size, Q=Q, seed=seed, weight_dtype=weight_dtype)
    else:
        layer = Driven(stability, of_layer, Q=Q, seed=seed, weight_dtype=weight_dtype)
    if not keep.all():
        _keep_only(layer, keep, offset)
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


def _keep_only(layer: Operators, keep: Array, offset: ArrayLike) -> None:
    """Hold all other terms of a layer at 0, or refuse if its class needs some of those."""
    if np.any(offset):
        raise ValueError("An offset would mix your terms with others. Leave it out.")
    wanted = np.broadcast_to(keep, layer.mask.shape)
    layer.prune(wanted)
    if layer.mask.numpy()[~wanted].any():
        raise ValueError(
            f"The class {layer.stability!r} needs terms that are not in the list, such as each "
            "state's own damping. Add those, or use the class 'none'."
        )
