"""A guard's field, its proof, and simulation under it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import quadkeras as qk
from quadkeras.certificates.choice import guarded_proof
from quadkeras.systems.driven import watched
from quadkeras.systems.ellipsoid import enclosing, levels
from quadkeras.systems.guard import GuardField
from quadkeras.systems.layout import Layout
from quadkeras.systems.transform import transform
from quadkeras.systems.watch import Watch

SAMPLE = Path(__file__).parents[1] / "formats" / "proof_version_2.json"
DISC = GuardField(np.eye(2), [0, 0], [0, 8], 0.5, 2.25, 4.0)
# x' = x², which from 1 reaches 1.5 at t = 1/3 and infinity at t = 1.
EXPLODING = qk.QuadraticSystem(np.zeros((2, 2)), [[1, 0, 0, 0], [0, 0, 0, 0]])
seeds = st.integers(0, 2**32 - 1)


def random_case(seed, n, strength, spread):
    """A system, a guard, and a map from the unit ball onto `V ≤ 1`."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-spread, spread, n)
    W = units[:, None] * (np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.2, 1, n))
    inverse, center = np.linalg.inv(W), units * rng.normal(size=n)
    guard = GuardField(inverse.T @ inverse, center, W @ rng.normal(size=n) * 4, 0.7, 2.25, 4.0)
    table = strength * rng.normal(size=(n, (n + 1) * (n + 2) // 2))
    return transform(qk.QuadraticSystem.from_coefficients(table), units), guard, W, rng


def run(system, guard, x0, times, **options):
    watch = Watch(guard)
    return watched(system, watch).simulate(x0, times, **options), watch.met


@settings(max_examples=80, deadline=None, derandomize=True)
@given(seeds, st.integers(1, 7), st.floats(-30, 30), st.floats(0, 12))
def test_the_proof_holds_for_the_field_of_any_operators(seed, n, exponent, spread):
    system, guard, W, rng = random_case(seed, n, 10**exponent, spread)
    proof, rays = guarded_proof(system, guard), rng.normal(size=(40, n))
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) @ W.T
    x = guard.center + rays * np.sqrt(proof.level) * np.geomspace(1, 1e100, 40)[:, None]
    with np.errstate(all="ignore"):
        slopes = guard.rhs(x, system.rhs(x))
    change = 2 * np.sum((x - proof.center) @ proof.Q * slopes, axis=1)
    assert proof.kind == "guarded" and (change <= -2 * proof.decay_rate * proof.V(x)).all()
    edge, (low, high) = guard.center + 2 * rays, proof.bounds
    assert ((low <= edge) & (edge <= high)).all()
    for point in guard.center + rays[:3] * np.array([[1.7], [1.99], [50]]):
        f = system.rhs(point)
        assert guard.acting(point, f) == pytest.approx(guard.rhs(point, f), rel=1e-7)
    inside = guard.center + 1.49 * rays * np.linspace(0, 1, 40)[:, None]
    assert (guard.rhs(inside, system.rhs(inside)) == system.rhs(inside)).all()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seeds, st.integers(1, 4), st.floats(-2, 1.5), st.sampled_from([0.5, 5, 1e3, 1e12]))
def test_simulations_keep_the_bound(seed, n, exponent, radius):
    system, guard, W, rng = random_case(seed, n, 10**exponent, 3)
    x0, t = guard.center + radius * W @ rng.normal(size=n), np.linspace(0, 4, 50)
    V = guard.V(run(system, guard, x0, t, rtol=1e-6)[0])
    assert (np.maximum(V[0] * np.exp(-2 * guard.rate * t), guard.outer) * 1.001 >= V).all()


@pytest.mark.parametrize("radius", [1e3, 1e12])
def test_a_far_start_comes_in_from_the_side_that_is_aimed_at(radius):
    t = [0, np.log(radius / 2) / DISC.rate]
    assert run(EXPLODING, DISC, [radius, 0], t)[0][-1] == pytest.approx([0, 2], abs=1e-4)


