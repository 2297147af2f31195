"""Time one Adam step through `model.fit` against its matrix products and a plain Kronecker form.

Run `python benchmarks/adam_step.py`, or add `--no-table` to skip the table of other sizes. The exit
status is 1 if a target is missed.
"""

import argparse
import itertools
import time
from functools import partial

from common import Targets, relative  # isort: skip

import keras
import numpy as np
import tensorflow as tf

import quadkeras as qk
from quadkeras.layers import GloballyStable
from quadkeras.layers.field import TensorField
from quadkeras.layers.stepping.rollout import roll_out
from quadkeras.models.options import working_precision
from quadkeras.systems.terms import library_of, term_count

STATES, SAMPLES, DT = 20, 3500, 0.01
MOST_OVER_PRODUCTS, LEAST_SPEED_UP, ROUNDS = 3, 5, 5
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


def clocks():
    return time.perf_counter(), time.process_time()


def step_times(model, batches, steps):
    """The wall and CPU seconds from each step's end to the next one's, within one `fit`."""
    ends = []
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: ends.append(clocks())
    )
    model.fit(batches.repeat(steps + 1), callbacks=[clock], shuffle=False, verbose=0)
    return list(np.diff(ends, axis=0))


def call_times(work, calls):
    work()
    ends = [clocks()]
    for _ in range(calls):
        work()
        ends.append(clocks())
    # Let the library's threads stop spinning before the next contender starts.
    time.sleep(0.2)
    return list(np.diff(ends, axis=0))


def bare_products():
    """By name, the 11 float64 products that the step needs, on operands that are ready.

    Each of RK4's four stages multiplies the table by the packed monomials, and has one product for
    the table's gradient. Three have one for the gradient of their monomials; the start needs none.
    """
    rng, terms = np.random.default_rng(0), term_count(STATES)
    shapes = (STATES, terms), (terms, SAMPLES), (STATES, SAMPLES)
    table, monomials, g = (rng.normal(size=shape) for shape in shapes)
    pairs = [(table, monomials), (g, monomials.T), (table.T, g)]
    counts, found = (4, 4, 3), {}
    for layout, operands in [("", pairs), (", transposed", [(b.T, a.T) for a, b in pairs])]:
        # With `out`, NumPy allocates nothing.
        plain = [partial(np.matmul, a, b, out=a @ b) for a, b in operands]
        tensors = [partial(tf.matmul, tf.constant(a), tf.constant(b)) for a, b in operands]
        for name, products in [("NumPy", plain), ("TensorFlow", tensors)]:
            calls = [each for each, k in zip(products, counts, strict=True) for _ in range(k)]
            found[f"products, {name}{layout}"] = lambda calls=calls: [call() for call in calls]
    return found


def gradient_error(batch, **options):
    """A model's gradient at the start, against that of the same weights in float64."""
    model = qk.build_model(STATES, seed=0, **options)
    exact = qk.build_model(STATES, precision="float64")
    exact.set_weights(model.get_weights())
    gradients = []
    for each in (model, exact):
        with tf.GradientTape() as tape:
            loss = each.compute_loss(*batch, training=True)
        parts = tape.gradient(loss, each.trainable_weights)
        gradients.append(np.concatenate([np.ravel(part) for part in parts]))
    return relative(*gradients)


def compare(targets):
    """Print each contender's step. They take turns, so that they share any noise."""
    states = np.random.default_rng(0).normal(size=(SAMPLES + 1, STATES)) / np.sqrt(STATES)
    batches = qk.Trajectories(states, DT).windows(batch_size=SAMPLES)
    plain, ours = "Kronecker form, float64", "quadkeras, defaults"
    variants = {ours: {}, "quadkeras, precision=float64": {"precision": "float64"}}
    models = {name: qk.build_model(STATES, seed=0, **each) for name, each in variants.items()}
    models[plain] = Kronecker(STATES)
    timers, notes = {}, {}
    for name, model in models.items():
        loss = keras.losses.MeanSquaredError(dtype="float64") if name == plain else None
        model.compile(optimizer="adam", loss=loss)
        start = time.perf_counter()
        step_times(model, batches, 0)
        notes[name] = f"{time.perf_counter() - start:9.1f} s"
        timers[name] = partial(step_times, model, batches, 12 if name == plain else 40)
    notes[ours] += f"{gradient_error(next(iter(batches))):16.0e}"
    products = bare_products()
    timers |= {name: partial(call_times, work, 20) for name, work in products.items()}
    times = {name: [] for name in timers}
    for _, name in itertools.product(range(ROUNDS), timers):
        times[name] += timers[name]()

    print(f"One Adam step through model.fit, {STATES} states, {SAMPLES} samples, in ms")
    print(f"{'':34}  median   least     CPU    tracing  gradient error")
    found = {}
    for name, seconds in times.items():
        wall, cpu = np.transpose(seconds) * 1e3
        found[name] = np.array([np.median(wall), wall.min(), np.median(cpu)])
        print(
            f"{name:34}", *(f"{value:8.1f}" for value in found[name]), notes.get(name, ""), sep=""
        )
    print("Tracing is the first step, with compilation. The error is relative to float64.")
    over = found[ours] / np.min([found[name] for name in products], axis=0)
    gain, form = found[plain] / found[ours], "{:.1f} (least {:.1f}, CPU {:.1f})".format
    targets.check(
        f"times the fastest products: {form(*over)}; at most {MOST_OVER_PRODUCTS}",
        over[0] <= MOST_OVER_PRODUCTS,
    )
    targets.check(
        f"times faster than the Kronecker form: {form(*gain)}; at least {LEAST_SPEED_UP}",
        gain[0] >= LEAST_SPEED_UP,
    )


def gradient_time(n, batch, steps, precision, xla):
    """The median seconds for a roll-out's gradient, and the gradient."""
    table = GloballyStable(n, seed=0).coefficients()
    x0 = tf.constant(np.random.default_rng(0).normal(size=(batch, n)) / np.sqrt(n))
    dt = tf.constant(np.full((batch, steps), DT))

    @tf.function(autograph=False)
    def gradient(table, x0, dt):
        with tf.GradientTape() as tape:
            tape.watch(table)
            field = TensorField(library_of(n), table)
            loss = tf.nn.l2_loss(roll_out(field, x0, dt, precision=precision, xla=xla))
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
        error = relative(results[-1], results[0])
        print(f"{n:6} {batch:7} {steps:5}", *cells, f"{error:14.0e}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-table", action="store_true", help="skip the table of sizes")
    options = parser.parse_args()
    targets = Targets()
    compare(targets)
    if not options.no_table:
        table()
    targets.finish()
