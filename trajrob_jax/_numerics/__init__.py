"""Numerical tools that know nothing of models: linear algebra, polynomials, one ODE step."""
