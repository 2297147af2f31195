import gzip
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.io.formats import registry


@pytest.fixture(autouse=True)
def extension(monkeypatch, tmp_path):
    monkeypatch.setattr(registry, "_registered", {})
    runpy.run_path(Path(__file__).with_name("json_format.py"))
    monkeypatch.chdir(tmp_path)


def write(name, **arrays):
    Path(name).write_bytes(gzip.compress(json.dumps(arrays).encode()))


def test_read_opens_it_with_the_usual_options():
    for k in (1, 2):
        write(f"run{k}.JSON.gz", t=[0, 1, 2], prey=[k, None, 3], fox=[4, 5, 6], u=[0, 1, 0], p=k)
    data = qk.read("run*.gz", inputs="u", parameters="p")
    assert data.names == ("prey", "fox") and data.parameters.tolist() == [[1], [2]]
    np.testing.assert_array_equal(data.states[1], [[2, 4], [np.nan, 5], [3, 6]])
    assert data.inputs[0](0.5) == 0.5 and "time from 't'" in data.source


def test_it_goes_before_the_first_bytes_and_masks_are_gaps():
    np.save("a.npy", np.eye(3))
    Path("a.npy").rename("a.grid")
    qk.register_format(
        ".grid", lambda path: {"t": [0, 1, 2], "x": np.ma.masked_equal([1, 9, 3], 9)}
    )
    np.testing.assert_array_equal(qk.read("a.grid").states[0][:, 0], [1, np.nan, 3])


def test_faults_are_named():
    Path("cut.json.gz").write_bytes(b"{")
    with pytest.raises(ValueError, match=r"cut.json.gz: This is not a whole .json.gz file"):
        qk.read("cut.json.gz")
    write("back.json.gz", t=[0, 2, 1], x=[1, 2, 3])
    with pytest.raises(ValueError, match="times go back"):
        qk.read("back.json.gz")
    qk.register_format(".json.gz", lambda path: np.eye(3))
    with pytest.raises(TypeError, match="Return a dict"):
        qk.read("back.json.gz")
    with pytest.raises(ValueError, match="with its dot"):
        qk.register_format("json", dict)
    with pytest.raises(TypeError, match="Give a function"):
        qk.register_format(".json", None)
