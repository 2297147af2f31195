"""A system's flow over short intervals, with its derivative by the start."""

from functools import partial

import numpy as np

from quadkeras.systems.driven import System
from quadkeras.systems.expressions.domains import has_jumps
from quadkeras.systems.field import Evaluator
from quadkeras.systems.rk4 import DRIVE_PLACES, rk4_step
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# A step times the fastest rate: what RK4 aims at, and the most at which it is still stable.
_ACCURATE = 0.3
_STABLE = 2.0
# The substeps of an interval: the most by RK4, and those by the exponential method.
_MOST_STEPS = 128
_STIFF_STEPS = 24
# The Jacobian does not show a jump in the rates that lies ahead, so there are at least so many.
_STEPS_OVER_JUMPS = 8
# A matrix with larger entries has no exponential in float64.
_HUGE = 1e30


class Flow:
    """Steps `z = (x − mean) / scale` by RK4, with as many substeps as the Jacobian asks for.

    Where that would be too many, it takes exponential Rosenbrock–Euler steps (Hochbruck, Ostermann
    and Schweitzer, SIAM J. Numer. Anal. 47, 2009), which are stable at any length.

    Args:
        system: one without parameters.
        signal: its inputs, which must not jump or bend within an interval.
        mean: with `scale`, the units of `z`.
        scale: see `mean`.
        linear: a square matrix, where `z` has further states after the system's, such as loads.
            Then `linear @ z` is added to `z'`.
    """

    def __init__(
        self,
        system: System,
        signal: Signal | None,
        mean: Array,
        scale: Array,
        linear: Array | None = None,
    ) -> None:
        field = system._field
        if field.library.allows_shifts:  # Terms about the mean cancel the least.
            field = field.about(mean - field.origin)
        self.signal = signal
        self._mean = mean - field.origin
        self._scale = scale
        self._linear = linear
        self._has_jumps = has_jumps(field.library.functions)
        ratios = (scale / scale[:, None]).reshape(-1, 1)
        derivatives = field.library.derivatives.library
        self._rates = Evaluator(field.library, field.coefficients / scale[:, None])
        self._jacobian = Evaluator(derivatives, field.jacobian_coefficients * ratios)

    def __call__(self, z: Array, times: Array) -> tuple[Array, Array]:
        """Advance `m` starts, each over one of `m` intervals in a row.

        Args:
            z: the starts, `(m, ..., n)`.
            times: the intervals' edges, `(m + 1,)`.

        Returns:
            The ends `(m, ..., n)`, and their derivatives `(m, ..., n, n)` by the starts. They are
            not finite where the system diverges.
        """
        n = z.shape[-1]
        spans = np.repeat([times[:-1], times[1:]], z[0].size // n, axis=1)
        ends, derivatives = self._over(z.reshape(-1, n), spans)
        return ends.reshape(z.shape), derivatives.reshape(*z.shape, n)

    def _over(self, z: Array, spans: Array) -> tuple[Array, Array]:
        """Advance the starts `(m, n)`, each between its own two times of the `spans` `(2, m)`."""
        m, n = z.shape
        if self._rates.states.shape[1:] != (m,):
            self._rates.resize((m,))
            self._jacobian.resize((m,))
        # The state and its derivative advance together, as `W = [z | ∂z/∂start]`.
        start = np.concatenate([z[..., None], np.broadcast_to(np.eye(n), (m, n, n))], axis=2)
        lengths = (spans[1] - spans[0])[:, None, None]
        first_inputs, _, last_inputs = self._inputs(spans, 1)
        stiffness = self._stiffness(z, first_inputs, lengths)
        # A function may vary faster than the states do.
        count = 4 if self.signal is not None and self.signal.function else 1
        if self._has_jumps:
            count = _STEPS_OVER_JUMPS
        while stiffness < _STABLE * _MOST_STEPS:
            count = min(max(int(stiffness / _ACCURATE) + 1, count), _MOST_STEPS)
            W = self._runge_kutta(start, self._inputs(spans, count), lengths / count)
            # The rates may have grown on the way.
            allowed = _STABLE if count == _MOST_STEPS else 2 * _ACCURATE
            if self._stiffness(W[..., 0], last_inputs, lengths) < allowed * count:
                return W[..., 0], W[..., 1:]
            if count == _MOST_STEPS:
                break
            count *= 4
        W = self._exponential(start, self._inputs(spans, _STIFF_STEPS), lengths / _STIFF_STEPS)
        return W[..., 0], W[..., 1:]

    def _inputs(self, spans: Array, count: int) -> Array:
        """Return the inputs `(2 count + 1, m, k)` at each half of `count` substeps."""
        if self.signal is None:
            return np.empty((2 * count + 1, spans.shape[1], 0))
        inputs = self.signal(np.linspace(spans[0], spans[1], 2 * count + 1), left=True)
        inputs[0] = self.signal(spans[0])
        return inputs

    def _linearised(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        """Return the rates `(m, n)` and the Jacobians `(m, n, n)` at the states `z`."""
        if self._linear is None:
            return self._of_system(z, inputs)
        n = len(self._scale)
        own_rates, own_jacobians = self._of_system(z[:, :n], inputs)
        rates = z @ self._linear.T
        rates[:, :n] += own_rates
        jacobians = np.tile(self._linear, (len(z), 1, 1))
        jacobians[:, :n, :n] += own_jacobians
        return rates, jacobians

    def _of_system(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        """Do as `_linearised`, for the system's own states and terms."""
        m, n = z.shape
        y = (self._mean + self._scale * z).T
        for evaluator in (self._rates, self._jacobian):
            evaluator.states[:] = y
            evaluator.drives[:] = inputs.T
        rates = self._rates.evaluate(np.empty((n, m))).T
        jacobians = self._jacobian.evaluate(np.empty((n * n, m))).T
        return rates, np.ascontiguousarray(jacobians).reshape(m, n, n)

    def _stiffness(self, z: Array, inputs: Array, lengths: Array) -> float:
        """Return a bound on the fastest rate times the interval."""
        J = self._linearised(z, inputs)[1] * lengths
        return float(abs(J @ J).sum(axis=2).max() ** 0.5)

    def _runge_kutta(self, W: Array, inputs: Array, h: Array) -> Array:
        for first in range(0, len(inputs) - 1, 2):
            W = rk4_step(partial(self._variational_rates, inputs[first : first + 3]), W, h)
        return W

    def _variational_rates(self, inputs: Array, W: Array, stage: int) -> Array:
        """Return `W'` at a stage of a step that has these `inputs` at its start, middle and end."""
        rates, jacobians = self._linearised(W[..., 0], inputs[DRIVE_PLACES[stage]])
        slopes = jacobians @ W
        slopes[..., 0] = rates
        return slopes

    def _exponential(self, W: Array, inputs: Array, h: Array) -> Array:
        from scipy.linalg import expm  # It is slow to load.

        z = W[..., 0]
        derivative = W[..., 1:]
        m, n = z.shape
        # The exponential of `[[J, f], [0, 0]]` holds the flow of the linearised system.
        block = np.zeros((m, n + 1, n + 1))
        for middle in inputs[1::2]:
            block[:, :n, n], block[:, :n, :n] = self._linearised(z, middle)
            lost = ~(abs(h * block).max(axis=(1, 2), keepdims=True) < _HUGE)
            flow = np.where(lost, np.nan, expm(np.where(lost, 0.0, h * block)))
            z = z + flow[:, :n, n]
            derivative = flow[:, :n, :n] @ derivative
        return np.concatenate([z[..., None], derivative], axis=2)
