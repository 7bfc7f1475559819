"""The search over real uncertainties for the largest deviation of the nonlinear model."""
