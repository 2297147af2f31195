"""Names and numbers as HTML: the templates' filters."""

import re

from markupsafe import Markup

from quadkeras.certificates import wording

# What neither HTML nor XML can hold, and controls that would turn the text after them round.
_UNWRITABLE = re.compile(
    r"[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def writable(value: str) -> str:
    """Return `value` with each character that a page cannot show spelled out, like `\\x00`."""

    def spelled_out(match: re.Match[str]) -> str:
        quoted = ascii(match[0])
        return quoted[1:-1]

    return _UNWRITABLE.sub(spelled_out, value)


def name(value: str) -> Markup:
    """Mark up a user's name, so that right-to-left letters in it do not reorder its neighbours."""
    return Markup("<bdi>{}</bdi>").format(writable(value))


def symbol(value: str) -> Markup:
    """Mark up a name as a factor in a formula: `x1` with a subscript, and `a b` in brackets."""
    match = re.fullmatch(r"([A-Za-z])([0-9]*)", value)
    if match:
        letter, digits = match.groups()
        subscript = f"<sub>{digits}</sub>" if digits else ""
        return Markup(f"<var>{letter}</var>{subscript}")
    if value.isidentifier():
        return name(value)
    return "(" + name(value) + ")"


def quantity(digits: str) -> Markup:
    """Typeset the numbers in a text, with true minus signs and powers of ten."""
    powers = re.sub(r"e\+?(-?)0*(\d+)", r"×10<sup>\1\2</sup>", digits)
    return Markup(powers.replace("-", "−").replace("inf", "∞"))


def number(value: float, digits: int = 4) -> Markup:
    """Typeset `value`, rounded to the nearest."""
    without_negative_zero = value + 0.0
    return quantity(f"{without_negative_zero:.{digits}g}")


def up(value: float, digits: int = 6) -> Markup:
    """Typeset `value`, rounded up."""
    return quantity(wording._up(value, digits))


def down(value: float, digits: int = 6) -> Markup:
    """Typeset `value`, rounded down."""
    return quantity(wording._down(value, digits))


def inward(value: float, low: bool = False) -> Markup:
    """Typeset the upper or the `low` end of a range that a proof covers, rounded into the range."""
    rounding = wording._up if low else wording._down
    return quantity(wording._within(value, rounding))


def percent(error: float | None) -> str:
    """Format a relative error. `None` is that of a forecast that did not reach its end."""
    if error is None:
        return "diverged"
    if error < 1e-6:
        return "<0.0001%"
    if error <= 9.99:
        digits = 2 if error < 0.1 else 3
        return f"{100 * error:.{digits}g}%"
    return ">999%"
