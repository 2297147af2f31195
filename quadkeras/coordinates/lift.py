"""Extra variables that make a nonlinear system quadratic.

See Qian, Kramer, Peherstorfer and Willcox, Lift & Learn, Physica D 406, 2020.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral, Real
from typing import Any

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.features import DERIVATIVES, Feature, lifted
from quadkeras.coordinates.parts import Part
from quadkeras.data import Trajectories
from quadkeras.data.streaming.passes import any_lazy, strips
from quadkeras.data.streaming.plans import evaluate
from quadkeras.data.trajectories import listed

States = str | int | Sequence[str | int]


@dataclass(frozen=True, repr=False)
class Lift(Part):
    """Append variables computed from the (shifted) states. Give a function, a power or a product.

    Example:
        >>> Lift(power=2, factor=0.5) >> Lift("sin", states="angle")
        Lift(power=2.0, factor=0.5) >> Lift('sin', states=('angle',))

    Args:
        function: `"sin"`, `"cos"` or `"exp"`.
        power: an exponent other than 0 and 1. The reciprocal is -1.
        product: two or more states to multiply; or groups of equal length, entry by entry.
        states: those that the function or power applies to, by name or index. By default all.
        factor: multiplies the new variables.
    """

    function: str | None = None
    _: KW_ONLY
    power: float | None = None
    product: Sequence[States] | None = None
    states: States | None = None
    factor: float = 1.0
    _place = 1
    _repeats = True

    def __post_init__(self) -> None:
        if sum(kind is not None for kind in (self.function, self.power, self.product)) != 1:
            raise ValueError(
                'Give one of a function, a power or a product: Lift("sin"), Lift(power=2) or '
                'Lift(product=("x", "y")). Chain several with >>.'
            )
        if self.function not in (None, *DERIVATIVES):
            raise ValueError(
                f"Unknown function {self.function!r}. Name one of {', '.join(DERIVATIVES)}, "
                "or give a power, as in Lift(power=2)."
            )
        object.__setattr__(self, "factor", _number("factor", self.factor, 0))
        if self.power is not None:
            object.__setattr__(self, "power", _number("power", self.power, 0, 1))
        if self.states is not None:
            object.__setattr__(self, "states", _group(self.states))
        if self.product is not None:
            groups = tuple(map(_group, _items(self.product)))
            if len(groups) < 2 or len(set(map(len, groups))) > 1 or self.states is not None:
                raise ValueError(
                    "A product takes two or more states, or groups of equal length, and no "
                    '`states`: Lift(product=("x", "y")).'
                )
            object.__setattr__(self, "product", groups)

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        groups = self.product or [self.states or range(data.n_states)]
        columns = [[_index(state, data) for state in _items(group)] for group in groups]
        feature = Feature(self.function or self.power or 1.0, self.factor, columns)
        features, names = (*basis._features, feature), basis.names or ()
        formulas = [
            _formula(each.function, group)
            for each in features
            for group in zip(*each.columns, strict=True)
        ]
        if len(set(formulas)) < len(formulas):
            raise ValueError(f"{self!r} repeats a lifted variable. Lift each one once.")
        # This refuses data outside the function's domain. Lazy ones are refused when they are read.
        for strip in () if any_lazy(data.states) else strips(data.states, 0):
            lifted(evaluate(strip.plan(data.states)) - basis.shift, [feature])
        return replace(basis, _features=features, names=(*names, *feature.names(names)))

    def __repr__(self) -> str:
        shown = [
            repr(value) if name == "function" else f"{name}={value!r}"
            for name, value in vars(self).items()
            if value not in (None, 1)
        ]
        return f"Lift({', '.join(shown)})"


def _formula(function: str | float, group: tuple[int, ...]) -> tuple[str | float, ...]:
    """The same for equal variables: `x y` is `y x`, and `x x` is `x²`."""
    if len(group) > 1 and len(set(group)) == 1:
        return len(group), group[0]
    return function, *sorted(group)


def _number(name: str, value: Any, *useless: int) -> float:
    if not isinstance(value, Real) or not math.isfinite(value) or value in useless:
        raise ValueError(
            f"{name} must be a finite number other than {' and '.join(map(str, useless))}, "
            f"but got {value!r}."
        )
    return float(value)


def _items(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _group(states: Any) -> tuple[str | int, ...]:
    items = _items(states)
    if not items or any(isinstance(s, bool) or not isinstance(s, str | Integral) for s in items):
        raise ValueError(f"Give states as names or indices, at least one, but got {states!r}.")
    return tuple(str(state) if isinstance(state, str) else int(state) for state in items)


def _index(state: str | int, data: Trajectories) -> int:
    names, n = data.names or (), data.n_states
    if isinstance(state, str) and state in names:
        return names.index(state)
    if isinstance(state, int) and -n <= state < n:
        return state % n
    raise ValueError(
        f"There is no state {state!r} to lift. Give an index from 0 to {n - 1}"
        + (f", or one of {listed(names)}." if names else "; the data have no names.")
    )
