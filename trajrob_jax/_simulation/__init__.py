"""The nonlinear model closed with a concrete uncertainty."""
