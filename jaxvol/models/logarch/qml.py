"""Gaussian quasi-likelihood with one error variance; without a network it is least squares.

Given rho the slopes are a regression, so they are swept out and rho is a search in one dimension.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.backends.lanes import when
from jaxvol.core.distributions import LOG_2PI
from jaxvol.models.logarch.design import Design, Slopes
from jaxvol.solvers.least_squares import is_collinear, least_squares

RHO_BOUND = 0.999
_MOST_PAIRS_APART = 24

LogJacobian = Callable[[Array], Array]


class Estimate(NamedTuple):
    slopes: dict[str, Array]
    phi: Array
    extras: dict[str, Array]
    loglik: Array
    status: Array | int


class Regression(NamedTuple):
    """The right-hand side as columns. Each asset has its own coefficients on those in `own`."""

    own: list[Array]
    common: list[Array]
    shares_gamma: bool

    @classmethod
    def of(cls, design: Design) -> "Regression":
        constant = jnp.ones_like(design.target)
        if design.neighbors:
            own, common = [constant], design.own + design.neighbors
        else:
            own, common = [constant, *design.own, *design.regressors], []
        if design.weights is not None:
            common = [*common, design.target @ design.weights.T]
        return cls([*map(design.keep, own)], [*map(design.keep, common)], bool(design.neighbors))

    def named(self, own: Array, common: Array, terms: int) -> tuple[dict[str, Array], Array]:
        """The slopes and phi, from (assets, own columns) and (common columns,)."""
        slopes = {"rho": common[-1]} if self.common else {}
        if self.shares_gamma:
            slopes["gamma"] = jnp.broadcast_to(common[:terms], (len(own), terms))
            slopes["network_gamma"] = common[terms:-1]
        else:
            slopes["gamma"] = own[:, 1 : 1 + terms]
            if own.shape[1] > 1 + terms:
                slopes["x_variance"] = own[:, 1 + terms :]
        return slopes, own[:, 0]


def products(left: list[Array], right: list[Array]) -> Array:
    """Sums over the rows of every product: (assets, left, right)."""
    if len(left) * len(right) > _MOST_PAIRS_APART:
        return jnp.einsum("atn,btn->nab", jnp.stack(left), jnp.stack(right))
    # For a few columns this is several times faster on a CPU than a batch of tiny matrix products.
    sums: dict[frozenset[int], Array] = {}
    for a in left:
        for b in right:
            if (pair := frozenset((id(a), id(b)))) not in sums:
                sums[pair] = jnp.sum(a * b, axis=0)
    rows = [jnp.stack([sums[frozenset((id(a), id(b)))] for b in right], -1) for a in left]
    return jnp.stack(rows, -2)


def pooled_products(columns: list[Array]) -> Array:
    if len(columns) ** 2 <= _MOST_PAIRS_APART:
        return products(columns, columns).sum(axis=0)
    flat = jnp.stack(columns).reshape(len(columns), -1)
    return flat @ flat.T


def _swept(system: Array) -> Array:
    """The solution of normal equations [X'X | X'Y]."""
    return least_squares(system[:, : len(system)], system[:, len(system) :])


def log_jacobian(design: Design, weights: Array, spectrum: Array | None) -> LogJacobian:
    """rho -> the sum over days of ln|I - rho W|, from W's eigenvalues (real, imaginary) if known.

    On a day with gaps only the links between observed assets count. A determinant for each day
    would cost more than the whole fit, so W is shrunk by the one factor that gets the leading
    term, the sum of w_ij w_ji over observed pairs, right. So too if a day's cells differ in weight.
    """
    dtype = weights.dtype

    def shrinkage() -> tuple[Array, Array]:
        days = jnp.sum(jnp.max(design.importance, axis=1))
        pairs = weights * weights.T
        observed, whole = jnp.sum((design.valid @ pairs) * design.importance), days * jnp.sum(pairs)
        share = jnp.where(observed > 0, observed, 1) / jnp.where(observed > 0, whole, 1)
        return days, jnp.where((observed > 0) | (whole == 0), jnp.sqrt(share), 0)

    no_gaps = jnp.asarray(len(design.valid), dtype), jnp.ones((), dtype)
    days, shrink = when(~design.is_complete, shrinkage, no_gaps)
    if spectrum is None:
        identity = jnp.eye(len(weights), dtype=dtype)
        return lambda rho: days * jnp.linalg.slogdet(identity - rho * shrink * weights)[1]
    real, imaginary = shrink * spectrum
    return lambda rho: days / 2 * jnp.sum(jnp.log((1 - rho * real) ** 2 + (rho * imaginary) ** 2))


def _minimize(objective: Callable[[Array], Array], like: Array) -> Array:
    """Newton's method on the slope, bisecting whenever a step would leave the bracket."""
    tolerance = 100 * jnp.finfo(like.dtype).eps

    def search(slope: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            rho, low, high, _, count = state
            value, bend = jax.jvp(slope, (rho,), (jnp.ones_like(rho),))
            low, high = jnp.where(value < 0, rho, low), jnp.where(value > 0, rho, high)
            newton = rho - value / bend
            inside = (bend > 0) & (newton >= low) & (newton <= high)
            moved = jnp.where(inside, newton, (low + high) / 2)
            return moved, low, high, jnp.abs(moved - rho), count + 1

        first: tuple[Array, ...] = (
            start,
            start - RHO_BOUND,
            start + RHO_BOUND,
            start + 1,
            jnp.int32(0),
        )
        return lax.while_loop(lambda s: (s[3] > tolerance) & (s[4] < 60), step, first)[0]

    rho = lax.custom_root(
        jax.grad(objective), jnp.zeros_like(like), search, lambda g, y: y / g(1.0)
    )
    return jnp.where(jnp.abs(rho) > RHO_BOUND - 10 * tolerance, jnp.sign(rho) * RHO_BOUND, rho)


def sums_of(design: Design) -> tuple[Array, Array]:
    """Each asset's own columns against all columns and x; the others against each other, pooled."""
    columns = Regression.of(design)
    rest = [*columns.common, design.keep(design.target)]
    if design.weights is None:
        every = products(columns.own + rest, columns.own + rest)
        return every[:, :-1], every[:, -1:, -1:].sum(axis=0)
    return products(columns.own, columns.own + rest), pooled_products(rest)


class Moments(NamedTuple):
    """The sums of a window without gaps in a form that serves any W. Z is (1, lags, x)."""

    own: Array
    """Z'Z, asset by asset: (assets, columns, columns)."""
    across: Array
    """Z'x between assets: (columns, assets, assets)."""

    @classmethod
    def of(cls, design: Design) -> "Moments":
        x = design.target
        columns = [design.valid, *design.own, x]
        totals = jnp.broadcast_to(jnp.sum(x, axis=0), (x.shape[1], x.shape[1]))
        return cls(products(columns, columns), jnp.stack([totals, *(z.T @ x for z in columns[1:])]))

    def sums(self, weights: Array) -> tuple[Array, Array]:
        """What `sums_of` would give."""
        spatial = jnp.sum(self.across * weights[None], axis=2).T
        vv, vy = jnp.sum((weights @ self.across[-1]) * weights), jnp.sum(spatial[:, -1])
        each = jnp.concatenate([self.own[..., :-1], spatial[..., None], self.own[..., -1:]], -1)
        return each[:, :-1], jnp.array([[vv, vy], [vy, jnp.trace(self.across[-1])]])


def estimate(
    design: Design,
    sums: tuple[Array, Array],
    jacobian: LogJacobian | None,
    fixed_rho: Array | float | None,
) -> tuple[Estimate, Array]:
    """Also says, for each asset, whether its own regressors were collinear."""
    each, pooled = sums
    own, collinear = jax.vmap(_swept)(each), jax.vmap(is_collinear)(each[..., : each.shape[1]])
    gram = pooled - jnp.einsum("nqa,nqb->ab", each[..., -len(pooled) :], own)
    cells = jnp.sum(each[:, 0, 0])
    if jacobian is None or design.weights is None:
        common, squares, volume = gram[0, :0], gram[0, 0], jnp.zeros_like(cells)
    else:
        # What is left of (W x, x) once the shared slopes are swept out too.
        shared = _swept(gram[:-2])
        (vv, vy), (_, yy) = gram[-2:, -2:] - gram[-2:, :-2] @ shared
        linked = jnp.any(design.weights != 0)

        def objective(rho: Array) -> Array:
            fit = cells / 2 * jnp.log(yy - 2 * rho * vy + rho**2 * vv) - jacobian(rho)
            return jnp.where(linked, fit, rho**2)

        rho = _minimize(objective, yy) if fixed_rho is None else jnp.full_like(yy, fixed_rho)
        common = jnp.append(shared[:, 1] - rho * shared[:, 0], rho)
        squares, volume = yy - 2 * rho * vy + rho**2 * vv, jacobian(rho)
    own = own[..., -1] - own[..., :-1] @ common
    slopes, phi = Regression.of(design).named(own, common, len(design.own))
    sigma2 = squares / cells
    loglik = volume - cells / 2 * (LOG_2PI + 1 + jnp.log(sigma2))
    return Estimate(slopes, phi, {"sigma2": sigma2}, loglik, 0), collinear


def mean_loss(
    design: Design, slopes: Slopes, phi: Array, sigma2: Array | None, jacobian: LogJacobian | None
) -> Array:
    """The negative log-likelihood of a cell. Without `sigma2`, the best value is taken."""
    cells = jnp.sum(design.days)
    square = jnp.sum(design.keep(design.unexplained(slopes) - phi[None]) ** 2) / cells
    sigma2 = square if sigma2 is None else sigma2
    volume = 0 if jacobian is None else jacobian(slopes["rho"]) / cells
    return (LOG_2PI + jnp.log(sigma2) + square / sigma2) / 2 - volume
