from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import quadkeras as qk
from quadkeras import QuadraticSystem, certify
from quadkeras.io.operators.sources import as_system

H = np.zeros((3, 3, 3))
H[1, 0, 2], H[2, 0, 1] = -1, 1
TRUE = QuadraticSystem([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], H, [0, 0, 2])
X = np.random.default_rng(0).normal(size=(200, 3))
SLOPES = TRUE.rhs(X)


def test_opinf_models():
    opinf = pytest.importorskip("opinf")
    Continuous = opinf.models.ContinuousModel
    model = Continuous("cAH").fit(X.T, SLOPES.T)
    for source in (model, opinf.ROM(model)):
        assert_allclose(as_system(source).coefficients, TRUE.coefficients, atol=1e-10)
    assert certify(model).kind == "trapping"
    for refused, cause in [
        (Continuous("AH"), "Fit it first"),
        (Continuous("AG").fit(X.T, SLOPES.T), "CubicOperator"),
        (Continuous("AB").fit(X.T, SLOPES.T, X[:, 0] ** 3), "inputs"),
        (opinf.models.DiscreteModel("AH").fit(X.T), "discrete time"),
    ]:
        with pytest.raises(ValueError, match=cause):
            certify(refused)


def test_pysindy_models():
    ps = pytest.importorskip("pysindy")

    def fit(library, slopes=SLOPES, **options):
        return ps.SINDy(feature_library=library).fit(X, t=0.1, x_dot=slopes, **options)

    products_first = ps.CustomLibrary([lambda x, y: 2 * x * y]) + ps.PolynomialLibrary(1)
    for library in (ps.PolynomialLibrary(2), ps.PolynomialLibrary(3), products_first):
        proof = certify(fit(library, feature_names=["x", "y", "z"]))
        assert (proof.kind, proof.system.names) == ("trapping", ("x", "y", "z"))
        assert_allclose(proof.system.coefficients, TRUE.coefficients, atol=1e-10)
    misnamed = ps.CustomLibrary([lambda x: np.arctan(x)], [lambda x: f"sin({x})"])
    for refused, cause in [
        (ps.SINDy(), "Fit it first"),
        (
            fit(ps.CustomLibrary([lambda x: np.arctan(x)]), -np.arctan(X)),
            "cannot be read as a formula",
        ),
        (fit(misnamed, -np.arctan(X)), r"term sin\(x0\), which cannot be read"),
        (fit(ps.PolynomialLibrary(2), u=X[:, :1] ** 3), "inputs"),
        (ps.DiscreteSINDy().fit(X, t=1), "discrete time"),
    ]:
        with pytest.raises(ValueError, match=cause):
            certify(refused)


def test_other_files_are_refused():
    with pytest.raises(ValueError, match=r"load\(path\)\.system"):
        certify("model.keras")


@pytest.mark.parametrize(
    "given",
    [
        {"H": H, "B": TRUE.B[:, None]},
        {"H": H.astype(np.int8), "Q": np.eye(3), "center": [0, 0, 38]},
        {"notes": np.array([{}]), "title": "Lorenz", "empty": [], "A_j": np.ones(2)},
    ],
)
def test_an_npz_of_another_program(given, tmp_path):
    np.savez_compressed(
        path := tmp_path / "a.npz", **{"A": TRUE.A, "H": TRUE.H, "B": TRUE.B} | given
    )
    system = as_system(path)
    np.testing.assert_array_equal(system.coefficients, TRUE.coefficients)
    np.testing.assert_array_equal(system.center, given.get("center"))


@pytest.mark.parametrize("name", ["certify", "stabilize", "StartFrom"])
def test_every_caller_has_the_commands_formats_and_checks(name, tmp_path):
    call = getattr(qk.algorithms if name == "StartFrom" else qk, name)
    operators = {"A": TRUE.A, "H": TRUE.H, "B": TRUE.B}
    savemat(tmp_path / "a.mat", operators)
    found = call(tmp_path / "a.mat")
    np.testing.assert_array_equal(getattr(found, "system", found).coefficients, TRUE.coefficients)
    for message, fault in {
        "format version 6": {"quadkeras_format_version": 6},
        "301 states": {"A": np.eye(301)},
    }.items():
        np.savez(tmp_path / "a.npz", **operators | fault)
        with pytest.raises(ValueError, match=message):
            call(tmp_path / "a.npz")


def test_a_driven_file_is_proven_but_not_stabilized():
    path = Path(__file__).parents[2] / "formats" / "operators_version_1.npz"
    assert certify(path).input_bound is not None
    with pytest.raises(ValueError, match="no inputs or parameters"):
        qk.stabilize(path)


def test_a_fit_starts_from_a_driven_system():
    family = qk.examples.lorenz_family(noise=0)
    data = qk.Trajectories(
        [x[:200] for x in family.train.states],
        [t[:200] for t in family.train.times],
        parameters=family.train.parameters,
    )
    start = qk.algorithms.StartFrom(family.system)
    solution = qk.solve(qk.Problem(data, stability="none"), start, progress=False)
    assert_allclose(solution.system.coefficients, family.system.coefficients, atol=1e-6)
