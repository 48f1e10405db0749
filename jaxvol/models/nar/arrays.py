"""All the markets at once, on arrays: what the host does for a fit, in JAX.

`y` is (rows, markets). Entry [t, j, h] of a schedule says how many rows before t lies the newest
row in which h had closed when j opened in row t. Parameters have a leading axis of markets.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.core.estimator import Solution
from jaxvol.core.params import Params
from jaxvol.core.solve import without_guesses
from jaxvol.core.windows import Inputs, blank
from jaxvol.errors import InputError
from jaxvol.models.nar.host import LONGEST_SILENCE
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import Status, has_estimate

_RESPONSE_ROWS = 64
_LEAST_NOISE = 0.05


def full_schedule(schedule: Any, shape: tuple[int, ...]) -> Array:
    rows, markets = shape
    schedule = jnp.asarray(schedule)
    if schedule.shape not in ((markets, markets), (rows, markets, markets)):
        raise InputError(
            f"schedule must have the shape {(markets, markets)} or {(rows, markets, markets)}; "
            f"got {schedule.shape}"
        )
    if not jnp.issubdtype(schedule.dtype, jnp.integer):
        raise InputError(
            "schedule counts rows, so it must hold integers: 0 where the other market closes "
            f"before this one opens on the same day, else 1; got {schedule.dtype}"
        )
    return jnp.broadcast_to(schedule.astype(np.int32), (rows, markets, markets))


def _own_days_first(mask: Array) -> Array:
    return jnp.argsort(~mask, axis=0, stable=True).T.astype(np.int32)


def _closed(schedule: Array, mask: Array) -> Array:
    """[j, d, h]: the sessions of h that were over when j's own day d began."""
    rows, markets = mask.shape
    seen = jnp.pad(jnp.cumsum(mask, axis=0, dtype=np.int32), ((1, 0), (0, 0)))
    ends = jnp.clip(np.arange(1, rows + 1, dtype=np.int32)[:, None, None] - schedule, 0, rows)
    counts = jnp.take_along_axis(seen, ends.reshape(-1, markets), axis=0).reshape(ends.shape)
    counts = jax.vmap(lambda own, days: own[days], (1, 0))(counts, _own_days_first(mask))
    earlier = jnp.pad(counts, ((0, 0), (LONGEST_SILENCE, 0), (0, 0)), constant_values=-1)
    return jnp.where(counts == earlier[:, :rows], 0, counts)


