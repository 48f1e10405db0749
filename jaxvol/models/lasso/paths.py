"""One horizon's regressions at every point of the grid, and the weights that combine them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxvol.backends.hints import by_platform
from jaxvol.backends.lanes import when
from jaxvol.models.lasso.history import SPARE_ROWS, weighted
from jaxvol.solvers.least_squares import nested_least_squares
from jaxvol.solvers.penalized import Method, largest_strength, penalized_path

PENALTIES = ("lasso", "hierarchical", "ordered", "none")
COMBINATIONS = ("bic", "equal", "inverse_mse", "best")

Grid = int | tuple[float, ...] | Array
"""The size of the default grid, or falling strengths."""

SIDE_BY_SIDE = 8
"""How many equations an accelerator solves at once."""


class Path(NamedTuple):
    """Every field but the last two has the leading axes (equations, grid)."""

    coefficients: Float[Array, "equations grid lags series"]
    setting: Array
    """The strength or, for least squares, the order."""
    rss: Array
    df: Array
    allowed: Array
    """Whether the sample determines this point."""
    converged: Array
    rows: Float[Array, " equations"]
    """The sample size of the BIC."""
    steps: Array


def batched(function: Callable[[Any], Any], items: Any, width: int | None = None) -> Any:
    """Map over a leading axis: in turn on a CPU, where none should wait for the slowest."""
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], items)))
    together = min(width or count, count)
    return by_platform(
        lambda cpu, x: lax.map(function, x, batch_size=None if cpu else together), items
    )


def moving_averages(lags: int) -> np.ndarray:
    """Column k averages lags 1..k. The ordered lasso is the plain lasso on those averages."""
    return np.triu(np.ones((lags, lags))) / np.arange(1, lags + 1)


def default_grid(largest: Array, size: int, underdetermined: Array) -> Array:
    """Falling strengths, evenly spaced in their logarithm."""
    narrow = np.geomspace(1, 0.1, size)
    wide = np.append(np.geomspace(1, 0.001, size - 1), 0)
    return largest * jnp.where(underdetermined, narrow, wide).astype(largest.dtype)


class Equations(NamedTuple):
    """Regressions that share a design, each on its own rows."""

    design: Float[Array, "rows lags series"]
    targets: Float[Array, "equations rows"]
    """0 in a row that is not used."""
    usable: Array
    """(equations, rows): whether a row is used, or its weight."""

    def _each(self, solve: Callable[[Array, Any], Any], items: Any) -> Any:
        """`solve(gram, item)` for every equation. Those without gaps share one Gram matrix."""
        flat = self.design.reshape(len(self.design), -1)

        def gram_of(rows: Array) -> Array:
            kept = weighted(flat, rows[:, None])
            return kept.T @ (kept if rows.dtype == bool else flat)

        every_row = self.usable.max(axis=0)
        shared = gram_of(every_row)

        def one(item: tuple[Array, Array, Any]) -> Any:
            rows, target, own = item
            gram = shared
            if len(self.usable) > 1:
                # Equal weights may still have different derivatives.
                apart = jnp.any(rows != every_row) | (rows.dtype != bool)
                gram = when(apart, lambda: gram_of(rows), shared)
            coefficients, *others = solve(gram, own)
            fitted = coefficients.reshape(len(coefficients), -1) @ flat.T
            rss = jnp.sum(weighted((target[None] - fitted) ** 2, rows[None]), axis=1)
            return coefficients, rss, *others

        return batched(one, (self.usable, self.targets, items), SIDE_BY_SIDE)

    @property
    def rows(self) -> Array:
        return jnp.sum(self.usable.astype(bool), axis=1, dtype=self.design.dtype)

    def moments(self) -> Array:
        return jnp.tensordot(weighted(self.targets, self.usable), self.design, 1)

    def orders(self) -> tuple["Equations", Array, Array]:
        """These equations without the lags that none can afford; the orders; which are allowed."""
        rows, lags, series = self.design.shape
        most = min(lags, max((rows - SPARE_ROWS) // series, 1))
        orders = jnp.arange(1, most + 1, dtype=self.design.dtype)
        allowed = series * orders[None] + SPARE_ROWS <= self.rows[:, None]
        short = self._replace(design=self.design[:, :most])
        return short, jnp.broadcast_to(orders, allowed.shape), allowed

    def by_order(self) -> Path:
        """Least squares with 1, 2, ... lags of every series, all on the same rows."""
        short, orders, allowed = self.orders()
        _, most, series = short.design.shape
        leading = jnp.asarray(np.arange(most * series)[:, None] // series <= np.arange(most)[None])

        def solve(gram: Array, item: tuple[Array, Array]) -> tuple[Array]:
            moments = jnp.broadcast_to(item[0].reshape(-1, 1), leading.shape)
            found = nested_least_squares(gram, moments, leading & item[1][None])
            return (found.T.reshape(most, most, series),)

        found, rss = short._each(solve, (short.moments(), allowed))
        return self.path("none", found, orders, rss, allowed, jnp.ones_like(allowed), jnp.int32(1))

    def in_basis(self, penalty: str) -> "Equations":
        if penalty != "ordered":
            return self
        basis = jnp.asarray(moving_averages(self.design.shape[1]), self.design.dtype)
        return self._replace(design=jnp.einsum("tls,lk->tks", self.design, basis))

    def method(self, penalty: str, homotopy: bool) -> Method:
        hierarchical, capacity = (
            penalty == "hierarchical",
            min(len(self.design), self.design[0].size),
        )
        return Method(hierarchical, capacity * (homotopy and not hierarchical))

    def strengths(self, largest: Array, grid: Grid, one_grid: bool) -> tuple[Array, Array, Array]:
        """Each equation's grid, which of its points are allowed, and the strengths to solve at."""
        underdetermined = self.rows <= self.design[0].size
        if not isinstance(grid, int):
            strengths = jnp.tile(jnp.asarray(grid, largest.dtype), (len(largest), 1))
        elif one_grid:
            shared = default_grid(largest.max(), grid, jnp.any(underdetermined & (self.rows > 0)))
            strengths = jnp.tile(shared, (len(largest), 1))
        else:
            strengths = jax.vmap(default_grid, (0, None, 0))(largest, grid, underdetermined)
        enough = self.rows >= SPARE_ROWS
        allowed = enough[:, None] & ((strengths > 0) | ~underdetermined[:, None])
        # What has no solution repeats the point before it, which costs nothing.
        solvable = lax.cummin(jnp.where(allowed, strengths, jnp.inf), axis=1)
        solvable = jnp.where(allowed, strengths, jnp.minimum(solvable, largest[:, None]))
        return strengths, allowed, solvable

    def by_strength(self, penalty: str, grid: Grid, one_grid: bool, homotopy: bool) -> Path:
        """With `one_grid` all equations share their strengths."""
        equations, method = self.in_basis(penalty), self.method(penalty, homotopy)
        moments = equations.moments()
        largest = jax.vmap(lambda moment: largest_strength(moment, method.hierarchical))(moments)
        strengths, allowed, solvable = self.strengths(largest, grid, one_grid)
        found, rss, converged, steps = equations._each(
            lambda gram, item: penalized_path(method, gram, *item), (moments, solvable)
        )
        return self.path(penalty, found, strengths, rss, allowed, converged, steps)

    def path(
        self,
        penalty: str,
        found: Array,
        setting: Array,
        rss: Array,
        allowed: Array,
        converged: Array,
        steps: Array,
    ) -> Path:
        """From solutions in the penalty's own basis, which may lack the last lags."""
        lags = self.design.shape[1]
        found = jnp.pad(found, ((0, 0), (0, 0), (0, lags - found.shape[2]), (0, 0)))
        if penalty == "ordered":
            found = jnp.einsum("lk,egks->egls", moving_averages(lags).astype(found.dtype), found)
        df, rows = jnp.sum(found != 0, axis=(2, 3), dtype=rss.dtype), self.rows
        if self.usable.dtype != bool:  # Kish's effective size, which no rescaling changes.
            squares = jnp.sum(self.usable**2, axis=1)
            rows = jnp.sum(self.usable, axis=1) ** 2 / jnp.where(squares > 0, squares, 1)
        return Path(found, setting, rss, df, allowed, converged, rows, steps.sum(dtype=jnp.int32))


