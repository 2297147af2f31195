import json
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.io.operators.reading import read_system
from quadkeras.systems.observation import arrays_of

FORMATS = Path(__file__).parents[1] / "formats"
SUFFIXES = [".npz", ".mat", ".h5"]
VECTORS = "B shift scales center input_bound lift_function lift_exponent lift_factor".split()  # noqa: SIM905
VECTORS += ["noise"]


def fields(path):
    """A file's content, by NumPy, SciPy or h5py alone."""
    if path.suffix == ".npz":
        with np.load(path, allow_pickle=False) as file:
            return dict(file)
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return {
                k: np.array(v.asstr()[()] if v.dtype.kind == "S" else v) for k, v in file.items()
            }
    found = {k: v for k, v in loadmat(path).items() if k[0] != "_"}
    found |= {k: v[:, 0] for k, v in found.items() if k in VECTORS}
    return found | {
        k: np.array(["".join(name) for name in v[:, 0]]) for k, v in found.items() if "names" in k
    }


def documented():
    """`encode`, `decode` and `rhs`, as the manual prints them."""
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text(encoding="utf-8")
    exec(page[page.index("def encode(f") : page.index("f = dict(np.load")], found := {"np": np})
    return found["encode"], found["decode"], found["rhs"]


def assert_rebuilds(path, solution):
    f, rng, layout = fields(path), np.random.default_rng(0), solution.model.layout
    encode, decode, rhs = documented()
    x = rng.uniform(1, 2, len(f["shift"]))
    u, p = rng.normal(size=len(layout.inputs)), rng.normal(size=len(layout.parameters))
    z, proof = solution.encode(x), solution.certificate
    np.testing.assert_allclose(encode(f, x), z, atol=1e-12)
    np.testing.assert_allclose(decode(f, z, u), solution.decode(z), atol=1e-12)
    drives = {k: v for k, v in {"inputs": u, "parameters": p}.items() if v.size}
    np.testing.assert_allclose(rhs(f, z, u, p), solution.system.rhs(z, **drives), atol=1e-10)
    assert (f["kind"].item(), f["quadkeras_format_version"].item()) == (proof.kind, 1)
    if proof.kind != "none":
        y = z - f["center"]
        assert y @ f["Q"] @ y == pytest.approx(proof.V(z))
        assert f["basin_level"].item() == proof.basin_level
    assert ("level" in f and f["level"].item()) == (proof.level is not None and proof.level)
    for key in ("state", "input", "parameter"):
        names = getattr(solution, "names" if key == "state" else f"{key}_names")
        assert tuple(f.get(f"{key}_names", ())) == (names or ())
    system = read_system(path)
    np.testing.assert_array_equal(system.coefficients, solution.system.coefficients)
    assert system.names == solution.system.names
    assert getattr(system, "layout", layout) == layout


@pytest.mark.parametrize("name", ["global", "trapping", "marginal", "local", "none", "driven"])
def test_the_documented_formulas_rebuild_the_model(name, solution_of, tmp_path, capsys):
    solution = solution_of(name)
    for suffix in SUFFIXES:
        solution.export(path := tmp_path / f"model{suffix}")
        assert_rebuilds(path, solution)
    main(["certify", str(path), "--json"])
    assert json.loads(capsys.readouterr().out)["kind"] == solution.certificate.kind
    assert len({frozenset(fields(path)) for path in tmp_path.iterdir()}) == 1


@st.composite
def solutions(draw):
    stability = draw(
        st.sampled_from(["global", "trapping", "conserved", "marginal", "local", "none"])
    )
    width, seed = draw(st.integers(1, 4)), draw(st.integers(0, 99))
    text = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1)
    names = draw(st.lists(text, min_size=width + 2, max_size=width + 2, unique=True))
    part = draw(st.sampled_from([None, qk.Shift(0.5), qk.Lift("sin", states=0), qk.POD(1)]))
    states = np.random.default_rng(seed).uniform(1, 2, (9, width))
    basis = part and part.fit(qk.Trajectories(states, 0.1))
    k = draw(st.integers(0, 1)) * (stability not in ("conserved", "marginal"))
    m = draw(st.integers(0, 1))
    model = qk.build_model(
        basis.n if basis else width,
        stability,
        basis=basis,
        names=None if basis else names[2:],
        inputs=k,
        parameters=[(1, 3)] * m,
        bilinear=bool(k) and draw(st.booleans()),
        drive_names=names[: k + m] or None,
        scale=draw(st.floats(0.1, 10)),
        seed=seed,
    )
    model.metadata["names"] = names[2:]
    return qk.Solution(model)


