"""Plots and the HTML report, both drawn from plain tables."""

import lazy_loader

# `jv.plots` is read as an attribute of this package, and a report has no need to import it.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["plots"])
