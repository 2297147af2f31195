"""Which solution `Problem.auto` returns: equations in the measured states, or another model."""

from collections.abc import Callable, Sequence

import numpy as np

from quadkeras.api.alternatives import Arguments, call_of
from quadkeras.api.guarding import bounds_ratio
from quadkeras.api.solution import Solution
from quadkeras.data import Trajectories

# Equations stand unless another model's held-out misfit is less by this factor. Below the second
# number, misfits count as equal.
_CLEARLY = 1.25
_NEGLIGIBLE = 1e-3
# A misfit within this factor of the noise, or below the second number, is that of a clean system.
_NEAR_NOISE = 1.5
_CLEAN = 0.02


def best_solution(
    data: Trajectories,
    arguments: Sequence[Arguments],
    first: Solution,
    solve_second: Callable[[], Solution | None],
) -> Solution:
    """Solve the second alternative too if it may be better, and say which one was chosen."""
    equations_first = not arguments[0].get("hidden")
    is_in_doubt = bool(first.warnings) if equations_first else _may_have_equations(first)
    second = solve_second() if len(arguments) > 1 and is_in_doubt and _is_whole(first) else None

    chosen = first
    if second is not None and _is_whole(second):
        equations, other = (first, second) if equations_first else (second, first)
        chosen = equations if _stand(equations, other, if_doubted=equations_first) else other
    notes = chosen.model.metadata["notes"]
    notes += _of_bounds(chosen, data)
    notes.append(_of_choice(chosen, arguments[chosen is not first]))
    return chosen


def _is_whole(solution: Solution) -> bool:
    return "interrupted" not in solution.model.metadata


def _may_have_equations(solution: Solution) -> bool:
    """Say whether the measured states may be all that the system has."""
    if not solution._predictor.hidden:
        return True
    noise = solution._measured["noise_misfit"] or 0.0
    is_clean = (solution.misfit or 0.0) <= max(_NEAR_NOISE * noise, _CLEAN)
    return solution._basis.n_states > 1 and is_clean


def _stand(equations: Solution, other: Solution, if_doubted: bool) -> bool:
    """Say whether `equations` are to be returned. `if_doubted`: even if both have warnings."""
    if equations.warnings and not (if_doubted and other.warnings):
        return False
    own, others = (each.held_out_misfit or each.misfit or 0.0 for each in (equations, other))
    return own <= _CLEARLY * others + _NEGLIGIBLE


def _of_bounds(solution: Solution, data: Trajectories) -> list[str]:
    """Compare the proven bounds with the data's range, unless the data are a field's."""
    if solution.model.encoder is not None:
        return []
    ratio = bounds_ratio(solution, data)
    if not 1 < ratio < np.inf:  # A set that shrinks to a point has no such ratio.
        return []
    return [f"The proven bounds are up to {ratio:.3g} times as wide as the data's range."]


def _of_choice(solution: Solution, arguments: Arguments) -> str:
    if arguments.get("basis") is not None:
        what = "a model in a basis"
    elif solution._predictor.hidden or "cross_validation" in solution._measured:
        what = "a model of the sensors' response, whose states mean nothing by themselves"
    else:
        what = "equations in the measured states"
    return f"Chosen: {what}. To repeat this fit, solve {call_of(arguments)}."
