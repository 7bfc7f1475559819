"""Worked examples: the arm of Seiler and Venkataraman, a `quadrotor` and a `launcher`."""

from . import arm, launcher, quadrotor

__all__ = ["arm", "launcher", "quadrotor"]
