"""Fit a stable and an unconstrained model to Burgers' equation, and compare them."""

import struct
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import quadkeras as qk
from quadkeras.cli.arguments import add_seed
from quadkeras.cli.output import Result, tell
from quadkeras.export.formats import is_export
from quadkeras.utils.files import atomic_file, check_file, check_folder
from quadkeras.utils.marks import first_bytes

if TYPE_CHECKING:
    from quadkeras.api.solution import Solution
    from quadkeras.data import Trajectories
    from quadkeras.utils.typing import Array

_RANK = 20
# The far starts lie at this many times the data's size.
_FAR = 30
_MODELS = {"none": "unconstrained", "global": "globally stable"}
_FILES = {
    "burgers.keras": "the stable model",
    "burgers": "the same as a SavedModel",
    "stability.png": "both models from the far starts",
    "forecast.png": "the stable model on a test run",
}
_MARK = "quadkeras demo"
# The widths and heights of the figures of release 0.1, which have no mark.
_UNMARKED = {"stability.png": (1128, 528), "forecast.png": (960, 1008)}


@dataclass(frozen=True)
class _Outcome:
    """A fitted model, and how it does on the test runs and from the far starts.

    Attributes:
        far_runs: the times and the states from each far start.
        blown_up: how many of those runs blow up.
    """

    label: str
    solution: "Solution"
    test_error: float
    far_runs: list[tuple["Array", "Array"]]
    blown_up: int

    @property
    def tally(self) -> str:
        return f"{self.blown_up} of {len(self.far_runs)}"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("quadkeras-demo"),
        metavar="FOLDER",
        help="where to write the model and figures (default: quadkeras-demo)",
    )
    add_seed(parser)


def run(args: Namespace) -> Result:
    paths = [args.output / name for name in _FILES]
    model_path, export_path, growth_path, forecast_path = paths
    check_folder(export_path, is_export)
    check_file(model_path)
    check_file(growth_path, _is_figure)
    check_file(forecast_path, _is_figure)

    tell(args, "Simulating Burgers' equation")
    example = qk.examples.burgers_dirichlet(amplitude=10)
    train = example.train
    test = example.test
    data_size = _largest_norm(train)
    starts = _far_starts(test, data_size)

    outcomes = {}
    for stability, label in _MODELS.items():
        tell(args, f"Fitting the {label} model")
        problem = qk.Problem(train, stability=stability, basis=qk.POD(_RANK))
        # On clean, dense data like these, roll-out training has next to nothing to add.
        algorithm = qk.algorithms.ConvexStart()
        solution = qk.solve(problem, algorithm, seed=args.seed, progress=not args.quiet)
        outcomes[stability] = _evaluate(label, solution, test, starts)
    models = {stability: _fields(outcome) for stability, outcome in outcomes.items()}

    tell(args, "Writing the model and the figures")
    stable = outcomes["global"].solution
    floor = _projection_error(stable, test)
    stable.save(model_path)
    stable.export(export_path)
    _draw_growth(growth_path, outcomes, test.times[0][-1], data_size)
    _draw_forecast(forecast_path, stable, test)

    lines = [
        f"Burgers' equation on {train.n_states} points, reduced to {_RANK} states. "
        f"{len(train)} runs to fit, {len(test)} to test.",
        "",
        *_comparison(outcomes),
        "",
        f"No model in this basis can have a test error below {floor:.3g}.",
        f"The far starts are the test runs' and their negatives, at {_FAR} times the data's size.",
        "",
        str(stable.certificate),
        "",
        'For a proof on any data of your own, fit with stability="bounded":',
        "  quadkeras fit FILE --stability bounded -o model.keras",
        "",
        *(f"Wrote {path}: {_FILES[path.name]}" for path in paths),
    ]
    fields = {
        "models": models,
        "floor": floor,
        "far_starts": len(starts),
        "output": str(args.output),
    }
    return Result("\n".join(lines), fields)


def _largest_norm(data: "Trajectories") -> float:
    import numpy as np  # It would slow `--help`.

    return max(np.linalg.norm(run, axis=1).max() for run in data.states)


