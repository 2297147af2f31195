"""Many starts of a stiff system at once, by Radau IIA collocation.

All starts share each step, and Newton's method uses one Jacobian for all. That suits a reduced PDE,
whose stiffness lies in its linear terms. Where it does not pay, it stops and leaves the rest.
See Hairer and Wanner, Solving Ordinary Differential Equations II, sections IV.5 and IV.8.
"""

import numpy as np
from numpy.polynomial import legendre

from quadkeras.systems.field import VectorField
from quadkeras.systems.lsoda import SMALLEST_STEP
from quadkeras.utils.typing import Array

_STAGES = 8
# Newton's method gives up after this many iterations.
_MOST_SWEEPS = 7
# Below this many decay times in all, or in one step, explicit steps are as quick.
_STIFF_SPAN = 100.0
_STIFF_STEP = 2.0
# Below this tolerance, rounding keeps Newton's method from converging.
_FINEST = 1e-11
# At this share of the tolerance, a step is half as long as its accuracy allows.
_NEEDLESSLY_SMALL = 2.0**-_STAGES

# On [-1, 1]: the step's start, and then the stages.
_NODES = np.append(-1.0, np.sort(legendre.legroots([0] * (_STAGES - 1) + [-1, 1]).real))
_NODES[-1] = 1.0
# From a polynomial's values at the stages, with 0 at the start, to its Legendre series and slopes.
_SERIES = np.linalg.inv(legendre.legvander(_NODES, _STAGES))[:, 1:]
_SLOPES = 2 * legendre.legvander(_NODES[1:], _STAGES - 1) @ legendre.legder(_SERIES)
# In this real basis `_SLOPES` falls into blocks of two, and so do Newton's equations.
_values, _vectors = np.linalg.eig(_SLOPES)
_BASIS = np.ascontiguousarray(_vectors[:, _values.imag > 0]).view(np.float64)
_INTO_BASIS = np.linalg.inv(_BASIS)
_BLOCKS = np.array([[[z.real, z.imag], [-z.imag, z.real]] for z in _values[_values.imag > 0]])


def integrate(
    field: VectorField,
    times: Array,
    rtol: float,
    atol: Array,
    max_steps: int,
    first_step: float,
    out: Array,
) -> int:
    """Fill `out` `(batch, T, n)` from its first row, at `times` `(T,)`, which begin at 0.

    Returns:
        The index of the last time that it filled, which is 0 for a system that is not stiff.
    """
    x = out[:, 0].T.copy()
    end = times[-1]
    decay = _fastest_decay(field.jacobian(np.median(x, axis=1)))
    if rtol < _FINEST or not decay * end > _STIFF_SPAN:
        return 0
    stepper = _Collocation(field, x.shape[1], rtol, atol.T.copy())
    t = 0.0
    h = min(first_step, 1 / decay)
    last_h = h
    longest = 0.0
    filled = 0
    # Steps that do not pay may cost a share of what explicit ones, or LSODA on each start, would.
    credit = 20 + min(decay * end / 5, len(out) / 4)
    changes = stepper.changes.reshape(_STAGES, -1)
    series = np.zeros((_STAGES + 1, x.size))  # the last step's polynomial, in Legendre's basis

    for _ in range(max_steps):
        if credit < 0 or not h > SMALLEST_STEP * t:
            break
        reached = t + h
        if h >= end - t:
            h = end - t
            reached = end
        # The last step's polynomial, continued, is the first guess. Where the sweeps fail to move a
        # start that is far less stiff than the rest, continuing blows it up, and the step fails.
        ahead = legendre.legvander(1 + (_NODES + 1) * h / last_h, _STAGES)
        np.dot(ahead[1:] - ahead[0], series, out=changes)
        error, sweeps = stepper.attempt(x, h)
        held_back = error == np.inf or (error < _NEEDLESSLY_SMALL and h <= longest)
        credit += -1 if held_back or h * decay < _STIFF_STEP else 0.2
        longest = max(longest, h)
        if error <= 1:
            if field.watch and field.watch.is_near(np.r_[x[None], x + stepper.changes]).any():
                break
            np.dot(_SERIES, changes, out=series)
            series[0] += x.ravel()
            due = slice(filled + 1, int(times.searchsorted(reached, "right")))
            weights = legendre.legvander(2 * (times[due] - t) / h - 1, _STAGES)
            by_start = series.reshape(-1, *x.shape).transpose(2, 0, 1).copy()
            np.matmul(weights, by_start, out=out[:, due])
            filled = due.stop - 1
            x = x + stepper.changes[-1]
            t = reached
            last_h = h
            if t == end:
                break
        most_growth = 2.5 if sweeps < _MOST_SWEEPS - 1 else 1.0
        h *= min(max(0.85 * (error + 1e-30) ** (-1 / _STAGES), 0.3), most_growth)
    return filled


