"""What NAR-GARCH and VAR-GARCH share: every market's lags, lined up with one market's days.

The input "closed" counts, for each day of the lane's market, the days of every market that were
over when it began. Lag k of a market is then its own day number `closed - k`.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import whole_number
from jaxvol.core.host import Host
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.nar.host import SpilloverHost, Timetable, unpack
from jaxvol.models.nar.orders import moments
from jaxvol.models.nar.two_stage import ARMAGARCH, Filter
from jaxvol.solvers.minimize import Loss


class SpilloverModel(ARMAGARCH):
    lags: int = eqx.field(static=True, default=2)

    known_ahead: ClassVar[tuple[str, ...]] = ("closed",)
    constants: ClassVar[tuple[str, ...]] = (
        *ARMAGARCH.constants,
        *("market_returns", "market_days", "market_fits", "first_days", "is_own"),
        *("next_closed", "under_way"),
    )

    def __check_init__(self) -> None:
        whole_number("lags", self.lags)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        return (*super().accepts(loss), "closed")

    def lane_bytes(self, rows: int, assets: int) -> int:
        # The engine does not say how many markets a per-asset lane reads, so allow for 64.
        return 8 * 6 * rows * 64 * self.lags

    @abc.abstractmethod
    def timetable(self, panel: Panel, schedule: Schedule) -> Timetable: ...

    @abc.abstractmethod
    def standardise(self, y: Array, mean: Array, sigma: Array) -> Array: ...

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return SpilloverHost(self, panel, plan)

    def market_returns(self, inputs: Inputs) -> Array:
        """(days, markets): each market's returns, from the first day of its fit on."""
        if "market_returns" not in inputs:
            raise InputError(
                f"{type(self).__name__} reads the other markets too, so fit it with jv.fit or "
                "jv.backtest; fit.apply hands a function the inputs of each market"
            )
        days = _whole(inputs["market_days"][:, None] + inputs["first_days"][None])
        return jnp.take_along_axis(inputs["market_returns"], days, axis=0, mode="fill")

    def others(self, inputs: Inputs) -> Array:
        """(days, markets): the standardised returns, with NaN where there is none."""
        returns = self.market_returns(inputs)
        mean, variance = moments(unpack(inputs["market_fits"])[0], returns)
        return self.standardise(returns, mean, jnp.sqrt(variance))

    def run(
        self, params: Params, state: Filter, y: Array, inputs: Inputs
    ) -> tuple[Filter, dict[str, Array]]:
        """Other markets never feed back into step 1, so all rows are adjusted outside its loop."""
        state, paths = ARMAGARCH().run(params, state, y, {"mask": inputs["mask"]})
        series, constants = self.split(inputs)
        unknown = jnp.isnan(paths["mean"])

        def adjust(mean: Array, variance: Array, row: Inputs) -> Array:
            return self.adjust(params, mean, jnp.sqrt(variance), state.others, {**row, **constants})

        mean, variance = (jnp.where(unknown, 1, paths[name]) for name in ("mean", "variance"))
        mean = jnp.where(unknown, jnp.nan, jax.vmap(adjust)(mean, variance, series))
        return state, {**paths, "mean": mean}

    def lagged(self, paths: Array, inputs: Inputs) -> Array:
        """(..., lags, markets) out of (days, markets), for a row or a window; NaN if unknown."""
        closed = inputs.get("closed", inputs["next_closed"])
        lags = np.arange(1, self.lags + 1, dtype=np.int32)[:, None]
        days = _whole(
            jnp.subtract(
                *jnp.broadcast_arrays(closed[..., None, :], lags + inputs["first_days"][None])
            )
        )
        flat = days.reshape(-1, days.shape[-1])
        found = jnp.take_along_axis(paths, jnp.clip(flat, 0, len(paths) - 1), axis=0, mode="clip")
        # Day 0 has no residual, because the fit only conditions on it.
        return jnp.where((flat > 0) & (flat < len(paths)), found, jnp.nan).reshape(days.shape)


def or_zero(x: Array) -> Array:
    return jnp.where(jnp.isnan(x), 0, x)


def _whole(days: Array) -> Array:
    """Inputs that came back through `Fit.apply` are floats."""
    return days.astype(np.int32)
