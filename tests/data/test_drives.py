import numpy as np
import pytest

import quadkeras as qk
from quadkeras.data.gaps import interpolated

LONG, SHORT = np.linspace(0, 1, 11), np.linspace(0, 0.5, 6)
RUNS = {"states": [LONG[:, None], SHORT[:, None]], "times": [LONG, SHORT]}


@pytest.mark.parametrize(
    "inputs",
    [[2 * LONG, 2 * SHORT[:, None]], ([0, 1], [0, 2]), lambda t: 2 * t, [([0, 4], [0, 8])] * 2],
)
def test_every_form_of_input_gives_the_same_signal(inputs):
    data = qk.Trajectories(**RUNS, inputs=inputs)
    np.testing.assert_allclose([u(0.25) for u in data.inputs], [[0.5], [0.5]])


def test_drives_survive_indexing_and_the_filling_of_gaps():
    states = [np.where(LONG == 0.5, np.nan, LONG)[:, None], SHORT[:, None]]
    data = qk.Trajectories(
        states, 0.1, inputs=[LONG, -SHORT], parameters=[3, 4], interpolation="hold",
        input_names="f", parameter_names=["nu"],
    )  # fmt: skip
    part = interpolated(data)[1]
    assert part.parameters.tolist() == [[4]] and part.inputs[0](0.19) == -0.1
    assert (part.interpolation, part.input_names, part.parameter_names) == ("hold", ("f",), ("nu",))
    assert "1 input, 1 parameter" in repr(part)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": [LONG]}, "inputs for 1 run"),
        ({"inputs": [LONG, None]}, "Run 1.*missing"),
        ({"inputs": [LONG, LONG]}, "Run 1.*6 times"),
        ({"inputs": [LONG, np.ones((6, 2))]}, "same inputs"),
        ({"inputs": [np.ones((2, 11)), SHORT]}, "Transpose"),
        ({"inputs": (SHORT, SHORT)}, "cover"),
        ({"inputs": (-LONG, SHORT)}, "give a list"),
        ({"parameters": [1, 2, 3]}, "2 run"),
        ({"parameters": [1, np.nan]}, "NaN"),
        ({"input_names": ["u"]}, "0 inputs"),
        ({"parameters": [1, 2], "parameter_names": "x", "names": "x"}, "named 'x'"),
    ],
)
def test_wrong_drives_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qk.Trajectories(**RUNS, **options)


@pytest.mark.parametrize(
    "options", [{"inputs": lambda t: [t, 2]}, {"parameters": [[0, 2], [1, 2]]}]
)
def test_a_drive_that_never_varies_gets_a_warning(options):
    with pytest.warns(UserWarning, match="index 1 never varies"):
        qk.Trajectories(**RUNS, **options)


def test_columns_are_read_as_drives(tmp_path):
    for k in (1, 2):
        (tmp_path / f"{k}.csv").write_text(f"t,f,x,nu\n0,5,1,{k}\n1,7,2,{k}\n")
    data = qk.read(tmp_path / "*.csv", inputs=["f"], parameters=3, interpolation="hold")
    assert (data.names, data.input_names, data.parameter_names) == (("x",), ("f",), ("nu",))
    assert data.parameters.tolist() == [[1], [2]] and data.inputs[1](0.5) == 5
    for options, message in [
        ({"parameters": "f"}, "changes from 5.0 to 7.0 at line 3"),
        ({"inputs": "g"}, "no column 'g'"),
        ({"inputs": "t"}, "two roles"),
    ]:
        with pytest.raises(ValueError, match=message):
            qk.read(tmp_path / "1.csv", **options)
