"""Masks, gaps and centring, in memory and streamed."""

import json

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.coordinates import pod
from quadkeras.coordinates.projection import project
from quadkeras.data.streaming import passes, plans
from quadkeras.layers import Decoder, Encoder
from quadkeras.utils import limits

TALL, WIDE = (200, 140), (40, 150)


def field(shape):
    t, s = np.ogrid[0 : 6 : 1j * shape[0], 0 : 1 : 1j * shape[1]]
    return 3 + np.exp(-8 * (s - 0.5 - 0.3 * np.sin(2 * t)) ** 2) + 0.3 * np.sin(9 * s + t**2 / 3)


def land(n):
    return (np.arange(n) < 4) | (np.arange(n) % 7 == 0)


@pytest.fixture(params=["loaded", "direct", "sketched"])
def stored(request, monkeypatch, tmp_path_factory):
    monkeypatch.setattr(limits, "LOADED_BYTES", 0)
    monkeypatch.setattr(plans, "STRIP", 4000)
    monkeypatch.setattr(passes, "find_spec", lambda name: None)  # quicker than Dask
    monkeypatch.setattr(pod, "_WIDEST", 10 if request.param == "sketched" else 1500)

    def data(x):
        np.save(path := tmp_path_factory.mktemp("stored") / "x.npy", x)
        return qk.Trajectories(x if request.param == "loaded" else np.load(path, "r"), 0.1)

    return data


@pytest.mark.parametrize(
    ("shape", "center", "lift"),
    [(TALL, True, None), (WIDE, False, None), (WIDE, True, qk.Lift(power=-1))],
)
def test_a_masked_basis_is_that_of_the_other_states(stored, shape, center, lift):
    x, mask, weights = field(shape), land(shape[1]), np.linspace(1, 2, shape[1])
    parts = (qk.POD(4, center=center, weights=w, scales="auto") for w in (weights, weights[~mask]))
    whole, rest = (lift >> part if lift else part for part in parts)
    data = stored(np.where(mask, np.nan, x))
    basis, plain = qk.Problem(data, basis=whole)._basis, rest.fit(qk.Trajectories(x[:, ~mask], 0.1))
    z = plain.encode(x[:, ~mask])
    assert basis.missing.tolist() == mask.tolist()
    np.testing.assert_allclose(basis.encode(x), z, atol=1e-4)  # whatever stands on land
    assert (np.isnan(basis.decode(z)) == mask).all()
    np.testing.assert_allclose(basis.decode(z)[:, ~mask], plain.decode(z), atol=1e-5)
    (found,) = project(basis, data.states)
    np.testing.assert_allclose(found.z, z, atol=1e-4)
    lost = (x[:, ~mask] - plain.decode(z)) ** 2 @ weights[~mask]
    np.testing.assert_allclose(found.lost, lost, rtol=1e-3)


