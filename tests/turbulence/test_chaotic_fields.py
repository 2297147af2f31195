from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.examples import turbulence


def valid_time(solution, runs):
    x, times = np.array(runs.states)[:8, :600], runs.times[0][:600]
    errors = np.linalg.norm(solution.simulate(x[:, 0], times, rtol=1e-6) - x, axis=2)
    errors[:, -1] = np.inf
    return np.median(times[np.argmax(errors > 0.5 * 8 * x.std(), axis=1)])


def variance(solution, states):
    return solution.encode(states.reshape(-1, 64)).var(axis=0).sum()


def test_a_bounded_fit_is_lossless_guarded_and_valid_for_long(solved, flame):
    solution = solved(18, "bounded")
    assert (solution.stability, solution.certificate.kind) == ("lossless", "guarded")
    assert not solution.warnings
    measured = valid_time(solution, flame.test)
    assert measured > 45
    assert solution.summary()["valid_time"] == pytest.approx(measured, rel=0.5)
    z = np.random.default_rng(0).normal(size=(5, 18))
    quadratic = np.einsum("ijk,sj,sk->si", solution.system.H.reshape(18, 18, 18), z, z)
    assert abs(np.sum(z * quadratic, axis=1)).max() < 1e-12


@pytest.mark.long
def test_the_default_class_names_the_lossless_one_where_it_loses(solved):
    solution = solved(20, "auto")
    assert solution.stability != "lossless"
    assert any("The lossless class forecasts these" in text for text in solution.warnings)


@pytest.mark.long
def test_a_divergent_regression_does_not_end_the_search_before_the_lossless_class():
    data = qk.examples.kuramoto_sivashinsky(22, seed=7)
    solution = qk.solve(qk.Problem(data.train, basis=qk.POD(24), stability="bounded"))
    assert solution.stability == "lossless"
    assert valid_time(solution, data.test) > 80


