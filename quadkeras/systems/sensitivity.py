"""A system's flow over short intervals, with its derivative by the start."""

import numpy as np

from quadkeras.systems.driven import DrivenSystem, System, midway
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# A step times the fastest rate: what RK4 aims at, and the most at which it is still stable.
_ACCURATE, _STABLE = 0.3, 2.0
_MOST_STEPS, _STIFF_STEPS = 128, 24


class Flow:
    """Steps `(z − mean) / scale` by RK4, with as many substeps as the Jacobian asks for.

    Where that would be too many, it takes exponential Rosenbrock–Euler steps (Hochbruck, Ostermann
    and Schweitzer, SIAM J. Numer. Anal. 47, 2009), which are stable at any length.

    Args:
        system: one without parameters.
        signal: its inputs, which must not jump or bend within an interval.
    """

    def __init__(self, system: System, signal: Signal | None, mean: Array, scale: Array) -> None:
        n, free, ratios = system.n, midway(system), scale / scale[:, None]
        self.signal = signal
        self.A, self.B = free.jacobian(mean) * ratios, free.rhs(mean) / scale
        self.H = (free.H.reshape(n, n, n) * ratios[..., None] * scale).reshape(-1, n).T
        if isinstance(system, DrivenSystem):
            self.G = (system.G.T + system.N @ mean) / scale
            self.N = (system.N * ratios).reshape(-1, n * n)

    def __call__(self, z: Array, times: Array) -> tuple[Array, Array]:
        """The ends `(m, n)` and Jacobians `(m, n, n)` of starts `z`, over `m` intervals in a row.

        They are not finite where the system diverges.
        """
        start = np.concatenate([z[..., None], np.zeros_like(z[..., None]) + np.eye(z.shape[1])], 2)
        ends = self._operators(times, 1)[0][[0, -1]]
        reach = self._reach(ends[0], z, times)
        # A function may vary faster than the states do.
        count = 4 if self.signal is not None and self.signal.function else 1
        while reach < _STABLE * _MOST_STEPS:
            count = min(max(int(reach / _ACCURATE) + 1, count), _MOST_STEPS)
            W = self._runge_kutta(start, times, count)
            # The rates may have grown on the way.
            if (after := self._reach(ends[1], W[..., 0], times)) < 2 * _ACCURATE * count or (
                count == _MOST_STEPS and after < _STABLE * count
            ):
                return W[..., 0], W[..., 1:]
            if count == _MOST_STEPS:
                break
            count *= 4
        W = self._exponential(start, times, _STIFF_STEPS)
        return W[..., 0], W[..., 1:]

    def _operators(self, times: Array, count: int) -> tuple[Array, Array]:
        """`A + Σ u N` and `B + G u` at each half step, as `(2 count + 1, m, ...)`."""
        ones = np.ones((2 * count + 1, 1, 1))
        if self.signal is None:
            return ones[..., None] * self.A, ones * self.B
        u = self.signal(np.linspace(times[:-1], times[1:], len(ones)), left=True)
        u[0] = self.signal(times[:-1])
        return self.A + (u @ self.N).reshape(*u.shape[:2], *self.A.shape), self.B + u @ self.G

    def _bend(self, z: Array) -> Array:
        return (z @ self.H).reshape(*z.shape, -1)

    def _reach(self, A: Array, z: Array, times: Array) -> float:
        """A bound on the fastest rate times the interval."""
        J = (A + 2 * self._bend(z)) * (times[1:] - times[:-1])[:, None, None]
        return float(abs(J @ J).sum(axis=2).max() ** 0.5)

    def _runge_kutta(self, W: Array, times: Array, count: int) -> Array:
        """Advance `W = [z | ∂z/∂start]`."""
        (A, B), h = self._operators(times, count), np.diff(times)[:, None, None] / count

        def rate(i: int, W: Array) -> Array:
            bent = self._bend(W[..., 0]) @ W
            slope = A[i] @ W + 2 * bent
            slope[..., 0] += B[i] - bent[..., 0]
            return h * slope

        for i in range(0, 2 * count, 2):
            a = rate(i, W)
            b = rate(i + 1, W + a / 2)
            c = rate(i + 1, W + b / 2)
            W = W + (a + 2 * (b + c) + rate(i + 2, W + c)) / 6
        return W

    def _exponential(self, W: Array, times: Array, count: int) -> Array:
        from scipy.linalg import expm  # It is slow to load.

        (A, B), h = self._operators(times, count), np.diff(times)[:, None, None] / count
        z, F, n = W[..., 0], W[..., 1:], W.shape[1]
        block = np.zeros((len(W), n + 1, n + 1))
        for i in range(1, 2 * count, 2):
            bend = self._bend(z)
            block[:, :n, :n] = A[i] + 2 * bend
            block[:, :n, n] = B[i] + ((A[i] + bend) @ z[..., None])[..., 0]
            lost = ~(abs(h * block).max(axis=(1, 2), keepdims=True) < 1e30)
            E = np.where(lost, np.nan, expm(np.where(lost, 0.0, h * block)))
            z, F = z + E[:, :n, n], E[:, :n, :n] @ F
        return np.concatenate([z[..., None], F], axis=2)
