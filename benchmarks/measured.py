"""Hidden states on measured records and simulated plants, beside a linear model and jax-sysid.

The parts:
    peers     the errors of a linear subspace model and of jax-sysid alone
    accuracy  those, and the errors and proofs of the defaults with hidden="auto"
    speed     the time of a fit against jax-sysid's, on the public records
    length    time and memory as Silverbox's training run grows

`records.py` lists the files that the data folder must hold.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import cache
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from common import Targets, timed_solve
from numpy.lib.stride_tricks import sliding_window_view
from plants import PLANTS
from records import RECORDS
from scipy.signal import dlsim

import quadkeras as qk

PARTS = ("peers", "accuracy", "speed", "length")


@cache
def load(folder, name, samples=None):
    """A record or a plant, with at most `samples` in each training run."""
    record = RECORDS[name](folder) if name in RECORDS else PLANTS[name]()
    train = record.train
    cut = qk.Trajectories(
        [x[:samples] for x in train.states],
        [t[:samples] for t in train.times],
        inputs=train.inputs and list(train.inputs),
    )
    return replace(record, train=cut)


class Sampled:
    """A record as the peers need it: standardised, and all at the training runs' step.

    Attributes:
        train: `(y, u)` for each run. Without inputs, `u` is one column of zeros.
        test: the same, but `y` is only the past.
    """

    def __init__(self, record):
        self.record, self.step = record, np.median(np.diff(record.train.times[0]))
        train, test = self._runs(record.train), self._runs(record.test)
        y, u = (np.concatenate([run[k] for run in train]) for k in (1, 2))
        self.mean, self.scale = y.mean(axis=0), y.std(axis=0)

        def standard(_, outputs, inputs):
            spread = np.maximum(u.std(axis=0), 1e-300)
            return (outputs - self.mean) / self.scale, (inputs - u.mean(axis=0)) / spread

        self.train, self.grids = [standard(*run) for run in train], [run[0] for run in test]
        self.test = [
            standard(grid, outputs[grid <= t[record.past - 1]], inputs)
            for (grid, outputs, inputs), t in zip(test, record.test.times, strict=True)
        ]

    def scores(self, forecasts):
        runs = zip(self.record.test.times, self.grids, forecasts, strict=True)
        return self.record.scores(
            [self.mean + self.scale * resampled(t, grid, np.array(y)) for t, grid, y in runs]
        )

    def _runs(self, data):
        runs = []
        for k, (x, t) in enumerate(zip(data.states, data.times, strict=True)):
            # Dividing each interval keeps the jumps of held inputs on the grid.
            parts = max(round(np.median(np.diff(t)) / self.step), 1)
            grid = np.interp(np.arange(parts * (len(t) - 1) + 1) / parts, np.arange(len(t)), t)
            u = data.inputs[k](grid) if data.inputs else np.zeros((len(grid), 1))
            runs.append((grid, resampled(grid, t, x), u))
        return runs


def resampled(new, old, values):
    return np.stack([np.interp(new, old, column) for column in values.T], axis=1)


def subspace_models(runs, rows, orders):
    """N4SID's `(A, B, C, D)` of each order, from `rows` samples of past and of future.

    The libraries' versions are left aside, since these fits need several runs, and no inputs.
    """

    def hankel(values):
        return sliding_window_view(values, 2 * rows, axis=0).transpose(0, 2, 1)

    def flat(blocks):
        return blocks.reshape(len(blocks), -1)

    y, u = (np.concatenate([hankel(run[k]) for run in runs]) for k in range(2))
    past = np.hstack([flat(y[:, :rows]), flat(u[:, :rows])])
    # The future outputs that the past explains, apart from what future inputs do.
    gain = np.linalg.lstsq(np.hstack([past, flat(u[:, rows:])]), flat(y[:, rows:]))[0]
    states = np.linalg.svd(past @ gain[: past.shape[1]], full_matrices=False)[0]
    states *= np.sqrt(len(states))
    ends = np.cumsum([len(run[0]) - 2 * rows + 1 for run in runs]) - 1
    now = np.setdiff1d(np.arange(len(states)), ends)
    for n in (n for n in orders if n <= states.shape[1]):
        x = states[:, :n]
        M = np.linalg.lstsq(np.c_[x[now], u[now, rows]], np.c_[x[now + 1], y[now, rows]])[0].T
        yield M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]


def linear_forecast(model, past, u):
    """The outputs under `u`, from the start that fits `past` best."""
    A, _, C, _ = model
    forced = dlsim((*model, 1), u[: len(past)])[1]
    seen = np.concatenate([C @ np.linalg.matrix_power(A, k) for k in range(len(past))])
    # The cut-off keeps a barely visible mode from taking a huge start.
    start = np.linalg.lstsq(seen, (past - forced).ravel(), rcond=1e-3)[0]
    return dlsim((*model, 1), u, x0=start)[1]


def linear_peer(record):
    """The order and the test errors of the subspace model that forecasts held-out ends best."""
    data = Sampled(record)

    def with_constant(runs):
        return [(y, np.c_[u, np.ones(len(u))]) for y, u in runs]

    train = with_constant(data.train)
    early = [(y[: 3 * len(y) // 4], u[: 3 * len(y) // 4]) for y, u in train]
    late = [(y[3 * len(y) // 4 :], u[3 * len(y) // 4 :]) for y, u in train]
    ranked, past = [], record.past
    for rows in (5, 10, 20, 40):
        for model in subspace_models(early, rows, range(1, 9)):
            with np.errstate(all="ignore"):
                misses = [(linear_forecast(model, y[:past], u) - y)[past:] for y, u in late]
                error = np.mean(np.concatenate(misses) ** 2)
            ranked.append((error if np.isfinite(error) else np.inf, len(model[0]), rows))
    # A refit that turns unstable would be a straw man, so the next best then takes its place.
    refits = (next(subspace_models(train, rows, [n])) for _, n, rows in sorted(ranked))
    model = next(m for m in refits if abs(np.linalg.eigvals(m[0])).max() < 1.001)
    forecasts = [linear_forecast(model, y, u) for y, u in with_constant(data.test)]
    return len(model[0]), data.scores(forecasts)


@cache
def jax_peer(python, folder, name, samples, seed):
    """The test errors of jax-sysid at the record's order, and the seconds of its fit."""
    return outside_peer(python, "jax_sysid_peer.py", load(folder, name, samples), seed)


