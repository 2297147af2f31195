import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart
from quadkeras.systems.layout import Layout

TIMES = np.linspace(0, 6, 121)
G = np.array([1.0, 0.0, -0.5])
N = np.array([[0, 0.4, 0], [-0.4, 0, 0], [0, 0, 0]])


def solve(data, algorithm=None, **options):
    return qk.solve(qk.Problem(data, **options), algorithm, progress=False)


@pytest.fixture(scope="module")
def family(damped):
    """The damped system with an input, a skew bilinear term, and a parameter that damps y."""
    base = np.column_stack([damped[1].coefficients, G, N])
    slope = np.zeros_like(base)
    slope[1, 2] = -1.0
    return qk.DrivenSystem(np.hstack([base, slope]), Layout(3, ((-1, 1),), ((0, 1),), True))


def runs(family, values, interpolation, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    knots = TIMES[::10]
    inputs = [(knots, rng.uniform(-1, 1, len(knots))) for _ in values]
    states = [
        family.simulate(
            rng.uniform(-1, 1, 3), TIMES, inputs=u, parameters=[p], interpolation=interpolation
        )
        + noise * rng.normal(size=(len(TIMES), 3))
        for u, p in zip(inputs, values, strict=True)
    ]
    return qk.Trajectories(
        states,
        TIMES,
        inputs=inputs,
        parameters=values,
        interpolation=interpolation,
        names=list("xyz"),
    )


@pytest.fixture(scope="module")
def solution(family):
    return solve(
        runs(family, [0, 0.2, 0.5, 0.6, 0.8, 1], "hold"), stability="global", bilinear=True
    )


def test_inputs_and_parameters_are_learned_together(solution, family):
    assert abs(solution.system.coefficients - family.coefficients).max() < 2e-3
    assert solution.error(runs(family, [0.35], "hold", seed=1)) < 1e-4
    assert np.allclose(solution.system_at([0.5]).G[:, 0], G, atol=1e-3)


def test_the_proof_covers_the_range_and_follows_the_input_bound(solution):
    proof, wide = solution.certificate, solution.certificate_at(input_bound=100)
    assert proof.kind == wide.kind == "trapping"
    assert solution.certificate_at([0.3], input_bound=0).kind == "global"
    x = solution.simulate([0, 0, 0], TIMES, inputs=lambda t: 100 * np.sin(t), parameters=[0.3])
    assert proof.level < proof.V(x).max()
    assert wide.V(x).max() < wide.level


def test_a_value_outside_the_range_is_warned_of_and_checked_alone(solution):
    with pytest.warns(UserWarning, match="outside the training range.*a trapping proof"):
        solution.simulate([0, 0, 0], TIMES, inputs=np.ones(121), parameters=[2])


def test_a_driven_solution_saves_whole(solution, family, tmp_path):
    solution.save(tmp_path / "m.keras")
    loaded, test = qk.load(tmp_path / "m.keras"), runs(family, [0.35], "hold", seed=1)
    assert loaded.error(test) == solution.error(test)
    assert (loaded.input_names, loaded.parameter_names) == (("u",), ("p",))
    data, model = loaded.plot().axes[0].lines
    assert np.allclose(data.get_ydata(), model.get_ydata(), atol=1e-3)


def test_missing_drives_are_refused(solution):
    with pytest.raises(ValueError, match="input"):
        solution.simulate([0, 0, 0], TIMES, parameters=[0.5])
    with pytest.raises(ValueError, match="parameter"):
        solution.simulate([0, 0, 0], TIMES, inputs=np.ones(121))


@pytest.mark.parametrize("stability", ["none", "local", "trapping"])
def test_the_convex_start_serves_each_class(family, stability):
    data = runs(family, [0, 0.2, 0.5, 0.6, 0.8, 1], "linear")
    assert solve(data, ConvexStart(), stability=stability, bilinear=True).error(data) < 1e-3


@pytest.mark.long
def test_adam_trains_a_driven_model(family):
    data = runs(family, [0, 0.5, 1], "linear")
    assert solve(data, Adam(1500, period=1500), stability="global", bilinear=True).error(data) < 0.1


def test_a_sparse_fit_finds_the_driven_terms(family):
    data = runs(family, [0, 0.2, 0.5, 0.6, 0.8, 1], "linear", noise=0.003)
    found = solve(data, sparse=True, bilinear=True)
    assert ((found.system.coefficients != 0) == (family.coefficients != 0)).all()
    assert "p y" in found.equations()
    assert found.certificate.kind == "trapping"
    assert {qk.certify(model).kind for model in found.sample(3)} == {"trapping"}


@pytest.mark.filterwarnings("ignore:.*never varies")
def test_drives_that_never_vary_get_a_warning(damped):
    data = damped[0]
    still = qk.Trajectories(
        data.states, data.times, inputs=[np.ones(150)] * 5, parameters=[2.0] * 5
    )
    notes = solve(still, ConvexStart(), stability="global").warnings
    assert "input at index 0 never varies" in notes[0]
    assert "parameter at index 0 never varies" in notes[1]


def test_classes_and_terms_that_need_other_data_are_refused(family, damped):
    with pytest.raises(ValueError, match="feeds energy"):
        qk.Problem(runs(family, [0, 1], "hold"), stability="conserved")
    with pytest.raises(ValueError, match="needs inputs"):
        qk.Problem(damped[0], bilinear=True)


def test_an_imperfect_fit_of_runs_of_two_samples_is_returned_with_its_warning():
    starts, inputs = np.random.default_rng(0).uniform(-1, 1, (2, 60)) * [[3], [1]]
    runs = [
        np.array([[x], [x + 0.1 * (np.sin(3 * x) + u)]])
        for x, u in zip(starts, inputs, strict=True)
    ]
    data = qk.Trajectories(runs, np.array([0, 0.1]), inputs=[np.full((2, 1), u) for u in inputs])
    solution = qk.solve(qk.Problem(data), progress=False)
    assert "misses its own training runs" in " ".join(solution.warnings)
