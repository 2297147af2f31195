"""A fitted model with its proof."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import Certificate, certify
from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.results import runs as solution_runs
from quadkeras.results import storage, uncertainty
from quadkeras.results import text as solution_text
from quadkeras.results.predictor import Predictor
from quadkeras.results.storage import fingerprint
from quadkeras.systems.driven import DrivenSystem, System, layout_of
from quadkeras.systems.equations import format_equations
from quadkeras.systems.naming import all_names
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.arguments import whole
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from quadkeras.models import QuadraticModel


class Solution:
    """What `solve` and `load` return. `Solution(model)` wraps a model that you trained yourself.

    The system and the proof always follow the model's present weights.

    Attributes:
        model: the `keras.Model`, which holds everything else.
    """

    def __init__(self, model: "QuadraticModel") -> None:
        self.model = model
        self._known: dict[str, Any] = {}

    @property
    def system(self) -> System:
        """The operators, in the user's units or the basis's coordinates; hidden states last."""
        return self._cached("system", self.model.system)

    @property
    def certificate(self) -> Certificate:
        """The proof, computed from `system` alone."""
        return self._cached("certificate", lambda: certify(self.system))

    @property
    def stability(self) -> str:
        """The class that was fitted. `certificate.kind` is what was proven."""
        return self.model.stability

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the user's states."""
        names = self.model.metadata.get("names")
        if names is None and self.model.encoder is None:
            names = self.model.names and self.model.names[: self._basis.n]
        return None if names is None else tuple(names)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, if there are any."""
        return self._drive_names[: len(self.model.layout.inputs)]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters, if there are any."""
        return self._drive_names[len(self.model.layout.inputs) :]

    @property
    def misfit(self) -> float | None:
        """`‖simulated − x‖ / ‖x − mean‖` on the training runs: 1 is no better than a constant.

        Where the data show chaos, it is of forecasts over the time that printing gives.
        """
        if "misfit" not in self._measured:
            return None
        return np.inf if self._measured["misfit"] is None else self._measured["misfit"]

    @property
    def held_out_error(self) -> float | None:
        """The relative error of forecasts of held-out data, made before the refit on all data."""
        if not self._measured.get("held_out"):
            return None
        return np.inf if self._measured["error"] is None else self._measured["error"]

    @property
    def projection_error(self) -> float | None:
        """The error of merely projecting the same data on the basis, which no model can beat."""
        return self._measured.get("projection_error")

    @property
    def standard_errors(self) -> Array | None:
        """For a sparse model, those of `system.coefficients`."""
        summary = self._measured.get("uncertainty")
        return None if summary is None else uncertainty.standard_errors(self.system, summary)

    @property
    def noise(self) -> Array | None:
        """For a sparse model, the estimated deviation of the noise in each of its states."""
        return None if "noise" not in self._measured else np.array(self._measured["noise"])

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """`(low, high)` for each of the user's states on the proven set, if there is one."""
        if self.certificate.level is None:
            return None
        return self._predictor.bounds(self.certificate)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the model."""
        return solution_text.notes(self)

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
        return certify(system, input_bound=input_bound)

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

        Raises:
            SimulationError: when the model diverges or needs more than `max_steps`.
        """
        self._warn_outside(parameters)
        return self._predictor.simulate(
            x0, times, inputs, parameters, rtol=rtol, max_steps=max_steps
        )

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
        self._warn_outside(parameters)
        return self._predictor.forecast(past, times, inputs, parameters)

    def error(self, data: Trajectories) -> float:
        """The relative error of simulating each run from its start, averaged.

        The norm is Frobenius's, with the weights of the POD if it has any. With hidden states,
        a run's start is estimated from its first fifth, up to 50 samples.
        """
        return solution_runs.error(self, data)

    def equations(self, precision: int = 4, *, form: str = "text", errors: bool = True) -> Any:
        """The system as a person writes it.

        Args:
            precision: significant digits, for coefficients without a standard error.
            form: `"text"`, `"latex"`, or `"sympy"` for a list of equations.
            errors: whether to show a sparse model's standard errors.
        """
        system, spread = self.system, self.standard_errors if errors else None
        return format_equations(
            system.coefficients,
            system.names,
            precision,
            form,
            spread,
            layout_of(system),
            self.model.drive_names,
        )

    def sample(self, count: int = 100, *, seed: int = 0) -> list[System]:
        """Systems drawn from a sparse model's uncertainty. Each has the model's kind of proof."""
        if (summary := self._measured.get("uncertainty")) is None:
            raise ValueError("This model has no standard errors. Fit Problem(data, sparse=True).")
        rng, units = np.random.default_rng(seed), (self.model.scale, self.model.time_scale)
        count = whole("count", count)
        return uncertainty.draw(self.certificate, self.system, summary, units, count, rng)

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
        self._warn_outside(parameters)
        models = [replace(self._predictor, system=each) for each in self.sample(count, seed=seed)]
        paths = [model.simulate(x0, times, inputs, parameters) for model in models]
        low, high = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return low, high

    def plot(self, data: Trajectories | None = None) -> "Figure":
        """A simulation beside the first run of `data`; by default, beside a training run."""
        return solution_runs.plot(self, data)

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
        from quadkeras.report import write_report

        write_report(self, path, data)

    def summary(self) -> dict[str, Any]:
        """What printing shows, as strict JSON."""
        return solution_text.summary(self)

    def __str__(self) -> str:
        return solution_text.describe(self)

    __repr__ = __str__

    def _warn_outside(self, parameters: ArrayLike | None) -> None:
        """Warn of a value outside the training range, and say what its own check finds."""
        ranges = np.reshape(self.model.layout.parameters, (-1, 2))
        values = np.atleast_1d(np.asarray(0.0 if parameters is None else parameters, np.float64))
        if parameters is None or not len(ranges) or values.size % len(ranges):
            return  # a wrong number of them is refused where they are used
        values = values.reshape(-1, len(ranges))
        outside = ((values < ranges[:, 0]) | (values > ranges[:, 1])).any(axis=1)
        if outside.any() and isinstance(self.system, DrivenSystem):
            value = values[outside][0]
            kind = certify(self.system.at(value)).kind
            warnings.warn(
                f"The parameters {value.tolist()} lie outside the training range "
                f"{ranges.tolist()}, so the model is extrapolated and its proof does not cover "
                f"them. On its own, it has {'no' if kind == 'none' else f'a {kind}'} proof there.",
                stacklevel=3,
            )

    @property
    def _drive_names(self) -> tuple[str, ...]:
        layout = self.model.layout
        return tuple(all_names(self.model.names, layout, self.model.drive_names)[layout.n :])

    @property
    def _basis(self) -> Basis:
        encoder, seen = self.model.encoder, self.model.observation
        n = self.model.operators.n if seen is None else seen.measured
        return Basis(np.zeros(n)) if encoder is None else self._cached("basis", encoder.basis)

    @property
    def _predictor(self) -> Predictor:
        model = self.model
        return Predictor(
            self.system,
            self._basis,
            model.observation,
            model.interpolation,
            model.offset,
            model.scale,
        )

    def _cached(self, name: str, compute: Callable[[], Any]) -> Any:
        """What `compute` gives, kept until the weights change."""
        if self._known.get("weights") != (weights := fingerprint(self.model)):
            self._known = {"weights": weights}
        if name not in self._known:
            self._known[name] = compute()
        return self._known[name]

    @property
    def _measured(self) -> dict[str, Any]:
        """The fit's own record, unless the weights have changed since."""
        metadata = self.model.metadata
        return metadata if metadata.get("weights") == fingerprint(self.model) else {}


def load(path: PathLike) -> Solution:
    """Open a `.keras` file from `Solution.save` or `model.save`. Its proof is computed anew."""
    return Solution(storage.load_model(path))
