"""What follows from a model: its system, its proof, its names and the record of its fit."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import Certificate
from quadkeras.certificates.wording import guard_note
from quadkeras.coordinates import Basis
from quadkeras.data.grid import Grid
from quadkeras.export.snapshot import Snapshot
from quadkeras.results import uncertainty
from quadkeras.results.predictor import Predictor
from quadkeras.results.storage import fingerprint
from quadkeras.systems.driven import DrivenSystem, System, layout_of
from quadkeras.systems.equations import format_equations
from quadkeras.systems.naming import all_names
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array

if TYPE_CHECKING:
    from quadkeras.models import QuadraticModel


class FittedModel:
    """The part of a `Solution` that its text and its comparisons with data read."""

    def __init__(self, model: "QuadraticModel") -> None:
        self.model = model
        self._known: tuple[Any, Snapshot] | None = None

    @property
    def system(self) -> System:
        """The operators, in the user's units or the basis's coordinates; hidden states last."""
        return self._snapshot.system

    @property
    def certificate(self) -> Certificate:
        """The proof, computed from `system` alone, or from the numbers of its guard."""
        return self._snapshot.proof

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the model."""
        measured = self._measured
        found = list(measured.get("warnings", ()))
        if "weights" in self.model.metadata and not measured:
            found.append("The weights have changed since the fit, so its errors no longer apply.")
        if self.certificate.kind == "none" and self.stability != "none":
            found.append(f"The {self.stability} class was fitted, but nothing could be proven.")
        if (coverage := measured.get("basin_coverage")) is not None and coverage < 1:
            # Rounded down, so that "100%" means all.
            found.append(
                f"The proven basin holds {int(100 * coverage)}% of the data. "
                "From starts outside it, nothing is promised."
            )
        return tuple(found)

    @property
    def stability(self) -> str:
        """The class that was fitted. `certificate.kind` is what was proven."""
        return self.model.stability

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the user's states."""
        return self.model._state_names()

    @property
    def grid(self) -> Grid | None:
        """The grid or mesh of the user's states, if they were read from fields."""
        saved = self.model.metadata.get("grid")
        return Grid._from_json(saved) if saved else None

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
        """The error of merely projecting the same data on the basis: a linear decoder's floor."""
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
        """`(low, high)` for each of the user's states on the proven set, if there is one.

        Where inputs add to the measurements at once, these hold for inputs up to
        `certificate.input_bound`, even under a guard.
        """
        if self.certificate.level is None or self._snapshot.positive:
            return self.certificate.bounds
        return self._predictor.bounds(self.certificate)

    def equations(self, precision: int = 4, *, form: str = "text", errors: bool = True) -> Any:
        """The system as a person writes it, and where a guard takes over from it.

        Args:
            precision: significant digits, for coefficients without a standard error.
            form: `"text"`, `"latex"`, or `"sympy"` for a list of equations.
            errors: whether to show a sparse model's standard errors.
        """
        system, spread = self.system, self.standard_errors if errors else None
        written = format_equations(
            system.coefficients,
            system.names,
            precision,
            form,
            spread,
            layout_of(system),
            self.model.drive_names,
        )
        if self.model.guard is None:
            return written
        note = guard_note(self.certificate)
        if form == "sympy":  # A list of equations has no place for it.
            warnings.warn(note, stacklevel=2)
            return written
        lines = textwrap.wrap(note, 98)
        if form == "latex":
            return "\n".join([f"{written}\\quad\\text{{(guarded)}}", *(f"% {x}" for x in lines)])
        return f"{written}\n" + "\n  ".join(lines)

    @contextmanager
    def _predicting(self, parameters: ArrayLike | None = None) -> Iterator[Predictor]:
        """A predictor for one call of the user's, which ends with one warning if it met a guard."""
        self._warn_outside(parameters, 5)
        yield (predictor := self._predictor)
        if predictor.watch and (note := predictor.watch.warning()):
            warnings.warn(note, stacklevel=4)

    def _warn_outside(self, parameters: ArrayLike | None, stacklevel: int = 3) -> None:
        """Warn of a value outside the training range, and say what its own check finds."""
        ranges = np.reshape(self.model.layout.parameters, (-1, 2))
        values = np.atleast_1d(np.asarray(0.0 if parameters is None else parameters, np.float64))
        if parameters is None or not len(ranges) or values.size % len(ranges):
            return  # a wrong number of them is refused where they are used
        values = values.reshape(-1, len(ranges))
        outside = ((values < ranges[:, 0]) | (values > ranges[:, 1])).any(axis=1)
        if outside.any() and isinstance(self.system, DrivenSystem):
            value = values[outside][0]
            kind = self._snapshot.proof_of(self.system.at(value)).kind
            proof = (
                ". Its guard still bounds it."
                if kind == "guarded"
                else " and its proof does not cover them. On its own, it has "
                f"{'no' if kind == 'none' else f'a {kind}'} proof there."
            )
            warnings.warn(
                f"The parameters {value.tolist()} lie outside the training range "
                f"{ranges.tolist()}, so the model is extrapolated{proof}",
                stacklevel=stacklevel,
            )

    @property
    def _drive_names(self) -> tuple[str, ...]:
        layout = self.model.layout
        return tuple(all_names(self.model.names, layout, self.model.drive_names)[layout.n :])

    @property
    def _basis(self) -> Basis:
        return self._snapshot.basis

    @property
    def _predictor(self) -> Predictor:
        now, model = self._snapshot, self.model
        watch = Watch(now.guard) if now.guard else None
        given = model.observation, model.interpolation, now.offset, now.scale
        return Predictor(now.system, now.basis, *given, now.positive, watch)

    @property
    def _snapshot(self) -> Snapshot:
        """The model in NumPy, kept until its weights or its units change."""
        model = self.model
        key = fingerprint(model), np.hstack([model.time_scale, model.scale, model.offset]).tolist()
        if self._known is None or self._known[0] != key:
            self._known = key, model._snapshot()
        return self._known[1]

    @property
    def _measured(self) -> dict[str, Any]:
        """The fit's own record, unless the weights have changed since."""
        metadata = self.model.metadata
        return metadata if metadata.get("weights") == fingerprint(self.model) else {}
