"""What a saved model, operator file or proof may declare."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.systems.expressions import storage
from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import OPTIONAL_NOISE, Observation
from quadkeras.systems.readout import Readout
from quadkeras.utils.limits import Refusal

MAX_STATES = 300
MAX_INPUTS = 1000
MAX_PARAMETERS = 12
MAX_COEFFICIENTS = 15_000_000


def check_version(version: Any, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if version not in range(1, newest + 1):
        shown = f"{version:g}" if isinstance(version, float) else repr(version)
        raise Refusal(
            f"It has format version {shown}, but this quadkeras reads up to {newest}. "
            "Install a newer quadkeras."
        )


def check_sizes(
    n: Any, inputs: int = 0, parameters: int = 0, bilinear: bool = False, extra_terms: int = 0
) -> int:
    """Refuse a system that is beyond the limits, and count its coefficients.

    Args:
        n: the number of states, as the file declares it.
        inputs: the number of inputs.
        parameters: the number of parameters.
        bilinear: whether there are products of an input and a state.
        extra_terms: the number of terms beyond the quadratic ones.

    Returns:
        The number of coefficients.
    """
    if not isinstance(n, int) or n < 1:
        raise Refusal(f"It declares {n!r} states, so it is damaged. Save or copy it again.")
    if min(inputs, parameters, extra_terms) < 0:
        raise Refusal("It declares a negative count, so it is damaged. Save or copy it again.")
    _check_limit(n, MAX_STATES, "states")
    _check_limit(inputs, MAX_INPUTS, "inputs")
    _check_limit(parameters, MAX_PARAMETERS, "parameters")
    one_range = ((0.0, 1.0),)  # only the number of ranges matters here
    quadratic = Layout(n, one_range * inputs, one_range * parameters, bilinear)
    terms = quadratic.size + quadratic.blocks * extra_terms
    count = n * terms
    _check_limit(count, MAX_COEFFICIENTS, "coefficients")
    return count


def checked_formulas(text: Any, variables: int) -> tuple[Expression, ...]:
    """Read the formulas that a file holds, or refuse them."""
    try:
        return storage.from_json(text, variables)
    except ValueError as error:
        raise Refusal(str(error)) from None


def checked_observation(fields: Any, n: int, k: int) -> Observation:
    """Build a read-only `Observation`, and refuse one that does not suit the system.

    Args:
        fields: its arrays by name, as a file or a user gives them.
        n: the system's number of states.
        k: the system's number of inputs.

    Returns:
        The observation, with its own float64 copies of the arrays.
    """
    try:
        given = {name: part for name, part in dict(fields).items() if part is not None}
        readout = given.pop("readout", None)
        arrays = {name: np.array(part, np.float64) for name, part in given.items()}
        optional = [name for name in OPTIONAL_NOISE if name in arrays]
        required: dict[str, Any] = {name: arrays[name] for name in arrays if name not in optional}
        observation = Observation(**required)
    except (TypeError, ValueError):
        names = ", ".join(Observation.__annotations__)
        raise Refusal(f"An observation must hold arrays of numbers named {names}.") from None

    measured = observation.noise.size
    if readout is not None:
        observation = replace(observation, readout=_checked_readout(readout, n, k, measured))
        if optional or observation.feedthrough.any() or observation.delay.any():
            raise Refusal("Output equations go with white noise alone, and with no dead time.")
    elif not 0 < measured <= n:
        raise Refusal(
            f"The observation measures {measured} states, but needs 1 to {n}, the system's."
        )
    shapes = {
        "feedthrough": (measured, k),
        "delay": (k,),
        "mean": (n,),
        "covariance": (n, n),
        "noise": (measured,),
        "drift": (n,),
        "relative": (2, measured),
        "coloured": (2, measured),
        "load": (2, n),
    }
    for name, array in arrays.items():
        if array.shape != shapes[name] or not np.isfinite(array).all():
            raise Refusal(
                f"The observation's {name} must be finite and of shape {shapes[name]}, for {n} "
                f"states, {measured} of them measured, and {k} inputs. Its shape is {array.shape}."
            )
        array.flags.writeable = False

    # An optional noise has a row for each of its fields.
    parts: dict[str, Any] = {name: OPTIONAL_NOISE[name](*arrays[name]) for name in optional}
    observation = replace(observation, **parts)
    _check_signs(observation)
    return observation


def _checked_readout(given: Any, n: int, k: int, measured: int) -> Readout:
    """Return the output equations that are given as they are, or as their text in a file."""
    try:
        readout = given if isinstance(given, Readout) else Readout.from_json(given, n, k)
    except (TypeError, ValueError, KeyError, RecursionError) as error:
        raise Refusal(f"The output equations are damaged: {error}") from None
    if (readout.n, readout.k, len(readout.outputs)) != (n, k, measured):
        raise Refusal(f"The output equations must give {measured} values of {n} states.")
    return readout


def _check_signs(observation: Observation) -> None:
    """Refuse a negative dead time or size of noise, and a correlation time that is not above 0."""
    variances = np.diag(observation.covariance)
    for array in (observation.delay, observation.noise, observation.drift, variances):
        if (array < 0).any():
            raise Refusal("The observation's delay, noise, drift and variances must be at least 0.")
    if observation.relative is not None and (observation.relative.share < 0).any():
        raise Refusal("The observation's relative noise must have shares of at least 0.")
    for name, noise in (("coloured noise", observation.coloured), ("load", observation.load)):
        if noise is not None and ((noise.deviation < 0).any() or (noise.time <= 0).any()):
            raise Refusal(
                f"The observation's {name} must have deviations of at least 0, and times above 0."
            )


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise Refusal(
            f"It declares {count:,} {what}, and the limit is {limit:,}. "
            "Fit a smaller model, for instance on a basis of lower rank."
        )
