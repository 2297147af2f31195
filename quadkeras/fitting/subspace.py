"""The subspace start: a stable linear model of any order, with its inputs' dead times.

The poles and the output matrix come from regressing future outputs on the past (Van Overschee and
De Moor, "Subspace Identification for Linear Systems", 1996). All else enters a simulation linearly,
so least squares finds it, and leaves the error by which sampling steps and dead times are chosen.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from scipy.signal import lfilter

from quadkeras.fitting.frame import bounded
from quadkeras.fitting.runs import Run, Runs, typical_step
from quadkeras.fitting.starts import lyapunov
from quadkeras.systems.driven import System, system_from
from quadkeras.systems.terms import term_count
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Subspace:
    """How the start is sought.

    Attributes:
        rows: the least number of past samples, and of future ones.
        strides: tried between those samples, since slow motion hardly shows in close ones.
        fastest: rate, in radians a sample; `slowest` is in units of scaled time.
        delays: how many are tried, up to the share `latest` of a run. The best is then refined.
        worth: a dead time must cut the error to this share.
    """

    rows: int = 8
    strides: tuple[int, ...] = (1, 3, 9, 27)
    fastest: float = 2.0
    slowest: float = 1e-3
    delays: int = 10
    latest: float = 0.1
    worth: float = 0.9


_RULES = Subspace()


@dataclass(frozen=True, eq=False)
class Linear:
    """`x' = A x + G u`, `y = C x + D u + d`, with `error` a share of the motion."""

    error: float
    A: Array
    G: Array
    C: Array
    D: Array
    d: Array
    spread: Array  # the covariance of its states
    delay: Array

    def system(self, run: Run) -> System:
        """In the layout of `run`, with `y − D u` as its first states, and a `Q` that proves it."""
        (r, n), layout = self.C.shape, run.padded(len(self.A)).layout
        values, vectors = np.linalg.eigh(self.spread)
        root = vectors * np.sqrt(np.maximum(values, 1e-6 * values[-1]))
        # In y = T x the Lyapunov function is ‖y‖², and the hidden states lie across the measured.
        T = np.linalg.cholesky(lyapunov(np.linalg.solve(root, self.A @ root))).T @ np.linalg.inv(
            root
        )
        left, sizes, rows = np.linalg.svd(self.C @ np.linalg.inv(T))
        seen = left * np.maximum(sizes, 1e-2 * sizes[0])
        to = linalg.block_diag(seen, sizes[0] * np.eye(n - r))
        A, center = (
            to @ rows @ T @ self.A @ np.linalg.inv(to @ rows @ T),
            np.pad(self.d, (0, n - r)),
        )
        table = np.zeros((n, layout.size))
        table[:, 0], table[:, 1 : n + 1] = -A @ center, A
        table[:, term_count(n) :][:, : self.G.shape[1]] = to @ rows @ T @ self.G
        return system_from(table, layout, Q=bounded(np.linalg.inv(to @ to.T)), center=center)


def linear_start(runs: Runs, n: int, late: bool = True) -> Linear:
    """The best linear model of `n` states found for scaled `runs`; if `late`, with delays."""
    step = typical_step(runs)
    grids = [_even(run, step) for run in runs if len(run) > 2]
    lags = np.zeros(grids[0][1].shape[1], int)
    longest = max(len(y) for y, _ in grids)

    def fitted(lags: Array, strides: tuple[int, ...]) -> tuple[Linear, int]:
        acting = [(y, _delayed(u, lags)) for y, u in grids]
        found = [
            (_simulated(acting, *poles, step), s)
            for s in strides
            if (poles := _poles(acting, n, s, step))
        ]
        if not found:
            raise ArithmeticError(f"the runs are too short for a linear model of {n} states")
        return min(found, key=lambda pair: pair[0].error)

    (best, stride), most = fitted(lags, _RULES.strides), int(_RULES.latest * longest)
    for axis in np.eye(len(lags), dtype=int) if most and late else ():
        tried = {0: best}
        for lag in np.unique(np.geomspace(1, most, _RULES.delays).round().astype(int)):
            tried[lag] = fitted(lags + lag * axis, (stride,))[0]
        for share in (0.3, 0.15, 0.07, 0.0):
            at = min(tried, key=lambda lag: tried[lag].error)
            for lag in {max(at + way * max(int(share * at), 1), 0) for way in (-1, 1)} - set(tried):
                tried[lag] = fitted(lags + lag * axis, (stride,))[0]
        at = min(tried, key=lambda lag: tried[lag].error)
        if tried[at].error < _RULES.worth * best.error:
            best, lags = tried[at], lags + at * axis
    clock_step = np.median(np.concatenate([np.diff(run.clock) for run in runs]))
    return replace(best, delay=lags * clock_step)


def _even(run: Run, step: float) -> tuple[Array, Array]:
    """The outputs at even steps, with gaps bridged, and the inputs' means over those steps."""
    t = run.t[0] + step * np.arange(min(int((run.t[-1] - run.t[0]) / step + 1.5), 4 * len(run)))
    seen = np.isfinite(run.guess)
    y = [
        np.interp(t, run.t[k], x[k]) if k.any() else 0 * t
        for x, k in zip(run.guess.T, seen.T, strict=True)
    ]
    middles = replace(run, t=t, clock=np.interp(t + step / 2, run.t, run.clock))
    return np.transpose(y), middles.inputs


