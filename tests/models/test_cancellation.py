import numpy as np
import pytest

import quadkeras as qk
from quadkeras.models import QuadraticModel
from quadkeras.models.cancellation import restored
from quadkeras.systems.transform import transform

SCALE, OFFSET = np.array([0.83, 0.7, 1.9]), np.array([0.01, -0.02, 1.03])
Q = np.diag([1.888, 1.175, (1.888 - 1.175) / 0.51])


def rigid_body(center, spin):
    """Euler's equations and a small turning, at rest at `center`. `Q` is conserved about it."""
    table = np.zeros((3, 10))
    table[0, 8], table[1, 6], table[2, 5] = 1, -1, -0.51
    table[:, 1:4] = spin * np.array([[0, -2, 0.1], [2, 0, 0.07], [-0.1, -0.07, 0]]) @ Q
    system = qk.QuadraticSystem.from_coefficients(table, Q=Q, center=np.zeros(3))
    return transform(system, offset=np.array(center))


def learned(kind, system):
    """A model that holds `system` about the data's mean, as a fit leaves it."""
    layer = kind(3)
    layer.assign(transform(system, 1 / SCALE, -OFFSET / SCALE, 1 / 1.07))
    return QuadraticModel(layer, scale=SCALE, offset=OFFSET, time_scale=1.07)


@pytest.mark.parametrize("kind", [qk.layers.Conserved, qk.layers.CLASSES["marginal"]])
@pytest.mark.parametrize("spin", [1e-7, 1e-11, 1.0])
def test_terms_that_cancel_leave_the_proof(kind, spin):
    truth = rigid_body([-6e-9, -1e-8, 3e-7], spin)
    model = learned(kind, truth)
    system = model.system()
    assert qk.certify(system).kind in ("conserved", kind.stability)
    plain = transform(model.operators.system(), SCALE, OFFSET, 1.07)
    np.testing.assert_allclose(system.coefficients, plain.coefficients, rtol=0, atol=1e-14)


def test_a_centre_up_the_axis_of_rest_is_proven_too():
    # With Q₁ = Q₂ the body also conserves V about any point of the third axis.
    table = np.zeros((3, 10))
    table[0, [2, 8]], table[1, [1, 6]] = (1e-8, 1), (-1e-8, -1)
    truth = qk.QuadraticSystem.from_coefficients(table, Q=np.diag([1.3, 1.3, 1]), center=[0, 0, 1])
    assert qk.certify(learned(qk.layers.Conserved, truth).system()).kind == "conserved"


def test_growth_beyond_rounding_is_neither_removed_nor_proven():
    body = rigid_body([0.0, 0.0, 0.0], 1e-7)
    growing = qk.QuadraticSystem(body.A + 1e-10 * np.eye(3), body.H, Q=Q, center=body.center)
    kept = restored(growing, qk.layers.Conserved.constraints, SCALE, OFFSET, pruned=False)
    np.testing.assert_array_equal(kept.coefficients, growing.coefficients)
    assert qk.certify(kept).kind == "none"


def test_pruned_terms_stay_zero():
    body = rigid_body([0.0, 0.0, 0.0], 1e-7)
    A = body.A + 1e-16 * np.outer([1, 0, 0], [0, 1, 0])
    A[2, :2] = A[:2, 2] = 0
    spoiled = qk.QuadraticSystem(A, body.H, Q=Q, center=body.center)
    kept = restored(spoiled, qk.layers.Conserved.constraints, SCALE, OFFSET, pruned=True)
    np.testing.assert_array_equal(kept.coefficients == 0, spoiled.coefficients == 0)
    assert kept.A[0, 1] != A[0, 1] and qk.certify(kept).kind == "conserved"
