"""How far ahead a record can be predicted at all, if its model is right.

Along the data, the model's linearised flow carries a small error over each sampling step, and the
disturbances add to it. So its covariance obeys

    P[k + 1] = F[k] P[k] F[k]ᵀ + Q[k]

Joining neighbouring steps in pairs, again and again, gives `F` and `Q` over 2, 4, 8 … steps.
"""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from quadkeras.fitting.runs import Run, Runs, complete
from quadkeras.systems.driven import System, field_of
from quadkeras.utils.typing import Array

# Between unrelated stretches of data, the squared error is twice the squared motion.
_SATURATED = 2.0
# No horizon has fewer sampling steps.
_FEWEST_STEPS = 2

# `F` and `Q`, each `(stretches, n, n)`.
_Transitions = tuple[Array, Array]


@dataclass(frozen=True)
class Horizon:
    """A number of sampling `steps`, and the `error` that a right model has after them."""

    steps: int
    error: float


@dataclass(frozen=True, eq=False)
class ErrorGrowth:
    """How small errors grow along some runs.

    Attributes:
        transitions: those over the stretches of 1, 2, 4 … steps, up to whole runs.
        weights: `(r,)`, which turn errors of the measured states into shares of the data's motion.
    """

    transitions: list[_Transitions]
    weights: Array

    @classmethod
    def of(cls, system: System, runs: Runs, drift: Array, weights: Array) -> "ErrorGrowth":
        """Linearise a system along its states.

        Args:
            system: in scaled units.
            runs: of all its states, with the inputs as they act.
            drift: `(n,)`, the variance that disturbances add to each state in unit time.
            weights: as the attribute.
        """
        by_run = [_doubled(*_single_steps(system, run, drift)) for run in runs]
        transitions = []
        for of_one_length in zip_longest(*by_run):
            F, Q = zip(*(each for each in of_one_length if each is not None), strict=True)
            transitions.append((np.concatenate(F), np.concatenate(Q)))
        return cls(transitions, weights)

    def horizon(self, start: Array, limit: float, disturbed: bool = True) -> Horizon | None:
        """Return the longest horizon within which the expected error stays below `limit`.

        Args:
            start: `(n, n)`, the covariance of a start's error.
            limit: as a share of the data's motion.
            disturbed: whether the disturbances count.

        Returns:
            None if the error stays below it over whole runs.
        """
        r = len(self.weights)
        found = None
        for doublings, (F, Q) in enumerate(self.transitions):
            variances = np.sum((F[:, :r] @ start) * F[:, :r], axis=-1)
            if disturbed:
                variances = variances + Q.diagonal(axis1=1, axis2=2)[:, :r]
            squares = np.fmin(abs(variances @ self.weights**2), _SATURATED)  # NaN is an overflow.
            present = Horizon(2**doublings, float(np.sqrt(squares.mean())))
            if present.steps < _FEWEST_STEPS:
                continue
            if present.error > limit:
                return found or present
            found = present
        return None


def _single_steps(system: System, run: Run, drift: Array) -> _Transitions:
    """Return the transitions over each step, by the implicit midpoint rule.

    That rule keeps stiff modes stable and neutral ones neutral, at any step.
    """
    middles = (run.x[:-1] + run.x[1:]) / 2
    known = complete(middles)
    drives = None if run.drive is None else run.drive.at((run.clock[:-1] + run.clock[1:]) / 2)
    # In a gap the state is unknown, so no growth is claimed there.
    jacobians = np.where(known[:, None, None], field_of(system).jacobian(middles, drives), 0.0)
    steps = np.diff(run.t)[:, None, None]
    identity = np.eye(system.n)
    half_step = np.linalg.inv(identity - steps * jacobians / 2)
    return 2 * half_step - identity, steps * (half_step * drift) @ half_step.mT


def _doubled(F: Array, Q: Array) -> list[_Transitions]:
    """Return the transitions over 1, 2, 4 … steps. A run's last stretch may be shorter."""
    found = [(F, Q)]
    while len(F) > 1:
        paired = len(F) // 2 * 2
        second = F[1:paired:2]
        joined_Q = second @ Q[:paired:2] @ second.mT + Q[1:paired:2]
        Q = np.concatenate([joined_Q, Q[paired:]])
        F = np.concatenate([second @ F[:paired:2], F[paired:]])
        found.append((F, Q))
    return found
