"""Numbers as people, spreadsheets and Fortran write them."""

import math
import re
from collections.abc import Iterable

_WORDS = ["NA", "N/A", "#N/A", "<NA>", "n.a.", "NaN", "NaT", "Null", "None", "Nil", "Missing"]
MISSING = {form(word) for word in _WORDS for form in (str, str.lower, str.upper)}
MISSING |= {"", "-", "--", "---", "–", "—", "?", ".", "\\N"}
# A field that overflowed in Fortran, and NaN as C prints it on Windows.
_LOST = re.compile(r"\*+|-?(1[.,]#(QNAN|IND)0*|nan\(\w*\))")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’ \xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ \xa0\u202f]\d{3})+(,\d*)?"),
}
# Fortran writes D for double precision, and drops the letter before three digits.
_FORTRAN = re.compile(r"([-+]?\d*\.\d*)(?:[dD]([-+]?\d+)|([-+]\d{3}))")


def number(cell: str, decimal: str = ".") -> float | None:
    """A cell's value, NaN if it is missing, or `None` if it is no number."""
    if "_" in cell:
        return None
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    cell = cell.replace("−", "-")
    if cell.lower() in MISSING or cell in MISSING or _LOST.fullmatch(cell):
        return math.nan
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    elif decimal == "," and "." in cell:
        return None
    cell = cell.replace(decimal, ".")
    if match := _FORTRAN.fullmatch(cell):
        cell = f"{match[1]}e{match[2] or match[3]}"
    try:
        return float(cell)
    except ValueError:
        return None


def decimal_mark(
    cells: Iterable[tuple[str, str]], doubt_points: bool, known: str | None = None
) -> str | None:
    """The mark that the cells, given with their places, show to be the decimal one, if any.

    `1,234` alone could be either. So could `1.234` if `doubt_points`.
    """
    proof = {known: "most lines hold numbers"} if known else {}
    doubt = None
    for place, cell in cells:
        if "," in cell or ("." in cell and "." not in proof):
            marks = [mark for mark in ".," if number(cell, mark) is not None]
            if len(marks) == 1:
                proof.setdefault(marks[0], f"{place} holds {cell!r}")
            elif marks and (doubt_points or "," in cell):
                doubt = doubt or f"{place} holds {cell!r}"
    if len(proof) > 1:
        raise ValueError(
            f"Here {proof[',']} with a decimal comma, but {proof['.']} with a point. Write all "
            "numbers the same way."
        )
    if doubt and not proof:
        raise ValueError(
            f"{doubt[0].upper()}{doubt[1:]}, whose mark could set off decimals or thousands. Give "
            "the decimal mark with decimal= (--decimal)."
        )
    return next(iter(proof), None if doubt_points else ".")
