"""Time stepping that keeps a proof, as a layer."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.layers.algebra import Field, symmetric, triad_sums
from quadkeras.layers.classes.operators import Operators
from quadkeras.layers.classes.stable import Stable
from quadkeras.layers.stepping.rollout import checked_steps
from quadkeras.layers.stepping.splitting import Split, advance, split, whitened
from quadkeras.layers.stepping.stepper import Stepper
from quadkeras.systems.system import checked_metric, checked_operator
from quadkeras.utils.typing import Tensor

# The share of an operator by which a given Q and centre may miss their conditions.
_TOLERANCE = 1e-8
# Below this share of the terms that cancelled in it, a value counts as 0.
_ZERO = 1e-12


@keras.saving.register_keras_serializable("quadkeras")
class BoundedStep(Stepper):
    """Second-order steps under which `V` never rises outside the proven set, for every `dt ≥ 0`.

    `V = (x − center)ᵀ Q (x − center)`. A step is Strang's splitting: half an exact flow of the
    affine part, a Cayley rotation by the quadratic part, and half a flow again. Call it as `RK4`.

    Example:
        >>> BoundedStep(Trapping(3))(np.ones((8, 3)), np.full((8, 5), 1e3)).shape
        TensorShape([8, 5, 3])

    Args:
        operators: the right-hand side.
        substeps: the steps that each step is split into.
        Q: with `center`, those of a global, conserved, marginal or trapping certificate. Each call
            checks that they still fit the weights. Without them, the step follows the `Q` and
            centre of `operators`, which must then be of one of those classes.
        center: see `Q`.
    """

    def __init__(
        self,
        operators: Operators,
        substeps: int = 1,
        *,
        Q: ArrayLike | None = None,
        center: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(operators, substeps, **kwargs)
        # XLA cannot differentiate a loop whose length depends on the data, and drops assertions.
        self.supports_jit = False
        if self.guard is not None or not operators.layout.is_plain:
            raise ValueError("The bounded step takes no inputs or parameters, or guard. Use RK4.")
        if not operators.layout.is_quadratic:
            raise ValueError("The bounded step is for quadratic terms alone. Use RK4.")
        if (Q is None) != (center is None):
            raise ValueError("Q and center go together. Give both of a certificate's, or neither.")
        if Q is None and not operators.constraints.lossless:
            raise ValueError(
                f"The class {operators.stability!r} has no lossless quadratic term to rotate by. "
                "Give the Q and center of a certificate, or use RK4."
            )
        if Q is None and operators._is_extension():
            raise ValueError("For a class of your own, give the Q and center of a certificate.")
        n = operators.n
        self._Q = None if Q is None else checked_metric(Q, n)
        self._center = None if center is None else checked_operator("center", center, (n,))

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        if self._Q is not None and self._center is not None:
            config["Q"] = self._Q.tolist()
            config["center"] = self._center.tolist()
        return config

    def _roll_out(self, x0: Tensor, dt: Tensor, inputs: Tensor, parameters: Tensor) -> Tensor:
        n = self.operators.n
        x0, dt = checked_steps(x0, dt, n)
        goes_forward = tf.reduce_all(tf.math.is_finite(dt) & (dt >= 0))
        assertion = tf.Assert(goes_forward, ["dt must be finite and at least 0."])
        with tf.control_dependencies([assertion]):
            parts, C, inverse, center = self._whitened_split()
            substep_lengths = tf.transpose(dt) / self.substeps

        def step(u: Tensor, h: Tensor) -> Tensor:
            return advance(parts, u, h[:, None], self.substeps)

        start = (x0 - center) @ C
        path = tf.scan(step, substep_lengths, start)
        states = center + tf.transpose(path, (1, 0, 2)) @ inverse
        return tf.ensure_shape(states, (*dt.shape, n))

    def _whitened_split(self) -> tuple[Split, Tensor, Tensor, Tensor]:
        """Return the split system in `u = (x − center) C`; `C`; its inverse; and the centre."""
        layer = self.operators
        table = layer.coefficients()
        if self._Q is not None:
            center = tf.constant(self._center)
            field, C, inverse = whitened(table, tf.constant(self._Q), center)
            return _checked_split(field, C, center), C, inverse, center

        assert isinstance(layer, Stable)
        center = layer._midpoint()
        field, C, inverse = whitened(table, layer._metric(), center)
        is_damped = layer.constraints.damping != "zero"
        return split(field, layer.constraints.equilibrium, is_damped), C, inverse, center


def _checked_split(field: Field, C: Tensor, center: Tensor) -> Split:
    """Split a `field` in `u`, and assert that the given `Q = C Cᵀ` and `center` prove it bounded.

    If they did not, the split would be that of another system.
    """
    A, H, b = field
    growth_rates = tf.linalg.eigvalsh(symmetric(A))
    largest_rate = growth_rates[-1]
    # The size of what has cancelled in A, and times the distance in b. They carry its rounding.
    center_distance = tf.norm(tf.linalg.matvec(C, center, transpose_a=True))
    linear_size = tf.norm(A) + tf.norm(H) * center_distance

    is_lossless = tf.norm(triad_sums(H)) <= _TOLERANCE * tf.norm(H)
    never_grows = largest_rate <= _TOLERANCE * linear_size
    is_equilibrium = tf.norm(b) <= np.float64(_ZERO) * linear_size * center_distance
    is_proven = is_lossless & never_grows & (is_equilibrium | (largest_rate < 0))
    message = (
        "Q and center prove nothing for these weights: H must be lossless, the linear term must "
        "not feed V, and it must damp every direction unless the centre is at rest. "
        "Take them from certify(operators.system()), or use RK4."
    )
    with tf.control_dependencies([tf.Assert(is_proven, [message])]):
        is_damped = tf.norm(growth_rates) > _ZERO * linear_size
        return split(field, is_equilibrium, is_damped)
