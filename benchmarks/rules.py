"""Switch off each rule that steers a default fit, and see what it was worth.

    python benchmarks/rules.py [--data FOLDER] [--log FILE] [RULE ...]

Each problem is fitted once with all the rules, which shows where each one fires. Then each rule is
patched out in turn, and some of those problems are fitted again. The result is docs/rules.md's
table. `records.py` lists the files of the data folder.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import qk
from rules_problems import WORST, problems

from quadkeras.algorithms import (
    class_selection,
    convex,
    hidden_states,
    lower_ranks,
    rollout,
    stages,
)
from quadkeras.algorithms.class_selection import ClassSelection
from quadkeras.algorithms.task import Task
from quadkeras.api import preparing, searching
from quadkeras.fitting import grading, holdout
from quadkeras.fitting.scaling import Scaling

# A rule clearly pays on a problem, or clearly harms it, from these factors and these differences.
ERROR_FACTOR = 1.2
LEAST_ERROR = 1e-4
TIME_FACTOR = 1.25
LEAST_SECONDS = 0.1
# How much each kind of proof promises. Those that are not listed hold for every start.
PROMISES = {"none": 0, "local": 1, "local_trapping": 1}


@dataclass(frozen=True)
class Rule:
    """A function of the package, and what it would be without its rule.

    Attributes:
        owner: the module or class in which the function is looked up.
        without: takes the function's arguments. The rule has fired where the results differ.
        fires: takes them too, and says so instead, if `without` is too costly to compare with.
    """

    owner: object
    name: str
    without: Callable
    fires: Callable | None = None

    def watched(self, note):
        """Return a patch under which the function calls `note` whenever the rule fires."""
        function = getattr(self.owner, self.name)

        def watching(*arguments):
            began = time.process_time()
            result = function(*arguments)
            is_slow = time.process_time() - began > LEAST_SECONDS
            if self.fires is not None:
                has_fired = self.fires(*arguments)
            else:
                has_fired = is_slow or not is_same(result, self.without(*arguments))
            if has_fired:
                note()
            return result

        return patch.object(self.owner, self.name, watching)

    def switched_off(self):
        """Return a patch that takes the rule out."""
        return patch.object(self.owner, self.name, self.without)


def is_same(a, b):
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(is_same, a, b))
    return a is b or (np.isscalar(a) and a == b)


def never(*_):
    return False


def always(*_):
    return True


def argument(place):
    """Return a function that hands back its argument at a `place`."""
    return lambda *arguments: arguments[place]


def with_constants(module, name, constants="_RULES", **changes):
    """Return a module's function as it is under other constants."""
    function = getattr(module, name)
    changed = replace(getattr(module, constants), **changes)

    def call(*arguments):
        with patch.object(module, constants, changed):
            return function(*arguments)

    return call


def unperturbed(algorithm, task, trial, _):
    return algorithm._lengthen(task, trial, 0.0)


def has_many_modes(_, fit, *__):
    return fit.system.n > 14


def any_ranks(task, fit, classes, algorithm):
    with patch.object(lower_ranks, "_RULES", replace(lower_ranks._RULES, most=999, cheap=999)):
        return lower_ranks.search_ranks(task, fit, classes, algorithm)


RULES = {
    "onsets": Rule(preparing, "emphasised", argument(0)),
    "fall-back ranks": Rule(lower_ranks, "_lower_ranks", lambda _: []),
    "ranks 14 and 10": Rule(searching, "search_ranks", any_ranks, has_many_modes),
    "grading": Rule(grading, "is_graded", never),
    "price of quadratic terms": Rule(hidden_states, "_log_penalty", lambda _: 0.0),
    "last shooting": Rule(searching, "refined_by_shooting", argument(1)),
    "own rest": Rule(preparing, "_about_rest", argument(0)),
    "straying": Rule(class_selection, "among_the_data", lambda task, fits: (task, fits[task])),
    "whitening": Rule(Scaling, "unmixed", argument(0)),
    "moving part": Rule(holdout, "_edges", with_constants(holdout, "_edges", resting_speed=0.0)),
    "learned frame": Rule(convex, "_with_learned_frame", argument(2)),
    "perturbed starts": Rule(rollout.RollOut, "_plain_or_perturbed", unperturbed, always),
    "whole runs": Rule(rollout, "_trained_on_whole_runs", argument(1)),
    "futile": Rule(rollout, "_is_futile", never),
    "finished": Rule(rollout, "_is_finished", never),
    "too long to perturb": Rule(rollout, "_is_too_long_to_perturb", never),
    "fewer legs": Rule(stages.Stage, "_compared_samples", lambda stage, *_: stage.legs),
    "learned": Rule(Task, "is_learned", never),
    "unbeatable": Rule(class_selection, "_is_unbeatable", never),
    "like unconstrained": Rule(ClassSelection, "_is_like_unconstrained", never),
    "needs no fit": Rule(ClassSelection, "_needs_no_fit", never),
    "underfits": Rule(ClassSelection, "_underfits", never),
    "outdone": Rule(ClassSelection, "_is_outdone", never),
    "repeats": Rule(ClassSelection, "_repeats_a_preferred_class", never),
}


