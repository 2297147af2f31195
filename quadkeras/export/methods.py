"""How an exported model crosses one interval: within its proof, or by Runge–Kutta alone."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from quadkeras.certificates import Certificate, certify
from quadkeras.export.controlled_step import controlled_step, rk4
from quadkeras.layers.drives import joined_rhs
from quadkeras.layers.products import rhs
from quadkeras.layers.stepping.splitting import Split, advance, length, onto, split, within
from quadkeras.systems.driven import DrivenSystem, System
from quadkeras.systems.layout import Layout
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Array, Tensor

METHODS = ("auto", "bounded", "rk4")
LOSSLESS = ("global", "conserved", "marginal", "trapping")
# Tries an interval: when running out is an error, and when bounded steps can take over.
BUDGET, BOUNDED_BUDGET = 50_000, 10_000
# They take over at once from a substep below this share of the time left, and there are this many.
HOPELESS, FALLBACK_STEPS = 1e-6, 256

# From states `(batch, n)` and `dt` `(batch,)`: the new states, whether any diverged, and whether
# any is unfinished. A driven model also takes its drives at the start and at the end.
Step = Callable[..., tuple[Tensor, Tensor, Tensor]]


def proof_to_keep(system: System, method: str) -> Certificate | None:
    """The certificate that the exported step is built on, or None for Runge–Kutta alone."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    if method == "rk4":
        return None
    if isinstance(system, DrivenSystem):
        if method == "bounded":
            raise ValueError(
                "The bounded step takes no inputs or parameters. Export with the method 'rk4'."
            )
        return None
    proof = certify(system)
    if proof.kind not in LOSSLESS and method == "bounded":
        raise ValueError(
            f"The bounded step needs a proof of one of the kinds {', '.join(LOSSLESS)}, but this "
            f"model's is {proof.kind!r}. Fit one of those classes, or export with the method 'rk4'."
        )
    return proof if proof.kind in LOSSLESS else None


def runge_kutta_step(table: Tensor, layout: Layout, substeps: int | None) -> Step:
    """RK4, with controlled substeps or a fixed number of them."""
    count = None if substeps is None else whole("substeps", substeps)

    def step(x: Tensor, dt: Tensor, *ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def rates(x: Tensor, t: Tensor) -> Tensor:
            if not ends:
                return rhs(table, x)
            share = tf.math.divide_no_nan(t, dt[:, None])
            return joined_rhs(table, layout, x, ends[0] + share * (ends[1] - ends[0]))

        if count is None:
            x, left, stalled = controlled_step(rates, x, dt, BUDGET)
            return x, tf.reduce_any(stalled), tf.reduce_any(left > 0)
        h = dt[:, None] / count
        _, x = tf.while_loop(
            lambda k, _: k < count,
            lambda k, x: (k + 1, rk4(rates, x, tf.cast(k, tf.float64) * h, h)),
            (0, x),
        )
        return x, _overflowed(x), tf.constant(False)

    return step


def split_by(proof: Certificate, table: Tensor, scale: Array, offset: Array) -> Split:
    """The parts about `proof`'s centre, as arrays, for a `table` in `(z − offset) / scale`."""
    assert proof.Q is not None and proof.center is not None
    Q, center = proof.Q * np.outer(scale, scale), (proof.center - offset) / scale
    damps = proof.kind != "conserved"
    found = split(table, tf.constant(Q), tf.constant(center), not proof.level, damps)
    return Split(*(part.numpy() for part in found))


def bounded_step(
    table: Tensor, substeps: int | None, proof: Certificate, scale: Array, offset: Array
) -> Step:
    """Steps that keep `proof`, for the `table` of a system in `(z − offset) / scale`."""
    count = None if substeps is None else whole("substeps", substeps)
    conserved, radius = proof.kind == "conserved", np.sqrt(proof.level or 0.0)
    arrays = split_by(proof, table, scale, offset)

    def step(x: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        parts = Split(*map(tf.constant, arrays))
        start = length(parts.inward(x))

        def kept(u: Tensor) -> Tensor:
            # The true solution obeys this bound, so imposing it adds no error in V's norm.
            return onto(u, start) if conserved else within(u, tf.maximum(start, radius))

        if count is None:
            end, left, _ = controlled_step(
                lambda x, _: rhs(table, x), x, dt, BOUNDED_BUDGET, HOPELESS
            )
            near, late = parts.inward(end), left[:, None] > 0
            u = tf.cond(
                tf.reduce_any(late),
                lambda: tf.where(late, advance(parts, near, left, FALLBACK_STEPS), near),
                lambda: near,
            )
            # As a correction, so that a far centre does not round small states away.
            end = tf.where(late, parts.outward(kept(u)), end + (kept(u) - u) @ parts.inverse)
        else:
            end = parts.outward(kept(advance(parts, parts.inward(x), dt, count)))
        end = tf.where(dt[:, None] > 0, end, x)
        return end, _overflowed(end), tf.constant(False)

    return step


def _overflowed(x: Tensor) -> Tensor:
    return ~tf.reduce_all(tf.math.is_finite(x))
