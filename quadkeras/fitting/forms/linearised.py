"""The least squares of an `Attempt`, to first order, with the windows' starts eliminated.

With the weighted errors `r`, and their derivatives `J` by the unknowns and `K` by the starts, the
step minimises `‖r − J δθ − K δs‖²`. Each start acts on its own window alone, so `KᵀK` is block
diagonal, and what is left for `δθ` is `J` less its projection on `K`.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from quadkeras.fitting.forms import loops
from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.native import plain
from quadkeras.fitting.rosenbrock import transitions
from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.primitives import derivatives
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.expressions.tree import ZERO, Expression
from quadkeras.utils.typing import Array

# A start is held in place as if it had been measured to this many times its state's motion.
_START_DEVIATION = 10.0
# The largest derivative that is kept, so that its square is finite.
_LARGEST = 1e100
# How fast errors grow is judged by this quantile of the windows.
_GROWTH_QUANTILE = 0.75

# For each formula, its derivative by each unknown.
Slopes = tuple[tuple[Expression, ...], ...]


@lru_cache(maxsize=128)
def slopes_of(formulas: tuple[Expression, ...], leaves: tuple[Expression, ...]) -> Slopes:
    """Return each formula's derivative by each of the `leaves`."""
    by_leaf = [derivatives(formulas, leaf) for leaf in leaves]
    return tuple(tuple(column[row] for column in by_leaf) for row in range(len(formulas)))


def slopes_at(slopes: Slopes, points: Array, values: dict[str, float]) -> Array:
    """Return the values `(samples, formulas, unknowns)` of some `slopes`."""
    flat = [slope for row in slopes for slope in row]
    return evaluated(flat, points, values).reshape(len(points), len(slopes), -1)


