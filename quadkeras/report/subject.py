"""What a report is about: a solution, what it kept of its fit, and any data given with it."""

from functools import cached_property
from typing import Any

import numpy as np

from quadkeras.data import Trajectories
from quadkeras.report.trials import Trial, try_runs
from quadkeras.results import excerpts
from quadkeras.results.fitted import FittedModel, prediction_of
from quadkeras.systems.naming import all_names, default_names, symbols
from quadkeras.utils.typing import Array


class Subject:
    """What the templates know. Its attributes are variables there.

    Attributes:
        kept: the metadata that `solve` wrote. Its data stay true if the model is trained further.
        measured: the same, or nothing if the weights have changed since.
        prediction: the shorter horizon that the fit was judged over, and why; or None.
        trials: the forecasts of the given data.
        tried: those of `trials` whose run had a start.
        hidden: the number of hidden states.
        has_named_states: whether the user's equations have given those their meaning.
        terms: the number of coefficients that are not 0.
        coverage: the percentage of the fitted data in the basin, rounded down so that 100 is all.
    """

    def __init__(self, solution: FittedModel, data: Trajectories | None) -> None:
        if not isinstance(solution, FittedModel):
            raise TypeError(
                f"Expected a Solution, but got a {type(solution).__name__}. Wrap a model in "
                "quadkeras.Solution(model), or open a file with quadkeras.load."
            )
        self.solution = solution
        self.system = solution.system
        self.proof = solution.certificate
        self.basis = solution._basis
        self.predictor = solution._predictor
        self.layout = solution.model.layout
        self.hidden = self.predictor.hidden
        self.terms = int(np.count_nonzero(self.system.coefficients))
        self.is_local = self.proof.kind.startswith("local")

        metadata = solution.model.metadata
        self.kept: dict[str, Any] = metadata if "weights" in metadata else {}
        self.measured = solution._measured
        self.has_named_states = "form" in self.kept
        self.prediction = prediction_of(self.measured)
        share = self.measured.get("basin_coverage")
        self.coverage = None if share is None or self.proof.kind == "none" else int(100 * share)

        self.data = data
        self.trials: list[Trial] = [] if data is None else try_runs(solution, data)
        self.tried = [trial for trial in self.trials if trial.record]
        self.names = solution.names or (data.names if data else None)
        self.grid = solution.grid or (data.grid if data else None)

    def decoded(self, z: Array, columns: Array) -> Array:
        """Return some `columns` of the user's states at the system's states `z`, with no input."""
        return excerpts.decoded(self.basis, self.predictor.measured(z, None), columns)

    @property
    def basin(self) -> float | None:
        """The level of a local proof's basin, if that is finite."""
        if not self.is_local or self.proof.basin_level == np.inf:
            return None
        return self.proof.basin_level

    @property
    def warnings(self) -> list[str]:
        """The solution's warnings, and the given runs'. Runs that share one are named together."""
        runs_by_note: dict[str, list[str]] = {}
        for trial in self.trials:
            for note in trial.notes:
                runs_by_note.setdefault(note, []).append(str(trial.run + 1))
        messages = list(self.solution.warnings)
        for note, runs in runs_by_note.items():
            opening = "Given run" if len(runs) == 1 else "Each of the given runs"
            messages.append(f"{opening} {', '.join(runs)}: {note}.")
        return messages

    def state(self, k: int) -> str:
        """Return the name of one of the user's states."""
        if self.names:
            return self.names[k]
        return self.grid._label(k) if self.grid else f"x{k + 1}"

    @cached_property
    def variables(self) -> list[str]:
        """The names of the system's coordinates, then of the inputs and parameters."""
        model = self.solution.model
        coordinates = self.system.names
        if coordinates is None:
            measured = self._measured_names()
            coordinates = (*measured, *default_names("h", self.hidden, measured))
        return all_names(coordinates, model.layout, model.drive_names)

    @property
    def sensors(self) -> list[str]:
        """The names of what is measured. Without output equations, that is the first variables."""
        if self.predictor.readout is None:
            return self.variables
        return [self.state(k) for k in range(self.basis.n)]

    def _measured_names(self) -> tuple[str, ...]:
        """Return names for the measured coordinates of a system that has none of its own."""
        model = self.solution.model
        if self.basis.reduces:  # x1 would read as the user's first state.
            return tuple(default_names("z", self.basis.n, model.drive_names))
        if model.encoder is None and self.names:
            return tuple(self.names)
        return tuple(symbols(None, self.basis.n))

    @cached_property
    def clouds(self) -> dict[str, Array]:
        """Samples of the data in the system's coordinates, by where they come from."""
        sources = {
            "fitted data": self._fitted_samples(),
            "given data": np.array([z for trial in self.trials for z in trial.cloud]),
        }
        clouds = {}
        for source, z in sources.items():
            if z.shape[1:] != (self.system.n,):
                continue
            complete = z[np.isfinite(z).all(axis=1)]
            if complete.size:
                clouds[source] = complete
        return clouds

    def _fitted_samples(self) -> Array:
        """Return the samples that the model keeps, or else its kept run if that has every state."""
        cloud = self.kept.get("cloud")
        if cloud:
            return np.array(cloud, float)
        example = self.kept.get("example")
        has_no_basis = self.solution.model.encoder is None
        if (
            example
            and has_no_basis
            and not self.predictor.readout
            and len(example["columns"]) == self.system.n
        ):
            return np.array(example["states"], float)
        return np.empty(0)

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
