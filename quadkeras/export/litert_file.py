"""Writing a LiteRT file, with one signature a function.

The converter has no public way to add metadata, so this module alone uses private parts of it.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.lite.python import schema_py_generated as schema
from tensorflow.lite.tools import flatbuffer_utils

from quadkeras.export.functions import Functions
from quadkeras.export.saved_model import save_functions


def litert_bytes(functions: Functions, metadata: dict[str, Any], scratch: Path) -> bytes:
    """Return the file's content. The converter reads a SavedModel, which goes in `scratch`."""
    table = functions.table()
    save_functions(table, [], scratch)
    converter = tf.lite.TFLiteConverter.from_saved_model(str(scratch), signature_keys=list(table))
    return with_metadata(converter.convert(), metadata)


def with_metadata(content: bytes, metadata: dict[str, Any]) -> bytes:
    """Return a LiteRT file's `content` with the metadata entry `quadkeras` added."""
    model = flatbuffer_utils.convert_bytearray_to_object(content)
    text = json.dumps(metadata, allow_nan=False)
    buffer = schema.BufferT()
    buffer.data = np.frombuffer(text.encode(), np.uint8)
    entry = schema.MetadataT()
    entry.name = "quadkeras"
    entry.buffer = len(model.buffers)
    model.buffers.append(buffer)
    model.metadata = [*(model.metadata or []), entry]
    return bytes(flatbuffer_utils.convert_object_to_bytearray(model))
