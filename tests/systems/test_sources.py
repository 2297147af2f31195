import numpy as np
import pytest
from numpy.testing import assert_allclose

from quadkeras import QuadraticSystem, certify
from quadkeras.systems.sources import as_system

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
    for refused, cause in [
        (ps.SINDy(), "Fit it first"),
        (fit(ps.PolynomialLibrary(3), -(X**3)), r"not quadratic: x0\^3"),
        (fit(ps.FourierLibrary(), -np.sin(X)), "not quadratic: sin"),
        (fit(ps.PolynomialLibrary(2), u=X[:, :1] ** 3), "inputs"),
        (ps.DiscreteSINDy().fit(X, t=1), "discrete time"),
    ]:
        with pytest.raises(ValueError, match=cause):
            certify(refused)


def test_other_files_are_refused():
    with pytest.raises(ValueError, match=r"load\(path\)\.system"):
        certify("model.keras")
