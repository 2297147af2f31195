"""A `.weights.h5` file that also says which model its weights belong to.

Keras writes only the numbers. With the model's config beside them, `load` needs nothing else.
"""

import json
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from quadkeras.utils import limits

SUFFIX = ".weights.h5"
# The attribute of the file's root that holds the config. Keras's `load_weights` ignores it.
_CONFIG = "quadkeras_model"


def add_config(file: Path, config: dict[str, Any]) -> None:
    """Put a model's `config`, as in a `.keras` file, into the file of its weights."""
    import h5py

    with h5py.File(file, "r+") as root:
        root.attrs[_CONFIG] = json.dumps(config)


def write_keras_file(file: Path, target: Path) -> None:
    """Write the model of a weights `file` as the `.keras` file `target`, which is yet unchecked."""
    import h5py

    with limits.parsing(SUFFIX), h5py.File(file, "r") as root:
        config = root.attrs.get(_CONFIG)
    if not isinstance(config, str):
        raise limits.Refusal(
            "It holds weights, but not the model that they belong to. Build that model, and call "
            "its load_weights."
        )
    with ZipFile(target, "w") as archive:
        archive.writestr("config.json", config)
        archive.writestr("metadata.json", "{}")
        archive.writestr("model.weights.h5", file.read_bytes())
