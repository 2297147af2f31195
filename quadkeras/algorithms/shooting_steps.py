"""Multiple shooting, as an optimizer for `model.fit`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.fitting.linearised import Linearised, Quadratic
from quadkeras.fitting.memory import packed, remembered, unpacked
from quadkeras.fitting.multiple_shooting import Shooter, tile
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.shooting import accurate_step
from quadkeras.fitting.thinning import thinned
from quadkeras.fitting.windows import Windows
from quadkeras.layers import Operators
from quadkeras.models import QuadraticModel
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array

# How far a window may end from the next start, in noise deviations, from loose to tight.
SLACKS = (1.0, 0.1, 0.01)
# Past this lag-one correlation, errors are not white noise.
CORRELATED = 0.1
_MOST_STEPS = 15
# Floating-point operations to spend on one step's normal equations; more data are thinned.
_BUDGET = 4e10

Minimiser = Callable[[Quadratic, System], System]


def shooter_for(runs: Runs, system: System) -> Shooter:
    """A shooter on `runs`, or on stretches from all over them if they are very long."""
    most = int(np.clip(_BUDGET / system.n / system.coefficients.size**2, 2000, 100_000))
    runs = thinned(runs, most)
    return Shooter(*tile(runs, accurate_step(system, runs, 1e-5)))


class ShootingSteps(keras.optimizers.Optimizer):
    """Levenberg–Marquardt steps on the coefficients and the windows' starts together.

    A batch holds steps, drives and targets. `minimise` solves each step's quadratic model
    for the unpruned coefficients, under whatever constraints apply.
    """

    def __init__(self, shooter: Shooter, minimise: Minimiser) -> None:
        super().__init__(learning_rate=1.0)
        self.shooter, self.minimise, self.damping = shooter, minimise, 1e-9

    def fit_step(self, model: Any, batch: Any) -> float:
        shooter, layer = self.shooter, model.operators
        parts = map(np.asarray, keras.tree.flatten(batch))
        shooter.windows = Windows._make([shooter.starts, *parts, shooter.weights])
        system, columns = layer.system(), np.flatnonzero(layer.mask.numpy())
        shooter.reweigh(system, len(columns))
        given = system, columns, shooter.starts, shooter.slack, shooter.prior, self.damping
        cost, gain, damping, shooter.starts, *better = remembered(
            partial(self._improve, system, columns), "shooting", layer.constraints, *given
        )
        self.damping = float(damping)
        if better:
            layer.assign(unpacked(better, layout_of(system)))
        # A gain of 1 is one standard error in one coefficient.
        model.stop_training = not gain > max(0.5, len(columns) / 20, 1e-4 * float(cost))
        return float(cost - gain)

    def _improve(self, system: System, columns: Array) -> list[Any]:
        """The cost, its fall, the next damping and starts, and a better system if there is one."""
        shooter, damping = self.shooter, self.damping
        cost = shooter.cost(system, shooter.starts)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                linear = Linearised(shooter, system, columns)
        except ValueError:  # a window diverges
            return [cost, 0.0, damping, shooter.starts]
        for attempt in range(8):
            try:
                trial = self.minimise(linear.quadratic(damping), system)
                starts = linear.starts_for(trial, 0.5**attempt)
                trial_cost = shooter.cost(trial, starts)
            except ValueError:  # singular or overflowed, which more damping cures
                trial_cost = np.inf
            if trial_cost < cost:
                return [cost, cost - trial_cost, damping / 30, starts, *packed(trial)]
            damping = max(30 * damping, 1e-7)
        return [cost, 0.0, damping, shooter.starts]


def shoot(layer: Operators, shooter: Shooter, minimise: Minimiser) -> System:
    """Train `layer` until the steps stop gaining."""
    model = QuadraticModel(layer)
    model.compile(ShootingSteps(shooter, minimise), run_eagerly=True)
    batch = (shooter.windows[1:3], shooter.windows.targets)
    model.fit(tf.data.Dataset.from_tensors(batch).repeat(_MOST_STEPS), verbose=0)
    return layer.system()
