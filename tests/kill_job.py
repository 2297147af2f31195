"""Kill `quadkeras` at random moments of fitting and of saving, and look at what is left.

test_kills.py runs this in a process of its own. It imports TensorFlow once but never starts it, so
each victim is a quick fork.
"""

import json
import os
import shutil
import signal
import sys
import time
import traceback
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import tensorflow as tf

import quadkeras as qk
from quadkeras.api import solving  # noqa: F401
from quadkeras.cli import main
from quadkeras.export import writing  # noqa: F401
from quadkeras.fitting import checkpoint
from quadkeras.utils import files

KILLS = 25
TARGETS = ["out.keras", "out.npz", "out.mat", "out.h5", "out.onnx", "out.html", "out"]
rng = np.random.default_rng(0)


def run(job, kill_after=None):
    """Whether `job` was killed, that long after it called `go`, and its seconds since that call."""
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            job(lambda: os.write(writer, b"!"))
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    os.close(writer)
    os.read(reader, 1)
    start = time.perf_counter()
    if kill_after is not None:
        time.sleep(kill_after)
        os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(reader)
    assert status in (0, -signal.SIGKILL)
    return status != 0, time.perf_counter() - start


def content(name):
    paths = [Path(name), *sorted(Path(name).rglob("*"))]
    return [path.read_bytes() for path in paths if path.is_file()]


def fit(output, *options):
    def job(go):
        checkpoint.INTERVAL = 0.0  # so that kills also fall within its writes
        go()
        assert main(["fit", "data.npz", "-o", output, "--stability", *options]) == 0

    return job


def save(model, target, go):
    def announced(path):
        go()
        return scratch(path)

    scratch, files.scratch_beside = files.scratch_beside, announced
    solution = qk.load(model)
    write = {".keras": solution.save, ".html": solution.report}.get(Path(target).suffix)
    (write or solution.export)(target)


def holds_new_model(target, go):
    system, suffix = qk.load("new.keras").system, Path(target).suffix
    if suffix == ".keras":
        assert np.array_equal(qk.load(target).system.coefficients, system.coefficients)
    elif suffix == "":
        x = np.ones((1, 2))
        assert np.allclose(tf.saved_model.load(target).rhs(x), system.rhs(x), rtol=1e-12)
    elif suffix == ".onnx":
        import onnx

        onnx.checker.check_model(target)
    elif suffix == ".html":
        assert Path(target).read_text().rstrip().endswith("</html>")
    else:
        assert main(["certify", target]) == 0


def kill_fits():
    run(fit("old.keras", "local"))
    # The quicker of two, since compiling or a busy moment would put most kills after the end.
    seconds = min(run(fit("new.keras", "global"))[1] for _ in range(2))
    finished = 0
    shutil.copy("old.keras", "out.keras")
    kills = 0
    while kills < KILLS or Path("out.checkpoint").exists():
        # Loading takes the first half of the time, before any step is stored.
        delay = rng.uniform(0, 0.8 * seconds) if kills < KILLS else None
        kills += run(fit("out.keras", "global"), delay)[0]
        if content("out.keras") != content("old.keras"):
            run(partial(holds_new_model, "out.keras"))
            shutil.copy("old.keras", "out.keras")
            finished += 1
    return {"fit kills": kills, "finished": finished}


def kill_saves():
    seconds = {target: run(partial(save, "old.keras", target))[1] for target in TARGETS}
    earlier = 0
    for target in islice(cycle(TARGETS), KILLS):

        def job(go, target=target):
            save("new.keras", target, go)
            time.sleep(600)

        before = content(target)
        assert run(job, rng.uniform(0, seconds[target]))[0]
        if content(target) == before:
            earlier += 1
        else:
            run(partial(holds_new_model, target))
    return {"save kills": KILLS, "left the earlier file": earlier}


if __name__ == "__main__":
    # A pendulum, which is not quadratic, so that the fit goes on to roll-outs.
    x = [np.array([2.0, 0.0])]
    for _ in range(1500):
        x.append(x[-1] + 0.01 * np.array([x[-1][1], -np.sin(x[-1][0]) - 0.3 * x[-1][1]]))
    np.savez("data.npz", t=0.1 * np.arange(151), x=x[::10])
    Path(sys.argv[1]).write_text(json.dumps(kill_fits() | kill_saves()))
