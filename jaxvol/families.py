"""The tools of each family, under their public names."""

from jaxvol.models.clusterwise import tools as clusterwise
from jaxvol.models.covariance import tools as network_garch
from jaxvol.models.lasso import tools as lasso
from jaxvol.models.nar import tools as nar

__all__ = ["clusterwise", "lasso", "nar", "network_garch"]
