"""A model as C99: a header, and a source that needs only `math.h`."""

import math
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, FunctionLoader, StrictUndefined

from quadkeras.certificates import Certificate
from quadkeras.certificates.wording import holds_at_any_time
from quadkeras.export.c_text import CText, comment, identifiers
from quadkeras.export.formats import MARK
from quadkeras.export.formulas import Formulas
from quadkeras.export.guarantee import step_promise
from quadkeras.export.snapshot import Snapshot
from quadkeras.systems.extended import ExtendedStates
from quadkeras.systems.naming import symbols
from quadkeras.systems.observation import sensor_prior
from quadkeras.systems.rk4 import rk4_step
from quadkeras.utils.typing import Array

# Substeps double until a step errs by this share of the states' scale, or they are this many.
_STEP_ERRORS = {"float64": 1e-8, "float32": 1e-6}
_MOST_SUBSTEPS = 256
# That error is measured at so many states, and against so many times the substeps.
_TYPICAL_STATES = 32
_FINER = 4
# More outputs than this get no names in the header.
_MOST_NAMED = 200


@dataclass(frozen=True, eq=False)
class CCode:
    """What the templates know of a model.

    Attributes:
        model: what to export.
        name: the prefix of every public identifier, and the stem of the header's name.
        precision: `"float64"` or `"float32"`.
        proof: the certificate that the steps keep, or None.
        given_substeps: the user's, or None for as many as a step of the data needs.
    """

    model: Snapshot
    name: str
    precision: str
    proof: Certificate | None
    given_substeps: int | None

    def render(self, template: str, **more: Any) -> str:
        """Return the text of one of the templates."""
        environment = Environment(
            loader=FunctionLoader(_template_source),
            autoescape=template.endswith(".xml"),
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
        )
        text = CText(self.precision)
        environment.filters.update(number=text.number, array=text.array, comment=comment)
        environment.globals.update(statements=text.statements, f=text.suffix, zip=zip, mark=MARK)
        return environment.get_template(template).render(
            code=self, m=self.name, model=self.model, formulas=self.formulas, **more
        )

    @cached_property
    def formulas(self) -> Formulas:
        """Those of the model."""
        return Formulas(self.model)

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """The user's names of each kind of variable. The time counts as an input."""
        labels = self.model.labels()
        drives = list(getattr(self.model.system, "drive_names", None) or ())
        k = len(self.model.layout.inputs)
        outputs = labels.get("state_names") or symbols(None, self.model.basis.n_states)
        return {
            "input": drives[:k] or labels.get("input_names", []),
            "parameter": drives[k:] or labels.get("parameter_names", []),
            "output": outputs,
        }

    @property
    def enumerations(self) -> dict[str, list[tuple[str, str]]]:
        """For each kind of variable that is listed in the header, identifiers beside the names."""
        return {
            kind: list(zip(identifiers(names), names, strict=True))
            for kind, names in self.names.items()
            if 0 < len(names) <= _MOST_NAMED
        }

    @property
    def promise(self) -> str:
        """What is proven of the steps, in words."""
        if self.proof is None:
            return "The steps are held to no proof, and may diverge."
        return " ".join(step_promise(self.proof, self.precision).split())

    @property
    def step(self) -> float:
        """The time step that the substeps are sized for, in the user's unit."""
        return self.model.sampling_time

    @cached_property
    def substeps(self) -> int:
        """The number of RK4 steps in one call."""
        if self.given_substeps is not None:
            return self.given_substeps
        count = 1
        while count < _MOST_SUBSTEPS and not self._error(count) <= _STEP_ERRORS[self.precision]:
            count *= 2
        return count

    @cached_property
    def step_error(self) -> float:
        """The error of one `step` from typical states, as a share of their scale."""
        rounding = float(np.finfo(self.precision).eps)
        return max(min(self._error(self.substeps), 1.0), rounding)

    @cached_property
    def bound(self) -> dict[str, Any] | None:
        """For a proof with a quadratic `V`, the numbers of `√V = ‖root (w − center)‖`."""
        source = self.model.guard or self.proof
        if source is None or source.Q is None or source.center is None:
            return None
        scale = self.model.scale
        return {
            "root": np.linalg.cholesky(source.Q * np.outer(scale, scale)).T,
            "center": (source.center - self.model.offset) / scale,
        }

    @property
    def limited_inputs(self) -> list[float]:
        """The proof's bound on each input that it limits."""
        assert self.proof is not None
        bounds = list(self.proof.input_bound or ())
        return bounds[:-1] if holds_at_any_time(self.proof) else bounds

    @cached_property
    def encoder(self) -> dict[str, Array]:
        """The numbers of `y = matrix @ (variables − mean)`, where a missing state has no part."""
        basis = self.model.basis
        assert basis.vectors is not None
        mean = np.zeros(len(basis.vectors)) if basis.mean is None else basis.mean
        return {"matrix": (basis._encoding() / basis.scales).T, "mean": np.nan_to_num(mean)}

    @cached_property
    def filter(self) -> dict[str, Any]:
        """The Kalman filter's numbers, for states that are standardised by their prior."""
        model = self.model
        observation = model.observation
        states = ExtendedStates(observation)
        n = states.n
        unit = states.unit
        prior = np.eye(states.size)
        prior[:n, :n] = observation.covariance / np.outer(unit[:n], unit[:n])
        _, sensor_unit = sensor_prior(observation)
        relative = observation.relative or np.zeros((2, observation.measured))
        return {
            "states": states,
            "prior": prior,
            # A model that knows nothing of its noise takes each measurement as exact.
            "drift": observation.drift / unit[:n] ** 2 + (not model.is_observed) / self.step,
            "load_gains": unit[n : states.moving] * model.time_scale / model.scale[states.loaded],
            "sensor_unit": sensor_unit,
            "noise": observation.noise / sensor_unit,
            "share": relative[0],
            "zero": relative[1],
        }

    def _error(self, substeps: int) -> float:
        """Return the typical error of a step with so many substeps; infinite if it overflows."""
        with np.errstate(all="ignore"):
            errors = abs(self._stepped(substeps) - self._stepped(_FINER * substeps)).max(axis=1)
        return float(np.quantile(np.nan_to_num(errors, nan=math.inf), 0.9, method="lower"))

    def _stepped(self, substeps: int) -> Array:
        """Take one step from typical states, under drives from all over their ranges."""
        model = self.model
        layout = model.layout
        observation = model.observation
        rng = np.random.default_rng(0)
        z = rng.multivariate_normal(
            observation.mean, observation.covariance, _TYPICAL_STATES, check_valid="ignore"
        )
        w = ((abs(z) if model.positive else z) - model.offset) / model.scale
        low, high = np.reshape([*layout.inputs, *layout.parameters], (-1, 2)).T
        drives = rng.uniform(low, high, (_TYPICAL_STATES, len(low)))
        h = self.step / model.time_scale / substeps
        for _ in range(substeps):
            w = rk4_step(lambda x, _: self.formulas.rates(np.hstack([x, drives])), w, h)
        return w


def prefix_of(stem: str) -> str:
    """Return the prefix of the identifiers in a file with this `stem`."""
    (word,) = identifiers([stem])
    return word if word[0].isalpha() else f"model_{word}"


def _template_source(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text("utf-8")
