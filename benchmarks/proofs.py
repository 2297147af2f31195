"""`certify` with no hint: the proofs that it must find, those that it must not, and its speed.

Times are processor seconds, so set OMP_NUM_THREADS=1.
"""

import time

import numpy as np
from common import Targets, relative

import quadkeras as qk
from quadkeras.systems import terms
from quadkeras.systems.lossless import project_lossless
from quadkeras.systems.transform import transform

LOSSLESS = ("global", "conserved", "marginal", "trapping")
rng, targets = np.random.default_rng(0), Targets()


def timed(system, **options):
    start = time.process_time()
    return qk.certify(system, **options), time.process_time() - start


def mixed(system, condition):
    """The system through a random mixing matrix, with no hint."""
    left, right = np.linalg.qr(rng.normal(size=(2, system.n, system.n))).Q
    seen = transform(system, left * np.geomspace(1, condition, system.n) @ right)
    return qk.QuadraticSystem(seen.A, seen.H, seen.B)


def random_system(n, forcing):
    J, H = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, n * (n + 1) // 2)) / n
    A, B = J - J.T - np.diag(np.geomspace(0.1, 1, n)), forcing * rng.normal(size=n)
    return qk.QuadraticSystem(A, terms.unpack(project_lossless(H)), B, Q=np.eye(n))


Q = np.array([[1.0, 2], [2, 5]])
proof = qk.certify(qk.QuadraticSystem([[-4, -4], [1, 0]], [[2, 5, 4, 10], [-1, -2, -2, -4]]))
miss = relative(proof.Q / proof.Q[0, 0], Q)
targets.check(
    f"Remark 1: {proof.kind}, Q off by {miss:.0e}", proof.kind == "global" and miss < 1e-9
)

lorenz = qk.examples.lorenz().system
radius = qk.certify(lorenz, Q=np.eye(3)).radius
targets.check(f"Lorenz, Q = I: radius {radius:.2f} (at most 39.3)", radius <= 39.3)
proofs = [qk.certify(mixed(lorenz, condition)) for condition in np.geomspace(1, 100, 30)]
count = sum(proof.kind == "trapping" for proof in proofs)
targets.check(f"Lorenz, mixed with condition up to 100: {count} of 30 trapping", count == 30)

escaping = [
    qk.QuadraticSystem.from_coefficients([[0, 1, 0, 0, -1, 0], [0, 0, -1, 0, 1, 0]]),
    qk.QuadraticSystem([[0.0]], [[1.0]]),
]
for defect in np.geomspace(1e-8, 1, 28):
    # x₁' gains defect x₁², and nothing else drives the x₁ axis quadratically: far out, it escapes.
    H = lorenz.H.copy()
    H[0, 0] = defect
    escaping.append(mixed(qk.QuadraticSystem(lorenz.A, H, lorenz.B), 10))
count = sum(qk.certify(system).kind in LOSSLESS for system in escaping)
targets.check(f"systems that escape: {count} of {len(escaping)} falsely proven", count == 0)

seconds = np.median([timed(random_system(10, 0))[1] for _ in range(20)])
targets.check(f"10 states, hinted global: {1000 * seconds:.0f} ms (at most 10)", seconds <= 0.01)
for n, condition, repeats, limit in [(10, 10, 10, 0.2), (64, 10, 1, 60), (120, 1, 1, 120)]:
    runs = [timed(mixed(random_system(n, 1), condition)) for _ in range(repeats)]
    kinds, seconds = {proof.kind for proof, _ in runs}, max(seconds for _, seconds in runs)
    targets.check(
        f"{n} states, no hint: {' or '.join(sorted(kinds))} in {seconds:.2f} s (at most {limit})",
        seconds <= limit and kinds <= {"global", "trapping"},
    )
targets.finish()
