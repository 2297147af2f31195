"""The problems of `honesty.py`. Their data come from SciPy or from formulas."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from plants import respond, steps
from scipy.integrate import solve_ivp

import quadkeras as qk


@dataclass(frozen=True)
class Case:
    """A problem, whose data are made only when it is run.

    Attributes:
        quadratic: whether some quadratic model of the measured states, in the basis, fits.
        options: for `Problem`.
        lyapunov_time: about the inverse of the largest exponent, if the true system is chaotic.
    """

    name: str
    quadratic: bool
    data: Callable[[], qk.Trajectories]
    options: dict = field(default_factory=dict)
    lyapunov_time: float | None = None


def spoiled(x, rng, noise, gaps=0.0):
    """`x` with noise as a share of each state's deviation, and a share of later values missing."""
    x = x + noise * x.std(axis=0) * rng.normal(size=x.shape)
    x[1:][rng.random(x[1:].shape) < gaps] = np.nan
    return x


def integrated(rhs, start, t):
    return solve_ivp(rhs, t[[0, -1]], start, "LSODA", t, rtol=1e-10, atol=1e-12).y.T


def free(rhs, starts, t, *, seen=lambda x: x, noise=0.0, gaps=0.0):
    """Makes the runs of `x' = rhs(t, x)` from one start or several, as `seen` shows them."""

    def make():
        rng = np.random.default_rng(0)
        runs = [seen(integrated(rhs, start, t)) for start in np.atleast_2d(starts)]
        return qk.Trajectories([spoiled(x, rng, noise, gaps) for x in runs], t)

    return make


def driven(rhs, start, samples, dt, levels, *, delay=0, seen=lambda x: x, noise=0.0):
    """Makes a run of `x' = rhs(x, u)` under random steps, which act `delay` samples late."""

    def make():
        rng = np.random.default_rng(0)
        u = steps(rng, samples + delay, *levels, 30)
        x = spoiled(seen(respond(rhs, start, u[:samples], dt)), rng, noise)
        return qk.Trajectories(x, dt, inputs=u[delay:], interpolation="hold")

    return make


def grid(samples, dt):
    return dt * np.arange(samples)


def first(x):
    return x[:, :1]


def spiral(_, x):
    return [-0.15 * x[0] + 2 * x[1] - 0.3 * x[1] ** 2, -2 * x[0] - 0.15 * x[1] + 0.3 * x[0] * x[1]]


def lorenz(_, x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def rossler(_, x):
    return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)]


def predator_prey(_, x):
    return [x[0] * (1 - 0.5 * x[1]), x[1] * (0.25 * x[0] - 0.75)]


def epidemic(_, x):
    return [-3e-7 * x[0] * x[1], 3e-7 * x[0] * x[1] - 0.1 * x[1], 0.1 * x[1]]


def rigid_body(_, x):
    return [x[1] * x[2], -x[0] * x[2], -0.51 * x[0] * x[1]]


def mean_field(_, x):
    growth, turning = 0.1 - x[2], 1 + 2 * x[2]
    return [
        growth * x[0] - turning * x[1],
        growth * x[1] + turning * x[0],
        0.1 * (x[0] ** 2 + x[1] ** 2) - x[2],
    ]


def robertson(_, x):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def van_der_pol(mu):
    return lambda _, x: [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]


def spring(force):
    """A unit mass under `force(t, position, velocity)`."""
    return lambda t, x: [x[1], force(t, *x)]


def coupled_masses(_, x):
    return [x[2], x[3], -1.4 * x[0] + 0.4 * x[1] - 0.03 * x[2], 0.4 * x[0] - 1.4 * x[1]]


def brusselator(_, x):
    return [1 - 4 * x[0] + x[0] ** 2 * x[1], 3 * x[0] - x[0] ** 2 * x[1]]


def chua(_, x):
    diode = -5 / 7 * x[0] - 3 / 14 * (abs(x[0] + 1) - abs(x[0] - 1))
    return [15.6 * (x[1] - x[0] - diode), x[0] - x[1] + x[2], -28 * x[1]]


def waves(mean, noise=0.0):
    """Makes two decaying waves, which take four modes, on a field of `mean`."""

    def make():
        s, t = np.linspace(0, 1, 60), grid(300, 0.07)[:, None]
        x = mean + np.sin(2 * np.pi * s - 1.3 * t) * np.exp(-0.03 * t)
        x += 0.4 * np.sin(6 * np.pi * s - 3.1 * t) * np.exp(-0.05 * t)
        return qk.Trajectories(spoiled(x, np.random.default_rng(0), noise), t[:, 0])

    return make


