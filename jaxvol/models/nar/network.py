"""Steps 3 to 5 of NAR-GARCH: the pairwise tests, the signed networks and their regression."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import probability
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.nar.spillover import SpilloverModel, or_zero
from jaxvol.models.nar.two_stage import scored_rows
from jaxvol.solvers.least_squares import least_squares


class PairTests(NamedTuple):
    """One market against the lags of each market: arrays of shape (lags, markets)."""

    slope: Array
    slope_t: Array
    slope_df: Array
    correlation: Array
    correlation_t: Array
    correlation_df: Array


def _slope_tests(z: Array, lagged: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Least squares of z on each market's lags, without a constant.

    `lagged` is (lags, markets, days), and `rows` is (markets, days).
    """
    z, lagged = jnp.where(rows, z[None], 0), jnp.where(rows[None], lagged, 0)
    products = jnp.sum(lagged * z[None], axis=-1)
    gram = jnp.sum(lagged[:, None] * lagged[None], axis=-1)
    inverse = jax.vmap(least_squares, (2, None), 2)(gram, jnp.eye(len(gram), dtype=z.dtype))
    slope = jnp.sum(inverse * products[None], axis=1)
    df = jnp.sum(rows.astype(z.dtype), axis=-1) - len(slope)
    variance = jnp.maximum(jnp.sum(z * z, axis=-1) - jnp.sum(slope * products, axis=0), 0) / df
    t = slope / jnp.sqrt(variance[None] * jnp.diagonal(inverse).T)
    return slope, t, jnp.broadcast_to(df, t.shape)


def _correlation_tests(y: Array, lagged: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Pearson's test of y against each lag of each market; shapes as in `_slope_tests`."""
    count = jnp.sum(rows.astype(y.dtype), axis=-1)[None]
    y, x = jnp.where(rows, y[None], 0)[None], jnp.where(rows[None], lagged, 0)
    x_sum, y_sum = jnp.sum(x, axis=-1), jnp.sum(y, axis=-1)
    xx = jnp.sum(x * x, axis=-1) - x_sum * x_sum / count
    yy = jnp.sum(y * y, axis=-1) - y_sum * y_sum / count
    r = jnp.clip((jnp.sum(x * y, axis=-1) - x_sum * y_sum / count) / jnp.sqrt(xx * yy), -1, 1)
    return r, r * jnp.sqrt((count - 2) / (1 - r * r)), jnp.broadcast_to(count - 2, r.shape)


def _significant(t: Array, df: Array, size: float, most_df: int) -> Array:
    """A two-sided t test. A table of critical values is exact, and cheaper than a p-value."""
    from scipy.special import stdtrit

    critical = np.append(np.inf, stdtrit(np.arange(1, most_df + 1), 1 - size / 2))
    return jnp.abs(t) > jnp.asarray(critical, t.dtype)[jnp.maximum(df, 0).astype(np.int32)]


def outside_quantiles(y: Array, mask: Array, tails: np.ndarray) -> Array:
    """(tails, rows): whether a value lies outside the window's `tail` and 1 - `tail` quantiles."""
    levels = np.concatenate([tails, 1 - tails]).astype(y.dtype)
    low, high = jnp.nanquantile(jnp.where(mask, y, jnp.nan), levels).reshape(2, len(tails), 1)
    return mask[None] & ((y[None] < low) | (y[None] > high))


class NetworkAutoregression(SpilloverModel):
    """NAR-GARCH without the market hours, which `jv.NARGARCH` adds."""

    size: float = eqx.field(static=True, default=0.05)
    quantile: float = eqx.field(static=True, default=0.2)

    hidden: ClassVar[tuple[str, ...]] = (*SpilloverModel.hidden, "links")

    def __check_init__(self) -> None:
        probability("size", self.size)
        if probability("quantile", self.quantile) >= 0.5:
            raise InputError(f"quantile must lie below 0.5; got {self.quantile!r}")

    def standardise(self, y: Array, mean: Array, sigma: Array) -> Array:
        return (y - mean) / sigma

    def pair_tests(self, y: Array, z: Array, lagged: Array, inputs: Inputs) -> PairTests:
        """Each pair uses the days on which the target and all the other's lags have a residual."""
        rows = scored_rows(inputs)[:, None] & ~jnp.any(jnp.isnan(lagged), axis=1)
        extreme = rows & outside_quantiles(y, inputs["mask"], np.array([self.quantile])).T
        returns = self.lagged(self.market_returns(inputs), inputs)
        return PairTests(
            *_slope_tests(z, jnp.moveaxis(lagged, 0, -1), rows.T),
            *_correlation_tests(y, jnp.moveaxis(returns, 0, -1), extreme.T),
        )

    def second_stage(
        self, params: Params, y: Array, mean: Array, sigma: Array, inputs: Inputs
    ) -> tuple[Params, Array]:
        z = jnp.where(scored_rows(inputs), (y - mean) / sigma, 0)
        lagged = self.lagged(self.others(inputs), inputs)
        tests = self.pair_tests(*jax.lax.stop_gradient((y, z, lagged)), inputs)
        linked = (
            _significant(tests.slope_t, tests.slope_df, self.size, len(y))
            & _significant(tests.correlation_t, tests.correlation_df, self.size, len(y))
            & ~inputs["is_own"][None].astype(bool)
        )
        links = jnp.where(linked, jnp.sign(tests.correlation), 0)
        averages = jnp.sum(_weights(links)[None] * or_zero(lagged), axis=-1)
        design = jnp.where(scored_rows(inputs)[:, None], averages, 0)
        network = least_squares(design.T @ design, z @ design)
        return Params(**params, network=network, links=links), mean + sigma * (averages @ network)

    def adjust(
        self, params: Params, mean: Array, sigma: Array, others: Array, row: Inputs
    ) -> Array:
        weights = params.network[:, None] * _weights(params.links)
        return mean + sigma * jnp.sum(weights * or_zero(self.lagged(others, row)))

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return super().count_parameters(params, panel) + np.sum(params.network != 0, axis=1)


def _weights(links: Array) -> Array:
    return links / jnp.maximum(jnp.sum(jnp.abs(links), axis=1, keepdims=True), 1)
