"""Names and numbers as HTML: the templates' filters."""

import re

from markupsafe import Markup

from quadkeras.certificates import wording

# What neither HTML nor XML can hold, and controls that would turn the text after them round.
_UNWRITABLE = re.compile(
    r"[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def writable(value: str) -> str:
    """`value` with each character that a page cannot show spelled out, like `\\x00`."""
    return _UNWRITABLE.sub(lambda found: ascii(found[0])[1:-1], value)


def name(value: str) -> Markup:
    """A user's name. Right-to-left letters in it do not reorder what stands round it."""
    return Markup("<bdi>{}</bdi>").format(writable(value))


def symbol(value: str) -> Markup:
    """A name as a factor in a formula."""
    if match := re.fullmatch(r"([A-Za-z])([0-9]*)", value):
        return Markup(f"<var>{match[1]}</var>" + f"<sub>{match[2]}</sub>" * bool(match[2]))
    return name(value) if value.isidentifier() else "(" + name(value) + ")"


def quantity(digits: str) -> Markup:
    """Numbers in print, with true minus signs and powers of ten."""
    powers = re.sub(r"e\+?(-?)0*(\d+)", r"×10<sup>\1\2</sup>", digits)
    return Markup(powers.replace("-", "−").replace("inf", "∞"))


def number(value: float, digits: int = 4) -> Markup:
    return quantity(f"{value + 0.0:.{digits}g}")


def up(value: float, digits: int = 6) -> Markup:
    return quantity(wording._up(value, digits))


def down(value: float, digits: int = 6) -> Markup:
    return quantity(wording._down(value, digits))


def inward(value: float, low: bool = False) -> Markup:
    """An end of a range that a proof covers."""
    return quantity(wording._within(value, wording._up if low else wording._down))


def percent(error: float | None) -> str:
    """A relative error. `None` is that of a forecast that did not reach its end."""
    if error is None:
        return "diverged"
    if not 1e-6 <= error <= 9.99:
        return "<0.0001%" if error < 1 else ">999%"
    return f"{100 * error:.{2 if error < 0.1 else 3}g}%"
