"""What an algorithm is given, and what it hands on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from quadkeras.algorithms.deadline import Deadline
from quadkeras.algorithms.estimator.forecasts import forecaster
from quadkeras.algorithms.estimator.krylov import Krylov
from quadkeras.algorithms.estimator.linearised import Direct
from quadkeras.algorithms.estimator.steps import Solver
from quadkeras.data import Trajectories
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import FIXED, FREE, Freedom, nearest
from quadkeras.fitting.projection import project
from quadkeras.fitting.selection import Quadratic, placed
from quadkeras.fitting.settings import Settings
from quadkeras.fitting.training import TrainingData
from quadkeras.fitting.validator import Forecaster, Score, Validator
from quadkeras.layers import Driven, Operators
from quadkeras.models import QuadraticModel
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation
from quadkeras.systems.transform import transform
from quadkeras.utils.progress import Progress
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Fit:
    """A model in scaled units.

    Attributes:
        system: its operators, with their `Q` and centre.
        score: the validator's.
        forecast: how the validator simulates it.
        redo: the same fit, with its choices kept, on a task with more data.
        mask: which coefficients are left, if some were pruned.
        freedom: what further training may move.
        observation: how its states show in the data, unless they just are the data.
        settled: whether its errors on the fitted runs are surely only noise.
        trial: where short windows left its training, which may be past this best model.
    """

    system: System
    score: Score
    forecast: Forecaster
    redo: Callable[["Task"], "Fit"]
    mask: Array | None = None
    freedom: Freedom = FIXED
    observation: Observation | None = None
    settled: bool = False
    trial: "Trained | None" = None


@dataclass(frozen=True)
class Trained:
    """One stage of training on windows.

    Attributes:
        best: of all its models, `start` included.
        trained: the best that training gave.
        misfit: the error of `last` on the windows, or None if they were too slow to run.
    """

    start: Fit
    best: Fit
    trained: Fit
    last: Fit
    misfit: float | None


@dataclass(eq=False)
class Search:
    """What all classes of one problem share.

    Attributes:
        least: the least error so far at each of the validator's horizons.
        leaders: the best fit so far of each class, for a fit that is cut short.
        drafts: likewise, the models on the way to a sparse one.
        known: results that are worth computing once.
    """

    validator: Validator
    seed: int
    progress: Progress
    deadline: Deadline
    callbacks: Sequence[Any] = ()
    precision: str = "float64"
    least: list[float] = field(default_factory=list)
    leaders: dict[str, Fit] = field(default_factory=dict)
    drafts: list[System] = field(default_factory=list)
    known: dict[Any, Any] = field(default_factory=dict)

    @property
    def level(self) -> int:
        """The longest horizon at which some model so far keeps track. Fits are ranked there."""
        return self.validator.level(self.least) if self.least else 0

    def enter(self, system: System, forecast: Forecaster) -> Score:
        score = self.validator.score(system, forecast, self.level if self.least else None)
        whole = [*score, *score[-1:] * (len(self.validator.horizons) - len(score))]
        self.least = list(map(min, whole, self.least or whole))
        return score

    def now(self, stage: str) -> None:
        """Say what is tried next, if there is time for it."""
        self.deadline.check(stage)
        self.progress.now(stage)

    def afresh(self, validator: Validator | None = None) -> "Search":
        """One with the same options, and no models yet."""
        options = self.seed, self.progress, self.deadline, self.callbacks, self.precision
        return Search(validator or self.validator, *options)


@dataclass(frozen=True, eq=False)
class Task:
    """One class to fit to some training data.

    An algorithm of your own needs `data`, `seed`, `system(fit)`, `propose(system)` and `best`.

    Attributes:
        rivals: the fits that this class must match, or `auto` will pick another.
        preferred: whether `auto` would rather have this class than the one that leads.
    """

    search: Search
    training: TrainingData
    kind: type[Operators]
    rivals: Sequence[Fit] = ()
    preferred: bool = True

    @property
    def data(self) -> Trajectories:
        """The runs to fit, without those held out, in the coordinates of the problem's basis."""
        return self.training.trajectories

    @property
    def seed(self) -> int:
        return self.search.seed

    def propose(self, system: System) -> Fit:
        """The fit of the class that is nearest, on `data`, to a `system` in the same units."""
        training = self.training
        if system.n != (n := training.layout.n):
            raise ValueError(
                f"The starting system has {system.n} states, but the problem's has {n}. "
                "Give the problem the data, or the basis, that the system was made for."
            )
        if system.coefficients.shape[1] != training.layout.size:
            raise ValueError(
                "The starting system and the problem differ in their inputs or parameters. "
                "Start from ConvexStart() instead."
            )
        scaled = training.scaling.scaled(system, training.user_layout)
        moved = project(scaled, self.constraints, training.regression.with_ridge(1e-8).gram)
        return self.scored(moved, lambda more: more.propose(system), freedom=FREE)

    def system(self, fit: Fit) -> System:
        """The operators of `fit`, in the units of `data`."""
        scaling = self.training.scaling
        matrix = scaling.scale[:, None] * scaling.mix
        units = matrix, scaling.offset, scaling.time, self.training.user_layout
        return transform(fit.system, *units)

    def best(self, *fits: Fit | None) -> Fit:
        """The fit that the validator ranks first; of equals, the first."""
        return min((fit for fit in fits if fit is not None), key=self.error)

    @property
    def name(self) -> str:
        return self.kind.stability

    @property
    def constraints(self) -> Constraints:
        return self.kind.constraints

    @property
    def settings(self) -> Settings:
        return self.training.settings

    @property
    def useless_above(self) -> float:
        """The error past which the `rivals` win. It moves with the horizon, as errors do."""
        return self.settings.tolerance * min(map(self.error, self.rivals), default=np.inf)

    @property
    def floor(self) -> float:
        return self.search.validator.floor(self.search.level)

    @property
    def noise(self) -> float:
        return self.search.validator.noise(self.search.level)

    def scored(self, system: System, redo: Callable[["Task"], Fit], **more: Any) -> Fit:
        """A scaled `system` as a fit. `more` holds the further fields."""
        search, system = self.search, self.held(system)
        forecast = forecaster(system, more.get("observation"))
        fit = Fit(system, search.enter(system, forecast), forecast, redo, **more)
        search.leaders[self.name] = self.best(search.leaders.get(self.name), fit)
        return fit

    def error(self, fit: Fit) -> float:
        return fit.score[min(self.search.level, len(fit.score) - 1)]

    def is_done(self, fit: Fit) -> bool:
        """Whether no model can be much better."""
        return self.error(fit) <= self.settings.near_floor * self.floor

    def is_far_behind(self, fit: Fit) -> bool:
        return self.error(fit) > self.settings.far_behind * self.useless_above

    def is_learned(self, fit: Fit) -> bool:
        """Whether the fitted runs have nothing left to teach, however the held-out ones fare."""
        if fit.settled or (self.is_done(fit) and not self.search.level):
            return True
        own, known = self.training.validator, self.search.known
        if (own, fit.system) not in known:
            known[own, fit.system] = own.error(fit.system, fit.forecast)
        return known[own, fit.system] <= self.settings.near_floor * own.floor()

    def solver(self, freedom: Freedom, keep: Array | None = None, moves: int = 2) -> Solver:
        """For the estimator's steps. A small system's are solved exactly inside the class."""
        if not self.settings.second_order:
            return Krylov(self.constraints, self.held)

        def descend(model: Quadratic, system: System, cost: float) -> System:
            every = np.ones(system.coefficients.shape, bool)
            target = placed(model.estimate, every if keep is None else keep)
            given = layout_of(system), self.constraints, Frame.hinted(system), freedom
            return self.held(nearest(model.information, target, *given, moves, 3e-4 * cost, keep))

        return Direct(descend, True if keep is None else keep)

    def held(self, system: System) -> System:
        """`system` in the class. A user's class may ask for more than its `constraints` say."""
        return (
            system if self.kind.__module__.startswith("quadkeras.") else self.layer(system).system()
        )

    def layer(self, system: System, mask: Array | None = None, dtype: str = "float64") -> Operators:
        """A layer of this class that holds `system`."""
        Q = system.Q if mask is not None and self.constraints.damping != "free" else None
        layer = new_layer(self.kind, layout_of(system), Q=Q, seed=self.seed, weight_dtype=dtype)
        layer.assign(system)
        if mask is not None:
            layer.prune(mask)
        return layer

    def model(self, layer: Operators, **options: Any) -> QuadraticModel:
        """A model round `layer` that takes data in the system's own units."""
        scaling = self.training.scaling.padded(layer.n)
        return QuadraticModel(
            layer,
            scale=scaling.scale,
            offset=scaling.offset,
            time_scale=scaling.time,
            layout=replace(self.training.user_layout, n=layer.n),
            seed=self.seed,
            **options,
        )

    def now(self, stage: str) -> None:
        self.search.now(f"{self.name}: {stage}")

    def report(self, stage: str, fit: Fit) -> None:
        self.search.progress.done(f"{self.name}, {stage}: misfit {self.error(fit):.2e}")


def new_layer(kind: type[Operators], layout: Layout, **options: Any) -> Operators:
    """A layer of the class `kind`, with the inputs and parameters of `layout`."""
    return (
        kind(layout.n if layout.is_quadratic else layout, **options)
        if layout.is_plain
        else Driven(kind.stability, layout, **options)
    )
