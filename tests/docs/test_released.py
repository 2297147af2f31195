"""Whatever was released keeps working. `python docs/surface.py` prints a release's listing."""

import ast
from pathlib import Path

import pytest


def arguments(line):
    """The names that go by position, and every argument's default."""
    spec = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    named = [each.arg for each in spec.args]
    given = [None] * (len(named) - len(spec.defaults)) + spec.defaults + spec.kw_defaults
    names = named + [each.arg for each in spec.kwonlyargs]
    defaults = {k: v and ast.unparse(v) for k, v in zip(names, given, strict=True)}
    stars = {"*": spec.vararg, "**": spec.kwarg}
    return named, defaults | {star: "optional" for star, found in stars.items() if found}


def keeps(old, new):
    if "(" not in old or "(" not in new:
        return old == new
    (places, defaults), (new_places, new_defaults) = arguments(old), arguments(new)
    return (
        new_places == places  # New arguments are keyword-only,
        and defaults.items() <= new_defaults.items()
        and all(new_defaults[name] for name in new_defaults.keys() - defaults)  # and optional.
    )


def broken(released, present):
    by_name = {line.partition("(")[0]: line for line in present}
    lost = [old for old in released if not keeps(old, by_name.get(old.partition("(")[0], ""))]
    lost = [old for old in lost if not takes_any_value(old.rpartition(" ")[0], present)]
    return lost + [line for line in set(present) - set(released) if is_a_new_duty(line, released)]


def takes_any_value(flag, present):
    """Whether an option that had choices is still there, and no longer limits them."""
    is_option = any(line.startswith(flag + ": ") for line in present)
    return is_option and not any(line.startswith(flag + " ") for line in present)


def is_a_new_duty(line, released):
    command = " ".join(line.split()[:2]) + " "
    return ": required" in line and any(old.startswith(command) for old in released)


def test_the_released_interface_is_still_there(script):
    released = Path(__file__).with_name("released_0.1.txt").read_text().splitlines()
    assert broken(released, list(script("surface").listing())) == []


@pytest.mark.parametrize(
    "changed",
    ["g(a, b=1, *, c=2)", "f", "f(b, a=1, *, c=2)", "f(a, b=0, *, c=2)", "f(a, *, b=1, c=2)",
     "f(a, b=1)", "f(a, b=1, *, c=2, d)"],
)  # fmt: skip
def test_a_break_is_noticed(changed):
    old = ["f(a, b=1, *, c=2)"]
    assert broken(old, [changed]) == old
    assert not broken(old, ["f(a, b=1, *, d=0, c=2)"])


def test_a_new_option_must_be_optional():
    old = ["quadkeras fit -o: required, nargs None"]
    new = "quadkeras fit --rank: required, nargs None"
    assert broken(old, [*old, new]) == [new]
