"""The default `solve` on ever more samples, and at rank 100. Each case has its own process.

Name cases to run only those. Memory is read from /proc, so this needs Linux.
"""

import argparse
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import Targets, forecast_error
from hard_problems import lorenz96, random_system, sampled

import quadkeras as qk

GB = 1e9


def samples(count, noise):
    system = random_system(30, np.random.default_rng(0))
    return *sampled(system, count // 250, np.linspace(0, 5, 250), 1.0, noise), None


def dense():
    system = random_system(100, np.random.default_rng(0))
    return *sampled(system, 1500, np.linspace(0, 2, 25), 1.0), None


def chaotic():
    return *sampled(lorenz96(100), 1500, np.linspace(0, 0.5, 25), 4.0), None


def burgers():
    data = qk.examples.burgers_dirichlet(10)
    return data.train, data.test, qk.POD(100)


SIZES = {f"1e{power}": 10**power for power in (4, 5, 6)}
LONG = {
    f"{kind}-{name}": lambda count=count, noise=noise: samples(count, noise)
    for kind, noise in (("clean", 0.0), ("noisy", 0.01))
    for name, count in SIZES.items()
}
CASES = {**LONG, **{f"{case.__name__}-100": case for case in (dense, chaotic, burgers)}}


def memory(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(name):
    train, test, basis = CASES[name]()
    solve, peak = qk.solve, memory("VmHWM")
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
    before, start = memory("VmRSS"), time.perf_counter()
    solution = solve(qk.Problem(train, basis=basis), progress=args.progress)
    return {
        "proof": solution.certificate.kind,
        "seconds": time.perf_counter() - start,
        "working": memory("VmHWM") - before,
        "peak": max(memory("VmHWM"), peak),
        "error": forecast_error(solution, test),
    }


def compare(names):
    targets, results = Targets(), {}
    for name in names:
        command = [sys.executable, __file__, "--alone", name, *["--progress"] * args.progress]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
        found = results[name] = json.loads(done.stdout)
        most, longest = (2, np.inf) if name in LONG else (4, 300)
        if (smaller := name.replace("1e6", "1e5")) != name and smaller in results:
            longest = 11 * results[smaller]["seconds"]
        limit = f" (at most {longest:.0f})" * bool(np.isfinite(longest))
        targets.check(
            f"{name}: {found['seconds']:.1f} s{limit}, error "
            f"{found['error']:.1e}, proof {found['proof']}; peak {found['peak'] / GB:.2f} GB "
            f"(under {most}), of which the fit adds {found['working'] / GB:.2f}",
            found["seconds"] <= longest and found["peak"] < most * GB and found["proof"] != "none",
        )
    targets.finish()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=", ".join(CASES))
parser.add_argument("--progress", action="store_true", help="show each fit's stages")
parser.add_argument("--alone", help=argparse.SUPPRESS)
args = parser.parse_args()
if unknown := set(args.names) - set(CASES):
    parser.error(f"unknown: {', '.join(unknown)}")
if args.alone:
    print(json.dumps(measure(args.alone)))
else:
    compare(args.names or CASES)
