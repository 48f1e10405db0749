"""Direct forecasts of the realized variance: HAR and penalised autoregressions."""

from jaxvol.models.lasso.har import HAR, NetworkHAR

__all__ = ["HAR", "NetworkHAR"]
