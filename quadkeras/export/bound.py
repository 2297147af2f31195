"""A lossless proof as a bound on steps, for every input and parameter that it covers.

With its drives held, a driven system is a plain one that obeys the same proof. So the step of
`layers.stepping.splitting`, with the drives held at each substep's middle, keeps that proof too.
Bounded terms, such as `sin(x)`, are held likewise, at their values where the substep begins.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.certificates import Certificate
from quadkeras.certificates.wording import holds_at_any_time
from quadkeras.export import stepping
from quadkeras.export.precision import REACH, below, rounded, where
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.stepping import DIVERGED, Interval, Stepping, integrated
from quadkeras.layers.field import evaluate_formulas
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
from quadkeras.systems.bounded_terms import quadratic_view
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.utils.typing import Array, Tensor

# A substep times the fastest rate, up to which RK4 is stable.
STABLE = 2.5


class Bound(Stepping):
    """Steps that keep a proof with a quadratic `V`.

    RK4 goes as far as it can, the splitting step crosses the rest, and the end is then scaled back
    into the proof's bound. The last two work in the whitened coordinates `u`, in which `√V` is a
    state's length. A `drive` is `(batch, inputs and then parameters)`, or None if there are none.

    Args:
        model: what to export.
        dtype: the file's precision.
        substeps: a fixed number of them, or None for error control.
        proof: the certificate to keep.
        portable: whether to keep to the operations that ONNX and LiteRT have.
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
        view = quadratic_view(system_from(model.table, model.table_layout))
        assert view is not None
        self.functions = [model.table_layout.library.functions[k] for k in view.functions]
        self.input_count = len(layout_of(view.system).inputs)
        is_held = model.interpolation == "hold" and not self.layout.timed
        self.inputs_vary = bool(self.functions or (self.layout.inputs and not is_held))
        self.solve = eliminated if portable else pivoted

        Q = tf.constant(proof.Q * np.outer(model.scale, model.scale))
        center = (proof.center - model.offset) / model.scale
        splits = []
        for table in _tables(view.system):
            field, C, inverse = whitened(tf.constant(table), Q, center)
            splits.append(split(field, not proof.level, not self.conserved))
        self.terms = _stacked(splits, self.input_count, dtype)
        # These two depend on `Q` alone, so every table gave the same.
        self.C = rounded(C, dtype)
        self.inverse = rounded(inverse, dtype)
        self.center = rounded(center, dtype)

        self.radius = rounded(np.sqrt(proof.level or 0.0), dtype)
        self.input_bound = rounded(np.array(proof.input_bound or ()), dtype)
        self.is_time_free = holds_at_any_time(proof)
        parameter_ranges = np.reshape(self.layout.parameters, (-1, 2))
        self.lowest_parameters, self.highest_parameters = rounded(parameter_ranges.T, dtype)

    def inward(self, w: Tensor) -> Tensor:
        """Return the whitened coordinates `u` of the states `w`."""
        return (w - self.center) @ self.C

    def size(self, w: Tensor) -> Tensor:
        """Return `√V` as `(batch, 1)`."""
        return length(self.inward(w))

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        dt = span.dt
        covered, radius = self._coverage(span.ends)
        if self.substeps is not None and not (span.ends or self.functions):
            # With fixed substeps and no drives, the splitting step crosses the whole interval.
            reached = w
            time_left = dt
            fault = tf.zeros_like(dt)
            needed = 1
        else:
            reached, time_left, fault = self._runge_kutta(w, size, span, covered)
            needed = tf.cast(tf.reduce_max(time_left) > 0, w.dtype)

        def remaining_drive(t: Tensor) -> Tensor:
            if not span.ends:
                return None
            return where(time_left > 0, span.drive(dt - time_left + t))

        count = self.substeps or stepping.FALLBACK_STEPS
        u_reached = self.inward(reached)
        u_advanced = self.advance(u_reached, time_left, count, needed, remaining_drive)
        u = tf.where(time_left > 0, u_advanced, u_reached)

        # The true solution obeys this bound, so imposing it adds no error in V's norm.
        found_size = length(u)
        allowed_size = size if self.conserved else tf.minimum(found_size, tf.maximum(size, radius))
        new_size = tf.where(covered, allowed_size, found_size)
        u_bounded = resized(u, found_size, new_size)

        # RK4's end gets a correction, so that a far centre does not round small states away.
        end_by_rk4 = reached + (u_bounded - u) @ self.inverse
        end_by_splitting = self.center + u_bounded @ self.inverse
        end = tf.where(time_left > 0, end_by_splitting, end_by_rk4)
        end = tf.where(dt > 0, end, w)
        is_finite = below(u_reached) & below(u) & below(size)
        return end, new_size, tf.where(is_finite, fault, tf.constant(DIVERGED, w.dtype))

    def _runge_kutta(
        self, w: Tensor, size: Tensor, span: Interval, covered: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Go as far as RK4 can, and return the states, the time left and the faults.

        Only `covered` samples have time left, for the splitting step. Only the others have faults.
        """
        dt = span.dt
        end, time_left, fault = integrated(span.rates(self.rates), w, dt, self.substeps, covered)
        if self.substeps is not None:
            # RK4 is the more accurate, and the only choice for drives that are not covered.
            largest_size = tf.maximum(size, self.size(end))
            rate = self._fastest_rate(self._with_functions(span.drive(dt / 2), w), largest_size)
            is_stable = (fault < 1) & (dt * rate < STABLE * self.substeps)
            end = tf.where(is_stable | ~covered, end, w)
            time_left = tf.where(is_stable, time_left, dt)
        return end, where(covered, time_left), where(~covered, fault)

    def _coverage(self, ends: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """Return which samples the proof covers between the drives `ends`, and their set's radius.

        Without bilinear terms, inputs of `s > 1` times the bound have a set of `s` times the
        radius. For `V'` is then that of the proof at `u / s`, with a share of the constant term
        left out; and since the bound is symmetric, that term cannot have helped.
        """
        k = len(self.input_bound)
        limited = self.input_bound[: k - self.is_time_free]
        covered = tf.constant([[True]])
        radius = self.radius
        for drive in ends:
            if len(limited):
                input_sizes = tf.abs(drive[:, : len(limited)])
                if self.layout.bilinear:
                    covered &= largest(input_sizes - limited) <= 0
                else:
                    covered &= below(input_sizes, REACH[drive.dtype])
                if self.radius:
                    s = largest(input_sizes / limited)
                    radius = tf.maximum(radius, s * self.radius)
            if self.layout.parameters:
                p = drive[:, k:]
                excess = tf.maximum(self.lowest_parameters - p, p - self.highest_parameters)
                covered &= largest(excess) <= 0
        return covered, radius

    def _with_functions(self, drive: Tensor, w: Tensor) -> Tensor:
        """Return a `drive` with the bounded terms at the states `w` as further inputs."""
        if not self.functions:
            return drive
        if drive is None:
            return evaluate_formulas(self.functions, w)
        k = len(self.input_bound)
        drive = drive + tf.zeros_like(w[:, :1])  # One row may have served all.
        values = evaluate_formulas(self.functions, tf.concat([w, drive], axis=1))
        parts = drive[:, :k], values, drive[:, k:]
        return tf.concat([part for part in parts if part.shape[1]], axis=1)

    def _split_at(self, drive: Tensor) -> Split:
        """Return the split of each sample's system, with its drives held at `drive`."""
        if drive is None:
            return Split(*(None if part is None else tf.constant(part) for part in self.terms))
        k = self.input_count
        one_and_drive = tf.pad(drive, [[0, 0], [1, 0]], constant_values=1)
        weights = _with_parameters(one_and_drive[:, : k + 1], drive, k)
        weights_without_inputs = _with_parameters(one_and_drive[:, :1], drive, k)
        return Split(
            A=_weighted_sum(self.terms.A, weights),
            b=_weighted_sum(self.terms.b, weights),
            J=_weighted_sum(self.terms.J, weights),
            S=_weighted_sum(self.terms.S, weights_without_inputs),
        )

    def _fastest_rate(self, drive: Tensor, size: Tensor) -> Tensor:
        """Return a bound on the Jacobian's norm, at states of this `size`."""
        n = self.layout.n
        A, _, J, S = self._split_at(drive)
        linear = J if A is None else J + tf.reshape(A, (-1, n * n))
        quadratic = tf.reshape(S, (-1, n**3))
        return length(linear) + 2 * size * length(quadratic)

    def advance(
        self, u: Tensor, dt: Tensor, count: int, needed: Any, drive_at: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Advance by splitting steps.

        Args:
            u: `(batch, n)`, the starts in whitened coordinates.
            dt: `(batch, 1)`, how far to go.
            count: the number of steps.
            needed: 1, or 0 to skip them all.
            drive_at: gives the drives at a time since the start.

        Returns:
            `u` after `dt`.
        """
        h = dt / count
        # Constant drives are one system, whose matrix exponential is then computed only once.
        systems = count if self.inputs_vary else 1
        steps_per_system = count // systems

        def with_drives_held(k: Tensor, u: Tensor) -> tuple[Tensor]:
            w = self.center + u @ self.inverse if self.functions else None
            parts = self._split_at(self._with_functions(drive_at((k + 0.5) * h), w))
            return (advance(parts, u, h, steps_per_system, self.solve),)

        (u,) = repeat(needed * systems, with_drives_held, u)
        return u


def eliminated(M: Tensor, b: Tensor) -> Tensor:
    """Solve `M x = b` by Gauss–Jordan elimination, since ONNX and LiteRT have no solver.

    No rows are exchanged, and a pivot below 1 is raised to 1. For `I − skew`, none is below 1.

    Args:
        M: `(batch, n, n)`.
        b: `(batch, n)`.

    Returns:
        `x` `(batch, n)`.
    """
    n = b.shape[1]
    identity = np.eye(n, dtype=b.dtype.as_numpy_dtype)

    def eliminate_column(k: Tensor, augmented: Tensor) -> tuple[Tensor]:
        index = tf.reshape(tf.cast(k, tf.int32), [1])
        row = tf.gather(augmented, index, axis=1)
        unit_column = tf.gather(identity, index, axis=1)
        pivot = tf.maximum(tf.gather(row, index, axis=2), 1)
        column = tf.gather(augmented, index, axis=2)
        return (augmented - (column - unit_column) * (row / pivot),)

    augmented = tf.concat([M, tf.expand_dims(b, 2)], 2)
    (reduced,) = repeat(n, eliminate_column, augmented)
    return tf.gather(reduced, n, axis=2)


def _stacked(splits: list[Split], input_count: int, dtype: tf.DType) -> Split:
    """Join the splits of `_tables` into one with a row for each. An `A` or `b` of 0 is None."""
    A, b, J, S = (rounded(np.concatenate(rows), dtype) for rows in zip(*splits, strict=True))
    return Split(
        A=A if A.any() else None,
        b=b if b.any() else None,
        J=J,
        S=S[:: 1 + input_count],  # The inputs add nothing to the quadratic term.
    )


def _weighted_sum(rows: Array | None, weights: Tensor) -> Tensor:
    """Return each sample's sum of `rows`, with `weights` `(batch, rows)`. A lone row serves all."""
    if rows is None:
        return None
    if len(rows) == 1:
        return tf.constant(rows)
    flat_sums = weights @ rows.reshape(len(rows), -1)
    return tf.reshape(flat_sums, (-1, *rows.shape[1:]))


def _with_parameters(block: Tensor, drive: Tensor, k: int) -> Tensor:
    """Return `block` times each product of distinct parameters, which follow `k` inputs."""
    for index in range(k, drive.shape[1]):
        block = tf.concat([block, block * drive[:, index : index + 1]], axis=1)
    return block


def _tables(system: System) -> list[Array]:
    """Return for each block a plain table of its free terms, and one for a unit of each input."""
    layout = layout_of(system)
    count = terms.term_count(layout.n)
    tables = []
    for block in np.split(system.coefficients, layout.blocks, axis=1):
        operators = terms.QuadraticOperators.of(block, len(layout.inputs))
        tables.append(block[:, :count])
        for push, bilinear in zip(operators.G.T, operators.N, strict=True):
            no_products = np.zeros((layout.n, count - layout.n - 1))
            tables.append(np.column_stack([push, bilinear, no_products]))
    return tables
