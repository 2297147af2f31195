"""Measurements that are formulas of the states, such as `speed = abs(v)`."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from quadkeras.systems.expressions import storage, tree
from quadkeras.systems.expressions.primitives import derivatives, primitive
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.expressions.tree import Expression, add, multiply, number, variable
from quadkeras.utils.typing import Array

# So many Newton steps find a state that has given measurements. Each moves it by at most so many
# deviations of the prior, and trusts a measurement to this share of its variance.
NEWTON_STEPS = 10
_LONGEST_MOVE = 2.0
_TRUST = 1e-10


class Readout:
    """`y = h(z, u)`: the `r` measurements of `n` states, under `k` inputs.

    Args:
        outputs: `h`, with a formula for each measurement. Its variables are `(z, u)`.
        n: the number of states.
        k: the number of inputs.
        mean: `(r,)`, with `deviation` `(r,)`: those of the measurements in the training runs.
        deviation: see `mean`. It is the unit of a measurement wherever the states are scaled.
    """

    def __init__(
        self, outputs: Sequence[Expression], n: int, k: int, mean: Array, deviation: Array
    ) -> None:
        self.outputs = tuple(outputs)
        self.n = n
        self.k = k
        self.mean = np.array(mean, np.float64)
        self.deviation = np.array(deviation, np.float64)

    @property
    def hidden(self) -> int:
        """The number of states that are no measurement themselves."""
        return sum(variable(state) not in self.outputs for state in range(self.n))

    @property
    def takes_inputs(self) -> bool:
        """Whether an input acts on a measurement at once."""
        return any(place >= self.n for output in self.outputs for place in output.places)

    @property
    def gradients(self) -> tuple[Expression, ...]:
        """The `r n` derivatives of the measurements by the states, row by row."""
        by_state = [derivatives(self.outputs, variable(state)) for state in range(self.n)]
        return tuple(entry for row in zip(*by_state, strict=True) for entry in row)

    def values(self, z: Array, u: Array | None = None) -> Array:
        """Return the measurements `(..., r)` at states `(..., n)`. Inputs are 0 if left out."""
        return evaluated(self.outputs, self._points(z, u))

    def jacobian(self, z: Array, u: Array | None = None) -> Array:
        """Return the derivatives `(..., r, n)` of `values` by the states."""
        flat = evaluated(self.gradients, self._points(z, u))
        return flat.reshape(*z.shape[:-1], len(self.outputs), self.n)

    def likeliest(self, mean: Array, covariance: Array, y: Array, u: Array | None) -> Array:
        """Return states `(..., n)` near a prior's `mean` whose measurements are `y` `(..., r)`."""
        step = self.newton_step(covariance)
        z = np.broadcast_to(mean, (*y.shape[:-1], self.n))
        for _ in range(NEWTON_STEPS):
            z = evaluated(step, np.concatenate([self._points(z, u), y], axis=-1))
        return z

    def newton_step(self, covariance: Array) -> tuple[Expression, ...]:
        """Return the formulas, of `(z, u, y)`, that move a state towards the measurements `y`.

        It is a Kalman update with next to no noise, for one measurement after another. So of the
        states that fit, it takes the nearest in the metric of the prior's `covariance`. As
        formulas, it serves NumPy and every export alike.
        """
        n = self.n
        gradients = self.gradients
        P = [[number(entry) for entry in row] for row in covariance]
        moves = [tree.ZERO] * n
        for sensor, output in enumerate(self.outputs):
            c = gradients[sensor * n : (sensor + 1) * n]
            Pc = [_dot(row, c) for row in P]
            variance = add(_dot(c, Pc), number(_TRUST * self.deviation[sensor] ** 2))
            error = tree.subtract(variable(n + self.k + sensor), add(output, _dot(c, moves)))
            gains = [primitive("divide", entry, variance) for entry in Pc]
            moves = [add(move, multiply(g, error)) for move, g in zip(moves, gains, strict=True)]
            P = [
                [tree.subtract(P[i][j], multiply(gains[i], Pc[j])) for j in range(n)]
                for i in range(n)
            ]
        limits = _LONGEST_MOVE * np.sqrt(covariance.diagonal())
        stepped = []
        for state, (move, limit) in enumerate(zip(moves, limits, strict=True)):
            limited = primitive("max", primitive("min", move, number(limit)), number(-limit))
            is_measured = variable(state) in self.outputs
            stepped.append(add(variable(state), move if is_measured else limited))
        return tuple(stepped)

    def in_units(self, states: Array, inputs: Array, sensors: Array) -> "Readout":
        """Return the same readout, with its states, inputs and sensors counted in these units."""
        outputs = tree.in_units(self.outputs, [*states, *inputs])
        scaled = [multiply(number(1 / unit), y) for unit, y in zip(sensors, outputs, strict=True)]
        return Readout(scaled, self.n, self.k, self.mean / sensors, self.deviation / sensors)

    def with_states(self, n: int) -> "Readout":
        """Return the readout of `n` states, of which the further ones do not show."""
        moved = {variable(self.n + a): variable(n + a) for a in range(self.k)}
        return Readout(tree.substituted(self.outputs, moved), n, self.k, self.mean, self.deviation)

    def to_json(self) -> str:
        """Return it as the text that `from_json` reads."""
        fields = {
            "outputs": storage.as_json(self.outputs),
            "mean": self.mean.tolist(),
            "deviation": self.deviation.tolist(),
        }
        return json.dumps(fields)

    @classmethod
    def from_json(cls, text: Any, n: int, k: int) -> "Readout":
        """Read the readout of `n` states and `k` inputs. A damaged one raises a `ValueError`."""
        fields = json.loads(text)
        outputs = storage.from_json(fields["outputs"], n + k)
        readout = cls(outputs, n, k, fields["mean"], fields["deviation"])
        statistics = np.array([readout.mean, readout.deviation])
        is_sound = np.isfinite(statistics).all() and (readout.deviation > 0).all()
        if not (is_sound and statistics.shape == (2, len(outputs))):
            raise ValueError("A readout needs a finite mean and a deviation above 0 an output.")
        return readout

    def _points(self, z: Array, u: Array | None) -> Array:
        inputs = np.broadcast_to(0.0 if u is None else u, (*z.shape[:-1], self.k))
        return np.concatenate([z, inputs], axis=-1)


def _dot(a: Sequence[Expression], b: Sequence[Expression]) -> Expression:
    return tree.total(multiply(x, y) for x, y in zip(a, b, strict=True))
