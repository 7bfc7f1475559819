"""Concrete uncertainties for `simulate`. `falsify` returns a list of them."""

from ._simulation.deltas import LTI, Delay, Gain, Memoryless

__all__ = ["LTI", "Delay", "Gain", "Memoryless"]
