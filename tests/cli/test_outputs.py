"""Each command replaces its own earlier output, and nothing else."""

import os
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import quadkeras as qk
from quadkeras.cli import demo
from quadkeras.fitting.checkpoint import remove_checkpoint

FORMATS = Path(__file__).parents[1] / "formats"
SAVED_MODEL = Path(__file__).parents[2] / "saved_models" / "lorenz"
START = "simulate m.keras --start 1,2 --until"


@pytest.fixture(scope="module")
def solution():
    return qk.Solution(qk.build_model(2, "global", names=["u", "v"], seed=0))


@pytest.fixture
def folder(tmp_path, solution):
    solution.save(tmp_path / "m.keras")
    # The same header and number format as a forecast.
    (tmp_path / "run.csv").write_text("t,u,v\n0.0,1.0,2.0\n0.5,0.75,1.5\n1.0,0.5,1.25\n")
    return tmp_path


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_refused(command, line, cause="did not write"):
    before = contents()
    status, _, err = command(line)
    assert status == 2 and cause in err, err
    assert contents() == before


WRITERS = {
    "mine.csv": f"{START} 1",
    "mine.nc": f"{START} 1",
    "mine.pvd": f"{START} 1",
    "mine.keras": "fit run.csv",
    "guarded.keras": "guard m.keras run.csv",
    "mine.json": "certify m.keras",
    "mine.html": "report m.keras",
    "mine.onnx": "export m.keras",
    "mine.tflite": "export m.keras",
    "mine.npz": "export m.keras",
    "mine": "export m.keras",
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_users_file_is_never_replaced(command, name):
    Path(name).write_text("a week of work")
    assert_refused(command, f"{WRITERS[name]} -o {name}", name)


def test_python_never_replaces_a_users_file(solution, tmp_path):
    with zipfile.ZipFile(tmp_path / "other.keras", "w") as archive:
        archive.writestr("config.json", '{"registered_name": null}')
        archive.writestr("metadata.json", "{}")
        archive.writestr("model.weights.h5", "")
    (tmp_path / "other.json").write_text('{"format_version": 1, "kind": "settings"}')
    (tmp_path / "other.html").write_text("<p>Notes on quadkeras</p>")
    for write, name in [
        (solution.save, "other.keras"),
        (solution.certificate.save, "other.json"),
        (solution.report, "other.html"),
    ]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match="did not write"):
            write(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before


def test_our_models_proofs_and_reports_of_any_release_are_replaced(solution, tmp_path):
    for earlier in FORMATS.glob("version_*.keras"):
        solution.save(shutil.copy(earlier, tmp_path))
        assert qk.load(tmp_path / earlier.name).names == ("u", "v")
    for earlier in FORMATS.glob("proof*.json"):
        proof = shutil.copy(earlier, tmp_path)
        solution.certificate.save(proof)
        solution.certificate.save(proof)
        assert qk.Certificate.load(proof).system.names == ("u", "v")
    solution.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").rename(tmp_path / "renamed.html")
    solution.report(page)
    assert "<title>renamed" in page.read_text("utf-8")


def test_a_csv_file_is_replaced_only_if_it_is_an_unchanged_forecast(command):
    assert_refused(command, f"{START} 1 --dt 0.5 -o run.csv")
    for until in (1, 2):
        assert command(f"{START} {until} -o out.csv")[0] == 0
        assert qk.read("out.csv").times[0][-1] == until
    Path(".out.csv.quadkeras").unlink()  # as release 0.1 left it
    assert command(f"{START} 2 -o out.csv")[0] == 0
    shutil.copy("run.csv", "out.csv")
    assert_refused(command, f"{START} 2 -o out.csv")


def test_a_netcdf_file_is_replaced_only_if_it_is_a_forecast(command):
    for until in (1, 2):
        assert command(f"{START} {until} -o out.nc")[0] == 0
    forecast = xr.load_dataset("out.nc")
    forecast.assign(speed=np.hypot(forecast.u, forecast.v)).to_netcdf("derived.nc")
    forecast.drop_attrs().to_netcdf("measured.nc")
    forecast.drop_attrs().assign_attrs(source="A forecast by quadkeras").to_netcdf("release_0.1.nc")
    assert_refused(command, f"{START} 1 -o derived.nc")
    assert_refused(command, f"{START} 1 -o measured.nc")
    assert command(f"{START} 1 -o release_0.1.nc")[0] == 0


def test_a_command_never_replaces_its_input(command):
    for line in (f"{START} 1 -o out.csv", f"{START} 1 -o out.nc"):
        assert command(line)[0] == 0
    Path("link.csv").symlink_to("out.csv")
    for line in ("simulate m.keras out.csv -o link.csv", "simulate m.keras out.nc -o out.nc"):
        assert_refused(command, line, "which this command reads")


def test_a_model_is_guarded_and_a_proof_checked_in_place(command):
    assert command("certify m.keras -o proof.json")[0] == 0
    assert command("certify proof.json -o proof.json")[0] == 0
    shutil.copy("m.keras", "copy.keras")
    assert command("guard copy.keras run.csv -o copy.keras")[0] == 0
    assert '"kind": "guarded"' in command("certify copy.keras --json")[1]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("name", ["mine.csv", "mine.nc", "guarded.keras", "mine.json", "mine.npz"])
def test_no_open_file_is_moved_as_windows_forbids_it(command, monkeypatch, name):
    replace = os.replace

    def strict(source, target):
        opened = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        assert not opened & {str(source), str(target)}
        replace(source, target)

    monkeypatch.setattr(os, "replace", strict)
    for _ in range(2):
        status, _, err = command(f"{WRITERS[name]} -o {name}")
        assert status == 0, err


def test_a_file_that_took_the_checkpoints_name_is_not_removed(tmp_path):
    (tmp_path / "m.checkpoint").write_text("mine")
    remove_checkpoint(tmp_path / "m.checkpoint")
    assert (tmp_path / "m.checkpoint").read_text() == "mine"


@pytest.mark.parametrize("name", ["notes", "assets/a", "assets.extra/.a", "variables/a/b/c"])
def test_a_file_at_any_depth_protects_a_saved_model(command, name):
    file = shutil.copytree(SAVED_MODEL, Path("model")) / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("mine")
    assert_refused(command, "export m.keras -o model")


def test_the_demo_replaces_only_its_own_figures(command):
    shutil.copytree(SAVED_MODEL, "demo/burgers")
    figure = Path("demo/forecast.png")
    Figure().savefig(figure)
    assert_refused(command, "demo -o demo")
    Figure((8, 8.4)).savefig(figure, dpi=120)  # as release 0.1 drew it
    assert demo._is_figure(figure)
    shutil.rmtree("demo/burgers")
    assert not demo._is_figure(figure)


@pytest.mark.parametrize("name", ["m.cpp", "m.slx", "m.7z", "m.tar.gz", "v1.2.pb", "m.F90"])
def test_an_unknown_suffix_is_refused_with_the_formats(command, solution, name):
    with pytest.raises(ValueError, match=rf"suffix \{Path(name).suffix}\. .*\.onnx, \.tflite"):
        solution.export(name)
    assert_refused(command, f"export m.keras -o {name}", ".onnx, .tflite")
    assert_refused(command, f"{START} 1 -o {name}", ".csv, .nc")
    assert_refused(command, f"fit run.csv -o {name}", ".keras")
    assert_refused(command, f"certify m.keras -o {name}", ".json")
    assert_refused(command, f"report m.keras -o {name}", ".html")


def test_a_saved_model_may_have_a_dot_in_its_name(tmp_path):
    from quadkeras.export.formats import checked_request

    shutil.copytree(SAVED_MODEL, tmp_path / "earlier.best")
    names = dict.fromkeys(["model_v1.2", "model.v2", "dt_0.5s", "earlier.best"])
    for name, format in (names | {"model.best": "tf_saved_model"}).items():
        request = checked_request(tmp_path / name, format, None, "auto", None)
        assert request.format == "tf_saved_model"
