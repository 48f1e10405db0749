"""The VAR-GARCH benchmark."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.host import Table
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.nar.first_step import Shapes
from jaxvol.models.nar.host import Timetable
from jaxvol.models.nar.regression import regress_by_aic
from jaxvol.models.nar.spillover import SpilloverModel, or_zero


class VARGARCH(SpilloverModel):
    """A vector autoregression with a constant on r / sigma, where sigma is `ARMAGARCH`'s.

        E r_j = sigma_j (constant + sum_k sum_h lag[k,h] (r_h / sigma_h)(lag k))

    It forecasts the mean return from whole earlier days and needs no hours. Each market's equation
    runs on its own days and takes its own order, in 0..`lags`, by AIC. Lag k of a market is its
    k-th latest return in an earlier row.

    Args:
        lags: The largest order that is tried.
    """

    def timetable(self, panel: Panel, schedule: Schedule) -> Timetable:
        rows = [np.flatnonzero(~np.isnan(column)) for column in panel.returns.T]
        opens = [np.append(own, len(panel.returns)) for own in rows]
        return Timetable(opens, rows, np.zeros((len(rows), len(rows)), int))

    def schedule(self, inputs: Inputs, shape: tuple[int, ...]) -> Array:
        return jnp.ones((*shape, shape[1]), np.int32)

    def second_shapes(self, markets: int, inputs: Inputs) -> Shapes:
        return {"constant": (), "order": (), "lag": (self.lags, markets)}

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        raise InputError("VARGARCH cannot simulate: its two steps give a return different means")

    def standardise(self, y: Array, mean: Array, sigma: Array) -> Array:
        return y / sigma

    def second_stage(
        self, params: Params, y: Array, mean: Array, sigma: Array, inputs: Inputs
    ) -> tuple[Params, Array]:
        lagged = or_zero(self.lagged(self.others(inputs), inputs))
        weights = self.row_weights(inputs, y.dtype, self.presample_rows + self.lags)
        found = regress_by_aic(y / sigma, lagged, weights)
        params = Params(**params, constant=found.constant, order=found.order, lag=found.slopes)
        return params, sigma * (found.constant + jnp.sum(found.slopes[None] * lagged, axis=(1, 2)))

    def adjust(
        self, params: Params, mean: Array, sigma: Array, others: Array, row: Inputs
    ) -> Array:
        return sigma * (params.constant + jnp.sum(params.lag * or_zero(self.lagged(others, row))))

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        rest = Params(**{name: x for name, x in params.items() if name != "lag"})
        own, common = super().tabulate(rest, panel)
        for k, h in np.ndindex(*params.lag.shape[1:]):
            own[f"lag[{k + 1},{panel.assets[h]}]"] = params.lag[:, k, h]
        return own, common

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return super().count_parameters(params, panel) + 1 + np.sum(params.lag != 0, axis=(1, 2))
