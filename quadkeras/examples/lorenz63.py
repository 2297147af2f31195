"""The chaotic Lorenz system."""

import numpy as np
from scipy.integrate import odeint

from quadkeras.arguments import non_negative, whole
from quadkeras.data import Trajectories
from quadkeras.examples.experiment import Experiment
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.transform import transform
from quadkeras.typing import Array

_NAMES = ("x", "y", "z")


def lorenz(noise: float = 0.1, seed: int = 0, *, scaled: bool = False) -> Experiment:
    """`x' = 10 (y − x)`, `y' = x (28 − z) − y`, `z' = x y − 8 z / 3`.

    The training run starts from (−8, 7, 27) and has 5000 samples from time 0 to 20. The test runs
    start from (10, 10, −10), (100, −100, 100) and (−500, 500, 500). They end at time 2, before
    chaos makes a comparison point by point meaningless.

    Args:
        noise: the standard deviation of the Gaussian noise on the training run.
        seed: fixes the noise.
        scaled: give the same runs, and the system, in the paper's variables `x / 8`, `y / 8` and
            `(z − 25) / 8`. The noise and the starts above stay in the original units.
    """
    noise, seed = non_negative("noise", noise), whole("seed", seed, 0)
    H = np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1] = -1.0, 1.0
    A = np.array([[-10.0, 10.0, 0.0], [28.0, -1.0, 0.0], [0.0, 0.0, -8 / 3]])

    def run(start: tuple[float, ...], times: Array) -> Array:
        return odeint(
            lambda x, _: (A + H @ x) @ x, start, times, rtol=1e-13, atol=1e-13, mxstep=10_000
        )

    times, test_times = np.linspace(0, 20, 5000), np.linspace(0, 2, 2001)
    errors = np.random.default_rng(seed).normal(0.0, noise, (len(times), 3))
    starts = [(10, 10, -10), (100, -100, 100), (-500, 500, 500)]
    train = run((-8, 7, 27), times) + errors
    test = np.array([run(start, test_times) for start in starts])
    scale, offset = (1 / 8, np.array([0, 0, -25 / 8])) if scaled else (1.0, np.zeros(3))
    system = transform(QuadraticSystem(A, H), scale, offset)
    return Experiment(
        Trajectories(offset + scale * train, times, names=_NAMES),
        Trajectories(offset + scale * test, test_times, names=_NAMES),
        QuadraticSystem(system.A, system.H, system.B, names=_NAMES),
    )
