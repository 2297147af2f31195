from dataclasses import replace

import numpy as np

import quadkeras as qk
from quadkeras.algorithms import ConvexStart
from quadkeras.api import solving


class PoorAtFullRank(ConvexStart):
    def run(self, task, start):
        ridge = 1e6 if task.training.layout.n == 4 else None
        fit = ConvexStart(ridge).run(task, None)
        return replace(fit, settled=True)


def test_a_poor_fit_falls_back_on_the_leading_modes(damped, monkeypatch):
    rng = np.random.default_rng(0)
    modes = np.linalg.qr(rng.normal(size=(8, 4))).Q.T
    fields = [np.c_[x, 1e-3 * x[:, :1] ** 3] @ modes for x in damped[0].states]
    data = qk.Trajectories(fields, damped[0].times)
    monkeypatch.setattr(solving, "ConvexStart", PoorAtFullRank)
    solution = qk.solve(qk.Problem(data, stability="global", basis=qk.POD(4)), progress=False)
    assert "Only the first 3 of the 4 modes move" in str(solution)
    assert solution.system.n == 4 and solution.certificate.kind == "global"
    assert solution.misfit < 0.01
