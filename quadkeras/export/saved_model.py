"""Writing a SavedModel."""

import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

import tensorflow as tf

from quadkeras.export.endpoints import Endpoints, checked
from quadkeras.export.estimation import Estimation
from quadkeras.export.formats import MANIFEST, entries
from quadkeras.export.functions import Table
from quadkeras.utils.files import FULL_DISK
from quadkeras.utils.typing import Tensor


def write_saved_model(endpoints: Endpoints, metadata: dict[str, Any], folder: Path) -> None:
    """Fill an empty folder, and list in it what was written."""
    table = checked(endpoints.table() | Estimation(endpoints).table(), endpoints.present)
    save_functions(table, endpoints.variables, folder)
    version, files = endpoints.model.format_version, sorted(entries(folder))
    manifest = {"format_version": version, "files": files, **metadata}
    (folder / MANIFEST).parent.mkdir()
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")


def save_functions(table: Table, variables: list[Tensor], folder: Path) -> None:
    """Save each function as a serving signature, and as an attribute that gives its main output."""
    module, signatures = tf.Module(), {}
    module.weights = variables
    for name, (function, specs, output) in table.items():
        whole = _traced(partial(_named, function, output), specs)
        setattr(module, name, _traced(partial(_main, whole, output), specs))
        # Not traced here, since saving would trace it all again.
        signatures[name] = _traced(whole, specs)
    signatures[tf.saved_model.DEFAULT_SERVING_SIGNATURE_DEF_KEY] = signatures["simulate"]
    try:
        with _only_warnings():
            tf.saved_model.save(module, str(folder), signatures)
    except tf.errors.OpError as error:  # TensorFlow keeps only the text of the system's error
        for number in FULL_DISK:
            if os.strerror(number) in error.message:
                raise OSError(number, os.strerror(number)) from error
        raise


def _named(function: Callable[..., Any], output: str | None, *arguments: Tensor) -> Any:
    found = function(*arguments)
    return found if isinstance(found, dict) else {output: found}


def _main(function: Callable[..., Any], output: str | None, *arguments: Tensor) -> Any:
    return function(*arguments) if output is None else function(*arguments)[output]


def _traced(function: Callable[..., Any], specs: list[Any]) -> Any:
    """`function` as a `tf.function`, with the specs' names for its arguments."""

    def named(*arguments: Tensor) -> Any:
        return function(*arguments)

    kind = Parameter.POSITIONAL_OR_KEYWORD
    named.__signature__ = Signature([Parameter(each.name, kind) for each in specs])  # type: ignore[attr-defined]
    return tf.function(named, specs, autograph=False)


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
