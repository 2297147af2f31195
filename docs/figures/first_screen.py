"""Draw the README's picture: `python docs/figures/first_screen.py`."""

from contextlib import suppress
from itertools import pairwise, product
from pathlib import Path

import numpy as np

import quadkeras as qk
from quadkeras.plots.figure import ALARM, DATA, MODEL, new_figure

lorenz = qk.examples.lorenz(noise=1.0)
solution = qk.solve(qk.Problem.auto(lorenz.train))
unconstrained = qk.solve(qk.Problem(lorenz.train, stability="none"), qk.algorithms.ConvexStart())

figure = new_figure(9, 3)
near, far = figure.subplots(1, 2)
times = 0.01 * np.arange(900)
truth = lorenz.system.simulate([-8.0, 7.0, 27.0], times)
measured = truth + np.random.default_rng(0).normal(size=truth.shape)
draws = solution.ensemble(measured[:100], times)
near.plot(times, measured[:, 0], ".", color=DATA, markersize=2, label="a new run")
near.plot(
    times, solution.forecast(measured[:100], times)[:, 0], color=MODEL, lw=1, label="forecast"
)
low, high = np.quantile(draws[..., 0], [0.05, 0.95], axis=0)
near.fill_between(times, low, high, color=MODEL, alpha=0.2, lw=0, label="90% band")
near.set(title="A forecast from t = 1 on", xlabel="t", ylabel="x", ylim=(-24, 34))


def sizes_until_blow_up(model: qk.Solution, state: np.ndarray, times: np.ndarray) -> list[float]:
    """The state's size at each of the times, for as long as it can be simulated."""
    sizes = [float(np.linalg.norm(state))]
    with suppress(qk.SimulationError):
        for interval in pairwise(times):
            state = model.simulate(state, interval)[-1]
            sizes.append(float(np.linalg.norm(state)))
            if sizes[-1] > 1e6:
                break
    return sizes


times = np.geomspace(1e-3, 5, 300)
for model, colour, label in (
    (unconstrained, ALARM, "least squares"),
    (solution, MODEL, "quadkeras"),
):
    for corner in product([-1000.0, 1000.0], repeat=3):
        sizes = sizes_until_blow_up(model, np.array(corner), times)
        (line,) = far.loglog(times[: len(sizes)], sizes, color=colour, lw=1)
    line.set_label(label)
far.set(
    title="Eight starts far from the data", xlabel="t", ylabel="size of the state", ylim=(5, 1e5)
)

for panel, columns in ((near, 3), (far, 1)):
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False, loc="upper left", ncols=columns, fontsize=9)
figure.savefig(Path(__file__).with_suffix(".png"), metadata={"Software": None})
