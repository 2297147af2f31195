"""The models that ship in saved_models/: they load, are proven, and forecast their test runs."""

import re
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk

FOLDER = Path(__file__).parents[1] / "saved_models"
EXPERIMENTS = {
    "burgers_dirichlet": ("global", lambda: qk.examples.burgers_dirichlet(amplitude=10)),
    "burgers_neumann": ("local", qk.examples.burgers_neumann),
    "chafee_infante": ("global", lambda: qk.examples.chafee_infante(diffusion=1e-3)),
    "lorenz": ("trapping", qk.examples.lorenz),
    "mhd": ("conserved", qk.examples.mhd),
}
FIELDS, EQUATIONS = list(EXPERIMENTS)[:3], list(EXPERIMENTS)[3:]


@cache
def load(name):
    return qk.load(FOLDER / f"{name}.keras")


@cache
def experiment(name):
    return EXPERIMENTS[name][1]()


def relative(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def test_every_model_is_covered_here():
    assert {path.stem for path in FOLDER.glob("*.keras")} == set(EXPERIMENTS)
    assert {path.parent.name for path in FOLDER.glob("*/saved_model.pb")} == set(EXPERIMENTS)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_proof_holds_on_sampled_states(name):
    solution, kind = load(name), EXPERIMENTS[name][0]
    proof, system = solution.certificate, solution.system
    assert (solution.stability, proof.kind) == (kind, kind)
    assert np.linalg.eigvalsh(proof.Q).min() > 0

    if kind == "local":
        levels = proof.basin_level * np.geomspace(1e-2, 0.999, 2000)
    elif kind == "trapping":
        levels = proof.level * np.geomspace(1.001, 1e6, 2000)
    else:
        levels = np.geomspace(1e-2, 1e8, 2000)
    # Directions that are even where V is a sphere, scaled to those levels of V.
    w = np.random.default_rng(0).normal(size=(len(levels), system.n))
    w *= np.sqrt(levels / (w**2).sum(axis=1))[:, None]
    y = np.linalg.solve(np.linalg.cholesky(proof.Q).T, w.T).T
    terms = y @ proof.Q * system.rhs(proof.center + y)  # they sum to V' / 2
    if kind == "conserved":
        assert (abs(terms.sum(axis=1)) <= 1e-10 * abs(terms).sum(axis=1)).all()
    else:
        assert terms.sum(axis=1).max() < 0


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_both_forms_simulate_alike(name):
    test, exported = experiment(name).test, tf.saved_model.load(str(FOLDER / name))
    starts, times = np.array([run[0] for run in test.states]), test.times[0][:500]
    served = exported.simulate(starts, times).numpy()
    for found, expected in zip(served, load(name).simulate(starts, times), strict=True):
        assert relative(found, expected) < 1e-5


@pytest.mark.parametrize("name", FIELDS)
def test_a_surrogate_is_nearly_as_good_as_its_basis(name):
    solution, test = load(name), experiment(name).test
    floor = np.mean([relative(solution.decode(solution.encode(x)), x) for x in test.states])
    assert solution.error(test) < min(1.5 * floor, 0.1)


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_pruned_model_has_the_true_terms_and_forecasts(name):
    solution, data = load(name), experiment(name)
    found, true = solution.system.coefficients, data.system.coefficients
    np.testing.assert_array_equal(found != 0, true != 0)
    assert relative(found, true) < 0.01
    assert solution.error(data.test[0]) < 0.05


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_no_model_warns_of_a_poor_fit(name):
    expected = ("The proof is only local", "The proven basin holds", "Nothing was held out")
    assert [note for note in load(name).warnings if not note.startswith(expected)] == []


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_no_file_holds_a_path_of_the_machine_that_made_it(name):
    with zipfile.ZipFile(FOLDER / f"{name}.keras") as archive:
        contents = [archive.read(member) for member in archive.namelist()]
    contents += [path.read_bytes() for path in (FOLDER / name).rglob("*") if path.is_file()]
    path = re.compile(rb"site-packages|quadkeras[/\\]\w+|/(?:home|Users|tmp|usr)/")
    assert [found for content in contents for found in path.findall(content)] == []
