"""Numerical tools that know nothing of models: small linear algebra, and polynomials."""
