"""Argument checks, array types, statuses, threads, and writing files safely."""
