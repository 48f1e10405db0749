"""A differentiable volatility engine in JAX."""

import time

import lazy_loader

# The exports are listed in __init__.pyi and load on first use, so `jaxvol --help` never waits
# for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.1.0"

# Code that is compiled after an upgrade under a running process must not be cached as the new code.
_imported_at = time.time()
