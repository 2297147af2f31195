import json

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.systems.layout import Layout

# x' = −k x + f
TRUTH = qk.DrivenSystem([[0, 0, 0, 1, 0, -1, 0, 0]], Layout(1, ((-1, 1),), ((1, 3),)))
TIMES = np.linspace(0, 4, 201)


def table(k):
    f = np.repeat(np.random.default_rng(int(10 * k)).uniform(-1, 1, 11), 20)[:201]
    x = TRUTH.simulate([1.0], TIMES, inputs=f, parameters=k, interpolation="hold")
    return np.column_stack([TIMES, f, x, np.full(201, k)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("driven")
    for name, k in {"run1": 1, "run2": 2, "run3": 3, "new": 1.5}.items():
        np.savetxt(path / f"{name}.csv", table(k), delimiter=",", header="t,f,x,k", comments="")
    np.savetxt(path / "bare.txt", table(1.5))
    options = "--inputs f --parameters k --hold --stability global -q"
    assert main(["fit", str(path / "run*.csv"), "-o", str(path / "m.keras"), *options.split()]) == 0
    return path


@pytest.mark.parametrize("source", ["new.csv", "bare.txt --inputs 1 --parameter-columns 3"])
def test_simulate_takes_the_drives_from_the_file(command, source):
    result = json.loads(command(f"simulate m.keras {source} --json")[1])
    np.testing.assert_allclose(np.ravel(result["states"]), table(1.5)[:, 2], atol=2e-3)


def test_given_parameters_replace_those_in_the_file(command):
    _, out, err = command("simulate m.keras new.csv --parameters 5 --json -q")
    assert json.loads(out)["error"] > 0.3 and err.count("outside the training range") == 1


def test_certify_takes_a_bound(command):
    small = json.loads(command("certify m.keras --input-bound 1 --json -o p.json")[1])
    large = json.loads(command("certify p.json --input-bound 100 --json")[1])
    assert (large["input_bound"], large["parameter_ranges"]) == ([100], [[1, 3]])
    assert large["level"] / small["level"] == pytest.approx(1e4, rel=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate m.keras --start 1 --until 1 --parameters 2", "has the inputs f"),
        ("simulate m.keras bare.txt", "no column for the input 'f'"),
        ("simulate m.keras bare.txt --inputs 1", "has the parameters k"),
        ("fit new.csv --hold -o x.keras", "--inputs"),
        ("fit new.csv --parameters f -o x.keras", "changes from"),
    ],
)
def test_missing_drives_are_refused(command, line, message):
    status, _, err = command(line)
    assert status == 2 and message in err
