"""Fit a stable and an unconstrained model to Burgers' equation, and compare them."""

import struct
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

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
    import numpy as np

    paths = model, export, growth, forecast = [args.output / name for name in _FILES]
    check_folder(export, is_export)
    check_file(model)
    check_file(growth, _is_figure)
    check_file(forecast, _is_figure)

    tell(args, "Simulating Burgers' equation")
    example = qk.examples.burgers_dirichlet(amplitude=10)
    train, test = example.train, example.test
    times, truth = test.times[0], test.states[0]
    size = max(np.linalg.norm(run, axis=1).max() for run in train.states)
    starts = np.array([run[0] for run in test.states])
    starts = np.concatenate([starts, -starts])
    starts *= _FAR * size / np.linalg.norm(starts, axis=1, keepdims=True)

    solutions, panels, fields, rows = {}, {}, {}, []
    for stability, label in _MODELS.items():
        tell(args, f"Fitting the {label} model")
        problem = qk.Problem(train, stability=stability, basis=qk.POD(_RANK))
        # On clean, dense data like these, roll-out training has next to nothing to add.
        solution = solutions[stability] = qk.solve(
            problem, qk.algorithms.ConvexStart(), seed=args.seed, progress=not args.quiet
        )
        runs = [_as_far_as_it_goes(solution, start, times[-1]) for start in starts]
        lost = sum(int(t[-1] < times[-1]) for t, _ in runs)
        error = _test_error(solution, test)
        panels[f"{label.capitalize()}: {lost} of {len(runs)} far starts blow up"] = runs
        rows.append(
            f"{label:<17}{error:<#12.3g}{f'{lost} of {len(runs)}':<25}{solution.certificate.kind}"
        )
        fields[stability] = {**solution.summary(), "test_error": error, "blown_up": lost}

    tell(args, "Writing the model and the figures")
    stable = solutions["global"]
    floor = np.mean(
        [
            np.linalg.norm(x - stable.decode(stable.encode(x))) / np.linalg.norm(x)
            for x in test.states
        ]
    )
    stable.save(model)
    stable.export(export)
    with atomic_file(growth, _is_figure) as draft:
        figure = qk.plots.growth(panels, until=times[-1], data_size=size)
        figure.suptitle(f"Two models of Burgers' equation, started at {_FAR} times the data's size")
        figure.axes[0].set_xscale("symlog", linthresh=1e-3)
        figure.axes[0].set_xlim(0, times[-1])
        figure.savefig(draft, metadata={"Software": _MARK})
    with atomic_file(forecast, _is_figure) as draft:
        figure = qk.plots.forecast(times, truth, stable.simulate(truth[0], times))
        figure.savefig(draft, metadata={"Software": _MARK})

    text = [
        f"Burgers' equation on {train.n_states} points, reduced to {_RANK} states. "
        f"{len(train)} runs to fit, {len(test)} to test.",
        "",
        f"{'model':<17}{'test error':<12}{'far starts that blow up':<25}proof",
        *rows,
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
    return Result(
        "\n".join(text),
        {"models": fields, "floor": floor, "far_starts": len(starts), "output": str(args.output)},
    )


def _is_figure(file: Path) -> bool:
    """Whether an earlier demo drew this PNG file."""
    start = first_bytes(file)
    if _MARK.encode() in start:
        return True
    if file.name not in _UNMARKED or not is_export(file.with_name("burgers")):
        return False
    return b"IHDR" + struct.pack(">II", *_UNMARKED[file.name]) in start


def _test_error(solution: "Solution", test: "Trajectories") -> float:
    try:
        return solution.error(test)
    except qk.SimulationError:
        return float("inf")


def _as_far_as_it_goes(solution: "Solution", start: "Array", end: float) -> tuple["Array", "Array"]:
    """The run to `end`, or to just before it blows up."""
    import numpy as np

    times = end * np.append(0, np.geomspace(1e-5, 1, 400))
    try:
        return times, solution.simulate(start, times)
    except qk.SimulationError as error:
        if not error.diverged:
            raise
        closing = error.time * (1 - np.geomspace(0.1, 1e-3, 100))
        times = np.append(times[times < closing[0]], closing)
        return times, solution.simulate(start, times)
