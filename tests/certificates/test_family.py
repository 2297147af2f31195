import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.systems.layout import Layout
from quadkeras.systems.transform import transform

ONE = ((-1.0, 1.0),)


def family(rng, n, k, count, bilinear=0.0, forced=True, leak=0.0, damping=1.0):
    """Damped and lossless at each corner, in mixed and shifted coordinates."""
    lows = rng.normal(size=count) * 3
    layout = Layout(n, ONE * k, tuple((low, low + 2) for low in lows), bool(bilinear and k))
    tables = []
    for _ in range(layout.blocks):
        J, R, S, N = (rng.normal(size=s) for s in ((n, n), (n, n), (n, n, n), (n, k, n)))
        H = S - S.swapaxes(0, 1) + leak * rng.normal(size=S.shape)
        A = J - J.T - damping * (R @ R.T + np.eye(n))
        free = qk.QuadraticSystem(A, H, forced * rng.normal(size=n)).coefficients
        N = (N - N.swapaxes(0, 2) + bilinear * N).reshape(n, k * n)[:, : k * n * layout.bilinear]
        tables.append(np.hstack([free, rng.normal(size=(n, k)), N]))
    table = np.hstack(np.tensordot(np.linalg.inv(layout.to_corners), tables, 1))
    system = qk.DrivenSystem(table, layout, Q=np.eye(n), center=np.zeros(n))
    return transform(system, np.eye(n) + 0.3 * np.tri(n), rng.normal(size=n))


def assert_obeyed(proof, rng):
    """√V falls at the rate claimed, on the whole shell, at the corners and inside the box."""
    system, m = proof.system, 3000
    inner = np.sqrt(proof.level)
    outer = min(np.sqrt(proof.basin_level), 100 * (inner or 1))
    r = np.geomspace(inner or 1e-3 * outer, outer, m)
    r[::3] = r[0]
    y = rng.normal(size=(m, system.n))
    y *= (r / np.sqrt(proof.V(y + proof.center)))[:, None]
    box = np.array([(-u, u) for u in proof.input_bound or ()] + list(proof.parameter_ranges or ()))
    drive = box[:, 0] + np.diff(box)[:, 0] * rng.uniform(-1, 2, (m, len(box))).clip(0, 1)
    u, p = (a if a.size else None for a in np.split(drive, [len(system.layout.inputs)], 1))
    speed = np.sum(y @ proof.Q * system.rhs(y + proof.center, u, p), axis=1) / r
    claim = -proof.decay_rate * (r - inner) * (1 - r / np.sqrt(proof.basin_level))
    assert (speed <= claim + 1e-9).all()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(2, 4),
    st.sampled_from([(0, 1), (0, 2), (1, 0), (2, 1), (7, 0), (6, 1)]),
    st.sampled_from([0.0, 1e-12, 0.01]),
    st.sampled_from([0.0, 1e-3]),
)
def test_the_claim_holds_for_every_input_and_parameter(seed, n, drives, bilinear, leak):
    rng = np.random.default_rng(seed)
    proof = qk.certify(family(rng, n, *drives, bilinear, leak=leak))
    assert proof.kind == ("local_trapping" if leak else "trapping")
    assert_obeyed(proof, rng)


@pytest.mark.parametrize("hinted", [True, False])
@pytest.mark.parametrize(
    ("options", "free", "pushed"),
    [({}, "global", "trapping"), ({"damping": 0}, "conserved", "none")],
)
def test_inputs_weaken_the_kind(hinted, options, free, pushed):
    system = family(np.random.default_rng(1), 3, 1, 1, forced=False, **options)
    if not hinted:
        system = qk.DrivenSystem(system.coefficients, system.layout)
    assert qk.certify(system, input_bound=0).kind == free
    assert qk.certify(system).kind == pushed


@pytest.mark.parametrize("k", [1, 8])
def test_the_level_is_that_of_the_worst_constant_input(k):
    system = qk.DrivenSystem([[0, -2, 0] + [1] * k], Layout(1, ((-1.0, 3.0),) * k))
    for bound, reach in ((None, 1.5 * k), (100, 50 * k)):
        high = qk.certify(system, input_bound=bound).bounds[1][0]
        assert reach <= high <= reach * 1.001


@pytest.mark.parametrize(("low", "kind"), [(0.5, "global"), (0.0, "marginal"), (-1e-6, "none")])
def test_one_corner_decides(low, kind):
    decay = qk.DrivenSystem([[0, 0, 0, 0, -1, 0]], Layout(1, (), ((low, 1.0),)))  # x' = −p x
    assert qk.certify(decay).kind == kind


@pytest.mark.parametrize("k", [1, 6])
def test_a_bilinear_input_may_undo_the_damping(k):
    system = qk.DrivenSystem([[0, -k, 0] + [0] * k + [1] * k], Layout(1, ONE * k, (), True))
    assert [qk.certify(system, input_bound=u).kind for u in (0.4, 1.01)] == ["global", "none"]


def test_equilibria_that_move_with_the_parameter_are_not_one_equilibrium():
    system = qk.DrivenSystem([[0, -1, 0, 1, 0, 0]], Layout(1, (), ((1.0, 2.0),)))  # x' = p − x
    proof = qk.certify(system)
    assert proof.kind == "trapping" and proof.bounds[0] <= 1 and proof.bounds[1] >= 2


def test_the_lorenz_family_is_trapped_without_a_hint():
    proof = qk.certify(qk.examples.lorenz_family().system)
    assert proof.kind == "trapping" and "every rho in [10, 35]" in str(proof)
    assert_obeyed(proof, np.random.default_rng(0))
    assert qk.certify(proof.system, Q=np.diag([5.0, 1, 1])).kind == "trapping"
    assert qk.certify(proof.system, Q=np.eye(3)).kind == "none"  # It needs Q₁₁ > 3.9.


def test_a_saved_proof_is_checked_for_the_ranges_it_claims(tmp_path):
    proof = qk.certify(family(np.random.default_rng(0), 3, 2, 1, 0.01), input_bound=[2, 0.1])
    assert "|u1| <= 2, |u2| <= 0.1" in str(proof)
    proof.save(path := tmp_path / "proof.json")
    assert qk.Certificate.load(path).to_dict() == proof.to_dict()
    fields = json.loads(path.read_text())
    for wider in ({"input_bound": [20, 1]}, {"parameter_ranges": [[-50, 50]]}):
        path.write_text(json.dumps(fields | wider))
        with pytest.raises(ValueError, match="not a valid proof"):
            qk.Certificate.load(path)


@pytest.mark.parametrize("bound", [-1, np.nan, np.inf, [1, 2]])
def test_a_wrong_bound_is_refused(bound):
    system = qk.DrivenSystem([[0, -1, 0, 1]], Layout(1, ONE))
    for subject in (system, qk.QuadraticSystem([[-1]], [[0]])):
        with pytest.raises(ValueError, match="input_bound"):
            qk.certify(subject, input_bound=bound)
