"""What the classes with a Lyapunov function share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from quadkeras.layers.algebra import Field, read
from quadkeras.layers.classes import pruning
from quadkeras.layers.classes.margin import margin
from quadkeras.layers.classes.metric import checked_metric, factor_of, metric_from
from quadkeras.layers.classes.nearest import Nearest
from quadkeras.layers.classes.operators import UNPRUNED, Operators
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.driven import System
from quadkeras.utils.typing import Array, Tensor

# As `Q`: the layer gets no `Q` and no centre, since it is used with another layer's.
SHARED = object()


class Stable(Operators, ABC):
    """Operators built round `V = yᵀ Q y`, where `y = x − center`.

    Attributes:
        Q: the fixed `Q`, a non-trainable weight; None when `Q` is trainable.
        center: a weight.
    """

    # Beyond this condition number of Q, rounding would show as a loss of energy.
    _condition: ClassVar[float] = 1e5

    def _coefficients(self, dtype: str) -> Tensor:
        Q, center = self._metric(dtype), self._midpoint(dtype)
        (field,) = self._damped([self._field(Q)], Q, center)
        if self.Q is None or UNPRUNED.get() is self:
            return field.about(-center).coefficients()
        return pruning.coefficients(field, center, self._kept(), Q, self.constraints)

    def _damped(
        self, fields: list[Field], Q: Tensor, center: Tensor, gain: float = 1.0
    ) -> list[Field]:
        """`fields` with the class's margin: one for all, since each one's rounding spreads."""
        if self.constraints.damping != "definite":
            return fields
        rate = margin(fields, Q, center, self.constraints.equilibrium, gain)
        return [field.damped(rate) for field in fields]

    def _rate_within(self, parts: list[Nearest], Q: Array, center: Array, gain: float = 1) -> float:
        """The margin that `_damped` will add to the weights which give `parts`."""
        rate = 0.0
        # The margin is sized before it is added, so take it off again for a second guess.
        for _ in range(2):
            fields = [Field(part.A, part.H, part.b).damped(-rate) for part in parts]
            rate = float(margin(fields, Q, center, self.constraints.equilibrium, gain))
        return rate

    def get_config(self) -> dict[str, Any]:
        Q = "trainable" if self.Q is None else self.Q.numpy().tolist()
        return {**super().get_config(), "Q": Q}

    @abstractmethod
    def _field(self, Q: Tensor) -> Field:
        """The operators about the centre, before the margin."""

    @abstractmethod
    def _adopt(self, nearest: Nearest, rate: float) -> None:
        """Assign the class's own weights, leaving room for a margin of `rate` if it has one."""

    def _add_metric(self, Q: Any) -> None:
        if Q is SHARED:
            return
        n = self.n
        if isinstance(Q, str) and Q == "trainable":
            self.Q = None
            self._Q_factor = self._weight("Q_factor", np.eye(n) + self._noise(n, n))
        else:
            fixed = np.eye(n) if Q is None else checked_metric(Q, n, self._condition)
            self.Q = self._weight("Q", self._storable(fixed), trainable=False)
        moves = not self.constraints.equilibrium
        self.center = self._weight("center", self._noise(n) if moves else np.zeros(n), moves)

    def _metric(self, dtype: str = "float64") -> Tensor:
        if self.Q is None:
            return metric_from(read(self._Q_factor, dtype), self._condition)
        return read(self.Q, dtype)

    def _midpoint(self, dtype: str = "float64") -> Tensor:
        return read(self.center, dtype)

    def _hints(self) -> dict[str, Array]:
        return {"Q": self._metric().numpy(), "center": self._midpoint().numpy()}

    def _guess_metric(self, A: Array) -> Array:
        """A trainable `Q` for a system that brings none, and has the Jacobian `A` at the centre."""
        return np.eye(self.n)

    def _assign(self, system: System) -> None:
        assert isinstance(system, QuadraticSystem)
        Q, center = self._assign_metric(system)
        nearest = Nearest(system, Q, center)
        self._adopt(nearest, self._rate_within([nearest], Q, center))

    def _assign_metric(self, system: QuadraticSystem) -> tuple[Array, Array]:
        """Set the `Q` and the centre that suit `system`, and return them."""
        center = system.center
        if center is None:
            center = self._midpoint().numpy() if self.constraints.equilibrium else np.zeros(self.n)
        if self.Q is None:
            Q = self._guess_metric(system.jacobian(center)) if system.Q is None else system.Q
            self._Q_factor.assign(factor_of(Q, self._condition))
        else:
            Q = self._metric().numpy() if system.Q is None else system.Q
            Q = self._storable(checked_metric(Q, self.n, self._condition))
            self._check_mask_fits(Q, center)
            self.Q.assign(Q)
        self.center.assign(center)
        return self._metric().numpy(), self._midpoint().numpy()

    def _storable(self, Q: Array) -> Array:
        """A checked `Q` as its weight will hold it. Rounding may spoil it, so check again."""
        if self._weight_dtype == "float64":
            return Q
        return checked_metric(Q.astype(self._weight_dtype), self.n, self._condition)

    def _check_mask_fits(self, Q: Array, center: Array) -> None:
        keep = self._kept().numpy()
        if keep.all():
            return
        if not _diagonal(Q) or (pruning.allowed_mask(keep, center, self.constraints) != keep).any():
            raise ValueError(
                "This layer's pruned terms cannot stay 0 with that system's Q and centre. "
                "Assign the system to a new layer, and prune afterwards."
            )

    def _allowed_mask(self, keep: Array) -> Array:
        if self.Q is None or not _diagonal(self.Q.numpy()):
            raise ValueError(
                f"Pruning keeps the guarantee only with a fixed, diagonal Q, but this layer's is "
                f"{'trainable' if self.Q is None else 'not diagonal'}. Build it with "
                f"Q=np.eye({self.n}) or another diagonal matrix."
            )
        return pruning.allowed_mask(keep, self.center.numpy(), self.constraints)


def _diagonal(Q: Array) -> bool:
    return np.count_nonzero(Q) == len(Q)
