"""What a stability class asks of the operators, for code that fits them without Keras."""

from dataclasses import dataclass
from typing import Literal

from quadkeras.systems.layout import Layout

# The order in which "auto" prefers the classes.
PREFERENCE = ("global", "conserved", "trapping", "local", "none")
# With a guard to give it a proof, the lossless class is of use too.
_GUARDED_PREFERENCE = ("global", "conserved", "trapping", "lossless", "local", "none")
# These promise that V never rises, which an input would undo.
UNFORCED = ("conserved", "marginal")


def preferred(layout: Layout, guarded: bool = False) -> tuple[str, ...]:
    """Return the classes that "auto" tries, in order; or if `guarded`, those of "bounded"."""
    if not layout.is_quadratic:
        return ("none",)
    names = _GUARDED_PREFERENCE if guarded else PREFERENCE
    return tuple(name for name in names if not (layout.inputs and name in UNFORCED))


@dataclass(frozen=True)
class Constraints:
    """Conditions on `y' = Ã y + H (y ⊗ y) + b`, where `y = x − center` and `V = yᵀ Q y`.

    Attributes:
        lossless: `yᵀ Q H (y ⊗ y) = 0` for every `y`.
        damping: `−sym(Q Ã)` is positive `"definite"` or `"semidefinite"`, `"zero"`, or `"free"`.
        equilibrium: `b = 0`.
        positive: in place of the others: in each equation of `x`, no term without that equation's
            own state is negative.
    """

    lossless: bool = False
    damping: Literal["free", "definite", "semidefinite", "zero"] = "free"
    equilibrium: bool = False
    positive: bool = False

    def __post_init__(self) -> None:
        if self.positive and (self.lossless or self.equilibrium or self.damping != "free"):
            raise ValueError("positive=True goes with no other constraint. Leave those out.")

    @property
    def _has_Q(self) -> bool:
        """Whether any of the conditions involves `V`."""
        return self.lossless or self.damping != "free"
