import keras
import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart, RollOut, StartFrom
from quadkeras.algorithms.estimator import kernels
from quadkeras.algorithms.estimator.linearised import Linearised
from quadkeras.algorithms.estimator.objective import Objective
from quadkeras.fitting import cone, free_runs
from quadkeras.fitting.runs import Drive, Run
from quadkeras.fitting.windows import Windows, cut, perturbed, tile
from quadkeras.systems.driven import layout_of, system_from
from quadkeras.systems.layout import Layout
from quadkeras.systems.signals import Signal
from quadkeras.utils import threads


def moved(system, step):
    return system_from(system.coefficients + step, layout_of(system))


def linear(A):
    return qk.QuadraticSystem(A, np.zeros((len(A),) * 3))


def test_roll_out_gradients_match_finite_differences(damped):
    data, system = damped
    x, rng = data.states[0].copy(), np.random.default_rng(4)
    x[5::7, 1] = np.nan
    # More windows than a kernel has lanes.
    objective = Objective(cut([Run(x, data.times[0])], 100, 40, max_step=0.04))
    system, direction = moved(system, 0.05 * rng.normal(size=(3, 10))), rng.normal(size=(3, 10))
    objective.reweigh(system, 30)

    def cost(step):
        at = objective.at(moved(system, step * direction))
        return objective.cost(at, *objective.errors(at))

    gradient = Linearised(objective, system, np.arange(30)).gradient
    slope = (cost(1e-6) - cost(-1e-6)) / 2e-6
    assert 2 * gradient @ direction.ravel() == pytest.approx(slope, 1e-6)


def test_an_onset_is_pushed_gently_and_only_out_of_its_plane_of_growth():
    system, t = linear([[0.1, -1, 0], [1, 0.1, 0], [0, 0, -1]]), 0.1 * np.arange(500)
    x = system.simulate([1e-2, 0, 0], t)
    size = np.linalg.norm(x, axis=1)
    windows = cut([Run(x, t, emphasis=np.maximum(size[-1] / 2 / size, 1))], 10, 60, max_step=0.1)
    pushed = perturbed(windows, system, 0.01, np.random.default_rng(0))
    push = pushed.starts[: len(windows.starts)] - windows.starts
    shares = push / np.linalg.norm(windows.starts, axis=1, keepdims=True)
    onset = windows.weights[:, 0, 0] > 1
    assert abs(shares[onset, :2]).max() < 1e-9 < 1e-3 < abs(shares[~onset, :2]).max()
    assert shares[onset, 2].std() == pytest.approx(0.01, 0.3)


def test_long_windows_do_not_bend_the_period_to_suit_rk4():
    system, t = linear([[-1e-3, -1], [1, -1e-3]]), 0.5 * np.arange(700)
    data = qk.Trajectories(system.simulate([1.0, 0.0], t, rtol=1e-10), t)
    start = StartFrom(linear([[-1e-3, -1.0002], [1.0002, -1e-3]]))
    problem = qk.Problem(data, stability="global")
    assert qk.solve(problem, start >> RollOut([699], 0.0), progress=False).misfit < 0.005


def test_coarser_steps_give_nearly_the_same_derivatives_and_just_the_same_errors(damped):
    data, system = damped
    windows, system = cut([Run(data.states[0], data.times[0])], 140, 8, 0.02), moved(system, 0.01)
    fine, coarse = (Objective(windows, coarser=factor) for factor in (1.0, 2.5))
    assert coarse.live.steps.size < fine.live.steps.size / 2
    assert np.array_equal(fine.reweigh(system, 30)[0], coarse.reweigh(system, 30)[0])
    exact, near = (Linearised(one, system, np.arange(30)).gradient for one in (fine, coarse))
    assert near == pytest.approx(exact, abs=1e-5 * abs(exact).max())


def test_a_forecast_is_repeated_only_for_other_coefficients_or_starts(damped, monkeypatch):
    (data, system), calls = damped, []
    counted = "quadkeras.algorithms.estimator.objective.paths"
    monkeypatch.setattr(counted, lambda *given: calls.append(1) or kernels.paths(*given))
    objective = Objective(*tile([Run(data.states[0], data.times[0])], 0.04))
    for step in (0, 0, 0.01):
        last = objective.errors(objective.at(moved(system, step)))[0]
    assert len(calls) == 2
    objective.starts += 0.1
    assert not np.allclose(objective.errors(objective.at(moved(system, 0.01)))[0], last)


