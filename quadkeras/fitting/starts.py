"""Where the convex fit may put its Lyapunov function."""

import numpy as np
from scipy import linalg, optimize, special

from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import Freedom
from quadkeras.fitting.regression import Regression
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.constraints import Constraints
from quadkeras.typing import Array


def freedom(constraints: Constraints) -> Freedom:
    """What second-order training may move in this class."""
    if constraints.damping == "free":
        return Freedom()
    return Freedom(center=not constraints.equilibrium, Q=not constraints.lossless)


def frames(regression: Regression, constraints: Constraints, base: Frame) -> list[Frame]:
    """Frames worth a convex fit, given the `base` with the user's own `Q = I` and origin."""
    if constraints.damping != "definite":
        return [base]
    relaxed = Constraints(lossless=constraints.lossless, equilibrium=constraints.equilibrium)
    if not constraints.lossless:
        A = fit_convex(regression, relaxed, base).jacobian(base.center)
        return [Frame.of(_lyapunov(A), base.center), base]
    if constraints.equilibrium:
        return [base]
    # Flows lose energy about a point well beyond their mean state.
    mean = regression.gram[0, 1 : len(base.T) + 1] - base.center
    along = [Frame(base.T, base.center + factor * mean) for factor in (3, 1.5, 0)]
    return [*along, most_damped(fit_convex(regression, relaxed, base), base)]


def most_damped(system: QuadraticSystem, frame: Frame) -> Frame:
    """`frame` with the centre about which a lossless `system` loses energy fastest."""
    inner = QuadraticSystem.from_coefficients(frame.inside(system.coefficients))
    H = inner.H.reshape((system.n,) * 3)

    def growth(shift: Array) -> tuple[float, Array]:
        A = inner.jacobian(shift)
        rates, modes = np.linalg.eigh((A + A.T) / 2)
        # A smoothed largest eigenvalue, and a slight pull that keeps the centre near the data.
        focus = modes * special.softmax(rates / 0.01) @ modes.T
        value = 0.01 * special.logsumexp(rates / 0.01) + 1e-4 * shift @ shift
        return value, 2 * np.tensordot(focus, H) + 2e-4 * shift

    shift = optimize.minimize(growth, np.zeros(system.n), jac=True, method="L-BFGS-B").x
    return Frame(frame.T, frame.center + frame.inverse @ shift)


def _lyapunov(A: Array) -> Array:
    """A `Q` that proves `A` stable if it is, and else a shifted `A`, with a bounded condition."""
    growth = np.linalg.eigvals(A).real.max()
    for rate in 10.0 ** np.arange(-5, 6):
        shifted = A - max(growth + rate, 0) * np.eye(len(A))
        Q = linalg.solve_continuous_lyapunov(shifted.T, -np.eye(len(A)))
        values = np.linalg.eigvalsh(Q)
        if values[0] > 2e-5 * values[-1] > 0:
            return Q
    return np.eye(len(A))