def burgers():
    s = np.linspace(0, 1, 66)[1:-1]

    def rhs(_, u):
        v, h = np.pad(u, 1), s[0]
        return 0.03 * np.diff(v, 2) / h**2 - (v[2:] ** 2 - v[:-2] ** 2) / (4 * h)

    starts = [a * np.sin(np.pi * s) + b * np.sin(2 * np.pi * s) for a, b in ((1, 0), (0.5, 0.6))]
    return free(rhs, starts, grid(150, 0.01))()


def pulse():
    s, t = np.linspace(0, 1, 100), grid(200, 0.004)
    return qk.Trajectories(np.exp(-(((s - 0.1 - t[:, None]) / 0.03) ** 2)), t)


def thermostat():
    """A relay with hysteresis, whose state is not measured."""
    x, heating = [18.0], True
    for _ in range(499):
        heating = x[-1] < (22 if heating else 19)
        x.append(x[-1] + 0.02 * ((30 if heating else 10) - x[-1]))
    return qk.Trajectories(np.array(x)[:, None], 1.0)


def bounces():
    t = grid(400, 0.01)
    phase = t % 0.9
    return qk.Trajectories(np.c_[4.9 * phase * (0.9 - phase), 4.9 * (0.9 - 2 * phase)], t)


# Its run visits both lobes about equally, so that the true system has the data's statistics.
LORENZ_START = [5, 5, 20]
SPARSE = {"sparse": True}
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.12, 250))

# The problems that were known while the validator was written.
KNOWN = [
    Case("spiral", True, free(spiral, [2, 0], grid(300, 0.05))),
    Case("spiral_noisy", True, free(spiral, [2, 0], grid(400, 0.04), noise=0.1)),
    Case("spiral_gappy", True, free(spiral, [2, 0], grid(300, 0.05), noise=0.01, gaps=0.2)),
    Case("spiral_uneven", True, free(spiral, [1, -2], UNEVEN, noise=0.01)),
    Case("spiral_on_offset", True, free(spiral, [2, 0], grid(300, 0.04), seen=lambda x: x + 5e6)),
    Case(
        "growing_spiral",
        True,
        free(spring(lambda _, x, v: 0.1 * v - 4 * x), [1, 0], grid(500, 0.04), noise=0.002),
    ),
    Case("logistic_short", True, free(lambda _, x: x * (1 - x / 50), [2], grid(20, 0.4))),
    Case(
        "predator_prey_runs",
        True,
        free(predator_prey, [[4, 1], [2, 3], [6, 2]], grid(150, 0.1), noise=0.01),
    ),
    Case(
        "predator_prey_sparse",
        True,
        free(predator_prey, [5, 1], grid(300, 0.08), noise=0.02),
        SPARSE,
    ),
    Case(
        "epidemic_sparse",
        True,
        free(epidemic, [999900, 100, 0], grid(161, 1.0), seen=np.round),
        SPARSE,
    ),
    Case("rigid_body", True, free(rigid_body, [[0, 1, 1], [0.5, 0.2, 1.2]], grid(200, 0.1))),
    Case("mean_field_onset", True, free(mean_field, [0.01, 0, 0], grid(600, 0.15))),
    Case("robertson", True, free(robertson, [1, 0, 0], np.r_[0, np.logspace(-5, 4, 150)])),
    Case("lorenz", True, free(lorenz, LORENZ_START, grid(1500, 0.03)), lyapunov_time=1.1),
    Case(
        "lorenz_noisy_sparse",
        True,
        free(lorenz, LORENZ_START, grid(1500, 0.025), noise=0.002),
        SPARSE,
        lyapunov_time=1.1,
    ),
    Case(
        "rossler",
        True,
        free(rossler, [1, -6, 0.03], grid(1500, 0.12), noise=0.005),
        lyapunov_time=14,
    ),
    Case("burgers_reduced", True, burgers, {"basis": qk.POD(5)}),
    Case("waves_noisy_reduced", True, waves(0, noise=0.05), {"basis": qk.POD(4)}),
    Case("waves_on_mean", True, waves(290), {"basis": qk.POD(5)}),
    Case(
        "heater",
        True,
        driven(lambda x, u: (21 - x + 0.6 * u) / 40, [21], 600, 2.0, (0, 90), noise=0.01),
    ),
    Case(
        "driven_spiral",
        True,
        driven(
            lambda x, u: np.add(spiral(0, x), [u[0], 0]), [0, 0], 500, 0.08, (-2, 2), noise=0.02
        ),
    ),
    # Missing states
    Case(
        "step_response",
        False,
        free(spring(lambda _, x, v: 1 - x - 0.6 * v), [0, 0], grid(300, 0.1), seen=first),
    ),
    Case(
        "beats",
        False,
        free(coupled_masses, [1, 0, 0, 0], grid(500, 0.12), seen=lambda x: x[:, ::2]),
    ),
    Case(
        "lorenz_two_states",
        False,
        free(lorenz, LORENZ_START, grid(1000, 0.03), seen=lambda x: x[:, ::2]),
        lyapunov_time=1.1,
    ),
    Case(
        "infected_only_short",
        False,
        free(epidemic, [999000, 1000, 0], grid(25, 4.0), seen=lambda x: x[:, 1:2], noise=0.02),
    ),
    Case(
        "ringing_on_offset",
        False,
        free(spiral, [2, 0], grid(300, 0.05), seen=lambda x: 1e5 + first(x), noise=0.01),
    ),
    Case(
        "driven_resonance",
        False,
        driven(
            lambda x, u: [x[1], u[0] - x[0] - 0.2 * x[1]], [0, 0], 600, 0.2, (-1, 1), seen=first
        ),
    ),
    Case(
        "dead_time",
        False,
        driven(lambda x, u: (u - x) / 5, [0.5], 500, 1.0, (0, 1), delay=15, noise=0.01),
    ),
    # Switches and saturation
    Case("thermostat", False, thermostat),
    Case("bouncing_ball", False, bounces),
    Case(
        "stiffness_switch",
        False,
        free(spring(lambda t, x, v: -(1 if t < 20 else 4) * x - 0.03 * v), [1, 0], grid(500, 0.08)),
    ),
    Case(
        "saturating_valve",
        False,
        driven(lambda x, u: np.clip(u, -0.3, 0.3) - x, [0], 600, 0.2, (-2, 2)),
    ),
    Case(
        "clipped_sensor",
        False,
        free(spiral, [3, 0], grid(400, 0.05), seen=lambda x: np.clip(x, -0.7, 0.7), noise=0.01),
    ),
    # Unlisted forcing
    Case(
        "unlisted_sine",
        False,
        free(
            spring(lambda t, x, v: np.sin(0.37 * t) + np.sin(2.3 * t) - x - 0.3 * v),
            [0, 0],
            grid(600, 0.1),
        ),
    ),
    Case(
        "unlisted_kick",
        False,
        free(
            spring(lambda t, x, v: 2 * (20 < t < 22) - 2 * x - 0.4 * v),
            [1, 0],
            grid(500, 0.1),
            noise=0.01,
        ),
    ),
    # Other nonlinearities, some with early growth or stiffness
    Case(
        "van_der_pol_sparse",
        False,
        free(van_der_pol(1.5), [0.5, 0], grid(600, 0.04), noise=0.01),
        SPARSE,
    ),
    Case("van_der_pol_onset", False, free(van_der_pol(0.3), [0.005, 0], grid(800, 0.12))),
    Case("van_der_pol_stiff", False, free(van_der_pol(30), [2, 0], grid(1000, 0.12))),
    Case("brusselator", False, free(brusselator, [1.02, 3], grid(600, 0.07))),
    Case(
        "wide_pendulum",
        False,
        free(spring(lambda _, x, v: -np.sin(x) - 0.05 * v), [[3, 0], [-1.5, 0]], grid(400, 0.12)),
    ),
    Case("chua", False, free(chua, [0.7, 0, 0], grid(1500, 0.05)), lyapunov_time=2.3),
    Case("pulse_low_rank", False, pulse, {"basis": qk.POD(3)}),
]