def test_the_adjoint_and_the_sensitivities_agree_with_finite_differences_under_drives():
    layout, rng = Layout(2, ((-1.0, 1.0),), ((0.0, 1.0),), True), np.random.default_rng(0)
    system = system_from(0.3 * rng.normal(size=(2, layout.size)), layout)
    steps = rng.uniform(0.01, 0.03, (70, 3, 11))
    windows = Windows(rng.normal(size=(70, 2)), steps, *[rng.normal(size=(*steps.shape, 3, 2))] * 4)
    pulls, change, shift = (rng.normal(size=s) for s in ((70, 3, 2), (2, layout.size), (70, 2)))

    def total(step):
        starts = windows.starts + step * shift
        found = kernels.paths(moved(system, step * change), windows._replace(starts=starts))
        return np.sum(pulls * found)

    by_terms, by_starts = kernels.gradient(system, windows, pulls)
    slope = np.sum(by_terms * change) + np.sum(by_starts * shift)
    assert slope == pytest.approx((total(1e-6) - total(-1e-6)) / 2e-6, 1e-6)
    groups = kernels.sensitivities(
        system, windows, np.arange(change.size), pulls, slice(0, len(pulls))
    )
    assert sum(J.sum(axis=(0, 1, 2)) for _, _, J, _ in groups) == pytest.approx(by_terms.ravel())


@pytest.mark.parametrize("tied", [False, True])
def test_threads_change_no_pass_and_no_forecast(damped, monkeypatch, tied):
    data, system = damped
    runs = list(map(Run, data.states, data.times))
    monkeypatch.setattr(threads, "_LEAST_WORK", 1)

    def results(count):
        monkeypatch.setattr(threads, "_threads", lambda: count)
        objective = Objective(*tile(runs, 0.04)) if tied else Objective(cut(runs, 50, 99, 0.04))
        errors = objective.reweigh(near := moved(system, 0.01), 30)
        linearised = Linearised(objective, near, np.arange(30))
        adjoint = kernels.gradient(near, objective.windows, errors[0])
        forecasts = free_runs.simulate(near, runs, 1e-8)
        return [*errors, linearised.information, linearised.gradient, *adjoint, *forecasts]

    for alone, shared in zip(results(1), results(3), strict=True):
        assert np.linalg.norm(shared - alone) <= 1e-8 * np.linalg.norm(alone)


@pytest.mark.parametrize("last", [-0.5, 0.5])
def test_shared_forecasts_hand_on_stiff_runs_and_fail_together(monkeypatch, last):
    monkeypatch.setattr(threads, "_LEAST_WORK", 1)
    monkeypatch.setattr(threads, "_threads", lambda: 2)
    system = qk.QuadraticSystem.from_coefficients([[0, 0, 0, 1, 0, 0], [0, 0, -1e7, 0, 0, 0]])
    t, starts = np.linspace(0, 3, 20), [[-1, 0], [-1, 1], [-2, 0], [last, 0]]
    paths = free_runs.simulate(system, [Run(np.tile(x, (20, 1)) * 1.0, t) for x in starts], 1e-8)
    for (x, _), path in zip(starts, paths, strict=True):
        assert path[:, 0] == pytest.approx(x / (1 - x * t) if last < 0 else np.inf, 1e-5)


def test_one_step_finds_hidden_starts_an_input_gain_and_a_feedthrough():
    layout, t = Layout(2, ((-1.0, 1.0),)), np.arange(400) * 0.05
    u = np.random.default_rng(0).uniform(-1, 1, 400)
    true = qk.DrivenSystem([[0, -0.3, 1, 0, 0, 0, 0], [0, -1, -0.3, 0, 0, 0, 2.0]], layout)
    z = true.simulate([0.5, -1], t, inputs=u, interpolation="hold")
    drive = Drive(layout, Signal(u, t, "hold"), None)
    run = Run(z[:, :1] + 0.4 * u[:, None], t, drive=drive, clock=t).padded(2)
    objective = Objective(*tile([run], 0.05), measured=1, slack=1e-2)
    objective.feedthrough, objective.noise = np.zeros((1, 1)), np.full(2, 1e-3)
    objective.weights = objective.known / objective.noise
    # All of these enter linearly.
    wrong = moved(true, -np.eye(1, 14, 13).reshape(2, 7))
    linear = Linearised(objective, wrong, np.array([13]))
    assert linear.quadratic().estimate == pytest.approx([2.0], abs=1e-4)
    found, _ = linear.moved(true)
    assert found.feedthrough.item() == pytest.approx(0.4, abs=1e-4)
    assert found.starts[0] == pytest.approx([0.5, -1], abs=1e-4)


