"""TensorFlow is silent in a program that has no settings of its own."""

import os
import subprocess
import sys

import pytest

FIT = """
import numpy as np
import quadkeras as qk

times = np.linspace(0, 5, 50)
data = qk.Trajectories(np.exp(-times)[:, None], times)
solution = qk.solve(qk.Problem(data), progress=False)
solution.model({"state": np.ones((1, 1)), "dt": np.ones((1, 1))})  # XLA starts here
solution.save("model.keras")
"""
LOAD = """
import quadkeras as qk

solution = qk.load("model.keras")
solution.export("saved_model")
solution.export("model.tflite")
"""
WINDOWS = """
import os, sys
import quadkeras as qk

qk.Trajectories([[1.0], [2.0], [3.0]], 0.1).windows()
print(os.environ.get("TF_CPP_MIN_LOG_LEVEL"), os.environ.get("TF_ENABLE_ONEDNN_OPTS"))
print("from Python", file=sys.stderr, flush=True)
os.write(2, b"from native code")
"""
LAYERS = """
import os
import quadkeras.layers

print(os.environ["TF_CPP_MIN_LOG_LEVEL"])
"""


def run(program, folder, **settings):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, cwd=folder, env=clean | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


@pytest.mark.long
def test_fitting_saving_loading_and_exporting_print_nothing(tmp_path):
    assert run(FIT, tmp_path) == ("", "")
    assert run(LOAD, tmp_path) == ("", "")


@pytest.mark.long
def test_the_environment_and_standard_error_are_left_as_they_were(tmp_path):
    assert run(WINDOWS, tmp_path) == ("None None\n", "from Python\nfrom native code")


@pytest.mark.long
def test_a_log_level_of_the_users_holds(tmp_path):
    # The second setting makes TensorFlow log as it loads, on any processor.
    out, err = run(LAYERS, tmp_path, TF_CPP_MIN_LOG_LEVEL="0", TF_ENABLE_ONEDNN_OPTS="1")
    assert out == "0\n"
    assert "oneDNN" in err
