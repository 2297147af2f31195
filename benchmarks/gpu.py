"""Run the Adam training step and a batch of roll-outs on a GPU, and check them against the CPU.

Where TensorFlow sees the GPU:

    python benchmarks/gpu.py tensorflow

Where the GPU's machine has only JAX, it needs this file and FOLDER:

    python benchmarks/gpu.py write FOLDER    # here: the programs as StableHLO, and their inputs
    python benchmarks/gpu.py jax FOLDER      # there: adds the results to FOLDER
    python benchmarks/gpu.py check FOLDER    # here again

The exit status of `tensorflow` and `check` is 1 if a check fails.
"""

# `jax FOLDER` runs without TensorFlow and quadkeras, so each function imports what it needs.
import argparse
import json
import re
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

DT = 0.01
WINDOW_STEPS = 10
ROLL_OUT_STEPS = 100
ROLL_OUT_REPEATS = 5
# The largest difference from the CPU's weights, over the distance that training has moved them.
# Adam divides by each gradient's size, which magnifies the rounding of those near 0.
WEIGHT_TOLERANCE = {"float64": 1e-8, "float32": 1e-3}
# The largest relative difference from the CPU's roll-outs. TF32 rounds a factor by up to 5e-4.
PATH_TOLERANCE = {"float64": 1e-12, "float32": 1e-5}


@dataclass(frozen=True)
class Case:
    """A globally stable model, and the work that it is given.

    Attributes:
        states: the model's size.
        dtype: of the weights and of all arithmetic.
        batch: the windows in a training step, and the starts in a batch of roll-outs.
        steps: the Adam steps that are timed. One more comes first, and compiles.
    """

    states: int
    dtype: str
    batch: int
    steps: int

    def __str__(self):
        return f"{self.states} states, {self.dtype}"

    def file(self, folder, ending):
        return folder / f"{self.states}_{self.dtype}.{ending}"


@dataclass(frozen=True)
class Result:
    """What one device made of a case.

    Attributes:
        device: its name.
        weights: the trainable weights after training, joined in one vector.
        paths: the roll-outs of the untrained model, `(batch, ROLL_OUT_STEPS, states)`.
        step_seconds: the median wall time of a training step.
        roll_out_seconds: the median wall time of the batch of roll-outs.
    """

    device: str
    weights: np.ndarray
    paths: np.ndarray
    step_seconds: float
    roll_out_seconds: float


# The work, which is the same on every route.


def new_model(case):
    import quadkeras as qk

    return qk.build_model(
        case.states, "global", seed=0, precision=case.dtype, weight_dtype=case.dtype
    )


def starts(case):
    return np.random.default_rng(0).normal(size=(case.batch, case.states)) / np.sqrt(case.states)


def training_data(case):
    """A data set of one batch, in which each state decays at a rate of its own."""
    import tensorflow as tf

    rates = np.linspace(0.5, 2, case.states)
    times = DT * np.arange(1, WINDOW_STEPS + 1)
    inputs = {"state": starts(case), "dt": np.full((case.batch, WINDOW_STEPS), DT)}
    targets = inputs["state"][:, None] * np.exp(-np.outer(times, rates))
    return tf.data.Dataset.from_tensors((inputs, targets))


def roll_out_program(case):
    """The compiled roll-out, and its arguments: the coefficients, the starts and the steps."""
    import tensorflow as tf

    from quadkeras.layers.field import TensorField
    from quadkeras.layers.stepping.rollout import roll_out
    from quadkeras.systems.terms import library_of

    @tf.function(autograph=False, jit_compile=True)
    def program(coefficients, x0, dt):
        return roll_out(TensorField(library_of(case.states), coefficients), x0, dt)

    coefficients = new_model(case).operators.coefficients().numpy()
    dt = np.full((case.batch, ROLL_OUT_STEPS), DT)
    arguments = [tf.constant(each.astype(case.dtype)) for each in (coefficients, starts(case), dt)]
    return program, arguments


def joined(arrays):
    return np.concatenate([np.ravel(array) for array in arrays])


def timed(work, repeats):
    """The last result of `work()`, and its median seconds after a first call that compiles."""
    ends = []
    for _ in range(repeats + 1):
        result = work()
        ends.append(time.perf_counter())
    return result, float(np.median(np.diff(ends)))


# The route through TensorFlow.


