"""Time stepping that keeps a proof, as a layer."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.layers.algebra import Field, symmetric
from quadkeras.layers.classes.operators import Operators
from quadkeras.layers.classes.stable import Stable
from quadkeras.layers.stepping.rollout import checked_steps
from quadkeras.layers.stepping.splitting import Split, advance, split, whitened
from quadkeras.layers.stepping.stepper import Stepper
from quadkeras.systems.system import checked_metric, checked_operator
from quadkeras.utils.typing import Tensor

# The share of an operator by which a given Q and centre may miss, and that which counts as 0.
MISFIT, ZERO = 1e-8, 1e-12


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
        given = {"Q": self._Q, "center": self._center}
        return {
            **super().get_config(),
            **{k: v.tolist() for k, v in given.items() if v is not None},
        }

    def _roll_out(self, x0: Tensor, dt: Tensor, inputs: Tensor, parameters: Tensor) -> Tensor:
        n = self.operators.n
        x0, dt = checked_steps(x0, dt, n)
        forward = tf.reduce_all(tf.math.is_finite(dt) & (dt >= 0))
        with tf.control_dependencies([tf.Assert(forward, ["dt must be finite and at least 0."])]):
            (parts, C, inverse, center), h = self._parts(), tf.transpose(dt) / self.substeps
        start = (x0 - center) @ C
        path = tf.scan(lambda u, h: advance(parts, u, h[:, None], self.substeps), h, start)
        return tf.ensure_shape(center + tf.transpose(path, (1, 0, 2)) @ inverse, (*dt.shape, n))

    def _parts(self) -> tuple[Split, Tensor, Tensor, Tensor]:
        """The split in `u = (x − center) C`; `C`; its inverse; and the centre."""
        layer, table = self.operators, self.operators.coefficients()
        if self._Q is not None:
            center = tf.constant(self._center)
            field, C, inverse = whitened(table, tf.constant(self._Q), center)
            return _checked_split(field, C, center), C, inverse, center
        assert isinstance(layer, Stable)
        rules, center = layer.constraints, layer._midpoint()
        field, C, inverse = whitened(table, layer._metric(), center)
        return split(field, rules.equilibrium, rules.damping != "zero"), C, inverse, center


def _checked_split(field: Field, C: Tensor, center: Tensor) -> Split:
    """The split about a given `Q` and centre. If they did not fit, it would be another system's."""
    A, H, b = field
    cubic = H + tf.transpose(H, (1, 2, 0)) + tf.transpose(H, (2, 0, 1))
    rates = tf.linalg.eigvalsh(symmetric(A))
    # What has cancelled in A and b, whose rounding they carry.
    far = tf.norm(tf.linalg.matvec(C, center, transpose_a=True))
    terms = tf.norm(A) + tf.norm(H) * far
    fits = (tf.norm(cubic) <= MISFIT * tf.norm(H)) & (rates[-1] <= MISFIT * terms)
    rests = tf.norm(b) <= np.float64(ZERO) * terms * far
    message = (
        "Q and center prove nothing for these weights: H must be lossless, the linear term must "
        "not feed V, and it must damp every direction unless the centre is at rest. "
        "Take them from certify(operators.system()), or use RK4."
    )
    with tf.control_dependencies([tf.Assert(fits & (rests | (rates[-1] < 0)), [message])]):
        return split(field, rests, tf.norm(rates) > ZERO * terms)
