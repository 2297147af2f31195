"""One pass of the compiled filter over some samples, and what follows from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from quadkeras.fitting.adaptive import AdaptiveField
from quadkeras.fitting.likelihood import loops
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.fitting.native import factors_of, plain
from quadkeras.fitting.rosenbrock import Work
from quadkeras.systems.driven import System, field_of, layout_of
from quadkeras.systems.filtering import NOISE_FLOOR, PRIOR_FLOOR
from quadkeras.systems.observation import Observation, RelativeNoise, deviations
from quadkeras.utils.typing import Array

# A run may start far from where it stays, as a ring-down does, and no kind of noise must be blamed
# for that. So if all states are measured, a start has this many times the data's variance.
_WIDER_PRIOR = 25.0
# The error allowed in an adaptive step.
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class FilterPass:
    """The extended Kalman filter's estimates and errors, for a scaled system and its noise.

    Attributes:
        about: the steps, as they were linearised.
        innovations: the errors and the estimates. `loops.py` gives the order of the filter's state.
        timing: of the disturbances.
    """

    system: System
    observation: Observation
    samples: Samples
    about: loops.Linearisation
    innovations: loops.Innovations
    timing: int

    @classmethod
    def of(
        cls,
        system: System,
        observation: Observation,
        samples: Samples,
        keeps_covariances: bool = False,
        timing: int = loops.CONTINUAL,
    ) -> "FilterPass":
        """Run the filter, with each step linearised about its own estimate.

        Args:
            system: in scaled units, as are the others.
            observation: its noise. The dead time must already be in `samples`.
            samples: the measurements.
            keeps_covariances: whether to keep each row's covariance, and not just the last.
            timing: of the disturbances. `systems/filtering.py` takes them as kicks.
        """
        count = len(samples.y)
        n, size = system.coefficients.shape
        about = loops.Linearisation(
            np.zeros((count, n)), np.zeros((count, n, 2 * n)), np.zeros((count, size))
        )
        kept = count if keeps_covariances else 1
        innovations = _filtered(system, observation, timing, samples, about, True, kept)
        if layout_of(system).functions:
            about.terms[:] = _terms_midway(system, samples, about, innovations.means)
        return cls(system, observation, samples, about, innovations, timing)

    def under(self, observation: Observation) -> "FilterPass":
        """Filter again under other noise. It is quicker, since the linearisation is kept."""
        innovations = _filtered(
            self.system, observation, self.timing, self.samples, self.about, False, 1
        )
        return replace(self, observation=observation, innovations=innovations)

    @cached_property
    def is_measured(self) -> Array:
        """`(T, r)`: a mask of the measurements, which gives the order of the flat arrays."""
        return np.isfinite(self.samples.y)

    @cached_property
    def errors(self) -> Array:
        """The innovations, flat."""
        return self.innovations.errors[self.is_measured]

    @cached_property
    def deviations(self) -> Array:
        """Their standard deviations, if the model is right."""
        return np.sqrt(self.innovations.variances[self.is_measured])

    @cached_property
    def residuals(self) -> Array:
        """The errors over their deviations. A right model's are white, and of variance 1."""
        return self.errors / self.deviations

    @cached_property
    def deviance(self) -> float:
        """`−2 log likelihood`, less a constant. It is infinite if the filter has overflowed."""
        total = self.residuals @ self.residuals + 2 * np.log(self.deviations).sum()
        return float(total) if np.isfinite(total) else np.inf

    def sensitivities(self, keep: Array, terms: Array | None = None) -> Array:
        """Differentiate the predictions by some coefficients.

        The filter's gains count as fixed. The derivatives then depend only on the past, so a right
        model's residuals are uncorrelated with them, and an estimate from them is consistent.

        Args:
            keep: `(n, terms)`, a mask of the `p` coefficients.
            terms: `(T, terms)`, the functions that those multiply in the step to each row. By
                default they are the system's own.

        Returns:
            `(measurements, p)`, each row over its innovation's deviation.
        """
        equations, columns = (index.astype(np.uint32) for index in np.nonzero(keep))
        out = np.empty((len(self.errors), len(columns)))
        loops.sensitivity_loop(
            _noise_of(self.observation, self.timing),
            self.samples.steps,
            self.about.transitions,
            self.innovations,
            self.about.terms if terms is None else plain(terms),
            equations,
            columns,
            out,
        )
        return out


def _filtered(
    system: System,
    observation: Observation,
    timing: int,
    samples: Samples,
    about: loops.Linearisation,
    linearises: bool,
    covariances: int,
) -> loops.Innovations:
    """Call the filter's loop, and keep so many `covariances`."""
    noise = _noise_of(observation, timing)
    count, r = samples.y.shape
    d = len(noise.mean)
    out = loops.Innovations(
        errors=np.full((count, r), np.nan),
        variances=np.empty((count, r)),
        gains=np.empty((count, r, d)),
        restarts=np.empty(count, bool),
        means=np.empty((count, d)),
        covariances=np.empty((covariances, d, d)),
    )
    fed = samples.inputs @ observation.feedthrough.T
    y, steps, drives = map(plain, (samples.y, samples.steps, samples.drives))
    loops.filter_loop(*_fields_of(system), noise, y, fed, steps, drives, about, linearises, out)
    return out


def _fields_of(system: System) -> tuple[loops.Field | None, loops.AdaptiveSteps | None]:
    """Lay out a system for the loop: for RK4 steps, or if it has functions for adaptive ones."""
    field = field_of(system)
    if field.library.functions:
        rates, _, tape = AdaptiveField.of(field.library, field.coefficients[None])
        return None, loops.AdaptiveSteps(rates, Work.of(_TOLERANCE, np.ones(field.n)), tape)
    arrays = loops.Field(
        plain(field.coefficients),
        factors_of(field.library),
        plain(field.jacobian_coefficients),
        factors_of(field.library.derivatives.library),
    )
    return arrays, None


def _terms_midway(
    system: System, samples: Samples, about: loops.Linearisation, means: Array
) -> Array:
    """Return the terms `(T, size)` halfway along each step that the filter has predicted."""
    n = system.n
    starts = np.roll(means[:, :n], 1, axis=0)
    ends = about.offsets + np.einsum("tij,tj->ti", about.transitions[..., :n], starts)
    terms = layout_of(system).features((starts + ends) / 2, samples.drives.mean(axis=1))
    return np.nan_to_num(terms, posinf=0.0, neginf=0.0)


def _noise_of(observation: Observation, timing: int) -> loops.Noise:
    """Lay out an observation for the loops, with the floors of `systems/filtering.py`."""
    r = observation.measured
    variances = deviations(observation) ** 2
    slow = [part for part in (observation.load, observation.coloured) if part is not None]
    slow_deviations, times = np.hstack([np.empty((2, 0)), *slow])
    widening = 1.0 if observation.hidden else _WIDER_PRIOR
    of_states = widening * observation.covariance + np.diag(PRIOR_FLOOR * variances)
    relative = observation.relative or RelativeNoise(np.zeros(r), np.zeros(r))
    return loops.Noise(
        mean=np.append(observation.mean, np.zeros(len(times))),
        prior=block_diag(of_states, np.diag(slow_deviations**2)),
        white=np.maximum(observation.noise**2, NOISE_FLOOR * variances[:r]),
        share=plain(relative.share),
        zero=plain(relative.zero),
        drift=plain(observation.drift),
        times=plain(times),
        loads=0 if observation.load is None else len(variances),
        timing=timing,
    )
