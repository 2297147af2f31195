"""`terms=`: a list, a linear model, fixed coefficients, and the automatic search."""

import numpy as np
import pytest

import quadkeras as qk

TIMES = np.linspace(0, 20, 400)


def solved(data, **options):
    return qk.solve(qk.Problem(data, **options), progress=False)


def coefficients(solution):
    """By each term's name, as `require` takes it."""
    system = solution.system
    variables = [*system.names, *(solution.model.drive_names or ())]
    names = solution.model.layout.library.names(variables)
    return {
        f"{variables[i]}': {names[k] or 1}": system.coefficients[i, k]
        for i, k in np.argwhere(system.coefficients)
    }


PENDULUM = {"a': w": 1, "w': w": -0.3, "w': sin(a)": -4}


@pytest.mark.parametrize(
    "options", [{"terms": "auto"}, {"terms": ["1", "a", "w", "a^3", "sin(a)"], "sparse": True}]
)
def test_a_pendulums_terms_are_found(swings, options):
    solution = solved(swings, **options)
    assert coefficients(solution) == pytest.approx(PENDULUM, rel=5e-3)
    assert "sin(a)" in solution.equations() and "sin" in solution.equations(form="latex")
    assert not hasattr(solution.system, "A") and not hasattr(solution.system, "H")
    assert solution.constants == {}


def test_gaps_do_not_hide_them(swings):
    rng = np.random.default_rng(0)
    runs = [np.where(rng.random(x.shape) < 0.3, np.nan, x) for x in swings.states]
    data = qk.Trajectories(runs, TIMES, names=["a", "w"])
    assert coefficients(solved(data, terms="auto")) == pytest.approx(PENDULUM, rel=1e-2)


def test_a_constant_inside_a_term_is_fitted(runs_of):
    data = runs_of(lambda s: [0.3 - 2 * s / (1.5 + s)], [[12], [6]], TIMES, 0.002, names=["s"])
    solution = solved(data, terms="auto")
    s = np.array([[0.5], [3.0], [11.0]])
    np.testing.assert_allclose(solution.system.rhs(s), 0.3 - 2 * s / (1.5 + s), rtol=0.02)
    assert np.count_nonzero(solution.system.coefficients) == 2


def test_quadratic_data_get_the_quadratic_answer(damped):
    data, _ = damped
    automatic = solved(data, terms="auto")
    sparse = solved(data, sparse=True)
    np.testing.assert_array_equal(automatic.system.coefficients, sparse.system.coefficients)
    assert automatic.certificate.kind == "global"


def test_a_dense_list_has_all_its_terms_but_the_forbidden(swings):
    found = coefficients(solved(swings, terms=["a", "w", "sin(a)"], forbid=["a': sin(a)"]))
    assert len(found) == 5
    assert found == pytest.approx({"a': a": 0, "w': a": 0, **PENDULUM}, abs=0.02)


def test_a_required_term_stays(swings):
    found = coefficients(solved(swings, terms="auto", require=["w': cos(a)"]))
    assert found == pytest.approx({"w': cos(a)": 0, **PENDULUM}, abs=0.02)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_dictionary_fixes_coefficients(damped, sparse):
    solution = solved(damped[0], sparse=sparse, require={"x': y": 1.01})
    assert coefficients(solution)["x': y"] == pytest.approx(1.01, rel=1e-12)
    assert solution.standard_errors[0, 2] == 0


def test_a_linear_model_has_operators_and_a_proof(runs_of):
    data = runs_of(lambda x, v: [v, -2 * x - 0.2 * v], [[1, 0]], TIMES, 0.01)
    solution = solved(data, terms="linear")
    np.testing.assert_allclose(solution.system.A, [[0, 1], [-2, -0.2]], atol=0.01)
    assert not solution.system.H.any()
    assert solution.certificate.kind == "global"
    assert str(solution).startswith("Linear model")
    assert all(qk.certify(each).kind == "global" for each in solution.sample(3))


def test_a_named_class_is_imposed_on_free_terms(runs_of):
    data = runs_of(lambda x, v: [v, -2 * x + 0.1 * v], [[1, 0]], TIMES, 0.01)
    solution = solved(data, terms="linear", stability="global")
    assert solution.certificate.kind == "global"
    assert any("does not fit these data" in warning for warning in solution.warnings)


def test_terms_take_inputs_the_time_and_parameters(driven):
    runs = [driven(lambda t, x, u, p=p: -p * x + np.tanh(u) + np.sin(t), [1.0]) for p in (1, 2)]
    data = qk.Trajectories(
        [x for x, _ in runs],
        TIMES,
        inputs=[u for _, u in runs],
        interpolation="hold",
        parameters=[1, 2],
        names=["x"],
    )
    solution = solved(data, terms=["x", "p x", "u", "tanh(u)", "sin(t)", "t"], sparse=True)
    truth = {"x': p x": -1, "x': tanh(u)": 1, "x': sin(t)": 1}
    assert coefficients(solution) == pytest.approx(truth, abs=1e-4)
    assert solution.input_names == ("u",)
    assert solution.certificate.kind == "trapping"
    assert "|t|" not in str(solution.certificate)
    x, u = runs[1]
    later = solution.simulate(x[200], TIMES[200:], inputs=u[200:], parameters=2)
    np.testing.assert_allclose(later, x[200:], atol=1e-4)


def test_wrong_terms_are_warned_of(swings):
    solution = solved(swings, terms=["a", "w"])
    assert any("not to be trusted" in w and 'terms="auto"' in w for w in solution.warnings)


def test_a_plain_keras_model_learns_its_terms(swings):
    model = qk.build_model(2, "none", terms=["w", "sin(a)"], names=["a", "w"], seed=0)
    model.compile(optimizer=qk.models.training.adam(learning_rate=0.05))
    model.fit(swings, epochs=40, window=4, batch_size=200, verbose=0)
    found = coefficients(qk.Solution(model))
    assert found == pytest.approx({"a': sin(a)": 0, **PENDULUM}, abs=0.1)


def test_a_keras_models_functions_are_of_the_users_states():
    model = qk.build_model(1, "none", terms=["sin(x1)", "u^2"], inputs=[(0, 5)], scale=7, seed=0)
    x, u = np.array([[0.4], [2.0]]), np.array([[1.0], [3.0]])
    a, b = model.system().coefficients[0, -2:]
    expected = a * u**2 + b * np.sin(x)
    np.testing.assert_allclose(model({"state": x, "inputs": u}), expected, rtol=1e-12)
    with pytest.raises(ValueError, match="quadratic terms alone"):
        qk.build_model(2, "global", terms=3)


@pytest.mark.parametrize("library", ["polynomial", "fourier"])
def test_a_pysindy_model_is_guarded(swings, library):
    ps = pytest.importorskip("pysindy")
    features = ps.PolynomialLibrary(5)
    if library == "fourier":
        features = ps.PolynomialLibrary(1) + ps.FourierLibrary(2)
    theirs = ps.SINDy(ps.STLSQ(0.01), features).fit(list(map(np.array, swings.states)), t=TIMES[1])
    guarded = qk.guard(theirs, swings)
    x = np.array(swings.states[0])
    np.testing.assert_allclose(guarded.system.rhs(x), theirs.predict(x), atol=1e-9)
    assert not guarded.model.layout.is_quadratic
    with pytest.warns(UserWarning, match="met the guard"):
        far = guarded.simulate([1e3, -1e3], 10 * TIMES)
    assert guarded.certificate.V(far[-1]) <= guarded.certificate.level
