"""Worked examples. `arm` is the two-link arm of Seiler and Venkataraman."""

from . import arm

__all__ = ["arm"]
