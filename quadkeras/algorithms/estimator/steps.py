"""Damped Gauss–Newton steps, whichever solver finds them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from quadkeras.algorithms.estimator.objective import Errors, Objective, Trial
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.replay import packed, remembered, unpacked
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array

# The damping never falls below the first of these, and a rejected step raises it to the second.
_LEAST_DAMPING = 1e-14
_LEAST_DAMPING_AFTER_REJECTION = 1e-8
# Up to this damping, a step is all but Newton's. If that gains little, the minimum is reached.
_NEGLIGIBLE_DAMPING = 1e-6


@dataclass(frozen=True)
class Steps:
    """How long and how boldly the estimator steps (Levenberg, 1944; Marquardt, 1963).

    Attributes:
        most: the most steps.
        damping: the first damping, as a share of the curvature.
        factor: a rejected step raises the damping by this factor, and an accepted one lowers it.
        attempts: the most tries at one step, each with more damping.
        gain: a step that lowers the cost by less than this share is slow.
        chance: so is one that lowers it by less than this. In χ², 1 is one standard error in one
            coefficient.
        patience: the slow steps in a row that end a fit. One that is hardly damped ends it at once.
    """

    most: int = 10
    damping: float = 1e-3
    factor: float = 7.0
    attempts: int = 8
    gain: float = 0.03
    chance: float = 0.0
    patience: int = 10


class Solver(Protocol):
    """Finds each step inside the stability class, so that every iterate has the guarantee."""

    def columns(self, system: System) -> Array:
        """Return the indices of the flattened coefficients that it moves."""

    def near(
        self, objective: Objective, system: System, errors: Errors, cost: float, damping: float
    ) -> Trial:
        """Return the function that tries steps from `system`. The first will have `damping`."""


class Estimator:
    """Fits a system's coefficients to an `Objective`.

    `Task.train` takes its steps as the epochs of a Keras model's `fit`.

    Attributes:
        system: the present iterate, which is `start` at first.
        columns: the indices of the flattened coefficients that the steps move.
    """

    def __init__(self, objective: Objective, start: System, solver: Solver, steps: Steps) -> None:
        self.objective = objective
        self.system = start
        self.solver = solver
        self.steps = steps
        self.columns = solver.columns(start)
        self._damping = steps.damping
        self._slow_steps = 0

    def run(self) -> System:
        """Step until that stops gaining, without a Keras model, as when only the starts move."""
        for _ in range(self.steps.most):
            _, has_converged = self.step(self.objective)
            if has_converged:
                break
        return self.system

    def step(self, objective: Objective) -> tuple[float, bool]:
        """Move `system`, and the unknowns of `objective`, by one damped step.

        Returns:
            The cost after the step, and whether it should be the last.
        """
        errors = objective.reweigh(self.system, len(self.columns))
        # A checkpoint knows the step by all that it depends on.
        cost, gain, damping, starts, feedthrough, *better = remembered(
            partial(self._improve, objective, errors),
            "step",
            objective.ridge,
            *objective.at(self.system),
            self.columns,
            objective.weights,
            objective.ties,
            self._damping,
        )
        objective.starts = starts
        objective.feedthrough = feedthrough
        self._damping = float(damping)
        if better:
            self.system = unpacked(better, layout_of(self.system))

        if gain > max(self.steps.chance, self.steps.gain * cost):
            self._slow_steps = 0
        else:
            self._slow_steps += 1
        patience = self.steps.patience if damping > _NEGLIGIBLE_DAMPING else 1
        has_converged = not better or self._slow_steps >= patience
        return float(cost - gain), has_converged

    def _improve(self, objective: Objective, errors: Errors) -> list[Any]:
        """Try more and more damped steps until one lowers the cost.

        Returns:
            As arrays, for a checkpoint to hold: the cost before the step, its fall, the next
            damping, the starts and the feedthrough. If the step succeeded, the packed system
            follows.
        """
        present = objective.at(self.system)
        cost = objective.cost(present, *errors)
        damping = self._damping
        try_step = None
        for attempt in range(self.steps.attempts):
            with surviving():  # if it is singular or overflows, more damping may cure that
                if try_step is None:
                    try_step = self.solver.near(objective, self.system, errors, cost, damping)
                trial, trial_errors = try_step(damping, 0.5**attempt)
                gain = cost - objective.cost(trial, *trial_errors)
                if gain > 0:
                    damping = max(damping / self.steps.factor, _LEAST_DAMPING)
                    system = packed(trial.system)
                    return [cost, gain, damping, trial.starts, trial.feedthrough, *system]
            if try_step is None:  # the linearisation itself failed
                break
            damping = max(self.steps.factor * damping, _LEAST_DAMPING_AFTER_REJECTION)
        return [cost, 0.0, damping, present.starts, present.feedthrough]
