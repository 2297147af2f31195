from dataclasses import replace

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import Algorithm, ConvexStart, RollOut, class_selection, ridges
from quadkeras.algorithms.task import Trained
from quadkeras.fitting.positive import Summed
from quadkeras.fitting.settings import Settings


def solve(data, algorithm=None, **options):
    return qk.solve(qk.Problem(data, **options), algorithm, progress=False)


@pytest.fixture(scope="module")
def onset(runs_of):
    """One noisy run from an unstable rest to a limit cycle, on which its last fifth lies."""

    def rhs(x, y, z):
        return [0.15 * x - y - x * z, x + 0.15 * y - y * z, 2 * (x * x + y * y - z) - 0.3 * x**3]

    times = np.arange(600) * 0.2
    return [runs_of(rhs, [[0.01, 0, 0]], times, noise) for noise in (0.02, 0)]


@pytest.mark.long
def test_auto_is_not_deceived_by_a_model_that_follows_only_the_limit_cycle(onset):
    solution = solve(onset[0])
    assert solution.certificate.kind == "trapping"
    # The first sample is mostly noise, but the start is not taken from it.
    assert solution.misfit < 0.1
    (about_the_cube,) = solution.warnings
    assert "they depend on x1" in about_the_cube
    x, times = onset[1].states[0], onset[1].times[0]
    assert solution.error(qk.Trajectories(x[80:200], times[80:200])) < 0.05


def test_a_named_class_that_follows_only_the_limit_cycle_says_so(onset):
    solution = solve(onset[0], stability="global")
    assert solution.misfit > 0.2
    assert any("misses its own training runs" in warning for warning in solution.warnings)


class Scripted(Algorithm):
    """Keeps each start, reports the given misfits, and notes which classes are finished."""

    def __init__(self, **misfits):
        self.misfits, self.finished = misfits, []

    def run(self, task, start):
        raise AssertionError("A selection runs the phases.")

    @property
    def _phases(self):
        def trial(task, fit):
            return replace(fit, trial=Trained(fit, fit, fit, fit, self.misfits[task.name]))

        def finish(task, fit):
            self.finished.append(task.name)
            return fit

        return trial, finish


def finished(data, monkeypatch, **misfits):
    monkeypatch.setattr(class_selection, "_is_unbeatable", lambda *_: False)
    script = Scripted(**{"global": misfits.pop("glob"), "conserved": 1.0, **misfits})
    solve(data, ConvexStart() >> script)
    return script.finished


def test_a_class_that_misses_short_windows_waits_for_those_that_fit_them(damped, monkeypatch):
    order = finished(damped[0], monkeypatch, glob=0.5, trapping=0.1, local=0.09, none=0.08)
    assert order[0] == "trapping"
    assert "conserved" not in order


def test_a_class_whose_trial_repeats_a_preferred_ones_is_not_finished(damped, monkeypatch):
    order = finished(damped[0], monkeypatch, glob=0.1, trapping=0.1, local=0.1, none=0.1)
    assert order == ["global"]


@pytest.mark.parametrize(("free", "between"), [(0.09, False), (0.05, True)])
def test_the_classes_between_are_tried_only_if_the_first_and_last_differ(
    runs_of, monkeypatch, free, between
):
    monkeypatch.setattr(class_selection, "_is_unbeatable", lambda *_: False)
    starts = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    data = runs_of(lambda x, y: [y - 0.2 * x, -x - 0.2 * y], starts, np.arange(200) / 10, 0.05)
    script = Scripted(**{"global": 0.1}, conserved=1.0, trapping=0.07, local=0.07, none=free)
    solve(data, (noting := Noting()) >> script)
    assert noting.tried[:2] == ["global", "none"]
    assert ("trapping" in noting.tried) == between


def test_rivals_are_compared_at_the_horizon_that_a_class_has_reached(damped):
    seen = []

    class Reaching(Algorithm):
        def run(self, task, start):
            fit = ConvexStart().run(task, start)
            racing = replace(task, rivals=[replace(fit, score=(0.9, 0.01))])
            for least in ([0.9, 0.01], [0.1, 0.01]):
                task.search.least = least
                seen.append(racing.useless_above)
            return fit

    solve(damped[0], Reaching(), stability="global")
    assert seen[:2] == pytest.approx([0.015, 1.35])


class Noting(Algorithm):
    def __init__(self):
        self.tried = []

    def run(self, task, start):
        self.tried.append(task.name)
        return ConvexStart().run(task, start)


@pytest.mark.parametrize("lossless", [True, False])
def test_a_wide_regression_rules_out_the_lossless_classes_only_where_none_fits(lossless):
    n, rng = 15, np.random.default_rng(0)
    J, S = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, n, n)) / n
    system = qk.QuadraticSystem(J - J.T - np.eye(n), S - lossless * S.swapaxes(0, 2))
    t, mix = np.linspace(0, 1, 20), np.eye(n) + 0.15 * rng.normal(size=(n, n))
    data = qk.Trajectories(list(system.simulate(0.7 * rng.normal(size=(100, n)), t) @ mix), t)
    solution = solve(data, (noting := Noting()) >> RollOut([2]))
    assert solution.misfit < 1e-3
    if lossless:
        assert solution.stability == "global"
    else:
        assert noting.tried[:2] == ["global", "local"]


