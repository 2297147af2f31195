"""Writing a formula for a reader: as text, LaTeX, HTML or SymPy. Widths are left out."""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from quadkeras.systems.expressions.expansion import factors_of
from quadkeras.systems.expressions.tree import VARIED, WIDTHS, Expression, folded


class Style(NamedTuple):
    """How one notation writes the parts of a formula.

    Attributes:
        number: writes one, with any minus sign.
        power: the format of a base and its exponent.
        times: what stands between two factors.
        function: the format of a function's name.
        minus: the sign between two summands.
    """

    number: Callable[[float], str] = "{:.4g}".format
    power: str = "{}^{}"
    times: str = " "
    function: str = "{}"
    minus: str = "-"


def written(formula: Expression, symbols: Sequence[str], style: Style) -> str:
    """Write a formula as a factor, so in brackets if it is a sum. `symbols` are its variables'."""
    return _Writer(symbols, style).product(formula)


def written_sum(formula: Expression, symbols: Sequence[str], style: Style) -> str:
    """Write a formula that stands alone."""
    return _Writer(symbols, style).sum(formula)


class _Writer(NamedTuple):
    symbols: Sequence[str]
    style: Style

    def sum(self, node: Expression) -> str:
        text = ""
        for summand in _summands(node):
            coefficient, factors = _split(summand)
            if not text:
                text = self._signed_product(coefficient, factors)
                continue
            sign = self.style.minus if coefficient < 0 else "+"
            text += f" {sign} {self._signed_product(abs(coefficient), factors)}"
        return text

    def product(self, node: Expression) -> str:
        return self._signed_product(*_split(node))

    def _signed_product(self, coefficient: float, factors: list[Expression]) -> str:
        counts = Counter(factors)
        divisors = [factor for factor in counts if factor.operation == "inverse"]
        parts = [self._raised(each, counts[each]) for each in counts if each not in divisors]
        if abs(coefficient) != 1 or not factors:
            parts.insert(0, self.style.number(abs(coefficient)))
        if parts:
            quotients = [f" / {self._raised(each.arguments[0], counts[each])}" for each in divisors]
        else:  # After a coefficient, `1 / x` would be misread.
            parts = [self._raised(each.arguments[0], -counts[each]) for each in divisors]
            quotients = []
        sign = self.style.minus if coefficient < 0 else ""
        return sign + self.style.times.join(parts) + "".join(quotients)

    def _raised(self, base: Expression, exponent: float) -> str:
        if exponent == 1:
            return self._atom(base)
        return self.style.power.format(self._base(base), self.style.number(exponent))

    def _base(self, node: Expression) -> str:
        is_power = node.operation in ("power", "whole_power")
        return f"({self._atom(node)})" if is_power else self._atom(node)

    def _atom(self, node: Expression) -> str:
        arguments = node.arguments[:-1] if node.operation in WIDTHS else node.arguments
        match node.operation:
            case "variable":
                return self.symbols[node.value]
            case "constant":
                return "k" if node is VARIED else node.value
            case "number" if node.value >= 0:
                return self.style.number(node.value)
            case "number" | "add" | "multiply" | "inverse":
                return f"({self.sum(node)})"
            case "power" if arguments[1].value == 0.5:
                return self._call("sqrt", arguments[:1])
            case "power" | "whole_power":
                return self.style.power.format(self._base(arguments[0]), self._atom(arguments[1]))
            case "derivative":
                return self._call("d/dk", arguments)
        return self._call(node.operation, arguments)

    def _call(self, name: str, arguments: Sequence[Expression]) -> str:
        return f"{self.style.function.format(name)}({', '.join(map(self.sum, arguments))})"


def _summands(node: Expression) -> list[Expression]:
    if node.operation != "add":
        return [node]
    return [summand for argument in node.arguments for summand in _summands(argument)]


def _split(node: Expression) -> tuple[float, list[Expression]]:
    """Return a product's number, and its other factors."""
    coefficient = 1.0
    factors = []
    for factor in factors_of(node):
        if factor.is_number:
            coefficient *= factor.value
        else:
            factors.append(factor)
    return coefficient, factors


def as_sympy(formulas: Sequence[Expression], symbols: Sequence[Any], sympy: Any) -> list[Any]:
    """Return formulas as SymPy's expressions in the `symbols` of their variables."""
    varied = sympy.Dummy("k", real=True)
    functions = {
        "add": operator.add,
        "multiply": operator.mul,
        "power": operator.pow,
        "whole_power": operator.pow,
        "inverse": lambda a: 1 / a,
        "abs": sympy.Abs,
        "min": sympy.Min,
        "max": sympy.Max,
        "derivative": lambda function, value: function.diff(varied).subs(varied, value),
    }

    def visit(node: Expression, *arguments: Any) -> Any:
        if node.operation == "variable":
            return symbols[node.value]
        if node.is_number:
            is_exact = (2 * node.value).is_integer() and abs(node.value) < 1e6
            return sympy.Rational(node.value) if is_exact else sympy.Float(node.value)
        if node is VARIED:
            return varied
        function = functions.get(node.operation) or getattr(sympy, node.operation)
        return function(*(arguments[:-1] if node.operation in WIDTHS else arguments))

    return folded(formulas, visit)
