"""Joint models of variances and covariances."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "dcc": ["DCC"],
        "ewma": ["EWMACovariance"],
        "gngarch": ["GNGARCH"],
        "variances": ["DCCGNGARCH", "NetworkGARCH"],
    },
)

COMMAND_NAMES = {
    "network-garch": ("NetworkGARCH", {"network": "threshold:0.3"}),
    "gngarch": ("GNGARCH", {"network": "threshold:0.3"}),
    "dcc-gngarch": ("DCCGNGARCH", {"network": "threshold:0.3"}),
    "dcc": ("DCC", {}),
    "ewma-covariance": ("EWMACovariance", {}),
}
