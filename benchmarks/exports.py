"""ONNX and LiteRT files in their own runtimes, what float32 does to each class's proof, and C."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import onnxruntime
from ai_edge_litert.interpreter import Interpreter
from common import Targets, relative

import quadkeras as qk


def exported(model, name, precision):
    """`simulate` from the file's own runtime."""
    with tempfile.TemporaryDirectory() as folder:
        model.export(path := Path(folder, name), precision=precision)
        content = path.read_bytes()
    if path.suffix == ".tflite":
        runner = Interpreter(model_content=content).get_signature_runner("simulate")
        return lambda x0, t: runner(x0=np.float32(x0), times=np.float32(t))["states"]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(content, options)
    return lambda x0, t: session.run(
        ["states"], {"x0": np.asarray(x0, precision), "times": np.asarray(t, precision)}
    )[0]


true = qk.examples.lorenz().system
model = qk.build_model(3, "trapping")
model.operators.assign(qk.QuadraticSystem(true.A, true.H, center=[0, 0, 38]))
system, start, times = model.system(), [[-8.0, 7.0, 27.0]], np.linspace(0, 2, 201)
proof, truth = qk.certify(system), system.simulate(start, times, rtol=1e-12)
far = np.array([[-1.0, 1.0, 1.0]]) * [[5e2], [1e6], [1e12]]
for name, precision in [("m.onnx", "float64"), ("m.onnx", "float32"), ("m.tflite", "float32")]:
    simulate = exported(model, name, precision)
    began = time.process_time()
    error = relative(simulate(start, times), truth)
    spent, V = time.process_time() - began, proof.V(simulate(far, [0, 1e-9, 1, 1e9]))
    rise = np.max(V[:, 1:] / np.maximum(V[:, :-1], proof.level)) - 1
    print(f"Lorenz, {name} {precision}: error {error:.0e} in {spent:.2f} s; V rises by {rise:.0e}")

for stability in ("global", "trapping", "local", "marginal", "conserved"):
    for n in (3, 20):
        model = qk.build_model(n, stability, seed=0)
        with tempfile.TemporaryDirectory() as folder:
            model.export(path := f"{folder}/m.onnx", precision="float32", method="rk4", substeps=1)
            texts = onnxruntime.InferenceSession(path).get_modelmeta().custom_metadata_map
        before = qk.certify(model.system()).to_dict()
        after = json.loads(texts["quadkeras"])["certificate"]
        keys = "kind", "level", "basin_level"
        print(f"{stability}, {n} states:", *(f"{k} {before[k]} -> {after[k]};" for k in keys))

TIMING = """
#include <stdio.h>
#include <time.h>
#include "m.h"
int main(void) {
    m_real z[4] = {1, 1, 1, 1};
    const clock_t start = clock();
    for (int k = 0; k < 1000000; k++) {
        const m_real u = k % 50 < 25 ? 0.5 : -0.5;
        m_step(z, 0.1, &u, &u, NULL);
    }
    printf("%g", 1e-6 * (clock() - start) / CLOCKS_PER_SEC);
}
"""


def c_beside_onnx(targets):
    """A bounded step of 4 states and an input, with the same substeps in both."""
    model = qk.build_model(4, "trapping", inputs=1, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("m.c", "m.onnx"):
            model.export(Path(folder, name), substeps=2)
        Path(folder, "main.c").write_text(TIMING)

        def run(command):
            return subprocess.check_output(command.split(), cwd=folder, text=True)

        run("cc -std=c99 -O2 -c m.c")
        run("cc -std=c99 -O2 main.c m.o -o main -lm")
        in_c = float(run("./main"))
        size = int(run("size m.o").split()[9])
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(Path(folder, "m.onnx").read_bytes(), options)
    # One long call, so that Python's own cost does not count against the runtime.
    feed = {"x0": np.ones((1, 4)), "times": 0.1 * np.arange(5001), "inputs": np.ones((1, 5001, 1))}
    began = time.process_time()
    session.run(["states"], feed)
    in_onnx = (time.process_time() - began) / 5000
    targets.check(
        f"a step takes {1e6 * in_c:.2f} µs in C, and {in_onnx / in_c:.0f} times that in ONNX (20)",
        in_onnx >= 20 * in_c,
    )
    targets.check(f"the code, with its filter, has {size / 1000:.1f} kB (20)", size < 20_000)


checks = Targets()
c_beside_onnx(checks)
checks.finish()
