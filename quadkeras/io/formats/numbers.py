"""Numbers as people, spreadsheets and Fortran write them."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "nat"}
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
    if cell.lower() in _MISSING:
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


def decimal_mark(cells: Iterable[tuple[int, str]], doubt_points: bool) -> str:
    """The mark that the cells, given with their lines, show to be the decimal one.

    `1,234` alone could be either. So could `1.234` if `doubt_points`.
    """
    proof: dict[str, str] = {}
    doubt = None
    for line, cell in cells:
        if "," in cell or ("." in cell and "." not in proof):
            marks = [mark for mark in ".," if number(cell, mark) is not None]
            if len(marks) == 1:
                proof.setdefault(marks[0], f"Line {line} holds {cell!r}")
            elif marks and (doubt_points or "," in cell):
                doubt = doubt or f"Line {line} holds {cell!r}"
    if len(proof) > 1:
        raise ValueError(
            f"{proof[',']} with a decimal comma, but {proof['.'].lower()} with a point. Write "
            "all numbers the same way."
        )
    if doubt and not proof:
        raise ValueError(
            f"{doubt}, whose mark could set off decimals or thousands. Give the decimal mark with "
            "decimal= (--decimal)."
        )
    return next(iter(proof), ".")
