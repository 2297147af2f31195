from dataclasses import replace

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import ConvexStart, MultipleShooting, RollOut
from quadkeras.api import solving


class PoorAtFullRank(ConvexStart):
    def run(self, task, start):
        ridge = 1e6 if task.training.layout.n == 4 else None
        fit = ConvexStart(ridge).run(task, None)
        return replace(fit, settled=True)


class FailingBelowFullRank(PoorAtFullRank):
    def run(self, task, start):
        if task.training.layout.n < 4:
            raise np.linalg.LinAlgError("singular")
        return super().run(task, start)


def start_default_with(start, monkeypatch):
    """Only the default algorithm tries fewer modes, so `start` must become a part of it."""
    monkeypatch.setattr(solving, "DEFAULT", start >> MultipleShooting() >> RollOut())


def solved_by(start, runs, monkeypatch):
    rng = np.random.default_rng(0)
    modes = np.linalg.qr(rng.normal(size=(8, 4))).Q.T
    fields = [np.c_[x, 1e-3 * x[:, :1] ** 3] @ modes for x in runs.states]
    problem = qk.Problem(qk.Trajectories(fields, runs.times), stability="global", basis=qk.POD(4))
    start_default_with(start(), monkeypatch)
    return qk.solve(problem, progress=False)


def test_a_failure_in_fewer_modes_keeps_the_fit_of_all(damped, monkeypatch):
    solution = solved_by(FailingBelowFullRank, damped[0], monkeypatch)
    assert "modes move" not in str(solution) and solution.certificate.kind == "global"


def test_a_poor_fit_falls_back_on_the_leading_modes(damped, monkeypatch):
    solution = solved_by(PoorAtFullRank, damped[0], monkeypatch)
    assert "Only the first 3 of the 4 modes move" in str(solution)
    assert solution.system.n == 4 and solution.certificate.kind == "global"
    assert solution.misfit < 0.01


@pytest.mark.parametrize(
    ("error", "decay", "tried"),
    [(0.1, 0.7, [16, 12]), (0.9, 0.45, [16, 10]), (0.9, 0.8, [16, 10, 12])],
)
def test_many_modes_are_tried_only_where_detail_is_lacking(error, decay, tried, monkeypatch):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 40)
    sizes, rates = np.r_[decay ** np.arange(12), np.full(4, 1e-5)], np.linspace(0.5, 2, 16)
    runs = [sizes * x * np.exp(-np.outer(t, rates)) for x in rng.normal(size=(30, 16))]
    ranks = []

    class RatedAtFullRank(ConvexStart):
        def run(self, task, start):
            ranks.append(task.training.layout.n)
            fit = replace(ConvexStart(1e-8).run(task, None), settled=True)
            return replace(fit, score=(error,)) if ranks[-1] == 16 else fit

    start_default_with(RatedAtFullRank(), monkeypatch)
    problem = qk.Problem(qk.Trajectories(runs, t), stability="local", basis=qk.POD(16))
    solution = qk.solve(problem, progress=False)
    assert ranks == tried
    assert f"Only the first {tried[-1]} of the 16 modes move" in " ".join(str(solution).split())