def shedding():
    """Four runs that leave a steady state, with ten harmonics and two changes of the mean."""
    t, s = grid(1200, 0.2), np.linspace(0, 2 * np.pi, 64, endpoint=False)
    size = 1 / np.sqrt(1 + 1e4 * np.exp(-0.12 * t[:, None]))
    angle = 0.75 * t[:, None] + 0.06 * np.cumsum(size**2, axis=0)
    mean = 0.3 * size**2 * np.cos(12 * s) + 0.1 * size**4 * np.cos(13 * s)
    heights = enumerate([1, 0.17, *(0.1 * 0.6 ** np.arange(8))], 1)
    harmonics = [(k, height * size**k) for k, height in heights]
    runs = [
        mean + sum(height * np.cos(k * (s - angle - phase)) for k, height in harmonics)
        for phase in 1.4 * np.arange(4)
    ]
    return qk.Trajectories(runs, t)


def wave_packet():
    """One run of a packet that steepens as it grows, held back by a lagging change of the mean."""
    t, s = grid(1200, 0.12), np.linspace(0, 1, 96)
    a, b, shift = integrated(mean_field, [0.005, 0, 0], t).T[..., None]
    wave = (a + 1j * b) * np.sin(np.pi * s) * np.exp(-6j * np.pi * s)
    return qk.Trajectories((wave / (1 - 0.4 * wave)).real + 4 * shift * s**2, t)


ONSETS = {make.__name__: make for make in (shedding, wave_packet)}
