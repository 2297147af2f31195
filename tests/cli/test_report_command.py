import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import ConvexStart

TIMES = np.linspace(0, 4, 101)


def table(k):
    """x' = −k x + t, from 1."""
    x = TIMES / k - 1 / k**2 + (1 + 1 / k**2) * np.exp(-k * TIMES)
    return np.column_stack([TIMES, TIMES, x, np.full(len(x), k)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("report")
    for k in (1, 2, 3):
        np.savetxt(path / f"run{k}.csv", table(k), delimiter=",", header="t,f,x,k", comments="")
    np.savetxt(path / "bare.txt", table(2)[:, :3])
    np.savez(path / "run.npz", t=TIMES, f=TIMES, x=table(2)[:, 2], k=2)
    data = qk.read(path / "run*.csv", inputs="f", parameters="k")
    problem = qk.Problem(data, stability="none")
    qk.solve(problem, ConvexStart(), progress=False).save(path / "m.keras")
    shutil.copy(Path(__file__).parents[1] / "formats/version_1.keras", path / "old.keras")
    return path


def test_the_page_takes_the_models_name(command):
    assert command("report old.keras") == (0, "Wrote the report old.html\n", "")
    assert "<h1><bdi>old</bdi></h1>" in Path("old.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("files", "runs"),
    [
        ("run*.csv", 3),
        ("run1.csv --states x run2.csv", 2),
        ("bare.txt --inputs 1 --parameters 2", 1),
        ("run.npz --states x", 1),
    ],
)
def test_files_are_read_for_the_model_and_forecast(command, files, runs):
    status, out, _ = command(f"report m.keras -o new/page.html {files} --json")
    page = Path(json.loads(out)["output"]).read_text("utf-8")
    given = page.partition("<h3>Given data")[2].partition("</table>")[0]
    assert status == 0 and "cannot know" in given and given.count('scope="row"') == runs
    assert len(re.findall(r"<td>(&lt;)?0\.0\d+%", given)) == runs  # each errs by under 0.1%


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run1.csv", "not a .keras file"),
        ("missing.keras", "no file"),
        ("m.keras -o m.keras", "must end in .html"),
        ("m.keras page.html", "put -o before it"),
        ("m.keras --dt 1", "describes a data FILE"),
        ("m.keras bare.txt", "no column for the input 'f'"),
        ("m.keras bare.txt --inputs 1", "has the parameters k"),
        ("m.keras run1.csv --parameters 1,2", "1 parameter, but the data have 2"),
        ("old.keras bare.txt --states 1", "but the data have 1"),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(command, folder, line, message):
    before = sorted(folder.iterdir())
    status, _, err = command(f"report {line}")
    assert status == 2 and message in err and sorted(folder.iterdir()) == before