class Linearised:
    """The derivatives of an attempt's weighted predictions.

    Args:
        attempt: where they are taken.
        further: terms that a rate might also have, each with that rate's state.

    Attributes:
        residuals: `(measurements,)`, the errors over the noise, less what the starts explain.
        jacobian: `(measurements, unknowns + further)`, likewise.
        pushes: `(n, unknowns + further)`, the root mean square of each rate's derivative.
        growth: by what factor a typical window magnifies an error in its start.
    """

    def __init__(self, attempt: Attempt, further: Sequence[tuple[int, Expression]] = ()) -> None:
        self.attempt = attempt
        form = attempt.form
        record = attempt.record
        n = form.n
        slopes = slopes_of(attempt.formulas, tuple(map(tree.constant, form.names)))
        of_states = self._of_states(slopes[:n], further)
        of_states[..., -n:] *= attempt.sizes

        magnified = abs(of_states[..., -n:] / attempt.sizes[:, None]).max(axis=(1, 2))
        by_window = np.maximum.reduceat(magnified, attempt.edges[:-1])
        self.growth = float(np.quantile(by_window, _GROWTH_QUANTILE))

        of_sensors = of_states[:, : len(form.outputs)]
        if form.has_readout:
            of_sensors = self._through_outputs(of_states, slopes[n:])
        of_sensors *= (record.weights / attempt.noise)[..., None]
        flat = of_sensors[record.is_measured]
        self._set_starts(flat[:, -n:])

        residuals = self._weighted_errors(attempt)
        self._start_step = self._solved(residuals[:, None])
        self._response = self._solved(flat[:, :-n])
        self.residuals = residuals - self._K @ self._start_step[:, 0]
        self.jacobian = flat[:, :-n] - self._K @ self._response
        self.start_gain = float(residuals @ residuals - self.residuals @ self.residuals)

    @cached_property
    def information(self) -> Array:
        """`JᵀJ` of the form's own unknowns, with their prior."""
        J = self.jacobian[:, : len(self.attempt.values)]
        return J.T @ J + np.diag(self.attempt.form.spreads**-2.0)

    @cached_property
    def descent(self) -> Array:
        """`Jᵀr` of those, with their prior."""
        J = self.jacobian[:, : len(self.attempt.values)]
        return self.residuals @ J - self.attempt.vector / self.attempt.form.spreads**2

    def starts_after(self, step: Array, share: float = 1.0) -> Array:
        """Return the best starts after a `step` of the unknowns, with a `share` of their own."""
        change = share * self._start_step[:, 0] - self._response @ step
        return self.attempt.starts + change.reshape(self.attempt.starts.shape) * self.attempt.sizes

    def corrected_starts(self, trial: Attempt) -> Array:
        """Return the starts of a nearby `trial`, after a step with these derivatives."""
        change = self._solved(self._weighted_errors(trial)[:, None])
        return trial.starts + change.reshape(trial.starts.shape) * self.attempt.sizes

    def _weighted_errors(self, attempt: Attempt) -> Array:
        errors = np.where(attempt.is_lost[:, None], 0.0, attempt.errors)
        return (errors / self.attempt.noise)[attempt.record.is_measured]

    def _of_states(self, slopes: Slopes, further: Sequence[tuple[int, Expression]]) -> Array:
        """Return the states' derivatives `(T, n, ·)`: by the unknowns, the terms and the starts."""
        attempt = self.attempt
        _, tape, taped = attempt.paths
        n = attempt.form.n
        rows = [
            [*own, *(term if equation == state else ZERO for equation, term in further)]
            for state, own in enumerate(slopes)
        ]
        distinct = list(dict.fromkeys([ZERO, *(slope for row in rows for slope in row)]))
        place_of = {slope: place for place, slope in enumerate(distinct)}
        which = np.array([[place_of[slope] for slope in row] for row in rows], np.uint32)

        pushes = plain(evaluated(distinct, tape.points, attempt.values))
        is_followed = np.repeat(~attempt.is_lost, np.diff(taped, prepend=0))
        weights = tape.lengths * is_followed
        squares = np.nan_to_num(pushes**2, posinf=0.0)
        self.pushes = np.sqrt(weights @ squares / (weights.sum() or 1.0))[which]

        out = np.empty((len(taped), n, which.shape[1] + n))
        of_steps = transitions(tape, len(tape.lengths))
        loops.propagate(of_steps, pushes, which, attempt.edges, taped, out)
        is_usable = (abs(out).max(axis=(1, 2)) < _LARGEST) & ~attempt.is_lost
        out[~is_usable] = 0.0
        return out

    def _through_outputs(self, of_states: Array, slopes: Slopes) -> Array:
        """Turn the states' derivatives into those of the output equations."""
        attempt = self.attempt
        n = attempt.form.n
        values = dict(attempt.values)
        points = np.hstack([attempt.states, attempt.record.sampled])
        gradients = slopes_of(attempt.formulas[n:], tuple(map(tree.variable, range(n))))
        of_sensors = slopes_at(gradients, points, values) @ of_states
        of_sensors[..., : len(values)] += slopes_at(slopes, points, values)
        of_sensors[attempt.is_lost] = 0.0
        return np.nan_to_num(of_sensors, posinf=0.0, neginf=0.0)

    def _set_starts(self, K: Array) -> None:
        """Keep `K` as a sparse matrix over all starts, and the inverse of each block of `KᵀK`."""
        attempt = self.attempt
        windows, n = attempt.starts.shape
        rows, _ = np.nonzero(attempt.record.is_measured)
        window = attempt.edges.searchsorted(rows, "right") - 1
        columns = (n * window[:, None] + np.arange(n)).ravel()
        layout = (K.ravel(), columns, n * np.arange(len(K) + 1))
        self._K = sparse.csr_array(layout, shape=(len(K), windows * n))
        blocks = (self._K.T @ K).reshape(windows, n, n)
        rounding = 1e-13 * blocks.diagonal(axis1=1, axis2=2).max(axis=1)
        damping = (_START_DEVIATION**-2 + rounding)[:, None, None]
        self._inverse_blocks = np.linalg.inv(blocks + damping * np.eye(n))

    def _solved(self, columns: Array) -> Array:
        """Return `(KᵀK)⁻¹ Kᵀ columns`."""
        windows, n, _ = self._inverse_blocks.shape
        projected = (self._K.T @ columns).reshape(windows, n, columns.shape[1])
        return (self._inverse_blocks @ projected).reshape(windows * n, columns.shape[1])
