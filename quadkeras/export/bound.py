"""A lossless proof as a bound on steps, for every input and parameter that it covers.

With its drives held, a driven system is a plain one that obeys the same proof. So the step of
`layers.stepping.splitting`, with the drives held at each substep's middle, keeps that proof too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.export import stepping
from quadkeras.export.precision import REACH, below, rounded, where
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.stepping import DIVERGED, Interval, Stepping, integrated
from quadkeras.layers.stepping.splitting import (
    Split,
    advance,
    largest,
    length,
    pivoted,
    repeat,
    resized,
    split,
    whitened,
)
from quadkeras.systems import terms
from quadkeras.utils.typing import Array, Tensor

# A substep times the fastest rate, up to which RK4 is stable.
STABLE = 2.5


class Bound(Stepping):
    """Steps that keep `proof`, in the coordinates `u`, in which `√V` is a state's length.

    A `drive` is `(batch, inputs and then parameters)`, or None for a plain system.
    """

    def __init__(
        self,
        model: Snapshot,
        dtype: tf.DType,
        substeps: int | None,
        proof: Certificate,
        portable: bool,
    ) -> None:
        super().__init__(model, dtype, substeps)
        assert proof.Q is not None and proof.center is not None
        self.conserved = proof.kind == "conserved"
        self.varies = bool(self.layout.inputs) and model.interpolation != "hold"
        self.solve = eliminated if portable else pivoted
        Q = tf.constant(proof.Q * np.outer(model.scale, model.scale))
        center = (proof.center - model.offset) / model.scale
        found = [whitened(tf.constant(table), Q, center) for table in _tables(model)]
        splits = [split(field, not proof.level, not self.conserved) for field, _, _ in found]
        A, b, J, S = (rounded(np.concatenate(part), dtype) for part in zip(*splits, strict=True))
        # The inputs add nothing to the quadratic term.
        S = S[:: 1 + len(self.layout.inputs)]
        self.terms = Split(A if A.any() else None, b if b.any() else None, J, S)
        self.C, self.inverse, self.center = (rounded(v, dtype) for v in (*found[0][1:], center))
        self.radius = rounded(np.sqrt(proof.level or 0.0), dtype)
        self.input_bound = rounded(np.array(proof.input_bound or ()), dtype)
        self.low, self.high = rounded(np.reshape(self.layout.parameters, (-1, 2)).T, dtype)

    def inward(self, w: Tensor) -> Tensor:
        return (w - self.center) @ self.C

    def size(self, w: Tensor) -> Tensor:
        return length(self.inward(w))

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        dt, (covered, radius) = span.dt, self.cover(span.ends)
        if self.substeps is not None and not span.ends:
            end, left, fault, needed = w, dt, tf.zeros_like(dt), 1
        else:
            end, left, fault = integrated(span.rates(self.rates), w, dt, self.substeps, covered)
            if self.substeps is not None:
                # RK4 is the more accurate, and the only choice for drives that are not covered.
                rate = self.rate(span.drive(dt / 2), tf.maximum(size, self.size(end)))
                stable = (fault < 1) & (dt * rate < STABLE * self.substeps)
                end, left = tf.where(stable | ~covered, end, w), tf.where(stable, left, dt)
            left, fault = where(covered, left), where(~covered, fault)
            needed = tf.cast(tf.reduce_max(left) > 0, w.dtype)

        def late_drive(t: Tensor) -> Tensor:
            return where(left > 0, span.drive(dt - left + t)) if span.ends else None

        near, count = self.inward(end), self.substeps or stepping.FALLBACK_STEPS
        u = tf.where(left > 0, self.advance(near, left, count, needed, late_drive), near)
        # The true solution obeys this bound, so imposing it adds no error in V's norm.
        found = length(u)
        wanted = size if self.conserved else tf.minimum(found, tf.maximum(size, radius))
        wanted = tf.where(covered, wanted, found)
        kept = resized(u, found, wanted)
        # As a correction, so that a far centre does not round small states away.
        near_end, far_end = end + (kept - u) @ self.inverse, self.center + kept @ self.inverse
        end = tf.where(dt > 0, tf.where(left > 0, far_end, near_end), w)
        finite = below(near) & below(u) & below(size)
        return end, wanted, tf.where(finite, fault, tf.constant(DIVERGED, w.dtype))

    def cover(self, ends: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """Which samples the proof covers between the drives `ends`, and their set's radius.

        Without bilinear terms, inputs of `s > 1` times the bound have a set of `s` times the
        radius. For `V'` is then that of the proof at `u / s`, with a share of the constant term
        left out; and since the bound is symmetric, that term cannot have helped.
        """
        k, covered, radius = len(self.input_bound), tf.constant([[True]]), self.radius
        for drive in ends:
            if k:
                sizes = tf.abs(drive[:, :k])
                proven = largest(sizes - self.input_bound) <= 0
                covered &= proven if self.layout.bilinear else below(sizes, REACH[drive.dtype])
                if self.radius:
                    radius = tf.maximum(radius, largest(sizes / self.input_bound) * self.radius)
            if self.layout.parameters:
                p = drive[:, k:]
                covered &= largest(tf.maximum(self.low - p, p - self.high)) <= 0
        return covered, radius

    def parts(self, drive: Tensor) -> Split:
        """The split of each sample's system."""
        if drive is None:
            return Split(*(None if part is None else tf.constant(part) for part in self.terms))
        k, padded = len(self.input_bound), tf.pad(drive, [[0, 0], [1, 0]], constant_values=1)
        weights = _with_parameters(padded[:, : k + 1], drive, k)

        def mixed(part: Array | None, weights: Tensor) -> Tensor:
            if part is None or len(part) == 1:
                return part if part is None else tf.constant(part)
            return tf.reshape(weights @ part.reshape(len(part), -1), (-1, *part.shape[1:]))

        A, b, J = (mixed(part, weights) for part in self.terms[:3])
        return Split(A, b, J, mixed(self.terms.S, _with_parameters(padded[:, :1], drive, k)))

    def rate(self, drive: Tensor, size: Tensor) -> Tensor:
        """A bound on the Jacobian's norm, at states of this `size`."""
        (A, _, J, S), n = self.parts(drive), self.layout.n
        linear = J if A is None else J + tf.reshape(A, (-1, n * n))
        return length(linear) + 2 * size * length(tf.reshape(S, (-1, n**3)))

    def advance(
        self, u: Tensor, dt: Tensor, count: int, needed: Any, drive_at: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """`u` after `dt` `(batch, 1)` in `count` bounded steps, or in none if `needed` is 0."""
        h, (outer, inner) = dt / count, (count, 1) if self.varies else (1, count)

        def held(k: Tensor, u: Tensor) -> tuple[Tensor]:
            return (advance(self.parts(drive_at((k + 0.5) * h)), u, h, inner, self.solve),)

        return repeat(needed * outer, held, u)[0]


def eliminated(M: Tensor, b: Tensor) -> Tensor:
    """Gauss–Jordan, as ONNX and LiteRT have no solver. For `I − skew`, no pivot is below 1."""
    n = b.shape[1]

    def eliminate(k: Tensor, M: Tensor) -> tuple[Tensor]:
        at, eye = tf.reshape(tf.cast(k, tf.int32), [1]), np.eye(n, dtype=b.dtype.as_numpy_dtype)
        row, unit = tf.gather(M, at, axis=1), tf.gather(eye, at, axis=1)
        pivot = tf.maximum(tf.gather(row, at, axis=2), 1)
        return (M - (tf.gather(M, at, axis=2) - unit) * (row / pivot),)

    return tf.gather(repeat(n, eliminate, tf.concat([M, tf.expand_dims(b, 2)], 2))[0], n, axis=2)


def _with_parameters(block: Tensor, drive: Tensor, k: int) -> Tensor:
    """Return `block` times each product of distinct parameters, which follow `k` inputs."""
    for index in range(k, drive.shape[1]):
        block = tf.concat([block, block * drive[:, index : index + 1]], axis=1)
    return block


def _tables(model: Snapshot) -> list[Array]:
    """Return for each block a plain table of its free terms, and one for a unit of each input."""
    layout = model.layout
    count = terms.term_count(layout.n)
    tables = []
    for block in np.split(model.table, layout.blocks, axis=1):
        operators = terms.QuadraticOperators.of(block, len(layout.inputs))
        tables.append(block[:, :count])
        for push, bilinear in zip(operators.G.T, operators.N, strict=True):
            no_products = np.zeros((layout.n, count - layout.n - 1))
            tables.append(np.column_stack([push, bilinear, no_products]))
    return tables
