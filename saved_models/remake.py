"""Fit a small model of each experiment, and write it here as `.keras` and as a SavedModel."""

import argparse
import os
from functools import partial
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart, RollOut

HERE = Path(__file__).resolve().parent
LIFTED = qk.Shift(1.0) >> qk.Lift(power=2, factor=0.5) >> qk.POD(7)
PRUNE = Adam(1500, rates=(1e-6, 1e-3), period=1500, window=10, threshold=0.1)
SPARSE = ConvexStart() >> RollOut() >> PRUNE
# Gentle pruning of a trapping fit loses accuracy, so Lorenz trains from random weights instead.
FROM_RANDOM = Adam(2000, period=2000, window=10, threshold=0.1)

# The data, the class, the basis and the algorithm.
MODELS = {
    "burgers_dirichlet": (partial(qk.examples.burgers_dirichlet, 10), "global", qk.POD(10), None),
    "burgers_neumann": (qk.examples.burgers_neumann, "local", qk.POD(10), None),
    "chafee_infante": (partial(qk.examples.chafee_infante, 1e-3), "global", LIFTED, None),
    "lorenz": (qk.examples.lorenz, "trapping", None, FROM_RANDOM),
    "mhd": (qk.examples.mhd, "conserved", None, SPARSE),
}


def remake(name: str) -> bool:
    """Whether the model was proven. Only then does it replace the earlier files."""
    generate, stability, basis, algorithm = MODELS[name]
    data = generate()
    problem = qk.Problem(data.train, stability=stability, basis=basis)
    solution = qk.solve(problem, algorithm, seed=0, progress=False)
    print(f"{name}\n{solution}", flush=True)
    if solution.certificate.kind not in (stability, "global"):
        return False
    print(f"Test error: {solution.error(data.test):.3g}.\n", flush=True)
    solution.export(HERE / name)  # first, since it refuses a folder with added files
    solution.save(HERE / f"{name}.keras")
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(MODELS)}")
    names = parser.parse_args().names or list(MODELS)
    if unknown := [name for name in names if name not in MODELS]:
        parser.error(f"no model is called {', '.join(unknown)}. Choose from {', '.join(MODELS)}.")
    if unproven := [name for name in names if not remake(name)]:
        raise SystemExit(f"Not proven in their class, so not written: {', '.join(unproven)}.")


if __name__ == "__main__":
    main()
