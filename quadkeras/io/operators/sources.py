"""Systems from elsewhere: a file of operators, or a fitted opinf or PySINDy model.

Models are recognised by their attributes, so neither package is imported.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.io.operators.reading import read_system
from quadkeras.systems import terms
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.parsing import Parser
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.layout import Layout
from quadkeras.systems.system import QuadraticSystem
from quadkeras.systems.tables import table_of
from quadkeras.utils.typing import Array

_DISCRETE = "This {} model is in discrete time, but proofs are for x' = f(x). Fit {} instead."
_INPUTS = "This {} model has inputs, which a proof would have to bound. Fit it without them."
_OTHER_DERIVATIVES = (
    "The operators read from this {} model do not give its own derivatives. Put its operators in a "
    "QuadraticSystem yourself."
)


def as_system(source: Any) -> System:
    """Return the system of a `source`: a system, a path, or a fitted opinf or PySINDy model."""
    if isinstance(source, System):
        return source
    if isinstance(source, str | os.PathLike):
        if Path(source).suffix in (".keras", ".json"):
            raise ValueError(
                f"{source} is not a file of operators. For a saved model pass "
                "quadkeras.load(path).system, and for a saved proof call Certificate.load(path)."
            )
        return read_system(source)
    if hasattr(source, "feature_library") and hasattr(source, "optimizer"):
        return _from_pysindy(source)
    for model in (source, getattr(source, "model", None)):  # An opinf ROM holds its model.
        if hasattr(model, "operators") and hasattr(model, "state_dimension"):
            return _from_opinf(model)
    raise TypeError(
        "Expected a QuadraticSystem, the path of an .npz, .mat or HDF5 file, or a fitted opinf or "
        f"PySINDy model, but got {type(source).__name__}. Pass solution.system, model.system() or "
        "QuadraticSystem(A, H, B)."
    )


def _check_opinf(model: Any) -> None:
    """Refuse an opinf model unless it is fitted, continuous, and has no inputs or parameters."""
    if _is_a(model, "Discrete"):
        raise ValueError(_DISCRETE.format("opinf", "a ContinuousModel"))
    if _is_a(model, "Parametric") or _is_a(model, "Interp"):
        raise ValueError("This opinf model has parameters. Pass model.evaluate(parameter).")
    if not _is_a(model, "Continuous"):
        raise ValueError(f"Cannot read opinf's {type(model).__name__}. Fit a ContinuousModel.")
    if any(_is_a(operator, "Input") for operator in model.operators):
        raise ValueError(_INPUTS.format("opinf"))
    if not model.state_dimension or any(operator.entries is None for operator in model.operators):
        raise ValueError("This opinf model has no operators yet. Fit it first.")


def _from_opinf(model: Any) -> QuadraticSystem:
    """Add up an opinf model's constant, linear and quadratic operators."""
    _check_opinf(model)
    n = model.state_dimension
    A = np.zeros((n, n))
    H = np.zeros((n, n, n))
    B = np.zeros(n)
    for operator in model.operators:
        name = type(operator).__name__
        is_sparse = hasattr(operator.entries, "toarray")
        entries = operator.entries.toarray() if is_sparse else np.asarray(operator.entries)
        if name == "ConstantOperator":
            B = B + entries
        elif name == "LinearOperator":
            A = A + entries
        elif name == "QuadraticOperator":
            i, j = np.tril_indices(n)  # opinf keeps x_i x_j for j ≤ i, row by row.
            H[:, i, j] += entries
        else:
            raise ValueError(
                f"This opinf model has a {name}, but only constant, linear and quadratic "
                'operators can be read. Fit it with the operators "cAH".'
            )

    def rhs(x: Array) -> Array:
        return np.array([model.rhs(0.0, state) for state in x])

    return _confirmed(QuadraticSystem(A, H, B), rhs, "opinf")


def _check_pysindy(model: Any) -> None:
    """Refuse a PySINDy model unless it is a fitted ODE without inputs."""
    if getattr(model, "discrete_time", False) or _is_a(model, "Discrete"):
        raise ValueError(_DISCRETE.format("PySINDy", "a continuous SINDy model"))
    if not hasattr(model.optimizer, "coef_"):
        raise ValueError("This PySINDy model has no coefficients yet. Fit it first.")
    if getattr(model, "n_control_features_", 0):
        raise ValueError(_INPUTS.format("PySINDy"))
    library = model.feature_library
    if _is_a(library, "PDE") or _is_a(library, "Weak") or _is_a(library, "SINDyPI"):
        raise ValueError(
            f"The features of a {type(library).__name__} are not functions of one state. "
            "Put the model's coefficients in a QuadraticSystem."
        )


