"""Unit masses in a row, joined by hardening springs, and pulled at both ends by PD controllers."""

import jax.numpy as jnp
import numpy as np

import trajrob_jax as tr

BETAS = (0.1, 0.2)
# By the paper's algorithm in SciPy, to 0.5%.
BOUNDS = {12: 0.2882, 24: 0.3329, 48: 0.3635, 100: 0.2963}


def dynamics(t, x, w, d, args):
    positions, speeds = jnp.split(x, 2)
    stretches, ends = jnp.diff(positions, prepend=0.0), np.array([0, len(positions) - 1])
    forces = 30 * stretches + 40 * stretches**3 + 2 * jnp.diff(speeds, prepend=0.0)
    v = 25 * (jnp.sin(np.array([2.0, 1.0]) * t) - positions[ends]) - 8 * speeds[ends]
    pulls = np.eye(len(positions))[:, ends] @ (v + w)
    return jnp.append(speeds, jnp.diff(forces, append=0.0) + pulls), v, positions


def model(states, horizon=5.0):
    return tr.Model(dynamics, np.zeros(states), horizon, n_w=2)