def test_the_largest_models_skip_the_conserved_class_after_a_poor_global_one(monkeypatch):
    monkeypatch.setattr(Settings, "of", lambda _: Settings(thorough=False))
    monkeypatch.setattr(class_selection, "_slope_error", None)  # too dear at that size
    solve(qk.examples.lorenz(noise=0.0).train, (noting := Noting()) >> RollOut([2]))
    assert noting.tried[:2] == ["global", "trapping"]


class Failing(Algorithm):
    def __init__(self, *names, error=np.linalg.LinAlgError):
        self.names, self.error = names, error

    def run(self, task, start):
        if task.name in self.names:
            raise self.error("not definite")
        return ConvexStart().run(task, start)


def test_a_class_that_fails_numerically_is_dropped(damped):
    assert solve(damped[0], Failing("global")).stability == "trapping"


def test_a_later_failure_keeps_the_fit_so_far(damped):
    solution = solve(damped[0], ConvexStart() >> Failing("global"), stability="global")
    assert solution.misfit < 1e-4


def test_if_every_class_fails_the_error_says_why(damped):
    with pytest.raises(ValueError, match=r"No model could be fitted.*global: not definite"):
        solve(damped[0], Failing("global"), stability="global")


def test_a_mistake_is_not_taken_for_a_numerical_failure(damped):
    with pytest.raises(ValueError, match=r"^not definite$"):
        solve(damped[0], Failing("global", error=ValueError))


def fail(*_, **__):
    raise np.linalg.LinAlgError("it overflowed")


@pytest.mark.filterwarnings("ignore::scipy.integrate.ODEintWarning")  # pytest resets our filter
def test_the_default_fits_robertsons_kinetics():
    table = np.zeros((3, 10))
    table[:2, 1], table[:2, 8], table[1:, 7] = (-0.04, 0.04), (1e4, -1e4), (-3e7, 3e7)
    times = np.r_[0, np.logspace(-5, 4, 150)]
    x = qk.QuadraticSystem.from_coefficients(table).simulate([1, 0, 0], times, rtol=1e-10)
    data = qk.Trajectories(x, times)
    solution = qk.solve(qk.Problem(data), seed=0, progress=False)
    assert solution.error(data) < 0.05 and "ended early" not in str(solution)


@pytest.mark.parametrize(
    ("place", "options", "ends_early"),
    [
        ("algorithms.class_selection.unconstrained", {}, False),
        ("algorithms.positive.reweighed", {"stability": "positive"}, False),
        ("api.sparse.fit_convex", {"sparse": True}, False),
        ("algorithms.sparse.discovery._refit_to_runs", {"sparse": True}, False),
        ("algorithms.class_selection._is_unbeatable", {}, True),
    ],
)
def test_no_failure_beside_a_model_ends_the_fit(place, options, ends_early, monkeypatch):
    monkeypatch.setattr(f"quadkeras.{place}", fail)
    times = np.linspace(0, 5, 60)
    x = np.exp(-np.outer(times, [1, 3])) + 1e-3 * np.random.default_rng(0).normal(size=(60, 2))
    solution = qk.solve(qk.Problem(qk.Trajectories(x, times), **options), progress=False)
    assert ("ended early" in str(solution)) == ends_early
    assert ends_early or solution.misfit < 0.05


def test_a_large_model_keeps_its_first_ridge_if_the_others_fail(monkeypatch):
    monkeypatch.setattr(Settings, "of", lambda _: Settings(optimizer="krylov"))
    fit_in_frame = ridges._fit_in_frame
    tried = []

    def failing(task, ridge, frame, freedom):
        tried.append(ridge)
        return fit_in_frame(task, ridge, frame, freedom) if ridge == tried[0] else fail()

    monkeypatch.setattr(ridges, "_fit_in_frame", failing)
    times = np.linspace(0, 5, 60)
    x = np.exp(-np.outer(times, [1, 3])) + 1e-3 * np.random.default_rng(0).normal(size=(60, 2))
    solution = solve(qk.Trajectories(x, times), ConvexStart(), stability="none")
    assert tried[:3] == [1e-6, 1e-8, 1e-4]
    assert "ended early" not in str(solution)


def test_a_bounded_positive_fit_is_kept_if_the_one_with_signs_alone_fails():
    failed = []

    class OnlyBounded(Algorithm):
        def run(self, task, start):
            if not isinstance(task.constraints, Summed):
                failed.append(task.name)
                fail()
            return ConvexStart().run(task, start)

    times = np.linspace(0, 1, 60)
    blowing_up = 1 / (1.1 - times[:, None])
    solution = solve(qk.Trajectories(blowing_up, times), OnlyBounded(), stability="positive")
    assert failed == ["positive"]
    assert "ended early" not in str(solution)
    assert solution.certificate.level is not None
