"""Guesses at `Q` and the centre. Each is checked afterwards, so none needs to be right."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance, solve_sylvester

from quadkeras.certificates.enclosure import size
from quadkeras.certificates.frame import expand
from quadkeras.systems import QuadraticSystem
from quadkeras.utils.typing import Array


class Candidate(NamedTuple):
    """A `Q` with the centres to try it on, under the names that a refusal calls them."""

    name: str
    Q: Array
    centers: dict[str, Array]


def candidates(system: QuadraticSystem, Q: Array | None) -> Iterator[Candidate]:
    """The candidates, most trusted first. A given `Q` is the only one tried."""
    seeds = {} if system.center is None else {"the system's centre": system.center}
    if system.center is None or system.center.any():
        seeds["the origin"] = np.zeros(system.n)
    centers: dict[str, Array] = {}
    equilibria = []
    for name, seed in seeds.items():
        centers[name] = seed
        point = polish(system, seed)
        if point is None:
            continue
        if not any(np.array_equal(point, known) for known in centers.values()):
            name = f"the equilibrium found from {name}"
            centers[name] = point
        equilibria.append((name, point))

    if Q is not None:
        yield Candidate("the given Q", Q, centers)
        return
    identity = np.eye(system.n)
    if system.Q is not None and not np.array_equal(system.Q, identity):
        yield Candidate("the system's Q", system.Q, centers)
    yield Candidate("Q = I", identity, centers)
    for name, point in equilibria:
        if name in centers and (solution := lyapunov(system.jacobian(point))) is not None:
            yield Candidate("Lyapunov's Q", solution, {name: point})


def polish(system: QuadraticSystem, seed: Array) -> Array | None:
    """The equilibrium that Newton's method reaches from `seed`, to its last bits."""
    if not expand(system, seed)[0].high.any():
        return seed
    point = seed
    # Plain steps come close cheaply. The last ones need a residual free of cancellation.
    for precise, rounds, tolerance in ((False, 60, 1e-6), (True, 8, 1e-16)):
        for _ in range(rounds):
            value = expand(system, point)[0].high[:, 0] if precise else system.rhs(point)
            try:
                step = np.linalg.solve(system.jacobian(point), value)
            except np.linalg.LinAlgError:
                return None
            point = point - step
            if not np.isfinite(point).all():
                return None
            if (np.abs(step) <= tolerance * np.abs(point)).all():
                break
    return point if np.abs(step).max() <= 1e-6 * np.abs(point).max() else None


def settle(model: QuadraticSystem, point: Array) -> Array | None:
    """An equilibrium of a balanced `model`, by least-squares steps: it may be one of many."""
    for _ in range(40):
        if not size(point) < 1e30:
            return None
        step = np.linalg.lstsq(model.jacobian(point), model.rhs(point), rcond=1e-11)[0]
        point = point - step
        if size(step) <= 1e-11 * (1 + size(point)):
            point = np.where(np.abs(point) > 1e-13, point, 0.0)
            return point if size(model.rhs(point)) <= 1e-9 * (1 + point @ point) else None
    return None


def lyapunov(jacobian: Array) -> Array | None:
    """A `Q` under which a Hurwitz `jacobian` damps every direction, or `None` for another."""
    if not np.isfinite(jacobian).all():
        return None
    # Balancing takes out most of the states' units, and the slowest rate that of time.
    balanced, (scale, _) = matrix_balance(jacobian, permute=False, separate=True)
    slowest = -np.linalg.eigvals(balanced).real.max()
    if not slowest > 1e-16 * np.abs(balanced).max():
        return None
    # SciPy's solver of Lyapunov's equation would warn if it is nearly singular. The check decides.
    scaled = balanced / slowest
    solution = solve_sylvester(scaled.T, scaled, -2 * np.eye(len(scale)))
    Q: Array = solution / np.outer(scale, scale)
    return Q if np.isfinite(Q).all() else None
