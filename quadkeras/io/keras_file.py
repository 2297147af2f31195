"""Whether a `.keras` file is safe to hand to Keras. This needs no TensorFlow."""

import json
import math
import re
import sys
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from quadkeras.io.saved_limits import (
    check_sizes,
    check_version,
    checked_formulas,
    checked_observation,
)
from quadkeras.systems.terms import term_count
from quadkeras.utils import limits
from quadkeras.utils.limits import Refusal

# Version 2 adds float32 weights and a basis's mass; 3 an observation; 4 a guard, the positive
# class, and masked, centred or quadratic bases; 5 terms beyond the quadratic ones, relative or
# coloured noise, and a load; 6 functions, products with inputs, the time, output equations,
# and the lossless class. A model is written in the oldest that holds it.
FORMAT_VERSION = 6
CLASSES = (
    "QuadraticModel",
    "Conserved",
    "Driven",
    "GloballyStable",
    "LocallyStable",
    "Lossless",
    "Marginal",
    "Positive",
    "Trapping",
    "Unconstrained",
)
MEMBERS = {"config.json", "metadata.json", "model.weights.h5"}
# Keras packs nothing, so these only matter for a file that was zipped again.
# Unpacked, it may have this many bytes, or this many times its own size if that is more.
FREE_BYTES = 16_000_000
MAX_RATIO = 10
_AGAIN = "Give a file written by Solution.save or `quadkeras fit`."
_LINKED = f"Its weights link to other data, which are never followed. {_AGAIN}"
# Keras could take a dict with any of these keys for something to build.
_OBJECT_KEYS = {"class_name", "module", "registered_name"}
# The modules and class names of the only objects in our files that are not ours.
_KERAS_OBJECTS = (("keras", "DTypePolicy"), (None, "__tuple__"))


def check_keras_file(file: Path) -> None:
    """Refuse a file that is damaged, foreign, newer, too large, or names anything else to run."""
    # `parsing` turns any other error, such as a missing key, into a refusal of a damaged file.
    with limits.parsing(".keras"), ZipFile(file) as archive:
        limits.check_zip(archive, max(FREE_BYTES, MAX_RATIO * file.stat().st_size))
        config = json.loads(archive.read("config.json"))
        if config.get("registered_name") != "quadkeras>QuadraticModel":
            raise Refusal(
                "It is a Keras model, but not one of quadkeras. Use keras.saving.load_model."
            )
        model = config["config"]
        check_version(model["format_version"], FORMAT_VERSION)
        _check_members(archive)
        # The training set-up is the user's own, and is never built on loading.
        config.pop("compile_config", None)
        _check_objects(config)
        json.loads(archive.read("metadata.json"))  # refuses one that is missing or damaged

        stored = _stored_numbers(archive.read("model.weights.h5"))
        _check_one_layer(model)
        declared = _declared_numbers(model)
        if declared > stored:
            raise Refusal(
                f"It declares a model of {declared:,} numbers, but holds {stored:,}. {_AGAIN}"
            )


def _check_members(archive: ZipFile) -> None:
    """Refuse any further member: Keras would prefer weights in another form, and unpack assets."""
    extra = sorted(set(archive.namelist()) - MEMBERS)
    if extra:
        raise Refusal(f"It holds {extra[0]!r}, which quadkeras never writes. {_AGAIN}")


def _check_objects(config: dict[str, Any]) -> None:
    """Refuse a config that names anything to build but the parts of a quadkeras model."""
    layer = config["config"]["operators"]
    for named in _objects(config):
        if _is_known(named):
            continue
        # Only the stability layer may be of the user's own class.
        if named is layer and _is_extension(named):
            continue
        raise _foreign(named)


def _check_one_layer(model: dict[str, Any]) -> None:
    """Refuse one of our classes anywhere but as the stability layer, whose sizes are checked."""
    for named in _objects(model):
        if named["class_name"] in CLASSES and named is not model["operators"]:
            raise _foreign(named)


def _objects(value: dict[str, Any] | list[Any]) -> Iterator[dict[str, Any]]:
    """Yield every part of a config, at any depth, that Keras could take for something to build."""
    if isinstance(value, dict) and _OBJECT_KEYS & value.keys():
        yield value
    parts = value.values() if isinstance(value, dict) else value
    for part in parts:
        if isinstance(part, dict | list):
            yield from _objects(part)


def _is_known(named: dict[str, Any]) -> bool:
    """Whether this is one of our own classes, or one of the few of Keras that they use."""
    module = named.get("module")
    name = named.get("class_name")
    registered = named.get("registered_name")
    if name in CLASSES:
        is_our_module = re.fullmatch(r"quadkeras(\.[a-z]\w*)*", str(module)) is not None
        return is_our_module and registered == f"quadkeras>{name}"
    return not registered and (module, name) in _KERAS_OBJECTS


