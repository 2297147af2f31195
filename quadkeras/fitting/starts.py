"""Starting guesses at the Lyapunov function `V = (x − center)ᵀ Q (x − center)`.

Fitting a stable model is a convex problem only once `Q` and the centre are fixed. A `Frame` holds
such a pair. This module proposes a few frames, and the caller fits a model in each.
"""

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
class FrameRules:
    """What the search for frames asks and spends. All is in scaled units.

    Attributes:
        min_decay: the least decay rate to ask of an eigenvalue, with room above that of a fit.
        max_balanced_states: the most states for which `Q` is fitted to the energy balance, which
            takes a dense interior-point solve.
        center_factors: centres are tried at these multiples of the mean state, since flows lose
            energy about a point well beyond it.
        center_work: the search for a centre gets 500 evaluations at 100 states. Each costs as the
            cube of the states.
        max_center_evaluations: the most that it gets for few states.
        softmax_width: eigenvalues about this near to the largest share in its smoothed value.
        center_ridge: the weight of a slight pull that keeps the centre near the data.
        max_equilibrium_distance: from the data's slowest state. One farther off is not tried.
        same_equilibrium: points this close together count as one.
        max_eigenvalue_moves: the most steps that make a Jacobian stable.
        eigenvalue_step: each takes this share off the largest real part. It is below 1 because the
            step is only right to first order.
    """

    min_decay: float = 1e-5
    max_balanced_states: int = 32
    center_factors: tuple[float, ...] = (3, 1.5, 0)
    center_work: int = 500 * 100**3
    max_center_evaluations: int = 1000
    softmax_width: float = 0.01
    center_ridge: float = 1e-4
    max_equilibrium_distance: float = 10.0
    same_equilibrium: float = 1e-4
    max_eigenvalue_moves: int = 100
    eigenvalue_step: float = 0.7


_RULES = FrameRules()
# In the fit of `Q`, singular values below this share of the largest count as zero.
_RANK_TOLERANCE = 1e-7
# A ridge of this relative size picks one of several equally good `Q`.
_TIE_BREAKING_RIDGE = 1e-9


def plain_freedom(constraints: Constraints, keeps_origin: bool) -> Freedom:
    """Return what a class moves even in the paper's form: a trapping centre, or a local `Q`.

    Unless it `keeps_origin`, its equilibrium is only an estimate, and moves too.
    """
    if constraints.damping == "free":
        return Freedom()
    is_fixed = constraints.equilibrium and keeps_origin
    return Freedom(center=not is_fixed, Q=not constraints.lossless)


def plain_frames(regression: Regression, constraints: Constraints, base: Frame) -> list[Frame]:
    """Propose frames in the paper's form, which differ from `base` only by the `plain_freedom`.

    Args:
        regression: the least-squares problem of the slopes.
        constraints: those of the stability class.
        base: the user's own `Q = I` and origin.

    Returns:
        The frames to try.
    """
    is_global = constraints.lossless and constraints.equilibrium
    if constraints.damping != "definite" or is_global:
        return [base]
    if not constraints.lossless:
        return [_locally_stable_frame(regression, base.center), base]

    # A trapping region needs a centre. The Gram matrix's first row holds the means of the terms.
    n = len(base.T)
    to_mean = regression.gram[0, 1 : n + 1] - base.center
    lossless_fit = midway(fit_convex(regression, Constraints(lossless=True), base))
    along_mean = [Frame(base.T, base.center + factor * to_mean) for factor in _RULES.center_factors]
    return [*along_mean, most_damped(lossless_fit, base)]


def learned_frames(
    regression: Regression, states: Array, constraints: Constraints, base: Frame
) -> list[Frame]:
    """Propose frames whose `Q` and centre come from an unconstrained fit and from the data.

    Args:
        regression: the least-squares problem of the slopes.
        states: `(samples, n)`, from all over the data.
        constraints: those of the stability class.
        base: the user's own `Q = I` and origin.

    Returns:
        The frames to try.
    """
    if constraints.damping == "free":
        return [base]
    free_fit = midway(fit_convex(regression, Constraints(), base))
    metrics = _candidate_metrics(free_fit, states, constraints, base)

    if not constraints.equilibrium:
        mean = states.mean(axis=0)
        metrics.append(lyapunov(free_fit.jacobian(mean)))
        return [most_damped(free_fit, Frame.of(Q, mean)) for Q in metrics]

    frames = []
    for center in _candidate_equilibria(free_fit, states, base.center):
        frames.append(_locally_stable_frame(regression, center))
        frames.extend(Frame.of(Q, center) for Q in metrics)
    return frames


