"""What an algorithm is given, and what it hands on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from quadkeras.algorithms.deadline import Deadline
from quadkeras.algorithms.estimator.forecasts import forecaster
from quadkeras.algorithms.estimator.krylov import Krylov
from quadkeras.algorithms.estimator.linearised import Direct
from quadkeras.algorithms.estimator.steps import Estimator, Solver
from quadkeras.algorithms.keras_fit import GaussNewton, InUserUnits, ValidationLoss
from quadkeras.algorithms.keras_models import KerasModels, ModelLink, new_layer
from quadkeras.data import Trajectories
from quadkeras.fitting.dual import can_solve
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import FIXED, FREE, Freedom, nearest
from quadkeras.fitting.projection import project
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.replay import remembering
from quadkeras.fitting.runs import KnownStates, typical_step
from quadkeras.fitting.selection import Quadratic, placed
from quadkeras.fitting.settings import Settings
from quadkeras.fitting.training import TrainingData
from quadkeras.fitting.validator import Forecaster, Score, Validator
from quadkeras.layers import Operators
from quadkeras.models import QuadraticModel
from quadkeras.models.units import marked_as_encoded
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.observation import Observation
from quadkeras.systems.transform import transform
from quadkeras.utils.progress import Progress
from quadkeras.utils.typing import Array

Callbacks = Sequence[keras.callbacks.Callback]
# A step's constrained least squares is solved to this share of the cost.
_STEP_TOLERANCE = 3e-4
# The weight of the prior that damps weakly excited modes, as a share of the ridge.
_DAMPING_PRIOR = 1e-2


class Choices(NamedTuple):
    """What the search has settled for a fit, so that an update need not search again.

    Attributes:
        ridge: that of its convex start, or of the nonlinear terms if it has hidden states.
        window: the samples in a window of its last roll-out stage, if it had one.
        perturbation: of the starts in that stage.
        modes: how many of a basis's modes move, if not all do.
    """

    ridge: float | None = None
    window: int | None = None
    perturbation: float = 0.0
    modes: int | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A model in scaled units, with its score.

    Attributes:
        system: its operators, with their `Q` and centre.
        score: the validator's errors, from the longest horizon on.
        forecast: how the validator simulates it.
        redo: repeats the fit, with its choices kept, on a task with more data.
        mask: which coefficients are left, if some were pruned.
        freedom: whether further training may move its `Q` and centre.
        observation: how its states show in the data, unless they just are the data.
        settled: whether its errors on the fitted runs are surely only noise.
        trial: where short windows left its training, which may be past this best model.
        fitted_states: any that were fitted with it, and that its forecasts may start from.
        choices: those that have led to it.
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
    fitted_states: KnownStates = field(default_factory=dict)
    choices: Choices = field(default_factory=Choices)

    def error_at(self, level: int) -> float:
        """Return its error at the horizon `level`, or at the shortest that its score has."""
        return self.score[min(level, len(self.score) - 1)]


@dataclass(frozen=True)
class Trained:
    """The result of one stage of training on windows.

    Attributes:
        start: the model that the stage began with.
        best: the best of all its models, `start` included.
        trained: the best that training gave.
        last: the model that training ended with.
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
        models: the Keras models that are trained.
        callbacks: the user's.
        precision: that of Adam's weights.
        least: the least error so far at each of the validator's horizons.
        leaders: the best fit so far of each class, for a search that is cut short.
        drafts: likewise, the models on the way to a sparse one.
        known: results that are worth computing only once.
    """

    validator: Validator
    seed: int
    progress: Progress
    deadline: Deadline
    models: KerasModels
    callbacks: Callbacks = ()
    precision: str = "float64"
    least: list[float] = field(default_factory=list)
    leaders: dict[str, Fit] = field(default_factory=dict)
    drafts: list[System] = field(default_factory=list)
    known: dict[Any, Any] = field(default_factory=dict)

    @property
    def level(self) -> int:
        """The index of the longest horizon at which some model keeps track. Fits rank there."""
        return self.validator.level(self.least) if self.least else 0

    def enter(self, system: System, forecast: Forecaster) -> Score:
        """Score a model, and count it among those that set the `level`."""
        score = self.validator.score(system, forecast, self.level if self.least else None)
        # A score leaves out the shorter horizons that did not have to be tried.
        untried = len(self.validator.horizons) - len(score)
        errors = [*score, *[score[-1]] * untried]
        self.least = list(map(min, errors, self.least or errors))
        return score

    def validation_loss(self, system: System, observation: Observation | None = None) -> float:
        """Return the validator's error of a scaled `system`, and leave the search as it is."""
        forecast = forecaster(system, observation)
        # Outside the checkpoint, which must hold the same with and without callbacks.
        with remembering(None), surviving():
            if self.least:
                return self.validator.error(system, forecast, self.level)
            # Until a model is entered, the first to be logged sets the horizon for the others.
            if "logged level" not in self.known:
                score = self.validator.score(system, forecast)
                self.known["logged level"] = self.validator.level(score)
            return self.validator.error(system, forecast, self.known["logged level"])
        return np.inf

    def now(self, stage: str) -> None:
        """Show what is tried next, or raise `OutOfTime` if the time limit has passed."""
        self.deadline.check(stage)
        self.progress.now(stage)

    def afresh(self, validator: Validator | None = None) -> "Search":
        """Return a search with the same options and no fits yet, perhaps with a new validator."""
        return replace(
            self, validator=validator or self.validator, least=[], leaders={}, drafts=[], known={}
        )


