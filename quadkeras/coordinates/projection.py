"""Runs in a basis's coordinates, and what the basis misses of them, a strip at a time.

All norms are the basis's own, so they are weighted if it has a mass.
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

# What is lost is a difference of squares, which keeps seven digits down to this share of them.
_REACH = 1e-8


@dataclass(frozen=True, eq=False)
class Projected:
    """A run's coordinates, their slopes, and each sample's `‖x‖²` with the part that is lost."""

    z: Array
    slopes: Array | None
    norms: Array
    lost: Array


def project(basis: Basis, runs: Matrices, derivatives: Matrices | None = None) -> list[Projected]:
    """One pass, or two for runs that are read by columns and that the basis holds almost whole."""
    count, both = sum(map(len, runs)), [runs] if derivatives is None else [runs, derivatives]
    check_room(8 * count * basis.n * len(both), "Projecting the samples", "Use fewer of them.")
    # The coordinates of a sample with gaps are no sum over its columns.
    by_rows = not (any_lazy(runs) and basis.reduces) or _has_gaps(basis, runs)
    axis = 0 if by_rows else best_axis(runs)
    parts, portion, weights = strips(runs, axis, 16), portions(basis), basis.weights

    def job(strip: Strip) -> Plan:
        own = portion(strip.columns)
        work = partial(_projected, own.basis, None if axis else weights)
        return [work, *(strip.plan(x, own.states) for x in both)]

    sums = [np.zeros(count), np.zeros(count), *(np.zeros((count, basis.n)) for _ in both)]
    for strip, found in zip(parts, each([*runs, *both[-1]], parts, job), strict=True):
        for whole, part in zip(sums, found, strict=True):
            whole[strip.rows] += part
    norms, lost, z, *slopes = (_by_run(whole, runs) for whole in sums)
    if axis and not (is_checked(runs) or np.isfinite(sums[2]).all()):
        survey(runs)
        return project(basis, runs, derivatives)
    if axis:  # so far `lost` holds the shifted states' squares
        rest = [
            np.fmax(size - np.sum((y * weights) ** 2, axis=1), 0.0)
            for size, y in zip(lost, z, strict=True)
        ]
        sure = all(a.sum() > _REACH * b.sum() for a, b in zip(rest, lost, strict=True))
        lost = rest if sure else misses(basis, runs, z)[0]
    if derivatives is not None and any_lazy(derivatives) and not np.isfinite(sums[3].max()):
        survey(derivatives, "derivatives")
    return list(map(Projected, z, slopes[0] if slopes else [None] * len(z), norms, lost))


def misses(basis: Basis, runs: Matrices, z: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """Each sample's `‖x − decode(z)‖²` and `‖x‖²`, over the values that are not missing."""
    axis = best_axis(runs) if any_lazy(runs) and basis.reduces else 0
    parts, path = strips(runs, axis, 16), z[0] if len(z) == 1 else np.concatenate(z)

    def job(strip: Strip) -> Plan:
        some = basis._of_states(compact(strip.columns))
        return [partial(_misses, some, path[strip.rows]), strip.plan(runs)]

    sums = np.zeros((2, len(path)))
    for strip, found in zip(parts, each(runs, parts, job), strict=True):
        sums[:, strip.rows] += found
    if any_lazy(runs) and np.isinf(sums[1]).any():
        survey(runs)
    return _by_run(sums[0], runs), _by_run(sums[1], runs)


def squares(x: Array, mass: Array | None = None) -> Array:
    """Each row's sum of squares, each times its column's `mass`. Missing values add nothing."""
    found = _squares(x, mass)
    gaps, step = np.flatnonzero(np.isnan(found)), max((1 << 19) // x.shape[1], 1)
    for rows in (gaps[k : k + step] for k in range(0, len(gaps), step)):
        found[rows] = _squares(np.where(np.isnan(some := x[rows]), 0.0, some), mass)
    return found


def _has_gaps(basis: Basis, runs: Matrices) -> bool:
    mask, counts = holes(runs)
    return any(map(np.any, [mask & ~basis.missing, *counts]))


def _squares(x: Array, mass: Array | None) -> Array:
    return np.einsum("ij,ij->i", x, x) if mass is None else np.einsum("ij,j,ij->i", x, mass, x)


def _misses(basis: Basis, z: Array, x: Array) -> tuple[Array, Array]:
    mass = basis._state_mass
    return squares(x - basis.decode(z), mass), squares(x + 0 * basis.shift, mass)


def _projected(basis: Basis, weights: Array | None, x: Array, *x_dot: Array) -> tuple[Array, ...]:
    """A strip's part of the norms, of what is lost, of the coordinates and of their slopes.

    Strips of columns get no `weights`. What is lost is no sum over those, so they give all squares.
    """
    mass = basis._state_mass
    norms, lost = squares(x, mass), np.zeros(len(x))
    with np.errstate(invalid="ignore"):
        z = basis._reduced(basis._variables(x)) if weights is None else basis.encode(x)
        if basis.reduces:
            lost = sizes = squares(x - basis._origin, mass) if basis._origin.any() else norms
        if basis.reduces and weights is not None:
            lost = sizes - np.einsum("ij,ij,j->i", z, z, weights**2)
            gappy = np.isnan(x).sum(axis=1) > basis.missing.sum() if np.isnan(x.max()) else False
            rows = compact(np.flatnonzero(~(lost > 100 * _REACH * sizes) | gappy))
            lost[rows] = squares(x[rows] - basis.decode(z[rows]), mass)
        return norms, lost, z, *(basis.encode_slopes(x, slope) for slope in x_dot)


def _by_run(values: Array, runs: Matrices) -> list[Array]:
    return np.split(values, np.cumsum([len(x) for x in runs])[:-1])
