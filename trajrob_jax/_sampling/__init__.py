"""Random runs of the nonlinear model, and what they show."""
