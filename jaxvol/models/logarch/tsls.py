"""Mattera and Otto's two-stage least squares, from moments that do not involve the network."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.core.sandwich import sandwich
from jaxvol.models.logarch.design import Design, Slopes
from jaxvol.models.logarch.qml import Estimate
from jaxvol.solvers.status import Status, first_status

POWERS = 10
# The instruments are nearly collinear and this cut-off moves rho in its third decimal.
_RANK_CUTOFF = 1.4901e-8


class InstrumentMoments(NamedTuple):
    """Q holds the instruments (the lags, in levels), and * marks forward orthogonal deviations."""

    levels: Array
    """Q'Q, (lags, assets, lags, assets)."""
    starred: Array
    """Q'[x*, lags*], (lags, assets, 1 + lags, assets)."""
    means: Array
    """Of x and its lags, (1 + lags, assets)."""
    days: Array

    @classmethod
    def of(cls, design: Design) -> "InstrumentMoments":
        usable, later = _complete_days(design)
        columns = jnp.stack([design.target, *design.own], axis=1) * usable[:, None, None]
        instruments = columns[:, 1:] * (later > 0)[:, None, None]
        days = jnp.sum(usable)
        means = jnp.sum(columns, axis=0) / jnp.maximum(days, 1)
        # Q'(F Z) = (F'Q)'Z, so one running sum over Q transforms every column of Z.
        scale = jnp.sqrt(later / (later + 1))[:, None, None]
        shares = scale * instruments / jnp.maximum(later, 1)[:, None, None]
        transformed = scale * instruments - _sum_before(shares)
        centered = columns - usable[:, None, None] * means[None]
        return cls(
            jnp.tensordot(instruments, instruments, (0, 0)),
            jnp.tensordot(transformed, centered, (0, 0)),
            means,
            days,
        )


def _sum_before(rows: Array, reverse: bool = False) -> Array:
    start = jnp.zeros_like(rows[0])
    return lax.scan(lambda total, row: (total + row, total), start, rows, reverse=reverse)[1]


def _complete_days(design: Design) -> tuple[Array, Array]:
    """1 on the days when no asset lacks its return or a lag; and how many such days follow each."""
    counted = jnp.any(design.present > 0, axis=0, keepdims=True)
    whole = jnp.all((design.present > 0) | ~counted, axis=1)
    rows = len(design.target)
    usable = jnp.all(jnp.stack([whole[k : k + rows] for k in range(len(design.own) + 1)]), axis=0)
    usable = usable.astype(design.filled.dtype)
    return usable, jnp.sum(usable) - jnp.cumsum(usable)


def _powers(weights: Array) -> Array:
    return lax.scan(lambda power, _: (power @ weights, power), weights, length=POWERS)[1]


def _against_own(blocks: Array, powers: Array) -> Array:
    """Z'X for regressors with one coefficient an asset, from their blocks of Q'X."""
    lags, assets = blocks.shape[:2]
    own = blocks * jnp.eye(assets, dtype=blocks.dtype)[None, :, None]
    spread = jnp.einsum("kij,jli->kli", powers, blocks[0])
    return jnp.concatenate([own.reshape(lags * assets, -1), spread.reshape(POWERS, -1)])


def _against_pooled(blocks: Array, powers: Array) -> Array:
    """Z'x for one stacked column, from its (lags, assets, assets) block of Q'x."""
    own = jnp.diagonal(blocks, axis1=1, axis2=2).ravel()
    return jnp.concatenate([own, jnp.einsum("kij,ji->k", powers, blocks[0])])


def _weighting(
    moments: InstrumentMoments, weights: Array, fixed_rho: Array | float | None
) -> tuple[Array, ...]:
    """The map from Z'x* to (rho, gamma), (X'Z H⁺ Z'X)⁻¹, and Z'(W x*)."""
    powers = _powers(weights)
    with_own = _against_own(moments.levels, powers)
    spread = jnp.einsum("kij,lij->kl", powers @ moments.levels[0, :, 0], powers)
    gram = jnp.concatenate([with_own, jnp.concatenate([with_own[-POWERS:].T, spread])], axis=1)
    spatial = _against_pooled(moments.starred[:, :, 0] @ weights.T, powers)
    first = spatial if fixed_rho is None else jnp.zeros_like(spatial)
    regressors = jnp.column_stack([first, _against_own(moments.starred[:, :, 1:], powers)])
    weighted = regressors.T @ jnp.linalg.pinv(gram, rtol=_RANK_CUTOFF, hermitian=True)
    # A fixed rho, or an asset that is left out, has an empty column and gets the coefficient 0.
    empty = jnp.all(regressors == 0, axis=0)
    normal = weighted @ regressors + jnp.diag(empty.astype(gram.dtype))
    solved = jnp.linalg.solve(normal, jnp.hstack([weighted, jnp.diag(~empty).astype(gram.dtype)]))
    return solved[:, : len(gram)], solved[:, len(gram) :], spatial


def estimate(
    moments: InstrumentMoments, weights: Array, fixed_rho: Array | float | None
) -> Estimate:
    solver, _, spatial = _weighting(moments, weights, fixed_rho)
    target = _against_pooled(moments.starred[:, :, 0], _powers(weights))
    held = 0 if fixed_rho is None else fixed_rho
    found = solver @ (target - held * spatial)
    rho, gamma = found[0] + held, found[1:].reshape(-1, len(weights))
    mean, lagged = moments.means[0], moments.means[1:]
    phi = mean - rho * weights @ mean - jnp.sum(gamma * lagged, axis=0)
    status = first_status((moments.days < len(gamma) + 3, Status.TOO_SHORT), otherwise=0)
    return Estimate({"rho": rho, "gamma": gamma.T}, phi, {}, jnp.full_like(rho, jnp.nan), status)


def std_errors(
    design: Design, slopes: Slopes, weights: Array, fixed_rho: Array | float | None
) -> dict[str, dict[str, Array]]:
    """'hessian' assumes independent errors of one variance; 'robust' clusters them by day."""
    usable, later = (x[:, None] for x in _complete_days(design))
    errors = usable * design.unexplained(slopes)
    ahead = _sum_before(errors, reverse=True) / jnp.maximum(later, 1)
    errors = usable * jnp.sqrt(later / (later + 1)) * (errors - ahead)
    spread = lax.map(lambda power: jnp.sum(errors * (design.own[0] @ power.T), 1), _powers(weights))
    scores = jnp.hstack([*(errors * lag for lag in design.own), spread.T])
    solver, inverse, _ = _weighting(InstrumentMoments.of(design), weights, fixed_rho)
    cells = (jnp.sum(usable) - 1) * jnp.sum(design.days > 0)
    variances = {
        "robust": jnp.diag(sandwich(scores @ solver.T)),
        "hessian": jnp.sum(errors**2) / cells * jnp.diag(inverse),
    }
    roots = {kind: jnp.sqrt(jnp.where(x > 0, x, jnp.nan)) for kind, x in variances.items()}
    return {k: {"rho": x[0], "gamma": x[1:].reshape(-1, len(weights)).T} for k, x in roots.items()}