def _delayed(u: Array, lags: Array) -> Array:
    return np.take_along_axis(u, np.maximum(np.arange(len(u))[:, None] - lags, 0), axis=0)


def _poles(
    grids: list[tuple[Array, Array]], n: int, stride: int, step: float
) -> tuple[Array, Array] | None:
    """`A` and `C`, from samples that are `stride` apart; None if there are too few of those."""
    r, k = (part.shape[1] for part in grids[0])
    rows = min(max(_RULES.rows, 2 * n), max(len(y) for y, _ in grids) // (4 * stride))
    if r * (rows - 1) < n:
        return None
    means = [
        sliding_window_view(np.hstack(g), stride, 0).mean(-1)
        for g in grids
        if len(g[0]) >= 3 * rows * stride
    ]
    span = (2 * rows - 1) * stride + 1
    blocks = np.concatenate([sliding_window_view(z, span, 0)[..., ::stride].mT for z in means])
    past, future = (blocks[:, part] for part in (slice(rows), slice(rows, None)))
    past, known = past.reshape(len(past), -1), future[..., r:].reshape(len(past), rows * k)
    both = np.column_stack([past, future[..., :r].reshape(len(past), -1)])
    # What the future inputs and a constant explain says nothing of the state.
    known = np.column_stack([known, np.ones(len(known))])
    both = both - known @ _least_squares(known, both)
    past, future = np.hsplit(both, [past.shape[1]])
    foreseen = past @ _least_squares(past, future)
    values, vectors = np.linalg.eigh(foreseen.T @ foreseen)
    observability = vectors[:, -n:] * np.maximum(values[-n:], 1e-14 * values[-1] + 1e-300) ** 0.25
    roots, modes = np.linalg.eig(np.linalg.lstsq(observability[:-r], observability[r:])[0])
    # No flow turns half a circle between samples, and none may grow or be too fast to see.
    rates = np.log(np.where(roots.imag == 0, abs(roots), roots) + 1e-9 + 0j) / (stride * step)
    rates *= np.minimum(_RULES.fastest / step / (abs(rates) + 1e-300), 1)
    rates = -np.maximum(abs(rates.real), _RULES.slowest) + 1j * rates.imag
    return (modes * rates @ np.linalg.pinv(modes)).real, observability[:r]


def _simulated(grids: list[tuple[Array, Array]], A: Array, C: Array, step: float) -> Linear:
    """The model with this `A` and `C` whose simulations err least."""
    (r, n), k = C.shape, grids[0][1].shape[1]
    rates, modes = np.linalg.eig(A + 0j)
    roots, inverse = np.exp(rates * step), np.linalg.pinv(modes)
    columns, targets, responses = [], [], []
    for y, u in grids:
        # The states for each entry of G, and for each entry of the run's start.
        forced = [
            lfilter([0, (z - 1) / a], [1, -z], u, axis=0) for z, a in zip(roots, rates, strict=True)
        ]
        parts = np.array(forced), (roots[:, None] ** np.arange(len(y)))[..., None]
        by_G, by_start = (
            np.tensordot(modes[:, None] * inverse.T, part, 1)
            .real.transpose(2, 0, 1, 3)
            .reshape(len(y), n, -1)
            for part in parts
        )
        now = np.column_stack([(u + _delayed(u, np.ones(k, int))) / 2, np.ones(len(y))])
        direct = (np.eye(r)[:, :, None] * now[:, None, None]).reshape(len(y), r, -1)
        both = np.concatenate([C @ by_G, direct, y[..., None]], axis=2).reshape(len(y) * r, -1)
        own = (C @ by_start).reshape(len(both), n)
        starts = _least_squares(own, both)
        columns.append(both - own @ starts)
        targets.append(y - y.mean(axis=0))
        responses.append((by_G, by_start, starts))
    table = np.concatenate(columns)
    found = _least_squares(table[:, :-1], table[:, -1])
    states = np.concatenate(
        [
            by_G @ found[: n * k] + by_start @ (x[:, -1] - x[:, :-1] @ found)
            for by_G, by_start, x in responses
        ]
    )
    error = np.linalg.norm(table[:, :-1] @ found - table[:, -1]) / np.linalg.norm(
        np.concatenate(targets)
    )
    feeds, spread = found[n * k :].reshape(r, k + 1), np.atleast_2d(np.cov(states.T))
    G = found[: n * k].reshape(n, k)
    return Linear(float(error), A, G, C, feeds[:, :k], feeds[:, k], spread, np.zeros(k))


def _least_squares(features: Array, targets: Array) -> Array:
    """With a trace of a ridge, which settles what the data leave open."""
    gram = features.T @ features
    return np.linalg.solve(gram + np.diag(1e-9 * np.diag(gram) + 1e-30), features.T @ targets)
