"""A `QuadraticModel` as the config in a `.keras` file, and back."""

import json
from dataclasses import asdict
from typing import Any

import keras

from quadkeras.io.keras_file import FORMAT_VERSION
from quadkeras.io.saved_limits import check_version
from quadkeras.layers.coordinates import blank_basis
from quadkeras.layers.drives import checked_layout
from quadkeras.systems.guard import GuardField
from quadkeras.systems.observation import Observation

# The attributes that JSON holds as they are.
_PLAIN = "name trainable time_scale interpolation substeps l1 perturbation precision stability"


def config_of(model: Any) -> dict[str, Any]:
    """The model's arguments, in the oldest format version that holds them."""
    model._write_deferred()
    config = {
        "format_version": _version(model),
        **{name: getattr(model, name) for name in _PLAIN.split()},
        "operators": keras.saving.serialize_keras_object(model.operators),
        "basis": None if model.encoder is None else model.encoder.get_config()["basis"],
        "scale": model.scale.tolist(),
        "offset": model.offset.tolist(),
        "names": None if model.names is None else list(model.names),
        "layout": None if model.layout.is_plain else model.layout._arguments(),
        "drive_names": None if model.drive_names is None else list(model.drive_names),
        "seed": model._seed,
        "hint": model._hint and [part.tolist() for part in model._hint],
        # As text, so that Keras reads nothing in it as an object to build.
        "metadata": json.dumps(model.metadata),
    }
    if model.observation is not None:
        config["observation"] = {k: v.tolist() for k, v in asdict(model.observation).items()}
    if model.guard is not None:
        config["guard"] = model.guard.numbers.to_dict()
    return config


def config_for_weights(model: Any) -> dict[str, Any]:
    """The whole config of a `.keras` file, without the fit's record and its excerpts of data."""
    saved = keras.saving.serialize_keras_object(model)
    saved.pop("compile_config", None)
    saved["config"]["metadata"] = json.dumps({"names": model.metadata.get("names")})
    return saved


def arguments_of(config: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `config_of`. The basis is blank, for the saved weights to fill."""
    options = dict(config)
    check_version(options.pop("format_version"), FORMAT_VERSION)
    return options | {
        "operators": keras.saving.deserialize_keras_object(config["operators"]),
        "basis": config["basis"] and blank_basis(config["basis"]),
        "layout": config.get("layout") and checked_layout(**config["layout"]),
        "observation": config.get("observation") and Observation(**config["observation"]),
        "guard": config.get("guard") and GuardField(**config["guard"]),
        "metadata": json.loads(config["metadata"]),
    }


def _version(model: Any) -> int:
    form = set() if model.encoder is None else set(json.loads(model.encoder._layout))
    newer = form - {"states", "features", "rank", "names", "mass"}
    needs = {
        5: not model.layout.is_quadratic,
        4: model.guard is not None or model.operators.constraints.positive or newer,
        3: model.observation is not None,
        2: "mass" in form or model._step_dtype != "float64",
    }
    return next((version for version, needed in needs.items() if needed), 1)
