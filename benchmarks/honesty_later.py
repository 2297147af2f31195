"""The problems of `honesty.py` that were written after the validator, without running a fit."""

import numpy as np
from honesty_problems import SPARSE, Case, driven, first, free, grid, spring

import quadkeras as qk


def atmospheric_regime(_, state):
    """Tuwankotta's flow, with the parameters of `AtmosphericRegime` in the dysts package."""
    x, y, z = state
    turning = 3 - 2 * y - 5 * z
    return [x * (0.05 + 1.1 * y), turning * z - 0.01 * y - 1.1 * x**2, -turning * y - 0.01 * z]


def shimizu_morioka(_, x):
    return [x[1], x[0] * (1 - x[2]) - 0.85 * x[1], x[0] ** 2 - 0.5 * x[2]]


def competition(_, x):
    return [0.9 * x[0] * (1 - (x[0] + 0.6 * x[1]) / 80), 0.5 * x[1] * (1 - (x[1] + x[0] / 2) / 60)]


def laser(_, x):
    """Photons and inversion after the pump is turned on."""
    return [8 * x[0] * (x[1] - 1), 2 - x[1] * (1 + x[0])]


def enzyme(_, x):
    """Substrate, complex and product, whose sum is constant."""
    binding = 200 * x[0] * (0.3 - x[1]) - 50 * x[1]
    return [-binding, binding - x[1], x[1]]


def moore_greitzer(_, x):
    """A compressor's flow and pressure rise in surge, with a cubic characteristic."""
    return [3 * (1.5 * x[0] - 0.5 * x[0] ** 3 - x[1]), (x[0] - 0.3) / 3]


def fisher_front():
    s = np.linspace(0, 1, 40)

    def rhs(_, u):
        return 0.02 * np.diff(np.pad(u, 1, "edge"), 2) / s[1] ** 2 + u * (1 - u)

    return free(rhs, 0.3 * np.exp(-((s / 0.3) ** 2)), grid(160, 0.05), noise=0.01)()


def goodwin(_, x):
    return [1 / (1 + x[2] ** 12) - 0.4 * x[0], x[0] - 0.4 * x[1], x[1] - 0.4 * x[2]]


def oral_doses(t, x):
    """The drug in the blood, with a dose absorbed in the first of every twelve hours."""
    return 5 * (t % 12 < 1) - 0.2 * x


def melting():
    """A sample that warms, stays at its melting point, and warms again."""
    t = grid(45, 20.0)
    kelvin = np.interp(t, [0, 160, 600, 880], [253.15, 273.15, 273.15, 293.15])
    return qk.Trajectories(kelvin.round(1)[:, None], t)


def rectifier(t, x):
    """A capacitor behind a diode, whose mains voltage is not measured."""
    return np.maximum(12 * np.sin(100 * np.pi * t) - x, 0) / 1e-3 - x / 0.03


def backlash():
    """A gear that follows its drive only once the play between them is taken up."""
    t = grid(400, 0.1)
    drive, gear = np.sin(t) * (1 + 0.5 * np.sin(0.23 * t)), [0.0]
    for angle in drive[1:]:
        gear.append(np.clip(gear[-1], angle - 0.6, angle + 0.6))
    return qk.Trajectories(np.c_[gear], t, inputs=np.c_[drive])


def mackey_glass():
    """A cycle that a delay of 12 sustains, by Euler's steps of 0.05."""
    x = [0.5] * 241
    for _ in range(6000):
        x.append(x[-1] + 0.05 * (0.2 * x[-241] / (1 + x[-241] ** 10) - 0.1 * x[-1]))
    return qk.Trajectories(np.c_[x[240::20]], 1.0)


def drifting_sensor():
    t = grid(400, 0.1)
    x = np.exp(-0.04 * t)[:, None] * np.c_[np.cos(1.7 * t), np.sin(1.7 * t)]
    x[:, 0] += np.cumsum(np.random.default_rng(0).normal(0.004, 0.03, len(t)))
    return qk.Trajectories(x, t)


