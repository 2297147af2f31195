"""The problem of an update: an earlier model's form, with new data."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field

from quadkeras.api.problem import MAX_SPARSE_STATES, Problem
from quadkeras.api.recipe import Recipe, recipe_of
from quadkeras.coordinates import Part
from quadkeras.coordinates.kept import Kept, with_new_pod
from quadkeras.data import Trajectories
from quadkeras.results.fitted import FittedModel
from quadkeras.results.runs import check_data
from quadkeras.utils.typing import Array

_INTERPOLATIONS = {"hold": "held", "linear": "interpolated linearly"}


@dataclass(frozen=True, eq=False, kw_only=True)
class UpdateProblem(Problem):
    """A problem that leaves nothing to choose.

    Attributes:
        earlier: the model to refit.
        recipe: how that was fitted.
    """

    earlier: FittedModel = field(repr=False)
    recipe: Recipe = field(repr=False)

    @classmethod
    def of(cls, earlier: FittedModel, data: Trajectories) -> "UpdateProblem":
        """Pose the problem of an `earlier` model for `data`, which are checked against it."""
        check_data(earlier, data)
        _check_interpolation(earlier, data)
        recipe = recipe_of(earlier)
        arguments = dict(recipe.arguments)
        if arguments["stability"] not in ("auto", "bounded"):  # A guard may have changed it.
            arguments["stability"] = earlier.stability
        if recipe.kind == "sparse":
            _check_sparse(earlier)
            arguments["sparse"] = True
        basis = _basis_of(earlier, recipe)
        return cls(_named(data, earlier), basis=basis, earlier=earlier, recipe=recipe, **arguments)

    @property
    def _stability(self) -> str:
        # Their class follows from their constants, and cannot be imposed.
        if self.recipe.kind in ("form", "rig"):
            return super()._stability
        return self.earlier.stability

    @property
    def _noise_kinds(self) -> Sequence[str]:
        allowed = super()._noise_kinds
        found = self.earlier.model.metadata.get("noise_kinds", allowed)
        return [kind for kind in allowed if kind in found]

    @property
    def _seen_marks(self) -> Array | None:
        return self.recipe.marks

    @property
    def _is_forced(self) -> bool:
        return self.recipe.kind == "inverse"

    @property
    def _terms(self) -> tuple[Array, Array]:
        present = self.earlier.system.coefficients != 0
        return present, present


def _check_interpolation(earlier: FittedModel, data: Trajectories) -> None:
    own = earlier.model.interpolation
    if data.inputs and data.interpolation != own:
        raise ValueError(
            f"The model's inputs are {_INTERPOLATIONS[own]} between samples, but these are "
            f'{_INTERPOLATIONS[data.interpolation]}. Give the data interpolation="{own}".'
        )


def _check_sparse(earlier: FittedModel) -> None:
    if earlier.system.n > MAX_SPARSE_STATES:
        raise ValueError(
            f"A pruned model of more than {MAX_SPARSE_STATES} states cannot be updated. Train "
            "`solution.model` further with `model.fit`, which keeps its zeros."
        )


def _basis_of(earlier: FittedModel, recipe: Recipe) -> Part | None:
    """Return the part that gives the update's coordinates.

    New data may have new directions, so a POD is fitted again. But chosen terms and hidden states
    belong to the coordinates in which they were found.
    """
    if earlier.model.encoder is None:
        return None
    if recipe.pod is not None and recipe.kind in ("dense", "inverse"):
        return with_new_pod(earlier._basis, recipe.pod)
    return Kept(earlier._basis)


def _named(data: Trajectories, earlier: FittedModel) -> Trajectories:
    """Return `data` with the model's names and grid, to which its terms and exports refer."""
    named = copy(data)
    named.names = earlier.names
    named.grid = data.grid or earlier.grid
    named.input_names = earlier.input_names or None
    named.parameter_names = earlier.parameter_names or None
    return named
