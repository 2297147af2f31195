"""The ways to read the numbers in a series of names, and which of them is meant.

`u_1.25` may be a time, or step 25 of case 1. One name cannot tell, but a series mostly can.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from itertools import product

import numpy as np

from quadkeras.utils.typing import Array

# What stands for the decimal point, where "" is none. The earliest that gives an order gives the
# values too, so the marks that more often separate two numbers come after "".
_USUAL_POINTS = ("p", "P", ",", ".")
_POINTS = (*_USUAL_POINTS, "", "_", "-", "c", "d", "o", "v", "x", "pt", "dot", "point")
# After such a word, the 0 of case0.16 may be a label and not a whole part.
_LABEL = re.compile(r"(case|exp|job|part|proc|rank|run|sim|test|trial)[-_]?0+\D\d", re.I)
# A minus after a letter or a digit is a hyphen, unless only some of the names have it.
_MINUS = r"(?<![^-_= /\\])-"
_ANY_SIGN = r"(?<!\d)[-+]"
_LETTER_SIGN = r"(?:minus|neg|plus|pos|(?:(?<![^-_=. /\\t])|(?<=time))[mnp])"
_EXPONENT = r"[eEdD][-+]\d{1,3}(?!\d)"
_ANY_EXPONENT = rf"{_EXPONENT}|[eE][mp]?\d{{1,3}}(?!\d)"
# A number in any of these notations, and in the plain one.
ANY_NUMBER = re.compile(
    rf"(?:{_ANY_SIGN}|{_LETTER_SIGN})*\d+(?:(?:{'|'.join(re.escape(x) for x in _POINTS if x)})\d+)*"
    rf"(?:{_ANY_EXPONENT})?"
)
NUMBER = re.compile(rf"((?:{_MINUS})?\d+(?:\.\d+)?(?:{_EXPONENT})?)")
# Dates, with the `strptime` formats that their parts may have.
_DATES = {
    r"((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)": ("%Y %m %d",),
    r"(\d\d?)[-_., ](\d\d?)[-_., ]((?:19|20)\d\d)": ("%d %m %Y", "%m %d %Y"),
    r"(\d\d)(\d\d)((?:19|20)\d\d)(?:\d\d){0,3}": ("%d %m %Y", "%m %d %Y"),
    r"(\d\d?)[-_., ](\d\d?)[-_., ](\d\d)": ("%y %m %d", "%d %m %y", "%m %d %y"),
    r"(\d\d)(\d\d)(\d\d)": ("%y %m %d", "%d %m %y", "%m %d %y"),
    r"(\d\d?)[-_., ]?((?:19|20)\d\d)": ("%m %Y",),
}
_DAY_AND_MONTH = re.compile(r"(?<!\d)(\d\d)[-.](\d\d)(?!\d)")
_UNITS = ("year", "month", "week", "day", "hour", "min", "sec")


@dataclass(frozen=True)
class Numbering:
    """One way to read the numbers.

    Attributes:
        order: the names' indices, sorted by their numbers.
        counter: in that order, the number that changes: the first, if others rise along with it.
        is_tidy: whether a program would write the numbers so. It pads all of them or none.
        is_decimal: whether they look like decimal times, and not like a label and a counter.
    """

    order: tuple[int, ...]
    counter: Array | None
    is_tidy: bool
    is_decimal: bool

    @property
    def is_even(self) -> bool:
        """Whether the counter rises in equal steps. Any two names do, so that shows nothing."""
        return self.counter is not None and len(self.counter) > 2 and are_even(self.counter)


def are_even(numbers: Array) -> bool:
    """Whether the steps differ by no more than rounding explains."""
    steps = np.diff(numbers)
    return bool(np.ptp(steps) <= 0.6 * steps.min())


def numberings(names: Sequence[str]) -> list[Numbering]:
    """The credible numberings, each with another order. Names of no one series have none."""
    found = list(_fitting(names, _MINUS)) or list(_fitting(names, _ANY_SIGN))
    if all(re.search(r"(minus|neg)\d", name) for name in names):
        # In every name, the word may be a sign or a part of the field's name.
        found += _fitting(names, "minus|neg")
    if not found:
        # The m in u_m1 may also mark another series, such as a mean.
        signed = _fitting(names, f"{_MINUS}|{_LETTER_SIGN}")
        found = [x for x in signed if x.is_even or (x.counter is not None and 0 in x.counter)]
    credible = (
        [x for x in found if x.is_tidy and (x.is_even or x.is_decimal)]
        or [x for x in found if x.is_tidy or x.is_even or x.is_decimal]
        or found
    )
    # Where orders agree the plainer reading gives the values, so run_0_9 is not at the time 0.9.
    orders = dict.fromkeys(x.order for x in credible)
    return [next(x for x in found if x.order == order) for order in orders]


def _fitting(names: Sequence[str], sign: str) -> Iterator[Numbering]:
    """The numberings by which the names differ in their numbers, and in nothing else."""
    text = "\n".join(names)
    exponents = [_EXPONENT, _ANY_EXPONENT] if re.search(r"\d[eE][mp]?\d", text) else [_EXPONENT]
    for exponent, point in product(exponents, _POINTS):
        mark = re.escape(point) if point else "(?!)"
        if point and not re.search(rf"\d{mark}\d", text):
            continue
        # In 1_0_25 the point may be the first mark or the last.
        is_chain = bool(re.search(rf"\d{mark}\d+{mark}\d", text))
        for ending in ("", rf"(?!\d|{mark}\d)") if is_chain else ("",):
            pattern = re.compile(rf"({sign})?(\d+)(?:{mark}(\d+){ending})?({exponent})?")
            numbering = _numbering(names, pattern, point in _USUAL_POINTS and not is_chain)
            if numbering:
                yield numbering


def _numbering(names: Sequence[str], pattern: re.Pattern[str], is_usual: bool) -> Numbering | None:
    """The numbering by `pattern`, or `None` if the names differ in more or share a number.

    Args:
        names: the files' names.
        pattern: finds a number's sign, whole part, fraction and exponent.
        is_usual: whether its decimal point is one that seldom stands for anything else.
    """
    if len({pattern.sub("*", name) for name in names}) > 1:
        return None
    rows = [pattern.findall(name) for name in names]
    values = [tuple(_value(*number) for number in row) for row in rows]
    if len(set(values)) < len(values):
        return None
    order = tuple(sorted(range(len(names)), key=values.__getitem__))
    table = [values[index] for index in order]
    changing = [np.array(x, float) for x in zip(*table, strict=True) if len(set(x)) > 1]
    all_rise = bool(changing) and all((np.diff(column) > 0).all() for column in changing)
    is_tidy = True
    is_decimal = False
    for column in zip(*rows, strict=True):
        wholes = {number[1] for number in column}
        fractions = {number[2] for number in column}
        if not _is_tidy(wholes, fractions):
            is_tidy = False
        is_below_one = int(min(wholes)) == 0 and not _LABEL.search(names[0])
        if is_usual and len(fractions) > 1 and (len(wholes) > 1 or is_below_one):
            is_decimal = True
    return Numbering(order, changing[0] if all_rise else None, is_tidy, is_decimal)


def _value(sign: str, whole: str, fraction: str, exponent: str) -> Decimal:
    minus = "-" if sign.startswith(("-", "m", "n")) else ""
    power = exponent[1:].replace("m", "-").replace("p", "+")
    return Decimal(f"{minus}{whole}.{fraction or 0}e{power or 0}")


def _is_tidy(wholes: set[str], fractions: set[str]) -> bool:
    """Whether zeros before a whole part or after a fraction only pad it to the others' width."""
    width = min(map(len, wholes))
    if any(whole.startswith("0") and len(whole) > width for whole in wholes):
        return False
    is_padded = any(fraction.endswith("0") and len(fraction) > 1 for fraction in fractions)
    return not is_padded or len(set(map(len, fractions))) == 1


