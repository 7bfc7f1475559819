"""The family of LQ problems, and its value and cuts at given multipliers."""
