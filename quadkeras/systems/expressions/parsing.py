"""Reading a formula from text, against a list of what is allowed. Nothing is ever evaluated.

    sum      = product {("+" | "-") product}
    product  = signed {("*" | "/") signed}
    signed   = {"+" | "-"} atom [("^" | "**") signed]
    atom     = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

Python's own parser would not serve: it knows no primes, gives `^` another rank, reserves names such
as `lambda`, and rewrites others, such as `µ`.
"""

import difflib
import math
import re
from collections.abc import Callable, Collection
from functools import reduce
from typing import NamedTuple

from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.primitives import lowered
from quadkeras.systems.expressions.tree import Expression

FUNCTIONS = ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "sign", "min", "max")
ELLIPSIS = "..."
MOST_CHARACTERS = 20_000
# Of brackets, calls and exponents.
MOST_NESTING = 20
# In one product, and in the arguments of one call.
MOST_FACTORS = 30

# How other programs spell what is allowed.
_SYNONYMS = {"ln": "log", "sgn": "sign", "fabs": "abs", "maximum": "max", "minimum": "min"}
# What a word processor makes of signs.
_TYPESET = {"−": "-", "–": "-", "·": "*", "×": "*", "’": "'", "′": "'", "…": ELLIPSIS, "**": "^"}
_TOKEN = (
    r"(?P<blank>[^\S\n]+|#.*)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\.\.\.|\*\*|[-+*/^(),'=:;\n−–·×’′…])"
)
# An error shows this many characters on each side of its place.
_CONTEXT = 40


class Token(NamedTuple):
    """A `"number"`, a `"name"`, a `"sign"` or the `"end"`, and where it lies in the text."""

    kind: str
    text: str
    start: int
    stop: int


