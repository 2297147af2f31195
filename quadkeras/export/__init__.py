"""Models in forms that run without this package."""

from quadkeras.export.driven_endpoints import DrivenEndpoints
from quadkeras.export.endpoints import Endpoints
from quadkeras.export.methods import proof_to_keep
from quadkeras.export.saved_model import is_export, write_saved_model

__all__ = ["DrivenEndpoints", "Endpoints", "is_export", "proof_to_keep", "write_saved_model"]