@pytest.mark.long
def test_the_largest_exponent_is_that_of_the_equation(solved):
    assert solved(18, "bounded").lyapunov_exponents(1) == pytest.approx([0.048], rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("stability", ["bounded", "lossless"])
def test_with_few_modes_the_closure_keeps_the_variance(stability, solved, flame):
    solution = solved(8, stability)
    x, times = flame.test.states[0], flame.test.times[0]
    draws = solution.ensemble(x[:4], times, count=10)[:, 300:]
    assert 0.75 < variance(solution, draws) / variance(solution, flame.train.states[0]) < 1.35
    assert "stochastic closure" in str(solution)
    assert solution.summary()["valid_time"] < 15


def test_a_model_that_decays_to_the_mean_does_not_win(solved, flame):
    solution = solved(8, "bounded")
    run = solution.simulate(flame.test.states[0][0], np.arange(600.0), rtol=1e-6)
    assert variance(solution, run[300:]) > 0.3 * variance(solution, flame.train.states[0])


@pytest.mark.filterwarnings("ignore:.*met the guard")
@pytest.mark.parametrize("factor", [1.0, 1e6])
def test_drawn_runs_stay_in_a_guards_set_whatever_the_closure(factor, solved, flame):
    from dataclasses import replace

    from quadkeras.results import ensemble

    solution = qk.guard(solved(8, "lossless"), flame.train)
    closure = solution._uncertainty.closure
    wild = replace(closure, root=factor * closure.root, largest=min(factor, 30) * closure.largest)
    solution.model.metadata = {**solution.model.metadata, "closure": wild.to_json()}
    past, drives = flame.test.states[0][:1], {"inputs": None, "parameters": None}
    (drawn,) = ensemble.after(solution, past, np.arange(40.0), 8, 0, **drives)
    proof = solution.certificate
    assert proof.V(drawn.coordinates).max() <= 1.001 * proof.level
    assert (proof.V(drawn.coordinates).max() > proof.guard.inner) == (factor > 1)


def test_a_closure_is_off_far_from_the_data_and_clipped_near_them(solved):
    closure = solved(8, "lossless")._uncertainty.closure
    x = closure.middle + np.outer([0.9, 1.1], closure.reach)
    wild = replace(closure, root=1e9 * closure.root)
    loads, _ = wild.drawn(x, np.zeros((2, 8 * closure.memory)), np.random.default_rng(0))
    assert abs(loads[0] + closure.damping * (x[0] - closure.mean)) == pytest.approx(closure.largest)
    assert not loads[1].any()


def test_draws_do_not_depend_on_which_times_are_asked_for(solved, flame):
    from quadkeras.results import ensemble

    past, drives = flame.test.states[0][:1], {"inputs": None, "parameters": None}

    def end(times):
        (drawn,) = ensemble.after(solved(8, "lossless"), past, times, 400, 0, **drives)
        return drawn.coordinates[:, -1].std(axis=0)

    assert end(np.array([0, 0.3, 3.1])) == pytest.approx(end(np.linspace(0, 3.1, 40)), rel=0.2)


def test_it_is_saved_reported_and_drawn_by_the_command(solved, flame, tmp_path):
    solution = solved(8, "lossless")
    x, times = flame.test.states[0][:200], flame.test.times[0][:200]
    solution.save(tmp_path / "model.keras")
    loaded = qk.load(tmp_path / "model.keras")
    assert str(loaded) == str(solution)
    assert np.allclose(loaded.ensemble(x[:3], times[:9]), solution.ensemble(x[:3], times[:9]))

    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(part in page for part in ("Valid time:", "Power spectra of", "Distributions of"))

    flame.test.grid.to_xarray(x, times).to_netcdf(tmp_path / "run.nc")
    runs = []
    for draw in ("1", "2", "1"):
        files = [str(tmp_path / name) for name in ("model.keras", "run.nc", "drawn.nc")]
        assert main(["simulate", *files[:2], "--draw", draw, "-o", files[2], "-q"]) == 0
        runs.append(np.asarray(qk.read(files[2]).states[0]))
    assert np.array_equal(runs[0], runs[2])
    assert np.std(runs[0][-1] - runs[1][-1]) > 0.1 * x.std()


def test_kuramoto_sivashinsky_obeys_its_equation(flame):
    v = flame.test.states[0][:5]
    k = 2 * np.pi * np.arange(33) / 22
    rate = fft.irfft((k**2 - k**4) * fft.rfft(v[2]) - 0.5j * k * fft.rfft(v[2] ** 2))
    assert np.array([1, -8, 0, 8, -1]) @ v / 3 == pytest.approx(rate, abs=2e-3 * abs(rate).max())


def test_kolmogorov_flow_obeys_its_equation():
    y, x = np.meshgrid(*[2 * np.pi * np.arange(32) / 32] * 2, indexing="ij")
    # The stream function is sin x + sin 2y, so u = 2 cos 2y and v = −cos x.
    vorticity = np.sin(x) + 4 * np.sin(2 * y)
    advection = 2 * np.cos(2 * y) * np.cos(x) - np.cos(x) * 8 * np.cos(2 * y)
    steps = turbulence._kolmogorov_steps(40.0)
    rate = fft.irfft2(steps._nonlinear(fft.rfft2(vorticity)[None]))[0]
    assert rate == pytest.approx(-advection - 4 * np.cos(4 * y), abs=1e-10)
    laminar = fft.rfft2(-10 * np.cos(4 * y))[None]
    assert steps.after(laminar, 10) == pytest.approx(laminar, abs=1e-7)


@pytest.mark.parametrize(
    "call", [lambda: qk.examples.kolmogorov(500), lambda: qk.examples.kuramoto_sivashinsky(0)]
)
def test_an_unresolved_example_is_refused(call):
    with pytest.raises(ValueError, match="Give one from"):
        call()
