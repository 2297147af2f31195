"""The exported Lorenz step from (−500, 500, 500), beside fixed-step RK4; and Burgers."""

import tempfile
import time

import numpy as np
from common import Targets, relative, timed_solve

import quadkeras as qk

START, STEPS = np.array([[-500.0, 500.0, 500.0]]), 20


def exported(model, **options):
    import tensorflow as tf

    with tempfile.TemporaryDirectory() as folder:
        model.export(f"{folder}/model", **options)
        return tf.saved_model.load(f"{folder}/model")


def path(step, dt, count):
    states = [START]
    for _ in range(count):
        states.append(np.asarray(step(states[-1], np.float64(dt))))
    return np.concatenate(states)


true = qk.examples.lorenz().system
model = qk.build_model(3, "trapping")
model.operators.assign(qk.QuadraticSystem(true.A, true.H, center=[0, 0, 38]))
proof, targets = qk.certify(model.system()), Targets()
saved = {"default": exported(model), "substeps=1": exported(model, substeps=1)}
rk4 = qk.layers.RK4(model.operators)

for dt in (1e-3, 1e-2, 0.1, 1.0, 10.0):
    fixed = np.asarray(rk4(START, np.full((1, STEPS), dt)))
    print(f"dt {dt:g}, {STEPS} steps: fixed-step RK4 is finite: {np.isfinite(fixed).all()}")
    truth = true.simulate(START[0], [0, dt], rtol=1e-12)[1]
    for name, export in saved.items():
        began = time.perf_counter()
        states = path(export.step, dt, STEPS)
        seconds, V = (time.perf_counter() - began) / STEPS, proof.V(states)
        worst = (V[1:] / np.maximum(V[:-1], proof.level)).max()
        targets.check(
            f"{name}: V / max(V before, level) at most {worst:.6f}, "
            f"first step's error {relative(states[1], truth):.1e}, {1e3 * seconds:.0f} ms a step",
            np.isfinite(states).all() and worst <= 1 + 1e-12,
        )

truth, counts = true.simulate(START[0], [0, 0.01], rtol=1e-13)[1], 25 * 2 ** np.arange(10)
ends = [saved["substeps=1"].simulate(START, np.linspace(0, 0.01, k + 1))[0, -1] for k in counts]
errors = np.array([relative(end, truth) for end in ends])
orders = np.log2(errors[:-1] / errors[1:])
targets.check(
    f"substeps=1, to t = 0.01 in {counts[0]} to {counts[-1]} steps: errors {errors[0]:.1e} to "
    f"{errors[-1]:.1e}, order at each halving {orders.round(2)} (the last at least 1.9)",
    orders[-1] >= 1.9,
)

burgers = qk.examples.burgers_dirichlet(10)
solution, _ = timed_solve(qk.Problem(burgers.train, stability="global", basis=qk.POD(20)))
starts, times = np.array([x[0] for x in burgers.test.states]), burgers.test.times[0]
export, began = exported(solution), time.perf_counter()
states, seconds = export.simulate(starts, times), time.perf_counter() - began
gap = relative(states, solution.simulate(starts, times))
targets.check(
    f"Burgers, rank 20, {solution.certificate.kind}, {len(times)} samples: {seconds:.1f} s, "
    f"{gap:.1e} from Solution.simulate (at most 1e-6)",
    gap <= 1e-6,
)
targets.finish()
