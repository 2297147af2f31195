"""The kinds of a rig's model. Each nonlinear one begins as a linear one, with further terms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy import linalg

from quadkeras.fitting.rigs.loops import Ramps
from quadkeras.fitting.rigs.model import RigModel
from quadkeras.fitting.rigs.stretches import RigUnits
from quadkeras.fitting.rigs.training import stabilised
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.subspace import Linear
from quadkeras.systems.terms import term_count
from quadkeras.utils.typing import Array

# Adds terms to a model, given its variables `(samples, 1 + n + k)` on the data.
Family = Callable[[RigModel, Array], RigModel]
# A variable's place, and the limits at which it is clipped.
Ramp = tuple[int, float, float]

_ONE: Ramp = (0, 1.0, 1.0)
# A static curve has this many straight pieces. Its outer ones go on for this share of the range.
_PIECES = 8
_CURVE_MARGIN = 0.5
# The factors of a product saturate this share of their range beyond the data.
_PRODUCT_MARGIN = 0.1
# A sensor without a sign stays so up to this many times the data's largest reading.
_RECTIFIED_REACH = 100.0
# A hidden state's variance is raised to this share of the largest, before it is whitened.
_LEAST_VARIANCE = 1e-8


def from_linear(linear: Linear, runs: Runs, units: RigUnits) -> RigModel:
    """Return the subspace model of scaled `runs`, in a rig's `units`."""
    r, n = linear.C.shape
    k = len(units.delay)
    table = linear.system(runs[0]).coefficients
    assert runs[0].drive is not None
    input_scales = runs[0].drive.layout.drive_scales
    mean, unit = units.input_mean / input_scales, units.input_unit / input_scales
    A = table[:, 1 : n + 1]
    G = table[:, term_count(n) : term_count(n) + k]
    # The states take over what the inputs' mean adds to the measurements.
    shift = np.pad(linear.D @ mean, (0, n - r))
    rates = np.column_stack([table[:, 0] + G @ mean - A @ shift, A, G * unit])
    outputs = np.column_stack([np.zeros(r), np.eye(r, n), linear.D * unit])
    free_outputs = np.tile(np.arange(1 + n + k) > n, (r, 1))
    noise = max(linear.error, 1e-6)
    model = RigModel(units, rates, outputs, free_outputs, _ramps([]), np.zeros(n), np.eye(n), noise)
    # Until it has been run, the size of its hidden states is not known.
    return stabilised(replace(model, covariance=1e4 * np.eye(n)))


def with_statistics(model: RigModel, runs: Runs) -> RigModel:
    """Return a model with the mean and the covariance of its states on `runs`."""
    states = variables_of(model, runs)[:, 1 : 1 + model.n]
    return replace(model, mean=states.mean(axis=0), covariance=np.atleast_2d(np.cov(states.T)))


def whitened(model: RigModel) -> RigModel:
    """Return a linear model whose hidden states are uncorrelated, and as large as the others."""
    r = len(model.outputs)
    n = model.n
    if n == r:
        return model
    P = model.covariance
    gain = np.linalg.lstsq(P[:r, :r], P[:r, r:], rcond=_LEAST_VARIANCE)[0].T
    variances, axes = np.linalg.eigh(P[r:, r:] - gain @ P[:r, r:])
    variances = np.maximum(variances, _LEAST_VARIANCE * max(variances[-1], 1.0))
    change = np.eye(n)
    change[r:] = (axes / np.sqrt(r * variances)).T @ np.hstack([-gain, np.eye(n - r)])
    shift = np.append(np.zeros(r), change[r:] @ model.mean)

    # The old variables (1, x, u), in terms of the new ones.
    old = linalg.block_diag(1.0, np.linalg.inv(change), np.eye(len(model.units.delay)))
    old[1 : 1 + n, 0] = np.linalg.solve(change, shift)
    return replace(
        model,
        rates=change @ model.rates @ old,
        mean=change @ model.mean - shift,
        covariance=change @ P @ change.T,
    )


def variables_of(model: RigModel, runs: Runs) -> Array:
    """Return `(1, x, u)` along the model's simulations of scaled `runs`."""
    stretches = model.units.stretches(runs)
    paths = [model.path(stretch, model.start_of(stretch)) for stretch in stretches]
    return np.concatenate([path.terms[:, : model.linear_terms] for path in paths])


