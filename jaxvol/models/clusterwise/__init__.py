"""Daily volatility clusters, and the GARCH whose coefficients switch on them."""

from .model import CWGARCH

__all__ = ["CWGARCH"]
