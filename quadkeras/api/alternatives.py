"""The problems that `Problem.auto` may pose for some data."""

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from quadkeras.coordinates import POD
from quadkeras.data import Trajectories
from quadkeras.fitting.folds import MOST_STATES

Arguments = dict[str, Any]
Posed = TypeVar("Posed")

# Equations are sought for at most so many states.
_MOST_STATES_OF_EQUATIONS = 6
# A value of more characters than this is not spelled out in a call.
_LONGEST_VALUE = 20


def alternatives(
    data: Trajectories, given: Arguments, pose: Callable[..., Posed]
) -> list[tuple[Arguments, Posed]]:
    """Return the problems to try in turn, at most two, each with its arguments.

    Args:
        data: the user's.
        given: the user's arguments, which override any choice.
        pose: makes a problem from the data and its arguments, or refuses them.
    """
    found: list[tuple[Arguments, Posed]] = []
    refusal = None
    no_choice: Arguments = {}
    for choices in (_choices(data, given), [no_choice]):
        for chosen in choices:
            arguments = {**chosen, "stability": "bounded", **given}
            if any(call_of(arguments) == call_of(earlier) for earlier, _ in found):
                continue
            try:
                found.append((arguments, pose(data, **arguments)))
            except ValueError as error:  # That choice does not go with the user's arguments.
                refusal = error
        if found:
            return found
    assert refusal is not None
    raise refusal


def _choices(data: Trajectories, given: Mapping[str, Any]) -> list[Arguments]:
    """Return the arguments that suit the data's shape, the likelier first."""
    is_decided = given.get("basis") is not None or given.get("equations") is not None
    if is_decided or not isinstance(data, Trajectories):
        return [{}]
    if data.n_states > MOST_STATES:
        return [{} if "basis" in given else {"basis": POD("auto")}]
    of_rig = {"hidden": "auto", "terms": "auto"} if data.inputs else {"hidden": "auto"}
    if data.n_states > _MOST_STATES_OF_EQUATIONS:
        return [of_rig]
    of_equations = {"terms": "auto"}
    return [of_rig, of_equations] if data.inputs else [of_equations, of_rig]


def call_of(arguments: Mapping[str, Any]) -> str:
    """Return the call of `Problem` with these `arguments`. A long one is only named."""
    texts = ["data"]
    for name, value in arguments.items():
        is_short = isinstance(value, str | int) and len(str(value)) <= _LONGEST_VALUE
        text = (json.dumps if isinstance(value, str) else str)(value) if is_short else name
        if isinstance(value, POD) and value.rank and repr(value) == repr(POD(value.rank)):
            text = f"POD({value._rank or json.dumps(value.rank)})"
        texts.append(f"{name}={text}")
    return f"Problem({', '.join(texts)})"
