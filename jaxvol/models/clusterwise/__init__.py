"""Daily volatility clusters, and the GARCH whose coefficients switch on them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs={"model": ["CWGARCH"]})

COMMAND_NAMES = {"cwgarch": ("CWGARCH", {}), "scwgarch": ("CWGARCH", {"smooth": True})}
