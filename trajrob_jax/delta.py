"""Concrete uncertainties for `simulate`. `falsify` returns a list of them."""

from ._simulation.deltas import LTI, Delay, Feedback, Gain, Memoryless, Storing

__all__ = ["LTI", "Delay", "Feedback", "Gain", "Memoryless", "Storing"]