def criteria(path: Path, system: bool) -> tuple[Array, Array]:
    """The BIC and the mean squared error of each point; infinite where it is not allowed."""
    rss, df, allowed, rows = path.rss, path.df, path.allowed, path.rows[:, None]
    if system:
        present = allowed.any(axis=1, keepdims=True)
        rss, df = (jnp.sum(x, axis=0, where=present, keepdims=True) for x in (rss, df))
        allowed = present & jnp.all(allowed, axis=0, where=present, keepdims=True)
        rows = rows.max(keepdims=True)
    rss, rows = jnp.maximum(rss, jnp.finfo(rss.dtype).eps ** 2), jnp.maximum(rows, 1)
    bic = rows * jnp.log(rss / 2) + df * jnp.log(rows)
    return jnp.where(allowed, bic, jnp.inf), jnp.where(allowed, rss / rows, jnp.inf)


def combination_weights(bic: Array, mse: Array, combine: str) -> Array:
    """Weights along the last axis that sum to 1, or are all 0 where no point is allowed."""
    allowed = bic < jnp.inf
    if combine == "best":
        raw = jax.nn.one_hot(jnp.argmin(bic, axis=-1), bic.shape[-1], dtype=bic.dtype)
    elif combine == "bic":
        raw = jnp.exp(jnp.where(allowed, jnp.min(bic, axis=-1, keepdims=True) - bic, 0) / 2)
    else:
        raw = jnp.ones_like(mse) if combine == "equal" else 1 / mse
    raw = jnp.where(allowed, raw, 0)
    total = raw.sum(axis=-1, keepdims=True)
    return raw / jnp.where(total > 0, total, 1)


def last_lags(coefficients: Array) -> Array:
    """The last non-zero lag of each series, from (..., lags, series)."""
    lags = jnp.arange(1, coefficients.shape[-2] + 1, dtype=coefficients.dtype)
    lags = lags.reshape(*[1] * (coefficients.ndim - 2), -1, 1)
    return jnp.max(jnp.where(coefficients != 0, lags, 0), axis=-2)
