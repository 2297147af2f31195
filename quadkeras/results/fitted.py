"""What follows from a model: its system, its proof, its names and the record of its fit."""

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import Certificate
from quadkeras.certificates.wording import guard_note
from quadkeras.coordinates import Basis
from quadkeras.data.grid import Grid
from quadkeras.export.snapshot import Snapshot
from quadkeras.results.form_record import Constant, constants_in
from quadkeras.results.input_range import InputsMet
from quadkeras.results.predictor import Predictor
from quadkeras.results.storage import fingerprint
from quadkeras.results.uncertainty import Uncertainty
from quadkeras.systems.driven import GeneralSystem, System, layout_of
from quadkeras.systems.equations import format_equations, format_outputs
from quadkeras.systems.naming import all_names, default_names
from quadkeras.systems.observation import sensor_deviations
from quadkeras.systems.watch import Watch
from quadkeras.utils.typing import Array

if TYPE_CHECKING:
    from quadkeras.models import QuadraticModel

_MOST_PRINTED_TERMS = 100


class FittedModel:
    """The properties of a `Solution`, which its text, its report and its errors are made from.

    `Solution` adds the methods that call those, so it lies above them, in `api/`.
    """

    # The last snapshot, and the weights and units that it was taken at.
    _cached_snapshot: Snapshot | None = None
    _cached_at: tuple[str, list[float]] | None = None
    _cached_uncertainty: Uncertainty | None = None

    def __init__(self, model: "QuadraticModel") -> None:
        self.model = model

    @property
    def system(self) -> System:
        """The fitted equations: a `QuadraticSystem`, or with inputs or parameters a `DrivenSystem`.

        With more than quadratic terms it is a `GeneralSystem`, which has no `A` or `H`. Its states
        are yours, in your units, or else the basis's coordinates. Hidden ones come last.
        """
        return self._snapshot.system

    @property
    def certificate(self) -> Certificate:
        """The proof of stability, computed from `system` alone, or from its guard if it has one."""
        return self._snapshot.proof

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to distrust the model, each as a text. It is empty if none was found."""
        record = self._measured
        found = list(record.get("warnings", ()))
        had_a_record = "weights" in self.model.metadata
        if had_a_record and not record:
            found.append("The weights have changed since the fit, so its errors no longer apply.")
        if self.certificate.kind == "none" and self.stability == "lossless":
            found.append('The lossless class proves nothing alone. Use stability="bounded".')
        elif self.certificate.kind == "none" and self.stability != "none":
            found.append(f"The {self.stability} class was fitted, but nothing could be proven.")
        coverage = record.get("basin_coverage")
        if coverage is not None and coverage < 1:
            # Rounded down, so that "100%" means all.
            found.append(
                f"The proven basin holds {int(100 * coverage)}% of the data. "
                "From starts outside it, nothing is promised."
            )
        return tuple(found)

    @property
    def stability(self) -> str:
        """The name of the stability class that was fitted. `certificate.kind` is what is proven."""
        return self.model.stability

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of your states, or `None` if the data had none."""
        return self.model._state_names()

    @property
    def grid(self) -> Grid | None:
        """The grid or mesh of your states if they were read from fields, and otherwise `None`."""
        saved = self.model.metadata.get("grid")
        return Grid._from_json(saved) if saved else None

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, in the order in which to give them. It is empty without any."""
        layout = self.model.layout
        return self._drive_names[: len(layout.inputs) - layout.timed]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters, in their order. It is empty without any."""
        return self._drive_names[len(self.model.layout.inputs) :]

    @property
    def misfit(self) -> float | None:
        """`‖simulated − x‖ / ‖x − mean‖` on the training runs: 1 is no better than a constant.

        On noisy data, the starts are estimated. For chaos, an unstable plant or disturbances, it is
        that of short forecasts, whose length printing gives. It is infinite if the model diverges,
        and `None` unless the present weights come from `solve`.
        """
        return self._recorded("misfit")

    @property
    def held_out_misfit(self) -> float | None:
        """The `misfit` of forecasts of held-out data, by a fit and a basis that did not see them.

        If the returned model forecasts them clearly worse, it is that one's. It is infinite if they
        diverged. It is `None` if no data were held out, if the weights have changed since, and for
        a file from a release that did not record it.
        """
        return self._recorded("held_out_misfit")

    @property
    def linear_misfit(self) -> float | None:
        """The `held_out_misfit` of a linear model with the same states, inputs and training data.

        It is `None` where `held_out_misfit` is, and if no linear model could be fitted.
        """
        return self._recorded("linear_misfit")

    @property
    def held_out_error(self) -> float | None:
        """`‖forecast − x‖ / ‖x‖` for the forecasts of `held_out_misfit`.

        It counts an offset as explained, so it may be small for a useless model. It is infinite if
        they diverged, and `None` if no data were held out or the weights have changed since.
        """
        record = self._measured
        if not record.get("held_out"):
            return None
        return recorded_error(record["error"])

    @property
    def projection_error(self) -> float | None:
        """The relative error of merely projecting the data of `held_out_error` on its basis.

        No model with a linear decoder can do better. It is `None` if the fit did not record it.
        """
        return self._measured.get("projection_error")

    @property
    def standard_errors(self) -> Array | None:
        """The standard errors of `system.coefficients`, in an array of that shape.

        A term that was left out has 0. It is `None` unless the present weights come from `solve`,
        and for a dense model that an older release saved.
        """
        errors = self._uncertainty.standard_errors
        return None if errors is None else errors.copy()

    @property
    def constants(self) -> dict[str, Constant]:
        """The constants of known equations, by name. Each has a `value` and a standard `error`.

        The error is infinite for those that the data cannot tell apart. The dictionary is empty
        for another model, and once the weights have changed.
        """
        return constants_in(self._measured)

    @property
    def noise(self) -> Array | None:
        """The estimated standard deviation of the noise in each measured state of `system`.

        White, relative and coloured noise count together, and disturbances do not. It is 0 for
        clean data, and `None` for a model that does not come from `solve`.
        """
        record = self._measured
        if "noise" in record:
            return np.array(record["noise"])
        observation = self.model.observation
        return None if observation is None else sensor_deviations(observation)

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        """`(low, high)` for each of your states on the proven set, or `None` if there is no set.

        Where inputs add directly to the measurements, these hold for inputs up to
        `certificate.input_bound`, even under a guard.
        """
        if self.certificate.level is None or self._snapshot.positive:
            return self.certificate.bounds
        return self._predictor.bounds(self.certificate)

    def equations(self, precision: int = 4, *, form: str = "text", errors: bool = True) -> Any:
        """Write out the fitted equations, and say where a guard takes over from them.

        Args:
            precision: significant digits, for coefficients without a standard error.
            form: `"text"`, `"latex"` or `"sympy"`.
            errors: whether to show a sparse model's standard errors.

        Returns:
            A string, or for `"sympy"` a list of equations.
        """
        system = self.system
        written = format_equations(
            system.coefficients,
            system.names,
            precision,
            form,
            self._shown_errors if errors else None,
            layout_of(system),
            self.model.drive_names,
            self._outputs(precision, form),
        )
        if self.model.guard is None:
            return written
        note = guard_note(self.certificate)
        if form == "sympy":  # A list of equations has no place for the note.
            warnings.warn(note, stacklevel=2)
            return written
        note_lines = textwrap.wrap(note, 98)
        if form == "latex":
            comments = [f"% {line}" for line in note_lines]
            return "\n".join([f"{written}\\quad\\text{{(guarded)}}", *comments])
        return f"{written}\n" + "\n  ".join(note_lines)

    def _outputs(self, precision: int, form: str) -> list[Any]:
        """Write the output equations, if the model has any."""
        readout = self._snapshot.observation.readout
        if readout is None:
            return []
        layout = self.model.layout
        variables = all_names(self.model.names, layout, self.model.drive_names)
        names = self.names or default_names("y", len(readout.outputs), variables)
        return format_outputs(readout, names, layout, variables, precision, form)

    @property
    def _has_chosen_terms(self) -> bool:
        """Whether the terms mean something, and are few enough to print."""
        record = self._measured
        if "cross_validation" in record:  # A rig's states mean nothing.
            return False
        is_short = np.count_nonzero(self.system.coefficients) <= _MOST_PRINTED_TERMS
        return "uncertainty" in record or ("form" in record and bool(is_short))

    def _recorded(self, name: str) -> float | None:
        """Return an error from the record of the fit, or None if it has no such entry."""
        record = self._measured
        return recorded_error(record[name]) if name in record else None

    @contextmanager
    def _predicting(self, parameters: ArrayLike | None = None) -> Iterator[Predictor]:
        """Give a predictor for one public method's call, and then warn of what it has met.

        That is the guard, the edge of a function's domain, and inputs outside the training range.
        Each gets one warning, which for the inputs is also given if the call fails, since they
        may be the cause.
        """
        # The stack levels pass over this generator, its context manager and that method.
        self._warn_of_extrapolation(parameters, stacklevel=5)
        inputs = InputsMet()
        predictor = replace(self._predictor, inputs_met=inputs, notes=[])
        try:
            yield predictor
        finally:
            self._warn_of_inputs(inputs, stacklevel=5)
        of_guard = predictor.watch.warning() if predictor.watch else None
        for note in filter(None, [*(predictor.notes or ()), of_guard]):
            warnings.warn(note, stacklevel=4)

    def _warn_of_inputs(self, inputs: InputsMet, stacklevel: int) -> None:
        """Warn of inputs outside the training range, and say whether the proof covers them."""
        outside = inputs.outside(self.model.layout.inputs, self.input_names)
        if outside:
            coverage = inputs.coverage(self.certificate)
            message = " ".join([*outside, "So the model is extrapolated.", coverage])
            warnings.warn(message, stacklevel=stacklevel)

    def _warn_of_extrapolation(self, parameters: ArrayLike | None, stacklevel: int) -> None:
        """Warn of the first parameters outside the training range, and say what is proven there."""
        ranges = np.reshape(self.model.layout.parameters, (-1, 2))
        if parameters is None:
            return
        values = np.asarray(parameters, np.float64)
        if not len(ranges) or values.size % len(ranges):
            return  # a wrong number of them is refused where they are used
        values = values.reshape(-1, len(ranges))
        low, high = ranges.T
        is_outside = ((values < low) | (values > high)).any(axis=1)
        if not is_outside.any() or not isinstance(self.system, GeneralSystem):
            return

        value = values[is_outside][0]
        message = (
            f"The parameters {value.tolist()} lie outside the training range "
            f"{ranges.tolist()}, so the model is extrapolated"
        )
        kind = self._snapshot.proof_of(self.system.at(value)).kind
        if kind == "guarded":
            message += ". Its guard still bounds it."
        else:
            proof = "no proof" if kind == "none" else f"a {kind} proof"
            message += f" and its proof does not cover them. On its own, it has {proof} there."
        warnings.warn(message, stacklevel=stacklevel)

    @property
    def _drive_names(self) -> tuple[str, ...]:
        """The names of the inputs, and then of the parameters."""
        layout = self.model.layout
        names = all_names(self.model.names, layout, self.model.drive_names)
        return tuple(names[layout.n :])

    @property
    def _basis(self) -> Basis:
        return self._snapshot.basis

    @property
    def _predictor(self) -> Predictor:
        """A new predictor, which has not met the guard yet."""
        snapshot = self._snapshot
        return Predictor(
            system=snapshot.system,
            basis=snapshot.basis,
            observation=self.model.observation,
            interpolation=self.model.interpolation,
            offset=snapshot.offset,
            scale=snapshot.scale,
            positive=snapshot.positive,
            watch=Watch(snapshot.guard) if snapshot.guard else None,
        )

    @property
    def _snapshot(self) -> Snapshot:
        """The model in NumPy, kept until its weights or its units change."""
        model = self.model
        units = np.hstack([model.time_scale, model.scale, model.offset]).tolist()
        present = (fingerprint(model), units)
        if self._cached_snapshot is None or self._cached_at != present:
            self._cached_snapshot = model._snapshot()
            self._cached_at = present
        return self._cached_snapshot

    @property
    def _uncertainty(self) -> Uncertainty:
        """The model's uncertainty, kept until the model or the record of its fit changes."""
        snapshot = self._snapshot
        record = self._measured
        cached = self._cached_uncertainty
        if cached is None or cached.snapshot is not snapshot or cached.record != record:
            cached = Uncertainty(snapshot, record)
            self._cached_uncertainty = cached
        return cached

    @property
    def _shown_errors(self) -> Array | None:
        """The standard errors that written equations show: only those of a sparse model."""
        return self.standard_errors if self._has_chosen_terms else None

    @property
    def _measured(self) -> dict[str, Any]:
        """The record of the fit: what `solve` measured. It is empty once the weights change."""
        metadata = self.model.metadata
        is_current = metadata.get("weights") == fingerprint(self.model)
        return metadata if is_current else {}


def prediction_of(record: dict[str, Any]) -> dict[str, Any] | None:
    """Return a record's shorter `horizon`, its `reason` and the `free_misfit`, if it has one."""
    chaos = record.get("chaos")
    if chaos and "prediction" not in record:  # An older file knows no other reason.
        return {"horizon": chaos["horizon"], "reason": "chaos"}
    return record.get("prediction")


def recorded_error(error: float | None) -> float:
    """Read an error from the record of a fit. JSON has no infinity, so `None` stands for it."""
    return np.inf if error is None else error
