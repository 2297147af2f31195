"""A `QuadraticModel` as the config in a `.keras` file, and back."""

import json
from typing import Any

import keras

from quadkeras.io.keras_file import FORMAT_VERSION
from quadkeras.io.saved_limits import check_version
from quadkeras.layers.coordinates import blank_basis
from quadkeras.layers.drives import checked_layout
from quadkeras.systems.guard import GuardField
from quadkeras.systems.observation import Observation, as_json

# The attributes that JSON holds as they are.
_PLAIN_ATTRIBUTES = (
    "name",
    "trainable",
    "time_scale",
    "interpolation",
    "substeps",
    "l1",
    "perturbation",
    "precision",
    "stability",
)
# What the config of a basis could hold up to version 3 of the format.
_OLD_BASIS_KEYS = {"states", "features", "rank", "names", "mass"}


def config_of(model: Any) -> dict[str, Any]:
    """Return the arguments of `model` as JSON, in the oldest format version that holds them."""
    model._write_deferred()
    config = {
        "format_version": _oldest_version(model),
        **{name: getattr(model, name) for name in _PLAIN_ATTRIBUTES},
        "operators": keras.saving.serialize_keras_object(model.operators),
        "basis": None if model.encoder is None else model.encoder.get_config()["basis"],
        "scale": model.scale.tolist(),
        "offset": model.offset.tolist(),
        "names": None if model.names is None else list(model.names),
        "layout": None if model.layout.is_plain else model.layout._arguments(),
        "drive_names": None if model.drive_names is None else list(model.drive_names),
        "seed": model._seed,
        "hint": None if model._hint is None else [part.tolist() for part in model._hint],
        # As text, so that Keras reads nothing in it as an object to build.
        "metadata": json.dumps(model.metadata),
    }
    if model.observation is not None:
        config["observation"] = as_json(model.observation)
    if model.guard is not None:
        config["guard"] = model.guard.numbers.to_dict()
    return config


def config_for_weights(model: Any) -> dict[str, Any]:
    """Return the whole config of a `.keras` file, without the fit's record and excerpts of data."""
    saved = keras.saving.serialize_keras_object(model)
    saved.pop("compile_config", None)
    saved["config"]["metadata"] = json.dumps({"names": model.metadata.get("names")})
    return saved


def arguments_of(config: dict[str, Any]) -> dict[str, Any]:
    """Turn a `config` from `config_of` back into the model's arguments.

    Returns:
        The keyword arguments. The basis is blank, for the saved weights to fill.
    """
    arguments = dict(config)
    check_version(arguments.pop("format_version"), FORMAT_VERSION)
    arguments["operators"] = keras.saving.deserialize_keras_object(config["operators"])
    if config["basis"]:
        arguments["basis"] = blank_basis(config["basis"])
    if config.get("layout"):
        arguments["layout"] = checked_layout(**config["layout"])
    if config.get("observation"):
        arguments["observation"] = Observation(**config["observation"])
    if config.get("guard"):
        arguments["guard"] = GuardField(**config["guard"])
    arguments["metadata"] = json.loads(config["metadata"])
    return arguments


def _oldest_version(model: Any) -> int:
    """Return the first version of the format that can hold `model`."""
    basis_keys = set() if model.encoder is None else set(json.loads(model.encoder._layout))
    has_newer_basis = bool(basis_keys - _OLD_BASIS_KEYS)
    has_optional_noise = model.observation is not None and model.observation.has_optional_noise
    layout = model.layout
    has_readout = model.observation is not None and model.observation.readout is not None
    # Version 5 knew only products of three or more states.
    has_newer_products = any(len(t) < 3 or t[-1] >= layout.n for t in layout.extra_terms)
    is_lossless = "lossless" in (model.operators.stability, model.stability)
    if layout.functions or layout.timed or has_readout or has_newer_products or is_lossless:
        return 6
    if not layout.is_quadratic or has_optional_noise:
        return 5
    if model.guard is not None or model.operators.constraints.positive or has_newer_basis:
        return 4
    if model.observation is not None:
        return 3
    if "mass" in basis_keys or model._step_dtype != "float64":
        return 2
    return 1
