"""Uncertainty blocks and the quadratic constraints that they satisfy."""
