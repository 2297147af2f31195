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
    """Write a SavedModel into an empty folder, with a manifest of its files and `metadata`."""
    table = endpoints.table() | Estimation(endpoints).table()
    save_functions(checked(table, endpoints.present), endpoints.variables, folder)
    manifest = {
        "format_version": endpoints.model.format_version,
        "files": sorted(entries(folder)),
        **metadata,
    }
    (folder / MANIFEST).parent.mkdir()
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")


def save_functions(table: Table, variables: list[Tensor], folder: Path) -> None:
    """Save each function as a serving signature, and as an attribute that gives its main output."""
    module = tf.Module()
    module.weights = variables
    signatures = {}
    for name, (function, specs, output) in table.items():
        all_outputs = _as_tf_function(partial(_outputs_by_name, function, output), specs)
        main_output = _as_tf_function(partial(_main_output, all_outputs, output), specs)
        setattr(module, name, main_output)
        # Not traced here, since saving would trace it all again.
        signatures[name] = _as_tf_function(all_outputs, specs)
    signatures[tf.saved_model.DEFAULT_SERVING_SIGNATURE_DEF_KEY] = signatures["simulate"]
    try:
        with _only_warnings():
            tf.saved_model.save(module, str(folder), signatures)
    except tf.errors.OpError as error:  # TensorFlow keeps only the text of the system's error
        for number in FULL_DISK:
            if os.strerror(number) in error.message:
                raise OSError(number, os.strerror(number)) from error
        raise


def _outputs_by_name(function: Callable[..., Any], output: str | None, *arguments: Tensor) -> Any:
    """Call `function`, and return a dictionary. A lone result gets the name `output`."""
    result = function(*arguments)
    return result if isinstance(result, dict) else {output: result}


def _main_output(function: Callable[..., Any], output: str | None, *arguments: Tensor) -> Any:
    """Call `function`, and return its result of the name `output`, or all if that is None."""
    results = function(*arguments)
    return results if output is None else results[output]


def _as_tf_function(function: Callable[..., Any], specs: list[Any]) -> Any:
    """Wrap `function` in a `tf.function` whose arguments have the names of the `specs`."""

    def named(*arguments: Tensor) -> Any:
        return function(*arguments)

    parameters = [Parameter(spec.name, Parameter.POSITIONAL_OR_KEYWORD) for spec in specs]
    named.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return tf.function(named, specs, autograph=False)


@contextmanager
def _only_warnings() -> Iterator[None]:
    """Keep out TensorFlow's notes on its progress, which name the temporary folder."""
    logger = tf.get_logger()

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    logger.addFilter(is_warning)
    try:
        yield
    finally:
        logger.removeFilter(is_warning)
