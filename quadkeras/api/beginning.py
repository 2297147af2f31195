"""The options of a fit, and the data and the task with which it begins."""

from collections.abc import Sequence
from dataclasses import dataclass

from quadkeras.algorithms import Algorithm
from quadkeras.algorithms.deadline import Deadline
from quadkeras.algorithms.keras_models import KerasModels
from quadkeras.algorithms.task import Search, Task
from quadkeras.api.preparing import Prepared, prepare
from quadkeras.api.problem import Problem
from quadkeras.api.searching import so_far
from quadkeras.fitting.training import TrainingData
from quadkeras.layers import Unconstrained
from quadkeras.layers.backend import keras
from quadkeras.utils.files import PathLike
from quadkeras.utils.progress import Progress


@dataclass(frozen=True)
class Options:
    """The checked arguments of `solve`.

    Attributes:
        algorithm: the user's, or None.
        chain: the algorithm that is run, which is the default if the user gave none.
    """

    algorithm: Algorithm | None
    chain: Algorithm
    seed: int
    progress: Progress
    checkpoint: PathLike | None
    callbacks: Sequence[keras.callbacks.Callback]
    precision: str
    deadline: Deadline


def begin(
    problem: Problem, options: Options, hidden: bool, own_axes: bool = False
) -> tuple[Prepared, Task]:
    """Prepare the data, and return them with a task that has no class yet."""
    chain = options.chain
    holds_out = problem._stability == "auto" or chain._chooses
    prunes = chain._prunes or own_axes
    is_default = options.algorithm is None
    data = prepare(problem, prunes, chain._trains_on_all, holds_out, hidden, is_default)
    training = TrainingData(data.kept, data.scaling)
    names = problem.data.names
    models = KerasModels(
        scaling=data.scaling,
        layout=training.user_layout,
        basis=problem._basis,
        names_of=problem._names_of,
        options={
            "drive_names": problem._drive_names,
            "interpolation": problem.data.interpolation,
            "metadata": {"names": None if names is None else list(names)},
        },
        seed=options.seed,
        is_watched=bool(options.callbacks),
    )
    search = Search(
        validator=data.validator,
        seed=options.seed,
        progress=options.progress,
        deadline=options.deadline,
        models=models,
        callbacks=options.callbacks,
        precision=options.precision,
    )
    task = Task(search, training, Unconstrained)
    options.deadline.has_model = lambda: so_far(problem, task) is not None
    return data, task
