"""Standard errors of the quasi-likelihood estimates.

The scores and the Hessian are written out, because automatic derivatives would hold a copy of the
window for every pair of parameters.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.core.sandwich import Sums, covariances, standard_errors
from jaxvol.models.logarch.design import Design, Slopes
from jaxvol.models.logarch.qml import LogJacobian, Regression, pooled_products, products


def std_errors(
    design: Design,
    slopes: Slopes,
    phi: Array,
    sigma2: Array,
    jacobian: LogJacobian | None,
    rho_is_free: bool,
) -> dict[str, dict[str, Array]]:
    """By kind, then by parameter. A day is one observation, so 'robust' clusters by day."""
    columns = Regression.of(design)
    u = design.keep(design.unexplained(slopes) - phi[None])
    (rows, assets), own = u.shape, len(columns.own)
    # With this as its column, sigma2's entries have the form of a slope's, apart from a constant.
    common = [*columns.common, u / sigma2]
    cells = jnp.sum(design.importance, axis=1)

    own_scores = (jnp.stack(columns.own, -1) * u[..., None]).reshape(rows, -1) / sigma2
    scores = jnp.stack([jnp.sum(x * u, axis=1) for x in common], -1) / sigma2
    scores = scores.at[:, -1].set((scores[:, -1] - cells / sigma2) / 2)
    corner = (pooled_products(common) / sigma2).at[-1, -1].add(-jnp.sum(cells) / (2 * sigma2**2))
    if jacobian is not None:
        slope, bend = jax.value_and_grad(jax.grad(jacobian))(slopes["rho"])
        scores = scores.at[:, -2].add(slope * cells / jnp.sum(cells))
        corner = corner.at[-2, -2].add(-bend)

    blocks = products(columns.own, columns.own + common) / sigma2
    identity = jnp.eye(assets, dtype=u.dtype)
    diagonal = jnp.einsum("iab,ij->iajb", blocks[..., :own], identity).reshape(assets * own, -1)
    edge = blocks[..., own:].reshape(assets * own, -1)
    hessian = jnp.block([[diagonal, edge], [edge.T, corner]])
    free = jnp.diag(hessian) > 0
    if jacobian is not None and not rho_is_free:
        free = free.at[-2].set(False)

    found, sums = {}, Sums.of_scores(hessian, jnp.hstack([own_scores, scores]))
    for kind, covariance in covariances(sums, free).items():
        each, shared = jnp.split(standard_errors(covariance), [assets * own])
        named, intercept = columns.named(each.reshape(assets, own), shared[:-1], len(design.own))
        found[kind] = {**named, "phi": intercept, "sigma2": shared[-1]}
    return found if design.sample_weight is None else {"robust": found["robust"]}
