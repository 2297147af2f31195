"""A triad of magnetohydrodynamic modes."""

import numpy as np
from scipy.integrate import odeint

from quadkeras.data import Trajectories
from quadkeras.examples.experiment import Experiment
from quadkeras.systems import QuadraticSystem
from quadkeras.utils.arguments import non_negative, whole
from quadkeras.utils.typing import Array

_NAMES = ("v1", "v2", "v3", "b1", "b2", "b3")


def mhd(
    noise: float = 0.0, seed: int = 0, viscosity: float = 0.0, resistivity: float = 0.0
) -> Experiment:
    """Simulate three velocity and three magnetic modes, whose energy `‖x‖²` only damping changes.

    ```text
    v1' = −2 ν v1 + 4 (v2 v3 − b2 b3)        b1' = −2 μ b1 + 2 (b3 v2 − v3 b2)
    v2' = −5 ν v2 − 7 (v1 v3 − b1 b3)        b2' = −5 μ b2 + 5 (b1 v3 − v1 b3)
    v3' = −9 ν v3 + 3 (v1 v2 − b1 b2)        b3' = −9 μ b3 + 9 (b2 v1 − b1 v2)
    ```

    There is one training run and one test run, each of 2500 samples from time 0 to 50. Their starts
    are one fixed draw, uniform in (−0.5, 0.5).

    Args:
        noise: the Gaussian noise on the training run, as a share of each state's standard
            deviation: 0.05 is 5%.
        seed: fixes the noise. The starts do not depend on it.
        viscosity: `ν`.
        resistivity: `μ`.

    Returns:
        An `Experiment` with 1 training run, 1 test run and the true `system`.
    """
    noise = non_negative("noise", noise)
    seed = whole("seed", seed, 0)
    viscosity = non_negative("viscosity", viscosity)
    resistivity = non_negative("resistivity", resistivity)
    A, H = _operators(viscosity, resistivity)
    times = np.linspace(0, 50, 2500)

    def rates(x: Array, t: float) -> Array:
        return (A + H @ x) @ x

    def run(start: Array) -> Array:
        return odeint(rates, start, times, rtol=1e-13, atol=1e-14, mxstep=10_000)

    train_start, test_start = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 6))
    train = run(train_start)
    test = run(test_start)
    errors = np.random.default_rng(seed).normal(0.0, noise * train.std(axis=0), train.shape)
    return Experiment(
        Trajectories(train + errors, times, names=_NAMES),
        Trajectories(test, times, names=_NAMES),
        QuadraticSystem(A, H, names=_NAMES),
    )


def _operators(viscosity: float, resistivity: float) -> tuple[Array, Array]:
    """Return `A` and `H`, where `H[i, j, k]` multiplies `x_j x_k` in the rate of `x_i`."""
    damping = np.kron([viscosity, resistivity], [2, 5, 9])
    A = np.diag(0 - damping)  # Not `-damping`, which would turn 0 into −0.
    H = np.zeros((6, 6, 6))
    v = (0, 1, 2)
    b = (3, 4, 5)
    for i, (flow_coupling, field_coupling) in enumerate([(4, 2), (-7, 5), (3, 9)]):
        j = (i + 1) % 3
        k = (i + 2) % 3
        H[v[i], v[j], v[k]] = flow_coupling
        H[v[i], b[j], b[k]] = -flow_coupling
        H[b[i], v[j], b[k]] = field_coupling
        H[b[i], v[k], b[j]] = -field_coupling
    return A, H
