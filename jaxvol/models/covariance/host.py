"""The network GARCH models on the host."""

import numpy as np

from jaxvol.core.capabilities import NetworkHost
from jaxvol.core.host import Table
from jaxvol.networks import stage_weights


class StagesHost(NetworkHost):
    """Hands over one matrix for each stage of neighbours."""

    def as_inputs(self, weights: np.ndarray) -> Table:
        return {"W": stage_weights(weights, max(self.model.orders.stages, 1))}
