"""`guard`: give any model a proof of boundedness, by changing it only far from the data."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.api.assessment import MET_GUARD
from quadkeras.api.guard_fitting import fit_guard
from quadkeras.api.solution import Solution
from quadkeras.certificates import Certificate
from quadkeras.coordinates import Basis
from quadkeras.coordinates.projection import project
from quadkeras.data import Trajectories
from quadkeras.data.survey import loaded
from quadkeras.io.operators.sources import as_system
from quadkeras.layers import Driven, Unconstrained
from quadkeras.models import QuadraticModel
from quadkeras.results.runs import check_data
from quadkeras.results.storage import fingerprint
from quadkeras.systems.driven import layout_of, system_from
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array

# Rounding can limit a global or trapping proof. It is for every start if it reaches this many
# times farther than the data.
_FAR = 1e6
# Bounds of so many times the data's range are of use to an engineer. A guard stays just within.
_USABLE_BOUNDS = 10.0
_BELOW_USABLE = 0.99
# The openings of a fit's warnings that a guard makes untrue.
_OUTDATED_WARNINGS = (
    "No guarantee fits",
    "The proof is only local",
    "The model diverges",
    MET_GUARD,
)
# The units of a foreign model are chosen from this many samples.
_SAMPLES_FOR_UNITS = 1000


def guard(model: Any, data: Trajectories) -> Solution:
    """A copy of `model` that cannot blow up: unchanged near `data`, and pulled back beyond.

    Its certificate has the kind `"guarded"`, and a box about three times the data's range. Its
    `system` is the model's own. A simulation that meets the guard warns, with the time.

    Example:
        >>> guarded = guard(solution, data)
        >>> guarded.certificate.kind
        'guarded'

    Args:
        model: a solution, a model from `build_model`, or anything that `certify` takes. A guard
            that it has is replaced.
        data: runs that cover where the model is to hold, such as those that it was fitted on.
    """
    if not isinstance(data, Trajectories):
        raise TypeError(
            f"A guard is sized by data, but got a {type(data).__name__}. Open files with "
            "quadkeras.read, or wrap arrays in quadkeras.Trajectories(states, times)."
        )
    solution = _as_solution(model, data)
    check_data(solution, data)
    if solution.model.encoder is None:
        runs = list(loaded(data).states)
    else:
        runs = [projected.z for projected in project(solution._basis, data.states)]
    return guarded(solution, runs, data)


def guarded(solution: Solution, runs: list[Array], data: Trajectories) -> Solution:
    """Return a guarded copy of `solution`. `runs` are the coordinates of `data` in its basis."""
    with np.errstate(all="ignore"):
        guard_field, is_idle = fit_guard(solution._predictor.unguarded(), runs, data)
    result = Solution(solution.model.with_guard(guard_field))

    metadata = solution._measured
    if metadata:
        kept = [text for text in metadata["warnings"] if not text.startswith(_OUTDATED_WARNINGS)]
        if not is_idle:
            kept.append(f"{MET_GUARD} The errors given were measured without this guard.")
        result.model.metadata = {**metadata, "warnings": kept, "basin_coverage": 1.0}
    return result


def with_usable_bounds(solution: Solution, runs: list[Array], data: Trajectories) -> Solution:
    """Guard a model whose own proof has very wide bounds, as far from the `data` as may be.

    A proof must allow for the worst input for ever, which for a slow plant gives thousands of times
    the data's range. The arguments are those of `guarded`.
    """
    ratio = bounds_ratio(solution, data)
    if ratio <= _USABLE_BOUNDS:
        return solution
    with np.errstate(all="ignore"):
        near, is_idle = fit_guard(solution._predictor.unguarded(), runs, data)
    if not is_idle:
        return solution
    near_ratio = bounds_ratio(Solution(solution.model.with_guard(near)), data)
    widening = max(_BELOW_USABLE * _USABLE_BOUNDS / near_ratio, 1.0)
    far = replace(near, inner=widening**2 * near.inner, outer=widening**2 * near.outer)
    result = Solution(solution.model.with_guard(far))
    return result if bounds_ratio(result, data) < ratio else solution


def bounds_ratio(solution: Solution, data: Trajectories) -> float:
    """Return the largest ratio of a state's proven bounds to its range in `data`; 0 without any."""
    if solution.bounds is None:
        return 0.0
    states = np.concatenate(data.states)
    ranges = np.nanmax(states, axis=0) - np.nanmin(states, axis=0)
    low, high = solution.bounds
    return float(np.max((high - low)[ranges > 0] / ranges[ranges > 0], initial=0.0))


