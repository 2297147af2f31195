"""The held-out figures come from a fit and a basis that never saw those data."""

import numpy as np
import pytest
from scipy.linalg import expm

import quadkeras as qk
from quadkeras.algorithms import ConvexStart
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.utils import limits

T = np.linspace(0, 1, 200)
PLACES = np.linspace(0, 1, 60)
# A pulse that travels into new ground, so that no basis of its past can hold its future.
PULSE = np.exp(-(((PLACES - 0.15 - 0.7 * T[:, None]) / 0.08) ** 2))
KEPT = 159


def solve(data, algorithm=None, **options):
    return qk.solve(qk.Problem(data, **options), algorithm, progress=False)


def projection_error(part, x):
    """That of the held-out end of `x`, on a basis of its beginning."""
    basis = part.fit(qk.Trajectories(x[:KEPT], T[:KEPT]))
    root_mass = 1.0 if basis.mass is None else np.sqrt(basis.mass[: x.shape[1]])
    end = x[KEPT:]
    missed = basis.decode(basis.encode(end)) - end
    return np.linalg.norm(missed * root_mass) / np.linalg.norm(end * root_mass)


@pytest.mark.parametrize(
    "part",
    [
        qk.POD(6),
        qk.POD(6, center=True),
        qk.POD(6, weights=1 + PLACES),
        qk.Shift(0.1) >> qk.Lift(power=3) >> qk.POD(8),
    ],
    ids=["plain", "centred", "weighted", "lifted"],
)
def test_the_basis_that_is_judged_has_not_seen_the_held_out_part(part):
    data = qk.Trajectories(PULSE, T)
    solution = solve(data, ConvexStart(), basis=part, stability="global")
    assert solution.projection_error == pytest.approx(projection_error(part, PULSE), rel=1e-6)
    assert 0.5 < solution.projection_error <= solution.held_out_error
    assert solution.held_out_error <= solution.held_out_misfit
    # The returned model's own basis is that of all the data.
    assert solution.encode(PULSE) == pytest.approx(part.fit(data).encode(PULSE))


def test_nor_has_a_quadratic_decoder_or_a_basis_of_streamed_data(monkeypatch):
    dask_array = pytest.importorskip("dask.array")
    monkeypatch.setattr(limits, "LOADED_BYTES", 0)
    data = qk.Trajectories(dask_array.from_array(PULSE, chunks=(50, 60)), T)
    assert isinstance(data.states[0], Lazy)
    solution = solve(data, ConvexStart(), basis=qk.POD(6, quadratic=True), stability="global")
    assert solution.projection_error == pytest.approx(projection_error(qk.POD(6), PULSE), rel=1e-6)
    assert solution.held_out_error > 0.5


def test_a_beginning_of_lower_rank_than_the_model_still_gives_a_basis():
    x = np.exp(-T[:, None]) * np.sin(3 * PLACES)
    x += np.maximum(T[:, None] - 0.8, 0) ** 3 * 100 * np.cos(9 * PLACES)
    solution = solve(qk.Trajectories(x, T), ConvexStart(), basis=qk.POD(2), stability="none")
    assert solution.projection_error == pytest.approx(projection_error(qk.POD(1), x), rel=1e-6)


def test_an_offset_flatters_the_error_but_not_the_misfit_which_comes_first(runs_of, tmp_path):
    t = np.arange(0, 25, 0.1)
    x = 300 + runs_of(lambda x, v: [v, 1.5 * (1 - x**2) * v - x], [[0.5, 0]], t).states[0]
    solution = solve(qk.Trajectories(x, t), ConvexStart(), stability="trapping")
    assert solution.held_out_error < 0.01
    assert solution.held_out_misfit > 0.2
    first_figure = " ".join(str(solution).split()).partition(". ")[2]
    assert first_figure.startswith(f"Held-out misfit: {solution.held_out_misfit:.3g} of")

    solution.save(tmp_path / "model.keras")
    loaded = qk.load(tmp_path / "model.keras")
    assert loaded.summary()["held_out_misfit"] == solution.held_out_misfit
    assert loaded.summary()["linear_misfit"] == solution.linear_misfit
    del loaded.model.metadata["held_out_misfit"], loaded.model.metadata["linear_misfit"]
    assert loaded.held_out_misfit is None
    assert loaded.linear_misfit is None
    assert str(loaded).splitlines()[1].startswith("Misfit: ")


def test_a_linear_model_falls_behind_on_nonlinear_data(damped):
    solution = solve(damped[0])
    assert solution.held_out_misfit < 1e-3
    assert 0.05 < solution.linear_misfit < 1


@pytest.mark.parametrize(("noise", "hidden"), [(0.0, 0), (0.02, 0), (0.02, 1)])
def test_a_linear_model_keeps_up_on_linear_data(noise, hidden):
    rng = np.random.default_rng(0)
    step = expm(0.1 * np.array([[0, 1, 0], [-4, -0.3, 4], [0, 0, 0]]))[:2]
    u = np.repeat(rng.normal(size=30), 20)
    x = np.zeros((600, 2))
    for k in range(599):
        x[k + 1] = step @ [*x[k], u[k]]
    y = 5 + x + noise * x.std(axis=0) * rng.normal(size=x.shape)
    data = qk.Trajectories(y[:, : 2 - hidden], 0.1, inputs=u, interpolation="hold")
    solution = solve(data, hidden=hidden)
    assert solution.linear_misfit < 1.3 * solution.held_out_misfit + 0.01
    assert solution.held_out_misfit < 1.5 * noise + 0.01
    assert (solution.summary()["noise_misfit"] or 0) <= solution.misfit


def test_the_error_on_a_noisy_run_does_not_hang_on_its_first_sample(damped):
    solution = solve(damped[0])
    x = damped[0].states[0]
    t = damped[0].times[0]
    noise = 0.02 * x.std() * np.random.default_rng(0).normal(size=x.shape)
    noise[0] = 0.06 * x.std()
    y = x + noise
    floor = np.linalg.norm(noise) / np.linalg.norm(y)
    from_the_sample = np.linalg.norm(solution.simulate(y[0], t) - y) / np.linalg.norm(y)
    assert solution.error(qk.Trajectories(y, t)) < 1.1 * floor < from_the_sample
