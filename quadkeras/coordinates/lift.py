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
        given = [kind for kind in (self.function, self.power, self.product) if kind is not None]
        if len(given) != 1:
            raise ValueError(
                'Give one of a function, a power or a product: Lift("sin"), Lift(power=2) or '
                'Lift(product=("x", "y")). Chain several with >>.'
            )
        if self.function not in (None, *DERIVATIVES):
            raise ValueError(
                f"Unknown function {self.function!r}. Name one of {', '.join(DERIVATIVES)}, "
                "or give a power, as in Lift(power=2)."
            )
        object.__setattr__(self, "factor", _checked_number("factor", self.factor, refused=(0,)))
        if self.power is not None:
            object.__setattr__(self, "power", _checked_number("power", self.power, refused=(0, 1)))
        if self.states is not None:
            object.__setattr__(self, "states", _checked_states(self.states))
        if self.product is not None:
            groups = tuple(_checked_states(group) for group in _as_tuple(self.product))
            lengths = {len(group) for group in groups}
            if len(groups) < 2 or len(lengths) > 1 or self.states is not None:
                raise ValueError(
                    "A product takes two or more states, or groups of equal length, and no "
                    '`states`: Lift(product=("x", "y")).'
                )
            object.__setattr__(self, "product", groups)

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        feature = self._feature(data)
        features = (*basis._features, feature)
        if _repeats_a_variable(features):
            raise ValueError(f"{self!r} repeats a lifted variable. Lift each one once.")

        # This refuses data outside the function's domain. Lazy ones are refused when they are read.
        if not any_lazy(data.states):
            for strip in strips(data.states, 0):
                lifted(evaluate(strip.plan(data.states)) - basis.shift, [feature])

        names = basis.names or ()
        return replace(basis, _features=features, names=(*names, *feature.names(names)))

    def _feature(self, data: Trajectories) -> Feature:
        """Return this lifting with the states given by their columns in `data`."""
        # A function or a power has one group of states, and a product has one for each factor.
        groups = self.product or [self.states or range(data.n_states)]
        columns = [[_column_of(state, data) for state in _as_tuple(group)] for group in groups]
        # A product is raised to the power 1.
        function = self.function or self.power or 1.0
        return Feature(function, self.factor, columns)

    def __repr__(self) -> str:
        shown = []
        for name, value in vars(self).items():
            if value in (None, 1):  # the defaults
                continue
            shown.append(repr(value) if name == "function" else f"{name}={value!r}")
        return f"Lift({', '.join(shown)})"


def _repeats_a_variable(features: Sequence[Feature]) -> bool:
    keys = [
        _variable_key(feature.function, factors)
        for feature in features
        for factors in zip(*feature.columns, strict=True)
    ]
    return len(set(keys)) < len(keys)


def _variable_key(function: str | float, factors: tuple[int, ...]) -> tuple[str | float, ...]:
    """Return a key that is the same for equal variables: `x y` is `y x`, and `x x` is `x²`."""
    if len(factors) > 1 and len(set(factors)) == 1:
        power = len(factors)
        return power, factors[0]
    return function, *sorted(factors)


def _checked_number(name: str, value: Any, refused: tuple[int, ...]) -> float:
    if not isinstance(value, Real) or not math.isfinite(value) or value in refused:
        raise ValueError(
            f"{name} must be a finite number other than {' and '.join(map(str, refused))}, "
            f"but got {value!r}."
        )
    return float(value)


def _as_tuple(value: Any) -> tuple[Any, ...]:
    """Return a collection's items, or a single name or number as a tuple of one."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(value)
    return (value,)


def _checked_states(states: Any) -> tuple[str | int, ...]:
    """Return one or more names or indices as plain `str` and `int`."""
    items = _as_tuple(states)
    if not items or not all(map(_is_name_or_index, items)):
        raise ValueError(f"Give states as names or indices, at least one, but got {states!r}.")
    return tuple(str(state) if isinstance(state, str) else int(state) for state in items)


def _is_name_or_index(value: Any) -> bool:
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _column_of(state: str | int, data: Trajectories) -> int:
    """Return the column in `data` of a state's name, or of its index, which may be negative."""
    names = data.names or ()
    n = data.n_states
    if isinstance(state, str) and state in names:
        return names.index(state)
    if isinstance(state, int) and -n <= state < n:
        return state % n
    about_names = f", or one of {listed(names)}." if names else "; the data have no names."
    raise ValueError(
        f"There is no state {state!r} to lift. Give an index from 0 to {n - 1}{about_names}"
    )
