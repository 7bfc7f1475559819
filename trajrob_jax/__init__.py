"""Bounds on how far an uncertain nonlinear system strays from its trajectory.

The public names are listed in `__init__.pyi`. They load on first use, so that the command
line can answer `--help` without importing JAX.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
# Its matplotlib is optional, so a star import must not load it.
__all__.remove("plot")
