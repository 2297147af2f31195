"""The base of the classes that have a quadratic Lyapunov function."""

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
    """Operators built round the Lyapunov function `V = yᵀ Q y`, where `y = x − center`.

    A subclass builds its operators about the centre in `_field`, and sets its weights in
    `_assign_weights`. This class holds `Q` and the centre, adds the margin, and moves the origin.

    Attributes:
        Q: the fixed `Q`, a non-trainable weight; None when `Q` is trainable.
        center: a weight.
    """

    # Beyond this condition number of Q, rounding would show as a loss of energy.
    _condition: ClassVar[float] = 1e5

    @abstractmethod
    def _field(self, Q: Tensor) -> Field:
        """Return the operators about the centre, before the margin is added."""

    @abstractmethod
    def _assign_weights(self, nearest: Nearest, rate: float) -> None:
        """Assign the class's own weights, leaving room for a margin of `rate` if it has one."""

    def _guess_metric(self, A: Array) -> Array:
        """Return a start for a trainable `Q`, for a system with the Jacobian `A` and no `Q`."""
        return np.eye(self.n)

    def get_config(self) -> dict[str, Any]:
        Q = "trainable" if self.Q is None else self.Q.numpy().tolist()
        return {**super().get_config(), "Q": Q}

    def _add_metric(self, Q: Any) -> None:
        """Create the weights of `Q` and of the centre."""
        if Q is SHARED:
            return
        n = self.n
        if isinstance(Q, str) and Q == "trainable":
            self.Q = None
            self._Q_factor = self._weight("Q_factor", np.eye(n) + self._noise(n, n))
        else:
            fixed = np.eye(n) if Q is None else checked_metric(Q, n, self._condition)
            self.Q = self._weight("Q", self._as_stored(fixed), trainable=False)

        # A centre that must be an equilibrium is fixed, and so is one that a free `A` makes up for.
        is_trainable = not self.constraints.equilibrium and self.constraints.damping != "free"
        start = self._noise(n) if is_trainable else np.zeros(n)
        self.center = self._weight("center", start, trainable=is_trainable)

    def _metric(self, dtype: str = "float64") -> Tensor:
        """Return the present `Q`."""
        if self.Q is None:
            return metric_from(read(self._Q_factor, dtype), self._condition)
        return read(self.Q, dtype)

    def _midpoint(self, dtype: str = "float64") -> Tensor:
        """Return the present centre."""
        return read(self.center, dtype)

    def _hints(self) -> dict[str, Array]:
        return {"Q": self._metric().numpy(), "center": self._midpoint().numpy()}

    def _coefficients(self, dtype: str) -> Tensor:
        Q = self._metric(dtype)
        center = self._midpoint(dtype)
        field = self._with_margin([self._field(Q)], Q, center)[0]
        # With a trainable Q, no term can have been pruned.
        if self.Q is None or UNPRUNED.get() is self:
            return field.about(-center).coefficients()
        return pruning.coefficients(field, center, self._kept(), Q, self.constraints)

    def _with_margin(
        self, fields: list[Field], Q: Tensor, center: Tensor, gain: float = 1.0
    ) -> list[Field]:
        """Add the class's margin to `fields`: one for all, since each one's rounding spreads."""
        if self.constraints.damping != "definite":
            return fields
        rate = margin(fields, Q, center, self.constraints.equilibrium, gain)
        return [field.damped(rate) for field in fields]

    def _expected_margin(
        self, targets: list[Nearest], Q: Array, center: Array, gain: float = 1.0
    ) -> float:
        """Return the rate that `_with_margin` will add to the weights which give `targets`."""
        rate = 0.0
        # The margin is sized before it is added, so take it off again for a second guess.
        for _ in range(2):
            fields = [Field(target.A, target.H, target.b).damped(-rate) for target in targets]
            rate = float(margin(fields, Q, center, self.constraints.equilibrium, gain))
        return rate

    def _assign(self, system: System) -> None:
        assert isinstance(system, QuadraticSystem)
        Q, center = self._assign_metric(system)
        nearest = Nearest(system, Q, center)
        rate = self._expected_margin([nearest], Q, center)
        self._assign_weights(nearest, rate)

    def _assign_metric(self, system: QuadraticSystem) -> tuple[Array, Array]:
        """Set the `Q` and the centre that suit `system`, and return them as they are stored."""
        if system.center is not None:
            center = system.center
        elif self.constraints.equilibrium:
            center = self._midpoint().numpy()
        else:
            center = np.zeros(self.n)

        if self.Q is None:
            Q = self._guess_metric(system.jacobian(center)) if system.Q is None else system.Q
            self._Q_factor.assign(factor_of(Q, self._condition))
        else:
            Q = self._metric().numpy() if system.Q is None else system.Q
            Q = self._as_stored(checked_metric(Q, self.n, self._condition))
            self._check_mask_fits(Q, center)
            self.Q.assign(Q)
        self.center.assign(center)
        return self._metric().numpy(), self._midpoint().numpy()

    def _as_stored(self, Q: Array) -> Array:
        """Return a checked `Q` as its weight will hold it. Rounding may spoil it: check again."""
        if self._weight_dtype == "float64":
            return Q
        return checked_metric(Q.astype(self._weight_dtype), self.n, self._condition)

    def _check_mask_fits(self, Q: Array, center: Array) -> None:
        """Refuse a new `Q` or centre with which the pruned terms could not stay 0."""
        keep = self._kept().numpy()
        if keep.all():
            return
        if _is_diagonal(Q) and (pruning.allowed_mask(keep, center, self.constraints) == keep).all():
            return
        raise ValueError(
            "This layer's pruned terms cannot stay 0 with that system's Q and centre. "
            "Assign the system to a new layer, and prune afterwards."
        )

    def _allowed_mask(self, keep: Array) -> Array:
        """Return `keep`, widened by the terms that the guarantee needs."""
        if self.Q is None or not _is_diagonal(self.Q.numpy()):
            fault = "trainable" if self.Q is None else "not diagonal"
            raise ValueError(
                "Pruning keeps the guarantee only with a fixed, diagonal Q, but this layer's is "
                f"{fault}. Build it with Q=np.eye({self.n}) or another diagonal matrix."
            )
        return pruning.allowed_mask(keep, self.center.numpy(), self.constraints)


def _is_diagonal(Q: Array) -> bool:
    """Return whether a positive definite `Q`, whose diagonal has no 0, has no other entry."""
    return np.count_nonzero(Q) == len(Q)
