"""Constrained EM for one day's mixture of Gaussians and uniform noise (Coretto et al., 2020).

    f(y) = pi_0 1[l <= y <= u] / (u - l) + sum_j pi_j Normal(y; m_j, s_j^2)
    s_j >= FLOOR,    u - l >= sqrt(12) FLOOR,    m_j + separation s_j <= l

A day's `y` is scaled so that its floor is FLOOR, and sorted, with NaN after its last value. Many
runs of EM go side by side, on the last axis of a `Mixture`; each keeps its own l and u throughout.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

FLOOR = 0.1
"""The least standard deviation of a group, in units of the day's spread by default."""
SEPARATION = 2.3263478740408408
"""The 99% normal quantile: at most 1% of a Gaussian lies inside or above the noise."""
NARROWEST_NOISE = math.sqrt(12) * FLOOR

_MOST_FINAL_STEPS = 1000
_TOLERANCE = 1e-6


class Pruning(NamedTuple):
    skews: tuple[float, ...]
    """One start for each noise candidate; a high skew leaves few points to the upper groups."""
    rounds: tuple[tuple[int, int], ...]
    """Iterations of EM, and how many runs go on after them."""


# On real panels more starts find better maxima than longer runs do. A narrow panel has more local
# maxima that a few iterations cannot rank, and is cheap enough for more of both.
_WIDE = Pruning((0.5, 1.0, 2.5, 6.0, 12.0), ((2, 64), (6, 24), (16, 8), (40, 1)))
_NARROW = Pruning((0.25, 0.5, 1.0, 1.6, 2.5, 6.0, 12.0), ((20, 12), (80, 1)))
_WIDEST_NARROW = 64
# With no noise candidates there are few runs, and the top group must find the outliers.
_WITHOUT_NOISE = Pruning(tuple(np.geomspace(0.2, 100, 24).tolist()), ((30, 8), (100, 1)))


class Mixture(NamedTuple):
    weights: Float[Array, "groups runs"]
    means: Float[Array, "groups runs"]
    stds: Float[Array, "groups runs"]
    noise: Float[Array, " runs"]
    """The weight of the uniform."""
    lower: Float[Array, " runs"]
    """Infinite in a run without noise."""
    width: Float[Array, " runs"]


def constrained_gaussian(
    mean: Array, variance: Array, lower: Array, separation: float = SEPARATION
) -> tuple[Array, Array]:
    """The feasible (m, s) that is likeliest for points of this mean and variance.

    The problem is convex in (m/s, 1/s), so where the free maximum is too near `lower` the answer
    lies on m + separation s = lower, along which it is the root of a quadratic.

    >>> [round(float(x), 5) for x in constrained_gaussian(1.0, 1.0, 2.0)]
    [0.44614, 0.66794]
    """
    std = jnp.maximum(jnp.sqrt(variance), FLOOR)
    binds = mean + separation * std > lower
    gap = jnp.where(binds, lower - mean, 0)
    root = (jnp.sqrt((separation**2 + 4) * gap**2 + 4 * variance) - separation * gap) / 2
    std = jnp.where(binds, jnp.maximum(root, FLOOR), std)
    return jnp.where(binds, lower - separation * std, mean), std


def _maximize(
    y: Array, shares: Float[Array, "groups runs assets"], old: Mixture, separation: float
) -> Mixture:
    """The M-step, given each Gaussian's share of each point; the noise has the rest."""
    present = ~jnp.isnan(y)
    y = jnp.where(present, y, 0)
    if y.dtype == np.float32:
        # Matrix-vector products are the fastest sums, and raw moments are enough to rank runs.
        flat = lax.optimization_barrier(shares.reshape(-1, len(y)))
        total, first, second = (
            jnp.dot(flat, power, precision="highest").reshape(shares.shape[:2])
            for power in (present.astype(y.dtype), y, y * y)
        )
        centre = jnp.zeros_like(old.means)
    else:
        centre, offsets = old.means, y[None, None] - old.means[..., None]
        shares = jnp.where(present[None, None], shares, 0)
        total, first, second = (jnp.sum(shares * offsets**k, axis=-1) for k in range(3))
    divisor = jnp.maximum(total, jnp.finfo(y.dtype).tiny)
    shift = first / divisor
    variance = jnp.maximum(second / divisor - shift**2, 0)
    means, stds = constrained_gaussian(centre + shift, variance, old.lower[None], separation)
    weights = total / jnp.sum(present, dtype=y.dtype)
    noise = jnp.where(jnp.isinf(old.lower), 0, jnp.maximum(1 - jnp.sum(weights, axis=0), 0))
    return Mixture(weights, means, stds, noise, old.lower, old.width)


def _densities(y: Array, mixture: Mixture) -> tuple[Array, Array]:
    """Each weighted Gaussian at each point, and the whole mixture's density there."""
    y = jnp.where(jnp.isnan(y), 0, y)
    precision = 1 / mixture.stds
    height = mixture.weights * precision / math.sqrt(2 * math.pi)
    z = (y[None, None] - mixture.means[..., None]) * (precision / math.sqrt(2))[..., None]
    # After an M-step some group is near every point, so the cap only keeps 0/0 out of the padding.
    cap = -0.8 * math.log(jnp.finfo(y.dtype).tiny)
    gaussians = height[..., None] * jnp.exp(-jnp.where(z * z < cap, z * z, cap))
    level = mixture.noise / mixture.width
    uniform = jnp.where(y[None] >= mixture.lower[:, None], level[:, None], 0)
    return gaussians, functools.reduce(jnp.add, gaussians, uniform)