def _far_starts(test: "Trajectories", data_size: float) -> "Array":
    """The test runs' first states and their negatives, scaled to lie far outside the data."""
    import numpy as np

    first_states = np.array([run[0] for run in test.states])
    starts = np.concatenate([first_states, -first_states])
    starts *= _FAR * data_size / np.linalg.norm(starts, axis=1, keepdims=True)
    return starts


def _evaluate(label: str, solution: "Solution", test: "Trajectories", starts: "Array") -> _Outcome:
    """Run a model from the far `starts`, and score it on the test runs."""
    end = test.times[0][-1]
    far_runs = [_as_far_as_it_goes(solution, start, end) for start in starts]
    ended_early = [times for times, _ in far_runs if times[-1] < end]
    return _Outcome(label, solution, _test_error(solution, test), far_runs, len(ended_early))


def _projection_error(solution: "Solution", test: "Trajectories") -> float:
    """The test runs' mean relative error in the basis alone, which no model in it can beat."""
    import numpy as np

    errors = []
    for x in test.states:
        projected = solution.decode(solution.encode(x))
        errors.append(np.linalg.norm(x - projected) / np.linalg.norm(x))
    return float(np.mean(errors))


def _fields(outcome: _Outcome) -> dict[str, Any]:
    """One model's part of the JSON result."""
    summary = outcome.solution.summary()
    return {**summary, "test_error": outcome.test_error, "blown_up": outcome.blown_up}


def _comparison(outcomes: dict[str, _Outcome]) -> list[str]:
    """The lines of a table with a row for each model."""
    lines = [f"{'model':<17}{'test error':<12}{'far starts that blow up':<25}proof"]
    for outcome in outcomes.values():
        proof = outcome.solution.certificate.kind
        lines.append(f"{outcome.label:<17}{outcome.test_error:<#12.3g}{outcome.tally:<25}{proof}")
    return lines


def _draw_growth(path: Path, outcomes: dict[str, _Outcome], end: float, data_size: float) -> None:
    """Draw the runs from the far starts, with a panel for each model."""
    panels = {}
    for outcome in outcomes.values():
        title = f"{outcome.label.capitalize()}: {outcome.tally} far starts blow up"
        panels[title] = outcome.far_runs
    with atomic_file(path, _is_figure) as temporary:
        figure = qk.plots.growth(panels, until=end, data_size=data_size)
        figure.suptitle(f"Two models of Burgers' equation, started at {_FAR} times the data's size")
        figure.axes[0].set_xscale("symlog", linthresh=1e-3)
        figure.axes[0].set_xlim(0, end)
        figure.savefig(temporary, metadata={"Software": _MARK})


def _draw_forecast(path: Path, solution: "Solution", test: "Trajectories") -> None:
    """Draw the first test run beside the model's forecast of it."""
    times = test.times[0]
    truth = test.states[0]
    with atomic_file(path, _is_figure) as temporary:
        figure = qk.plots.forecast(times, truth, solution.simulate(truth[0], times))
        figure.savefig(temporary, metadata={"Software": _MARK})


def _is_figure(file: Path) -> bool:
    """Whether an earlier demo drew this PNG file."""
    start = first_bytes(file)
    if _MARK.encode() in start:
        return True
    if file.name not in _UNMARKED or not is_export(file.with_name("burgers")):
        return False
    width, height = _UNMARKED[file.name]
    png_header = b"IHDR" + struct.pack(">II", width, height)
    return png_header in start


def _test_error(solution: "Solution", test: "Trajectories") -> float:
    try:
        return solution.error(test)
    except qk.SimulationError:
        return float("inf")


def _as_far_as_it_goes(solution: "Solution", start: "Array", end: float) -> tuple["Array", "Array"]:
    """Simulate to `end`, or to just before the run blows up, and return the times and states."""
    import numpy as np

    times = end * np.append(0, np.geomspace(1e-5, 1, 400))
    try:
        return times, solution.simulate(start, times)
    except qk.SimulationError as error:
        if not error.diverged:
            raise
        # These times crowd towards the blow-up, so that the figure shows the steep rise.
        approach = error.time * (1 - np.geomspace(0.1, 1e-3, 100))
        times = np.append(times[times < approach[0]], approach)
        return times, solution.simulate(start, times)
