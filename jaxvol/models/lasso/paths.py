"""One horizon's regressions at every point of the grid, and the weights that combine them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxvol.backends.hints import by_platform
from jaxvol.backends.lanes import when
from jaxvol.models.lasso.history import SPARE_ROWS
from jaxvol.solvers.least_squares import nested_least_squares
from jaxvol.solvers.penalized import Method, largest_strength, penalized_path

PENALTIES = ("lasso", "hierarchical", "ordered", "none")
COMBINATIONS = ("bic", "equal", "inverse_mse", "best")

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
    usable: Bool[Array, "equations rows"]

    def _each(self, solve: Callable[[Array, Any], Any], items: Any) -> Any:
        """`solve(gram, item)` for every equation. Those without gaps share one Gram matrix."""
        flat = self.design.reshape(len(self.design), -1)

        def gram_of(rows: Array) -> Array:
            kept = jnp.where(rows[:, None], flat, 0)
            return kept.T @ kept

        every_row = self.usable.any(axis=0)
        shared = gram_of(every_row)

        def one(item: tuple[Array, Array, Any]) -> Any:
            rows, target, own = item
            gram = shared
            if len(self.usable) > 1:
                gram = when(jnp.any(rows != every_row), lambda: gram_of(rows), shared)
            coefficients, *others = solve(gram, own)
            fitted = coefficients.reshape(len(coefficients), -1) @ flat.T
            rss = jnp.sum(jnp.where(rows[None], target[None] - fitted, 0) ** 2, axis=1)
            return coefficients, rss, *others

        return batched(one, (self.usable, self.targets, items), SIDE_BY_SIDE)

    @property
    def rows(self) -> Array:
        return self.usable.sum(axis=1, dtype=self.design.dtype)

    def by_order(self) -> Path:
        """Least squares with 1, 2, ... lags of every series, all on the same rows."""
        rows, lags, series = self.design.shape
        most = min(lags, max((rows - SPARE_ROWS) // series, 1))
        sizes = series * jnp.arange(1, most + 1, dtype=self.design.dtype)
        allowed = sizes[None] + SPARE_ROWS <= self.rows[:, None]
        leading = jnp.arange(most * series, dtype=sizes.dtype)[:, None] < sizes[None]

        def solve(gram: Array, item: tuple[Array, Array]) -> tuple[Array]:
            moments = jnp.broadcast_to(item[0].reshape(-1, 1), leading.shape)
            found = nested_least_squares(gram, moments, leading & item[1][None])
            return (found.T.reshape(most, most, series),)

        short = self._replace(design=self.design[:, :most])
        found, rss = short._each(solve, (jnp.tensordot(self.targets, short.design, 1), allowed))
        coefficients = jnp.pad(found, ((0, 0), (0, 0), (0, lags - most), (0, 0)))
        orders = jnp.broadcast_to(sizes / series, allowed.shape)
        return self._path(coefficients, orders, rss, allowed, jnp.ones_like(allowed), jnp.int32(1))

    def by_strength(
        self, penalty: str, grid: int | tuple[float, ...], one_grid: bool, homotopy: bool
    ) -> Path:
        """`grid` is a size or falling strengths; with `one_grid` all equations share theirs."""
        rows, lags, series = self.design.shape
        hierarchical = penalty == "hierarchical"
        basis = jnp.asarray(moving_averages(lags), self.design.dtype)
        design = (
            jnp.einsum("tls,lk->tks", self.design, basis) if penalty == "ordered" else self.design
        )
        moments = jnp.tensordot(self.targets, design, 1)
        largest = jax.vmap(lambda moment: largest_strength(moment, hierarchical))(moments)
        underdetermined = self.rows <= lags * series
        if not isinstance(grid, int):
            strengths = jnp.tile(jnp.array(grid, design.dtype), (len(moments), 1))
        elif one_grid:
            shared = default_grid(largest.max(), grid, jnp.any(underdetermined & (self.rows > 0)))
            strengths = jnp.tile(shared, (len(moments), 1))
        else:
            strengths = jax.vmap(default_grid, (0, None, 0))(largest, grid, underdetermined)
        enough = self.rows >= SPARE_ROWS
        allowed = enough[:, None] & ((strengths > 0) | ~underdetermined[:, None])
        # What has no solution repeats the point before it, which costs nothing.
        solvable = lax.cummin(jnp.where(allowed, strengths, jnp.inf), axis=1)
        solvable = jnp.where(allowed, strengths, jnp.minimum(solvable, largest[:, None]))
        method = Method(hierarchical, min(rows, lags * series) * (homotopy and not hierarchical))
        found, rss, converged, steps = self._replace(design=design)._each(
            lambda gram, item: penalized_path(method, gram, *item), (moments, solvable)
        )
        if penalty == "ordered":
            found = jnp.einsum("lk,egks->egls", basis, found)
        return self._path(found, strengths, rss, allowed, converged, steps.sum(dtype=jnp.int32))

    def _path(
        self,
        coefficients: Array,
        setting: Array,
        rss: Array,
        allowed: Array,
        converged: Array,
        steps: Array,
    ) -> Path:
        df = jnp.sum(coefficients != 0, axis=(2, 3), dtype=rss.dtype)
        return Path(coefficients, setting, rss, df, allowed, converged, self.rows, steps)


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