@pytest.fixture(scope="module")
def coarse(damped):
    return qk.Trajectories([x[::15] for x in damped[0].states], damped[0].times[0][::15])


def fit(data, algorithm=None, **options):
    return qk.solve(qk.Problem(data, stability="global"), algorithm, progress=False, **options)


def test_other_data_and_other_shapes_compile_and_trace_nothing(coarse, monkeypatch):
    fit(coarse)
    traces, trace = [], tf.Graph.__init__
    monkeypatch.setattr(tf.Graph, "__init__", lambda graph: traces.append(trace(graph)))
    fit(qk.Trajectories([x[:-2, :2] for x in coarse.states], coarse.times[0][:-2]))
    assert not traces
    assert [len(loop.signatures) for loop in (kernels._paths, kernels._derive)] == [1, 1]
    assert [len(loop.signatures) for loop in (free_runs._explicit, cone._follow_path)] == [1, 1]


@pytest.mark.parametrize("algorithm", [RollOut(3, 0.0), ConvexStart() >> Adam(300, period=300)])
@pytest.mark.long
def test_callbacks_reach_every_fit(coarse, algorithm, tmp_path):
    fits, epochs = [], []
    counter = keras.callbacks.LambdaCallback(
        on_train_begin=fits.append, on_epoch_end=lambda _, logs: epochs.append(logs["loss"])
    )
    logger = keras.callbacks.CSVLogger(tmp_path / "log.csv", append=True)
    fit(coarse, algorithm, callbacks=[counter, logger, keras.callbacks.TensorBoard(tmp_path)])
    logged = np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)
    assert len(epochs) > len(fits) > 1 and min(epochs) > 0
    assert logged["loss"] == pytest.approx(epochs)
    assert list(tmp_path.glob("train/events.*"))

    whole, epochs[:] = len(epochs), []
    stopping = keras.callbacks.EarlyStopping("loss", min_delta=1e9, restore_best_weights=True)
    assert fit(coarse, algorithm, callbacks=[counter, stopping]).certificate.kind == "global"
    assert len(epochs) < whole


@pytest.mark.parametrize("algorithm", [None, Adam(2000, period=1000)])
@pytest.mark.long
def test_training_in_float32_ends_in_a_float64_proof(damped, coarse, algorithm):
    solution = fit(damped[0] if algorithm else coarse, algorithm, precision="float32")
    assert abs(solution.system.coefficients - damped[1].coefficients).max() < (
        0.03 if algorithm else 1e-3
    )
    assert solution.certificate.kind == "global"
    assert {weight.dtype for weight in solution.model.operators.weights} == {"float64"}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"callbacks": print}, TypeError, "list of Keras"),
        ({"precision": "half"}, ValueError, "float32"),
        ({"time_limit": 0}, ValueError, "time_limit must be"),
    ],
)
def test_bad_options_are_refused(coarse, options, error, message):
    with pytest.raises(error, match=message):
        fit(coarse, **options)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_time_limit_gives_the_best_model_so_far_and_says_what_was_cut(coarse, sparse):
    with pytest.warns(UserWarning, match="time limit ended the fit at .* rest of the training"):
        solution = qk.solve(qk.Problem(coarse, sparse=sparse), time_limit=1e-9, progress=False)
    assert "time limit" in solution.warnings[0]
    assert sparse or "the classes conserved" in solution.warnings[0]
    assert sparse or solution.certificate.kind == "global"


def test_a_time_limit_that_is_not_reached_changes_nothing(coarse):
    limited, free = fit(coarse, time_limit=1e4), fit(coarse)
    assert np.array_equal(limited.system.coefficients, free.system.coefficients)
    assert limited.warnings == free.warnings
