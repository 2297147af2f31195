"""Damped Gauss–Newton steps, whichever solver finds them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from quadkeras.algorithms.estimator.model import fit
from quadkeras.algorithms.estimator.objective import Errors, Objective, Trial
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.replay import packed, remembered, unpacked
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Steps:
    """How long and how boldly the estimator steps (Levenberg, 1944; Marquardt, 1963).

    Attributes:
        most: steps.
        damping: the first, as a share of the curvature. It moves by `factor`.
        attempts: at one step, each with more damping.
        gain: a step that lowers the cost by less than this share is slow, as is one that lowers it
            by less than `chance`. In χ², 1 is one standard error in one coefficient.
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
        """The flattened coefficients that it moves."""

    def near(
        self, objective: Objective, system: System, errors: Errors, cost: float, damping: float
    ) -> Trial:
        """The steps from `system`, of which the first will have this `damping`."""


class Estimator:
    """Fits a system's coefficients to an `Objective`. Each step is an epoch of `model.fit`."""

    def __init__(self, objective: Objective, start: System, solver: Solver, steps: Steps) -> None:
        self.objective, self.start, self.solver, self.steps = objective, start, solver, steps
        self.damping, self.slow, self.columns = steps.damping, 0, solver.columns(start)

    def run(self, callbacks: Sequence[Any] = ()) -> System:
        """Train until the steps stop gaining."""
        return fit(self.start, self.step, self.steps.most, callbacks)

    def step(self, system: System) -> tuple[System, float, bool]:
        """The next system, its cost, and whether it is the last."""
        objective = self.objective
        errors = objective.reweigh(system, len(self.columns))
        given = *objective.at(system), self.columns, objective.weights, objective.ties, self.damping
        cost, gain, damping, objective.starts, objective.feedthrough, *better = remembered(
            partial(self._improve, system, errors), "step", objective.ridge, *given
        )
        self.damping, steps = float(damping), self.steps
        self.slow = 0 if gain > max(steps.chance, steps.gain * cost) else self.slow + 1
        last = not better or self.slow >= (steps.patience if damping > 1e-6 else 1)
        return unpacked(better, layout_of(system)) if better else system, float(cost - gain), last

    def _improve(self, system: System, errors: Errors) -> list[Any]:
        """The cost, its fall, the next damping, and the unknowns; the system only if it moved."""
        objective, damping, factor = self.objective, self.damping, self.steps.factor
        at, propose = objective.at(system), None
        cost = objective.cost(at, *errors)
        for attempt in range(self.steps.attempts):
            with surviving():  # if it is singular or overflows, more damping may cure that
                propose = propose or self.solver.near(objective, system, errors, cost, damping)
                trial, left = propose(damping, 0.5**attempt)
                if (gain := cost - objective.cost(trial, *left)) > 0:
                    less = max(damping / factor, 1e-14)
                    return [cost, gain, less, *trial[1:], *packed(trial.system)]
            if propose is None:
                break
            damping = max(factor * damping, 1e-8)
        return [cost, 0.0, damping, *at[1:]]
