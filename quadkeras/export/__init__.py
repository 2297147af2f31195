"""Models in forms that run without this package."""

from quadkeras.export.endpoints import Endpoints
from quadkeras.export.saved_model import is_export, write_saved_model

__all__ = ["Endpoints", "is_export", "write_saved_model"]
