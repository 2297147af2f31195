"""The public interface, as the package itself declares it."""

import argparse
import ast
import inspect
import textwrap
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import quadkeras as qk
from quadkeras.cli import _parser

MODULES = {"": qk} | {name: getattr(qk, name) for name in qk._SUBPACKAGES}


def members(kind: type) -> dict[str, Any]:
    """What our own code gives a class, by name. A plain attribute has the value None."""
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("quadkeras"):
            found |= own_members(base)
    return found


def own_members(kind: type) -> dict[str, Any]:
    """Those that the class itself defines."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(kind)))
    assigned = [
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    ]
    found = dict.fromkeys([*inspect.get_annotations(kind), *assigned])
    for name, value in vars(kind).items():
        is_property = isinstance(value, property | cached_property)
        is_method = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
        found[name] = getattr(kind, name) if is_property or is_method else None
    return {name: value for name, value in found.items() if not name.startswith("_")}


def signature(thing: Any) -> str:
    """The arguments and their defaults, without types. Empty for what cannot be called."""
    if not callable(thing):
        return ""
    if inspect.isclass(thing) and inspect.isfunction(thing.__init__):
        thing = thing.__init__  # Keras's __new__ hides it.
    given = inspect.signature(thing).parameters.values()
    kept = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(kept))


def commands() -> dict[str, list[argparse.Action]]:
    """The arguments of each subcommand."""
    (choice,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {name: parser._actions for name, parser in choice.choices.items()}


def listing() -> Iterator[str]:
    """One line for each name, member, flag and choice."""
    for prefix, module in MODULES.items():
        for name in module.__all__:
            thing, name = getattr(module, name), f"{prefix}.{name}".lstrip(".")
            yield name + signature(thing)
            if inspect.isclass(thing):
                yield from (f"{name}.{k}{signature(v)}" for k, v in members(thing).items())
    for command, actions in commands().items():
        places = [action for action in actions if not action.option_strings]
        for action in actions:
            need = "required" if action.required else f"default {action.default}"
            for flag in action.option_strings or [f"argument {places.index(action)}"]:
                yield f"quadkeras {command} {flag}: {need}, nargs {action.nargs}"
                yield from (f"quadkeras {command} {flag} {each}" for each in action.choices or ())


if __name__ == "__main__":
    print(*listing(), sep="\n")
