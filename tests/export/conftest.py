import json
from functools import cache

import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk

DRIVES = {"inputs": [(-2, 4), (0, 1)], "parameters": [(10, 35), (1, 2)], "bilinear": True}


def basis_of(part, width):
    states = np.random.default_rng(0).uniform(1, 2, (40, width))
    return part.fit(qk.Trajectories(states, 0.1))


@pytest.fixture(scope="session")
def solution_of():
    """A model of each class. Together they have every kind of coordinate and drive."""
    lifts = qk.Lift("sin", states=0) >> qk.Lift("cos", states=1) >> qk.Lift("exp", states=0)
    lifts = lifts >> qk.Lift(power=-1, factor=0.5, states=1) >> qk.Lift(product=(0, 1))
    options = {
        "global": {"basis": basis_of(qk.Shift(0.5) >> qk.POD(3), 7)},
        "trapping": {"names": ["x", "θ é", "a'b"]},
        "conserved": {},
        "marginal": {"basis": basis_of(qk.Lift(power=2, states=0), 2)},
        "local": {"basis": basis_of(qk.Shift(0.25) >> lifts >> qk.POD(3), 2)},
        "none": {"inputs": 1, "interpolation": "hold"},
        "driven": DRIVES | {"drive_names": ["u", "v", "ρ", "b"]},
    }

    @cache  # with its proof; no test changes the weights
    def make(name):
        units = {"scale": [20, 5, 30], "offset": 1.0, "time_scale": 0.7}
        stability = "trapping" if name == "driven" else name
        if name != "marginal":
            return qk.Solution(qk.build_model(3, stability, seed=0, **units, **options[name]))
        # Random weights would damp every direction, and be proven global.
        model, H = qk.build_model(3, "none", **options[name]), np.zeros((3, 9))
        H[0, 5], H[1, 2] = 1, -1
        model.operators.assign(qk.QuadraticSystem(np.diag([-1.0, -2, 0]), H))
        assert qk.certify(model.system()).kind == "marginal"
        return qk.Solution(model)

    return make


@pytest.fixture(scope="session")
def opened():
    """A file's functions and metadata, from its own runtime."""

    def onnx(path):
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(path, options)
        metadata = json.loads(session.get_modelmeta().custom_metadata_map["quadkeras"])

        def run(name="simulate", **arguments):
            feed = {k: np.asarray(v, metadata["precision"]) for k, v in arguments.items()}
            return session.run([{"simulate": "states"}.get(name, name)], feed)[0]

        return run, metadata

    def litert(path):
        from ai_edge_litert.interpreter import Interpreter
        from ai_edge_litert.schema_py_generated import ModelT

        model, interpreter = ModelT.InitFromPackedBuf(path.read_bytes(), 0), Interpreter(str(path))
        entry = next(entry for entry in model.metadata if entry.name == b"quadkeras")

        def run(name="simulate", **arguments):
            feed = {k: np.asarray(v, np.float32) for k, v in arguments.items()}
            if name == "guarded":
                return interpreter.get_signature_runner("simulate")(**feed)[name]
            found = interpreter.get_signature_runner(name)(**feed)
            if name == "simulate":
                return found["states"]
            return found if len(found) > 1 else found.popitem()[1]

        return run, json.loads(bytes(model.buffers[entry.buffer].data))

    def saved_model(path):
        saved = tf.saved_model.load(str(path))

        def run(name="simulate", **arguments):
            feed = {k: np.asarray(v, float) for k, v in arguments.items()}
            if name == "guarded":
                return saved.signatures["simulate"](**feed)[name].numpy()
            return getattr(saved, name)(**feed)

        return run, json.loads((path / "assets.extra" / "quadkeras.json").read_text())

    return lambda path: {".onnx": onnx, ".tflite": litert, "": saved_model}[path.suffix](path)
