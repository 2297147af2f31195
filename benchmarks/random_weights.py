"""Every class with random and extreme weights, 1 to 12 states: proofs, and simulations of them."""

import itertools

import numpy as np
from common import Targets

import quadkeras as qk
from quadkeras.layers import CLASSES

AT_LEAST = {"local": {"global"}, "trapping": {"global"}, "marginal": {"global", "conserved"}}


def obeys(system, proof, rng):
    """Whether V never rises outside the proven set, along a simulation from inside the basin."""
    # Far enough from the centre for float64 to resolve, however large the centre is.
    start = min(proof.basin_level / 2, 100 * max(proof.level or 0, proof.V(np.zeros(system.n)), 1))
    y = rng.normal(size=system.n)
    x0 = proof.center + y * np.sqrt(start / (y @ proof.Q @ y))
    times = np.linspace(0, 10 / (np.linalg.norm(system.jacobian(x0)) + 1e-300), 20)
    V = proof.V(system.simulate(x0, times))
    return (V[1:] <= np.maximum(V[:-1], proof.level or 0) + 1e-6 * V[0]).all()


targets, rng = Targets(), np.random.default_rng(0)
for name, layer_class in CLASSES.items():
    if layer_class.constraints.damping == "free":
        continue
    results = []
    for n, Q in itertools.product(range(1, 13), (None, "trainable")):
        layer = layer_class(n, Q=Q)
        for size in (0, 1e-8, 1e-3, 1, 1e3, 1e8):
            for weight in layer.trainable_weights:
                weight.assign(size * rng.normal(size=weight.shape))
            proof = qk.certify(system := layer.system())
            proven = proof.kind in {name, *AT_LEAST.get(name, ())}
            results.append(proven and obeys(system, proof, rng))
    targets.check(f"{name}: {sum(results)} of {len(results)} proven and obeyed", all(results))
targets.finish()