@dataclass(frozen=True, eq=False)
class Task:
    """One stability class to fit to some training data.

    An algorithm of your own needs `data`, `seed`, `system(fit)`, `propose(system)` and `best`.

    Attributes:
        kind: the class, as the type of its layer.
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
        """The seed that `solve` was given."""
        return self.search.seed

    def propose(self, system: System) -> Fit:
        """Move a system into the class, and score it.

        Args:
            system: in the units of `data`.

        Returns:
            The fit of the class whose slopes, on `data`, are nearest to those of `system`.
        """
        training = self.training
        if system.n != training.layout.n:
            raise ValueError(
                f"The starting system has {system.n} states, but the problem's has "
                f"{training.layout.n}. "
                "Give the problem the data, or the basis, that the system was made for."
            )
        if system.coefficients.shape[1] != training.layout.size:
            raise ValueError(
                "The starting system and the problem differ in their inputs or parameters. "
                "Start from ConvexStart() instead."
            )
        scaled = training.scaling.scaled(system, training.user_layout)
        gram = training.regression.with_ridge(1e-8).gram
        in_class = project(scaled, self.constraints, gram)
        return self.scored(in_class, lambda more: more.propose(system), freedom=FREE)

    def system(self, fit: Fit) -> System:
        """Return the operators of `fit`, in the units of `data`."""
        scaling = self.training.scaling
        matrix = scaling.scale[:, None] * scaling.mix
        layout = self.training.user_layout
        return transform(fit.system, matrix, scaling.offset, scaling.time, layout)

    def best(self, *fits: Fit | None) -> Fit:
        """Return the fit that the validator ranks first; of equals, the first. None is skipped."""
        return min((fit for fit in fits if fit is not None), key=self.error)

    @property
    def name(self) -> str:
        """The name of the class."""
        return self.kind.stability

    @property
    def constraints(self) -> Constraints:
        """What the class asks of the operators."""
        return self.kind.constraints

    @property
    def settings(self) -> Settings:
        """The solvers and thresholds for a system of this size."""
        return self.training.settings

    @property
    def useless_above(self) -> float:
        """The error past which the `rivals` win. It moves with the horizon, as errors do."""
        return self.settings.tolerance * min(map(self.error, self.rivals), default=np.inf)

    @property
    def floor(self) -> float:
        """The error that no model can beat, since the basis misses that much."""
        return self.search.validator.floor(self.search.level)

    @property
    def noise(self) -> float:
        """The error that the noise in the data would give even the true model."""
        return self.search.validator.noise(self.search.level)

    def regression(self, ridge: float) -> Regression:
        """Return the regression on the slopes, with the priors of this class at one `ridge`."""
        regression = self.training.regression.with_ridge(ridge)
        # The prior on A slows ADMM, so a damped class gets it only in an exact fit. Without
        # constraints, it would make a model with no proof the winner more often.
        is_large = not self.settings.second_order
        is_exact = is_large and can_solve(regression.layout, self.constraints)
        if not (self.name == "lossless" or (is_exact and self.constraints.damping == "definite")):
            return regression
        # A mode that decays at this rate is gone within a sample.
        rate = 2 / typical_step(self.training.runs)
        return regression.with_damping(_DAMPING_PRIOR * ridge, rate)

    def scored(self, system: System, redo: Callable[["Task"], Fit], **more: Any) -> Fit:
        """Score a scaled `system`, and return it as a fit. `more` holds the fit's other fields."""
        search = self.search
        system = self.held(system)
        forecast = forecaster(system, more.get("observation"))
        fit = Fit(system, search.enter(system, forecast), forecast, redo, **more)
        search.leaders[self.name] = self.best(search.leaders.get(self.name), fit)
        return fit

    def error(self, fit: Fit) -> float:
        """Return the error of `fit` at the horizon where fits are ranked now."""
        return fit.error_at(self.search.level)

    def avoidable(self, error: float) -> float:
        """Return the part of an `error` by which classes are compared.

        The basis may miss so much of a turbulent field that all errors would look alike.
        """
        if not self.search.validator.is_turbulent:
            return error
        return float(np.sqrt(max(error**2 - self.floor**2, 0.0)))

    def is_done(self, fit: Fit) -> bool:
        """Whether no model can be much better than `fit`."""
        return self.error(fit) <= self.settings.near_floor * self.floor

    def is_far_behind(self, fit: Fit) -> bool:
        """Whether `fit` is too far behind the `rivals` to be trained to the end."""
        return self.error(fit) > self.settings.far_behind * self.useless_above

    def is_learned(self, fit: Fit) -> bool:
        """Whether the fitted runs have nothing left to teach, however the held-out ones fare."""
        if fit.settled:
            return True
        if self.is_done(fit) and self.search.level == 0:
            return True
        validator = self.training.validator
        key = (validator, fit.system)
        if key not in self.search.known:
            self.search.known[key] = validator.error(fit.system, fit.forecast)
        return self.search.known[key] <= self.settings.near_floor * validator.floor()

    def solver(self, freedom: Freedom, keep: Array | None = None, moves: int = 2) -> Solver:
        """Return the solver for the estimator's steps. A small system's are exact in the class.

        Args:
            freedom: whether a step may move `Q` and the centre.
            keep: the coefficients to fit; by default all.
            moves: how often one step may move `Q` and the centre.
        """
        if not self.settings.second_order:
            return Krylov(self.constraints, self.held)

        def descend(model: Quadratic, system: System, cost: float) -> System:
            fitted = np.ones(system.coefficients.shape, bool) if keep is None else keep
            in_class = nearest(
                model.information,
                placed(model.estimate, fitted),
                layout_of(system),
                self.constraints,
                Frame.hinted(system),
                freedom,
                moves,
                _STEP_TOLERANCE * cost,
                keep,
            )
            return self.held(in_class)

        return Direct(descend, True if keep is None else keep)

    def held(self, system: System) -> System:
        """Return `system` in the class. A user's class may ask for more than its `constraints`."""
        if self.kind.__module__.startswith("quadkeras."):
            return system
        return self.layer(system).system()

    def layer(self, system: System, mask: Array | None = None, dtype: str = "float64") -> Operators:
        """Return a new layer of this class that holds `system`, pruned to `mask` if given."""
        # Pruning needs a Q that is fixed.
        fixes_Q = mask is not None and self.constraints._has_Q
        Q = system.Q if fixes_Q else None
        layer = new_layer(self.kind, layout_of(system), Q=Q, seed=self.seed, weight_dtype=dtype)
        layer.assign(system)
        if mask is not None:
            layer.prune(mask)
        return layer

    def train(
        self, estimator: Estimator, first: Callbacks = (), observation: Observation | None = None
    ) -> System:
        """Take the steps of `estimator` as the epochs of `model.fit`, with the user's callbacks.

        Args:
            estimator: its steps begin at its `system`.
            first: callbacks that come before the user's.
            observation: for a model with hidden states, the one that it starts with.

        Returns:
            The scaled system at the end, which a callback may have set.
        """
        search = self.search
        optimizer = GaussNewton(estimator, self._link(estimator.system, observation), observation)
        callbacks = list(first)
        if search.callbacks:
            logger = ValidationLoss(
                lambda: search.validation_loss(estimator.system, optimizer.observation)
            )
            callbacks += [logger, *search.callbacks]
        return optimizer.fit([*callbacks, search.deadline])

    def model(self, layer: Operators) -> QuadraticModel:
        """Return a new model round `layer`, for Adam to train on `windows`."""
        if self._has_user_states:
            return self.search.models.model_round(self.kind, layer)
        scaling = self.training.scaling
        return QuadraticModel(
            layer,
            scale=scaling.scale,
            offset=scaling.offset,
            time_scale=scaling.time,
            layout=self.training.user_layout,
            seed=self.seed,
        )

    def windows(self, model: QuadraticModel, length: int, **options: Any) -> tf.data.Dataset:
        """Return endless batches of windows of `data` for `model`. `options` are of its method."""
        batches = self.data.windows(length, seed=self.seed, **options)
        if model.encoder is not None:
            batches = marked_as_encoded(batches)
        return batches.repeat()

    def callbacks(self, layer: Operators) -> list[keras.callbacks.Callback]:
        """Return the user's callbacks and the time limit, for Adam's fit of `layer`."""
        search = self.search
        if not search.callbacks:
            return [search.deadline]
        users = search.callbacks
        if not self._has_user_states:
            users = [InUserUnits(users, layer, self._link(layer.system()))]
        logger = ValidationLoss(lambda: search.validation_loss(layer.system()))
        return [logger, *users, search.deadline]

    def now(self, stage: str) -> None:
        """Show what this class tries next, or raise `OutOfTime`."""
        self.search.now(f"{self.name}: {stage}")

    def report(self, stage: str, fit: Fit) -> None:
        """Show the error that a stage has reached."""
        self.search.progress.done(f"{self.name}, {stage}: misfit {self.error(fit):.2e}")

    @property
    def _has_user_states(self) -> bool:
        """Whether `data` has the states of the returned model: all of them, and not whitened."""
        has_all = self.training.layout.n == self.search.models.layout.n
        return has_all and self.training.scaling.unmix is None

    def _link(self, start: System, observation: Observation | None = None) -> ModelLink:
        """Return a link to the model that shows a fit from `start`."""
        models = self.search.models
        return models.link(self.kind, self.constraints, self.training, start, observation)