LATER = [
    Case(
        "atmospheric_regime",
        True,
        free(atmospheric_regime, [0.026544, 0.205808, 0.437581], grid(600, 0.3), noise=0.05),
        SPARSE,
        lyapunov_time=95,
    ),
    Case(
        "shimizu_morioka",
        True,
        free(shimizu_morioka, [0.5, 0.2, 0.8], grid(600, 0.35), noise=0.002),
        lyapunov_time=22,
    ),
    Case(
        "competition_gappy",
        True,
        free(competition, [[3, 30], [60, 4], [5, 5]], grid(40, 0.4), noise=0.03, gaps=0.15),
    ),
    Case(
        "laser_mixed_units",
        True,
        free(laser, [0.01, 0.5], grid(250, 0.03), seen=lambda x: x * [1e9, 1e-3], noise=0.01),
    ),
    Case("enzyme_stiff", True, free(enzyme, [1, 0, 0], np.r_[0, np.geomspace(3e-4, 12, 90)])),
    Case(
        "skydiver_short",
        True,
        free(lambda _, v: 9.81 - 0.0035 * v**2, [0], grid(22, 0.7), noise=0.01),
    ),
    Case(
        "cavity_on_offset",
        True,
        free(
            spring(lambda _, x, v: -9 * x - 0.3 * v + 1.5 * x**2),
            [1.5, 0],
            grid(250, 0.06),
            seen=lambda x: np.add(x, [101325, 0]),
            noise=0.04,
        ),
    ),
    Case("fisher_reduced", True, fisher_front, {"basis": qk.POD(3)}),
    Case(
        "stirred_tank",
        True,
        driven(lambda x, u: 0.4 * u - 0.2 * x - 0.3 * x**2, [0.2], 400, 0.2, (0, 3), noise=0.03),
    ),
    # Missing states
    Case(
        "goodwin_one_state",
        False,
        free(goodwin, [0.1, 0.2, 1.5], grid(250, 0.2), seen=first, noise=0.02),
    ),
    Case("mackey_glass", False, mackey_glass),
    Case(
        "inverse_response",
        False,
        driven(
            lambda x, u: (u - x) / [6, 1.5],
            [0, 0],
            450,
            0.4,
            (-1, 1),
            seen=lambda x: x @ [[2.5], [-1.5]],
            noise=0.01,
        ),
    ),
    # Switches and saturation
    Case("melting_short", False, melting),
    Case("backlash", False, backlash),
    Case(
        "rate_limited_servo",
        False,
        driven(lambda x, u: 0.2 * np.tanh(20 * (u - x)), [0], 500, 0.2, (-1, 1), noise=0.005),
    ),
    Case(
        "wrapped_angle",
        False,
        free(
            spring(lambda _, x, v: -0.05 * v),
            [0, 2],
            grid(300, 0.1),
            seen=lambda x: np.c_[x[:, 0] % (2 * np.pi), x[:, 1]],
        ),
    ),
    # Unlisted forcing and drift
    Case("unlisted_doses", False, free(oral_doses, [0], grid(120, 0.5), noise=0.03)),
    Case("rectifier_ripple", False, free(rectifier, [0], grid(300, 4e-4), noise=0.005)),
    Case("drifting_sensor", False, drifting_sensor),
    # Other nonlinearities
    Case(
        "surge_onset",
        False,
        free(
            moore_greitzer,
            [0.3001, 0.4365],
            grid(500, 0.1),
            seen=lambda x: x * [0.2, 4e3] + [1, 2e5],
        ),
    ),
    Case(
        "double_well_runs",
        False,
        free(
            spring(lambda _, x, v: x - x**3 - 0.15 * v),
            [[2, 0], [-0.1, 0], [0, 1]],
            grid(180, 0.15),
            noise=0.02,
        ),
    ),
]