@settings(max_examples=10, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(solutions())
def test_round_trips(tmp_path, solution):
    solution.save(tmp_path / "m.keras")
    loaded = qk.load(tmp_path / "m.keras")
    assert loaded.model.get_config() == solution.model.get_config()
    for suffix in SUFFIXES:  # each replaces the export of the last example
        loaded.export(tmp_path / f"m{suffix}")
        assert_rebuilds(tmp_path / f"m{suffix}", solution)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs GNU Octave")
def test_octave_gets_the_same_rates(solution_of, tmp_path):
    driven, plain, z = solution_of("driven"), solution_of("trapping"), [1.0, -2.0, 3.0]
    driven.export(tmp_path / "driven.mat")
    plain.export(tmp_path / "plain.mat")
    script = """
    z = [1; -2; 3]; u = [0.5; 0.25]; w = kron([1; 1.5], [1; 20]); n = 3; load plain.mat
    printf('%.17g\\n', A * z + H * kron(z, z) + B, numel(state_names)); load driven.mat
    at = @(M, rows) reshape(w' * M(:, :), rows, []);
    dz = at(A_j, n) * z + at(H_j, n) * kron(z, z) + at(B_j, n) + at(G_j, n) * u;
    printf('%.17g\\n', dz + reshape(u' * at(N_j, numel(u)), n, n) * z);
    save -v7 again.mat A H B
    """
    command = ["octave-cli", "--norc", "--no-history", "--eval", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    expected = [*plain.system.rhs(z), 3, *driven.system.rhs(z, [0.5, 0.25], [20, 1.5])]
    np.testing.assert_allclose(np.array(done.stdout.split(), float), expected)
    np.testing.assert_array_equal(read_system(tmp_path / "again.mat").H, plain.system.H)


def test_a_driven_file_is_never_taken_for_a_plain_one():
    assert not {"A", "H", "B"} & fields(FORMATS / "operators_version_1.npz").keys()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_format_version_1_still_opens(suffix, tmp_path):
    system = read_system(path := FORMATS / f"operators_version_1{suffix}")
    expected = qk.load(FORMATS / "version_1_driven.keras").system
    np.testing.assert_allclose(system.coefficients, expected.coefficients, atol=1e-12)
    assert (qk.certify(system).kind, system.drive_names) == ("trapping", ("u", "rho"))
    (cut := tmp_path / path.name).write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        read_system(cut)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("version", "model"), [(2, "export_version_2"), (4, "version_5_noise")])
def test_operator_files_hold_the_observation(suffix, version, model, tmp_path):
    solution = qk.load(FORMATS / f"{model}.keras")
    for _ in range(2):  # an export may replace its like
        solution.export(path := tmp_path / f"m{suffix}")
    for each in (path, FORMATS / f"operators_version_{version}{suffix}"):
        found = fields(each)
        assert found["quadkeras_format_version"].item() == version
        for name, part in arrays_of(solution.model.observation).items():
            np.testing.assert_array_equal(found[name].reshape(part.shape), part)
        assert qk.certify(each).kind == "trapping"
    z, u = np.arange(3.0), np.array([1.0, -2])[: len(solution.input_names)]
    np.testing.assert_allclose(documented()[1](found, z, u), solution.decode(z, inputs=u))


def test_claims_are_not_believed_and_newer_files_are_refused(tmp_path, capsys):
    unstable = {"A": [[1.0]], "H": [[0.0]], "B": [0.0], "kind": "global", "Q": 1, "center": 0}
    savemat(path := tmp_path / "a.mat", unstable | {"quadkeras_format_version": 1})
    assert main(["certify", str(path), "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["kind"] == "none"
    savemat(path, unstable | {"quadkeras_format_version": 6})
    with pytest.raises(ValueError, match="format version 6, but"):
        read_system(path)


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".onnx", ".tflite"])
def test_the_users_own_file_is_never_replaced(suffix, tmp_path):
    model, path = qk.build_model(2, seed=0), tmp_path / f"runs{suffix}"
    if suffix == ".h5":  # an export, to which the user has added data
        model.export(path)
        with h5py.File(path, "a") as file:
            file["runs"] = np.ones(3)
    elif suffix == ".mat":
        savemat(path, {"A": np.ones(3)})
    else:
        path.write_bytes(b"mine")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="did not write"):
        model.export(path)
    assert path.read_bytes() == before


def test_the_command_names_the_format_and_the_guarantee(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    qk.build_model(2, "local", seed=0).save("m.keras")
    assert main(["export", "m.keras", "--format", "hdf5"]) == 0
    assert main(["export", "m.keras", "--format", "mat", "-o", "plain"]) == 0
    assert main(["certify", "plain"]) == 0
    capsys.readouterr()
    for _ in range(2):
        assert main(["export", "m.keras", "-o", "m.onnx", "--precision", "float32"]) == 0
    assert "rounded to float32:\nProven (local)" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"m.keras", "m.h5", "plain", "m.onnx"}


def test_the_manual_rebuilds_a_masked_centred_quadratic_basis(tmp_path):
    solution = qk.Solution(qk.load(FORMATS / "version_4_guarded.keras").model.with_guard(None))
    solution.export(path := tmp_path / "m.npz")
    (encode, decode, _), f, z = documented(), fields(path), np.array([0.3, -2])
    np.testing.assert_allclose(decode(f, z), x := solution.decode(z), atol=1e-12)
    np.testing.assert_allclose(encode(f, x), solution.encode(x), atol=1e-12)
    assert f["quadkeras_format_version"] == 3
