"""Forecasts of the mean return: NAR-GARCH and its benchmarks."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={"autoregression": ["AR"], "two_stage": ["ARMAGARCH"], "vector": ["VARGARCH"]},
)

COMMAND_NAMES = {
    "nar-garch": ("NARGARCH", {"hours": None}),
    "var-garch": ("VARGARCH", {}),
    "arma-garch": ("ARMAGARCH", {}),
    "ar": ("AR", {}),
}