def holds_everywhere(proof: Certificate, states: Array) -> bool:
    """Return whether `proof` bounds every start. `states` are typical ones."""
    if proof.basin_level is None or proof.kind.startswith("local"):
        return False
    return bool(proof.basin_level > _FAR**2 * proof.V(states).max())


def _as_solution(source: Any, data: Trajectories) -> Solution:
    """Wrap anything that `guard` takes in a solution whose model can carry a guard."""
    model = source.model if isinstance(source, Solution) else source
    if not isinstance(model, QuadraticModel):
        return Solution(_as_model(model, data))
    if not model.operators.constraints.positive:
        return Solution(model)

    # A positive model's layer and its exports promise a sign, which a guard does not keep.
    unconstrained = _as_model(model.system(), data, observation=model.observation)
    metadata = Solution(model)._measured
    if metadata:
        unconstrained.metadata = {**metadata, "weights": fingerprint(unconstrained)}
    warnings.warn("Once the guard acts, this model's states may go below 0.", stacklevel=3)
    return Solution(unconstrained)


def _as_model(source: Any, data: Trajectories, **options: Any) -> QuadraticModel:
    """Return an unconstrained model that holds exactly the operators of `source`."""
    system = as_system(source)
    layout = layout_of(system)
    basis = _basis_of(source, system.n, data)
    scale, time_scale = _training_units(data, basis, system.n)

    scaled = transform(system_from(system.coefficients, layout), 1 / scale, 0.0, 1 / time_scale)
    own = layout_of(scaled)
    layer = Unconstrained(own) if layout.is_plain else Driven("none", own)
    layer.assign(scaled)

    # Other packages make up names, and the data's are the user's.
    names = system.names
    is_foreign = source is not system
    if data.n_states == system.n and (is_foreign or names is None):
        names = data.names or names

    hint = None
    if system.Q is not None and system.center is not None:
        hint = (system.Q, system.center)
    return QuadraticModel(
        layer,
        basis=basis,
        scale=scale,
        time_scale=time_scale,
        names=names,
        layout=layout,
        drive_names=getattr(system, "drive_names", None),
        interpolation=data.interpolation,
        hint=hint,
        **options,
    )


def _training_units(data: Trajectories, basis: Basis | None, n: int) -> tuple[float, float]:
    """Return units of state and time in which the data have a size and a speed of about 1.

    They are powers of two, so that scaling by them changes no digit of the operators.
    """
    n_states = basis.n_states if basis else n
    if n_states != data.n_states:
        return 1.0, 1.0
    states = np.asarray(data.states[0][:_SAMPLES_FOR_UNITS])
    times = data.times[0][:_SAMPLES_FOR_UNITS]
    z = basis.encode(states) if basis else states

    size = np.nanmax(abs(z))
    speed = np.nanmax(abs(np.diff(z.T) / np.diff(times)), initial=0)
    typical_time = size / speed if speed else 1.0
    _, exponents = np.frexp([size, typical_time])
    scale, time_scale = 2.0**exponents
    return scale, time_scale


def _basis_of(source: Any, n: int, data: Trajectories) -> Basis | None:
    """Return an opinf ROM's own basis if the data are its full states, and else None."""
    if data.n_states == n or not hasattr(source, "encode"):
        return None
    V = getattr(source.basis, "entries", None)
    if source.lifter or source.transformer or V is None or not np.allclose(V.T @ V, np.eye(n)):
        raise ValueError(
            "This ROM lifts, transforms or weighs its states, which cannot be carried over. Give "
            "the data in its own coordinates: Trajectories(rom.encode(states).T, times)."
        )
    return Basis(np.zeros(len(V)), vectors=np.array(V, dtype=np.float64), scales=np.ones(n))
