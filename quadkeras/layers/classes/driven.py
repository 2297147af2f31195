"""A stability class with inputs, parameters or both.

The layer holds its weights in one of three ways:

- a stable class of ours has `_corners`, a system of the class at each corner of the parameters'
  box, and for each corner the weights `_G` and `_N` of the inputs;
- a user's class has `_extension`, a layer of that class, and `_G`;
- the free and the positive class have `_table`, with a weight for each coefficient.
"""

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
        layout = _layout_from(n, inputs, parameters, bilinear)
        kind = CLASSES[class_name(stability)]
        _check_class_takes(layout, kind, stability)
        # The base constructor needs these, and Keras allows no assignment before it.
        self.__dict__.update(stability=stability, constraints=kind.constraints)
        super().__init__(layout, Q=Q, seed=seed, **kwargs)

    def call(self, x: Tensor, inputs: Tensor = None, parameters: Tensor = None) -> Tensor:
        """Evaluate the right-hand side.

        Args:
            x: the states, `(..., n)`.
            inputs: `(..., k)`, if the layer has any.
            parameters: one value of each on the last axis, if the layer has any.

        Returns:
            The time derivatives, `(..., n)`.
        """
        return TensorField(self.layout.library, self.coefficients()).rhs(x, inputs, parameters)

    def compute_output_spec(self, x: Tensor, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        return keras.KerasTensor(x.shape, "float64")

    def get_config(self) -> dict[str, Any]:
        owner_of_Q = self._extension if self._corners is None else self._corners.lead
        return {
            **super().get_config(),
            **self.layout._arguments(),
            "stability": self.stability,
            "Q": None if owner_of_Q is None else owner_of_Q.get_config().get("Q"),
        }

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
        if self._corners is None and self._extension is None:
            self._table = self._weight("table", self._noise(*self.mask.shape))
            return
        n = self.n
        corner_count = self.layout.blocks
        input_count = len(self.layout.inputs)
        if input_count:
            self._G = self._weight("G", self._noise(corner_count, n, input_count))
        if self.layout.bilinear:
            self._N = self._weight("N", self._noise(corner_count, input_count, n, n))

    def _coefficients(self, dtype: str) -> Tensor:
        if self._extension is not None:
            return tf.concat([self._extension._table_in(dtype), read(self._G, dtype)[0]], axis=1)
        if self._corners is not None:
            return self._table_from_corners(self._corners, dtype)
        table = self._masked(self._table, dtype)
        if self.constraints.positive:
            return reflected(table, self._kept(), self.layout)
        return table

    def _table_from_corners(self, corners: Corners, dtype: str) -> Tensor:
        """Return the table that interpolates those at the corners, multilinearly."""
        layout = self.layout
        column_groups = [corners.tables(dtype)]
        if layout.inputs:
            column_groups.append(read(self._G, dtype))
        if layout.bilinear:
            N = read(self._N, dtype)
            if self.constraints.lossless:
                N = skew(N) @ corners.lead._metric(dtype)
            side_by_side = tf.transpose(N, (0, 2, 1, 3))
            column_groups.append(tf.reshape(side_by_side, (layout.blocks, self.n, -1)))
        corner_tables = tf.concat(column_groups, axis=-1)

        # The table has a block of columns for each product of parameters.
        from_corners = np.linalg.inv(layout.to_corners).astype(dtype)
        blocks = tf.tensordot(from_corners, corner_tables, 1)
        return tf.reshape(tf.transpose(blocks, (1, 0, 2)), (self.n, layout.size))

    def _hints(self) -> dict[str, Array]:
        if self._corners is not None:
            return self._corners.lead._hints()
        if self._extension is not None:
            undriven = self._extension.system()
            if undriven.Q is not None and undriven.center is not None:
                return {"Q": undriven.Q, "center": undriven.center}
        return {}

    def _assign(self, system: System) -> None:
        if self._extension is not None:
            table, G = np.split(system.coefficients, [term_count(self.n)], axis=1)
            undriven = system_from(table, Layout(self.n), Q=system.Q, center=system.center)
            self._extension.assign(undriven)
            self._G.assign(G[None])
        elif self._corners is not None:
            self._assign_corners(self._corners, system)
        elif self.constraints.positive:
            self._table.assign(raised(system.coefficients, self.layout))
        else:
            self._table.assign(system.coefficients)

    def _assign_corners(self, corners: Corners, system: System) -> None:
        """Set the weights of each corner from `system` at that corner's parameters."""
        n = self.n
        layout = self.layout
        input_count = len(layout.inputs)
        blocks = system.coefficients.reshape(n, layout.blocks, -1)
        corner_tables = (layout.to_corners @ blocks).swapaxes(0, 1)
        boundaries = [term_count(n), term_count(n) + input_count]
        undriven_tables, G, N = np.split(corner_tables, boundaries, axis=-1)
        Q, center = corners.assign(undriven_tables, midway(system))

        if layout.bilinear:
            N = N.reshape(-1, n, input_count, n).swapaxes(1, 2)
            N_weights = N
            if self.constraints.lossless:
                N_weights = N @ np.linalg.inv(Q) / 2
                # Dropping the part that is not skew must leave the force at the centre as it was.
                dropped = N - (N_weights - N_weights.swapaxes(2, 3)) @ Q
                G = G + (dropped @ center).swapaxes(1, 2)
            self._N.assign(N_weights)
        if input_count:
            self._G.assign(G)

    def _allowed_mask(self, keep: Array) -> Array:
        if self._corners is not None or self._extension is not None:
            raise ValueError(
                f"A {self.stability!r} layer with inputs or parameters cannot be pruned and keep "
                "its guarantee. Prune the class 'none' and certify the result, or use "
                "Problem(data, sparse=True)."
            )
        return keep


def _layout_from(n: int | Layout, inputs: Any, parameters: Any, bilinear: bool) -> Layout:
    """Return the checked layout that the arguments of `Driven` describe."""
    if not isinstance(n, Layout):
        return checked_layout(n, inputs, parameters, bilinear)
    if not checked_layout(n.n, inputs, parameters, bilinear).is_plain:
        raise ValueError("A layout holds the inputs and parameters. Leave those out.")
    return checked_layout(**asdict(n))


def _check_class_takes(layout: Layout, kind: type[Operators], stability: str) -> None:
    """Refuse a `layout` that has no drives, or any under which the class would prove nothing."""
    if layout.is_plain:
        raise ValueError(f"There are no inputs or parameters. Use {kind.__name__}(n).")
    if kind._is_extension() and (layout.parameters or layout.bilinear):
        raise ValueError(
            f"The class {stability!r} takes inputs, but no parameters or bilinear terms: those "
            "need one Q for all their values. Use 'global' or 'trapping'."
        )
    is_undamped = kind.constraints.damping in ("zero", "semidefinite")
    if layout.inputs and issubclass(kind, Stable) and is_undamped:
        raise ValueError(
            f"The class {stability!r} takes no inputs: an input can feed an undamped direction "
            "for ever, so no set is proven. Use 'global' or 'trapping'."
        )
