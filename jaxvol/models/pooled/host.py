"""A pool on the host: the wrapped model prepares the inputs, and the pool names its assets."""

from collections.abc import Sequence

import numpy as np

from jaxvol.core.host import Host, Table, status_notices
from jaxvol.core.panel import Window
from jaxvol.core.params import Params
from jaxvol.errors import about_assets
from jaxvol.models.pooled.sharing import STATUS
from jaxvol.solvers.status import Status


class PoolHost(Host):
    def __init__(self, wrapped: Host) -> None:
        super().__init__(wrapped.panel, wrapped.plan)
        self.wrapped, self.stages = wrapped, wrapped.stages

    def take(self, results: Sequence[list[np.ndarray]]) -> None:
        self.wrapped.take(results)
        self.panel = self.wrapped.panel

    def window_inputs(self, window: Window) -> Table:
        return self.wrapped.window_inputs(window)

    def notices(self, params: Params) -> list[str]:
        codes, assets = params[STATUS], self.panel.assets
        unfinished = np.sum(codes == int(Status.MAX_STEPS), axis=0)
        return [
            *status_notices("no estimate of its own, and no part in the pool", codes, self.panel),
            *about_assets("its own parameters did not converge", assets, unfinished, len(codes)),
        ]