def lossless_loss(regression: Regression, states: Array, base: Frame) -> float:
    """Return the least loss of a lossless model, however it is damped, over the likely `Q`.

    Args:
        regression: the least-squares problem of the slopes.
        states: `(samples, n)`, from all over the data.
        base: the user's own `Q = I` and origin.
    """
    free_fit = midway(fit_convex(regression, Constraints(), base))
    lossless = Constraints(lossless=True)
    metrics = _candidate_metrics(free_fit, states, lossless, base)
    frames = [Frame.of(Q, base.center) for Q in metrics]
    return min(regression.loss(fit_convex(regression, lossless, frame)) for frame in frames)


def most_damped(system: QuadraticSystem, frame: Frame) -> Frame:
    """Move a frame's centre to where a lossless system loses energy fastest.

    This minimises the largest eigenvalue of the Jacobian's symmetric part, in the frame's
    coordinates. That matrix is linear in the centre, so the problem is convex. The eigenvalue is
    smoothed by a log-sum-exp, for L-BFGS.

    Args:
        system: the model.
        frame: gives `Q`, and the centre to start from.

    Returns:
        A frame with the same `Q` and the new centre.
    """
    n = system.n
    in_frame = transform(system, frame.T, -frame.T @ frame.center)
    H = in_frame.H.reshape(n, n, n)
    jacobian_by_shift = H + H.swapaxes(1, 2)
    symmetric_part = (in_frame.A + in_frame.A.T) / 2
    symmetric_by_shift = (jacobian_by_shift + jacobian_by_shift.swapaxes(0, 1)).reshape(-1, n) / 2
    width = _RULES.softmax_width
    ridge = _RULES.center_ridge

    def growth_and_gradient(shift: Array) -> tuple[float, Array]:
        rates, modes = np.linalg.eigh(symmetric_part + (symmetric_by_shift @ shift).reshape(n, n))
        exponentials = np.exp((rates - rates[-1]) / width)
        total = exponentials.sum()
        growth = rates[-1] + width * np.log(total) + (ridge * shift) @ shift
        growth_by_matrix = (modes * (exponentials / total)) @ modes.T
        gradient = growth_by_matrix.ravel() @ symmetric_by_shift + 2 * ridge * shift
        return growth, gradient

    evaluations = min(_RULES.center_work // n**3 + 1, _RULES.max_center_evaluations)
    result = optimize.minimize(
        growth_and_gradient,
        0 * frame.center,
        jac=True,
        method="L-BFGS-B",
        options={"maxfun": evaluations},
    )
    return Frame(frame.T, frame.center + frame.inverse @ result.x)


def lyapunov(A: Array) -> Array:
    """Return a well-conditioned `Q` that solves the Lyapunov equation `Aᵀ Q + Q A = −(Aᵀ A)^½`.

    That right-hand side asks fast modes to decay fast, which keeps `Q` near the identity in a stiff
    system. If `A` is unstable, or `Q` is too ill-conditioned for a layer, `A` is shifted to the
    left by ever larger multiples of the identity. If no shift helps, the result is the identity.
    """
    growth = np.linalg.eigvals(A).real.max()
    identity = np.eye(len(A))
    decay_rates = _RULES.min_decay * 10.0 ** np.arange(11) / 2
    for decay in decay_rates:
        # The shift is negative for a stable `A`, so that `Q` proves it with a margin.
        shift = max(growth + decay, -_RULES.min_decay / 2)
        shifted = A - shift * identity
        _, singular_values, Vt = np.linalg.svd(shifted)
        right_side = (-Vt.T * singular_values) @ Vt
        Q = linalg.solve_continuous_lyapunov(shifted.T, right_side)
        if np.trace(Q) > 0 and is_bounded(Q):
            return Q
    return identity


def _candidate_metrics(
    free_fit: QuadraticSystem, states: Array, constraints: Constraints, base: Frame
) -> list[Array]:
    """Return the candidates for `Q` that do not depend on a centre."""
    users_metric = base.T.T @ base.T
    if not constraints.lossless:
        return [users_metric]
    covariance = np.atleast_2d(np.cov(states.T))
    whitening = bounded(np.linalg.pinv(covariance))
    if free_fit.n > _RULES.max_balanced_states:
        return [users_metric, whitening]
    conserved = constraints.damping == "zero"
    return [
        users_metric,
        _balancing_metric(free_fit, states, users_metric, conserved),
        _balancing_metric(free_fit, states, whitening, conserved),
        whitening,
    ]


def _balancing_metric(
    free_fit: QuadraticSystem, states: Array, near: Array, conserved: bool
) -> Array:
    """Return the `Q ⪰ near` for which the rate of `xᵀ Q x` is closest to having no cubic part.

    That rate is linear in `Q`, so this is least squares under a matrix inequality.

    Args:
        free_fit: an unconstrained model, which gives the slopes.
        states: `(samples, n)`, at which the rate is taken.
        near: the lower bound. Among equally good answers, the one closest to it wins.
        conserved: whether the whole rate must vanish, but for a shift of the centre.
    """
    n = free_fit.n
    # In the coordinates y = T x, the bound is the identity.
    T = Frame.of(near, states[0]).T
    y = states @ T.T
    slopes = free_fit.rhs(states) @ T.T
    basis = symmetric_basis(n)
    # Half the energy's rate at each sample, for each matrix of the basis as Q.
    rates = (y[:, :, None] * slopes[:, None, :]).reshape(len(y), -1) @ basis.T

    allowed = slopes if conserved else terms.monomials(y)
    unexplained = rates - allowed @ np.linalg.lstsq(allowed, rates, rcond=_RANK_TOLERANCE)[0]
    ridge = _TIE_BREAKING_RIDGE * np.sum(rates**2) / len(basis) + 1e-300
    inverse_hessian = np.linalg.inv(unexplained.T @ unexplained / ridge + np.eye(len(basis)))
    multiplier = cone_multiplier(-basis @ np.eye(n).ravel(), inverse_hessian)
    Q = (inverse_hessian @ multiplier @ basis).reshape(n, n)
    return bounded(T.T @ Q @ T)


def _candidate_equilibria(free_fit: QuadraticSystem, states: Array, origin: Array) -> list[Array]:
    """Return the origin, the equilibria of `free_fit` near the data, and the slowest state."""
    speeds = np.linalg.norm(free_fit.rhs(states), axis=1)
    slowest = states[np.argmin(speeds)]
    points = []
    for guess in (slowest, states.mean(axis=0)):
        root = optimize.root(free_fit.rhs, guess, jac=free_fit.jacobian)
        if root.success:
            points.append(root.x)
    points.append(slowest)

    centers = [origin]
    for point in points:
        is_near = np.linalg.norm(point - slowest) < _RULES.max_equilibrium_distance
        is_new = all(np.linalg.norm(point - other) > _RULES.same_equilibrium for other in centers)
        if is_near and is_new:
            centers.append(point)
    return centers


def _locally_stable_frame(regression: Regression, center: Array) -> Frame:
    """Return the frame that proves a stable Jacobian at `center`, at little cost in the loss.

    The Jacobian comes from a fit with an equilibrium there. Its rightmost eigenvalue is then moved
    left, again and again, along the direction that the data constrain least.
    """
    n = len(center)
    frame = Frame(np.eye(n), center)
    fit = midway(fit_convex(regression, Constraints(equilibrium=True), frame))
    A = fit.jacobian(center)
    # Up to a factor, the covariance of a row of A, when the other terms but the constant are free.
    width = regression.layout.width
    gram = regression.inside(frame).gram[1:width, 1:width]
    covariance = solve_gram(gram, np.eye(len(gram), n))[:n]

    for _ in range(_RULES.max_eigenvalue_moves):
        eigenvalues, right_vectors = np.linalg.eig(A)
        k = np.argmax(eigenvalues.real)
        growth = eigenvalues[k].real
        if growth < -_RULES.min_decay:
            break
        left_vector = np.linalg.pinv(right_vectors)[k]
        growth_by_A = np.outer(left_vector, right_vectors[:, k]).real
        direction = growth_by_A @ covariance
        # The constant part carries the eigenvalue past −min_decay in a finite number of steps.
        decrease = _RULES.eigenvalue_step * growth + 3 * _RULES.min_decay
        A = A - decrease / np.sum(growth_by_A * direction) * direction
    return Frame.of(lyapunov(A), center)
