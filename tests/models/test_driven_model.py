from pathlib import Path
from time import process_time

import keras
import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.layers import Driven
from quadkeras.models import QuadraticModel
from quadkeras.systems.layout import Layout

DRIVES = {"inputs": [(-2, 4)], "parameters": [(10, 35)], "bilinear": True}
UNITS = {"scale": [2, 0.5], "offset": 1.0, "time_scale": 0.7}


def build(seed=0, stability="trapping", **options):
    return qk.build_model(2, stability, seed=seed, **DRIVES, **UNITS, **options)


def runs(model, interpolation):
    rng, system, p = np.random.default_rng(0), model.system(), [[10.0], [30.0]]
    times = [np.cumsum(rng.uniform(0.05, 0.1, count)) for count in (12, 9)]
    u = [rng.uniform(-2, 4, len(t)) for t in times]
    states = [
        system.simulate([1, 2], t, inputs=v, parameters=q, interpolation=interpolation, rtol=1e-12)
        for t, v, q in zip(times, u, p, strict=True)
    ]
    return qk.Trajectories(states, times, inputs=u, parameters=p, interpolation=interpolation)


@pytest.mark.parametrize("interpolation", ["linear", "hold"])
def test_the_true_model_fits_its_windows(interpolation):
    model = build(substeps=3)
    data = runs(model, interpolation)
    for x, y in data.windows(steps=4, batch_size=7):
        np.testing.assert_allclose(model(x), y, atol=1e-7)
    # Differences blur a jump of the input, which would leave errors of the rates' own size.
    x, y = next(iter(data.windows(derivatives=True)))
    assert np.std(model(x) - y) < 0.1 * np.std(y)


def test_a_pulse_within_a_step_is_weighed():
    pulse = (np.array([0, 0.1, 0.4, 1.0]), np.array([0.0, 1, 0, 0]))
    data = qk.Trajectories([[0.0], [0.3]], 1.0, inputs=pulse, interpolation="hold")
    x, _ = next(iter(data.windows()))
    assert x["inputs"].numpy().ravel() @ [1, 4, 1] / 6 == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("form", [{"steps": 2}, {"derivatives": True}])
@pytest.mark.long
def test_fit_learns_from_both_forms(form):
    windows, model = runs(build(), "linear").windows(**form), build(1, l1=1e-6)
    before = model.compute_loss(*next(iter(windows)))
    model.compile(keras.optimizers.Adam(1e-2), steps_per_execution=50)
    model.fit(windows.repeat(), steps_per_epoch=150, verbose=0)
    assert model.compute_loss(*next(iter(windows))) < before / 20


@pytest.mark.long
def test_xla_compiles_the_step_once():
    model, windows = build(1, "none"), runs(build(), "hold").windows(steps=2).repeat()
    model.compile(jit_compile=True)
    clock = []
    watch = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: clock.append(process_time()))
    start = process_time()
    model.fit(windows, steps_per_epoch=1, epochs=8, verbose=0, callbacks=[watch])
    assert clock[-1] - clock[1] < (clock[1] - start) / 2


def test_held_inputs_can_steer():
    model, u = build(substeps=2), tf.Variable(np.ones((1, 3, 1)))
    batch = {"state": np.ones((1, 2)), "dt": np.full((1, 3), 0.1), "parameters": np.array([[20.0]])}
    with tf.GradientTape() as tape:
        end = model({**batch, "inputs": u})[0, -1, 0]
    drive = {"parameters": [20], "interpolation": "hold", "rtol": 1e-12}
    true, moved = (
        model.system().simulate([1, 1], np.arange(4) / 10, inputs=v, **drive)[-1, 0]
        for v in (np.ones(4), np.array([1, 1.001, 1, 1]))
    )
    assert float(end) == pytest.approx(true, rel=1e-7)
    assert float(tape.gradient(end, u)[0, 1, 0]) == pytest.approx((moved - true) / 1e-3, rel=1e-3)


def test_everything_is_saved(tmp_path):
    model = build(drive_names=["u", "rho"], interpolation="hold", Q="trainable")
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_array_equal(loaded.system().coefficients, model.system().coefficients)
    old = keras.saving.load_model(Path(__file__).parents[1] / "formats/version_1_driven.keras")
    assert old.system().coefficients[0, 0] == pytest.approx(0.04448003867948874, rel=1e-9)
    for each in (loaded, old):
        assert each.system().layout == Layout(2, ((-2, 4),), ((10, 35),), True)
        assert (each.system().drive_names, each.interpolation) == (("u", "rho"), "hold")


def test_a_free_model_keeps_its_hint_and_its_zeros():
    layout = Layout(2, parameters=((10, 35),))
    layer, keep = Driven("none", layout.normalised(), seed=0), np.eye(2, layout.size, 7) > 0
    layer.prune(keep)
    system = QuadraticModel(layer, layout=layout, scale=3, hint=(np.eye(2), [0, 1])).system()
    np.testing.assert_array_equal(system.coefficients != 0, keep)
    np.testing.assert_array_equal(system.center, [0, 1])
    with pytest.raises(ValueError, match="normalised"):
        QuadraticModel(layer, layout=Layout(2, parameters=((0, 35),)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": None}, "1 inputs, but got none"),
        ({"parameters": None}, "1 parameters, but got none"),
        ({"inputs": np.ones((4, 5, 2))}, "1 inputs, but got shape"),
        ({"inputs": np.ones((4, 6, 1))}, "held over each"),
        ({"parameters": np.ones((3, 1))}, "one row a start"),
    ],
)
def test_wrong_drives_are_refused(changes, message):
    shapes = {"state": (4, 2), "dt": (4, 5), "inputs": (4, 5, 1), "parameters": (4, 1)}
    batch = {name: np.ones(shape) for name, shape in shapes.items()}
    with pytest.raises(ValueError, match=message):
        build()({name: v for name, v in (batch | changes).items() if v is not None})


def test_a_plain_model_refuses_driven_data():
    model = qk.build_model(2)
    model.compile()
    with pytest.raises(ValueError, match="the model has none"):
        model.fit(runs(build(), "hold").windows(), verbose=0)
