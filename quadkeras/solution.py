"""A fitted model with its proof."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras import storage, uncertainty
from quadkeras.arguments import whole
from quadkeras.certificates import Certificate, certify
from quadkeras.coordinates import Basis
from quadkeras.data import Trajectories
from quadkeras.files import PathLike
from quadkeras.storage import fingerprint
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.equations import format_equations
from quadkeras.systems.system import MAX_STEPS
from quadkeras.typing import Array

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
    def system(self) -> QuadraticSystem:
        """The operators, in the user's units, or in the basis's coordinates if there is one."""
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
            names = self.model.names
        return None if names is None else tuple(names)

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
        return self.certificate.bounds_of(self._basis._decoding.T, self._basis.shift)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the model."""
        notes = list(self._measured.get("warnings", ()))
        if "weights" in self.model.metadata and not self._measured:
            notes.append("The weights have changed since the fit, so its errors no longer apply.")
        if self.certificate.kind == "none" and self.stability != "none":
            notes.append(f"The {self.stability} class was fitted, but nothing could be proven.")
        if (coverage := self._measured.get("basin_coverage")) is not None and coverage < 1:
            notes.append(
                f"The proven basin holds {_percent(coverage)} of the data. "
                "From starts outside it, nothing is promised."
            )
        return tuple(notes)

    def encode(self, x: ArrayLike) -> Array:
        """The system's coordinates of the user's states `(..., N)`."""
        return self._basis.encode(x)

    def decode(self, z: ArrayLike) -> Array:
        """The user's states at the system's coordinates `(..., n)`."""
        return self._basis.decode(z)

    def simulate(
        self, x0: ArrayLike, times: ArrayLike, *, rtol: float = 1e-9, max_steps: int = MAX_STEPS
    ) -> Array:
        """The states `(T, N)` from `x0` at `times[0]`, or `(batch, T, N)` from many starts.

        Raises:
            SimulationError: when the model diverges or needs more than `max_steps`.
        """
        z = self.system.simulate(self.encode(x0), times, rtol=rtol, max_steps=max_steps)
        return z if self.model.encoder is None else self.decode(z)

    def error(self, data: Trajectories) -> float:
        """The relative Frobenius error of simulating each run from its start, averaged."""
        errors = []
        for k, (x, t) in enumerate(zip(data.states, data.times, strict=True)):
            whole = np.flatnonzero(np.isfinite(x[:-1]).all(axis=1))
            if not len(whole):
                raise ValueError(f"Run {k} has no complete sample to start from. Leave it out.")
            x, t = x[whole[0] :], t[whole[0] :]
            known = np.isfinite(x)
            wrong = np.linalg.norm((self.simulate(x[0], t) - x)[known])
            errors.append(wrong and wrong / np.linalg.norm(x[known]))
        return float(np.mean(errors))

    def equations(self, precision: int = 4, *, form: str = "text", errors: bool = True) -> Any:
        """The system as a person writes it.

        Args:
            precision: significant digits, for coefficients without a standard error.
            form: `"text"`, `"latex"`, or `"sympy"` for a list of equations.
            errors: whether to show a sparse model's standard errors.
        """
        system, spread = self.system, self.standard_errors if errors else None
        return format_equations(system.coefficients, system.names, precision, form, spread)

    def sample(self, count: int = 100, *, seed: int = 0) -> list[QuadraticSystem]:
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
        level: float = 0.95,
        count: int = 100,
        seed: int = 0,
    ) -> tuple[Array, Array]:
        """`(low, high)` that hold the share `level` of `count` sampled models' forecasts.

        The band shows the coefficients' uncertainty. It takes `x0` as exact.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level!r}. Give a share between 0 and 1, such as 0.95.")
        z0 = self.encode(x0)
        paths = [self.decode(model.simulate(z0, times)) for model in self.sample(count, seed=seed)]
        low, high = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return low, high

    def plot(self, data: Trajectories | None = None) -> "Figure":
        """A simulation beside the first run of `data`; by default, beside a training run."""
        from quadkeras.plots import forecast

        if data is not None:
            x, t = data.states[0], data.times[0]
            return forecast(t, x, self.simulate(x[0], t), names=data.names or self.names)
        example = self.model.metadata.get("example")
        if example is None:
            raise ValueError("This model keeps no data of its own. Pass some: plot(data).")
        t, columns = example["times"], example["columns"]
        states = self.decode(self.system.simulate(example["start"], t))[:, columns]
        names = [self.names[k] if self.names else f"x{k + 1}" for k in columns]
        return forecast(t, np.array(example["states"], dtype=float), states, names=names)

    def save(self, path: PathLike) -> None:
        """Write a `.keras` file, atomically."""
        storage.save_model(self.model, path)

    def export(self, path: PathLike, *, method: str = "auto", substeps: int | None = None) -> None:
        """Write a SavedModel, which runs with TensorFlow alone. See `QuadraticModel.export`."""
        self.model.export(path, method=method, substeps=substeps)

    def summary(self) -> dict[str, Any]:
        """What printing shows, as strict JSON."""
        measured = self._measured
        return {
            "stability": self.stability,
            "states": self._basis.n_states,
            "rank": self._basis.n if self._basis.reduces else None,
            "held_out_error": measured["error"] if measured.get("held_out") else None,
            "horizon": measured.get("horizon"),
            "projection_error": self.projection_error,
            "class_errors": measured.get("class_errors"),
            "basin_coverage": measured.get("basin_coverage"),
            "equations": self.equations() if "uncertainty" in measured else None,
            "bounds": None if self.bounds is None else [side.tolist() for side in self.bounds],
            "certificate": self.certificate.to_dict(),
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        measured, basis = self._measured, self._basis
        changes = ["lifted"] * bool(basis._features) + ["reduced"] * basis.reduces
        size = f"{basis.n_states} states" + f" {' and '.join(changes)} to {basis.n}" * bool(changes)
        lines = [f"Quadratic model of {size}, class {self.stability!r}."]
        if "uncertainty" in measured:
            lines.append(self.equations())
        lines.append(str(self.certificate))
        if basis.reduces and self.certificate.level and self.bounds is not None:
            low, high = self.bounds[0].min(), self.bounds[1].max()
            lines.append(f"In that set, each of your states lies from {low:.4g} to {high:.4g}.")
        if measured.get("basin_coverage") == 1:
            lines.append("The proof covers all of the data.")
        if measured:
            error = np.inf if measured["error"] is None else measured["error"]
            lines.append(
                f"{'Held-out' if measured['held_out'] else 'Training'} error: {error:.3g}, "
                f"on forecasts over a time of {measured['horizon']:.3g}."
            )
            if basis.reduces:
                lines.append(f"Projection error: {self.projection_error:.3g}, the least possible.")
        lines += [
            textwrap.fill(f"Warning: {note}", 100, subsequent_indent="  ") for note in self.warnings
        ]
        return "\n".join(lines)

    __repr__ = __str__

    @property
    def _basis(self) -> Basis:
        encoder, n = self.model.encoder, self.model.operators.n
        return Basis(np.zeros(n)) if encoder is None else self._cached("basis", encoder.basis)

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


def _percent(share: float) -> str:
    """Rounded down, so that "100%" means all."""
    return f"{int(100 * share)}%"
