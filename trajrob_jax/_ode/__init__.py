"""Following an ODE through its switches, and fitting functions along it."""
