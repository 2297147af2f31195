"""Where the convex fit may put its Lyapunov function."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from quadkeras.fitting.admm import fit_convex, solve_gram
from quadkeras.fitting.cone import cone_multiplier, symmetric_basis
from quadkeras.fitting.frame import Frame, bounded, is_bounded
from quadkeras.fitting.nearest import Freedom
from quadkeras.fitting.regression import Regression
from quadkeras.systems import QuadraticSystem, terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import midway
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Framing:
    """What the search for frames asks and spends.

    Attributes:
        slowest: the least decay rate to ask of an eigenvalue, with room above that of a fit.
        balanced: the most states whose energy is balanced, by a dense interior-point solve.
        centre_work: a centre's search gets 500 steps at 100 states. Each costs as their cube.
    """

    slowest: float = 1e-5
    balanced: int = 32
    centre_work: int = 500 * 100**3


_RULES = Framing()


def plain_freedom(constraints: Constraints) -> Freedom:
    """What the class moves even in the paper's form: a trapping centre, or a local `Q`."""
    if constraints.damping == "free":
        return Freedom()
    return Freedom(center=not constraints.equilibrium, Q=not constraints.lossless)


def plain_frames(regression: Regression, constraints: Constraints, base: Frame) -> list[Frame]:
    """Frames in the paper's form, given the `base` with the user's own `Q = I` and origin."""
    if constraints.damping != "definite" or (constraints.lossless and constraints.equilibrium):
        return [base]
    if not constraints.lossless:
        return [_locally_stable(regression, base.center), base]
    # Flows lose energy about a point well beyond their mean state.
    mean = regression.gram[0, 1 : len(base.T) + 1] - base.center
    lossless = midway(fit_convex(regression, Constraints(lossless=True), base))
    along = [Frame(base.T, base.center + factor * mean) for factor in (3, 1.5, 0)]
    return [*along, most_damped(lossless, base)]


def learned_frames(
    regression: Regression, states: Array, constraints: Constraints, base: Frame
) -> list[Frame]:
    """Frames suggested by an unconstrained fit, and by `states` from the data."""
    if constraints.damping == "free":
        return [base]
    free = midway(fit_convex(regression, Constraints(), base))
    metrics = _metrics(free, states, constraints, base)
    if not constraints.equilibrium:
        stable = lyapunov(free.jacobian(states.mean(axis=0)))
        return [most_damped(free, Frame.of(Q, states.mean(axis=0))) for Q in [*metrics, stable]]
    frames = []
    for center in _equilibria(free, states, base.center):
        frames += [_locally_stable(regression, center), *(Frame.of(Q, center) for Q in metrics)]
    return frames


def lossless_loss(regression: Regression, states: Array, base: Frame) -> float:
    """The least loss of a lossless model, however it is damped, with any of the likely `Q`."""
    free, lossless = midway(fit_convex(regression, Constraints(), base)), Constraints(lossless=True)
    frames = [Frame.of(Q, base.center) for Q in _metrics(free, states, lossless, base)]
    return min(regression.loss(fit_convex(regression, lossless, frame)) for frame in frames)


def _metrics(
    free: QuadraticSystem, states: Array, constraints: Constraints, base: Frame
) -> list[Array]:
    """The candidates for `Q` that do not depend on a centre."""
    metrics = [base.T.T @ base.T]
    if not constraints.lossless:
        return metrics
    white = bounded(np.linalg.pinv(np.atleast_2d(np.cov(states.T))))
    if free.n <= _RULES.balanced:
        conserved = constraints.damping == "zero"
        metrics += [_balanced(free, states, near, conserved) for near in (metrics[0], white)]
    return [*metrics, white]


