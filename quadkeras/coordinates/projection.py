"""Project runs onto a basis, and measure the projection error, one strip of the data at a time.

A strip is a block of whole rows (samples) or whole columns (states) that fits in memory. All norms
are the basis's own, so they are weighted if it has a mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.portions import portions
from quadkeras.data.streaming.passes import Matrices, Strip, any_lazy, best_axis, each, strips
from quadkeras.data.streaming.plans import Plan, compact
from quadkeras.data.survey import holes, is_checked, survey
from quadkeras.utils.memory import check_room
from quadkeras.utils.typing import Array

# The squared projection error is found as ‖x‖² − ‖z‖², which keeps seven digits down to this share
# of ‖x‖². Below it, the error is computed from the decoded states.
_CANCELLATION = 1e-8
# A strip of rows is at hand anyway, so there that is done from a larger share on.
_CANCELLATION_IN_ROWS = 100 * _CANCELLATION
# Strips of arrays in memory are at least this thick, for the sake of the matrix products.
_LEAST_THICKNESS = 16
# Rows with gaps are copied this many values at a time.
_COPIED_VALUES = 1 << 19


@dataclass(frozen=True, eq=False)
class Projected:
    """A run in a basis's coordinates.

    Attributes:
        z: the coordinates, `(T, n)`.
        slopes: their time derivatives, if the states' were given.
        norms: each sample's `‖x‖²`.
        lost: each sample's squared projection error, `‖x − decode(z)‖²`.
    """

    z: Array
    slopes: Array | None
    norms: Array
    lost: Array


def project(basis: Basis, runs: Matrices, derivatives: Matrices | None = None) -> list[Projected]:
    """Project each run, and its derivatives if they are given, onto `basis`.

    This takes one pass over the data. It takes two if the runs are read by columns, and the basis
    holds them almost whole.
    """
    count = sum(map(len, runs))
    sources = [runs] if derivatives is None else [runs, derivatives]
    check_room(8 * count * basis.n * len(sources), "Projecting the samples", "Use fewer of them.")

    # The coordinates of a sample with gaps are no sum over its columns.
    may_cut_columns = any_lazy(runs) and basis.reduces and not _has_gaps(basis, runs)
    axis = best_axis(runs) if may_cut_columns else 0
    norms, lost, z, *slopes = _sum_over_strips(basis, sources, axis)

    if axis == 1 and not (is_checked(runs) or np.isfinite(z).all()):
        survey(runs)
        return project(basis, runs, derivatives)

    z_by_run = _split_by_run(z, runs)
    lost_by_run = _split_by_run(lost, runs)
    if axis == 1:
        # Strips of columns could only give the shifted states' squared norms.
        lost_by_run = _projection_errors(basis, runs, z_by_run, lost_by_run)

    slopes_by_run: Sequence[Array | None] = [None] * len(runs)
    if derivatives is not None:
        if any_lazy(derivatives) and not np.isfinite(slopes[0].max()):
            survey(derivatives, "derivatives")
        slopes_by_run = _split_by_run(slopes[0], runs)
    return list(map(Projected, z_by_run, slopes_by_run, _split_by_run(norms, runs), lost_by_run))


def _sum_over_strips(basis: Basis, sources: list[Matrices], axis: int) -> list[Array]:
    """Add up `_project_strip` over the runs `sources[0]` and any derivatives `sources[1]`."""
    runs = sources[0]
    parts = strips(runs, axis, _LEAST_THICKNESS)
    portion_of = portions(basis)
    weights = basis.weights if axis == 0 else None

    def job(strip: Strip) -> Plan:
        portion = portion_of(strip.columns)
        work = partial(_project_strip, portion.basis, weights)
        return [work, *(strip.plan(source, portion.states) for source in sources)]

    count = sum(map(len, runs))
    totals = [np.zeros(count), np.zeros(count), *(np.zeros((count, basis.n)) for _ in sources)]
    results = each([*runs, *sources[-1]], parts, job)
    for strip, contributions in zip(parts, results, strict=True):
        for total, contribution in zip(totals, contributions, strict=True):
            total[strip.rows] += contribution
    return totals


def _project_strip(
    basis: Basis, weights: Array | None, x: Array, *x_dot: Array
) -> tuple[Array, ...]:
    """Return a strip's share of the norms, the projection errors, the coordinates and the slopes.

    Strips of columns get no `weights`. The projection error is no sum over those, so they give the
    shifted states' squared norms in its place.
    """
    mass = basis._state_mass
    norms = squares(x, mass)
    with np.errstate(invalid="ignore"):
        z = basis._reduced(basis._variables(x)) if weights is None else basis.encode(x)
        lost = np.zeros(len(x))
        if basis.reduces:
            origin = basis._origin
            shifted_norms = squares(x - origin, mass) if origin.any() else norms
            if weights is None:
                lost = shifted_norms
            else:
                lost = _errors_of_rows(basis, weights, x, z, shifted_norms)
        slopes = [basis.encode_slopes(x, rates) for rates in x_dot]
    return norms, lost, z, *slopes


def _errors_of_rows(
    basis: Basis, weights: Array, x: Array, z: Array, shifted_norms: Array
) -> Array:
    """Return whole samples' squared projection errors, by Pythagoras where that is accurate."""
    errors = shifted_norms - np.einsum("ij,ij,j->i", z, z, weights**2)
    inaccurate = ~(errors > _CANCELLATION_IN_ROWS * shifted_norms)  # True for NaN too.
    if np.isnan(x.max()):
        inaccurate |= np.isnan(x).sum(axis=1) > basis.missing.sum()
    rows = compact(np.flatnonzero(inaccurate))
    errors[rows] = squares(x[rows] - basis.decode(z[rows]), basis._state_mass)
    return errors


