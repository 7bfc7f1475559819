"""The two figures of `trajrob paper --plot`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from .. import plot
from .._analysis.solution import Solution
from ..examples import arm


def draw(folder: Path, betas: np.ndarray, curves: dict[str, Solution]) -> list[Path]:
    from matplotlib.figure import Figure

    figures = {
        name: Figure(figsize=(6, 4), layout="constrained") for name in ("arm_path", "bounds")
    }
    ax = figures["arm_path"].subplots()
    ts = np.linspace(0, arm.DURATION, 201)
    states = np.asarray(jax.jit(jax.vmap(arm.Path()))(jnp.asarray(ts)))
    tips = np.asarray(jax.jit(jax.vmap(arm.tip))(states))
    ax.plot(*tips.T, "--", color="#D55E00", label="path of the tip")
    for k in (0, 70, 130, 200):
        elbow = arm.LINK * np.array([np.cos(states[k, 0]), np.sin(states[k, 0])])
        ax.plot(
            *np.stack([0 * elbow, elbow, tips[k]]).T,
            "o-",
            color="#0072B2",
            label=None if k else "arm",
        )
        ax.annotate(f"{ts[k]:g} s", tips[k], xytext=(5, 6), textcoords="offset points")
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    ax.margins(0.1)
    ax.legend(loc="lower right")
    ax = figures["bounds"].subplots()
    for label, solution in curves.items():
        plot.bound_curve(betas, solution, label=label, ax=ax)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=130)
    return [folder / f"{name}.png" for name in figures]
