import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import choosing, hindcast
from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.task import Trial
from quadkeras.fitting.shooting import trimmed_root, window_errors
from quadkeras.fitting.windows import Windows


def solve(data, algorithm=None, **options):
    return qk.solve(qk.Problem(data, **options), algorithm, progress=False)


@pytest.fixture(scope="module")
def onset(runs_of):
    """One noisy run from an unstable rest to a limit cycle, on which its last fifth lies."""

    def rhs(x, y, z):
        return [0.15 * x - y - x * z, x + 0.15 * y - y * z, 2 * (x * x + y * y - z) - 0.3 * x**3]

    times = np.arange(600) * 0.2
    return [runs_of(rhs, [[0.01, 0, 0]], times, noise) for noise in (0.02, 0)]


def test_auto_is_not_deceived_by_a_model_that_follows_only_the_limit_cycle(onset):
    solution = solve(onset[0])
    assert solution.certificate.kind == "trapping"
    assert solution.warnings == ()
    x, times = onset[1].states[0], onset[1].times[0]
    assert solution.error(qk.Trajectories(x[80:200], times[80:200])) < 0.05


def test_a_named_class_that_follows_only_the_limit_cycle_says_so(onset):
    solution = solve(onset[0], stability="global")
    assert solution.held_out_error < 0.05
    assert any("earlier parts" in warning for warning in solution.warnings)


def test_chaos_in_the_earlier_parts_is_not_taken_for_a_misfit():
    lorenz = qk.examples.lorenz(seed=1, scaled=True)
    solution = solve(lorenz.train, stability="trapping")
    assert abs(solution.system.coefficients - lorenz.system.coefficients).max() < 0.2
    assert solution.warnings == ()


@pytest.mark.parametrize("growth", [0.3, 3.0, 300.0])
def test_forecasts_that_diverge_are_not_excused_as_chaos(growth):
    # x' = growth x² blows up from most of these starts, while the data stay where they are.
    system = qk.QuadraticSystem.from_coefficients(np.array([[0, 0, growth]]))
    starts = np.linspace(0.5, 1.5, 40)[:, None]
    targets = np.repeat(starts[:, None], 16, axis=1)
    steps, drives = np.full((40, 16, 4), 0.05), np.empty((40, 16, 4, 3, 0))
    windows = Windows(starts, steps, drives, targets, np.ones_like(targets))
    assert trimmed_root(window_errors(system, windows)) > 10 * hindcast._spread(system, windows)


class Scripted(Algorithm):
    """Keeps each start, reports the given misfits, and notes which classes are finished."""

    def __init__(self, **misfits):
        self.misfits, self.finished = misfits, []

    def _run(self, task, start):
        raise AssertionError("A race runs trials.")

    def _trial(self, task, start):
        name = task.kind.stability

        def finish(_):
            self.finished.append(name)
            return start

        return Trial(start, self.misfits[name], finish)


def finished(data, monkeypatch, **misfits):
    monkeypatch.setattr(choosing, "_is_unbeatable", lambda *_: False)
    script = Scripted(**{"global": misfits.pop("glob"), "conserved": 1.0, **misfits})
    solve(data, ConvexStart() >> script)
    return script.finished


def test_a_class_that_misses_short_windows_waits_for_those_that_fit_them(damped, monkeypatch):
    order = finished(damped[0], monkeypatch, glob=0.5, trapping=0.1, local=0.09, none=0.08)
    assert order[0] == "trapping"
    assert "conserved" not in order


def test_a_class_whose_trial_repeats_a_preferred_ones_is_not_finished(damped, monkeypatch):
    assert finished(damped[0], monkeypatch, glob=0.1, trapping=0.1, local=0.1, none=0.1) == [
        "global"
    ]
