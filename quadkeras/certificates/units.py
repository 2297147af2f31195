"""Units in which a system's terms are of one size, so that a search is blind to the user's."""

import numpy as np

from quadkeras.certificates.enclosure import size
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array


def balanced(system: QuadraticSystem) -> tuple[QuadraticSystem, Array]:
    """The system that `scale * x` obeys, with operators of norm near 1, and `scale`."""
    n = system.n
    A, H = np.abs(system.A), np.abs(system.H).reshape(n, n, n)
    scale = _fit_logarithms(A, H)
    # Tiny terms sway that fit as much as large ones. Evening out what flows into and out of each
    # state corrects it, and the floor stops a one-way coupling from being scaled away.
    for _ in range(12):
        a, h = A * np.outer(scale, 1 / scale), H * scale[:, None, None] / np.outer(scale, scale)
        a, h = (np.square(term / (size(term) or 1.0)) for term in (a, h))
        floor, h = 1e-3 / n, h.sum(axis=2)
        scale = scale * (((a + h).sum(axis=0) + floor) / ((a + h).sum(axis=1) + floor)) ** 0.2
    rate = size(A * np.outer(scale, 1 / scale))
    bend = size(H * scale[:, None, None] / np.outer(scale, scale))
    rate = max(rate, np.sqrt(bend * size(scale * system.B))) or bend or 1.0
    scale = scale * (bend / rate or 1.0)
    return transform(system, scale, time_scale=rate), scale


def _fit_logarithms(A: Array, H: Array) -> Array:
    """The scales that bring the nonzero terms nearest to one size, which follow any new units."""
    n = len(A)
    normal, right = np.zeros((n + 1, n + 1)), np.zeros(n + 1)
    for operator in (A, H):
        where = np.nonzero(operator)
        logs = np.log(operator[where])
        # A term's logarithm gains its row's scale, and loses its factors' and that of time.
        unknowns = [(1, where[0]), *((-1, i) for i in where[1:]), (-1, np.full(len(logs), n))]
        for sign, i in unknowns:
            right -= sign * np.bincount(i, logs, n + 1)
            for other, j in unknowns:
                counts = np.bincount(i * (n + 1) + j, minlength=normal.size)
                normal += sign * other * counts.reshape(normal.shape)
    return np.exp(np.linalg.lstsq(normal, right, rcond=1e-11)[0][:n])
