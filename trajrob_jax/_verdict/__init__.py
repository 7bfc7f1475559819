"""Whether the nonlinear model meets its requirements: a proof, or a run that does not."""
