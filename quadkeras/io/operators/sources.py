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
from quadkeras.systems.driven import System
from quadkeras.systems.system import QuadraticSystem
from quadkeras.utils.typing import Array

_DISCRETE = "This {} model is in discrete time, but proofs are for x' = f(x). Fit {} instead."
_INPUTS = "This {} model has inputs, which a proof would have to bound. Fit it without them."


def as_system(source: Any) -> System:
    """The system that `source` is, holds or names."""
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


def _from_opinf(model: Any) -> QuadraticSystem:
    if _is_a(model, "Discrete"):
        raise ValueError(_DISCRETE.format("opinf", "a ContinuousModel"))
    if _is_a(model, "Parametric") or _is_a(model, "Interp"):
        raise ValueError("This opinf model has parameters. Pass model.evaluate(parameter).")
    if not _is_a(model, "Continuous"):
        raise ValueError(f"Cannot read opinf's {type(model).__name__}. Fit a ContinuousModel.")
    if any(_is_a(operator, "Input") for operator in model.operators):
        raise ValueError(_INPUTS.format("opinf"))
    n = model.state_dimension
    if not n or any(operator.entries is None for operator in model.operators):
        raise ValueError("This opinf model has no operators yet. Fit it first.")
    A, H, B = np.zeros((n, n)), np.zeros((n, n, n)), np.zeros(n)
    for operator in model.operators:
        name, entries = type(operator).__name__, operator.entries
        entries = entries.toarray() if hasattr(entries, "toarray") else np.asarray(entries)
        if name == "ConstantOperator":
            B = B + entries
        elif name == "LinearOperator":
            A = A + entries
        elif name == "QuadraticOperator":
            H[:, *np.tril_indices(n)] += entries  # opinf keeps x_i x_j for j ≤ i, row by row.
        else:
            raise ValueError(
                f"This opinf model has a {name}, but only constant, linear and quadratic "
                'operators can be read. Fit it with the operators "cAH".'
            )
    system = QuadraticSystem(A, H, B)
    return _confirmed(system, lambda x: np.array([model.rhs(0.0, row) for row in x]), "opinf")


def _from_pysindy(model: Any) -> QuadraticSystem:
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
    weights = np.asarray(model.coefficients(), dtype=np.float64)
    n, used = len(weights), weights.any(axis=0)

    def features(x: Array) -> Array:
        return np.asarray(library.transform(x), dtype=np.float64)[:, used]

    # Each feature's monomials are read from its values, so its name and place do not matter.
    with np.errstate(all="ignore"):
        table, x = _polarise(features, n), _probes(n)
        fits = _agrees(table, x, features(x))
    if not fits.all():
        names = np.array(model.get_feature_names())[used][~fits]
        raise ValueError(
            f"This PySINDy model uses terms that are not quadratic: {', '.join(names[:5])}. "
            "Fit it with PolynomialLibrary(degree=2)."
        )
    coefficients = weights[:, used] @ table
    coefficients[:, 0] += getattr(model.optimizer, "intercept_", 0.0)
    system = QuadraticSystem.from_coefficients(coefficients, names=model.feature_names)
    return _confirmed(system, model.predict, "PySINDy")


def _polarise(function: Callable[[Array], Array], n: int) -> Array:
    """The coefficients of a quadratic `function`, one row an output. Monomials come out exact."""
    unit, (i, j) = np.eye(n), terms.pairs(n)
    zero, plus, minus = function(np.zeros((1, n))), function(unit), function(-unit)
    products = function(unit[i] + unit[j]) - plus[i] - plus[j] + zero
    products[i == j] /= 2
    return np.vstack([zero, (plus - minus) / 2, products]).T


def _probes(n: int) -> Array:
    return np.random.default_rng(0).normal(size=(39, n)) * np.logspace(-6, 12, 39)[:, None]


def _agrees(table: Array, x: Array, values: Array) -> Array:
    """For each row of coefficients, whether it gives its column of `values` at the states `x`."""
    monomials = terms.monomials(x)
    miss = np.abs(monomials @ table.T - values)
    return np.asarray((miss <= 1e-11 * np.abs(monomials) @ np.abs(table.T)).all(axis=0))


def _confirmed(
    system: QuadraticSystem, rhs: Callable[[Array], Array], package: str
) -> QuadraticSystem:
    """`system`, if it is the model's own `rhs`: a proof of another system would be a false one."""
    x = _probes(system.n)
    if not _agrees(system.coefficients, x, np.asarray(rhs(x))).all():
        raise ValueError(
            f"The operators read from this {package} model do not give its own derivatives. "
            "Put its operators in a QuadraticSystem yourself."
        )
    return system


def _is_a(thing: Any, word: str) -> bool:
    return any(word in base.__name__ for base in type(thing).__mro__)
