import numpy as np
import pytest
import tensorflow as tf

from quadkeras import build_model

BOTH = {"inputs": [(-2, 4), (0, 1)], "parameters": [(10, 35)], "bilinear": True}


@pytest.mark.parametrize(
    ("options", "interpolation", "substeps"),
    [(BOTH, "linear", None), ({"inputs": 2}, "hold", None), ({"parameters": [(1, 9)]}, "hold", 60)],
)
@pytest.mark.long
def test_the_export_follows_the_system(tmp_path, options, interpolation, substeps):
    units = {"scale": [2, 0.5], "offset": 1.0, "time_scale": 0.7}
    model = build_model(2, "trapping", seed=0, interpolation=interpolation, **units, **options)
    model.export(tmp_path / "model", substeps=substeps)
    saved, system = tf.saved_model.load(str(tmp_path / "model")), model.system()
    rng, times = np.random.default_rng(0), np.array([0, 0.1, 0.5, 1.5])
    x0, shapes = rng.normal(size=(3, 2)), {"inputs": (3, 4, 2), "parameters": (3, 1)}
    given = {name: rng.uniform(1, 4, shapes[name]) for name in shapes if name in options}
    if options is BOTH:
        given["parameters"] += 20
    first = {name: v[:, 0] if v.ndim == 3 else v for name, v in given.items()}

    def exact(interpolation):
        return system.simulate(x0, times, **given, interpolation=interpolation, rtol=1e-12)

    states = saved.simulate(x0, times, *given.values())
    np.testing.assert_allclose(states, exact(interpolation), atol=1e-7)
    np.testing.assert_allclose(saved.step(x0, 0.1, **first), exact("hold")[:, 1], atol=1e-7)
    features = system.layout.features(x0, np.hstack(list(first.values())))
    np.testing.assert_allclose(saved.rhs(x0, **first), features @ system.coefficients.T)
    tensors = {name: tf.constant(v) for name, v in {"x0": x0, "times": times, **given}.items()}
    np.testing.assert_array_equal(saved.signatures["simulate"](**tensors)["states"], states)

    name, values = next(iter(given.items()))
    faults = {"NaN": values * np.nan, "once for each sample": values[:2]}
    if name == "inputs":
        faults["each time"] = values[:, :1]
    for message, fault in faults.items():
        with pytest.raises(tf.errors.InvalidArgumentError, match=message):
            saved.simulate(x0, times, **given | {name: fault})
