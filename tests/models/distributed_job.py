"""A user's script: `python distributed_job.py single|mirrored|worker FOLDER`."""

import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

import quadkeras as qk


def strategy_for(mode):
    if mode == "mirrored":
        cpu = tf.config.list_physical_devices("CPU")[0]
        tf.config.set_logical_device_configuration(
            cpu, [tf.config.LogicalDeviceConfiguration()] * 2
        )
        return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    if mode == "worker":
        return tf.distribute.MultiWorkerMirroredStrategy()
    return tf.distribute.get_strategy()


def runs(**drives):
    """Three runs, which hold 21 windows of two steps; a third of the last targets is missing."""
    states = np.random.default_rng(0).normal(size=(3, 9, 3))
    states[:, -2:, 0] = np.nan
    states[:, -1, 1] = np.nan
    return qk.Trajectories(list(states), 0.1, **drives)


def fits():
    """For each case: the model's options, those of `compile`, the data, and callbacks."""
    rate = qk.CyclicLR(1e-3, 2e-2, 6)
    # Batches of 5, 5, 5, 5 and 1: slices are unequal, and the last leaves one replica nothing.
    yield (
        "pruned",
        {"stability": "trapping", "l1": 0.1, "perturbation": 0.05, "substeps": 2},
        {"steps_per_execution": 2},
        runs().windows(2, batch_size=5),
        [rate, qk.SparsityThreshold(0.05, every=5)],
    )
    data = runs(inputs=[lambda t: np.sin(t)[..., None]] * 3, parameters=[[0.1], [0.5], [0.9]])
    options = {"stability": "none", "inputs": 1, "parameters": [(0, 1)], "bilinear": True}
    yield "driven", options, {}, data.windows(2, batch_size=10), [rate]
    options = {"stability": "none", "weight_dtype": "float32", "basis": np.eye(3)[:, ::-1]}
    yield "float32", options, {}, runs().windows(derivatives=True, batch_size=5), [rate]


def main(mode, folder):
    strategy, results = strategy_for(mode), {}
    folder.mkdir()
    for name, options, settings, batches, callbacks in fits():
        with strategy.scope():
            model = qk.build_model(3, seed=0, **options)
            model.compile("adam", **settings)
        history = model.fit(batches, epochs=3, callbacks=callbacks, verbose=0).history
        results[f"{name} loss"] = history["loss"]
        results[f"{name} table"] = model.system().coefficients
        results |= {f"{name} weight {k}": w.numpy() for k, w in enumerate(model.weights)}
        if name == "pruned":
            model.save(folder / "model.keras")
            model.export(folder / "export", method="rk4", substeps=1)
            results["proven"] = qk.certify(model.system()).kind in ("trapping", "global")

    x, y = np.random.default_rng(1).normal(size=(2, 7, 3))
    with strategy.scope():
        model = qk.build_model(3, "none", seed=0)
        model.compile(keras.optimizers.SGD(0.1), metrics=["mae"])
    results["arrays"] = list(model.fit(x, y, validation_data=(y, x), verbose=0).history.values())
    results["predictions"] = model.predict(x, batch_size=3, verbose=0)
    np.savez(folder / "results.npz", **results)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
