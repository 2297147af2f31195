"""Optional dependencies."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} need the package {module.partition('.')[0]}. "
            f'Install it with `pip install ".[{extra}]"` in a clone of quadkeras.'
        ) from error
