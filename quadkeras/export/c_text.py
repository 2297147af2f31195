"""Numbers, formulas and the user's names as text in C."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.systems.expressions.program import program_of
from quadkeras.systems.expressions.tree import Expression

# How each primitive is written. The functions of `math.h` get an `f` in single precision.
_PRIMITIVES = {
    "add": "{0} + {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "pow": "pow{f}({0}, {1})",
    "min": "fmin{f}({0}, {1})",
    "max": "fmax{f}({0}, {1})",
    "sin": "sin{f}({0})",
    "cos": "cos{f}({0})",
    "tanh": "tanh{f}({0})",
    "e^": "exp{f}({0})",
    "ln": "log{f}({0})",
    "abs": "fabs{f}({0})",
    "step": "{0} > 0",
}
_NUMBERS_A_LINE = 4


@dataclass(frozen=True)
class CText:
    """Writes C in one `precision`, which is `"float64"` or `"float32"`."""

    precision: str

    @property
    def suffix(self) -> str:
        """That of a literal, and of the functions of `math.h`."""
        return "f" if self.precision == "float32" else ""

    def number(self, value: float) -> str:
        """Return a literal that reads back as the nearest number of this precision."""
        if np.isnan(value):
            return "NAN"
        with np.errstate(over="ignore"):
            rounded = np.dtype(self.precision).type(value)
        if np.isinf(rounded):
            raise ValueError(
                f"The model has the number {value:.3g}, which {self.precision} cannot hold. "
                "Export it in float64, or fit it in other units."
            )
        return str(rounded) + self.suffix

    def array(self, values: ArrayLike) -> str:
        """Return an initialiser of all `values`, row by row. An empty one has a 0, as C demands."""
        numbers = [self.number(value) for value in np.ravel(values)] or ["0"]
        firsts = range(0, len(numbers), _NUMBERS_A_LINE)
        lines = [", ".join(numbers[first : first + _NUMBERS_A_LINE]) for first in firsts]
        if len(lines) == 1:
            return f"{{{lines[0]}}}"
        return "{\n    " + ",\n    ".join(lines) + "\n}"

    def statements(self, formulas: Sequence[Expression], variables: int) -> str:
        """Return a function's body, which fills `out` with some `formulas` of the array `in`."""
        program = program_of(tuple(formulas), variables)
        registers = [f"in[{k}]" for k in range(variables)]
        registers += [self.number(value) for value in program.numbers()]
        lines = ["(void)in;"]
        for step, (operation, places) in enumerate(program.steps):
            arguments = [registers[place] for place in places]
            value = _PRIMITIVES[operation].format(*arguments, f=self.suffix)
            lines.append(f"const real t{step} = {value};")
            registers.append(f"t{step}")
        lines += [f"out[{k}] = {registers[place]};" for k, place in enumerate(program.results)]
        return "\n    ".join(lines)


def printable(text: str) -> str:
    """Return `text`, with each character that does not print spelled out, like `\\n`."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def comment(text: str) -> str:
    """Return `text` so that it can neither end a comment nor upset a compiler."""
    # A space breaks up the marks of a comment, and trigraphs.
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable(text))


def identifiers(names: Iterable[str]) -> list[str]:
    """Return a distinct word of ASCII letters, digits and underscores for each name."""
    words: dict[str, None] = {}
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_") or "x"
        word = stem
        count = 1
        while word in words:
            count += 1
            word = f"{stem}_{count}"
        words[word] = None
    return list(words)