def test_centring_makes_energy_a_share_of_the_motion(stored):
    x = 1e4 + field(WIDE)
    values = np.linalg.svd(x - x.mean(axis=0)).S
    rank = np.searchsorted(np.cumsum(values**2), 0.999 * np.sum(values**2)) + 1
    basis = qk.POD(energy=0.999, center=True).fit(stored(x))
    assert qk.POD(energy=0.999).fit(stored(x)).n == 1 < rank == basis.n
    np.testing.assert_allclose(basis.shift, x.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(basis.singular_values, values[:rank], rtol=1e-6)
    np.testing.assert_allclose(basis.spectra[0][:6], values[:6], rtol=1e-6)


def test_centring_leaves_a_lift_its_meaning():
    x = field(TALL)[:, :2]
    basis = (qk.Shift(1.0) >> qk.Lift("sin") >> qk.POD(4, center=True)).fit(qk.Trajectories(x, 1.0))
    y = np.hstack([x - 1, np.sin(x - 1)])
    np.testing.assert_allclose(basis.encode(x) @ basis.vectors.T, y - y.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(basis.decode(basis.encode(x)), x)


def test_gaps_in_every_sample_hardly_change_the_basis(stored):
    part = qk.POD(energy=0.99, center=True)
    x, mask, rng = field(WIDE), land(WIDE[1]), np.random.default_rng(0)
    clouds = abs(np.linspace(0, 1, WIDE[1]) - rng.uniform(size=(len(x), 1))) < 0.04
    gappy = np.where(mask | clouds | (rng.uniform(size=WIDE) < 0.05), np.nan, x)
    problem = qk.Problem(stored(gappy), basis=part)
    basis, best = problem._basis, part.fit(qk.Trajectories(np.where(mask, np.nan, x), 0.1))
    floor = np.nanstd(best.decode(best.encode(x)) - x)
    assert basis.n == best.n
    assert np.nanstd(basis.decode(basis.encode(x)) - x) < 1.1 * floor
    assert np.nanstd(basis.decode(z := problem._projected()[0].z) - x) < 1.3 * floor
    assert np.isfinite(z).all()


def test_a_coordinate_that_the_values_do_not_tell_is_nan():
    x = np.hstack([field(WIDE), field(WIDE)[::-1]])
    basis = qk.POD(4, blocks=2).fit(qk.Trajectories(x, 0.1))
    z = basis.encode(np.where(np.arange(300) < 150, x[3], np.nan))
    np.testing.assert_allclose(z, [*basis.encode(x[3])[:2], np.nan, np.nan])


@pytest.mark.parametrize("basis", [None, qk.Shift(1.0)])
def test_only_a_pod_takes_a_mask(stored, basis):
    with pytest.raises(ValueError, match=r"state 1 .* missing.*POD"):
        qk.Problem(stored(field((30, 3)) * [1, np.nan, 1]), basis=basis)


def test_the_layers_agree_with_the_basis():
    x = np.where(land(WIDE[1]), np.nan, field(WIDE))
    part = qk.Lift(power=-1) >> qk.POD(3, center=True, quadratic=True)
    basis = part.fit(qk.Trajectories([x[k::4] for k in range(4)], 0.1))
    assert basis.correction is not None
    encoder, decoder, z, x_dot = Encoder(basis), Decoder(basis), basis.encode(x), x[::-1]
    np.testing.assert_allclose(encoder(x), z, atol=1e-12)
    np.testing.assert_allclose(encoder.slopes(x, x_dot), basis.encode_slopes(x, x_dot), atol=1e-12)
    np.testing.assert_allclose(decoder(z), basis.decode(z))
    slopes = (basis.decode(z + z[::-1]) - basis.decode(z - z[::-1])) / 2
    np.testing.assert_allclose(decoder.slopes(z[::-1], at=z), slopes, atol=1e-10)
    blank = Encoder.from_config(encoder.get_config())
    blank.set_weights(encoder.get_weights())
    np.testing.assert_array_equal(blank.basis().decode(z), basis.decode(z))


def test_a_masked_field_with_gaps_is_fitted_saved_and_bounded(tmp_path):
    t, s = np.ogrid[0:12:120j, 0:1:150j]
    x, mask = 3 + np.exp(-0.1 * t) * np.sin(7 * s - t), land(150)
    gappy = np.where(mask | (np.random.default_rng(0).uniform(size=x.shape) < 0.03), np.nan, x)
    data = qk.Trajectories(gappy, t[:, 0])
    problem = qk.Problem(data, stability="trapping", basis=qk.POD(2, center=True))
    qk.solve(problem, qk.algorithms.ConvexStart(), progress=False).save(tmp_path / "a.keras")
    solution = qk.load(tmp_path / "a.keras")
    truth = np.where(mask, np.nan, x)
    np.testing.assert_allclose(solution.simulate(gappy[0], t[:, 0]), truth, atol=0.02)
    np.testing.assert_allclose(solution.forecast(gappy[:5], t[:, 0]), truth, atol=0.02)
    assert solution.error(data) < 2e-3
    assert (np.isnan(solution.bounds) == mask).all()
    assert "nan" not in str(solution)
    assert not mask[solution.model.metadata["example"]["columns"]].any()
    json.dumps(solution.summary(), allow_nan=False)
