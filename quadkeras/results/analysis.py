"""A model's equilibria, and its linearisation about a state."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, signal

from quadkeras.coordinates import Basis
from quadkeras.export.formulas import Formulas
from quadkeras.export.snapshot import Snapshot
from quadkeras.fitting.runs import spread
from quadkeras.systems.driven import field_of, system_from
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.observation import deviations
from quadkeras.systems.signals import finite
from quadkeras.utils.typing import Array

# Equilibria are sought from so many states of the data, and from as many random ones at each of
# these multiples of their spread.
_STARTS = 24
_SPREADS = (1.0, 3.0, 10.0)
# In scaled units: Newton's step from an equilibrium is shorter than this, and so is its rate.
_CONVERGED = 1e-8
# Two that are nearer than this are one. One that is farther than the second number is left out.
_SAME = 1e-5
_FARTHEST = 1e4
# A real part below this share of the largest eigenvalue is rounding.
_ROUNDING = 1e-10
# The order of the Padé approximant of a dead time.
_PADE_ORDER = 4


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which the model rests.

    Attributes:
        x: `(N,)`, in your states.
        z: `(n,)`, in the system's coordinates.
        eigenvalues: `(n,)`, of the model linearised there, the least damped first.
        stable: whether all of those have a negative real part.
    """

    x: Array
    z: Array
    eigenvalues: Array
    stable: bool


def constant_drives(model: Snapshot, inputs: Any, parameters: Any) -> Array:
    """Return the checked inputs and then the parameters, which are each one value."""
    if model.layout.timed:
        raise ValueError(
            "This model depends on the time t, so it has no equilibrium and no constant "
            "linearisation. Fit it with that forcing as an input."
        )
    labels = model.labels()
    parts = []
    for kind, given in (("input", inputs), ("parameter", parameters)):
        names = labels.get(f"{kind}_names", [])
        values = np.zeros(0) if given is None else np.atleast_1d(finite(f"{kind}s", given))
        if values.size and not names:
            raise ValueError(f"This model has no {kind}s. Leave them out.")
        if values.shape != (len(names),):
            raise ValueError(f"Give {kind}s= as one number for each of {', '.join(names)}.")
        parts.append(values)
    return np.concatenate(parts)


def equilibria(model: Snapshot, drives: Array, samples: Array | None) -> list[Equilibrium]:
    """Find equilibria by Powell's method from many starts, and sort them by distance to the data.

    Args:
        model: any guard that it has rules out the equilibria where it acts.
        drives: from `constant_drives`.
        samples: `(samples, n)`, states of the data, if any were kept.
    """
    observation = model.observation
    if samples is None:
        samples = observation.mean[None]
    unit = deviations(observation)
    noise = np.random.default_rng(0).standard_normal((_STARTS, len(unit)))
    starts = [samples[spread(len(samples), _STARTS)], np.zeros((1, len(unit)))]
    starts += [observation.mean + size * unit * noise for size in _SPREADS]
    found = from_starts(model, drives, np.concatenate(starts))
    return sorted(found, key=lambda each: np.linalg.norm((each.z - samples) / unit, axis=1).min())


def from_starts(model: Snapshot, drives: Array, starts: Array) -> list[Equilibrium]:
    """Return the distinct equilibria that are found from some states `(starts, n)`."""
    field = field_of(system_from(model.table, model.table_layout))
    roots: list[Array] = []
    for start in (starts - model.offset) / model.scale:
        with np.errstate(all="ignore"):
            w = optimize.root(field.rates, start, (drives,), jac=field.jacobian, tol=1e-13).x
            rates = field.rates(w, drives)
        if not (abs(rates).max() < _CONVERGED and abs(w).max() < _FARTHEST):
            continue
        # A rate may be small merely because the motion is slow.
        step = np.linalg.lstsq(field.jacobian(w, drives), rates)[0]
        if abs(step).max() < _CONVERGED and all(abs(w - root).max() > _SAME for root in roots):
            roots.append(w)

    formulas = Formulas(model)
    found = []
    for w in roots:
        z = model.offset + model.scale * w
        if _is_guarded(model, z) or (model.positive and w.min() < -_SAME):
            continue
        y = evaluated(formulas.measurements, np.append(w, drives))
        values = np.linalg.eigvals(field.jacobian(w, drives)) / model.time_scale
        values = values[np.argsort(-values.real, kind="stable")]
        is_stable = bool(values[0].real < -_ROUNDING * abs(values).max())
        found.append(Equilibrium(model.basis.decode(y), z, values, is_stable))
    return found


def linearized(model: Snapshot, state: ArrayLike, drives: Array) -> signal.StateSpace:
    """Compute `Solution.linearize`, for `drives` from `constant_drives`."""
    n = model.layout.n
    z = finite("z", state)
    if z.shape != (n,):
        raise ValueError(
            f"z has the shape {z.shape}, but the system has {n} coordinates. Give an "
            "equilibrium's `.z`, or `solution.encode(x)`."
        )
    if _is_guarded(model, z):
        raise ValueError(
            "The guard acts at this z, far from the data. Give a state nearer to them."
        )
    return _after_dead_times(*slopes(model, z, drives), model.observation.delay)


def slopes(model: Snapshot, z: Array, drives: Array) -> tuple[Array, Array, Array, Array]:
    """Return `A`, `B`, `C` and `D` at the state `z`, for the inputs as they act."""
    n = model.layout.n
    formulas = Formulas(model)
    point = formulas.point(z, drives)
    inputs = slice(n, n + len(model.layout.inputs))
    of_rates = (model.scale / model.time_scale)[:, None] * formulas.rate_slopes(point)
    y = evaluated(formulas.measurements, point)
    of_outputs = _decoder_slopes(model.basis, y) @ formulas.measurement_slopes(point)
    A = of_rates[:, :n] / model.scale
    C = of_outputs[:, :n] / model.scale
    return A, of_rates[:, inputs], C, of_outputs[:, inputs]


def _is_guarded(model: Snapshot, z: Array) -> bool:
    return model.guard is not None and bool(model.guard.V(z) > model.guard.inner)


def _decoder_slopes(basis: Basis, y: Array) -> Array:
    """Return the derivatives `(N, r)` of the user's states by the basis's coordinates."""
    modes = basis._decoding.T
    if basis.correction is None:
        return modes
    _, linear, quadratic = basis.correction.operators
    r = len(y)
    of_amounts = linear + 2 * quadratic.reshape(-1, r, r) @ (y - basis.correction.origin)
    return modes + basis.correction.vectors @ of_amounts


def _after_dead_times(A: Array, B: Array, C: Array, D: Array, delays: Array) -> signal.StateSpace:
    """Put a Padé approximant before each input that has a dead time. Its states come last."""
    if not delays.any():
        return signal.StateSpace(A, B, C, D)
    a, b, c, d = (linalg.block_diag(*each) for each in zip(*map(_pade, delays), strict=True))
    joined = np.block([[A, B @ c], [np.zeros((len(a), len(A))), a]])
    return signal.StateSpace(joined, np.vstack([B @ d, b]), np.hstack([C, D @ c]), D @ d)


def _pade(delay: float) -> tuple[Array, ...]:
    """Return `(A, B, C, D)` of an approximant of `exp(−s delay)`, which has no state for 0."""
    if not delay:
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    powers = np.arange(_PADE_ORDER, -1, -1)
    weights = np.array([math.comb(_PADE_ORDER, k) / math.perm(2 * _PADE_ORDER, k) for k in powers])
    A, B, C, D = signal.tf2ss((-1.0) ** powers * weights, weights)
    return A / delay, B / delay, C, D
