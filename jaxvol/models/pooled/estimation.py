"""Fit one window of a pool."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.core.criteria import is_likelihood
from jaxvol.core.estimator import Solution
from jaxvol.core.params import Params
from jaxvol.core.variance.window import VarianceWindow
from jaxvol.core.windows import Inputs, blank
from jaxvol.models.pooled.descent import fit_by_descent
from jaxvol.models.pooled.inference import robust_errors, with_derivatives
from jaxvol.models.pooled.members import Member, Members
from jaxvol.models.pooled.newton import fit_by_newton
from jaxvol.models.pooled.sharing import STATUS, Sharing
from jaxvol.models.pooled.vector import PoolVector
from jaxvol.solvers.implicit import without_derivatives
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import Status, has_estimate


def descends(sharing: Sharing, options: Options) -> bool:
    """A penalty may tie the assets to each other, so they could not be solved one by one."""
    return bool(sharing.fields) or options.penalty is not None


def _has_outsiders(sharing: Sharing, inputs: Inputs, options: Options) -> bool:
    """Whether the loss leaves parameters to be estimated by the likelihood."""
    model = sharing.model
    free = np.isnan(model.fixed_vector(model.layout(inputs)))
    return not is_likelihood(options.loss) and bool((model.outside_loss(inputs) & free).any())


def cold_start(sharing: Sharing, y: Array, inputs: Inputs) -> Array:
    """Room for what either method passes to the next window."""
    size = len(sharing.model.layout(inputs).labels) * y.shape[1]
    return jnp.full(size + len(sharing.first_weights(y.dtype)), jnp.nan, y.dtype)


def _fitted(members: Members, warm: Array, slots: int) -> tuple[Array, Any, Array]:
    """The natural parameters, what the search found, and the next `warm`."""
    sharing, options, assets = members.sharing, members.options, len(members.y)

    def search() -> tuple[Any, Array]:
        if descends(sharing, options):
            count = len(sharing.first_weights(warm.dtype))
            size = PoolVector(members.shared, members.free, count).size(assets)
            return fit_by_descent(members, jnp.nan_to_num(warm[:size]))
        found = fit_by_newton(members, warm.reshape(assets, -1), slots)
        return found, jnp.where(has_estimate(found.statuses)[:, None], found.x, jnp.nan).ravel()

    found, passed = without_derivatives(search) if options.differentiable else search()
    if options.differentiable:
        near = (
            1e-4
            if descends(sharing, options)
            else max(1e-8, 100 * float(jnp.finfo(warm.dtype).eps))
        )
        x, weights = with_derivatives(
            members, found.x, found.weights, has_estimate(found.statuses), near
        )
        found = found._replace(x=x, weights=weights)
    passed = jnp.where(has_estimate(found.status), passed, jnp.nan)
    return members.by_member(Member.natural, found.x), found, warm.at[: len(passed)].set(passed)


def estimate(
    sharing: Sharing, y: Array, inputs: Inputs, options: Options, warm: Array | None, slots: int
) -> tuple[Solution, Array]:
    cold, by_likelihood = cold_start(sharing, y, inputs), dataclasses.replace(options, loss=None)
    plain, held = Members(sharing, y, inputs, by_likelihood), None
    if _has_outsiders(sharing, inputs, options):
        held = _fitted(plain, cold, slots)[0]
    members = plain if is_likelihood(options.loss) else Members(sharing, y, inputs, options, held)
    theta, found, warm = _fitted(members, cold if warm is None else warm, slots)

    def loglik(window: VarianceWindow, theta: Array) -> Array:
        return -window.total(window.layout.unflatten(theta), options.differentiable)

    counted, model = has_estimate(found.statuses), sharing.trained(sharing.by_field(found.weights))
    total = jnp.sum(blank(plain.each(loglik, theta, model=model), counted))
    theta = jnp.where(counted[:, None] | members.shared[None], theta, jnp.nan)
    params = Params(
        **members.params(theta, found.weights), **{STATUS: found.statuses.astype(y.dtype)}
    )
    on_bound = (found.status == 0) & jnp.any(found.statuses == int(Status.BOUNDARY))
    status = jnp.where(on_bound, int(Status.BOUNDARY), found.status)
    return Solution(
        params, jnp.where(jnp.any(counted), status, jnp.min(found.statuses)), total, found.steps
    ), warm


def std_errors(
    sharing: Sharing, params: Params, y: Array, inputs: Inputs, options: Options
) -> Params:
    layout, weights = sharing.model.layout(inputs), sharing.weights_of(params, y.dtype)
    theta = jax.vmap(layout.flatten)(sharing.by_asset(params, y.shape[1]))
    members = Members(sharing, y, inputs, options, None if is_likelihood(options.loss) else theta)
    errors = members.params(robust_errors(members, theta, weights), jnp.full_like(weights, jnp.nan))
    return Params(
        **{name: errors.get(name, jnp.full_like(x, jnp.nan)) for name, x in params.items()}
    )
