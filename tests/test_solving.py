import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import ConvexStart
from quadkeras.api.preparing import prepare
from quadkeras.api.problem import PREFERENCE
from quadkeras.layers import CLASSES


def solve(data, algorithm=None, **options):
    return qk.solve(qk.Problem(data, **options), algorithm, progress=False)


def test_auto_knows_every_class():
    assert set(PREFERENCE) <= set(CLASSES)


def test_auto_picks_global_for_a_damped_system(damped):
    solution = solve(damped[0])
    assert solution.stability == solution.certificate.kind == "global"
    assert solution.warnings == ()
    assert solution.equations(2).splitlines()[2].startswith("z' =")


def test_auto_picks_conserved_for_a_rigid_body(runs_of):
    starts = [[1, 0.2, 0.5], [0.3, 1, 0.2], [0.5, 0.5, 1]]
    data = runs_of(lambda x, y, z: [y * z, -2 * x * z, x * y], starts, np.linspace(0, 20, 500))
    assert solve(data).certificate.kind == "conserved"


def test_lorenz_gets_a_trapping_proof():
    lorenz = qk.examples.lorenz(noise=0)
    solution = solve(lorenz.train, stability="trapping")
    assert abs(solution.system.coefficients - lorenz.system.coefficients).max() < 1e-2
    assert solution.certificate.kind == "trapping"


def test_a_class_that_does_not_fit_is_reported_and_auto_avoids_it(runs_of):
    def predator_prey(x, y):
        return [x - 0.5 * x * y, -y + 0.3 * x * y]

    data = runs_of(predator_prey, [[2, 1], [4, 1]], np.linspace(0, 30, 600))
    assert "does not fit these data" in solve(data, ConvexStart(), stability="global").warnings[0]
    auto = solve(data)
    assert auto.error(data) < 1e-3
    assert auto.certificate.kind not in ("global", "trapping")
    assert auto.warnings


@pytest.mark.parametrize(("size", "second"), [(1e-9, 1e6), (1e7, 1e-8)])
def test_units_do_not_change_the_fit(damped, size, second):
    data, system = damped
    scaled = qk.Trajectories([size * x for x in data.states], second * data.times[0])
    solution = solve(scaled, stability="global")
    assert np.allclose(solution.system.A * second, system.A, atol=1e-4)
    assert np.allclose(solution.system.H * second * size, system.H, atol=1e-4)
    assert solution.certificate.kind == "global"


def test_runs_of_unequal_length_with_uneven_steps_and_gaps(damped):
    data, system = damped
    rng = np.random.default_rng(0)
    rows = [np.sort(rng.choice(150, size, replace=False)) for size in (140, 60, 90, 100, 75)]
    states = [x[k] for x, k in zip(data.states, rows, strict=True)]
    states[0][::9, 1] = np.nan
    solution = solve(qk.Trajectories(states, [data.times[0][k] for k in rows]), stability="global")
    assert abs(solution.system.coefficients - system.coefficients).max() < 1e-3


def test_burgers_comes_near_the_projection_error():
    burgers = qk.examples.burgers_dirichlet(10)
    solution = solve(burgers.train, stability="global", basis=qk.POD(16))
    floor = np.mean(
        [
            np.linalg.norm(x - solution.decode(solution.encode(x))) / np.linalg.norm(x)
            for x in burgers.test.states
        ]
    )
    assert floor < solution.error(burgers.test) < 1.1 * floor
    assert 0 < solution.projection_error < solution.held_out_error


def test_very_little_data_fits_and_says_that_nothing_was_held_out():
    solution = solve(qk.Trajectories(np.exp(-np.arange(6) / 5)[:, None], 0.2), stability="global")
    assert solution.system.A[0, 0] == pytest.approx(-1, rel=1e-3)
    assert "Nothing was held out" in solution.warnings[-1]


def test_progress_goes_to_standard_error(damped, capsys):
    qk.solve(qk.Problem(damped[0], stability="global"))
    shown = capsys.readouterr()
    assert "convex start" in shown.err
    assert shown.out == ""


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((50, 3), {"stability": "globl"}, "Did you mean 'global'"),
        ((3, 50), {}, "transposed"),
        ((400, 250), {}, r"POD\(20\)"),
        ((50, 3), {"basis": qk.POD(4)}, "at most 3"),
        ((400, 250), {"basis": qk.POD(200)}, "limit"),
    ],
)
def test_bad_problems_are_refused_when_made(shape, options, message):
    data = qk.Trajectories(np.random.default_rng(0).normal(size=shape), 0.1)
    with pytest.raises(ValueError, match=message):
        qk.Problem(data, **options)


@pytest.mark.parametrize("size, sparse", [(0.01, False), (1, False), (100, False), (1, True)])
def test_a_state_far_from_zero_is_fitted(size, sparse):
    system = qk.QuadraticSystem([[-0.5, 2], [-2, -0.5]], [[0, -1, 0, 0], [1, 0, 0, 0]])
    times, starts = np.linspace(0, 3, 61), np.random.default_rng(0).normal(size=(6, 2))
    runs = list(system.simulate(starts, times) * [1, size] + [0, 101_325])
    data, shift = qk.Trajectories(runs[1:], times + 1.7e9, names=["c", "p"]), None
    if sparse:
        unshifted = qk.solve(qk.Problem(data, stability="none", sparse=True))
        assert "The state p varies by only" in str(unshifted)
        shift = qk.Shift([0, 101_325])
    solution = qk.solve(qk.Problem(data, stability="global", basis=shift, sparse=sparse))
    assert (abs(solution.simulate(runs[0][0], times) - runs[0]) < [1e-3, 1e-3 * size]).all()
    assert solution.certificate.kind == "global"


@pytest.mark.parametrize(("noise", "rough"), [(1e-11, False), (1e-3, True)])
def test_modes_that_hold_only_rounding_do_not_make_data_noisy(damped, noise, rough):
    rng = np.random.default_rng(0)
    spread = rng.normal(size=(3, 12))
    fields = [x @ spread + noise * rng.normal(size=(len(x), 12)) for x in damped[0].states]
    problem = qk.Problem(qk.Trajectories(fields, damped[0].times), basis=qk.POD(5))
    assert prepare(problem, prunes=False).rough is rough