class Fits:
    """Fits of the problems, each made once. They are kept in the file `log`, if there is one."""

    def __init__(self, folder, log):
        self.makers = {name: cache(make) for name, make in problems(folder).items()}
        self.log = log
        lines = log.read_text().splitlines() if log and log.exists() else []
        self.known = {(each["problem"], each["without"]): each for each in map(json.loads, lines)}

    def of(self, problem, without=None):
        """Return the error and the seconds, and with all the rules, those that fired."""
        if (problem, without) not in self.known:
            result = {"problem": problem, "without": without, **self.fit(problem, without)}
            self.known[problem, without] = result
            if self.log:
                with self.log.open("a") as file:
                    print(json.dumps(result), file=file)
        return self.known[problem, without]

    def fit(self, problem, without):
        trial = self.makers[problem]()
        posed = qk.Problem(trial.train, **trial.options)
        fired = set()
        if without is None:  # Watching takes time, so this fit is repeated.
            with ExitStack() as patches:
                for name, rule in RULES.items():
                    patches.enter_context(rule.watched(lambda name=name: fired.add(name)))
                timed(posed)
        with nullcontext() if without is None else RULES[without].switched_off():
            solution, seconds = timed(posed)
        return {
            "error": WORST if solution is None else trial.error(solution),
            "seconds": seconds,
            "proof": PROMISES.get(solution.certificate.kind, 2) if solution else 0,
            "fired": sorted(fired),
        }


def timed(problem):
    """Return the solution, or None if every attempt fails, and the processor's seconds."""
    began = time.process_time()
    try:
        solution = qk.solve(problem, progress=False)
    except ValueError:
        solution = None
    return solution, time.process_time() - began


def affordable(fired, most, seconds):
    """Return up to `most` fits, spread over those that `fired`, that fit into some `seconds`."""
    places = np.unique(np.linspace(0, len(fired) - 1, min(most, len(fired))).round())
    chosen = sorted((fired[int(place)] for place in places), key=lambda fit: fit["seconds"])
    totals = np.cumsum([fit["seconds"] for fit in chosen])
    return chosen[: max(np.searchsorted(totals, seconds), 4)]


def compared(on, off, key, factor, least):
    """Return how often the rule clearly pays and harms, and its mean factor, as a table's cells."""
    with_rule = np.array([fit[key] for fit in on])
    without = np.array([fit[key] for fit in off])
    pays = (without > factor * with_rule) & (without - with_rule > least)
    harms = (with_rule > factor * without) & (with_rule - without > least)
    mean = np.exp(np.mean(np.log((without + least) / (with_rule + least))))
    return f"{pays.sum()} / {harms.sum()} | {mean:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rules", nargs="*", default=list(RULES))
    parser.add_argument("--data", help="the folder of the measured records")
    parser.add_argument("--log", type=Path, help="keeps every fit's result, to go on from")
    parser.add_argument("--most", type=int, default=24, help="problems for each rule")
    parser.add_argument("--seconds", type=float, default=60, help="for each rule")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    fits = Fits(args.data, args.log)
    for problem in list(fits.makers)[:2]:  # These load the compiled loops.
        fits.fit(problem, None)
    baseline = [fits.of(problem) for problem in fits.makers]
    fired = {name: [fit for fit in baseline if name in fit["fired"]] for name in args.rules}
    tried = {name: affordable(fired[name], args.most, args.seconds) for name in args.rules}
    for fit in baseline:  # One problem at a time, so that its layers are built only once.
        for name in args.rules:
            if fit in tried[name]:
                fits.of(fit["problem"], name)

    print(f"| rule | fires, of {len(baseline)} | tried | error: pays / harms | factor ", end="")
    print("| proof: pays / harms | time: pays / harms | factor |\n" + "|---" * 8 + "|")
    for name in args.rules:
        on = tried[name]
        off = [fits.of(fit["problem"], name) for fit in on]
        errors = compared(on, off, "error", ERROR_FACTOR, LEAST_ERROR)
        times = compared(on, off, "seconds", TIME_FACTOR, LEAST_SECONDS)
        gains = np.array([a["proof"] - b["proof"] for a, b in zip(on, off, strict=True)])
        proofs = f"{np.sum(gains > 0)} / {np.sum(gains < 0)}"
        print(f"| {name} | {len(fired[name])} | {len(on)} | {errors} | {proofs} | {times} |")


if __name__ == "__main__":
    main()
