"""Burgers ×10 at rank 20: accuracy, proof, far starts, and the SavedModel in another process."""

import subprocess
import sys
import tempfile

import numpy as np
from common import Targets, floor, relative, timed_solve

import quadkeras as qk

CONSUMER = """
import sys, numpy as np, tensorflow as tf
given = np.load("given.npz")
model = tf.saved_model.load("model")
np.save("states.npy", model.simulate(given["x0"], given["times"]))
assert "quadkeras" not in sys.modules
"""

targets, burgers = Targets(), qk.examples.burgers_dirichlet(10)
solution, seconds = timed_solve(qk.Problem(burgers.train, stability="global", basis=qk.POD(20)))
error, least = solution.error(burgers.test), floor(solution, burgers.test)
targets.check(
    f"error {error:.3e}, {error / least:.3f} times the floor (at most 1.1), in {seconds:.1f} s",
    error <= 1.1 * least,
)
targets.check(f"proof: {solution.certificate.kind}", solution.certificate.kind == "global")

times, x0 = burgers.test.times[0], np.array([x[0] for x in burgers.test.states])
directions = np.vstack([x0, solution.decode(np.random.default_rng(0).normal(size=(6, 20)))])
size = max(np.linalg.norm(x, axis=1).max() for x in burgers.train.states)
far = 30 * size * directions / np.linalg.norm(directions, axis=1, keepdims=True)
V = solution.certificate.V(solution.encode(solution.simulate(far, times)))
falling = int((np.diff(V) < 0).all(axis=1).sum())
targets.check(f"V falls throughout from {falling} of 9 starts 30 times too large", falling == 9)

with tempfile.TemporaryDirectory() as folder:
    solution.export(f"{folder}/model")
    np.savez(f"{folder}/given.npz", x0=x0, times=times)
    subprocess.run([sys.executable, "-c", CONSUMER], cwd=folder, check=True)
    gap = relative(np.load(f"{folder}/states.npy"), solution.simulate(x0, times))
targets.check(f"the SavedModel differs from simulate by {gap:.1e} (at most 1e-5)", gap <= 1e-5)
targets.finish()
