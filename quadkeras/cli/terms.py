"""The options of `fit` that choose the terms, or give known equations."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

# A file of equations is short. One beyond this is not read, since it can only be something else.
_MOST_BYTES = 1_000_000


def add_terms(parser: ArgumentParser) -> None:
    """Add `--terms`, `--equations` and `--guess`."""
    parser.add_argument(
        "--terms",
        type=_terms,
        metavar="TERMS",
        help='quadratic (default), linear, a degree up to 5, a list such as "1,x,x^3,sin(x)", or '
        "auto: the few that the data support, from ever wider libraries",
    )
    parser.add_argument(
        "--equations",
        type=Path,
        metavar="FILE",
        help="a text file with the equations that you know, such as y' = v and v' = u - b*v + ...",
    )
    parser.add_argument(
        "--guess",
        type=_guess,
        action="append",
        default=[],
        metavar="NAME=X|NAME=LOW:HIGH",
        help="with --equations, a rough value or the bounds of a constant; may be repeated",
    )


def term_arguments(args: Namespace) -> dict[str, Any]:
    """Return the arguments of `Problem` that those options stand for. One not given is None."""
    guess = dict(args.guess)
    if len(guess) < len(args.guess):
        raise ValueError("--guess names a constant twice. Keep one.")
    if guess and args.equations is None:
        raise ValueError("--guess is for the constants of --equations. Give that file too.")
    equations = None if args.equations is None else _read_equations(args.equations)
    return {"terms": args.terms, "equations": equations, "guess": guess or None}


def _read_equations(path: Path) -> str:
    if not path.expanduser().is_file():
        raise ValueError(
            f"--equations is {str(path)[:80]!r}, which is no file. Type the equations into a text "
            "file, and give its name."
        )
    if path.expanduser().stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is too large to hold equations. Give a short text file.")
    try:
        return path.expanduser().read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text. Save it as plain text, in UTF-8.") from None


def _terms(text: str) -> str | int | list[str]:
    """Parse a word, a degree, or terms with commas between them."""
    if text in ("quadratic", "linear", "auto"):
        return text
    if text.isdecimal():
        return int(text)
    terms = [""]
    depth = 0
    for piece in re.split(r"([(),])", text):
        depth += (piece == "(") - (piece == ")")
        if piece == "," and depth == 0:  # One in brackets parts a function's arguments.
            terms.append("")
        else:
            terms[-1] += piece
    return [term.strip() for term in terms]


def _guess(text: str) -> tuple[str, float | tuple[float | None, float | None]]:
    """Parse `k=2`, `k=0:10` or `k=0:`."""
    name, _, value = text.partition("=")
    try:
        if ":" not in value:
            return name.strip(), float(value)
        low, high = (float(end) if end.strip() else None for end in value.split(":"))
        return name.strip(), (low, high)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not like k=2, or k=0:10 for bounds") from None
