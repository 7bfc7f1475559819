"""Numerical and validation tools that know nothing of control."""
