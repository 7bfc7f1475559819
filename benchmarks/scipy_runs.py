"""The quadrotor in NumPy, run by `solve_ivp` in a loop: the baseline for `monte_carlo`."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

from .timing import timed

INERTIA, GRAVITY = np.array([0.082, 0.0845, 0.1377]), np.array([0.0, 0.0, 9.81])
AMPLITUDES, FREQUENCIES = np.array([2.0, 1.0, 0.3]), np.array([1.0, 2.0, 1.0])
START = np.r_[np.zeros(3), AMPLITUDES * FREQUENCIES, 1.0, np.zeros(6)]


def cross(a, b):
    """Several times faster than `np.cross`."""
    (a0, a1, a2), (b0, b1, b2) = a.tolist(), b.tolist()
    return np.array([a1 * b2 - a2 * b1, a2 * b0 - a0 * b2, a0 * b1 - a1 * b0])


def unit(vector):
    return vector / (vector @ vector) ** 0.5


def rate(t, state, inertia, mass, thrust):
    position, velocity, attitude, rates = state[:3], state[3:6], state[6:10], state[10:]
    target, speed = AMPLITUDES * np.sin(FREQUENCIES * t), AMPLITUDES * np.cos(FREQUENCIES * t)
    wanted = GRAVITY - FREQUENCIES**2 * target + 16 * (target - position)
    wanted += 5.6 * (FREQUENCIES * speed - velocity)
    up, (s, x, y, z) = unit(wanted), unit(attitude).tolist()
    left = unit(np.array([0.0, up[2], -up[1]]))
    R = 2 * np.array(
        [
            [0.5 - y * y - z * z, x * y - s * z, x * z + s * y],
            [x * y + s * z, 0.5 - x * x - z * z, y * z - s * x],
            [x * z - s * y, y * z + s * x, 0.5 - x * x - y * y],
        ]
    )
    M = np.array([cross(left, up), left, up]) @ R
    error = np.array([M[2, 1] - M[1, 2], M[0, 2] - M[2, 0], M[1, 0] - M[0, 1]]) / 2
    gyroscopic = cross(rates, INERTIA * rates)
    torque = gyroscopic - INERTIA * (400 * error + 32 * rates)
    return np.concatenate(
        [
            velocity,
            thrust / mass * (wanted @ R[:, 2]) * R[:, 2] - GRAVITY,
            [-attitude[1:] @ rates / 2],
            (attitude[0] * rates + cross(attitude[1:], rates)) / 2,
            (thrust / inertia * torque - gyroscopic) / INERTIA,
        ]
    )


def positions(factors, ts, method, rtol):
    """For each row of (inertia, mass, thrust)."""
    options = {"method": method, "t_eval": ts, "rtol": rtol, "atol": rtol}
    return np.array(
        [solve_ivp(rate, (0, 6), START, args=row, **options).y[:3].T for row in factors]
    )


def as_accurately(factors, ts, found):
    """The error of `found`; and the time for a run of the fastest `solve_ivp` that matches it."""
    truth = positions(factors, ts, "DOP853", 1e-13)
    error = np.abs(found - truth).max()

    def loosest(method):
        for rtol in (10 ** (-digits / 2) for digits in itertools.count(6)):
            seconds, own = timed(lambda rtol=rtol: positions(factors, ts, method, rtol))
            if np.abs(own - truth).max() <= error or rtol < 1e-12:
                return seconds / len(factors), f"{method} at {rtol:.1g}"

    return error, *min(map(loosest, ("RK45", "DOP853")))
