"""Damped Gauss–Newton on roll-outs, as an optimizer for `model.fit`."""

from typing import Any

import keras
import numpy as np
from scipy import linalg

from quadkeras.fitting.frame import Frame
from quadkeras.fitting.memory import packed, remembered, unpacked
from quadkeras.fitting.nearest import Freedom, nearest
from quadkeras.fitting.shooting import DIVERGED, normal_equations, window_errors
from quadkeras.fitting.windows import Windows, perturbed
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array

# A window whose relative error is past this and the median counts for less: it has slipped out of
# phase, or the model cannot follow it, and it must not spoil the others.
_SLIPPED = 0.02
# Above this mean square error, derivatives in float32 are good enough, and twice as quick.
_NEARLY_EXACT = 1e-7
# Damping above this hides the rounding of float32 products too.
_FIRM_DAMPING = 1e-5


class GaussNewton(keras.optimizers.Optimizer):
    """Levenberg–Marquardt steps that are solved inside the model's stability class.

    A batch holds the parts of a `Windows`. After a step, `stalled` says whether it failed to gain,
    and `system` is the layer's, which is slow to build.
    """

    def __init__(self, freedom: Freedom, perturbation: float, rng: np.random.Generator) -> None:
        super().__init__(learning_rate=1.0)
        self.freedom, self.perturbation, self.rng = freedom, perturbation, rng
        self.damping, self.stalled = 1e-3, False
        self.system: System | None = None

    def fit_step(self, model: Any, batch: Any) -> float:
        layer = model.operators
        system = self.system or layer.system()
        windows = Windows(*map(np.asarray, keras.tree.flatten(batch)))
        if self.perturbation:
            windows = perturbed(windows, system, self.perturbation, self.rng)

        def step() -> list[Any]:
            better, loss = self._improve(system, layer.constraints, windows)
            return [loss, self.damping, self.stalled, *(packed(better) * (better is not system))]

        given = system, layer.constraints, self.freedom, self.damping, *windows
        loss, damping, stalled, *better = remembered(step, "Gauss–Newton", *given)
        self.damping, self.stalled = float(damping), bool(stalled)
        if better:
            layer.assign(unpacked(better, layout_of(system)))
        self.system = layer.system() if better else system
        return float(loss)

    def _improve(
        self, system: System, constraints: Constraints, windows: Windows
    ) -> tuple[System, float]:
        errors = window_errors(system, windows)
        knee = max(_SLIPPED**2 / system.n, float(np.median(errors)))

        def robust(errors: Array) -> float:
            return float(knee * np.log1p(errors / knee).mean())

        loss, alive, self.stalled = robust(errors), errors < DIVERGED, True
        if not alive.any():
            return system, loss
        weights = 1 / (1 + errors[alive] / knee) / len(errors)
        dtype = np.float32 if loss > _NEARLY_EXACT else np.float64
        rough = dtype is np.float32 and self.damping > _FIRM_DAMPING
        hessian, gradient = normal_equations(system, windows.pick(alive), weights, dtype, rough)
        unit = np.eye(len(hessian)) * np.trace(hessian) / len(hessian)
        frame = Frame.hinted(system)
        for _ in range(6):
            damped = hessian + self.damping * unit
            try:
                step = linalg.cho_solve(linalg.cho_factor(damped), gradient)
                target = system.coefficients - step.reshape(system.n, -1)
                trial = nearest(
                    damped,
                    target,
                    layout_of(system),
                    constraints,
                    frame,
                    self.freedom,
                    2,
                    1e-3 * loss,
                )
                trial_loss = robust(window_errors(trial, windows))
            except ValueError:  # singular or overflowed, which more damping cures
                trial_loss = np.inf
            if trial_loss < loss:
                self.damping = max(self.damping / 6, 1e-13)
                self.stalled = trial_loss > 0.99 * loss and self.damping < 1e-6
                return trial, trial_loss
            self.damping *= 8
        return system, loss
