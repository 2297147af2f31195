"""What an algorithm is given, and what it hands on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.fitting.frame import Frame, is_bounded
from quadkeras.fitting.judge import Judge, Score
from quadkeras.fitting.nearest import FIXED, Freedom
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.scaling import Scaling
from quadkeras.layers import Driven, Operators
from quadkeras.models import QuadraticModel
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.layout import Layout
from quadkeras.utils.progress import Progress
from quadkeras.utils.typing import Array

# Within this factor of the basis's own error, more training cannot pay.
_NEAR_FLOOR = 1.05
# Under "auto", a class this many times behind the others is not trained to the end.
FAR_BEHIND = 3.0
# Below this error a model has the dynamics right, and only its details wrong.
GOOD_FIT = 0.02
_FARTHEST_ORIGIN = 300.0


@dataclass(frozen=True, eq=False)
class Material:
    """Scaled runs to fit, and the judge of the fits. All classes of one problem share it.

    Attributes:
        make_regression: gives the regression, if it is not just that of `runs`.
        leaders: the best fit so far of each class, for Ctrl-C.
        drafts: likewise, the models on the way to a sparse one.
    """

    runs: Runs
    judge: Judge
    scaling: Scaling
    make_regression: Callable[[], Regression] | None = None
    unconstrained: dict[tuple[float, ...], tuple[float, "Fit"]] = field(default_factory=dict)
    learned: dict["Fit", bool] = field(default_factory=dict)
    leaders: dict[str, "Fit"] = field(default_factory=dict)
    drafts: list[System] = field(default_factory=list)

    @cached_property
    def layout(self) -> Layout:
        return self.runs[0].layout

    @property
    def user_layout(self) -> Layout:
        """With the inputs and parameters in the user's units."""
        drive = self.runs[0].drive
        return self.layout if drive is None else drive.layout

    @cached_property
    def regression(self) -> Regression:
        return self.make_regression() if self.make_regression else Regression.of(self.runs)

    @cached_property
    def own_judge(self) -> Judge:
        """A judge on the runs that are fitted."""
        return Judge(self.runs, self.scaling.weights, horizons=1)

    @cached_property
    def data(self) -> Trajectories:
        """The runs as `Task.model` takes them: in the system's units, so that thresholds are."""
        scaling, rate = self.scaling, self.scaling.scale / self.scaling.time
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
        """The user's own `Q = I` and origin, where they mean anything."""
        scaling = self.scaling
        T = (scaling.scale / scaling.scale.max())[:, None] * scaling.mix
        # States in very different units have no common energy; their scaled ones may.
        usable = np.linalg.cond(T) < 1e3 and is_bounded(T.T @ T)
        # Seen from a very far origin, such as a pressure's zero, all terms look alike.
        origin = np.where(abs(scaling.origin) < _FARTHEST_ORIGIN, scaling.origin, 0.0)
        return Frame.of(T.T @ T if usable else np.eye(len(T)), origin)


@dataclass(frozen=True, eq=False)
class Fit:
    """A model in scaled units.

    Attributes:
        system: its operators, with their `Q` and centre.
        score: the judge's.
        redo: the same fit, with its choices kept, on a task with more data.
        mask: which coefficients are left, if some were pruned.
        settled: whether its errors on the fitted runs are only noise.
        freedom: what further training may move.
    """

    system: System
    score: Score
    redo: Callable[["Task"], "Fit"]
    mask: Array | None = None
    freedom: Freedom = FIXED
    settled: bool = False


@dataclass(frozen=True, eq=False)
class Task:
    """One class to fit to one material.

    Attributes:
        useless_above: the error past which `auto` will pick another class anyway.
        preferred: whether `auto` would rather have this class than the one that leads.
    """

    material: Material
    kind: type[Operators]
    seed: int
    progress: Progress
    useless_above: float = np.inf
    preferred: bool = True

    @property
    def constraints(self) -> Constraints:
        return self.kind.constraints

    def judged(
        self,
        system: System,
        redo: Callable[["Task"], Fit],
        mask: Array | None = None,
        freedom: Freedom = FIXED,
    ) -> Fit:
        fit = Fit(system, self.material.judge.score(system), redo, mask, freedom)
        leaders, name = self.material.leaders, self.kind.stability
        leaders[name] = self.best(leaders.get(name), fit)
        return fit

    def error(self, fit: Fit) -> float:
        return self.material.judge.error(fit.score)

    def best(self, *fits: Fit | None) -> Fit:
        """The fit of least error; of equals, the first."""
        return min((fit for fit in fits if fit is not None), key=self.error)

    def is_done(self, fit: Fit) -> bool:
        """Whether no model can be much better."""
        return self.error(fit) <= _NEAR_FLOOR * self.material.judge.floor

    def is_far_behind(self, fit: Fit) -> bool:
        return self.error(fit) > FAR_BEHIND * self.useless_above

    def is_learned(self, fit: Fit) -> bool:
        """Whether the fitted runs have nothing left to teach, however the held-out ones fare."""
        if fit.settled or self.is_done(fit):
            return True
        own, known = self.material.own_judge, self.material.learned
        if fit not in known:
            known[fit] = own.score(fit.system)[0] <= _NEAR_FLOOR * own.floor
        return known[fit]

    def layer(self, system: System, mask: Array | None = None) -> Operators:
        """A layer of this class that holds `system`."""
        fixed = mask is not None and self.constraints.damping != "free"
        layer = new_layer(self.kind, layout_of(system), system.Q if fixed else None, self.seed)
        layer.assign(system)
        if mask is not None:
            layer.prune(mask)
        return layer

    def model(self, layer: Operators, **options: Any) -> QuadraticModel:
        """A model round `layer` that takes data in the system's own units."""
        scaling = self.material.scaling
        return QuadraticModel(
            layer,
            scale=scaling.scale,
            offset=scaling.offset,
            time_scale=scaling.time,
            layout=self.material.user_layout,
            seed=self.seed,
            **options,
        )

    def report(self, stage: str, fit: Fit) -> None:
        self.progress.done(f"{self.kind.stability}, {stage}: error {self.error(fit):.2e}")


class Trial(NamedTuple):
    """The first, quick part of an algorithm's work, by which `auto` ranks the classes.

    Attributes:
        best: the fit so far.
        misfit: the relative error that training leaves on short windows of the fitted runs.
        finish: does the rest.
    """

    best: Fit
    misfit: float
    finish: Callable[[Task], Fit]


def new_layer(kind: type[Operators], layout: Layout, Q: Any = None, seed: int = 0) -> Operators:
    """A layer of the class `kind`, with the inputs and parameters of `layout`."""
    if layout.is_plain:
        return kind(layout.n, Q=Q, seed=seed)
    return Driven(kind.stability, layout, Q=Q, seed=seed)
