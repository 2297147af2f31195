"""A user's name in LaTeX: as it was written, never as a command."""

import re
from itertools import groupby

_ESCAPED = {
    **{character: rf"\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    '"': r'\texttt{"}',  # the upright font has only curly ones
}
# Each word is a character, followed by the name of its command.
_COMMANDS = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa "
    "λlambda μmu \u00b5mu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi "
    "ωomega ΓGamma ΔDelta \u2206Delta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega "
    "\u2126Omega ∂partial ∇nabla ∞infty ≤leq ≥geq ≈approx √surd ⋅cdot"
)
# Greek letters that have no command, since they look like Latin ones.
_LATIN_LOOKALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_SUBSCRIPTS = dict(zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True))
_SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+", strict=True))
# In text, pdfLaTeX refuses these or prints others in their place, such as ¡ for <.
_AS_MATH = {
    **{word[0]: rf"\{word[1:]}" for word in _COMMANDS.split()},
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in _LATIN_LOOKALIKES.items()},
    **{small: f"{{}}_{plain}" for small, plain in _SUBSCRIPTS.items()},
    **{small: f"{{}}^{plain}" for small, plain in _SUPERSCRIPTS.items()},
    "<": "<",
    ">": ">",
    "|": "|",
    "−": "-",
    "′": r"{}^\prime",
}
# Between the halves of --, '', `` and !`, which would merge into one sign.
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=')(?=')|(?<=[`!?])(?=`)|(?<=,)(?=,)")


def latex_symbol(name: str) -> str:
    """Return LaTeX for `name` as a factor in a formula.

    A letter with digits, such as "x12", gets a subscript. Any other name is set as it is written,
    and brackets keep one like "a-b" from reading as two.
    """
    match = re.fullmatch(r"([A-Za-z])([0-9]*)", name)
    if match:
        letter, digits = match.groups()
        return f"{letter}_{{{digits}}}" if digits else letter

    parts = []
    for is_math, characters in groupby(name, lambda character: character in _AS_MATH):
        if is_math:
            parts += [f"{{{_AS_MATH[character]}}}" for character in characters]
        else:
            parts.append(_as_text("".join(characters)))
    symbol = "".join(parts)
    return symbol if name.isidentifier() else f"({symbol})"


def _as_text(text: str) -> str:
    """Return LaTeX that prints `text` inside a formula."""
    printable = [character if character.isprintable() else " " for character in text]
    escaped = "".join(_ESCAPED.get(character, character) for character in printable)
    without_ligatures = _LIGATURE.sub("{}", escaped)
    return rf"\text{{{without_ligatures}}}"
