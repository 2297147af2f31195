import numpy as np
import pytest

import quadkeras as qk
from quadkeras.fitting import free_runs
from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.runs import Drive, Run
from quadkeras.systems.layout import Layout
from quadkeras.systems.signals import Signal


def from_start(x0, t, **more):
    return Run(np.tile(np.array(x0, float), (len(t), 1)), t, clock=t, **more)


def test_it_follows_chaos_as_the_users_integrator_does():
    system, t = qk.examples.lorenz().system, np.linspace(0, 3, 7)
    (found,) = simulate(system, [from_start([5, 5, 20], t)], 1e-9)
    assert found == pytest.approx(system.simulate([5, 5, 20], t, rtol=1e-12), abs=1e-5)


@pytest.mark.parametrize("kind", ["hold", "linear", "function"])
def test_it_sees_inputs_between_the_samples(kind):
    layout, fine = Layout(1, ((-3.0, 3.0),), ((0.0, 2.0),), True), np.linspace(0, 4, 41)
    rng, t = np.random.default_rng(0), fine[::8]
    system = qk.DrivenSystem(0.08 * rng.normal(size=(1, layout.size)), layout)
    signal = Signal(np.sin, t) if kind == "function" else Signal(rng.normal(size=41), fine, kind)
    run = from_start([0.1], t, drive=Drive(layout, signal, np.array([1.5])))
    truth = system.simulate([0.1], t, inputs=signal, parameters=[1.5], rtol=1e-11)
    assert simulate(system, [run], 1e-9)[0] == pytest.approx(truth, abs=1e-6)


def test_a_stiff_system_is_followed_and_a_blow_up_is_infinite():
    t = np.linspace(0, 10, 5)
    stiff = qk.QuadraticSystem([[-1e7, 1e7], [0, -1]], np.zeros((2, 2, 2)))
    assert simulate(stiff, [from_start([0, 1], t)], 1e-8)[0][1:, 0] == pytest.approx(
        np.exp(-t[1:]), 1e-3
    )
    square = qk.QuadraticSystem([[0.0]], [[[1.0]]])
    assert np.isinf(simulate(square, [from_start([-1], t), from_start([1], t)], 1e-6)).all()


def test_a_large_systems_paths_go_together(monkeypatch):
    monkeypatch.delattr(free_runs, "_explicit")
    n, t = 44, np.linspace(0, 0.5, 4)
    H = np.zeros((n, n, n))
    H[np.diag_indices(n, 3)] = 1.0
    system, starts = qk.QuadraticSystem(np.zeros((n, n)), H), np.linspace(-1, 1, 8)
    parts = [from_start([x] * n, t + k) for k, x in enumerate(starts)]
    found = np.array(simulate(system, parts, 1e-9))
    assert found[..., 0] == pytest.approx(starts[:, None] / (1 - starts[:, None] * t), abs=1e-7)
    assert np.isinf(simulate(system, [*parts, from_start([3] * n, t)], 1e-6)).all()
