"""What NAR-GARCH and VAR-GARCH share: every market's lags, lined up with one market's days.

The input "closed" counts, for each day of the lane's market, the days of every market that were
over when it began. Lag k of a market is then its own day number `closed - k`.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import whole_number
from jaxvol.core.arrays import check_mask, label_paths, row_weights
from jaxvol.core.estimator import Solution
from jaxvol.core.host import Host
from jaxvol.core.model import Filtered
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.nar import arrays
from jaxvol.models.nar.host import SpilloverHost, Timetable
from jaxvol.models.nar.two_stage import ARMAGARCH, Filter
from jaxvol.solvers.minimize import Loss, Options


class SpilloverModel(ARMAGARCH):
    lags: int = eqx.field(static=True, default=2)

    _reads_others: ClassVar[bool] = True
    known_ahead: ClassVar[tuple[str, ...]] = ("closed",)
    constants: ClassVar[tuple[str, ...]] = (
        *ARMAGARCH.constants,
        *("market_returns", "market_days", "market_fits", "first_days", "is_own"),
        *("next_closed", "under_way"),
    )

    def __check_init__(self) -> None:
        whole_number("lags", self.lags)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        return (*super().accepts(loss), *self.known_ahead)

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
                f"{type(self).__name__} reads the other markets too, so y must be (rows, markets) "
                "here; jv.fit and jv.backtest take a table"
            )
        days = _whole(inputs["market_days"][:, None] + inputs["first_days"][None])
        return jnp.take_along_axis(inputs["market_returns"], days, axis=0, mode="fill")

    def others(self, inputs: Inputs) -> Array:
        """(days, markets): the standardised returns, with NaN where there is none."""
        returns = self.market_returns(inputs)
        step, filled = self.first_step, or_zero(returns)
        mean, variance = step.moments(step.unpack(inputs["market_fits"])[0], filled)
        z = self.standardise(filled, mean, jnp.sqrt(variance))
        return jnp.where(jnp.isnan(returns), jnp.nan, z)

    def run(
        self, params: Params, state: Filter, y: Array, inputs: Inputs
    ) -> tuple[Filter, dict[str, Array]]:
        """Other markets never feed back into step 1, so all rows are adjusted outside its loop."""
        alone = ARMAGARCH(margin=self.margin, criterion=self.criterion)
        state, paths = alone.run(params, state, y, {"mask": inputs["mask"]})
        series, constants = self.split(inputs)
        unknown = jnp.isnan(paths["mean"])

        def adjust(mean: Array, variance: Array, row: Inputs) -> Array:
            return self.adjust(params, mean, jnp.sqrt(variance), state.others, {**row, **constants})

        mean, variance = (jnp.where(unknown, 1, paths[name]) for name in ("mean", "variance"))
        mean = jnp.where(unknown, jnp.nan, jax.vmap(adjust)(mean, variance, series))
        return state, {**paths, "mean": mean}

    def lagged(self, paths: Array, inputs: Inputs) -> Array:
        """(..., lags, markets) out of (days, markets), for a row or a window; NaN if unknown."""
        closed = inputs["closed" if "closed" in inputs else "next_closed"]
        lags = np.arange(1, self.lags + 1, dtype=np.int32)[:, None]
        days = _whole(
            jnp.subtract(
                *jnp.broadcast_arrays(closed[..., None, :], lags + inputs["first_days"][None])
            )
        )
        flat = days.reshape(-1, days.shape[-1])
        found = jnp.take_along_axis(paths, jnp.clip(flat, 0, len(paths) - 1), axis=0, mode="clip")
        # The presample has no residuals, because the fit only conditions on it.
        known = (flat >= self.presample_rows) & (flat < len(paths))
        return jnp.where(known, found, jnp.nan).reshape(days.shape)

    # All the markets at once, for users of the core.

    @abc.abstractmethod
    def schedule(self, inputs: Inputs, shape: tuple[int, ...]) -> Array:
        """(rows, markets, markets), as `arrays` describes it."""

    def market_inputs(self, inputs: Inputs | None, shape: tuple[int, ...]) -> dict[str, Array]:
        """The caller's, each with the leading axes (rows, markets)."""
        given = {name: x for name, x in (inputs or {}).items() if x is not None}
        if unknown := set(given) - ({"mask", *self.accepts(None)} - {"closed"}):
            raise InputError(f"{type(self).__name__} does not use the inputs {sorted(unknown)}")
        check_mask(given.get("mask"), shape)
        found = {"mask": jnp.ones(shape, bool), "schedule": self.schedule(given, shape)}
        found |= {k: _by_market(k, x, shape) for k, x in given.items() if k != "schedule"}
        return found | {"mask": found["mask"].astype(bool)}

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        if np.ndim(y) != 2:
            return super().window(y, inputs)
        y = jnp.asarray(y, jnp.result_type(jnp.asarray(y), float))
        found = self.market_inputs(inputs, y.shape)
        found["mask"] &= ~jnp.isnan(y)
        if "sample_weight" in found:
            found["sample_weight"] = row_weights(found, found["mask"]).astype(y.dtype)
        return jnp.where(found["mask"], y, 0), found, None

    def estimate(
        self, y: Array, inputs: Inputs, options: Options, warm: None = None
    ) -> tuple[Solution, None]:
        if y.ndim == 2:
            return arrays.estimate(self, y, inputs, options), None
        self.market_returns(inputs)
        return super().estimate(y, inputs, options)

    def begin(self, params: Params, y: Array, inputs: Inputs) -> Filter:
        self.market_returns(inputs)
        return super().begin(params, y, inputs)

    def loss(
        self, params: Params, y: Array, inputs: Inputs | None = None, *, loss: Loss = None
    ) -> Array:
        if np.ndim(y) != 2:
            return super().loss(params, y, inputs, loss=loss)
        self.accepts(loss)
        y, inputs, _ = self.window(y, inputs)
        params = self.checked(params, inputs, y.dtype, y.shape[1])
        totals, sizes = arrays.Markets.of(y, inputs).at(self, self.loglik_at, params)
        return -jnp.sum(totals) / jnp.sum(sizes)

    def filter(self, params: Params, y: Array, inputs: Inputs | None = None) -> Filtered:
        if np.ndim(y) != 2:
            return super().filter(params, y, inputs)
        y, inputs, _ = self.window(y, inputs)
        markets = arrays.Markets.of(y, inputs)
        state, paths = markets.at(
            self,
            lambda own, *lane: self.run(own, self.begin(own, *lane), *lane),
            self.checked(params, inputs, y.dtype, y.shape[1]),
        )
        paths = label_paths(jax.tree.map(markets.by_row, paths), y, inputs["mask"])
        state = arrays.Together(state, arrays.next_closed(inputs))
        return Filtered(paths["variance"], paths["mean"], paths["residuals"], state, paths)

    def forecast(
        self, params: Params, state: Any, request: Request, ahead: Inputs
    ) -> dict[str, Array]:
        one = super().forecast
        if not isinstance(state, arrays.Together):
            return one(params, state, request, ahead)
        markets, dtype = len(state.next_closed), state.each.others.dtype
        shape = (max(request.horizons), markets)
        rows = {name: _by_market(name, x, shape).swapaxes(0, 1) for name, x in ahead.items()}
        rows |= {"next_closed": state.next_closed, "first_days": 0 * state.next_closed}
        return jax.vmap(lambda own, state, rows: one(own, state, request, rows), out_axes=1)(
            self.checked(params, ahead, dtype, markets), state.each, rows
        )

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        raise InputError(
            f"a fit of {type(self).__name__} cannot draw its markets one by one; NARGARCH draws "
            "them together, by model.simulate(fit.core_params(), key, n, {'schedule': schedule})"
        )


def _by_market(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """A series with an axis of markets, which it may have lacked if they all share it."""
    x, axes = jnp.asarray(given), 2 + (name == "x_mean")
    x = x[:, None] if x.ndim == axes - 1 else x
    if x.ndim != axes or x.shape[:2] not in (shape, (shape[0], 1)):
        raise InputError(f"{name} has the shape {np.shape(given)}, for (rows, markets) of {shape}")
    return jnp.broadcast_to(x, (*shape, *x.shape[2:]))


def or_zero(x: Array) -> Array:
    return jnp.where(jnp.isnan(x), 0, x)


def _whole(days: Array) -> Array:
    """Inputs that came back through `Fit.apply` are floats."""
    return days.astype(np.int32)
