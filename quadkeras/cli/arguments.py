"""Arguments that several commands take, checked before TensorFlow loads."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING, Any

import quadkeras as qk

if TYPE_CHECKING:
    from quadkeras.data import Trajectories

_DT = "the step between rows, for files without a time column"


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
        type=lambda text: {"tab": "\t", "space": " "}.get(text, text),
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
        type=lambda text: [name.strip() for name in text.split(",")],
        action="extend",
        default=[],
        metavar="COLUMN,...",
        help=meaning,
    )


def read_files(files: str | list[str], args: Namespace, **more: Any) -> "Trajectories":
    """Read the files with the options of `add_reading`, and `more` of those of `read`."""
    names = ("dt", "states", "run", "time_axis", "sheet", "decimal", "dates", "encoding", "each")
    layout = ("header", "skip_rows", "skip_columns", "separator", "missing", "variable")
    options = {name: getattr(args, name) for name in names + layout} | more
    return qk.read(files, time=False if args.time == "none" else args.time, **options)


def positive(text: str) -> float:
    """A finite number above 0."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a positive number")


def count(text: str) -> int:
    """A whole number above 0."""
    if not (text.isdecimal() and int(text)):
        raise ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _line(text: str) -> int:
    return text != "none" and count(text)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**31):
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)


def numbers(text: str) -> list[float]:
    """Finite numbers, separated by commas or spaces."""
    try:
        found = [float(part) for part in text.split("," if "," in text else None)]
        if found and all(map(math.isfinite, found)):
            return found
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a list of finite numbers such as -8,7,27.5")
