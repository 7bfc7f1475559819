"""Checking a linearisation against the user's own program, run with no mode held."""
