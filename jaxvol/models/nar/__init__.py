"""Forecasts of the mean return: NAR-GARCH and its benchmarks."""

from jaxvol.models.nar.autoregression import AR
from jaxvol.models.nar.two_stage import ARMAGARCH
from jaxvol.models.nar.vector import VARGARCH

__all__ = ["AR", "ARMAGARCH", "VARGARCH"]