def input_curves(model: RigModel, variables: Array) -> RigModel:
    """Add a static curve of each input, as for a valve that saturates or has a dead zone."""
    places = range(1 + model.n, model.linear_terms)
    terms = [(_ONE, piece) for place in places for piece in _pieces(variables, place)]
    return _with_terms(model, terms, in_rates=True, sensors=np.zeros((len(model.outputs), 1), bool))


def output_curves(model: RigModel, variables: Array) -> RigModel:
    """Add a static curve to each sensor."""
    r = len(model.outputs)
    terms = [(_ONE, piece) for place in range(1, 1 + r) for piece in _pieces(variables, place)]
    sensors = np.equal.outer(np.arange(1, 1 + r), [piece[0] for _, piece in terms])
    return _with_terms(model, terms, in_rates=False, sensors=sensors)


def products(model: RigModel, variables: Array) -> RigModel:
    """Add the products of two states or inputs, each of which saturates beyond the data."""
    low, high = variables.min(axis=0), variables.max(axis=0)
    margin = _PRODUCT_MARGIN * (high - low)
    places = range(1, model.linear_terms)
    factors = [(place, low[place] - margin[place], high[place] + margin[place]) for place in places]
    terms = list(combinations_with_replacement(factors, 2))
    # Output equations do not go with a dead time.
    sensors = np.full((len(model.outputs), 1), not model.units.delay.any())
    return _with_terms(model, terms, in_rates=True, sensors=sensors)


def rectified(model: RigModel, variables: Array, floor: float) -> RigModel:
    """Return a model of one sensor that reads `floor + |x[0]|`."""
    reach = _RECTIFIED_REACH * abs(variables[:, 1]).max()
    terms = [(_ONE, (1, 0.0, reach))]
    model = _with_terms(model, terms, in_rates=False, sensors=np.ones((1, 1), bool))
    outputs = np.zeros(model.outputs.shape)
    outputs[0, [0, 1, -1]] = floor, -1.0, 2.0
    return replace(model, outputs=outputs)


def _pieces(variables: Array, place: int) -> list[Ramp]:
    """Return the ramps of a piecewise linear curve over one variable's range."""
    low, high = variables[:, place].min(), variables[:, place].max()
    edges = np.linspace(low, high, _PIECES + 1)
    edges[[0, -1]] += _CURVE_MARGIN * (high - low) * np.array([-1, 1])
    return [(place, begin, end) for begin, end in pairwise(edges.tolist()) if end > begin]


def _with_terms(
    model: RigModel, terms: Sequence[tuple[Ramp, Ramp]], in_rates: bool, sensors: Array
) -> RigModel:
    """Add `terms` with coefficients of 0. `sensors` masks the outputs that may have them."""
    further = ((0, 0), (0, len(terms)))
    is_free = np.broadcast_to(sensors, (len(model.outputs), len(terms)))
    free_outputs = np.hstack([model.free_outputs, is_free])
    free_outputs[:, 0] |= is_free.any(axis=1)
    return replace(
        model,
        rates=np.pad(model.rates, further) if in_rates else model.rates,
        outputs=np.pad(model.outputs, further),
        free_outputs=free_outputs,
        ramps=_ramps([*terms_of(model.ramps), *terms]),
    )


def terms_of(ramps: Ramps) -> list[tuple[Ramp, Ramp]]:
    """Return the two factors of each nonlinear term."""
    limits = ramps.limits.tolist()
    listed = [(int(place), *own) for place, own in zip(ramps.places, limits, strict=True)]
    return [(listed[a], listed[b]) for a, b in ramps.pairs]


def _ramps(terms: Iterable[tuple[Ramp, Ramp]]) -> Ramps:
    factors = [factor for term in terms for factor in term]
    distinct = list(dict.fromkeys([_ONE, *factors]))
    return Ramps(
        places=np.array([place for place, _, _ in distinct], np.int64),
        limits=np.array([limits for _, *limits in distinct], np.float64),
        pairs=np.array([distinct.index(factor) for factor in factors], np.int64).reshape(-1, 2),
    )
