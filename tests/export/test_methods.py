import numpy as np
import pytest
import tensorflow as tf

from quadkeras import QuadraticSystem, build_model, certify
from quadkeras.examples import lorenz, mhd
from quadkeras.export import controlled_step
from quadkeras.layers import Unconstrained
from quadkeras.models import QuadraticModel
from quadkeras.systems.transform import transform

NEAR, FAR = np.array([[-8.0, 7.0, 27.0]]), np.array([[-500.0, 500.0, 500.0]])


def free(system, hint=None):
    """A model of `system` whose class promises nothing, in units of its own."""
    layer = Unconstrained(system.n)
    layer.assign(transform(system, 1 / 4, time_scale=2))
    return QuadraticModel(layer, scale=4, time_scale=0.5, hint=hint)


def exported(model, folder, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(controlled_step, "BOUNDED_BUDGET", 500)
        model.export(folder, **options)
    return tf.saved_model.load(str(folder))


@pytest.fixture(scope="module")
def chaotic():
    return free(lorenz().system, (np.eye(3), [0, 0, 38]))


@pytest.mark.parametrize(
    ("kind", "system"),
    [
        ("trapping", lorenz().system),
        ("conserved", mhd().system),
        ("marginal", mhd(viscosity=0.1).system),
    ],
)
def test_the_default_keeps_the_proof_and_is_accurate(kind, system, chaotic, tmp_path):
    model = chaotic if kind == "trapping" else free(system)
    proof, saved = certify(model.system()), exported(model, tmp_path)
    assert proof.kind == kind
    sizes, dt = (a.ravel() for a in np.meshgrid([1, 500, 1e9, 1e140], np.logspace(-9, 6, 6)))
    z = np.random.default_rng(0).normal(size=(len(dt), system.n)) * sizes[:, None]
    end = saved.step(z, dt).numpy()
    assert (proof.V(end) <= np.maximum(proof.V(z), proof.level or 0) * (1 + 1e-12)).all()
    if kind == "conserved":
        np.testing.assert_allclose(proof.V(end), proof.V(z), rtol=1e-13)
    # Wild neighbours in the batch cost an ordinary sample nothing.
    np.testing.assert_allclose(end[12], system.simulate(z[12], [0, 1])[1], atol=1e-6)
    times = np.linspace(0, 1, 20)
    expected = system.simulate(z[:1], times)
    np.testing.assert_allclose(saved.simulate(z[:1], times), expected, atol=1e-6)


@pytest.mark.long
def test_fixed_substeps_are_of_second_order(chaotic, tmp_path):
    saved = exported(chaotic, tmp_path, method="bounded", substeps=2)
    truth = chaotic.system().simulate(NEAR, [0, 0.1], rtol=1e-12)[0, -1]
    ends = [saved.simulate(NEAR, np.linspace(0, 0.1, k + 1))[0, -1] for k in (50, 100)]
    coarse, fine = np.linalg.norm(ends - truth, axis=1)
    assert coarse / fine == pytest.approx(4, rel=0.02)


def test_rk4_stays_available_and_reports_its_overflow(chaotic, tmp_path):
    saved = exported(chaotic, tmp_path, method="rk4", substeps=3)
    truth = chaotic.system().simulate(FAR, [0, 1e-4], rtol=1e-12)[:, -1]
    np.testing.assert_allclose(saved.step(FAR, 1e-4), truth, rtol=1e-7)
    with pytest.raises(tf.errors.InvalidArgumentError, match="fixed substeps"):
        saved.simulate(FAR, np.arange(20.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bounded"}, "needs a proof.*'local'"),
        ({"method": "euler"}, "auto, bounded, rk4"),
        ({"substeps": 0}, "substeps"),
    ],
)
def test_bad_options_are_refused_and_write_nothing(options, message, tmp_path):
    model = build_model(1, "none")
    model.operators.assign(QuadraticSystem([[-1.0]], [[1.0]]))
    with pytest.raises(ValueError, match=message):
        model.export(tmp_path / "model", **options)
    assert not list(tmp_path.iterdir())
