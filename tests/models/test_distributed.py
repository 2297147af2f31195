import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import quadkeras.models  # noqa: F401

pytestmark = pytest.mark.long
JOB = [sys.executable, str(Path(__file__).with_name("distributed_job.py"))]
SECONDS = 400


def run(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS + 20)
    assert done.returncode == 0, done.stderr[-4000:]


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    folder = tmp_path_factory.mktemp("single") / "out"
    run([*JOB, "single", str(folder)])
    return dict(np.load(folder / "results.npz"))


def check(folder, single):
    found = dict(np.load(folder / "results.npz"))
    assert found.keys() == single.keys()
    for name, expected in single.items():
        # Keras keeps a compiled metric in float32.
        tolerance = 1e-5 if name.startswith(("float32", "arrays")) else 1e-11
        np.testing.assert_allclose(found[name], expected, tolerance, tolerance, err_msg=name)
    table = found["pruned table"]
    assert found["proven"]
    assert (table == 0).any()
    loaded = keras.saving.load_model(folder / "model.keras").system()
    np.testing.assert_array_equal(loaded.coefficients, table)
    z = np.ones((1, 3))
    exported = tf.saved_model.load(str(folder / "export"))
    np.testing.assert_allclose(exported.rhs(z), loaded.rhs(z), atol=1e-14)


def test_two_devices_give_the_weights_of_one(single, tmp_path):
    run([*JOB, "mirrored", str(tmp_path / "out")])
    check(tmp_path / "out", single)


@pytest.fixture
def isolated():
    """A command that runs a shell script with loopback alone: workers listen everywhere."""
    root = os.name == "posix" and os.geteuid() == 0
    command = ["unshare", "-n" if root else "-rn", "sh", "-ec"]
    try:
        subprocess.run([*command, "ip link set lo up"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = f"No network namespace could be made with unshare and ip: {error}"
        (pytest.fail if root and os.environ.get("CI") == "true" else pytest.skip)(reason)
    return command


def test_two_workers_give_the_weights_of_one(isolated, single, tmp_path):
    # The namespace is new, so every port is free.
    cluster, lines = {"worker": ["localhost:23456", "localhost:23457"]}, ["ip link set lo up"]
    for k in range(2):
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": k}})
        job = ["env", f"TF_CONFIG={config}", *JOB, "worker", str(tmp_path / str(k))]
        lines.append(f"timeout -s KILL {SECONDS} {shlex.join(job)} & worker{k}=$!")
    lines.append("wait $worker0 || failed=1; wait $worker1; exit ${failed:-0}")
    run([*isolated, "\n".join(lines)])
    for k in range(2):
        check(tmp_path / str(k), single)
