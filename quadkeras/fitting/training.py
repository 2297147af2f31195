"""The training data: scaled runs, in each form that an algorithm may want them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.runs import Run, Runs
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.settings import Settings
from quadkeras.fitting.validator import Validator
from quadkeras.systems.layout import Layout

# The most that an onset's errors are magnified.
_MOST_EMPHASIS = 100.0


@dataclass(frozen=True, eq=False)
class TrainingData:
    """Scaled runs to fit. All classes of one problem share it.

    Attributes:
        runs: those to fit.
        scaling: their units.
        make_regression: gives the regression, if it is not just that of `runs`.
    """

    runs: Runs
    scaling: Scaling
    make_regression: Callable[[], Regression] | None = None

    @cached_property
    def layout(self) -> Layout:
        """The terms of a scaled system."""
        return self.runs[0].layout

    @cached_property
    def settings(self) -> Settings:
        """The solvers and limits for a system of this size."""
        return Settings.of(self.layout)

    @property
    def user_layout(self) -> Layout:
        """The layout with the inputs and parameters in the user's units."""
        drive = self.runs[0].drive
        return self.layout if drive is None else replace(drive.layout, n=self.layout.n)

    @property
    def is_rough(self) -> bool:
        """Whether the runs are noisy or have gaps."""
        return self.runs[0].smooth is not None

    @cached_property
    def regression(self) -> Regression:
        """The least-squares problem on the slopes."""
        return self.make_regression() if self.make_regression else Regression.of(self.runs)

    @cached_property
    def validator(self) -> Validator:
        """A validator that replays just these runs."""
        return Validator(self.runs, [], self.runs, np.diag(self.scaling.weights))

    @cached_property
    def trajectories(self) -> Trajectories:
        """The runs in the system's own units, as a Keras model takes them."""
        scaling = self.scaling
        rate = scaling.scale / scaling.time
        slopes = [run.slopes * rate for run in self.runs if run.slopes is not None]
        drives = [run.drive for run in self.runs if run.drive is not None]
        return Trajectories(
            [run.x * scaling.scale + scaling.offset for run in self.runs],
            [run.clock for run in self.runs],
            derivatives=slopes or None,
            inputs=[drive.signal for drive in drives] if self.layout.inputs else None,
            parameters=np.array([d.parameters for d in drives]) if self.layout.parameters else None,
        )

    @property
    def frame(self) -> Frame:
        """The first guess at the `Q` and the centre of a Lyapunov function."""
        return self.scaling.frame


def emphasised(run: Run) -> Run:
    """Return a scaled `run`, with its errors to be divided by its size at the time, if it grows.

    The size is the farthest that it has been from its start, up to about an oscillation later.
    Without this, the settled end of a flow would outweigh its onset.
    """
    x = run.guess
    if run.layout.inputs or not np.isfinite(x[0]).all():
        return run
    farthest = np.fmax.accumulate(np.linalg.norm(x - x[0], axis=1))
    size = np.interp(run.t + 2 * np.pi, run.t, farthest)
    # What is no larger than the noise, or than what the basis misses, must not be magnified.
    noise = np.nansum((run.x - x) ** 2) / len(x)
    blur = np.sqrt(noise if run.lost is None else noise + run.lost)
    least = np.maximum(5 * blur, size[-1] / _MOST_EMPHASIS)
    emphasis = np.maximum(size[-1] / 2 / np.maximum(size, least + 1e-300), 1.0)
    return replace(run, emphasis=emphasis) if emphasis.max() > 1 else run