def outside_peer(python, script, record, seed):
    """The test errors and the seconds of a peer whose `script` needs another environment."""
    data = Sampled(record)
    job = {"train": data.train, "test": data.test, "order": record.order, "seed": seed}
    with tempfile.TemporaryDirectory() as scratch:
        asked, answered = Path(scratch, "job.json"), Path(scratch, "answer.json")
        asked.write_text(json.dumps(job, default=np.ndarray.tolist))
        command = [python, Path(__file__).with_name(script), asked, answered]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"{script} failed:\n{done.stderr}")
        answer = json.loads(answered.read_text())
    return data.scores(answer["forecasts"]), answer["seconds"]


def forecasts(solution, record):
    test = record.test
    for k, (x, t) in enumerate(zip(test.states, test.times, strict=True)):
        try:
            yield solution.forecast(x[: record.past], t, inputs=test.inputs and test.inputs[k])
        except qk.SimulationError:
            yield np.full_like(x, np.inf)


def listed(errors):
    return ", ".join(f"{error:.3g}" for error in errors)


def peers(options, name):
    """Print the peers' errors, and give the linear model's."""
    record = load(options.folder, name, options.samples)
    order, linear = linear_peer(record)
    print(f"{name}, {record.measure.__name__} on each test")
    if record.floor:
        print(f"  noise alone: {listed(record.floor)}")
    print(f"  linear, {order} states: {listed(linear)}", flush=True)
    for seed in options.seeds if options.peer_python else ():
        errors, seconds = jax_peer(options.peer_python, options.folder, name, options.samples, seed)
        print(f"  jax-sysid, seed {seed}: {listed(errors)}; {seconds:.0f} s", flush=True)
    return linear