def run_in_tensorflow(case, device, xla):
    """Train by `model.fit` and roll out on `device`, which is `"GPU"` or `"CPU"`.

    `xla` compiles the whole training step, as Keras does by default on a GPU.
    """
    import keras
    import tensorflow as tf

    from quadkeras.layers.devices import without_tf32

    ends = []
    # Keras reads the step's loss before it calls back, so the device has finished by then.
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: ends.append(time.perf_counter())
    )
    batches = training_data(case).repeat(case.steps + 1)
    with tf.device(f"/{device}:0"):
        model = new_model(case)
        model.compile("adam", jit_compile=xla)
        model.fit(batches, callbacks=[clock], verbose=0)
        program, arguments = roll_out_program(case)
        with without_tf32():
            paths, seconds = timed(lambda: program(*arguments).numpy(), ROLL_OUT_REPEATS)
    # TensorFlow falls back on the CPU in silence, so ask where the weights are.
    used = tf.DeviceSpec.from_string(model.trainable_weights[0].value.device).device_type
    if used != device:
        sys.exit(f"The model was built for the {device}, but TensorFlow put it on the {used}.")
    return Result(
        device=f"TensorFlow on the {used}",
        weights=joined(weight.numpy() for weight in model.trainable_weights),
        paths=paths,
        step_seconds=float(np.median(np.diff(ends))),
        roll_out_seconds=seconds,
    )


# The route through JAX.


def write_training_step(case, folder):
    """Write the step that `fit` runs, its arguments, and which of them each output replaces."""
    import tensorflow as tf

    from quadkeras.layers.devices import without_tf32

    model = new_model(case)
    model.compile("adam", jit_compile=True)
    model.optimizer.build(model.trainable_weights)
    batch = next(iter(model._for_steps(training_data(case))))
    step = tf.function(model.train_step, autograph=False, jit_compile=True)
    # `fit` traces its step in the same two settings.
    with without_tf32(), model.operators._as_unpruned():
        traced = step.get_concrete_function(batch)
        text_of = step.experimental_get_compiler_ir(batch)
        case.file(folder, "step.mlir").write_text(text_of(stage="stablehlo"))
        header = text_of(stage="hlo").partition("\n")[0]

    # The arguments are the batch's tensors, and then the variables that the step has captured.
    arguments = [tensor.numpy() for tensor in tf.nest.flatten(batch)]
    variables = {variable.handle.ref(): variable for variable in traced.variables}
    position = {}
    for handle in traced.captured_inputs:
        position[handle.ref()] = len(arguments)
        arguments.append(variables[handle.ref()].numpy())
    np.savez(case.file(folder, "step.npz"), *arguments)

    # In the header, "{1}: (5, {}, may-alias)" says that output 1 is argument 5's new value.
    aliases = re.findall(r"\{(\d+)\}: \((\d+), \{\}, \w+-alias\)", header)
    wiring = {
        "updates": [(int(output), int(argument)) for output, argument in aliases],
        "weights": [position[weight.value.handle.ref()] for weight in model.trainable_weights],
    }
    case.file(folder, "step.json").write_text(json.dumps(wiring))


def write_roll_out(case, folder):
    from quadkeras.layers.devices import without_tf32

    program, arguments = roll_out_program(case)
    with without_tf32():
        text = program.experimental_get_compiler_ir(*arguments)(stage="stablehlo")
    case.file(folder, "roll_out.mlir").write_text(text)
    np.savez(case.file(folder, "roll_out.npz"), *(tensor.numpy() for tensor in arguments))


def load_in_jax(case, folder, name, device):
    """A written program compiled for a JAX `device`, and its arguments on that device."""
    import jax

    text = case.file(folder, f"{name}.mlir").read_text()
    program = device.client.compile_and_load(text, [device])
    with np.load(case.file(folder, f"{name}.npz")) as saved:
        arguments = [jax.device_put(saved[key], device) for key in saved.files]
    return program, arguments


def run_in_jax(case, folder, device):
    import jax

    wiring = json.loads(case.file(folder, "step.json").read_text())
    step, state = load_in_jax(case, folder, "step", device)

    def train():
        outputs = jax.block_until_ready(step.execute(state))
        for output, argument in wiring["updates"]:
            state[argument] = outputs[output]

    _, step_seconds = timed(train, case.steps)
    program, arguments = load_in_jax(case, folder, "roll_out", device)
    paths, seconds = timed(lambda: np.asarray(program.execute(arguments)[0]), ROLL_OUT_REPEATS)
    return Result(
        device=f"JAX {jax.__version__} on {device.device_kind}",
        weights=joined(state[argument] for argument in wiring["weights"]),
        paths=paths,
        step_seconds=step_seconds,
        roll_out_seconds=seconds,
    )


def read_cases(folder):
    if not (folder / "cases.json").exists():
        sys.exit(f"{folder} holds no programs. Run `gpu.py write {folder}` first.")
    return [Case(**fields) for fields in json.loads((folder / "cases.json").read_text())]


def read_result(case, folder):
    file = case.file(folder, "result.npz")
    if not file.exists():
        sys.exit(f"There is no {file}. Run `gpu.py jax {folder}`, and bring the folder back.")
    with np.load(file) as saved:
        return Result(**{key: saved[key][()] for key in saved.files})


# The checks.


