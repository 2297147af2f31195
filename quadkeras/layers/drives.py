"""The arguments that give a layer its inputs and parameters."""

from typing import Any

import numpy as np

from quadkeras.systems.layout import Layout, Ranges
from quadkeras.systems.saved_layout import with_general_terms
from quadkeras.utils.arguments import whole


def checked_layout(
    n: int, inputs: Any = (), parameters: Any = (), bilinear: Any = False, **general: Any
) -> Layout:
    """Return the layout for the arguments of `Driven`, or for those in a saved config."""
    if isinstance(inputs, int | np.integer):
        inputs = [(-1.0, 1.0)] * whole("inputs", inputs, 0)
    input_ranges = _ranges("inputs", inputs)
    parameter_ranges = _ranges("parameters", parameters)
    if bilinear and not input_ranges:
        raise ValueError("Bilinear terms multiply inputs. Give inputs, or leave bilinear out.")
    n = whole("n, the number of states,", n)
    return with_general_terms(Layout(n, input_ranges, parameter_ranges, bool(bilinear)), **general)


def _ranges(name: str, value: Any) -> Ranges:
    try:
        pairs = np.array(() if value is None else value, dtype=np.float64)
    except (TypeError, ValueError):
        pairs = np.array(np.nan)
    if not pairs.size:
        return ()
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all() or (np.diff(pairs) < 0).any():
        raise ValueError(
            f"{name} must be a list of finite ranges (low, high), such as [(0.0, 1.0)], "
            f"but got {value!r}."
        )
    return tuple((low, high) for low, high in pairs.tolist())
