"""All that this package assumes of Keras beyond its public interface. Each part has a test."""

import traceback
from typing import Any

# The modules from which a model is traced for conversion to LiteRT.
LITERT_MODULES = ("keras.src.export.litert", "tensorflow.lite.")


def converting_to_litert() -> bool:
    """Whether the caller is being traced for LiteRT, which has no float64. Keras tells no layer."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return any(str(module).startswith(LITERT_MODULES) for module in modules)


class BuiltBeforeFit:
    """For a model that needs no batch to build itself from.

    Under a strategy Keras would average the replicas' slices of one, which fails if they differ.
    """

    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        pass
