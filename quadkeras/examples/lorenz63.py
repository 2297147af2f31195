"""The chaotic Lorenz system.

See Lorenz, Journal of the Atmospheric Sciences 20, 1963.
"""

import numpy as np
from scipy.integrate import odeint

from quadkeras.data import Trajectories
from quadkeras.examples.experiment import Experiment
from quadkeras.systems import DrivenSystem, QuadraticSystem
from quadkeras.systems.layout import Layout
from quadkeras.systems.transform import transform
from quadkeras.utils.arguments import non_negative, whole
from quadkeras.utils.typing import Array

_NAMES = ("x", "y", "z")


def lorenz(noise: float = 0.1, seed: int = 0, *, scaled: bool = False) -> Experiment:
    """Simulate Lorenz's `x' = 10 (y − x)`, `y' = x (28 − z) − y`, `z' = x y − 8 z / 3`.

    The training run starts from (−8, 7, 27) and has 5000 samples from time 0 to 20. The test runs
    start from (10, 10, −10), (100, −100, 100) and (−500, 500, 500). They end at time 2, before
    chaos makes a comparison point by point meaningless.

    Args:
        noise: the standard deviation of the Gaussian noise on the training run.
        seed: fixes the noise.
        scaled: give the same runs, and the system, in the paper's variables `x / 8`, `y / 8` and
            `(z − 25) / 8`. The noise and the starts above stay in the original units.

    Returns:
        An `Experiment` with 1 training run, 3 test runs and the true `system`.
    """
    noise = non_negative("noise", noise)
    rng = np.random.default_rng(whole("seed", seed, 0))
    A, H = _operators(28.0)

    def rates(x: Array, t: float) -> Array:
        return (A + H @ x) @ x

    def run(start: tuple[float, ...], times: Array) -> Array:
        return odeint(rates, start, times, rtol=1e-13, atol=1e-13, mxstep=10_000)

    times = np.linspace(0, 20, 5000)
    train = run((-8, 7, 27), times) + rng.normal(0.0, noise, (len(times), 3))
    test_times = np.linspace(0, 2, 2001)
    test_starts = [(10, 10, -10), (100, -100, 100), (-500, 500, 500)]
    test = np.array([run(start, test_times) for start in test_starts])

    scale = 1 / 8 if scaled else 1.0
    offset = np.array([0, 0, -25 / 8]) if scaled else np.zeros(3)
    system = transform(QuadraticSystem(A, H), scale, offset)
    return Experiment(
        Trajectories(offset + scale * train, times, names=_NAMES),
        Trajectories(offset + scale * test, test_times, names=_NAMES),
        QuadraticSystem(system.A, system.H, system.B, names=_NAMES),
    )


def lorenz_family(noise: float = 0.1, seed: int = 0) -> Experiment:
    """Simulate the system of `lorenz` with a parameter `rho` in place of 28.

    The training runs have `rho` of 10, 16, 22, 28 and 35, and 2000 samples from time 0 to 8. The
    test runs have 4001 samples from time 0 to 40. With `rho` of 12 and 18 they settle. With 26 and
    32 they stay chaotic, so only their beginnings can be compared point by point.

    Args:
        noise: the standard deviation of the Gaussian noise on the training runs.
        seed: fixes the noise.

    Returns:
        An `Experiment` with 5 training runs, 4 test runs and the true `system`, a `DrivenSystem`.
    """
    noise = non_negative("noise", noise)
    rng = np.random.default_rng(whole("seed", seed, 0))
    # The coefficients are `constant + rho * slope`.
    constant = QuadraticSystem(*_operators(0.0)).coefficients
    slope = QuadraticSystem(*_operators(1.0)).coefficients - constant
    layout = Layout(3, parameters=((10.0, 35.0),))
    system = DrivenSystem(np.hstack([constant, slope]), layout, names=_NAMES, drive_names=["rho"])

    def runs(start: list[int], times: Array, rho: list[int], noise: float) -> Trajectories:
        states = system.simulate([start] * len(rho), times, parameters=rho, rtol=1e-11)
        states += rng.normal(0.0, noise, states.shape)
        return Trajectories(states, times, parameters=rho, parameter_names=["rho"], names=_NAMES)

    train = runs([-8, 7, 27], np.linspace(0, 8, 2000), [10, 16, 22, 28, 35], noise)
    test = runs([10, 10, 15], np.linspace(0, 40, 4001), [12, 18, 26, 32], 0.0)
    return Experiment(train, test, system)


def _operators(rho: float) -> tuple[Array, Array]:
    """Return `A` and `H`, where `H[i, j, k]` multiplies `x_j x_k` in the rate of `x_i`."""
    A = np.array([[-10.0, 10.0, 0.0], [rho, -1.0, 0.0], [0.0, 0.0, -8 / 3]])
    H = np.zeros((3, 3, 3))
    H[1, 0, 2] = -1.0
    H[2, 0, 1] = 1.0
    return A, H
