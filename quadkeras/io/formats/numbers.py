"""Numbers as people, spreadsheets and Fortran write them."""

import math
import re
from collections.abc import Iterable

_WORDS = ["NA", "N/A", "#N/A", "<NA>", "n.a.", "NaN", "NaT", "Null", "None", "Nil", "Missing"]
MISSING = {form(word) for word in _WORDS for form in (str, str.lower, str.upper)}
MISSING |= {"", "-", "--", "---", "–", "—", "?", ".", "\\N"}
# A field that overflowed in Fortran, and NaN as C prints it on Windows.
_LOST = re.compile(r"\*+|-?(1[.,]#(QNAN|IND)0*|nan\(\w*\))")
# Numbers whose thousands are set off, by their decimal mark.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’ \xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ \xa0\u202f]\d{3})+(,\d*)?"),
}
# Fortran writes D for double precision, and drops the letter before three digits.
_FORTRAN = re.compile(r"([-+]?\d*\.\d*)(?:[dD]([-+]?\d+)|([-+]\d{3}))")


def number(cell: str, decimal: str = ".") -> float | None:
    """Return a cell's value: NaN if it is missing, or `None` if it is no number."""
    if "_" in cell:  # float() would read 1_000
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
    fortran = _FORTRAN.fullmatch(cell)
    if fortran:
        exponent = fortran[2] or fortran[3]
        cell = f"{fortran[1]}e{exponent}"
    try:
        return float(cell)
    except ValueError:
        return None


def decimal_mark(
    cells: Iterable[tuple[str, str]], points_may_group: bool, known: str | None = None
) -> str | None:
    """Find whether the cells have decimal points or decimal commas.

    `1,234` alone could have either, and is an error unless another cell decides.

    Args:
        cells: pairs of a place, as a message names it, and a cell.
        points_may_group: whether a point could set off thousands, so `1.234` is ambiguous too.
        known: the mark with which other cells have been read already, if any.

    Returns:
        The mark. If no cell shows one, it is a point, or `None` if `points_may_group`.
    """
    evidence = {known: "most lines hold numbers"} if known else {}
    ambiguous = None
    for place, cell in cells:
        may_tell = "," in cell or ("." in cell and "." not in evidence)
        if not may_tell:
            continue
        marks = [mark for mark in ".," if number(cell, mark) is not None]
        if len(marks) == 1:
            evidence.setdefault(marks[0], f"{place} holds {cell!r}")
        elif marks and (points_may_group or "," in cell) and ambiguous is None:
            ambiguous = f"{place} holds {cell!r}"
    if len(evidence) > 1:
        raise ValueError(
            f"Here {evidence[',']} with a decimal comma, but {evidence['.']} with a point. Write "
            "all numbers the same way."
        )
    if evidence:
        return next(iter(evidence))
    if ambiguous:
        raise ValueError(
            f"{ambiguous[0].upper()}{ambiguous[1:]}, whose mark could set off decimals or "
            "thousands. Give the decimal mark with decimal= (--decimal)."
        )
    return None if points_may_group else "."