def _fastest_decay(jacobian: Array) -> float:
    return -np.linalg.eigvals(jacobian).real.min() if np.isfinite(jacobian).all() else 0.0


class _Collocation:
    """Solves the collocation equations of one step from states `(n, batch)`."""

    def __init__(self, field: VectorField, count: int, rtol: float, atol: Array) -> None:
        self.field = field
        self.evaluator = field.evaluator((count,))
        self.rtol = rtol
        self.atol = atol
        # Fresh arrays of this size would cost more than the arithmetic on them.
        self.stages = np.empty((2, _STAGES, field.n, count))
        self.slopes, self.changes = self.stages
        self.work = np.empty((2, _STAGES, field.n * count))
        # The others' Jacobian must not stir a state at rest, such as a species that is absent.
        self.moving = np.zeros((field.n, count), dtype=bool)

    def attempt(self, x: Array, h: float) -> tuple[float, int]:
        """Turn the guess in `changes`, the stages less `x`, into the solution.

        Returns:
            The worst start's error over the tolerance, which is infinite if Newton's method
            failed, and the number of its sweeps.
        """
        changes = self.changes
        residual, solved = self.work
        n, count = x.shape
        jacobian = self.field.jacobian((x + changes[_STAGES // 2]).mean(axis=1))
        try:
            inverse = np.linalg.inv(np.kron(_BLOCKS / h, np.eye(n)) - np.kron(np.eye(2), jacobian))
        except np.linalg.LinAlgError:
            return np.inf, 0
        flat = changes.reshape(_STAGES, -1)
        paired = (-1, 2 * n, count)
        last = np.zeros(count)
        mix = _INTO_BASIS @ np.hstack([np.eye(_STAGES), -_SLOPES / h])
        for sweep in range(1, _MOST_SWEEPS + 1):
            for change, slope in zip(changes, self.slopes, strict=True):
                np.add(x, change, out=self.evaluator.states)
                self.evaluator.evaluate(slope)
            np.dot(mix, self.stages.reshape(2 * _STAGES, -1), out=residual)
            np.matmul(inverse, residual.reshape(paired), out=solved.reshape(paired))
            correction = np.dot(_BASIS, solved, out=residual)
            if not self.moving.all():
                self.moving |= self.slopes.any(axis=0)
                correction *= self.moving.ravel()
            flat += correction
            allowed = self.atol + self.rtol * np.maximum(np.abs(x), np.abs(x + changes[-1]))
            size = _size(correction, allowed, solved)
            if not np.isfinite(size + allowed.max(axis=0)).all():
                break
            # What is left is a geometric series, with the ratio of the last two corrections.
            if sweep > 1 and ((size**2 < 0.1 * (last - size)) | (size < 0.01)).all():
                return float(_size(_SERIES[-1:] @ flat, allowed).max()), sweep
            last = size
        return np.inf, sweep


def _size(values: Array, allowed: Array, work: Array | None = None) -> Array:
    """Return each start's root mean square of the rows of `values` over what is `allowed`."""
    shares = np.multiply(values, 1 / allowed.ravel(), out=work).reshape(-1, allowed.shape[1])
    return np.sqrt(np.einsum("ij,ij->j", shares, shares) / len(shares))
