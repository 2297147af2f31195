"""What a report is about: a solution, what it kept of its fit, and any data given with it."""

from functools import cached_property
from typing import Any

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.report.trials import Trial, try_runs
from quadkeras.results import excerpts
from quadkeras.results.fitted import FittedModel
from quadkeras.systems.naming import all_names, default_names, symbols
from quadkeras.utils.typing import Array


class Subject:
    """What the templates know. Its attributes are variables there.

    Attributes:
        kept: the metadata that `solve` wrote. Its data stay true if the model is trained further.
        measured: the same, or nothing if the weights have changed since.
        trials: forecasts of the given data, of which those in `tried` had a start.
        coverage: the percentage of the fitted data in the basin, rounded down so that 100 is all.
    """

    def __init__(self, solution: FittedModel, data: Trajectories | None) -> None:
        if not isinstance(solution, FittedModel):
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
        self.grid = solution.grid or (data.grid if data else None)
        self.tried = [trial for trial in self.trials if trial.record]
        self.predictor, self.layout = solution._predictor, solution.model.layout
        self.hidden = self.predictor.hidden
        self.terms = int(np.count_nonzero(self.system.coefficients))
        self.is_local = self.proof.kind.startswith("local")
        share = self.measured.get("basin_coverage")
        self.coverage = None if share is None or self.proof.kind == "none" else int(100 * share)

    def decoded(self, z: Array, columns: Array) -> Array:
        """Some of the user's states at the system's, with no input."""
        return excerpts.decoded(self.basis, z[:, : self.basis.n], columns)

    @property
    def basin(self) -> float | None:
        """The level of a local proof's basin, if that is finite."""
        return (
            self.proof.basin_level if self.is_local and self.proof.basin_level != np.inf else None
        )

    @property
    def warnings(self) -> list[str]:
        """The solution's own, and those about the given runs. Runs that share one are together."""
        runs: dict[str, list[str]] = {}
        for trial in self.trials:
            for note in trial.notes:
                runs.setdefault(note, []).append(str(trial.run + 1))
        given = [
            f"{'Given run' if len(ks) == 1 else 'Each of the given runs'} {', '.join(ks)}: {note}."
            for note, ks in runs.items()
        ]
        return [*self.solution.warnings, *given]

    def state(self, k: int) -> str:
        """The name of one of the user's states."""
        if self.names:
            return self.names[k]
        return self.grid._label(k) if self.grid else f"x{k + 1}"

    @cached_property
    def variables(self) -> list[str]:
        """The names of the system's coordinates, then of the inputs and parameters."""
        model, own = self.solution.model, self.system.names
        if own is None:
            measured = self.names if model.encoder is None else None
            if self.basis.reduces:  # x1 would read as the user's first state
                measured = tuple(default_names("z", self.basis.n, model.drive_names))
            measured = measured or tuple(symbols(None, self.basis.n))
            own = (*measured, *default_names("h", self.hidden, measured))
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
        n = self.system.n
        whole = {
            key: z[np.isfinite(z).all(axis=1)] for key, z in found.items() if z.shape[1:] == (n,)
        }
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
        if proof.Q is None or proof.basin_level is None or proof.level or self.samples is None:
            return None
        level = float(proof.V(self.samples).max())
        return level if 0 < level < proof.basin_level else None
