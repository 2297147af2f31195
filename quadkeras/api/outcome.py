"""The result of a search, from which a solution is assembled."""

from dataclasses import dataclass, field
from typing import Any

from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.likelihood.residuals import Finding
from quadkeras.fitting.validator import Forecaster
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Outcome:
    """The chosen model, and what only the search knows about it.

    Attributes:
        task: the class that was chosen, with its training data.
        fit: the model to return.
        tested: the same fit without the held-out parts, so that they can test it. None if there
            is no such fit.
        class_errors: the validator's error for each class that was tried.
        warnings: for the solution to show.
        notes: for the solution to show, where nothing is wrong.
        record: further entries for the solution's summary.
        explained: whether one of the `warnings` gives the cause of a poor fit.
        observation: with the noise that the likelihood has chosen, in scaled units. None if no
            noise was fitted, as for clean data.
        is_disturbed: whether that noise has disturbances or a load, and then explains the data.
        covariance: of the scaled system's coefficients, flattened, or of a sparse one's nonzero
            ones. None if there is no likelihood to take it from.
        findings: the tests that the residuals have failed, the clearest first. None if they were
            not tested.
        is_form: whether `api/forms.py` has made it. Its terms are then its own, and it has worded
            any doubts about them. `api/rigs.py` makes such outcomes too.
        linear: the best linear model without the held-out parts, if the search has one.
        held_out_noise: an observation whose noise is what cross-validation has left, the model's
            own error included. It serves where there is no `observation`.
    """

    task: Task
    fit: Fit
    tested: Fit | None
    class_errors: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)
    explained: bool = False
    observation: Observation | None = None
    is_disturbed: bool = False
    covariance: Array | None = None
    findings: list[Finding] | None = None
    is_form: bool = False
    linear: Forecaster | None = None
    held_out_noise: Observation | None = None
