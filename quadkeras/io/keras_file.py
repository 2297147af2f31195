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

from quadkeras.io.saved_limits import check_sizes, check_version, checked_observation
from quadkeras.systems.terms import term_count
from quadkeras.utils import limits
from quadkeras.utils.limits import Refusal

# Version 2 adds float32 weights and a basis's mass; 3 an observation; 4 a guard, the positive
# class, and masked, centred or quadratic bases; 5 terms beyond the quadratic ones. A model is
# written in the oldest that holds it.
FORMAT_VERSION = 5
CLASSES = (
    "QuadraticModel",
    "Conserved",
    "Driven",
    "GloballyStable",
    "LocallyStable",
    "Marginal",
    "Positive",
    "Trapping",
    "Unconstrained",
)
MEMBERS = {"config.json", "metadata.json", "model.weights.h5"}
# Keras packs nothing, so these only matter for a file that was zipped again.
FREE_BYTES, MAX_RATIO = 16_000_000, 10
_AGAIN = "Give a file written by Solution.save or `quadkeras fit`."


def check_keras_file(file: Path) -> None:
    """Refuse a file that is damaged, foreign, newer, too large, or names anything else to run."""
    with limits.parsing(".keras"), ZipFile(file) as archive:
        limits.check_zip(archive, max(FREE_BYTES, MAX_RATIO * file.stat().st_size))
        config = json.loads(archive.read("config.json"))
        if config.get("registered_name") != "quadkeras>QuadraticModel":
            raise Refusal(
                "It is a Keras model, but not one of quadkeras. Use keras.saving.load_model."
            )
        check_version(config["config"]["format_version"], FORMAT_VERSION)
        # Keras would prefer weights in another form, and unpack assets.
        if extra := sorted(set(archive.namelist()) - MEMBERS):
            raise Refusal(f"It holds {extra[0]!r}, which quadkeras never writes. {_AGAIN}")
        # The training set-up is the user's own, and is never built on loading.
        config.pop("compile_config", None)
        layer = config["config"]["operators"]
        for named in _objects(config):
            if not (_is_known(named) or (named is layer and _is_extension(named))):
                raise _foreign(named)
        json.loads(archive.read("metadata.json"))
        stored = _stored_numbers(archive.read("model.weights.h5"))
        if (declared := _declared_numbers(config["config"])) > stored:
            raise Refusal(
                f"It declares a model of {declared:,} numbers, but holds {stored:,}. {_AGAIN}"
            )


def _objects(value: Any) -> Iterator[dict[str, Any]]:
    """Every part of a config, at any depth, that Keras could take for something to build."""
    if isinstance(value, dict) and {"class_name", "module", "registered_name"} & value.keys():
        yield value
    for part in value.values() if isinstance(value, dict) else value or ():
        if isinstance(part, dict | list):
            yield from _objects(part)


def _is_known(named: dict[str, Any]) -> bool:
    module, name, registered = map(named.get, ("module", "class_name", "registered_name"))
    if name in CLASSES:
        ours = re.fullmatch(r"quadkeras(\.[a-z]\w*)*", str(module))
        return bool(ours) and registered == f"quadkeras>{name}"
    return not registered and (module, name) in (("keras", "DTypePolicy"), (None, "__tuple__"))


def _is_extension(named: dict[str, Any]) -> bool:
    """Whether this is a stability class that the program has itself imported and registered."""
    if (layers := sys.modules.get("quadkeras.layers")) is None:
        return False
    found = sys.modules["keras"].saving.get_registered_object(str(named.get("registered_name")))
    is_layer = isinstance(found, type) and issubclass(found, layers.Operators)
    return is_layer and found.__name__ == named.get("class_name")


def _foreign(named: dict[str, Any]) -> Refusal:
    name = named.get("config" if named.get("class_name") == "function" else "class_name")
    return Refusal(
        f"It names {str(name)[:60]!r}, which is no part of a quadkeras model and could run code. "
        "If it is a stability class of your own, first import the module that registers it. "
        "Otherwise, if you trust the file, open it with keras.saving.load_model."
    )


def _declared_numbers(model: dict[str, Any]) -> int:
    """The least that the weights must hold, so that nothing larger than the file is allocated."""
    for named in _objects(model):
        if named["class_name"] in CLASSES and named is not model["operators"]:
            raise _foreign(named)
    layer, count = model["operators"]["config"], 0
    for form in (model.get("layout") or layer, layer):
        k = _count(form.get("inputs", ()))
        m = _count(form.get("parameters", ()))
        extra_terms = _count(form.get("extra_terms", ()))
        count = check_sizes(form["n"], k, m, bool(form.get("bilinear")), extra_terms)
    if model.get("observation") is not None:
        checked_observation(model["observation"], layer["n"], k)
    if model["basis"]:
        basis = json.loads(model["basis"])
        states, rank, extra = basis["states"], basis["rank"] or 0, basis.get("extra", 0)
        if not all(isinstance(size, int) and size >= 0 for size in (states, rank, extra)):
            raise ValueError("the basis has no size")
        width = states + sum(len(feature["columns"][0]) for feature in basis["features"])
        count += states + width * rank + extra * (states + term_count(rank))
    return count


def _count(ranges: Any) -> int:
    if isinstance(ranges, dict):  # a tuple, as Keras may write it
        ranges = ranges["config"]
    return ranges if isinstance(ranges, int) else len(ranges)


def _stored_numbers(content: bytes) -> int:
    """How many numbers the weights hold, all of them in the file itself."""
    import h5py

    outside = Refusal(f"Its weights link to other data, which are never followed. {_AGAIN}")
    count = 0
    with h5py.File(BytesIO(content), "r") as root:
        links: list[tuple[str, Any]] = []
        root.visititems_links(lambda name, link: links.append((name, link)))
        limits.check_count(len(links))
        if not all(isinstance(link, h5py.HardLink) for _, link in links):
            raise outside
        for item in (root[name] for name, _ in links):
            if isinstance(item, h5py.Dataset):
                if item.external or item.is_virtual:
                    raise outside
                count += math.prod(item.shape)
                if item.chunks or item.dtype.kind not in "biuf" or item.nbytes > len(content):
                    raise Refusal(
                        f"Its weights declare an array {item.shape} that the file does not hold "
                        f"as plain numbers. {_AGAIN}"
                    )
    if count > len(content):
        raise Refusal(f"Its weights declare {count:,} numbers, more than it holds. {_AGAIN}")
    return count
