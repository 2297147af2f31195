"""`guard`: a proof for any model."""

import warnings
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
# The openings of a fit's warnings that a guard makes untrue.
_OUTDATED = ("No guarantee fits", "The proof is only local", "The model diverges")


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
        runs = [each.z for each in project(solution._basis, data.states)]
    return guarded(solution, runs, data)


def guarded(solution: Solution, runs: list[Array], data: Trajectories) -> Solution:
    """`guard`, for data whose coordinates in the solution's basis are `runs`."""
    with np.errstate(all="ignore"):
        numbers, is_idle = fit_guard(solution._predictor.unguarded(), runs, data)
    new = Solution(solution.model.with_guard(numbers))
    if record := solution._measured:
        notes = [
            note for note in record["warnings"] if not note.startswith((*_OUTDATED, MET_GUARD))
        ]
        if not is_idle:
            notes.append(f"{MET_GUARD} The errors given were measured without this guard.")
        new.model.metadata = {**record, "warnings": notes, "basin_coverage": 1.0}
    return new


def holds_everywhere(proof: Certificate, states: Array) -> bool:
    """Whether `proof` bounds every start. `states` are typical ones."""
    if proof.basin_level is None or proof.kind.startswith("local"):
        return False
    return bool(proof.basin_level > _FAR**2 * proof.V(states).max())


def _as_solution(source: Any, data: Trajectories) -> Solution:
    model = source.model if isinstance(source, Solution) else source
    if not isinstance(model, QuadraticModel):
        return Solution(_as_model(model, data))
    if not model.operators.constraints.positive:
        return Solution(model)
    # Its layer and its exports promise a sign, which a guard does not keep.
    plain = _as_model(model.system(), data, observation=model.observation)
    if record := Solution(model)._measured:
        plain.metadata = {**record, "weights": fingerprint(plain)}
    warnings.warn("Once the guard acts, this model's states may go below 0.", stacklevel=3)
    return Solution(plain)


def _as_model(source: Any, data: Trajectories, **options: Any) -> QuadraticModel:
    """A model that holds the very operators of `source`."""
    system = as_system(source)
    layout, basis = layout_of(system), _basis_of(source, system.n, data)
    # Units that suit training, as powers of two, which change no digit.
    scale, time = 1.0, 1.0
    if (basis.n_states if basis else system.n) == data.n_states:
        x, t = np.asarray(data.states[0][:1000]), data.times[0][:1000]
        z = basis.encode(x) if basis else x
        size, speed = np.nanmax(abs(z)), np.nanmax(abs(np.diff(z.T) / np.diff(t)), initial=0)
        scale, time = 2.0 ** np.frexp([size, size / speed if speed else 1.0])[1]
    layer = Unconstrained(system.n) if layout.is_plain else Driven("none", layout)
    layer.assign(transform(system_from(system.coefficients, layout), 1 / scale, 0.0, 1 / time))
    # Other packages make up names, and the data's are the user's.
    names = system.names
    if data.n_states == system.n and (source is not system or names is None):
        names = data.names or names
    return QuadraticModel(
        layer,
        basis=basis,
        scale=scale,
        time_scale=time,
        names=names,
        layout=layout,
        drive_names=getattr(system, "drive_names", None),
        interpolation=data.interpolation,
        hint=None if system.Q is None or system.center is None else (system.Q, system.center),
        **options,
    )


def _basis_of(source: Any, n: int, data: Trajectories) -> Basis | None:
    """An opinf ROM's own basis, if the data are its full states."""
    if data.n_states == n or not hasattr(source, "encode"):
        return None
    V = getattr(source.basis, "entries", None)
    if source.lifter or source.transformer or V is None or not np.allclose(V.T @ V, np.eye(n)):
        raise ValueError(
            "This ROM lifts, transforms or weighs its states, which cannot be carried over. Give "
            "the data in its own coordinates: Trajectories(rom.encode(states).T, times)."
        )
    return Basis(np.zeros(len(V)), vectors=np.array(V, dtype=np.float64), scales=np.ones(n))
