"""Lifted variables: functions of the states, as data that NumPy and TensorFlow evaluate alike."""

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
        """Return the block's variables at the shifted states `x`."""
        u = math.prod(self._factors(x, xp))
        if isinstance(self.function, str):
            return self.factor * getattr(xp, self.function)(u)
        return self.factor * u**self.function

    def slopes(self, x: Any, x_dot: Any, xp: Any = np) -> Any:
        """Return the block's time derivative, by the product rule and the chain rule."""
        factors = self._factors(x, xp)
        u = math.prod(factors)
        u_dot = sum(
            math.prod([*factors[:k], rate, *factors[k + 1 :]])
            for k, rate in enumerate(self._factors(x_dot, xp))
        )
        if isinstance(self.function, str):
            derivative = DERIVATIVES[self.function](xp, u)
        else:
            power = self.function
            derivative = power * u ** (power - 1)
        return self.factor * derivative * u_dot

    def names(self, states: Sequence[str]) -> list[str]:
        """Return a formula for each variable, from the names of the shifted states."""
        variables = zip(*self.columns, strict=True)
        return [self._formula([states[k] for k in factors]) for factors in variables]

    def _formula(self, factors: list[str]) -> str:
        if isinstance(self.function, str):
            text = f"{self.function}({factors[0]})"
        else:
            text = "*".join(bracketed(name) for name in factors)
            if self.function != 1:
                text = f"{text}^{self.function:.12g}"
        return text if self.factor == 1 else f"{self.factor:.12g}*{text}"

    def _factors(self, x: Any, xp: Any) -> list[Any]:
        """Return the factors of `u`, each `(..., len(self))`."""
        return [xp.take(x, np.array(column), axis=-1) for column in self.columns]


def lifted(x: Array, features: Sequence[Feature], states: Any = None) -> Array:
    """Return the shifted states `x`, followed by all lifted variables. A NaN stays a NaN.

    If `x` holds only some `states`, give their numbers, for the message.
    """
    if not features:
        return x
    blocks = [x]
    for feature in features:
        with np.errstate(all="ignore"):
            values = feature.values(x)
        if not np.isfinite(values).all():
            _check_domain(feature, x, values, states)
        blocks.append(values)
    return np.concatenate(blocks, axis=-1)


def _check_domain(feature: Feature, x: Array, values: Array, states: Any) -> None:
    """Refuse a lifted variable that is not finite although its states are."""
    has_finite_states = np.isfinite(x[..., np.array(feature.columns)]).all(axis=-2)
    outside_domain = has_finite_states & ~np.isfinite(values)
    if not outside_domain.any():
        return
    *sample, variable = np.argwhere(outside_domain)[0]
    numbers = range(x.shape[-1]) if states is None else states
    names = [f"x{number + 1}" for number in numbers]
    factors = [column[variable] for column in feature.columns]
    point = ", ".join(f"{names[k]} = {x[(*sample, k)]:g}" for k in factors)
    name = feature.names(names)[variable]
    raise ValueError(
        f"The lifted variable {name} is not finite at {point} (after any shift). "
        "Shift or rescale the states into the function's domain, or lift other states."
    )


def bracketed(name: str) -> str:
    """Return `name`, in brackets unless it is safe to use inside a formula as it is."""
    return name if name.isidentifier() else f"({name})"
