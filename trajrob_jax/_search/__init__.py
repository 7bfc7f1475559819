"""Searches over the multipliers."""