def may_lack_point(names: Sequence[str]) -> bool:
    """Whether sorted whole numbers may be decimals without their point, as in u_01, u_02, u_015."""
    columns = zip(*(re.findall(r"\d+", name) for name in names), strict=False)
    changing = [list(column) for column in columns if len(set(column)) > 1]
    if len(changing) != 1 or changing[0] == sorted(changing[0]):
        return False
    digits = changing[0]
    if not _is_tidy(set(digits), set()):
        return True
    steps = np.diff(sorted(float(f"0.{text}") for text in digits))
    # Three numbers are often even by chance, as those of u_5, u_10 and u_30 are.
    return len(digits) > 3 and bool(np.allclose(steps, steps[0], atol=0))


def has_small_unit_first(name: str) -> bool:
    """Whether a name gives a shorter unit of time before a longer one, as hour6_day1 does."""
    units = re.findall(rf"(?<![a-z])({'|'.join(_UNITS)})(?:ute|ond)?s?(?![a-z])", name.lower())
    return units != sorted(units, key=_UNITS.index)


def misplaced_date(names: Sequence[str]) -> int | None:
    """The index of a name that seems to be dated before the one ahead of it."""
    for pattern, formats in _DATES.items():
        found = [re.search(rf"(?<!\d){pattern}(?!\d)", name) for name in names]
        parts = [" ".join(match.groups()) for match in found if match]
        if len(parts) < len(names):
            continue
        readings = [dates for dates in (_dates(parts, form) for form in formats) if dates]
        if readings:
            # A day that is taken for a month or a year spreads the dates out.
            dates = min(readings, key=lambda dates: max(dates) - min(dates))
            return _first_fall(dates)
    return _misplaced_day(names)


def _misplaced_day(names: Sequence[str]) -> int | None:
    """The same for dates without a year, where a day past the 12th shows that they are dates."""
    found = [_DAY_AND_MONTH.search(name) for name in names]
    # 2000 is a leap year, so it has every day.
    parts = [f"{match[1]} {match[2]} 2000" for match in found if match]
    dates = _dates(parts, "%m %d %Y") or _dates(parts, "%d %m %Y")
    if len(dates) < len(names) or all(date.day <= 12 for date in dates):
        return None
    for k in range(1, len(dates)):
        if (dates[k] - dates[k - 1]).days > 183:  # It is nearer across New Year.
            return k
    return _first_fall(dates)


def _first_fall(dates: Sequence[datetime]) -> int | None:
    return next((k for k in range(1, len(dates)) if dates[k] < dates[k - 1]), None)


def _dates(texts: Sequence[str], form: str) -> list[datetime]:
    try:
        return [datetime.strptime(text, form) for text in texts]
    except ValueError:
        return []
