"""Write docs/reference.md from the package's signatures and docstrings: `make reference`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
from surface import MODULES, members, signature

PAGE = Path(__file__).with_suffix(".md")
TOP = """\
# Reference

<!-- Written by `make reference` from the docstrings. Edit those, not this page. -->

Every public name, after `import quadkeras as qk`. Other names may change. States are an array's
last axis, time the one before, and a batch before that. [The command](command.md) has its own page.
"""
# For each section: the page that explains it, and its names.
SECTIONS = {
    "Data": ("data.md", "read register_format Trajectories Shift Lift POD Projection"),
    "Fitting": ("fitting.md", "Problem solve Solution load"),
    "Algorithms": ("fitting.md#algorithms", "algorithms"),
    "Systems": ("driven.md", "QuadraticSystem DrivenSystem SimulationError"),
    "Proofs": ("guarantees.md", "certify Certificate guard stabilize"),
    "Models and callbacks": ("keras.md#the-model", "build_model CyclicLR SparsityThreshold"),
    "Layers": ("keras.md#stability-classes", "layers"),
    "Examples": ("examples.md", "examples"),
    "Plots": ("examples.md#plots", "plots"),
}
KERAS_BASES = (keras.layers.Layer, keras.callbacks.Callback)


def summary(thing: Any) -> str:
    """A docstring's first paragraph."""
    return " ".join((thing.__doc__ or "").partition("\n\n")[0].split())


def described(thing: Any, heading: str) -> dict[str, str]:
    """The entries of a docstring under a heading such as `Args`."""
    found = re.search(rf"^{heading}:\n((?: .*\n?)+)", inspect.cleandoc(thing.__doc__ or ""), re.M)
    entries = re.findall(r"^ {4}([\w*, ]+?): (.*(?:\n {5}.*)*)", found[1] if found else "", re.M)
    return {name: " ".join(text.split()) for name, text in entries}


def returned(thing: Any) -> str:
    """A docstring's `Returns` section as a sentence, or nothing."""
    found = re.search(r"^Returns:\n((?: .*\n?)+)", inspect.cleandoc(thing.__doc__ or ""), re.M)
    return f"Returns: {' '.join(found[1].split())}" if found else ""


def table(heading: str, rows: dict[str, str]) -> Iterator[str]:
    lines = [f"| `{name}` | " + text.replace("|", r"\|") + " |" for name, text in rows.items()]
    if lines:
        yield "\n".join([f"| {heading} | meaning |", "|---|---|", *lines])


def class_parts(kind: type, public: list[Any]) -> Iterator[str]:
    """A class's members, less those that a public base class shows."""
    hooks = {
        name for base in KERAS_BASES if issubclass(kind, base) for name in (*dir(base), "built")
    }
    own = {k: v for k, v in members(kind).items() if k == "call" or k not in hooks}
    if base := next((base for base in kind.__mro__[1:] if base in public), None):
        own = {k: v for k, v in own.items() if k not in members(base) or changes(v, base, k)}
        yield f"A kind of [`{base.__name__}`](#{base.__name__.lower()})."
    attributes, rows, others = described(kind, "Attributes"), {}, []
    for name, value in own.items():
        if text := attributes.get(name) or (value is not None and summary(value)):
            arguments = described(value, "Args").items() if callable(value) else ()
            parts = [text, *(f"`{k}`: {v}" for k, v in arguments), returned(value)]
            rows[name + signature(value)] = " ".join(filter(None, parts))
        else:
            others.append(f"`{name}{signature(value)}`")
    yield from table("member", rows)
    if others:
        yield f"{'Further members' if rows else 'Members'}: {', '.join(others)}."


def changes(value: Any, base: type, name: str) -> bool:
    return signature(value) != signature(members(base)[name])


def entry(name: str, thing: Any, public: list[Any]) -> Iterator[str]:
    yield f"### {name.rpartition('.')[2]}"
    yield f"`qk.{name}{signature(thing)}`"
    if isinstance(thing, dict):
        yield from table("key", {k: f"`{kind.__name__}`" for k, kind in thing.items()})
        return
    yield summary(thing)
    yield from table("argument", described(thing, "Args"))
    yield returned(thing)
    if inspect.isclass(thing):
        yield from class_parts(thing, public)


def page() -> str:
    things = {
        f"{prefix}.{name}".lstrip("."): getattr(module, name)
        for prefix, module in MODULES.items()
        for name in module.__all__
    }
    public = list(things.values())
    contents = " · ".join(f"[{s}](#{s.lower().replace(' ', '-')})" for s in SECTIONS)
    parts = [TOP.rstrip(), contents]
    for title, (link, listed) in SECTIONS.items():
        parts += [f"## {title}", f"See [{link.partition('#')[0]}]({link})."]
        for word in listed.split():
            for name in [name for name in things if name.partition(".")[0] == word]:
                parts += entry(name, things.pop(name), public)
    if things:
        raise ValueError(f"Give {', '.join(things)} a place in SECTIONS of {__file__}.")
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