def _is_extension(named: dict[str, Any]) -> bool:
    """Whether this is a stability class that the program has itself imported and registered."""
    # Nothing is imported here. Without our layers, no subclass of them can exist.
    layers = sys.modules.get("quadkeras.layers")
    if layers is None:
        return False
    keras = sys.modules["keras"]
    found = keras.saving.get_registered_object(str(named.get("registered_name")))
    is_layer = isinstance(found, type) and issubclass(found, layers.Operators)
    return is_layer and found.__name__ == named.get("class_name")


def _foreign(named: dict[str, Any]) -> Refusal:
    """The refusal of an object that is not ours."""
    name = named.get("class_name")
    if name == "function":  # Keras keeps a function's name as its config
        name = named.get("config")
    return Refusal(
        f"It names {str(name)[:60]!r}, which is no part of a quadkeras model and could run code. "
        "If it is a stability class of your own, first import the module that registers it. "
        "Otherwise, if you trust the file, open it with keras.saving.load_model."
    )


def _declared_numbers(model: dict[str, Any]) -> int:
    """Check a model's sizes against the limits, and count the numbers that its weights must hold.

    A file with fewer is refused, so that nothing much larger than the file is allocated.
    """
    layer = model["operators"]["config"]
    if model.get("layout"):
        _checked_coefficients(model["layout"])
    count = _checked_coefficients(layer)
    if model.get("observation") is not None:
        inputs = _length(layer.get("inputs", ()))
        checked_observation(model["observation"], layer["n"], inputs)
    if model["basis"]:
        count += _basis_numbers(json.loads(model["basis"]))
    return count


def _checked_coefficients(sizes: dict[str, Any]) -> int:
    """The number of coefficients that a layout or a layer declares, if it is within the limits."""
    inputs = _length(sizes.get("inputs", ()))
    parameters = _length(sizes.get("parameters", ()))
    extra_terms = _length(sizes.get("extra_terms", ()))
    if "functions" in sizes:
        extra_terms += len(checked_formulas(sizes["functions"], sizes["n"] + inputs + parameters))
    return check_sizes(sizes["n"], inputs, parameters, bool(sizes.get("bilinear")), extra_terms)


def _length(entry: Any) -> int:
    """The number of items in a config's entry, which is a list of them or their number."""
    if isinstance(entry, dict):  # a tuple, as Keras may write it
        entry = entry["config"]
    return entry if isinstance(entry, int) else len(entry)


def _basis_numbers(basis: dict[str, Any]) -> int:
    """The least count of numbers in a basis: its shift, its vectors and its quadratic part."""
    states = basis["states"]
    rank = basis["rank"] or 0
    extra_vectors = basis.get("extra", 0)
    for size in (states, rank, extra_vectors):
        if not isinstance(size, int) or size < 0:
            raise ValueError("the basis has no size")
    lifted = sum(len(feature["columns"][0]) for feature in basis["features"])
    in_vectors = (states + lifted) * rank
    in_quadratic_part = extra_vectors * (states + term_count(rank))
    return states + in_vectors + in_quadratic_part


def _stored_numbers(content: bytes) -> int:
    """Count the numbers in an HDF5 file of weights, and refuse any that it does not itself hold."""
    import h5py

    count = 0
    with h5py.File(BytesIO(content), "r") as root:
        links: list[tuple[str, Any]] = []
        root.visititems_links(lambda name, link: links.append((name, link)))
        limits.check_count(len(links))
        # Every link is checked before any is followed.
        if not all(isinstance(link, h5py.HardLink) for _, link in links):
            raise Refusal(_LINKED)
        for name, _ in links:
            item = root[name]
            if isinstance(item, h5py.Dataset):
                count += _dataset_numbers(item, len(content))
    if count > len(content):
        raise Refusal(f"Its weights declare {count:,} numbers, more than it holds. {_AGAIN}")
    return count


def _dataset_numbers(dataset: Any, file_bytes: int) -> int:
    """Count a dataset's numbers, and refuse it unless they lie uncompressed in its own file."""
    if dataset.external or dataset.is_virtual:
        raise Refusal(_LINKED)
    count = math.prod(dataset.shape)
    if dataset.chunks or dataset.dtype.kind not in "biuf" or dataset.nbytes > file_bytes:
        raise Refusal(
            f"Its weights declare an array {dataset.shape} that the file does not hold "
            f"as plain numbers. {_AGAIN}"
        )
    return count