class Parser:
    """Reads formulas from one text, token by token.

    Args:
        text: all of it.
        subject: what an error calls it, such as "the equations".
        columns: the names in the data. One that is no identifier is written in brackets.
        implied_products: whether a blank between two factors multiplies them, as in a term `x y`.

    Attributes:
        tokens: all of them, with the end last.
        position: the index of the next one to read.
    """

    def __init__(
        self, text: str, subject: str, columns: Collection[str], implied_products: bool = False
    ) -> None:
        if len(text) > MOST_CHARACTERS:
            raise ValueError(
                f"Cannot read {subject}: {len(text):,} characters are over the limit of "
                f"{MOST_CHARACTERS:,}. Give a smaller model."
            )
        self.text = text
        self.subject = subject
        self.tokens = self._tokenised(columns)
        self.position = 0
        self._implied_products = implied_products
        self._depth = 0

    @property
    def next(self) -> Token:
        """The token that is to be read."""
        return self.tokens[self.position]

    def take(self) -> Token:
        """Read a token. The end is never passed."""
        token = self.next
        self.position += token.kind != "end"
        return token

    def sees(self, *signs: str, ahead: int = 0) -> bool:
        """Say whether the next token, or the one so many after it, is one of the `signs`."""
        token = self.tokens[min(self.position + ahead, len(self.tokens) - 1)]
        return token.kind == "sign" and token.text in signs

    def skips(self, *signs: str) -> bool:
        """Read the next token if it is one of the `signs`, and say whether it was."""
        is_seen = self.sees(*signs)
        self.position += is_seen
        return is_seen

    def error(self, token: Token, message: str) -> ValueError:
        """Return an error that shows the line of `token`, and points at it."""
        line_start = self.text.rfind("\n", 0, token.start) + 1
        line = self.text[line_start:].partition("\n")[0]
        column = token.start - line_start
        first = max(column - _CONTEXT, 0)
        excerpt = line[first : column + _CONTEXT].rstrip()
        shown = "".join(character if character.isprintable() else " " for character in excerpt)
        pointer = " " * (column - first) + "^" * min(max(token.stop - token.start, 1), _CONTEXT)
        number = self.text.count("\n", 0, token.start) + 1
        return ValueError(
            f"In {self.subject}, line {number}, column {column + 1}: {message}\n"
            f"    {shown}\n    {pointer}"
        )

    def formula(self, meaning: Callable[[Token], Expression]) -> Expression:
        """Read a sum, up to any `+ ...`. `meaning` gives the leaf for a name, or raises."""
        first = self.next
        summands = [self._product(meaning)]
        while self.sees("+", "-") and not self.sees(ELLIPSIS, ahead=1):
            summands.append(self._product(meaning))  # It reads the sign too.
        result = tree.total(summands)
        if self._depth == 0:
            self._check_numbers(result, first)
        return result

    def unexpected(self, wanted: str) -> ValueError:
        """Return the error for a next token that is not what is `wanted`."""
        token = self.next
        if token.kind == "end" or token.text == "\n":
            return self.error(token, f"the line ends where {wanted} should follow.")
        if token.text == ELLIPSIS:
            return self.error(token, "`...` stands only at the end of a rate, as `+ ...`.")
        return self.error(token, f"expected {wanted}, but found {token.text!r}.")

    def _product(self, meaning: Callable[[Token], Expression]) -> Expression:
        factors = [self._signed(meaning)]
        while self.sees("*", "/") or self._sees_factor():
            if len(factors) >= MOST_FACTORS:
                raise self.error(self.next, f"a product may have {MOST_FACTORS} factors at most.")
            if self._sees_factor() and not self._implied_products:
                raise self.error(self.next, "an operator is missing. Write a product with *.")
            divides = self.sees("/")
            self.skips("*", "/")
            first = self.next
            factor = self._signed(meaning)
            if divides and lowered(factor) is tree.ZERO:
                raise self.error(first, "this divides by 0.")
            factors.append(tree.call("inverse", factor) if divides else factor)
        return tree.product(map(_as_number, factors))

    def _sees_factor(self) -> bool:
        return self.next.kind in ("name", "number") or self.sees("(")

    def _signed(self, meaning: Callable[[Token], Expression]) -> Expression:
        is_negative = False
        while self.sees("+", "-"):
            is_negative ^= self.take().text == "-"
        if self._depth >= MOST_NESTING:
            raise self.error(self.next, f"formulas may be nested {MOST_NESTING} deep at most.")
        self._depth += 1
        first = self.next
        result = self._atom(meaning)
        if self.skips("^"):
            result = tree.power(result, self._signed(meaning))
        self._depth -= 1
        self._check_domain(result, first)
        result = _as_number(result)
        return tree.negative(result) if is_negative else result

    def _atom(self, meaning: Callable[[Token], Expression]) -> Expression:
        token = self.next
        if not self._sees_factor():
            raise self.unexpected("a number, a name or a bracket")
        self.take()
        if token.kind == "number":
            return tree.number(float(token.text))
        if token.kind == "sign":
            inside = self.formula(meaning)
            self._close(token)
            return inside
        is_apart = self._implied_products and self.next.start > token.stop
        if self.sees("(") and (token.text in FUNCTIONS or not is_apart):
            return self._call(token, meaning)
        if self.sees("'"):
            raise self.error(self.next, "a rate stands only on the left. Put in its formula.")
        return meaning(token)

    def _call(self, name: Token, meaning: Callable[[Token], Expression]) -> Expression:
        if name.text not in FUNCTIONS:
            raise self.error(name, _unknown_function(name.text))
        opening = self.take()
        arguments = [self.formula(meaning)]
        while len(arguments) < MOST_FACTORS and self.skips(","):
            arguments.append(self.formula(meaning))
        self._close(opening)
        if name.text in ("min", "max"):
            if len(arguments) < 2:
                raise self.error(name, f"{name.text} takes two or more arguments.")
            return reduce(lambda a, b: tree.call(name.text, a, b), arguments)
        if len(arguments) > 1:
            raise self.error(name, f"{name.text} takes one argument.")
        if name.text == "sqrt":
            return tree.power(arguments[0], tree.number(0.5))
        return tree.call(name.text, arguments[0])

    def _close(self, opening: Token) -> None:
        if self.skips(")"):
            return
        if self.next.kind == "end" or self.sees("\n", ";"):
            raise self.error(opening, "this bracket is never closed.")
        raise self.unexpected("a closing bracket")

    def _check_domain(self, node: Expression, token: Token) -> None:
        """Refuse a logarithm or a root of a number that has none."""
        if node.operation not in ("log", "power") or not node.arguments[0].is_number:
            return
        argument = node.arguments[0].value
        if argument < 0 or (argument == 0 and node.operation == "log"):
            raise self.error(token, f"this has no real value, since it is taken of {argument:g}.")

    def _check_numbers(self, formula: Expression, token: Token) -> None:
        numbers = [node.value for node in tree.nodes([formula]) if node.is_number]
        if not all(map(math.isfinite, numbers)):
            raise self.error(token, "a number in this formula is too large.")

    def _tokenised(self, columns: Collection[str]) -> list[Token]:
        # The longest comes first, since one name may begin with another.
        odd_names = sorted((name for name in columns if not name.isidentifier()), key=len)[::-1]
        bracketed = "|".join(re.escape(f"({name})") for name in odd_names)
        pattern = re.compile(f"(?P<column>{bracketed})|{_TOKEN}" if odd_names else _TOKEN)
        tokens: list[Token] = []
        open_brackets = 0
        position = 0
        while position < len(self.text):
            match = pattern.match(self.text, position)
            if match is None:
                stray = Token("sign", self.text[position], position, position + 1)
                raise self.error(stray, f"the character {stray.text!r} has no meaning here.")
            token = _token_of(match, is_called=bool(tokens) and tokens[-1].text in FUNCTIONS)
            position = match.end()
            if match.lastgroup == "sign":
                open_brackets += (token[0].text == "(") - (token[0].text == ")")
            continues = match.group() == "\n" and open_brackets > 0
            if match.lastgroup != "blank" and not continues:
                tokens += token
        end = len(self.text.rstrip())
        return [*tokens, Token("end", "", end, end)]


def _token_of(match: re.Match[str], is_called: bool) -> list[Token]:
    """Return the tokens of one match. After a function, a name's brackets are the call's too."""
    start, stop = match.span()
    text = match.group()
    if match.lastgroup != "column":
        return [Token(str(match.lastgroup), _TYPESET.get(text, text), start, stop)]
    name = Token("name", text[1:-1], start, stop)
    if not is_called:
        return [name]
    return [Token("sign", "(", start, start + 1), name, Token("sign", ")", stop - 1, stop)]


def _as_number(node: Expression) -> Expression:
    """Return a formula of numbers alone as its value, and any other as it is."""
    return node if node.places or node.constants else lowered(node)


def _unknown_function(name: str) -> str:
    similar = difflib.get_close_matches(name.lower(), FUNCTIONS, 1, cutoff=0.8)
    meant = _SYNONYMS.get(name.lower(), similar[0] if similar else None)
    advice = f"Did you mean {meant}?" if meant else "For a product, put * before the bracket."
    return f"{name} is not a known function. {advice} The functions are {', '.join(FUNCTIONS)}."
