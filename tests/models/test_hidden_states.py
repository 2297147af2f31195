import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.io.keras_file import check_keras_file
from quadkeras.layers import Driven, Trapping
from quadkeras.models import QuadraticModel
from quadkeras.systems.observation import Observation

SAVED = Path(__file__).parents[1] / "formats" / "version_3_hidden.keras"
RNG = np.random.default_rng(0)
BASIS = np.linalg.qr(RNG.normal(size=(4, 2))).Q
D = np.array([[0.5], [-0.2]])
SEEN = Observation(
    feedthrough=D,
    delay=np.array([0.15]),
    mean=np.array([0.1, 0.2, 0.3]),
    covariance=np.array([[2.0, 0.0, 1.0], [0.0, 1.0, -0.5], [1.0, -0.5, 3.0]]),
    noise=np.array([0.01, 0.02]),
    drift=np.full(3, 1e-4),
)
UNITS = {"scale": [2.0, 0.5, 3.0], "offset": [1.0, -2.0, 0.3], "time_scale": 0.7}
Z, U = RNG.normal(size=(5, 3)), RNG.normal(size=(5, 1))
STEPS = {"dt": np.full((5, 2), 0.05), "inputs": np.stack([U, U], axis=1)}


def hidden_model(basis=None, seen=SEEN, **options):
    layer = Driven("trapping", 3, inputs=1, seed=0, **options)
    return QuadraticModel(layer, basis=basis, observation=seen, substeps=8, **UNITS)


def measured(model, starts):
    runs = [
        model.system().simulate(z, [0, 0.05, 0.1], inputs=np.tile(u, (3, 1)), rtol=1e-12)
        for z, u in zip(starts, U, strict=True)
    ]
    return np.array(runs)[..., :2] + (U @ D.T)[:, None]


@pytest.mark.parametrize("basis", [None, BASIS])
def test_a_call_gives_the_measurements_from_either_kind_of_start(basis):
    model, V = hidden_model(basis), np.eye(2) if basis is None else basis
    expected = measured(model, Z) @ V.T
    np.testing.assert_allclose(model({"system_state": Z, **STEPS}), expected[:, 1:], atol=1e-9)
    likeliest = np.column_stack([Z[:, :2], 0.3 + (Z[:, :2] - [0.1, 0.2]) @ [0.5, -0.5]])
    found = model({"state": expected[:, 0], **STEPS})
    np.testing.assert_allclose(found, measured(model, likeliest)[:, 1:] @ V.T, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_loss_is_on_the_measurements(dtype):
    model = hidden_model(weight_dtype=dtype)
    targets = measured(model, Z)[:, 1:] + [0.2, 0.1]
    loss = model.compute_loss({"system_state": Z, **STEPS}, targets)
    assert float(loss) == pytest.approx((0.1**2 + 0.2**2) / 2, rel=1e-5)


def test_the_inputs_at_the_samples_feed_through():
    model, batch = hidden_model(), {"system_state": Z, **STEPS}
    sampled = np.stack([U, U + 1, U + 2], axis=1)
    change = model({**batch, "sampled_inputs": sampled}) - model(batch)
    np.testing.assert_allclose(change, np.broadcast_to([[1], [2]] @ D.T, (5, 2, 2)))


def test_saving_keeps_the_observation_and_version_3_opens(tmp_path):
    model, batch = hidden_model(BASIS), {"state": Z[:, :2] @ BASIS.T, **STEPS}
    model.summary()
    model.save(tmp_path / "m.keras")
    assert model.get_config()["format_version"] == 3
    for loaded in (qk.load(tmp_path / "m.keras").model, qk.load(SAVED).model):
        np.testing.assert_allclose(loaded(batch), model(batch), rtol=1e-12)
        np.testing.assert_equal(vars(loaded.observation), vars(SEEN))


def test_an_observation_of_every_state_changes_nothing(tmp_path):
    seen = replace(SEEN, feedthrough=np.zeros((3, 0)), delay=np.zeros(0), noise=np.ones(3))
    QuadraticModel(Trapping(3, seed=0), observation=seen).save(tmp_path / "m.keras")
    model = qk.load(tmp_path / "m.keras").model
    assert model.decoder is None and model.observation.is_direct
    np.testing.assert_array_equal(model(Z), Trapping(3, seed=0)(Z))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": [1.0] * 4}, "measures 4 states"),
        ({"covariance": [[1.0]]}, r"covariance must be finite and of shape \(3, 3\)"),
        ({"mean": [0.0, np.nan, 0.0]}, "mean must be finite"),
        ({"delay": [-1.0]}, "at least 0"),
        ({"drift": "text"}, "arrays of numbers"),
    ],
)
def test_a_bad_observation_is_refused_also_in_a_file(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        hidden_model(seen=replace(SEEN, **change))
    with zipfile.ZipFile(SAVED) as good, zipfile.ZipFile(tmp_path / "m.keras", "w") as bad:
        config = json.loads(good.read("config.json"))
        config["config"]["observation"] |= change
        for name in good.namelist():
            bad.writestr(name, json.dumps(config) if name == "config.json" else good.read(name))
    with pytest.raises(ValueError, match=message):
        check_keras_file(tmp_path / "m.keras")


def test_the_basis_covers_the_measured_states_only():
    with pytest.raises(ValueError, match="n must be 4 and not 3"):
        hidden_model(np.eye(3))


def test_fit_delays_the_inputs_of_trajectories():
    model, times = hidden_model(seen=replace(SEEN, delay=np.array([0.1]))), np.arange(8) * 0.05
    u = RNG.normal(size=(8, 1))
    acting = u[np.maximum(np.arange(8) - 2, 0)]
    z = model.system().simulate(SEEN.mean, times, inputs=acting, interpolation="hold", rtol=1e-12)
    data = qk.Trajectories(z[:, :2] + acting @ D.T, times, inputs=u, interpolation="hold")
    model.compile()
    assert model.fit(data, verbose=0).history["loss"][0] < 1e-18
    assert model.interpolation == "hold"