def em_step(y: Array, mixture: Mixture, separation: float = SEPARATION) -> Mixture:
    gaussians, density = _densities(y, mixture)
    return _maximize(y, gaussians * (1 / density)[None], mixture, separation)


def loglik(y: Array, mixture: Mixture) -> Float[Array, " runs"]:
    logs = jnp.log(_densities(y, mixture)[1])
    return jnp.sum(jnp.where(jnp.isnan(y)[None], 0, logs), axis=-1)


def starts(
    y: Array,
    groups: int,
    skews: tuple[float, ...],
    separation: float = SEPARATION,
    noise: bool = True,
) -> Mixture:
    """For each k, the k largest points as noise and the rest split by rank in several ways.

    Noise holds at most a quarter of the points. A k that would break that, with its ties, repeats
    the largest k that does not.
    """
    count = jnp.sum(~jnp.isnan(y), dtype=np.int32)
    most = count // 4
    sizes = jnp.minimum(np.arange(noise * len(y) // 4 + 1, dtype=np.int32), most)
    lower = y[count - jnp.maximum(sizes, 1)]
    allowed = (sizes > 0) & (lower > y[count - most - 1])
    lower = lax.cummin(jnp.where(allowed, lower, jnp.inf))
    lower = jnp.repeat(lower, len(skews))
    width = jnp.maximum(y[count - 1] - lower, NARROWEST_NOISE)

    regular = y[None] < lower[:, None]
    # Rank i of n goes to group floor(G ((i + 1/2) / n)^skew).
    edges = (np.arange(groups + 1) / groups)[:, None] ** (1 / np.tile(skews, len(sizes)))
    edges = (edges.astype(y.dtype) * jnp.sum(regular, axis=1, dtype=y.dtype)[None])[..., None]
    ranks = (np.arange(len(y)) + 0.5).astype(y.dtype)[None, None]
    shares = jnp.asarray((edges[:-1] <= ranks) & (ranks < edges[1:]), y.dtype)
    zeros = jnp.zeros(shares.shape[:2], y.dtype)
    return _maximize(y, shares, Mixture(zeros, zeros, zeros, zeros[0], lower, width), separation)


def _best(y: Array, mixture: Mixture, count: int) -> Mixture:
    """The likeliest runs. One that repeats a better run would waste a place, and goes last."""
    value = jnp.nan_to_num(loglik(y, mixture), nan=-jnp.inf)
    if count == 1:
        return jax.tree.map(lambda x: x[..., lax.argmax(value, 0, np.int32), None], mixture)
    order = jnp.argsort(-value, stable=True)
    value, lower = value[order], mixture.lower[order]
    repeats = (lower[1:] == lower[:-1]) & (value[:-1] - value[1:] < 1e-3)
    order = order[jnp.argsort(jnp.pad(repeats, (1, 0)), stable=True)[:count]]
    return jax.tree.map(lambda x: x[..., order], mixture)


def _converge(y: Array, mixture: Mixture, separation: float) -> Mixture:
    def iterate(carry: tuple[Mixture, Array, Array]) -> tuple[Mixture, Array, Array]:
        old, _, steps = carry
        new = em_step(y, old, separation)
        moves = jnp.abs(new.means - old.means) + jnp.abs(new.stds - old.stds)
        move = jnp.max(new.weights * moves / new.stds + jnp.abs(new.weights - old.weights))
        return new, move > _TOLERANCE, steps + 1

    start = (mixture, jnp.array(True), jnp.int32(0))
    return lax.while_loop(lambda c: c[1] & (c[2] < _MOST_FINAL_STEPS), iterate, start)[0]


def fit_day(y: Float[Array, " assets"], groups: int, separation: float, noise: bool) -> Mixture:
    """The best mixture found, without its axis of runs. This is a local search from many starts.

    Rounds in single precision drop the runs that trail; the winner converges in that of `y`.
    """
    search = _WIDE if len(y) > _WIDEST_NARROW else _NARROW
    search = search if noise else _WITHOUT_NOISE
    rough = y.astype(np.float32)
    mixture = starts(rough, groups, search.skews, separation, noise)
    for iterations, kept in search.rounds:
        mixture = lax.fori_loop(0, iterations, lambda _, m: em_step(rough, m, separation), mixture)
        mixture = _best(rough, mixture, kept)
    # The bounds were rounded, so they are read again from the points that they cover.
    lower = jnp.min(jnp.where(rough >= mixture.lower, y, jnp.inf), keepdims=True)
    width = jnp.maximum(jnp.nanmax(y) - lower, NARROWEST_NOISE)
    mixture = jax.tree.map(lambda x: x.astype(y.dtype), mixture)._replace(lower=lower, width=width)
    return jax.tree.map(lambda x: x[..., 0], _converge(y, mixture, separation))
