"""Direct forecasts of the realized variance: HAR and penalised autoregressions."""

from jaxvol.models.lasso.autoregression import LassoAR, LassoVAR
from jaxvol.models.lasso.har import HAR, NetworkHAR

__all__ = ["HAR", "LassoAR", "LassoVAR", "NetworkHAR"]
