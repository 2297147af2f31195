"""`Solution.update`: the same form of model, refitted on more data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from quadkeras.algorithms import Algorithm, ConvexStart
from quadkeras.algorithms.deadline import Deadline
from quadkeras.algorithms.forms.search import FormSearch
from quadkeras.algorithms.hidden_models import HiddenModel, nearest_in_class
from quadkeras.algorithms.hidden_states import retrained
from quadkeras.algorithms.leading_modes import truncated_validator
from quadkeras.algorithms.lower_ranks import fit_leading_modes
from quadkeras.algorithms.retraining import Earlier, Retrain
from quadkeras.algorithms.task import Task
from quadkeras.api.assembling import assemble
from quadkeras.api.beginning import Options, begin
from quadkeras.api.forms import FormFit
from quadkeras.api.guarding import guard
from quadkeras.api.noise import with_noise
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.recipe import Kind
from quadkeras.api.rigs import cross_validated_again, with_choice
from quadkeras.api.searching import candidates, dense, leading_modes_note, randomly_forced, refitted
from quadkeras.api.solution import Solution
from quadkeras.api.solving import rig_solution
from quadkeras.api.sparse import solve_sparse, sparse_with_noise
from quadkeras.api.update_problem import UpdateProblem
from quadkeras.api.update_warnings import add_update_warnings
from quadkeras.coordinates.kept import Kept, rotation
from quadkeras.data import Trajectories
from quadkeras.fitting.embedding import first_states
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.forms.saved import saved_form_of
from quadkeras.fitting.settings import Settings
from quadkeras.systems.driven import System
from quadkeras.systems.transform import transform
from quadkeras.utils.progress import showing
from quadkeras.utils.threads import blas_threads

_Refit = Callable[[UpdateProblem, Options, Prepared, Task], Solution]


def update(earlier: Solution, data: Trajectories, seed: int, progress: bool) -> Solution:
    """Compute `Solution.update`."""
    problem = UpdateProblem.of(earlier, data)
    recipe = problem.recipe
    threads = Settings.of(problem._layout).threads
    with showing(progress) as shown, blas_threads(threads), np.errstate(all="ignore"):
        retrain = Retrain(recipe.choices, recipe.freedom, earlier.held_out_misfit or 0.0)
        options = Options(None, retrain, seed, shown, None, (), "float64", Deadline(np.inf))
        prepared, task = begin(problem, options, hidden=recipe.kind in ("hidden", "rig"))
        try:
            with surviving() as failed:
                solution = _REFITS[recipe.kind](problem, options, prepared, task)
        finally:
            task.search.models.release()
    if failed:
        raise ValueError(
            f"The update failed numerically ({failed[0]}). The model may be too far from these "
            "data to start from. Solve a new problem on them."
        ) from failed[0]
    add_update_warnings(solution, problem, prepared)
    if earlier.model.guard is not None and solution.model.guard is None:
        return guard(solution, problem._data)
    return solution


def _dense(problem: UpdateProblem, options: Options, data: Prepared, task: Task) -> Solution:
    choices = problem.recipe.choices
    modes = None if choices is None else choices.modes
    algorithm = Earlier(_in_new_basis(problem, modes or problem._n)) >> options.chain
    if modes is None:
        outcome = dense(problem, algorithm, task, is_default=False)
    else:
        outcome = _with_fewer_modes(problem, task, modes, algorithm)
    return assemble(problem, data, _finished(problem, data, outcome))


def _inverse(problem: UpdateProblem, _: Options, data: Prepared, task: Task) -> Solution:
    return assemble(problem, data, _finished(problem, data, randomly_forced(task)))


def _sparse(problem: UpdateProblem, _: Options, data: Prepared, task: Task) -> Solution:
    discovered = solve_sparse(problem, Earlier(problem.earlier.system), task, data)
    return assemble(problem, data, sparse_with_noise(problem, data, discovered))


def _hidden(problem: UpdateProblem, _: Options, data: Prepared, task: Task) -> Solution:
    (task,) = candidates(problem, task)
    fit = retrained(task, _hidden_model(problem, task))
    task.report("the earlier model, retrained", fit)
    choice = None
    if "cross_validation" in problem.earlier.model.metadata:
        with surviving():
            choice = cross_validated_again(problem, data, task, problem.earlier, fit)
    outcome = _finished(problem, data, Outcome(task, fit, fit))
    if choice is not None:
        outcome = with_choice(outcome, choice, data)
    return assemble(problem, data, outcome)


def _rig(problem: UpdateProblem, options: Options, data: Prepared, task: Task) -> Solution:
    # Its curves and its limits span the data's range, so they are laid out anew.
    choice = cross_validated_again(problem, data, task, problem.earlier, None)
    if choice is None:
        raise ValueError(
            "These runs are too short to cross-validate a rig's model. Give the earlier runs too."
        )
    return rig_solution(problem, options, choice)


def _form(problem: UpdateProblem, options: Options, data: Prepared, task: Task) -> Solution:
    assert problem._plan is not None
    search = FormSearch(
        problem._plan, data.runs, data.scaling, options.seed, options.progress, options.deadline
    )
    saved = saved_form_of(problem.earlier.model.metadata["saved_form"])
    attempt = search.resumed(saved, problem.earlier._snapshot.observation.mean)
    fit = FormFit.of(problem, data, task, search, search.finished(attempt))
    return assemble(problem, fit.data, fit.outcome())


_REFITS: dict[Kind, _Refit] = {
    "dense": _dense,
    "inverse": _inverse,
    "sparse": _sparse,
    "hidden": _hidden,
    "rig": _rig,
    "form": _form,
}


def _with_fewer_modes(
    problem: UpdateProblem, task: Task, modes: int, algorithm: Algorithm
) -> Outcome:
    """Refit a model in which only the first `modes` move, unless the data now settle them all."""
    (task,) = candidates(problem, task)
    validator = truncated_validator(task.search.validator, np.arange(modes))
    leading = fit_leading_modes([task], modes, validator, algorithm).fit
    with surviving():
        full = ConvexStart().run(task, None)
        if task.error(full) < task.error(leading):
            return Outcome(task, full, full)
    return Outcome(task, leading, leading, notes=[leading_modes_note(modes, problem._n)])


def _finished(problem: UpdateProblem, data: Prepared, outcome: Outcome) -> Outcome:
    """Repeat a dense fit on all the data, and fit its noise."""
    outcome = refitted(outcome, data, is_default=True)
    return with_noise(problem, data, outcome, [outcome.task], may_refit=True)


def _in_new_basis(problem: UpdateProblem, modes: int) -> System:
    """Return the earlier model's equations of its first `modes`, in the problem's coordinates."""
    system = first_states(problem.earlier.system, modes)
    if problem._basis is None or isinstance(problem.basis, Kept):
        return system
    return transform(system, *rotation(problem.earlier._basis, problem._basis, modes))


def _hidden_model(problem: UpdateProblem, task: Task) -> HiddenModel:
    """Return the earlier model in the task's scaled units, and in its class."""
    earlier = problem.earlier
    scaling = task.training.scaling
    layout = problem._layout_of(earlier.system.n)
    system = scaling.padded(layout.n).scaled(earlier.system, layout)
    observation = scaling.white_in_units(earlier._snapshot.observation, layout)
    model = HiddenModel(nearest_in_class(task, system), observation)
    choices = problem.recipe.choices
    if choices is None or choices.ridge is None:
        return model
    return replace(model, ridge=choices.ridge)
