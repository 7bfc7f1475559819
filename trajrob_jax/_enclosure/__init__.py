"""Bounds on how far a program departs from its linearisation, over a box and a span of time."""
