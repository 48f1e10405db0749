"""Steps 3 to 5 of NAR-GARCH: the pairwise tests, the signed networks and their regression."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import one_of, probability
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.nar import arrays
from jaxvol.models.nar.first_step import Shapes
from jaxvol.models.nar.mean_model import BURN_IN
from jaxvol.models.nar.regression import effective_size
from jaxvol.models.nar.spillover import SpilloverModel, or_zero
from jaxvol.solvers.least_squares import least_squares
from jaxvol.solvers.minimize import Loss


class PairTests(NamedTuple):
    """One market against the lags of each market: arrays of shape (lags, markets)."""

    slope: Array
    slope_t: Array
    slope_df: Array
    correlation: Array
    correlation_t: Array
    correlation_df: Array


def _rescaled(weights: Array) -> tuple[Array, Array]:
    """(markets, days) weights that sum to their effective number of days, and that number."""
    count, scale = effective_size(weights)
    return scale[:, None] * weights, count


def _slope_tests(z: Array, lagged: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Least squares of z on each market's lags, without a constant.

    `lagged` is (lags, markets, days), and `weights` is (markets, days).
    """
    weights, count = _rescaled(weights)
    lagged = jnp.where(weights[None] > 0, lagged, 0)
    heavy = weights[None] * lagged
    products = jnp.sum(heavy * z[None, None], axis=-1)
    gram = jnp.sum(heavy[:, None] * lagged[None], axis=-1)
    inverse = jax.vmap(least_squares, (2, None), 2)(gram, jnp.eye(len(gram), dtype=z.dtype))
    slope = jnp.sum(inverse * products[None], axis=1)
    df = count - len(slope)
    variance = jnp.maximum(weights @ (z * z) - jnp.sum(slope * products, axis=0), 0) / df
    t = slope / jnp.sqrt(variance[None] * jnp.diagonal(inverse).T)
    return slope, t, jnp.broadcast_to(df, t.shape)