def _usual(schedule: Array) -> Array:
    return jnp.sort(schedule, axis=0)[len(schedule) // 2]


def next_closed(inputs: Inputs) -> Array:
    """[j, h]: `_closed` for one more row, in which all the markets trade on their usual terms."""
    mask, schedule = inputs["mask"], inputs["schedule"]
    schedule = jnp.concatenate([schedule, _usual(schedule)[None]])
    closed = _closed(schedule, jnp.pad(mask, ((0, 1), (0, 0)), constant_values=True))
    return closed[np.arange(mask.shape[1]), jnp.sum(mask, axis=0)]


class Together(NamedTuple):
    """The state of all the markets."""

    each: Any
    next_closed: Array


class Markets(NamedTuple):
    """One lane for each market, on its own days."""

    y: Array
    inputs: dict[str, Array]
    order: Array
    """(markets, rows): the row of each own day."""

    @classmethod
    def of(cls, y: Array, inputs: Inputs) -> "Markets":
        series, order = dict(inputs), _own_days_first(inputs["mask"])
        closed = _closed(series.pop("schedule"), inputs["mask"])
        y, series = jax.tree.map(
            lambda x: jax.vmap(lambda own, days: own[days], (1, 0))(x, order), (y, series)
        )
        series = {name: blank(x, series["mask"]) for name, x in series.items()}
        return cls(y, series | {"closed": closed, "is_own": jnp.eye(len(y), dtype=bool)}, order)

    def map(self, function: Any, fits: Array, *arguments: Any) -> Any:
        """`function(y, inputs, *arguments)` of each market, given all their flat `fits`."""
        markets, rows = self.y.shape
        shared = {
            "market_returns": jnp.where(self.inputs["mask"], self.y, jnp.nan).T,
            "market_days": jnp.arange(rows, dtype=np.int32),
            "first_days": jnp.zeros(markets, np.int32),
            "market_fits": fits,
        }
        return jax.vmap(lambda y, inputs, *rest: function(y, inputs | shared, *rest))(
            self.y, self.inputs | {"own_fit": fits}, *arguments
        )

    def at(self, model: Any, function: Any, params: Params) -> Any:
        """`function(params, y, inputs)` of each market."""
        params = jax.vmap(model.first_step.completed)(params, self.y, self.inputs)
        fits = jax.vmap(model.first_step.pack, (0, None))(params, 0)
        return self.map(lambda y, inputs, own: function(own, y, inputs), fits, params)

    def by_row(self, paths: Array) -> Array:
        return jax.vmap(lambda path, days: path.at[days].set(path))(paths, self.order).T


def estimate(model: Any, y: Array, inputs: Inputs, options: Options) -> Solution:
    """A market without an estimate holds NaN; the status is the worst among the others."""
    markets, step = Markets.of(y, inputs), model.first_step
    first = jax.vmap(lambda *lane: model.estimate_first(*lane, options))(markets.y, markets.inputs)
    fits = jax.vmap(step.pack)(*jax.vmap(without_guesses)(first)[:2])

    def second(y: Array, inputs: Inputs) -> Solution:
        return without_guesses(model.estimate_second(*step.unpack(inputs["own_fit"]), y, inputs))

    params, status, loglik, _ = markets.map(second, fits)
    fitted = has_estimate(status)
    worst = jnp.max(status, where=fitted, initial=int(Status.CONVERGED))
    status = jnp.where(fitted.any(), worst, status.min())
    return Solution(params, status, jnp.sum(loglik, where=fitted), first.steps.sum(dtype=np.int32))


def _spread(weights: Array, schedule: Array, mask: Array, shocks: Array) -> Array:
    """z = shock + sum of weights[j, k, h] z_h(lag k), row by row."""
    (rows, markets), lags = mask.shape, np.arange(1, weights.shape[1] + 1, dtype=np.int32)
    today, everyone = jnp.cumsum(mask, axis=0, dtype=np.int32) - 1, np.arange(markets)
    closed = _closed(schedule, mask)[everyone[None], jnp.maximum(today, 0)]

    def step(past: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        closed, today, trades, shock = row
        days = closed[:, None] - lags[None, :, None]
        live = jnp.where(days >= 0, weights, 0)
        known = jnp.sum(live * past[jnp.maximum(days, 0), everyone[None, None]], axis=(1, 2))
        # A market that closed earlier in this same row is not in `past` yet.
        same_row = jnp.sum(live, axis=1, where=(days == today[None, None]) & trades[None, None])
        z = jnp.linalg.solve(jnp.eye(markets, dtype=shock.dtype) - same_row, shock + known)
        return past.at[jnp.where(trades, today, rows), everyone].set(z, mode="drop"), z

    return lax.scan(step, jnp.zeros_like(shocks), (closed, today, mask, shocks))[1]


def linked_shocks(
    weights: Array, schedule: Array, mask: Array, noise: Array, shifts: Array
) -> Array:
    """Step 1's residuals, from unit `noise` and the covariates' `shifts`; NaN outside `mask`.

    Step 1 takes them to have variance 1, so the noise is scaled down by what the links explain.
    """
    markets = mask.shape[1]
    usual = full_schedule(_usual(schedule), (_RESPONSE_ROWS, markets))
    every_day = jnp.ones((_RESPONSE_ROWS, markets), bool)
    impulses = jnp.zeros((markets, *every_day.shape), noise.dtype).at[:, 0].set(np.eye(markets))
    responses = jax.vmap(lambda impulse: _spread(weights, usual, every_day, impulse))(impulses)
    shares = jnp.linalg.solve(jnp.sum(responses**2, axis=1).T, jnp.ones_like(noise[0]))
    sizes = jnp.sqrt(jnp.maximum(shares - jnp.var(shifts, axis=0), _LEAST_NOISE))
    return jnp.where(mask, _spread(weights, schedule, mask, sizes[None] * noise + shifts), jnp.nan)
