"""Writing a SavedModel."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import Parameter, Signature
from pathlib import Path

import tensorflow as tf

from quadkeras.export.endpoints import Endpoints
from quadkeras.files import PathLike, atomic_folder
from quadkeras.typing import Tensor

FORMAT_VERSION = 1
MANIFEST = "assets.extra/quadkeras.json"


def write_saved_model(endpoints: Endpoints, path: PathLike) -> None:
    """Write the folder `path` whole or not at all. Only an earlier export is replaced."""
    with atomic_folder(path, is_export) as folder, _only_warnings():
        module, signatures = tf.Module(), {}
        module.weights = endpoints.variables
        for name, (function, specs, output) in endpoints.table().items():
            traced = tf.function(_named(function, specs), specs, autograph=False)
            setattr(module, name, traced)
            signatures[name] = tf.function(
                lambda *args, traced=traced, output=output: {output: traced(*args)},
                autograph=False,
            ).get_concrete_function(*specs)
        signatures[tf.saved_model.DEFAULT_SERVING_SIGNATURE_DEF_KEY] = signatures["simulate"]
        tf.saved_model.save(module, str(folder), signatures)
        manifest = {"format_version": FORMAT_VERSION, "files": sorted(_files(folder))}
        (folder / MANIFEST).parent.mkdir()
        (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")


def is_export(folder: Path) -> bool:
    """Whether `folder` holds an export, and nothing that was added to it since."""
    try:
        written = json.loads((folder / MANIFEST).read_text())["files"]
        return _files(folder) <= {MANIFEST, *written}
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _named(function: Callable[..., Tensor], specs: list[tf.TensorSpec]) -> Callable[..., Tensor]:
    """`function` with the specs' names for its arguments, so that callers may use keywords."""

    def named(*arguments: Tensor) -> Tensor:
        return function(*arguments)

    kind = Parameter.POSITIONAL_OR_KEYWORD
    named.__signature__ = Signature([Parameter(each.name, kind) for each in specs])  # type: ignore[attr-defined]
    return named


@contextmanager
def _only_warnings() -> Iterator[None]:
    """Keep out TensorFlow's notes on its progress, which name the temporary folder."""
    logger = tf.get_logger()

    def matters(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    logger.addFilter(matters)
    try:
        yield
    finally:
        logger.removeFilter(matters)


def _files(folder: Path) -> set[str]:
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir()}
