import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import quadkeras as qk
from quadkeras.algorithms import Adam, hidden_states
from quadkeras.fitting.runs import Drive, Run
from quadkeras.fitting.subspace import linear_start
from quadkeras.systems.layout import Layout
from quadkeras.systems.signals import Signal

T = np.arange(400) * 0.2


@pytest.fixture(scope="module", autouse=True)
def short_search():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hidden_states, "_RULES", hidden_states.OrderRules(seeds=1, finalists=1))
        yield


def solve(data, **options):
    return qk.solve(qk.Problem(data, **options), progress=False)


def misfit(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true - true.mean(axis=0))


def steps(seed, count=400):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, count // 8), 8)


def rig(seed):
    """The held input and the first state of a lossless quadratic oscillator, in other units."""
    u, x = steps(seed), [np.array([0.5, -0.5])]

    def rhs(_, z, u):
        return [z[1] + 0.6 * z[0] * z[1], -z[0] - 0.4 * z[1] - 0.6 * z[0] ** 2 + u]

    for value in u[:-1]:
        x.append(solve_ivp(rhs, (0, 0.2), x[-1], args=(value,), rtol=1e-9).y[:, -1])
    return 50 * u, 20 + 3 * np.array(x)[:, :1]


@pytest.fixture(scope="module")
def solution():
    (u, x), rng = rig(0), np.random.default_rng(0)
    x = np.where(rng.random(x.shape) < 0.1, np.nan, x + 0.01 * rng.normal(size=x.shape))
    return solve(qk.Trajectories(x, T, inputs=u, interpolation="hold", names=["y"]), hidden=1)


def test_a_hidden_state_is_learned_from_one_noisy_gappy_sensor(solution):
    u, x = rig(1)
    assert misfit(solution.forecast(x[:20], T, inputs=u), x) < 0.02
    assert solution.system.names == ("y", "h") and solution.names == ("y",)
    assert solution.misfit < 0.02 and solution.warnings == ()


def test_its_proof_holds_from_far_away(solution):
    proof = solution.certificate
    assert proof.kind == "trapping"
    z = solution.system.simulate([[300, -200], [-50, 400]], T, inputs=rig(2)[0])
    assert (proof.V(z) <= np.maximum(proof.V(z[:, :1]), proof.level) * (1 + 1e-9)).all()


def test_it_saves_whole(solution, tmp_path):
    solution.save(tmp_path / "m.keras")
    loaded, (u, x) = qk.load(tmp_path / "m.keras"), rig(1)
    assert loaded.summary() == solution.summary()
    assert np.array_equal(
        loaded.forecast(x[:9], T, inputs=u), solution.forecast(x[:9], T, inputs=u)
    )


def late_plant(seed, lag=12):
    u = steps(seed)
    return u, lfilter([0, 0.2], [1, -0.8], np.r_[np.full(lag, u[0]), u[:-lag]])[:, None]


def test_auto_finds_a_dead_time_and_needs_no_further_state():
    u, x = late_plant(0)
    x = x + 0.005 * np.random.default_rng(0).normal(size=x.shape)
    found = solve(qk.Trajectories(x, T, inputs=u, interpolation="hold"), hidden="auto")
    assert found.summary()["hidden"] == 0
    assert found.summary()["dead_time"] == pytest.approx([2.4])
    u, x = late_plant(1)
    assert misfit(found.forecast(x[:20], T, inputs=u), x) < 0.01


def test_auto_leaves_fully_measured_data_to_the_default(damped):
    found, plain = solve(damped[0], hidden="auto"), solve(damped[0])
    assert np.array_equal(found.system.coefficients, plain.system.coefficients)


@pytest.mark.parametrize("stability", ["global", "none"])
def test_runs_with_a_parameter_and_a_basis_in_a_named_class(stability):
    t, shape = np.linspace(0, 15, 120), np.array([1.0, 2.0, -1.0])

    def field(damping, start):
        system = qk.QuadraticSystem([[0, 1], [-1, -damping]], np.zeros((2, 4)))
        return system.simulate(start, t)[:, :1] * shape

    values, starts = [0.2, 0.3, 0.4, 0.5, 0.6], np.random.default_rng(0).normal(size=(5, 2))
    data = qk.Trajectories(list(map(field, values, starts)), t, parameters=values)
    found, new = solve(data, hidden=1, basis=qk.POD(1), stability=stability), field(0.35, [1, 1])
    assert misfit(found.forecast(new[:10], t, parameters=[0.35]), new) < 0.01
    assert found.stability == stability
    assert stability == "none" or found.certificate.kind in ("global", "trapping")


def test_the_subspace_start_finds_the_poles():
    u, layout = steps(0), Layout(1, ((-1.0, 1.0),))
    true = qk.DrivenSystem(
        [[0, -0.3, 2, 0, 0, 0, 0], [0, -2, -0.3, 0, 0, 0, 1]], Layout(2, layout.inputs)
    )
    x = true.simulate([1, 0], T, inputs=u, interpolation="hold")[:, :1]
    run = Run(x, T, drive=Drive(layout, Signal(u, T, "hold"), None), clock=T)
    linear = linear_start([run], 2)
    assert np.sort_complex(np.linalg.eigvals(linear.A)) == pytest.approx(
        [-0.3 - 2j, -0.3 + 2j], 1e-3
    )
    assert qk.certify(linear.system(run), input_bound=0).kind == "global"


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (400, {"hidden": -1}, "at least 0"),
        (400, {"hidden": 1.5}, "hidden"),
        (400, {"hidden": "many"}, 'or "auto"'),
        (30, {"hidden": 5}, "too many for 30 samples.*Choose fewer"),
        (400, {"hidden": 20}, "more than can be estimated.*Choose fewer"),
        (400, {"hidden": 1, "sparse": True}, "Leave out sparse=True"),
        (400, {"hidden": "auto", "sparse": True}, "Leave out sparse=True"),
    ],
)
def test_bad_orders_are_refused_when_the_problem_is_made(samples, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qk.Problem(qk.Trajectories(np.sin(T[:samples, None]), 0.2), **options)


def test_an_algorithm_that_would_ignore_hidden_states_is_refused(damped):
    with pytest.raises(ValueError, match="Leave the algorithm out"):
        qk.solve(qk.Problem(damped[0], hidden=1), Adam())