def _projection_errors(
    basis: Basis, runs: Matrices, z: list[Array], shifted_norms: list[Array]
) -> list[Array]:
    """Return each run's squared projection errors: by Pythagoras, or by a pass if that cancels."""
    weights = basis.weights
    errors = []
    for run_z, run_norms in zip(z, shifted_norms, strict=True):
        run_errors = np.fmax(run_norms - np.sum((run_z * weights) ** 2, axis=1), 0.0)
        if not run_errors.sum() > _CANCELLATION * run_norms.sum():
            return misses(basis, runs, z)[0]
        errors.append(run_errors)
    return errors


def misses(basis: Basis, runs: Matrices, z: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """Compare runs with the decoded coordinates `z`, over the values that are not missing.

    Returns:
        For each run, each sample's `‖x − decode(z)‖²`; and likewise its `‖x‖²`.
    """
    axis = best_axis(runs) if any_lazy(runs) and basis.reduces else 0
    parts = strips(runs, axis, _LEAST_THICKNESS)
    all_z = z[0] if len(z) == 1 else np.concatenate(z)

    def job(strip: Strip) -> Plan:
        decoder = basis._of_states(compact(strip.columns))
        return [partial(_compare_strip, decoder, all_z[strip.rows]), strip.plan(runs)]

    errors = np.zeros(len(all_z))
    norms = np.zeros(len(all_z))
    for strip, (strip_errors, strip_norms) in zip(parts, each(runs, parts, job), strict=True):
        errors[strip.rows] += strip_errors
        norms[strip.rows] += strip_norms
    if any_lazy(runs) and np.isinf(norms).any():
        survey(runs)
    return _split_by_run(errors, runs), _split_by_run(norms, runs)


def _compare_strip(basis: Basis, z: Array, x: Array) -> tuple[Array, Array]:
    mass = basis._state_mass
    errors = squares(x - basis.decode(z), mass)
    # The shift is NaN at the states that the basis lacks, so this leaves those out of the norm.
    norms = squares(x + 0 * basis.shift, mass)
    return errors, norms


def squares(x: Array, mass: Array | None = None) -> Array:
    """Return each row's sum of squares, each times its column's `mass`. NaNs add nothing."""
    sums = _row_squares(x, mass)
    rows_with_gaps = np.flatnonzero(np.isnan(sums))
    batch_size = max(_COPIED_VALUES // x.shape[1], 1)
    for begin in range(0, len(rows_with_gaps), batch_size):
        rows = rows_with_gaps[begin : begin + batch_size]
        values = x[rows]
        sums[rows] = _row_squares(np.where(np.isnan(values), 0.0, values), mass)
    return sums


def _row_squares(x: Array, mass: Array | None) -> Array:
    if mass is None:
        return np.einsum("ij,ij->i", x, x)
    return np.einsum("ij,j,ij->i", x, mass, x)


def _has_gaps(basis: Basis, runs: Matrices) -> bool:
    """Return whether the runs miss any value of a state that the basis has."""
    always_missing, gap_counts = holes(runs)
    if (always_missing & ~basis.missing).any():
        return True
    return any(counts.any() for counts in gap_counts)


def _split_by_run(values: Array, runs: Matrices) -> list[Array]:
    ends = np.cumsum([len(run) for run in runs])
    return np.split(values, ends[:-1])
