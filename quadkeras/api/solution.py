"""A fitted model with its proof."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import Certificate, certify
from quadkeras.data import Trajectories
from quadkeras.report import write_report
from quadkeras.results import runs as solution_runs
from quadkeras.results import storage, uncertainty
from quadkeras.results import text as solution_text
from quadkeras.results.fitted import FittedModel
from quadkeras.systems.driven import DrivenSystem, System
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.arguments import whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(FittedModel):
    """What `solve` and `load` return. `Solution(model)` wraps a model that you trained yourself.

    The system and the proof always follow the model's present weights.

    Attributes:
        model: the `keras.Model`, which holds everything else.
    """

    def encode(self, x: ArrayLike, *, inputs: ArrayLike | None = None) -> Array:
        """The system's coordinates of the user's states `(..., N)`, the likeliest hidden ones last.

        `inputs` are as for `decode`.
        """
        return self._predictor.encode(x, inputs)

    def decode(self, z: ArrayLike, *, inputs: ArrayLike | None = None) -> Array:
        """The user's states at the system's coordinates `(..., n)`.

        Where inputs show at once in the measurements, give their values `(..., k)` after any dead
        time. They are otherwise taken as 0.
        """
        return self._predictor.decode(z, inputs)

    def system_at(self, parameters: ArrayLike) -> System:
        """The system at one value of the parameters. One outside their range gets a warning."""
        if not isinstance(self.system, DrivenSystem) or not self.parameter_names:
            raise ValueError("This model has no parameters. Use `.system` and `.certificate`.")
        system = self.system.at(parameters)
        self._warn_outside(parameters)
        return system

    def certificate_at(
        self, parameters: ArrayLike | None = None, *, input_bound: ArrayLike | None = None
    ) -> Certificate:
        """A fresh proof at one value of the parameters, or for inputs up to another bound."""
        system = self.system if parameters is None else self.system_at(parameters)
        return self._snapshot.proof_of(system, input_bound)

    def simulate(
        self,
        x0: ArrayLike,
        times: ArrayLike,
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
        rtol: float = 1e-9,
        max_steps: int = MAX_STEPS,
    ) -> Array:
        """The states `(T, N)` from `x0` at `times[0]`, or `(batch, T, N)` from many starts.

        `inputs` are given as for `Trajectories`, and held or interpolated as they were there.
        Hidden states start at their likeliest value beside `x0`; `forecast` does better.
        If a guard acts, one warning gives the earliest time.

        Raises:
            SimulationError: when the model diverges or needs more than `max_steps`.
        """
        with self._predicting(parameters) as predictor:
            return predictor.simulate(x0, times, inputs, parameters, rtol=rtol, max_steps=max_steps)

    def forecast(
        self,
        past: ArrayLike,
        times: ArrayLike,
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
    ) -> Array:
        """The states `(T, N)` at all `times`, from noisy or missing samples at the first of them.

        A Kalman smoother estimates the state from `past`, and the model runs on from there.

        Args:
            past: `(w, N)`, the measurements at `times[:w]`, NaN where missing. A batch
                `(batch, w, N)` gives `(batch, T, N)`.
            times: `(T,)`, increasing.
            inputs: as for `simulate`. They cover all of `times`, the past too.
            parameters: one vector, or for a batch one a past.

        Raises:
            SimulationError: when the model diverges.
        """
        with self._predicting(parameters) as predictor:
            return predictor.forecast(past, times, inputs, parameters)

    def error(self, data: Trajectories) -> float:
        """The relative error of simulating each run from its start, averaged.

        The norm is Frobenius's, with the weights of the POD if it has any. With hidden states,
        a run's start is estimated from its first fifth, up to 50 samples.
        """
        with self._predicting() as predictor:
            return solution_runs.error(self, predictor, data)

    def sample(self, count: int = 100, *, seed: int = 0) -> list[System]:
        """Systems drawn from a sparse model's uncertainty. Each has `system`'s kind of proof."""
        if (summary := self._measured.get("uncertainty")) is None:
            raise ValueError("This model has no standard errors. Fit Problem(data, sparse=True).")
        rng, units = np.random.default_rng(seed), (self.model.scale, self.model.time_scale)
        count = whole("count", count)
        proof = self.certificate if self.model.guard is None else certify(self.system)
        return uncertainty.draw(proof, self.system, summary, units, count, rng)

    def forecast_band(
        self,
        x0: ArrayLike,
        times: ArrayLike,
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
        level: float = 0.95,
        count: int = 100,
        seed: int = 0,
    ) -> tuple[Array, Array]:
        """`(low, high)` that hold the share `level` of `count` sampled models' forecasts.

        The band shows the coefficients' uncertainty. It takes `x0` as exact.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level!r}. Give a share between 0 and 1, such as 0.95.")
        with self._predicting(parameters) as predictor:
            models = [replace(predictor, system=each) for each in self.sample(count, seed=seed)]
            paths = [model.simulate(x0, times, inputs, parameters) for model in models]
        low, high = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return low, high

    def plot(self, data: Trajectories | None = None) -> "Figure":
        """A simulation beside the first run of `data`; by default, beside a training run."""
        with self._predicting() as predictor:
            return solution_runs.plot(self, predictor, data)

    def save(self, path: PathLike) -> None:
        """Write a `.keras` file, atomically."""
        storage.save_model(self.model, path)

    def export(
        self,
        path: PathLike,
        *,
        format: str | None = None,
        method: str = "auto",
        substeps: int | None = None,
        precision: str | None = None,
    ) -> None:
        """Write a SavedModel, or the format that the suffix names. See `QuadraticModel.export`."""
        self.model.export(path, format, method=method, substeps=substeps, precision=precision)

    def report(self, path: PathLike, data: Trajectories | None = None) -> None:
        """Write one self-contained HTML page on the model, with forecasts of `data` if given."""
        write_report(self, path, data)

    def summary(self) -> dict[str, Any]:
        """What printing shows, as strict JSON."""
        return solution_text.summary(self)

    def __str__(self) -> str:
        return solution_text.describe(self)

    __repr__ = __str__


def load(path: PathLike) -> Solution:
    """Open a `.keras` file from `Solution.save` or `model.save`. Its proof is computed anew."""
    return Solution(storage.load_model(path))
