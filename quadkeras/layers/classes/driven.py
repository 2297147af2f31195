"""A stability class with inputs, parameters or both."""

from dataclasses import asdict
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.layers.algebra import read, skew
from quadkeras.layers.classes.corners import Corners
from quadkeras.layers.classes.operators import Operators
from quadkeras.layers.classes.positive import raised, reflected
from quadkeras.layers.classes.registry import CLASSES, class_name
from quadkeras.layers.classes.stable import Stable
from quadkeras.layers.drives import checked_layout
from quadkeras.layers.field import TensorField
from quadkeras.systems.driven import System, midway, system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.terms import term_count
from quadkeras.utils.typing import Array, Tensor


@keras.saving.register_keras_serializable("quadkeras")
class Driven(Operators):
    """`x' = A x + H (x ⊗ x) + B + G u + Σ u_a N_a x`, with operators multilinear in parameters.

    For any weights, each corner of the parameters' box is a system of the class, all with one `Q`
    and one centre. So is every value between. `G` is free. Where the class is lossless, `Q N_a` is
    skew.

    Example:
        >>> layer = Driven("global", 3, inputs=1, parameters=[(0.02, 0.1)])
        >>> layer(np.ones((8, 3)), inputs=np.ones((8, 1)), parameters=np.full((8, 1), 0.05)).shape
        TensorShape([8, 3])

    Args:
        stability: the class's name. Conserved and marginal systems take no inputs.
        n: the number of states; or another layer's `layout`, which stands for the next three too.
        inputs: the `(low, high)` of each input, which a proof covers by default; or their number,
            for `(−1, 1)` each.
        parameters: the `(low, high)` of each parameter.
        bilinear: whether there are terms `u_a N_a x`.
        Q: as for the class's own layer.
        seed: for the random start.
    """

    _takes_drives = True

    def __init__(
        self,
        stability: str,
        n: int | Layout,
        *,
        inputs: Any = (),
        parameters: Any = (),
        bilinear: bool = False,
        Q: Any = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        layout = checked_layout(n.n if isinstance(n, Layout) else n, inputs, parameters, bilinear)
        if isinstance(n, Layout):
            if not layout.is_plain:
                raise ValueError("A layout holds the inputs and parameters. Leave those out.")
            layout = checked_layout(**asdict(n))
        kind = CLASSES[class_name(stability)]
        if layout.is_plain:
            raise ValueError(f"There are no inputs or parameters. Use {kind.__name__}(n).")
        if kind._is_extension() and (layout.parameters or layout.bilinear):
            raise ValueError(
                f"The class {stability!r} takes inputs, but no parameters or bilinear terms: those "
                "need one Q for all their values. Use 'global' or 'trapping'."
            )
        if layout.inputs and issubclass(kind, Stable) and kind.constraints.damping != "definite":
            raise ValueError(
                f"The class {stability!r} takes no inputs: an input can feed an undamped direction "
                "for ever, so no set is proven. Use 'global' or 'trapping'."
            )
        # The base constructor needs these, and Keras allows no assignment before it.
        self.__dict__.update(stability=stability, constraints=kind.constraints)
        super().__init__(layout, Q=Q, seed=seed, **kwargs)

    def _coefficients(self, dtype: str) -> Tensor:
        if self._extension is not None:
            return tf.concat([self._extension._table_in(dtype), read(self._G, dtype)[0]], axis=1)
        if self._corners is None:
            table = self._masked(self._table, dtype)
            positive = self.constraints.positive
            return reflected(table, self._kept(), self.layout) if positive else table
        n, layout, parts = self.n, self.layout, [self._corners.tables(dtype)]
        if layout.inputs:
            parts.append(read(self._G, dtype))
        if layout.bilinear:
            N = read(self._N, dtype)
            if self.constraints.lossless:
                N = skew(N) @ self._corners.lead._metric(dtype)
            parts.append(tf.reshape(tf.transpose(N, (0, 2, 1, 3)), (layout.blocks, n, -1)))
        back = np.linalg.inv(layout.to_corners).astype(dtype)
        blocks = tf.tensordot(back, tf.concat(parts, axis=-1), 1)
        return tf.reshape(tf.transpose(blocks, (1, 0, 2)), (n, layout.size))

    def call(self, x: Tensor, inputs: Tensor = None, parameters: Tensor = None) -> Tensor:
        return TensorField(self.layout.library, self.coefficients()).rhs(x, inputs, parameters)

    def compute_output_spec(self, x: Tensor, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        return keras.KerasTensor(x.shape, "float64")

    def get_config(self) -> dict[str, Any]:
        lead = self._extension if self._corners is None else self._corners.lead
        Q = None if lead is None else lead.get_config().get("Q")
        own = {"stability": self.stability, "Q": Q}
        return {**super().get_config(), **self.layout._arguments(), **own}

    def _add_metric(self, Q: Any) -> None:
        kind = CLASSES[self.stability]
        self._corners: Corners | None = None
        self._extension: Operators | None = None
        if kind._is_extension():
            self._extension = kind(self.n, Q=Q, seed=self._seed, weight_dtype=self._weight_dtype)
        elif issubclass(kind, Stable):
            self._corners = Corners(kind, self.layout, Q, self._random, self._weight_dtype)
        else:
            super()._add_metric(Q)

    def _add_weights(self) -> None:
        n, count, k = self.n, self.layout.blocks, len(self.layout.inputs)
        if self._corners is None and self._extension is None:
            self._table = self._weight("table", self._noise(*self.mask.shape))
            return
        if k:
            self._G = self._weight("G", self._noise(count, n, k))
        if self.layout.bilinear:
            self._N = self._weight("N", self._noise(count, k, n, n))

    def _hints(self) -> dict[str, Array]:
        if self._extension is not None:
            own = self._extension.system()
            return {} if own.Q is None or own.center is None else {"Q": own.Q, "center": own.center}
        return {} if self._corners is None else self._corners.lead._hints()

    def _assign(self, system: System) -> None:
        if self._extension is not None:
            own, G = np.split(system.coefficients, [term_count(self.n)], axis=1)
            self._extension.assign(
                system_from(own, Layout(self.n), Q=system.Q, center=system.center)
            )
            self._G.assign(G[None])
            return
        if self._corners is None:
            table = system.coefficients
            self._table.assign(raised(table, self.layout) if self.constraints.positive else table)
            return
        n, layout, k = self.n, self.layout, len(self.layout.inputs)
        tables = layout.to_corners @ system.coefficients.reshape(n, layout.blocks, -1)
        own, G, N = np.split(tables.swapaxes(0, 1), term_count(n) + np.array([0, k]), axis=-1)
        Q, center = self._corners.assign(own, midway(system))
        if layout.bilinear:
            N = N.reshape(-1, n, k, n).swapaxes(1, 2)
            if self.constraints.lossless:
                given, N = N, N @ np.linalg.inv(Q) / 2
                # Dropping the part that is not skew must leave the force at the centre as it was.
                G = G + ((given - (N - N.swapaxes(2, 3)) @ Q) @ center).swapaxes(1, 2)
            self._N.assign(N)
        if k:
            self._G.assign(G)

    def _allowed_mask(self, keep: Array) -> Array:
        if self._corners is not None or self._extension is not None:
            raise ValueError(
                f"A {self.stability!r} layer with inputs or parameters cannot be pruned and keep "
                "its guarantee. Prune the class 'none' and certify the result, or use "
                "Problem(data, sparse=True)."
            )
        return keep
