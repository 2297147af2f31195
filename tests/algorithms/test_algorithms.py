import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart, MultipleShooting, RollOut
from quadkeras.fitting import settings


def solve(data, stability, algorithm=None, **options):
    return qk.solve(qk.Problem(data, stability=stability), algorithm, progress=False, **options)


def distance(solution, system):
    return abs(solution.system.coefficients - system.coefficients).max()


def thinned(data, step):
    return qk.Trajectories([x[::step] for x in data.states], data.times[0][::step])


@pytest.mark.parametrize("stability", ["none", "local", "global", "trapping"])
def test_the_convex_start_recovers_a_system_of_its_class(damped, stability):
    assert distance(solve(damped[0], stability, ConvexStart()), damped[1]) < 1e-4


def test_given_derivatives_are_used(damped):
    data, system = thinned(damped[0], 20), damped[1]
    exact = qk.Trajectories(
        data.states, data.times, derivatives=[system.rhs(x) for x in data.states]
    )
    assert distance(solve(data, "global", ConvexStart()), system) > 1e-3
    assert distance(solve(exact, "global", ConvexStart()), system) < 1e-6


@pytest.mark.long
def test_roll_outs_remove_the_bias_of_coarse_samples(damped):
    data = thinned(damped[0], 15)
    convex, rolled = solve(data, "global", ConvexStart()), solve(data, "global")
    assert distance(rolled, damped[1]) < min(1e-4, distance(convex, damped[1]) / 20)
    assert rolled.held_out_error < convex.held_out_error


@pytest.mark.parametrize("many_terms", [0, 1000], ids=["adam", "conjugate gradients"])
@pytest.mark.long
def test_roll_outs_of_wide_models_improve_a_poor_start(damped, monkeypatch, many_terms):
    monkeypatch.setattr(settings, "MAX_COEFFICIENTS", 0)
    monkeypatch.setattr(settings, "MANY_TERMS", many_terms)
    start = ConvexStart(ridge=1e-3)
    rolled = solve(damped[0], "global", start >> RollOut(windows=[8], perturbation=0))
    assert rolled.held_out_error < solve(damped[0], "global", start).held_out_error / 2
    assert rolled.certificate.kind == "global"


def test_multiple_shooting_of_a_wide_model_finds_the_narrow_ones_optimum(damped, monkeypatch):
    rng, data = np.random.default_rng(0), damped[0]
    noisy = qk.Trajectories([x + 0.02 * rng.normal(size=x.shape) for x in data.states], data.times)
    chain = ConvexStart(ridge=1e-4) >> MultipleShooting()
    narrow = solve(noisy, "global", chain).error(data)
    monkeypatch.setattr(settings, "MAX_COEFFICIENTS", 0)
    wide, start = solve(noisy, "global", chain), solve(noisy, "global", ConvexStart(ridge=1e-4))
    assert wide.error(data) < min(1.3 * narrow, 0.9 * start.error(data))
    assert wide.certificate.kind == "global"


def test_harmful_training_never_replaces_the_start(damped):
    start = solve(thinned(damped[0], 3), "global", ConvexStart())
    harmed = solve(thinned(damped[0], 3), "global", RollOut(windows=[2], perturbation=0.5))
    assert harmed.held_out_error == start.held_out_error


@pytest.mark.parametrize("loss", ["rk4", "derivative"])
@pytest.mark.long
def test_the_papers_protocol_learns_from_a_random_start(damped, loss):
    solution = solve(damped[0], "global", Adam(2000, period=1000, loss=loss))
    assert distance(solution, damped[1]) < 0.03
    assert solution.held_out_error is None
    assert "Training error" in str(solution)


@pytest.mark.long
def test_pruning_rounds_leave_the_true_terms(damped):
    solution = solve(damped[0], "global", Adam(1000, period=1000, threshold=0.1, rounds=3))
    assert ((solution.system.coefficients != 0) == (damped[1].coefficients != 0)).all()
    assert solution.certificate.kind == "global"


def test_a_seed_repeats_a_fit(damped):
    algorithm = RollOut(windows=[3], perturbation=0.002)
    first, again, other = (
        solve(thinned(damped[0], 15), "global", algorithm, seed=seed).system.coefficients
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert (first != other).any()


def test_chains_flatten_and_print():
    assert repr(ConvexStart(0.1) >> (ConvexStart() >> RollOut())).count(">>") == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ConvexStart(-1), "ridge"),
        (lambda: RollOut(windows=[0]), "length"),
        (lambda: RollOut(windows=[]), "empty"),
        (lambda: Adam(loss="l2"), "rk4"),
        (lambda: Adam(rates=0.1), "pair"),
    ],
)
def test_bad_options_are_refused_when_made(make, message):
    with pytest.raises(ValueError, match=message):
        make()
