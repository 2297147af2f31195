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
_COMMANDS = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa "
    "λlambda μmu \u00b5mu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi "
    "ωomega ΓGamma ΔDelta \u2206Delta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega "
    "\u2126Omega ∂partial ∇nabla ∞infty ≤leq ≥geq ≈approx √surd ⋅cdot"
)
# In text, pdfLaTeX refuses these or prints others in their place, such as ¡ for <.
_AS_MATH = {
    **{word[0]: rf"\{word[1:]}" for word in _COMMANDS.split()},
    **{
        greek: rf"\mathrm{{{x}}}"
        for greek, x in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)
    },
    **{small: f"{{}}_{x}" for small, x in zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True)},
    **{small: f"{{}}^{x}" for small, x in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+", strict=True)},
    **{"<": "<", ">": ">", "|": "|", "−": "-", "′": r"{}^\prime"},
}
# Between the halves of --, '', `` and !`, which would merge into one sign.
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=')(?=')|(?<=[`!?])(?=`)|(?<=,)(?=,)")


def latex_symbol(name: str) -> str:
    """`name` as a factor in a formula. Brackets keep one like "a-b" from reading as two."""
    if match := re.fullmatch(r"([A-Za-z])([0-9]*)", name):
        return f"{match[1]}_{{{match[2]}}}" if match[2] else name
    parts = []
    for is_math, characters in groupby(name, _AS_MATH.__contains__):
        if is_math:
            parts += [f"{{{_AS_MATH[c]}}}" for c in characters]
        else:
            text = "".join(_ESCAPED.get(c, c) if c.isprintable() else " " for c in characters)
            parts.append(rf"\text{{{_LIGATURE.sub('{}', text)}}}")
    return "".join(parts) if name.isidentifier() else f"({''.join(parts)})"