def accuracy(options, name, targets):
    record, linear = load(options.folder, name, options.samples), peers(options, name)
    errors, kinds = [], []
    for seed in options.seeds:
        solution, seconds = timed_solve(qk.Problem(record.train, hidden="auto"), seed=seed)
        errors.append(record.scores(forecasts(solution, record)))
        kinds.append(solution.certificate.kind)
        print(
            f"  quadkeras, seed {seed}: {listed(errors[-1])}; {solution.system.n} states, "
            f"proof {kinds[-1]}, {seconds:.0f} s",
            flush=True,
        )
    # The plants have no published figure, but no result may be much worse than a linear model.
    median, limits = np.median(errors, axis=0), record.targets or 1.2 * linear
    targets.check(
        f"{name}: median of {len(errors)} seeds {listed(median)} (at most {listed(limits)})",
        bool(np.isfinite(median).all() and (median <= limits).all()),
    )
    if record.worst:
        worst = np.max(errors)
        targets.check(
            f"{name}: worst seed {worst:.3g} (at most {record.worst})", worst <= record.worst
        )
    proven = sum(kind in ("global", "trapping") for kind in kinds)
    targets.check(
        f"{name}: {proven} of {len(kinds)} proofs are global or trapping", proven == len(kinds)
    )


def fit_here(folder, name, samples, auto, seed):
    """Print the seconds of one fit, and this process's peak resident gigabytes."""
    record = load(folder, name, samples)
    hidden = "auto" if auto else record.order - record.train.n_states
    _, seconds = timed_solve(qk.Problem(record.train, hidden=hidden), seed=seed)
    # Unlike getrusage, this peak does not start from the parent's.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps([seconds, int(peak) * 1024 / 1e9]))


def fit_apart(options, name, samples, *, auto):
    """`fit_here` in a new process, which like the peer's has compiled nothing yet."""
    job = json.dumps([name, samples, auto, options.seeds[0]])
    command = [sys.executable, __file__, options.folder, "--fit", job]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def speed(options, name, targets):
    _, peer = jax_peer(options.peer_python, options.folder, name, options.samples, options.seeds[0])
    for label, auto, limit in (("order given", False, 1), ('"auto"', True, 5)):
        seconds, _ = fit_apart(options, name, options.samples, auto=auto)
        targets.check(
            f"{name}, {label}: {seconds:.1f} s, {seconds / peer:.2f} times jax-sysid's "
            f"{peer:.1f} s (at most {limit})",
            seconds <= limit * peer,
        )


def length(options, targets):
    whole = len(load(options.folder, "silverbox", options.samples).train.times[0])
    sizes = whole // 16, whole // 4, whole
    for label, auto in (("order given", False), ('"auto"', True)):
        fits = [(size, *fit_apart(options, "silverbox", size, auto=auto)) for size in sizes]
        # Half as much again as linear allows for a different number of iterations.
        for (few, before, _), (many, after, _) in pairwise(fits):
            targets.check(
                f"silverbox, {label}: {before:.1f} s for {few} samples, {after:.1f} s for {many}, "
                f"{after / before:.1f} times as long (at most 6)",
                after <= 6 * before,
            )
        peak = max(gigabytes for *_, gigabytes in fits)
        targets.check(f"silverbox, {label}: {peak:.2f} GB at the peak (under 2)", peak < 2)


def main():
    names = [*RECORDS, *PLANTS]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="the folder of the public records")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[1:])
    parser.add_argument("--records", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--samples", type=int, help="train on only so many samples of each run")
    parser.add_argument("--peer-python", help="the Python of an environment with jax-sysid 1.1")
    parser.add_argument("--fit", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.fit:
        return fit_here(options.folder, *options.fit)
    targets = Targets()
    if "speed" in options.parts and not options.peer_python:
        targets.check("speed: not measured, for want of --peer-python", False)
    for part, name in product(options.parts, options.records):
        if part == "peers":
            peers(options, name)
        elif part == "accuracy":
            accuracy(options, name, targets)
        elif part == "speed" and name in RECORDS and options.peer_python:
            speed(options, name, targets)
        elif part == "length" and name == "silverbox":
            length(options, targets)
    return targets.finish()


if __name__ == "__main__":
    main()
