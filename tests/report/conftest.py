import os
import shutil
import warnings
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import quadkeras as qk
from quadkeras.algorithms import ConvexStart
from quadkeras.api.problem import STABILITIES

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if path is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("No Chromium is on the PATH. Install one, as with: apt-get install chromium")
    from playwright.sync_api import sync_playwright

    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    with sync_playwright() as playwright:
        # Playwright passes --no-sandbox unless asked not to, and only root needs that.
        opened = playwright.chromium.launch(executable_path=path, chromium_sandbox=not as_root)
        yield opened
        opened.close()


@pytest.fixture(scope="session")
def awkward():
    return [
        "<script>alert(1)</script>", "a&b", "T_in [°C]", "50%", "$x$", r"\alpha", "x^2", "=SUM(A1)",
        '"a", \'b\'', "two\nlines", "温度", "עברית", "1e5", "long" * 30,
    ]  # fmt: skip


@pytest.fixture(scope="session")
def pages(tmp_path_factory, damped, runs_of, awkward, plant):
    """For each kind of model: its page, made on first use, with the solution and the data."""
    folder, data, t = tmp_path_factory.mktemp("pages"), damped[0], np.linspace(0, 4, 81)
    rng = np.random.default_rng(0)

    def fit(data, **options):
        return qk.solve(qk.Problem(data, **options), ConvexStart(), progress=False)

    def plain(table, stability="none", **options):
        system = qk.QuadraticSystem.from_coefficients(table)
        model = qk.build_model(system.n, stability=stability, **options)
        model.operators.assign(system)
        return qk.Solution(model)

    def named():
        rates = np.linspace(0.2, 3, len(awkward))
        states = [rng.normal(size=len(rates)) * np.exp(-t[:, None] * rates) for _ in range(2)]
        table = np.zeros((len(rates), 120))
        table[:, 1:15] = -np.diag(rates)
        return plain(table, names=awkward), qk.Trajectories(states, t, names=awkward)

    def sparse():
        noisy = [x + 1e-3 * rng.normal(size=x.shape) for x in data.states[:4]]
        noisy[0][5:9, 1] = np.nan
        return fit(qk.Trajectories(noisy, data.times[:4], names=awkward[:3]), sparse=True), None

    def lifted():
        swing = runs_of(lambda a, w: [w, -np.sin(a) - 0.3 * w], [[1, 0], [2, 0], [-1, 1]], t)
        lift = qk.Lift("sin", states=0) >> qk.Lift("cos", states=0)
        return fit(swing, basis=lift, stability="none"), swing

    def driven():
        def runs(ks, size):
            u = [size * np.sin(k * t) for k in ks]
            x = [
                solve_ivp(
                    lambda s, x, k=k: size * np.sin(k * s) - k * x, (0, 4), [1], t_eval=t, rtol=1e-8
                ).y.T
                for k in ks
            ]
            return qk.Trajectories(
                x, t, inputs=u, parameters=ks, input_names=["<u>"], parameter_names=["k&"]
            )

        return fit(runs([1, 2, 3], 1), stability="global"), runs([2, 5], 3)

    def retrained():
        solution = fit(data, stability="global")
        system = solution.model.operators.system()
        solution.model.operators.assign(
            qk.QuadraticSystem(2 * system.A, system.H, system.B, Q=system.Q, center=system.center)
        )
        return solution, None

    def field():
        modes = np.linalg.qr(rng.normal(size=(400, 3))).Q.T
        wide = qk.Trajectories([x @ modes for x in data.states], data.times)
        return fit(wide, basis=qk.POD(3), stability="global"), wide

    def rank_100():
        model = qk.build_model(100, stability="global", basis=np.eye(300, 100), seed=0)
        return qk.Solution(model), None

    logistic = qk.Trajectories(1 / (1 + 9 * np.exp(-t)), t)
    cycle = runs_of(lambda x, y: [y, -x], [[1, 0], [0, 2]], t)
    makers = {
        **{c: lambda c=c: (fit(data, stability=c), None) for c in STABILITIES},
        "positive": lambda: (fit(logistic, stability="positive"), logistic),
        "guarded": lambda: (qk.guard(plain([[1.0, 0, 1]]), logistic), logistic),
        "guarded, driven": lambda: (qk.guard((made := driven())[0], made[1][0]), made[1]),
        "one state": lambda: (fit(logistic), logistic),
        "cycle": lambda: (fit(cycle, stability="conserved"), None),
        "not held out": lambda: (
            fit(qk.Trajectories(np.exp(-t[:9]), t[:9]), stability="global"),
            None,
        ),
        "diverging": lambda: (plain([[1.0, 0, 1]]), logistic),
        "small basin": lambda: (plain([[0, -1.0, 20]]), logistic),
        "plain": lambda: (qk.Solution(qk.build_model(3, stability="trapping", seed=0)), None),
        "hidden": lambda: plant,
        "rank 100": rank_100,
        **{f.__name__: f for f in (named, sparse, lifted, driven, retrained, field)},
    }

    @cache
    def page(kind):
        solution, given = (qk.load(ROOT / kind), None) if "/" in kind else makers[kind]()
        path = folder / f"{Path(kind).stem}.html"
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            solution.report(path, given)
        return SimpleNamespace(
            path=path, solution=solution, data=given, html=path.read_text("utf-8")
        )

    return page
