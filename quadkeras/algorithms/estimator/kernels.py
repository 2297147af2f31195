"""RK4 over many windows at once, with the exact derivatives of its steps, compiled by XLA.

XLA compiles anew for each shape. So a kernel has one shape for a layout: `_LANES` windows by a
number of steps, of which a call uses as many as it needs. Any data, horizon or class then reuses
it. Only n × n matrices are carried through the loops. Their products with the wide derivative by
all coefficients are left to BLAS, which on a CPU takes a third of XLA's time for them.

The derivatives are those of the discrete steps: Bock's internal numerical differentiation.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.fitting.windows import Windows
from quadkeras.systems.driven import System, layout_of, midway
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import term_factors
from quadkeras.utils.typing import Array, Tensor

_LANES = 32
# About the most numbers that one call returns, so that they stay in the cache.
_RETURNED = 2**18
# Stage s is taken at x + NODES[s] h k[s − 1], with the drives of the step's start, middle or end.
_NODES, _WEIGHTS, _DRIVES = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6), [0, 1, 1, 2]


def paths(system: System, windows: Windows, dtype: str = "float64") -> Array:
    """The states `(windows, legs, n)` at the end of each leg."""
    (count, _, each), kernel = windows.steps.shape, _kernel(_form(system), dtype)
    groups = (kernel.run(system, windows.pick(rows)) for rows in _groups(count))
    ends = [np.concatenate([x for _, (x,) in pieces])[each - 1 :: each] for pieces in groups]
    return np.moveaxis(np.concatenate(ends, axis=2), 2, 0)[:count].astype(np.float64)


def accurate_step(system: System, x: Array, error: float) -> float:
    """An RK4 step that is stable at the states `x`, and adds little to a relative `error`."""
    free = midway(system)
    stable = 1.5 / max(np.abs(np.linalg.eigvals(free.jacobian(x))).max(), 3.0)

    def step(x: Array, h: float) -> Array:
        slope = end = 0 * x
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            slope = free.rhs(x + node * h * slope)
            end = end + weight * h * slope
        return x + end

    gap = step(x, stable) - step(step(x, stable / 2), stable / 2)
    drift = np.nan_to_num(np.sqrt(np.mean(np.sum(gap**2, axis=1))) / stable, nan=np.inf)
    # The drift in a unit of time falls with the step's fourth power.
    return float(stable * np.clip((error / 20 / (drift + 1e-300)) ** 0.25, 0.05, 1))


def sensitivities(
    system: System, windows: Windows, columns: Array | slice, dtype: str, wide: str
) -> Iterator[tuple[slice, int, Array, Array]]:
    """For groups of windows, leg by leg: the derivatives of `paths` at that leg.

    They are `(windows, n, n)` by the starts, and `(windows, n, k)` by the flattened coefficients
    in `columns`. The second has the precision `wide`. It is touched once a leg, which is what makes
    long windows cheap.
    """
    (count, _, each), n, kernel = windows.steps.shape, system.n, _kernel(_form(system), dtype)
    for rows in _groups(count):
        done, used = 0, rows.stop - rows.start
        for ends, found in kernel.run(system, windows.pick(rows), derived=True):
            flows, by_slopes, features = (a.swapaxes(0, 1)[:used] for a in found)
            by_slopes, features = (a.astype(wide, copy=False) for a in (by_slopes, features))
            for first, last in pairwise([0, *ends]):
                stages = slice(4 * first, 4 * last)
                direct = by_slopes[:, stages].mT @ features[:, stages]
                flow, direct = flows[:, first], direct.reshape(used, n, -1)[..., columns]
                if not done:
                    by_start, by_terms = flow, direct
                else:
                    direct += flow.astype(wide) @ by_terms
                    by_start, by_terms = flow @ by_start, direct
                if not (done := done + last - first) % each:
                    yield rows, done // each - 1, by_start, by_terms


class _Kernel:
    """The compiled loops for one layout. Inside, the lanes are the last axis."""

    def __init__(self, layout: Layout, dtype: str) -> None:
        n, factors, self.layout, self.dtype = layout.n, term_factors(layout), layout, dtype
        self.steps = int(np.clip(_RETURNED // (_LANES * (5 * n * n + 4 * layout.size)), 16, 64))
        # Each term's factors, as places in (1, x, drives).
        most = max(map(len, factors))
        self.factors = np.array([[k + 1 for k in f] + [0] * (most - len(f)) for f in factors]).T
        self.concrete: dict[Any, Any] = {}

    def compiled(self, loop: Any, *given: Tensor) -> Any:
        """`loop(*given)` under XLA. A concrete function is called in half the time."""
        if loop not in self.concrete:
            traced = tf.function(loop, jit_compile=True, autograph=False)
            self.concrete[loop] = traced.get_concrete_function(*given)
        return self.concrete[loop](*given)

    @cached_property
    def rates(self) -> tuple[Array, Array]:
        """The terms that the Jacobian is linear in, and each term's derivatives in them."""
        layout, n = self.layout, self.layout.n
        used = np.flatnonzero(layout.degrees.sum(axis=0) < 2)
        rates = (layout.feature_rate(np.zeros((n, n)), axis) for axis in np.eye(n))
        return used, np.array([np.kron(np.eye(layout.blocks), rate)[:, used] for rate in rates])

    def run(
        self, system: System, windows: Windows, derived: bool = False
    ) -> Iterator[tuple[Array, list[Array]]]:
        """For each call on up to `_LANES` windows: where its legs end, and its results.

        A leg that goes on in the next call counts as two.
        """
        (count, legs, each), table = windows.steps.shape, system.coefficients
        total, drives = legs * each, windows.drives[:, :, :, _DRIVES]
        steps = np.zeros((total + -total % self.steps, 1 + 4 * drives.shape[-1], _LANES))
        steps[:total, 0, :count] = windows.steps.reshape(count, total).T
        steps[:total, 1:, :count] = drives.reshape(count, total, -1).transpose(1, 2, 0)
        x = np.pad(windows.starts.T, ((0, 0), (0, _LANES - count)))
        if derived:
            bends = self._tensor(
                np.tensordot(table, self.rates[1], (1, 1)).reshape(len(x) ** 2, -1)
            )
        x, table = self._tensor(x), self._tensor(table)
        for first in range(0, total, self.steps):
            used, piece = min(self.steps, total - first), self._tensor(steps[first:][: self.steps])
            clock = tf.constant(np.array([used, first, each], np.int32))
            x, ends, tape = self.compiled(self._forward, table, piece, clock, x)
            found = self.compiled(self._backward, bends, piece, clock, tape) if derived else [ends]
            views = [np.asarray(memoryview(part))[: None if derived else used] for part in found]
            yield np.append(np.arange(each - first % each, used, each), used), views

    def _forward(self, table: Tensor, steps: Tensor, clock: Tensor, x: Tensor) -> Any:
        """The last state, that after each step, and a tape of those at each stage."""

        def step(k: Tensor, x: Tensor, ends: Any, tape: Any) -> Any:
            # As a loop, the stages compile sooner than four copies do.
            def stage(s: Tensor, slope: Tensor, end: Tensor, tape: Any) -> Any:
                (node, weight), h = self._tableau(s), steps[k, 0]
                y = x + node * h * slope
                slope = _product(table, self._features(y, steps[k], s))
                return s + 1, slope, end + weight * h * slope, tape.write(4 * k + s, y)

            *_, end, tape = tf.while_loop(lambda s, *_: s < 4, stage, (0, 0 * x, x, tape))
            return k + 1, end, ends.write(k, end), tape

        first = 0, x, self._list(1, *x.shape), self._list(4, *x.shape)
        _, x, ends, tape = tf.while_loop(lambda k, *_: k < clock[0], step, first)
        return x, ends.stack(), tape.stack()

    def _backward(self, bends: Tensor, steps: Tensor, clock: Tensor, tape: Tensor) -> Any:
        """The derivatives of a leg's end by each step's start and each stage's slope; the terms."""
        n, (count, before, each) = self.layout.n, tf.unstack(clock)
        identity = self._tensor(np.eye(n)[..., None] * np.ones(_LANES))

        def step(k: Tensor, after: Tensor, flows: Any, *kept: Any) -> Any:
            after = tf.where((before + k + 1) % each == 0, identity, after)

            def stage(s: Tensor, carried: Tensor, flow: Tensor, by_slopes: Any, terms: Any) -> Any:
                (node, weight), at = self._tableau(s), 4 * k + s
                features = self._features(tape[at], steps[k], s)
                jacobian = tf.reshape(
                    _product(bends, tf.gather(features, self.rates[0])), (n, n, -1)
                )
                by_slope = steps[k, 0] * (weight * after + carried)
                through = tf.add_n([by_slope[:, j, None] * jacobian[j] for j in range(n)])
                kept = by_slopes.write(at, _turned(tf.reshape(by_slope, (n * n, -1))))
                return (
                    s - 1,
                    node * through,
                    flow + through,
                    kept,
                    terms.write(at, _turned(features)),
                )

            _, _, flow, *kept = tf.while_loop(
                lambda s, *_: s >= 0, stage, (3, 0 * after, after, *kept)
            )
            return k - 1, flow, flows.write(k, _turned(flow)), *kept

        lists = (1, _LANES, n, n), (4, _LANES, n * n), (4, _LANES, self.layout.size)
        last = count - 1, identity, *(self._list(*shape) for shape in lists)
        return [each.stack() for each in tf.while_loop(lambda k, *_: k >= 0, step, last)[2:]]

    def _features(self, x: Tensor, step: Tensor, stage: Tensor) -> Tensor:
        drives = tf.reshape(step[1:], (4, -1, _LANES))[stage]
        values = tf.concat([tf.ones_like(x[:1]), x, drives], 0)
        return reduce(tf.multiply, [tf.gather(values, places) for places in self.factors])

    def _tableau(self, stage: Tensor) -> tuple[Tensor, Tensor]:
        return self._tensor(_NODES)[stage], self._tensor(_WEIGHTS)[stage]

    def _list(self, per_step: int, *shape: int) -> Any:
        return tf.TensorArray(self.dtype, per_step * self.steps, element_shape=shape)

    def _tensor(self, values: Any) -> Tensor:
        return tf.constant(np.asarray(values, self.dtype))


_kernel = cache(_Kernel)


def _turned(values: Tensor) -> Tensor:
    """With the lanes first, as BLAS takes a batch."""
    return tf.transpose(values, np.roll(range(values.shape.rank), 1))


def _groups(count: int) -> list[slice]:
    return [slice(first, min(first + _LANES, count)) for first in range(0, count, _LANES)]


def _form(system: System) -> Layout:
    """The layout without its ranges, which no kernel depends on."""
    layout, unit = layout_of(system), ((0.0, 1.0),)
    return replace(
        layout, inputs=unit * len(layout.inputs), parameters=unit * len(layout.parameters)
    )


def _product(matrix: Tensor, lanes: Tensor) -> Tensor:
    """`matrix @ lanes`. XLA would hand even so small a product to a pool of threads, and wait."""
    return tf.reduce_sum(matrix[:, :, None] * lanes, axis=1)
