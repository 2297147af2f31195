"""Arguments that several commands take, checked before TensorFlow loads."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import quadkeras as qk

if TYPE_CHECKING:
    from quadkeras.data import Trajectories

_DT = "the step between rows, for files without a time column"
_SEPARATORS = {"tab": "\t", "space": " "}
# The options that go to `read` as they are parsed.
_READ_OPTIONS = (
    "dt",
    "states",
    "run",
    "time_axis",
    "sheet",
    "decimal",
    "dates",
    "encoding",
    "each",
    "header",
    "skip_rows",
    "skip_columns",
    "separator",
    "missing",
    "variable",
)


def add_reading(parser: ArgumentParser, dt_help: str = _DT) -> None:
    """Add the options of `read`."""
    parser.add_argument(
        "--time",
        metavar="COLUMN",
        help="the time's column or array: a name, a number from 0, or 'none' (default: the one "
        "named t or time, or without a header a first column that rises)",
    )
    parser.add_argument("--dt", type=positive, metavar="STEP", help=dt_help)
    add_columns(
        parser,
        "--states",
        "the columns or arrays of measured states; others are then ignored (default: all that "
        "are left)",
    )
    _add_ambiguity_options(parser)


def _add_ambiguity_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("for files that could be read in two ways")
    group.add_argument(
        "--run",
        metavar="COLUMN",
        help="the column that names each row's run, or the axis of an array that counts runs",
    )
    group.add_argument(
        "--time-axis", type=int, metavar="AXIS", help="the axis along which time runs, from 0"
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument(
        "--dates", metavar="FORMAT", help="dmy, mdy or ymd, or a format such as %%d.%%m.%%y"
    )
    group.add_argument(
        "--header", type=_line, metavar="LINE", help="the line of names, from 1, or 'none'"
    )
    group.add_argument(
        "--skip-rows",
        metavar="LINES",
        help="how many first lines to skip (last ones if negative), or which, as in 2,7-9,50-",
    )
    add_columns(group, "--skip-columns", "the columns or arrays to leave out")
    group.add_argument(
        "--separator",
        type=_separator,
        metavar="MARK",
        help="the character between cells, or 'tab' or 'space'",
    )
    group.add_argument(
        "--missing", action="append", metavar="MARK", help="marks a missing value; can be repeated"
    )
    group.add_argument(
        "--variable", metavar="COLUMN", help="in a long table, the column of variables' names"
    )
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1251")
    group.add_argument(
        "--each", choices=["run", "step"], help="what each file holds: a run, or one step in time"
    )


def add_seed(parser: ArgumentParser) -> None:
    """Add `--seed`."""
    parser.add_argument("--seed", type=_seed, default=0, help="fixes all randomness (default: 0)")


def add_columns(parser: Any, option: str, meaning: str) -> None:
    """Add an option that lists columns, by name or by number."""
    parser.add_argument(
        option,
        type=_column_names,
        action="extend",
        default=[],
        metavar="COLUMN,...",
        help=meaning,
    )


def read_files(files: str | list[str], args: Namespace, **more: Any) -> "Trajectories":
    """Read the files with the options of `add_reading`, and `more` of those of `read`."""
    options = {name: getattr(args, name) for name in _READ_OPTIONS}
    options.update(more)
    time = False if args.time == "none" else args.time
    return qk.read(files, time=time, **options)


def positive(text: str) -> float:
    """Parse a finite number above 0."""
    with suppress(ValueError):
        value = float(text)
        if 0 < value < math.inf:
            return value
    raise ArgumentTypeError(f"{text!r} is not a positive number")


def share(text: str) -> float:
    """Parse a number between 0 and 1."""
    with suppress(ValueError):
        value = float(text)
        if 0 < value < 1:
            return value
    raise ArgumentTypeError(f"{text!r} is not a share between 0 and 1, such as 0.9")


def count(text: str) -> int:
    """Parse a whole number above 0."""
    if not text.isdecimal() or int(text) == 0:
        raise ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def numbers(text: str) -> list[float]:
    """Parse finite numbers, separated by commas or spaces."""
    parts = text.split(",") if "," in text else text.split()
    with suppress(ValueError):
        values = [float(part) for part in parts]
        if values and all(math.isfinite(value) for value in values):
            return values
    raise ArgumentTypeError(f"{text!r} is not a list of finite numbers such as -8,7,27.5")


def _line(text: str) -> int | bool:
    """Parse a line's number, or `none`, which `read` takes as `False`."""
    if text == "none":
        return False
    return count(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)


def _separator(text: str) -> str:
    return _SEPARATORS.get(text, text)


def _column_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
