"""A released name for `jv.plots`."""

from jaxvol.plots import *  # noqa: F403
from jaxvol.plots import __all__ as __all__
