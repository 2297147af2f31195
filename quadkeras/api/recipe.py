"""What a model keeps of its problem and its search, so that `update` can repeat the fit."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from quadkeras.algorithms.task import Choices
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.coordinates.kept import pod_options
from quadkeras.fitting.holdout import run_marks
from quadkeras.fitting.nearest import FIXED, Freedom
from quadkeras.results.excerpts import listed
from quadkeras.results.fitted import FittedModel
from quadkeras.utils.typing import Array

# The search that has made a model. "hidden" is the quadratic one for hidden states and dead times,
# "rig" that for a rig's other models, and "inverse" the linear inverse model.
Kind = Literal["dense", "inverse", "sparse", "hidden", "rig", "form"]

_ARGUMENTS = (
    "stability",
    "sparse",
    "require",
    "forbid",
    "bilinear",
    "hidden",
    "noise",
    "terms",
    "equations",
    "guess",
)
# For a model with hidden states whose own is not known: the middle of those that are searched.
_HIDDEN_RIDGE = 1e-3


@dataclass(frozen=True)
class Recipe:
    """How a model was fitted.

    Attributes:
        kind: the search that made it.
        arguments: those of its `Problem`, but for the data and the basis.
        pod: the options of its POD, if they are known.
        choices: of the search, if they are known.
        freedom: whether training could move its `Q` and centre.
        marks: those of the runs that it has seen, as `run_marks` gives them, if they are known.
    """

    kind: Kind
    arguments: dict[str, Any]
    pod: dict[str, Any] | None = None
    choices: Choices | None = None
    freedom: Freedom = FIXED
    marks: Array | None = None


def recipe_entry(problem: Problem, data: Prepared, outcome: Outcome) -> dict[str, Any]:
    """Return the recipe of a fit, as JSON for the model's metadata."""
    choices = outcome.fit.choices
    return {
        "kind": _kind_of(problem, data, outcome),
        "arguments": {name: _plain(getattr(problem, name)) for name in _ARGUMENTS},
        "pod": _plain(pod_options(problem.basis)),
        "choices": _plain(choices._asdict()),
        "freedom": _plain(asdict(outcome.fit.freedom)),
        "marks": listed(run_marks(data.whole)),
    }


def recipe_of(solution: FittedModel) -> Recipe:
    """Read a solution's recipe, or infer one from its model.

    Raises:
        ValueError: if the model's form cannot be refitted.
    """
    metadata = solution.model.metadata
    entry = metadata.get("recipe")
    if entry is None:
        return _inferred(solution)
    recipe = Recipe(
        entry["kind"],
        entry["arguments"],
        entry["pod"],
        Choices(**entry["choices"]),
        Freedom(**entry["freedom"]),
        np.array(entry["marks"], float),
    )
    if "interrupted" in metadata and recipe.kind in ("sparse", "form"):
        raise ValueError(
            "This model's fit was cut short before its terms were final, so it cannot be updated. "
            "Solve the problem on all the data."
        )
    if recipe.kind == "dense" and recipe.choices == Choices():  # The user's algorithm made it.
        return replace(recipe, choices=None)
    return recipe


def _kind_of(problem: Problem, data: Prepared, outcome: Outcome) -> Kind:
    if outcome.is_form:
        return "rig" if problem._plan is None else "form"
    if data.is_forced:
        return "inverse"
    if outcome.fit.observation is not None:
        return "hidden"
    return "dense" if outcome.fit.mask is None else "sparse"


def _inferred(solution: FittedModel) -> Recipe:
    """Return the recipe of a model that was trained in Keras, or saved before there were any."""
    model = solution.model
    layout = model.layout
    observation = solution._snapshot.observation
    arguments = {"stability": solution.stability, "bilinear": layout.bilinear}
    if "form" in model.metadata and "cross_validation" in model.metadata:
        rig = {"stability": "bounded", "hidden": "auto", "terms": "auto"}
        return Recipe("rig", arguments | rig)
    if "form" in model.metadata or layout.functions or layout.timed or observation.readout:
        raise ValueError(
            "This model does not hold the terms= or equations= that it was made from, so it cannot "
            "be updated. Solve that problem on all the data. The result can be updated."
        )
    if not observation.is_direct:
        is_linear = not solution.system.coefficients[:, layout.nonlinear_terms].any()
        choices = Choices(None if is_linear else _HIDDEN_RIDGE)
        arguments["hidden"] = observation.hidden or "auto"
        return Recipe("hidden", arguments, choices=choices)

    arguments["terms"] = max(map(len, layout.extra_terms), default=2)
    if "uncertainty" in model.metadata or not model.operators.mask.numpy().all():
        return Recipe("sparse", arguments)
    return Recipe("dense", arguments)


def _plain(value: Any) -> Any:
    """Return an argument as strict JSON. An infinite bound becomes None, which means the same."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if np.iterable(value):
        return [_plain(each) for each in value]
    if isinstance(value, int | np.integer | np.bool_):
        return np.asarray(value).item()
    return listed(float(value))