def _correlation_tests(y: Array, lagged: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Pearson's test of y against each lag of each market; shapes as in `_slope_tests`."""
    weights, count = (x[None] for x in _rescaled(weights))
    y, x = y[None, None], jnp.where(weights > 0, lagged, 0)

    def total(values: Array) -> Array:
        return jnp.sum(weights * values, axis=-1)

    x_sum, y_sum = total(x), total(y)
    xx, yy = total(x * x) - x_sum * x_sum / count, total(y * y) - y_sum * y_sum / count
    r = jnp.clip((total(x * y) - x_sum * y_sum / count) / jnp.sqrt(xx * yy), -1, 1)
    return r, r * jnp.sqrt((count - 2) / (1 - r * r)), jnp.broadcast_to(count - 2, r.shape)


def _significant(t: Array, df: Array, size: float, most_df: int) -> Array:
    """A two-sided t test. A table of critical values is exact, and cheaper than a p-value."""
    from scipy.special import stdtrit

    critical = np.append(np.inf, stdtrit(np.arange(1, most_df + 1), 1 - size / 2))
    return jnp.abs(t) > jnp.asarray(critical, t.dtype)[jnp.maximum(df + 1e-3, 0).astype(np.int32)]


def outside_quantiles(y: Array, mask: Array, tails: np.ndarray) -> Array:
    """(tails, rows): whether a value lies outside the window's `tail` and 1 - `tail` quantiles."""
    levels = np.concatenate([tails, 1 - tails]).astype(y.dtype)
    low, high = jnp.nanquantile(jnp.where(mask, y, jnp.nan), levels).reshape(2, len(tails), 1)
    return mask[None] & ((y[None] < low) | (y[None] > high))


class NetworkAutoregression(SpilloverModel):
    """NAR-GARCH without the market hours, which `jv.NARGARCH` adds."""

    size: float = eqx.field(static=True, default=0.05)
    quantile: float = eqx.field(static=True, default=0.2)
    covariates: bool = eqx.field(static=True, default=False)

    _switches: ClassVar[Mapping[str, str]] = {"x_mean": "covariates=True"}
    hidden: ClassVar[tuple[str, ...]] = (*SpilloverModel.hidden, "links")

    @property
    def known_ahead(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*SpilloverModel.known_ahead, *["x_mean"] * self.covariates)

    def __check_init__(self) -> None:
        one_of("covariates", self.covariates, (True, False))
        probability("size", self.size)
        if probability("quantile", self.quantile) >= 0.5:
            raise InputError(f"quantile must lie below 0.5; got {self.quantile!r}")

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        return (*super().accepts(loss), "schedule")

    def schedule(self, inputs: Inputs, shape: tuple[int, ...]) -> Array:
        if "schedule" not in inputs:
            raise InputError(
                "arrays have no dates or names to tell the markets' hours by; pass "
                "inputs={'schedule': jv.nar.schedule(model, returns)}"
            )
        return arrays.full_schedule(inputs["schedule"], shape)

    def second_shapes(self, markets: int, inputs: Inputs) -> Shapes:
        covariates = {"x_mean": inputs["x_mean"].shape[-1:]} if "x_mean" in inputs else {}
        return {"network": (self.lags,), "links": (self.lags, markets), **covariates}

    def standardise(self, y: Array, mean: Array, sigma: Array) -> Array:
        return (y - mean) / sigma

    def pair_tests(self, y: Array, z: Array, lagged: Array, inputs: Inputs) -> PairTests:
        """Each pair uses the days on which the target and all the other's lags have a residual."""
        weights = self.row_weights(inputs, y.dtype)
        z, rows = jnp.where(weights > 0, z, 0), jnp.any(jnp.isnan(lagged), axis=1)
        rows = jnp.where(rows, 0, weights[:, None])
        days = self.row_weights(inputs, y.dtype, 0) > 0
        extreme = jnp.where(outside_quantiles(y, days, np.array([self.quantile])).T, rows, 0)
        returns = self.lagged(self.market_returns(inputs), inputs)
        return PairTests(
            *_slope_tests(z, jnp.moveaxis(lagged, 0, -1), rows.T),
            *_correlation_tests(y, jnp.moveaxis(returns, 0, -1), extreme.T),
        )

    def second_stage(
        self, params: Params, y: Array, mean: Array, sigma: Array, inputs: Inputs
    ) -> tuple[Params, Array]:
        weights = self.row_weights(inputs, y.dtype)
        z = jnp.where(weights > 0, (y - mean) / sigma, 0)
        lagged = self.lagged(self.others(inputs), inputs)
        tests = self.pair_tests(*jax.lax.stop_gradient((y, z, lagged, dict(inputs))))
        linked = (
            _significant(tests.slope_t, tests.slope_df, self.size, len(y))
            & _significant(tests.correlation_t, tests.correlation_df, self.size, len(y))
            & ~inputs["is_own"][None].astype(bool)
        )
        links = jnp.where(linked, jnp.sign(tests.correlation), 0)
        averages = jnp.sum(_weights(links)[None] * or_zero(lagged), axis=-1)
        if "x_mean" in inputs:
            averages = jnp.column_stack([averages, inputs["x_mean"].astype(y.dtype)])
        design = jnp.where(weights[:, None] > 0, averages, 0)
        slopes = least_squares(design.T @ (weights[:, None] * design), (weights * z) @ design)
        covariates = {"x_mean": slopes[self.lags :]} if "x_mean" in inputs else {}
        params = Params(**params, network=slopes[: self.lags], links=links, **covariates)
        return params, mean + sigma * (averages @ slopes)

    def adjust(
        self, params: Params, mean: Array, sigma: Array, others: Array, row: Inputs
    ) -> Array:
        z = jnp.sum(_slopes(params) * or_zero(self.lagged(others, row)))
        return mean + sigma * (z + _covariate_effect(params, row))

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        slopes = np.sum(params.network != 0, axis=1) + np.shape(params.get("x_mean", [[]]))[1]
        return super().count_parameters(params, panel) + slopes

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        """Draw n rows of all the markets, on the `schedule` and the days of any `mask`."""
        if np.ndim(params.get("links", 0)) != 3:
            raise InputError("links must have the shape (markets, lags, markets)")
        markets = len(params.links)
        inputs = self.market_inputs(inputs, (n, markets))
        dtype = jnp.result_type(*jax.tree.leaves(params), float)
        params = self.checked(params, inputs, dtype, markets)
        noise = jax.vmap(self.noise, (0, 0, None), 1)(params, jax.random.split(key, markets), n)
        shifts = jnp.zeros((n, markets), dtype)
        if "x_mean" in inputs:
            shifts = jax.vmap(_covariate_effect, (0, 1), 1)(params, {"x_mean": inputs["x_mean"]})
        # The burn-in goes round the same days.
        rows = np.arange(-BURN_IN, n) % n
        z = arrays.linked_shocks(
            or_zero(jax.vmap(_slopes)(params)),
            inputs["schedule"][rows],
            inputs["mask"][rows],
            or_zero(noise),
            or_zero(shifts[rows]),
        )
        return jax.vmap(self.first_step.returns, (0, 1), 1)(params, z)[BURN_IN:]


def _slopes(params: Params) -> Array:
    """(lags, markets): the effect of each lagged residual on one market's."""
    return params.network[:, None] * _weights(params.links)


def _covariate_effect(params: Params, rows: Inputs) -> Array:
    if "x_mean" not in params:
        return jnp.zeros((), params.network.dtype)
    return rows["x_mean"].astype(params.x_mean.dtype) @ params.x_mean


def _weights(links: Array) -> Array:
    return links / jnp.maximum(jnp.sum(jnp.abs(links), axis=1, keepdims=True), 1)
