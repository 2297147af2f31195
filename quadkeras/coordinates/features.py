"""Functions of the states, as plain data that NumPy and TensorFlow evaluate alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quadkeras.utils.typing import Array

# Each function's derivative. `xp` is NumPy, or anything with the same names.
DERIVATIVES: dict[str, Callable[[Any, Any], Any]] = {
    "sin": lambda xp, u: xp.cos(u),
    "cos": lambda xp, u: -xp.sin(u),
    "exp": lambda xp, u: xp.exp(u),
}


@dataclass(frozen=True)
class Feature:
    """A block of lifted variables: `factor · f(u)`, where `u` is a product of states.

    Attributes:
        function: `f`, as a key of `DERIVATIVES` or as an exponent.
        factor: multiplies the result.
        columns: for each factor of `u`, the state that it is in each variable of the block.
    """

    function: str | float
    factor: float
    columns: Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        # This may come from a file, and the name is looked up in a module.
        if isinstance(self.function, str) and self.function not in DERIVATIVES:
            raise ValueError(f"Unknown lifting function {self.function!r}.")
        object.__setattr__(self, "columns", tuple(map(tuple, self.columns)))

    def __len__(self) -> int:
        return len(self.columns[0])

    def values(self, x: Any, xp: Any = np) -> Any:
        """The block at the shifted states `x`."""
        u, f = math.prod(self._factors(x, xp)), self.function
        return self.factor * (getattr(xp, f)(u) if isinstance(f, str) else u**f)

    def slopes(self, x: Any, x_dot: Any, xp: Any = np) -> Any:
        """The block's time derivative."""
        parts, f = self._factors(x, xp), self.function
        u = math.prod(parts)
        u_dot = sum(
            math.prod([*parts[:k], rate, *parts[k + 1 :]])
            for k, rate in enumerate(self._factors(x_dot, xp))
        )
        outer = DERIVATIVES[f](xp, u) if isinstance(f, str) else f * u ** (f - 1)
        return self.factor * outer * u_dot

    def names(self, states: Sequence[str]) -> list[str]:
        """A formula for each variable, from the names of the shifted states."""
        found, f = [], self.function
        for group in zip(*self.columns, strict=True):
            text = "*".join(bracketed(states[k]) for k in group)
            if isinstance(f, str):
                text = f"{f}({states[group[0]]})"
            elif f != 1:
                text = f"{text}^{f:.12g}"
            found.append(text if self.factor == 1 else f"{self.factor:.12g}*{text}")
        return found

    def _factors(self, x: Any, xp: Any) -> list[Any]:
        return [xp.take(x, np.array(column), axis=-1) for column in self.columns]


def lifted(x: Array, features: Sequence[Feature], states: Any = None) -> Array:
    """The shifted states `x` followed by all blocks. A missing value stays missing.

    If `x` holds only some `states`, give their numbers, for the message.
    """
    blocks = [x]
    for feature in features:
        with np.errstate(all="ignore"):
            blocks.append(feature.values(x))
        if np.isfinite(blocks[-1]).all():
            continue
        given = np.isfinite(x[..., np.array(feature.columns)]).all(axis=-2)
        if (bad := given & ~np.isfinite(blocks[-1])).any():
            *sample, k = np.argwhere(bad)[0]
            names = [f"x{i + 1}" for i in (range(x.shape[-1]) if states is None else states)]
            name = feature.names(names)[k]
            at = ", ".join(f"{names[c[k]]} = {x[(*sample, c[k])]:g}" for c in feature.columns)
            raise ValueError(
                f"The lifted variable {name} is not finite at {at} (after any shift). "
                "Shift or rescale the states into the function's domain, or lift other states."
            )
    return np.concatenate(blocks, axis=-1) if features else x


def bracketed(name: str) -> str:
    """`name`, safe to use inside a formula."""
    return name if name.isidentifier() else f"({name})"
