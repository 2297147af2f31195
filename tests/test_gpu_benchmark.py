"""benchmarks/gpu.py on a CPU, as far as it goes without JAX."""

import json
import re
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="module")
def gpu():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
        yield import_module("gpu")


@pytest.fixture(scope="module")
def case(gpu):
    return gpu.Case(states=2, dtype="float32", batch=4, steps=2)


@pytest.fixture(scope="module")
def reference(gpu, case):
    return gpu.run_in_tensorflow(case, "CPU", xla=False)


def missed(gpu, case, found, reference, capsys):
    gpu.compare(case, found, reference, import_module("common").Targets())
    return re.findall(r"^MISSED (\w+ \w+)", capsys.readouterr().out, re.M)


def test_the_compiled_step_agrees_with_the_plain_one(gpu, case, reference, capsys):
    found = gpu.run_in_tensorflow(case, "CPU", xla=True)
    assert missed(gpu, case, found, reference, capsys) == []


def test_each_check_can_fail(gpu, case, reference, capsys):
    faults = [
        ({"weights": reference.weights + 1e-5}, ["the weights"]),
        ({"weights": reference.weights * np.nan}, ["the weights", "the trained"]),
        ({"paths": reference.paths * 1.0001}, ["the roll"]),
        ({"paths": reference.paths[:, ::-1]}, ["the roll", "V falls"]),
    ]
    for fault, expected in faults:
        assert missed(gpu, case, replace(reference, **fault), reference, capsys) == expected


def test_the_written_programs_fit_their_arguments(gpu, case, tmp_path):
    gpu.write_training_step(case, tmp_path)
    gpu.write_roll_out(case, tmp_path)
    for name in ("roll_out", "step"):
        text = case.file(tmp_path, f"{name}.mlir").read_text()
        assert set(re.findall(r"precision = \[(.*?)\]", text)) == {"HIGHEST, HIGHEST"}
        signature = re.search(r"@main\((.*)\) -> (.*)", text)
        taken, given = (re.findall(r"tensor<(\w+)>", part) for part in signature.groups())
        arguments = list(np.load(case.file(tmp_path, f"{name}.npz")).values())
        assert taken == [tensor_type(argument) for argument in arguments]

    wiring = json.loads(case.file(tmp_path, "step.json").read_text())
    assert all(given[output] == taken[argument] for output, argument in wiring["updates"])
    assert set(wiring["weights"]) < {argument for _, argument in wiring["updates"]}
    written = gpu.joined(arguments[k] for k in wiring["weights"])
    untrained = gpu.joined(weight.numpy() for weight in gpu.new_model(case).trainable_weights)
    np.testing.assert_array_equal(written, untrained)


def tensor_type(array):
    return "x".join([*map(str, array.shape), f"{array.dtype.kind}{8 * array.itemsize}"])


def test_check_reads_a_folder_and_says_what_it_lacks(gpu, case, reference, tmp_path, monkeypatch):
    words = ["check", str(tmp_path)]
    with pytest.raises(SystemExit, match="holds no programs"):
        gpu.main(words)
    (tmp_path / "cases.json").write_text(json.dumps([asdict(case)]))
    with pytest.raises(SystemExit, match="bring the folder back"):
        gpu.main(words)
    monkeypatch.setattr(gpu, "run_in_tensorflow", lambda *_, xla: reference)
    for factor, status in ((1, 0), (2, 1)):
        result = replace(reference, paths=factor * reference.paths)
        np.savez(case.file(tmp_path, "result.npz"), **asdict(result))
        with pytest.raises(SystemExit) as stop:
            gpu.main(words)
        assert stop.value.code == status
