"""Pieces of HTML. Only `text`, `name` and `quantity` take plain text; the rest take HTML."""

import html
import re
from collections.abc import Iterable, Sequence

# What neither HTML nor XML can hold, and controls that would turn the text after them round.
_UNWRITABLE = re.compile(
    r"[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def writable(value: str) -> str:
    """`value` with each character that a page cannot show spelled out, like `\\x00`."""
    return _UNWRITABLE.sub(lambda found: ascii(found[0])[1:-1], value)


def text(value: str) -> str:
    return html.escape(writable(value))


def name(value: str) -> str:
    """A user's name. Right-to-left letters in it do not reorder what stands round it."""
    return f"<bdi>{text(value)}</bdi>"


def names(values: Sequence[str], most: int = 12) -> str:
    shown = [name(value) for value in values[:most]]
    return ", ".join(shown) + f" and {len(values) - most:,} more" * (len(values) > most)


def quantity(digits: str) -> str:
    """Numbers in print, with true minus signs and powers of ten."""
    powers = re.sub(r"e\+?(-?)0*(\d+)", r"×10<sup>\1\2</sup>", digits)
    return powers.replace("-", "−").replace("inf", "∞")


def number(value: float, digits: int = 4) -> str:
    return quantity(f"{value + 0.0:.{digits}g}")


def percent(error: float | None) -> str:
    """A relative error. `None` is that of a forecast that did not reach its end."""
    if error is None:
        return "diverged"
    if not 1e-6 <= error <= 9.99:
        return "&lt;0.0001%" if error < 1 else "&gt;999%"
    return f"{number(100 * error, 2 if error < 0.1 else 3)}%"


def paragraph(*sentences: str) -> str:
    return f"<p>{' '.join(filter(None, sentences))}</p>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{item}</li>' for item in items if item)}</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    top = "".join(f'<th scope="col">{cell}</th>' for cell in header)
    body = "".join(
        f'<tr><th scope="row">{first}</th>{"".join(f"<td>{cell}</td>" for cell in rest)}</tr>'
        for first, *rest in rows
    )
    return f"<table><thead><tr>{top}</tr></thead><tbody>{body}</tbody></table>"


def facts(pairs: Iterable[tuple[str, str | None]], kind: str = "facts") -> str:
    """A list of labels and values, without those that have no value."""
    items = (f"<div><dt>{label}</dt><dd>{value}</dd></div>" for label, value in pairs if value)
    return f'<dl class="{kind}">{"".join(items)}</dl>'


def folded(label: str, body: str) -> str:
    return f"<details><summary>{label}</summary>{body}</details>"


def columns(*blocks: str) -> str:
    """Blocks side by side, or one under the other on a narrow screen."""
    return f'<div class="columns">{"".join(f"<div>{x}</div>" for x in blocks if x)}</div>'
