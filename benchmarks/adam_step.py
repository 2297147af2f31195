"""Time one Adam step through `model.fit` against a plain Kronecker form, then the tuning rule.

Run `python benchmarks/adam_step.py`, or add `--no-table` for the comparison alone. The exit status
is 1 if the speed-up is below the target.
"""

import argparse
import itertools
import sys
import time

import keras
import numpy as np
import tensorflow as tf

import quadkeras as qk
from quadkeras.layers import GloballyStable
from quadkeras.layers.rollout import roll_out
from quadkeras.models.options import working_precision

STATES, SAMPLES, DT, TARGET = 20, 3500, 0.01, 5
# (states, windows, steps)
SIZES = [(3, 256, 1), (3, 64, 100), (10, 256, 20), (16, 256, 20), (20, 3500, 1)]


class Kronecker(keras.Model):
    """One RK4 step of `(J − R) x + H (x ⊗ x)`, written as in the paper, in float64."""

    def __init__(self, n):
        super().__init__(dtype="float64")
        start = keras.initializers.RandomNormal(stddev=0.1, seed=0)
        self.J, self.L, self.S = (
            self.add_weight(shape=shape, initializer=start) for shape in [(n, n), (n, n), (n, n, n)]
        )

    def call(self, inputs):
        x, h, n = inputs["state"], inputs["dt"], self.J.shape[0]
        A = self.J - tf.transpose(self.J) - tf.matmul(self.L, self.L, transpose_b=True)
        H = tf.reshape(self.S - tf.transpose(self.S, (0, 2, 1)), (n * n, n))

        def f(x):
            return x @ A + tf.reshape(x[:, :, None] * x[:, None, :], (-1, n * n)) @ H

        k1 = f(x)
        k2 = f(x + h / 2 * k1)
        k3 = f(x + h / 2 * k2)
        k4 = f(x + h * k3)
        return (x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))[:, None]


def step_times(model, batches, steps):
    """The seconds from each step's end to the next one's, within one `fit`."""
    ends = []
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: ends.append(time.perf_counter())
    )
    model.fit(batches.repeat(steps + 1), callbacks=[clock], shuffle=False, verbose=0)
    return list(np.diff(ends))


def compare():
    """Print the median step of both models, which take turns so that they share any noise."""
    states = np.random.default_rng(0).normal(size=(SAMPLES + 1, STATES)) / np.sqrt(STATES)
    batches = qk.Trajectories(states, DT).windows(batch_size=SAMPLES)
    plain, tuned = Kronecker(STATES), qk.build_model(STATES, "global", seed=0)
    plain.compile(optimizer="adam", loss=keras.losses.MeanSquaredError(dtype="float64"))
    tuned.compile(optimizer="adam")
    slow, fast = [], []
    for _ in range(4):
        slow += step_times(plain, batches, 15)
        fast += step_times(tuned, batches, 60)
    ratio = np.median(slow) / np.median(fast)
    print(f"One Adam step through model.fit, {STATES} states, {SAMPLES} samples")
    print(f"  Kronecker form, float64  {np.median(slow) * 1e3:6.1f} ms")
    print(f"  quadkeras, defaults      {np.median(fast) * 1e3:6.1f} ms")
    print(f"  speed-up                 {ratio:6.1f} (target {TARGET})")
    return ratio


def gradient_time(n, batch, steps, precision, xla):
    """The median seconds for a roll-out's gradient, and the gradient."""
    table = GloballyStable(n, seed=0).coefficients()
    x0 = tf.constant(np.random.default_rng(0).normal(size=(batch, n)) / np.sqrt(n))
    dt = tf.constant(np.full((batch, steps), DT))

    @tf.function(autograph=False)
    def gradient(table, x0, dt):
        with tf.GradientTape() as tape:
            tape.watch(table)
            loss = tf.nn.l2_loss(roll_out(table, x0, dt, precision=precision, xla=xla))
        return tape.gradient(loss, table)

    ends = []
    for _ in range(16):
        result = gradient(table, x0, dt).numpy()
        ends.append(time.perf_counter())
    return np.median(np.diff(ends)), result


def table():
    """Print what XLA and float32 gain at each size, and what float32 costs in accuracy."""
    forms = list(itertools.product(["float64", "float32"], [False, True]))
    heads = [f"{precision} {'XLA' if xla else 'plain'}" for precision, xla in forms]
    print("\nOne roll-out gradient, in ms; * marks the default")
    print("states windows steps", *(f"{head:>14}" for head in heads), " float32 error")
    for n, batch, steps in SIZES:
        seconds, results = zip(*(gradient_time(n, batch, steps, *f) for f in forms), strict=True)
        marks = ["*" if form == (working_precision("auto", n), True) else " " for form in forms]
        cells = (f"{value * 1e3:13.2f}{mark}" for value, mark in zip(seconds, marks, strict=True))
        error = np.linalg.norm(results[-1] - results[0]) / np.linalg.norm(results[0])
        print(f"{n:6} {batch:7} {steps:5}", *cells, f"{error:14.0e}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-table", action="store_true", help="skip the table of sizes")
    options = parser.parse_args()
    speed_up = compare()
    if not options.no_table:
        table()
    sys.exit(int(speed_up < TARGET))
