"""Joint models of variances and covariances."""

from .dcc import DCC
from .ewma import EWMACovariance
from .gngarch import GNGARCH
from .variances import DCCGNGARCH, NetworkGARCH

__all__ = ["DCC", "DCCGNGARCH", "GNGARCH", "EWMACovariance", "NetworkGARCH"]