def most_damped(system: QuadraticSystem, frame: Frame) -> Frame:
    """`frame` with the centre about which a lossless `system` loses energy fastest."""
    inner = transform(system, frame.T, -frame.T @ frame.center)
    n, H = system.n, inner.H.reshape((system.n,) * 3)
    # The Jacobian's symmetric part is linear in the centre.
    bends = H + H.swapaxes(1, 2)
    rest, bends = (inner.A + inner.A.T) / 2, (bends + bends.swapaxes(0, 1)).reshape(-1, n) / 2

    def growth(shift: Array) -> tuple[float, Array]:
        rates, modes = np.linalg.eigh(rest + (bends @ shift).reshape(n, n))
        # A smoothed largest eigenvalue, and a slight pull that keeps the centre near the data.
        shares = np.exp((rates - rates[-1]) / 0.01)
        focus = modes * (shares / (total := shares.sum())) @ modes.T
        value = rates[-1] + 0.01 * np.log(total) + 1e-4 * shift @ shift
        return value, focus.ravel() @ bends + 2e-4 * shift

    budget = {"maxfun": min(_RULES.centre_work // system.n**3 + 1, 1000)}
    shift = optimize.minimize(
        growth, 0 * frame.center, jac=True, method="L-BFGS-B", options=budget
    ).x
    return Frame(frame.T, frame.center + frame.inverse @ shift)


def _equilibria(free: QuadraticSystem, states: Array, origin: Array) -> list[Array]:
    """The origin, the data's slowest state, and the rest points of `free` near the data."""
    slowest = states[np.argmin(np.linalg.norm(free.rhs(states), axis=1))]
    found = [origin]
    roots = [optimize.root(free.rhs, x, jac=free.jacobian) for x in (slowest, states.mean(axis=0))]
    for x in [*(root.x for root in roots if root.success), slowest]:
        near = np.linalg.norm(x - slowest) < 10
        if near and all(np.linalg.norm(x - other) > 1e-4 for other in found):
            found.append(x)
    return found


def _balanced(free: QuadraticSystem, states: Array, near: Array, conserved: bool) -> Array:
    """The `Q ⪰ near` for which the rate of `xᵀ Q x` at `states` is closest to having no cubic part.

    For a `conserved` energy, the rate must vanish but for a shift of the centre.
    """
    n, T = free.n, Frame.of(near, states[0]).T
    y, slopes = states @ T.T, free.rhs(states) @ T.T
    basis = symmetric_basis(n)
    rates = (y[:, :, None] * slopes[:, None, :]).reshape(len(y), -1) @ basis.T
    allowed = slopes if conserved else terms.monomials(y)
    unexplained = rates - allowed @ np.linalg.lstsq(allowed, rates, rcond=1e-7)[0]
    # Among equally good answers, the trace of a ridge picks the one closest to `near`.
    ridge = 1e-9 * np.sum(rates**2) / len(basis) + 1e-300
    response = np.linalg.inv(unexplained.T @ unexplained / ridge + np.eye(len(basis)))
    Q = response @ cone_multiplier(-basis @ np.eye(n).ravel(), response) @ basis
    return bounded(T.T @ Q.reshape(n, n) @ T)


def _locally_stable(regression: Regression, center: Array) -> Frame:
    """The frame of a stable Jacobian at `center` that the data mind least."""
    n, frame = len(center), Frame(np.eye(len(center)), center)
    A = midway(fit_convex(regression, Constraints(equilibrium=True), frame)).jacobian(center)
    width = regression.layout.width
    gram = regression.inside(frame).gram[1:width, 1:width]
    softness = solve_gram(gram, np.eye(len(gram), n))[:n]
    for _ in range(100):
        values, right = np.linalg.eig(A)
        k = np.argmax(values.real)
        if values[k].real < -_RULES.slowest:
            break
        # The least change in the loss that moves this eigenvalue left, to first order.
        slope = np.outer(np.linalg.pinv(right)[k], right[:, k]).real
        direction = slope @ softness
        A = A - (0.7 * values[k].real + 3 * _RULES.slowest) / np.sum(slope * direction) * direction
    return Frame.of(lyapunov(A), center)


def lyapunov(A: Array) -> Array:
    """A `Q` that proves `A` stable if it is, and else a shifted `A`, with a bounded condition."""
    growth, identity = np.linalg.eigvals(A).real.max(), np.eye(len(A))
    for rate in _RULES.slowest * 10.0 ** np.arange(11) / 2:
        shifted = A - max(growth + rate, -_RULES.slowest / 2) * identity
        # Asking fast modes to decay fast keeps Q near the identity in a stiff system.
        _, sizes, rows = np.linalg.svd(shifted)
        Q = linalg.solve_continuous_lyapunov(shifted.T, -rows.T * sizes @ rows)
        if np.trace(Q) > 0 and is_bounded(Q):
            return Q
    return identity
