import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import quadkeras as qk
from quadkeras.models import QuadraticModel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def simulated(path, solution, z, times, u, p, interface):
    """FMPy's outputs at `times`, from the state `z`. Held inputs get a row before each jump."""
    variables = fmpy.read_model_description(path).modelVariables
    names = {
        kind: [each.name for each in variables if each.causality == kind]
        for kind in ("input", "parameter", "output")
    }
    states = [each.name for each in variables if each.causality == "local" and each.start]
    rows = np.column_stack([times, u])
    if solution.model.interpolation == "hold":
        rows = np.column_stack([np.repeat(times, 2)[1:], np.repeat(u, 2, axis=0)[:-1]])
    columns = [(name, float) for name in ("time", *names["input"])]
    result = fmpy.simulate_fmu(
        str(path),
        fmi_type=interface,
        stop_time=times[-1],
        output_interval=times[1],
        relative_tolerance=1e-9,
        start_values=dict(zip([*states, *names["parameter"]], [*z, *p], strict=True)),
        input=np.array(list(map(tuple, rows)), columns) if names["input"] else None,
        record_events=False,
    )
    outputs = np.column_stack([result[name] for name in names["output"]])
    return outputs[np.searchsorted(result["time"], times - 1e-9 * times[1])]


def with_slopes(path, z, times, u):
    """The one output of a co-simulation that is told the slope of its one input."""
    description = fmpy.read_model_description(path)
    unit = fmpy.instantiate_fmu(fmpy.extract(path, path.with_suffix("")), description)
    unit.setupExperiment(startTime=0.0)
    unit.setReal([0, 1, 2], [u[0], *z])
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    outputs = [unit.getReal([5])]
    for now, step, value, change in zip(times, np.diff(times), u, np.diff(u), strict=False):
        unit.setReal([0], [value])
        unit.setRealInputDerivatives([0], [1], [change / step])
        unit.doStep(now, step)
        outputs.append(unit.getReal([5]))
    unit.freeInstance()
    return np.array(outputs)


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_it_is_valid_and_fmpy_simulates_it_as_we_do(
    solution, typical, interface, compiler, tmp_path
):
    path = tmp_path / "m.fmu"
    solution.export(path)
    assert validate_fmu(str(path)) == []
    z, u, p = typical(solution)
    times = float(fmpy.read_model_description(path).defaultExperiment.stepSize) * np.arange(21)
    inputs = np.tile(u, (21, 1))
    _, y = solution._predictor.path(z, times, inputs if len(u) else None, p if len(p) else None)
    expected = solution._basis.decode(y)
    found = simulated(path, solution, z, times, inputs, p, interface)
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.nanmax(abs(expected)))


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
@pytest.mark.parametrize(("interface", "error"), [("CoSimulation", 1e-6), ("ModelExchange", 5e-3)])
def test_it_delays_its_inputs_itself(plant, interpolation, interface, error, compiler, tmp_path):
    from dataclasses import replace

    model, data = plant[0].model, plant[1]
    seen = replace(model.observation, delay=np.array([0.2]), feedthrough=np.zeros((1, 1)))
    solution = qk.Solution(
        QuadraticModel(model.operators, observation=seen, interpolation=interpolation)
    )
    solution.export(tmp_path / "m.fmu")
    times = data.times[0][:100]
    u, z = data.inputs[0](times), np.array([0.3, -0.8])
    if (interface, interpolation) == ("CoSimulation", "linear"):
        found = with_slopes(tmp_path / "m.fmu", z, times, u[:, 0])
    else:
        found = simulated(tmp_path / "m.fmu", solution, z, times, u, [], interface)
    assert abs(found - solution._predictor.path(z, times, u, None)[1]).max() < error


def test_its_sources_build_with_the_standards_own_headers(
    solution, compiler, tmp_path, monkeypatch
):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="holds only its sources"):
        solution.export(tmp_path / "m.fmu")
    with zipfile.ZipFile(tmp_path / "m.fmu") as archive:
        assert not any(name.startswith("binaries") for name in archive.namelist())
        archive.extractall(tmp_path)
    headers = Path(fmpy.__file__).with_name("c-code")
    compiler("-fsyntax-only", "-I", headers, tmp_path / "sources" / "fmu.c")


def test_names_stay_text(compiler, tmp_path):
    layer = qk.build_model(3, "trapping", inputs=1, seed=0).operators
    names = ['<a b="&">', "z1", "two\nlines"]
    QuadraticModel(layer, names=names, drive_names=["温度"]).export(tmp_path / "m.fmu")
    assert validate_fmu(str(tmp_path / "m.fmu")) == []
    found = [each.name for each in fmpy.read_model_description(tmp_path / "m.fmu").modelVariables]
    assert found[:2] == ["温度", "z_1"]
    assert found[-3:] == ['<a b="&">', "z1", "two\\nlines"]


def test_another_tools_fmu_is_not_replaced(model_of, tmp_path):
    with zipfile.ZipFile(tmp_path / "m.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", "<fmiModelDescription/>")
    with pytest.raises(ValueError, match="did not write"):
        model_of("version_1").export(tmp_path / "m.fmu")
    for _ in range(2):
        model_of("version_1").export(tmp_path / "own.fmu")