def _from_pysindy(model: Any) -> System:
    """Write each feature that a PySINDy model uses as a quadratic or a formula, and add them up."""
    _check_pysindy(model)
    library = model.feature_library
    weights = np.asarray(model.coefficients(), dtype=np.float64)
    n = len(weights)
    used = np.asarray(weights.any(axis=0))

    def features(x: Array) -> Array:
        return np.asarray(library.transform(x), dtype=np.float64)[:, used]

    # Each feature's monomials are read from its values, so its name and place do not matter.
    with np.errstate(all="ignore"):
        feature_coefficients = _quadratic_coefficients(features, n)
        x = _test_states(n)
        is_quadratic = _agrees(feature_coefficients, x, features(x))
    if not is_quadratic.all():
        return _from_feature_names(model, weights, used)
    coefficients = weights[:, used] @ feature_coefficients
    coefficients[:, 0] += getattr(model.optimizer, "intercept_", 0.0)
    system = QuadraticSystem.from_coefficients(coefficients, names=model.feature_names)
    return _confirmed(system, model.predict, "PySINDy")


def _from_feature_names(model: Any, weights: Array, used: Array) -> System:
    """Read the `used` features from their names, such as `x0^3` or `sin(2 x1)`.

    A name may say anything, so each formula must also give its feature's values.
    """
    n = len(weights)
    library = model.feature_library
    variables = [f"x{k}" for k in range(n)]
    texts = np.array(library.get_feature_names(variables))[used]
    x = _test_states(n, largest=1e3)
    with np.errstate(all="ignore"):
        values = np.asarray(library.transform(x), dtype=np.float64)[:, used]
    formulas = []
    for text, shown, column in zip(
        texts, np.array(model.get_feature_names())[used], values.T, strict=True
    ):
        formula = _formula(str(text), variables)
        if formula is None or not np.allclose(evaluated([formula], x)[:, 0], column, 1e-9, 0.0):
            raise ValueError(
                f"This PySINDy model uses the term {shown}, which cannot be read as a formula. "
                "Fit it with a PolynomialLibrary, a FourierLibrary, or both."
            )
        formulas.append(formula)

    intercepts = np.broadcast_to(getattr(model.optimizer, "intercept_", 0.0), n)
    rates = [
        tree.total([tree.number(intercept), *map(tree.multiply, map(tree.number, row), formulas)])
        for intercept, row in zip(intercepts, weights[:, used], strict=True)
    ]
    table = table_of(rates, {}, Layout(n))
    system = system_from(table.coefficients, table.layout, names=model.feature_names)
    sizes = abs(values) @ abs(weights[:, used].T) + abs(intercepts)
    if not (abs(system.rhs(x) - np.asarray(model.predict(x))) <= 1e-9 * sizes).all():
        raise ValueError(_OTHER_DERIVATIVES.format("PySINDy"))
    return system


def _formula(text: str, variables: list[str]) -> Expression | None:
    """Read a feature's name, or return None if it is no formula of the `variables`."""
    try:
        parser = Parser(text, "a feature", variables, implied_products=True)
        formula = parser.formula(lambda token: tree.variable(variables.index(token.text)))
    except ValueError:
        return None
    return formula if parser.next.kind == "end" else None


def _quadratic_coefficients(function: Callable[[Array], Array], n: int) -> Array:
    """Recover a quadratic function's coefficients from its values, with a row for each output.

    The values are taken at 0, at `±e_i` and at `e_i + e_j`, so monomials come out exact.
    """
    unit = np.eye(n)
    i, j = terms.pairs(n)
    at_zero = function(np.zeros((1, n)))
    at_plus = function(unit)
    at_minus = function(-unit)
    linear = (at_plus - at_minus) / 2
    quadratic = function(unit[i] + unit[j]) - at_plus[i] - at_plus[j] + at_zero
    quadratic[i == j] /= 2
    return np.vstack([at_zero, linear, quadratic]).T


def _test_states(n: int, largest: float = 1e12) -> Array:
    """Fixed random states, in sizes from 1e-6 to the `largest`."""
    sizes = np.geomspace(1e-6, largest, 39)
    directions = np.random.default_rng(0).normal(size=(len(sizes), n))
    return directions * sizes[:, None]


def _agrees(coefficients: Array, x: Array, values: Array) -> Array:
    """For each row of coefficients, whether it gives its column of `values` at the states `x`."""
    monomials = terms.monomials(x)
    error = np.abs(monomials @ coefficients.T - values)
    tolerance = 1e-11 * np.abs(monomials) @ np.abs(coefficients.T)
    return np.asarray((error <= tolerance).all(axis=0))


def _confirmed(
    system: QuadraticSystem, rhs: Callable[[Array], Array], package: str
) -> QuadraticSystem:
    """Return `system` if it agrees with the model's `rhs`. A proof of another would be false."""
    x = _test_states(system.n)
    if not _agrees(system.coefficients, x, np.asarray(rhs(x))).all():
        raise ValueError(_OTHER_DERIVATIVES.format(package))
    return system


def _is_a(thing: Any, word: str) -> bool:
    """Whether `word` is part of the name of an object's class, or of one of its base classes."""
    return any(word in base.__name__ for base in type(thing).__mro__)
