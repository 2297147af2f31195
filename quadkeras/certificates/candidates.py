"""Guesses at `Q` and the centre. Each is checked afterwards, so none needs to be right."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance, solve_sylvester

from quadkeras.certificates.enclosure import size
from quadkeras.certificates.frame import expand
from quadkeras.systems import QuadraticSystem
from quadkeras.utils.typing import Array

# Newton's method has converged once its step is below this share of the point.
_CONVERGED = 1e-6
# Its phases: whether the residual is found in extended precision, the most steps, and the relative
# step that ends the phase. Plain steps come close cheaply, and precise ones give the last bits.
_NEWTON_PHASES = ((False, 60, _CONVERGED), (True, 8, 1e-16))

# For the Gauss–Newton iteration, in units where the operators have norms near 1:
_MOST_STEPS = 40
_DIVERGED = 1e30  # a point this far out has run away
_NEGLIGIBLE = 1e-11  # the share below which a step, or a singular value, counts as 0
_ZERO_ENTRY = 1e-13  # an entry this small is rounding, and is set to 0
_RESIDUAL = 1e-9  # the relative residual that an equilibrium may have


class Candidate(NamedTuple):
    """A `Q` with the centres to try it on. The names are those that a refusal will use."""

    name: str
    Q: Array
    centers: dict[str, Array]


def candidates(system: QuadraticSystem, Q: Array | None) -> Iterator[Candidate]:
    """Yield the candidates that need no search, most trusted first. A given `Q` is the only one."""
    centers, equilibria = _centers(system)
    if Q is not None:
        yield Candidate("the given Q", Q, centers)
        return

    identity = np.eye(system.n)
    if system.Q is not None and not np.array_equal(system.Q, identity):
        yield Candidate("the system's Q", system.Q, centers)
    yield Candidate("Q = I", identity, centers)
    for name, point in equilibria.items():
        solution = lyapunov(system.jacobian(point))
        if solution is not None:
            yield Candidate("Lyapunov's Q", solution, {name: point})


def _centers(system: QuadraticSystem) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the centres to try, by name; and the equilibria that were found among them.

    The centres are the system's own, the origin, and the equilibria that Newton's method reaches
    from those.
    """
    seeds = {}
    if system.center is not None:
        seeds["the system's centre"] = system.center
    if system.center is None or system.center.any():
        seeds["the origin"] = np.zeros(system.n)

    centers: dict[str, Array] = {}
    equilibria = {}
    for name, seed in seeds.items():
        centers[name] = seed
        point = newton_equilibrium(system, seed)
        if point is None:
            continue
        if not any(np.array_equal(point, known) for known in centers.values()):
            name = f"the equilibrium found from {name}"
            centers[name] = point
        equilibria[name] = point
    return centers, equilibria


def newton_equilibrium(system: QuadraticSystem, seed: Array) -> Array | None:
    """Return the equilibrium that Newton's method reaches from `seed`, to full precision."""
    if not _precise_rhs(system, seed).any():
        return seed
    point = seed
    for precise, most_steps, tolerance in _NEWTON_PHASES:
        for _ in range(most_steps):
            residual = _precise_rhs(system, point) if precise else system.rhs(point)
            try:
                step = np.linalg.solve(system.jacobian(point), residual)
            except np.linalg.LinAlgError:
                return None
            point = point - step
            if not np.isfinite(point).all():
                return None
            if (np.abs(step) <= tolerance * np.abs(point)).all():
                break
    has_converged = np.abs(step).max() <= _CONVERGED * np.abs(point).max()
    return point if has_converged else None


def _precise_rhs(system: QuadraticSystem, point: Array) -> Array:
    """Return the right-hand side, free of the cancellation among its terms."""
    value, _ = expand(system, point)
    return value.high[:, 0]


def least_squares_equilibrium(system: QuadraticSystem, point: Array) -> Array | None:
    """Return an equilibrium of a balanced `system` by Gauss–Newton steps from `point`; or None.

    Unlike Newton's method, this also finds one of a continuum, where the Jacobian is singular.
    """
    for _ in range(_MOST_STEPS):
        if not size(point) < _DIVERGED:
            return None
        step = np.linalg.lstsq(system.jacobian(point), system.rhs(point), rcond=_NEGLIGIBLE)[0]
        point = point - step
        if size(step) <= _NEGLIGIBLE * (1 + size(point)):
            point = np.where(np.abs(point) > _ZERO_ENTRY, point, 0.0)
            is_equilibrium = size(system.rhs(point)) <= _RESIDUAL * (1 + point @ point)
            return point if is_equilibrium else None
    return None


def lyapunov(jacobian: Array) -> Array | None:
    """Solve Lyapunov's equation for a `Q` with `Jᵀ Q + Q J ≺ 0`. None if `J` is not Hurwitz."""
    if not np.isfinite(jacobian).all():
        return None
    # Balancing takes out most of the states' units, and the slowest rate that of time.
    balanced, (scale, _) = matrix_balance(jacobian, permute=False, separate=True)
    slowest_rate = -np.linalg.eigvals(balanced).real.max()
    if not slowest_rate > 1e-16 * np.abs(balanced).max():
        return None
    # SciPy's solver of Lyapunov's equation would warn if it is nearly singular. The check decides.
    scaled = balanced / slowest_rate
    solution = solve_sylvester(scaled.T, scaled, -2 * np.eye(len(scale)))
    Q: Array = solution / np.outer(scale, scale)
    return Q if np.isfinite(Q).all() else None