def compare(case, found, reference, targets):
    """Print the times of `found` beside those of the CPU's `reference`, and check its numbers."""
    from common import relative

    print(f"\n{case}, batches of {case.batch}: {found.device}, beside {reference.device}")
    for work, seconds, cpu_seconds in (
        ("an Adam step", found.step_seconds, reference.step_seconds),
        ("the roll-outs", found.roll_out_seconds, reference.roll_out_seconds),
    ):
        print(f"       {work}: {1e3 * seconds:.2f} ms, beside {1e3 * cpu_seconds:.2f} ms")

    model = new_model(case)
    untrained = joined(weight.numpy() for weight in model.trainable_weights)
    error = relative(found.weights - untrained, reference.weights - untrained)
    limit = WEIGHT_TOLERANCE[case.dtype]
    targets.check(f"the weights differ by {error:.0e}; at most {limit:.0e}", error <= limit)

    error = relative(found.paths, reference.paths)
    limit = PATH_TOLERANCE[case.dtype]
    targets.check(f"the roll-outs differ by {error:.0e}; at most {limit:.0e}", error <= limit)

    # The class's Lyapunov function is ‖x‖² here, since Q = I and the centre is 0.
    energy = np.sum(np.square(found.paths, dtype=np.float64), axis=-1)
    targets.check("V falls at every step of every roll-out", bool((np.diff(energy) < 0).all()))

    kind = proof_of(model, found.weights)
    targets.check(f"the trained model's proof is {kind}; it must be global", kind == "global")


def proof_of(model, weights):
    """The kind of proof that `model` has once it is given the joined `weights`."""
    import quadkeras as qk

    if not np.isfinite(weights).all():
        return "none"
    ends = np.cumsum([np.prod(weight.shape) for weight in model.trainable_weights])
    for weight, values in zip(model.trainable_weights, np.split(weights, ends[:-1]), strict=True):
        weight.assign(values.reshape(weight.shape))
    return qk.certify(model.system()).kind


# The commands.


def cases_of(options):
    return [
        Case(states, dtype, options.batch, options.steps)
        for states in options.states
        for dtype in ("float64", "float32")
    ]


def tensorflow_command(options):
    from common import Targets  # isort: skip

    import tensorflow as tf

    if not tf.config.list_physical_devices(options.device):
        sys.exit(
            "TensorFlow finds no GPU. Install the extra `gpu`, or take the route through JAX. "
            "`--device CPU` tries the script without one."
        )
    targets = Targets()
    for case in cases_of(options):
        found = run_in_tensorflow(case, options.device, xla=True)
        compare(case, found, run_in_tensorflow(case, "CPU", xla=False), targets)
    targets.finish()


def write_command(options):
    import common  # noqa: F401 (it quietens TensorFlow)

    options.folder.mkdir(parents=True, exist_ok=True)
    cases = cases_of(options)
    for case in cases:
        case.file(options.folder, "result.npz").unlink(missing_ok=True)  # of other programs
        write_training_step(case, options.folder)
        write_roll_out(case, options.folder)
        print(f"Wrote {case}", flush=True)
    (options.folder / "cases.json").write_text(json.dumps([asdict(case) for case in cases]))


def jax_command(options):
    import jax

    jax.config.update("jax_enable_x64", True)
    try:
        device = jax.devices(options.device.lower())[0]
    except RuntimeError:
        sys.exit("JAX finds no GPU. `--device CPU` tries the script without one.")
    for case in read_cases(options.folder):
        result = run_in_jax(case, options.folder, device)
        np.savez(case.file(options.folder, "result.npz"), **asdict(result))
        print(f"Ran {case}: {result.device}", flush=True)


def check_command(options):
    from common import Targets

    results = {case: read_result(case, options.folder) for case in read_cases(options.folder)}
    targets = Targets()
    for case, found in results.items():
        compare(case, found, run_in_tensorflow(case, "CPU", xla=False), targets)
    targets.finish()


def at_least_one(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a number of at least 1, not {text}")
    return int(text)


def main(words=None):
    sizes = argparse.ArgumentParser(add_help=False)
    sizes.add_argument("--states", type=at_least_one, nargs="+", default=[20, 60, 120])
    sizes.add_argument("--batch", type=at_least_one, default=256, help="windows, and roll-outs")
    sizes.add_argument("--steps", type=at_least_one, default=20, help="Adam steps to time")
    device = argparse.ArgumentParser(add_help=False)
    device.add_argument("--device", choices=["GPU", "CPU"], default="GPU")
    folder = argparse.ArgumentParser(add_help=False)
    folder.add_argument("folder", type=Path, metavar="FOLDER")

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    commands.add_parser("tensorflow", parents=[sizes, device]).set_defaults(run=tensorflow_command)
    commands.add_parser("write", parents=[folder, sizes]).set_defaults(run=write_command)
    commands.add_parser("jax", parents=[folder, device]).set_defaults(run=jax_command)
    commands.add_parser("check", parents=[folder]).set_defaults(run=check_command)
    options = parser.parse_args(words)
    options.run(options)


if __name__ == "__main__":
    main()
