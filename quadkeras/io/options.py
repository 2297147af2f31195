"""The options of `read`, and how messages name them."""

import codecs
from dataclasses import dataclass
from numbers import Integral

TIME, DT, NO_TIME = "time= (--time)", "dt= (--dt)", "time=False (--time none)"
STATES, RUN, AXIS = "states= (--states)", "run= (--run)", "time_axis= (--time-axis)"
INPUTS, PARAMETERS = "inputs= (--inputs)", "parameters= (--parameters)"
EACH = "each= (--each)"


@dataclass(frozen=True)
class Options:
    """What the user has settled. `read` describes each field."""

    time: str | int | bool | None = None
    dt: float | None = None
    states: tuple[str | int, ...] = ()
    inputs: tuple[str | int, ...] = ()
    parameters: tuple[str | int, ...] = ()
    run: str | int | None = None
    time_axis: int | None = None
    sheet: str | None = None
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    each: str | None = None
    files: int = 1  # that are read together, and so share the memory

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}. Give '.' or ','.")
        if self.dates not in (None, "dmy", "mdy"):
            raise ValueError(f"dates is {self.dates!r}. Give 'dmy' or 'mdy'.")
        if self.each not in (None, "run", "step"):
            raise ValueError(f"each is {self.each!r}. Give 'run' or 'step'.")
        if not isinstance(self.time_axis, Integral | None):
            raise ValueError(f"time_axis is {self.time_axis!r}. Give an axis, counting from 0.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError as error:
            raise ValueError(
                f"There is no encoding {self.encoding!r}. Give one such as cp1251 or shift_jis."
            ) from error
