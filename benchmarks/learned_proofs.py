"""Fits that need a learned Q or equilibrium, and one that admits no global proof."""

import numpy as np
from common import Targets, floor, relative, timed_solve

import quadkeras as qk
from quadkeras.systems.transform import transform

targets, rng = Targets(), np.random.default_rng(0)

remark = qk.QuadraticSystem([[-4, -4], [1, 0]], [[2, 5, 4, 10], [-1, -2, -2, -4]])
times = np.linspace(0, 3, 200)
data = qk.Trajectories(remark.simulate(rng.normal(size=(6, 2)), times), times)
solution, seconds = timed_solve(qk.Problem(data))
proof = solution.certificate
miss = relative(proof.Q / proof.Q[0, 0], np.array([[1, 2], [2, 5]]))
targets.check(
    f"Remark 1: {proof.kind}, Q is off by {miss:.0e}, {seconds:.0f} s",
    proof.kind == "global" and miss < 1e-3,
)

lorenz = qk.examples.lorenz(noise=0)
for condition in (3, 10, 30, 100, 100, 100):
    left, right = np.linalg.qr(rng.normal(size=(2, 3, 3))).Q
    mixing = left * np.geomspace(1, condition, 3) @ right
    data = qk.Trajectories(lorenz.train.states[0] @ mixing.T, lorenz.train.times[0])
    solution, seconds = timed_solve(qk.Problem(data, stability="trapping"))
    error = relative(solution.system.coefficients, transform(lorenz.system, mixing).coefficients)
    kind = solution.certificate.kind
    targets.check(
        f"Lorenz mixed at condition {condition}: {kind}, coefficient error {error:.1e} "
        f"(below 1e-3), {seconds:.0f} s",
        kind == "trapping" and error < 1e-3,
    )

prey = qk.QuadraticSystem([[1, 0], [0, -1]], [[0, -0.5, 0, 0], [0, 0.3, 0, 0]])
times = np.linspace(0, 30, 600)
runs = qk.Trajectories(prey.simulate([[2, 1], [4, 1], [3, 1]], times), times)
solution, seconds = timed_solve(qk.Problem(runs[:2]))
error, kind = solution.error(runs[2]), solution.certificate.kind
targets.check(
    f"predator–prey: proof {kind}, error {error:.0e}, {seconds:.0f} s. {solution.warnings}",
    kind not in ("global", "trapping") and error < 1e-3 and bool(solution.warnings),
)

chafee, lift = qk.examples.chafee_infante(1e-3), qk.Lift(power=2, factor=0.5)
for stability in ("local", "global"):
    for rank in (7, 9):
        errors = []
        for basis in (qk.Shift(1.0) >> lift >> qk.POD(rank), lift >> qk.POD(rank)):
            solution, _ = timed_solve(qk.Problem(chafee.train, stability=stability, basis=basis))
            errors.append((solution.error(chafee.test), floor(solution, chafee.test)))
        (shifted, _), (plain, least) = errors
        targets.check(
            f"Chafee–Infante, {stability}, rank {rank}: error {plain:.2e} with no shift "
            f"(floor {least:.2e}, proof {solution.certificate.kind}), {shifted:.2e} with one",
            plain <= 1.1 * shifted,
        )
targets.finish()
