"""Argument checks, array types, statuses and progress."""
