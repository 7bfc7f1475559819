"""A bound for the nonlinear model: the forward tube, with the remainder as an uncertainty."""
