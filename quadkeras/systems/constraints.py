"""What a stability class asks of the operators, for code that fits them without Keras."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Constraints:
    """Conditions on `y' = Ã y + H (y ⊗ y) + b`, where `y = x − center` and `V = yᵀ Q y`.

    Attributes:
        lossless: `yᵀ Q H (y ⊗ y) = 0` for every `y`.
        damping: `−sym(Q Ã)` is positive `"definite"` or `"semidefinite"`, `"zero"`, or `"free"`.
        equilibrium: `b = 0`.
    """

    lossless: bool = False
    damping: Literal["free", "definite", "semidefinite", "zero"] = "free"
    equilibrium: bool = False