@pytest.mark.parametrize("offset", [0, 1e7])
@pytest.mark.parametrize("times", [[0, 2], np.linspace(0, 2, 9)])
def test_the_path_and_the_time_of_meeting_are_those_of_the_guarded_field(offset, times):
    def rhs(_, x):
        return DISC.rhs(x, EXPLODING.rhs(x))

    true = solve_ivp(rhs, (0, 2), [1, 0], t_eval=times, rtol=1e-10, atol=1e-12).y.T
    system, guard = transform(EXPLODING, 1.0, offset), DISC.moved(offset=offset)
    found, met = run(system, guard, np.add([1, 0], offset), np.add(times, 50))
    assert found - offset == pytest.approx(true, abs=1e-5)
    assert min(met) == pytest.approx(50 + 1 / 3, abs=2e-3)
    assert not run(EXPLODING, DISC, [1, 0], [0, 0.3333])[1]


@pytest.mark.parametrize("stiffness", [0, 1e4])
def test_a_batch_agrees_with_its_starts_alone(stiffness):
    system = qk.QuadraticSystem(np.diag([0, -stiffness]), EXPLODING.H)
    starts, t = np.c_[[-1, -0.5, 0, 0.1, 0.2, 0.3, 0.4, 1, 9], np.full(9, 0.1)], [0, 0.5, 1]
    found, met = run(system, DISC, starts, t)
    assert found == pytest.approx(np.array([run(system, DISC, x, t)[0] for x in starts]), abs=1e-6)
    assert sorted(met) == pytest.approx([0, 1 / 3], abs=5e-3)


@pytest.mark.parametrize("count", [1, 8])
def test_an_excursion_of_a_polynomial_path_is_not_stepped_over(count):
    thrown = qk.QuadraticSystem([[0, 1], [0, 0]], np.zeros((2, 4)), [0, -0.1])
    t = np.linspace(0, 11.4, 200)
    assert run(thrown, DISC, [[0, 0.57]] * count, t)[1]  # it would rise to 1.62


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_any_input_is_bounded(interpolation):
    system = qk.DrivenSystem(
        [[0, -1, 0, 0, 0, 0, 1], [0, 0, -1, 0, 0, 0, 0]], Layout(2, ((-1, 1),))
    )
    t = np.linspace(10, 14, 41)
    x, met = run(system, DISC, [0, 0], t, inputs=1e4 * (t > 12.05), interpolation=interpolation)
    assert 2.25 < DISC.V(x).max() <= 4 and 12 < min(met) < 12.11


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seeds, st.integers(1, 6), st.sampled_from([1, 3, 100, 5000]))
def test_the_ellipsoid_holds_its_points_closely(seed, n, count):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-9, 9, n)
    points = units * (5 + rng.normal(size=(count, 2)) @ rng.normal(size=(2, n)))
    Q, center = enclosing(points, 1e-3 * units)
    half = np.sqrt(np.linalg.inv(Q * np.outer(units, units)).diagonal())
    assert levels(Q, center, points).max() <= 1 + 1e-9
    assert (half <= (n + 1) * np.maximum(np.ptp(points / units, axis=0) / 2, 1e-3)).all()


@pytest.mark.parametrize(
    "change", [{"Q": -np.eye(2)}, {"rate": 0}, {"inner": 4}, {"aim": [np.nan, 0]}, {"aim": [1]}]
)
def test_numbers_that_prove_nothing_are_refused(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        replace(DISC, **change)


def test_a_guard_that_rounding_can_defeat_proves_nothing():
    proof = guarded_proof(EXPLODING, replace(DISC, aim=[0, 1e14]))
    assert proof.kind == "none" and "rounding" in proof.reason


def test_a_saved_proof_is_checked_afresh(tmp_path):
    guarded_proof(EXPLODING, DISC).save(path := tmp_path / "proof.json")
    fields = json.loads(path.read_text())
    assert fields["format_version"] == 2 and fields.keys() == json.loads(SAMPLE.read_text()).keys()
    for proof in map(qk.Certificate.load, (path, SAMPLE)):
        assert proof.kind == "guarded" and proof.guard.to_dict() == DISC.to_dict()
        assert "x1 in [-1.501, 1.501]" in " ".join(str(proof).split())
    for change in (
        {"level": 3.0},
        {"decay_rate": 0.6},
        {"center": [1, 0]},
        {"kind": "trapping"},
        {"guard": fields["guard"] | {"rate": -1}},
        {"guard": None},
    ):
        path.write_text(json.dumps(fields | change))
        with pytest.raises(ValueError, match="not a valid proof"):
            qk.Certificate.load(path)
