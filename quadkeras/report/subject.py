"""What a report is about: a solution, what it kept of its fit, and any data given with it."""

from functools import cached_property
from typing import Any

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.report.trials import Trial, try_runs
from quadkeras.results.solution import Solution
from quadkeras.systems.naming import all_names, default_names
from quadkeras.utils.typing import Array


class Subject:
    """The facts that several sections share.

    Attributes:
        kept: the metadata that `solve` wrote. Its data stay true if the model is trained further.
        measured: the same, or nothing if the weights have changed since.
        trials: forecasts of the given data.
    """

    def __init__(self, solution: Solution, data: Trajectories | None) -> None:
        if not isinstance(solution, Solution):
            raise TypeError(
                f"Expected a Solution, but got a {type(solution).__name__}. Wrap a model in "
                "quadkeras.Solution(model), or open a file with quadkeras.load."
            )
        self.solution, self.data = solution, data
        self.system, self.proof, self.basis = solution.system, solution.certificate, solution._basis
        metadata = solution.model.metadata
        self.kept: dict[str, Any] = metadata if "weights" in metadata else {}
        self.measured = solution._measured
        self.trials: list[Trial] = [] if data is None else try_runs(solution, data)
        self.names = solution.names or (data.names if data else None)

    def state(self, k: int) -> str:
        """The name of one of the user's states."""
        return self.names[k] if self.names else f"x{k + 1}"

    @cached_property
    def variables(self) -> list[str]:
        """The names of the system's coordinates, then of the inputs and parameters."""
        model, own = self.solution.model, self.system.names
        if own is None and self.basis.reduces:  # x1 would read as the user's first state
            own = tuple(default_names("z", self.system.n, model.drive_names))
        elif own is None and model.encoder is None:
            own = self.names
        return all_names(own, model.layout, model.drive_names)

    @cached_property
    def clouds(self) -> dict[str, Array]:
        """Samples of the data in the system's coordinates, by where they come from."""
        fitted, example = self.kept.get("cloud"), self.kept.get("example")
        if not fitted and example and self.solution.model.encoder is None:
            fitted = example["states"] if len(example["columns"]) == self.system.n else None
        found = {
            "fitted data": np.array(fitted or [], float),
            "given data": np.array([z for trial in self.trials for z in trial.cloud]),
        }
        whole = {key: z[np.isfinite(z).all(axis=1)] for key, z in found.items() if z.size}
        return {key: z for key, z in whole.items() if z.size}

    @cached_property
    def samples(self) -> Array | None:
        """All of `clouds` together."""
        return np.concatenate(list(self.clouds.values())) if self.clouds else None

    @cached_property
    def held_level(self) -> float | None:
        """For a proof with no set of its own, the least level of `V` that holds all `samples`.

        No run from inside it leaves it. It is `None` if that is not proven.
        """
        proof = self.proof
        if proof.basin_level is None or proof.level or self.samples is None:
            return None
        level = float(proof.V(self.samples).max())
        return level if 0 < level < proof.basin_level else None
