"""A pool's standard errors and the derivatives of its estimates, over all parameters at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxvol.core.sandwich import Sums, covariances, inverse_over_free, standard_errors
from jaxvol.core.variance.window import VarianceWindow
from jaxvol.core.windows import blank
from jaxvol.models.pooled.members import Member, Members
from jaxvol.solvers.implicit import attach_derivatives
from jaxvol.solvers.problem import Problem


def _places(members: Members) -> Int[np.ndarray, "assets n"]:
    """Where each asset's parameters stand in one vector that holds a shared one once."""
    assets, n = len(members.y), len(members.shared)
    labels = np.where(members.shared, 0, np.arange(assets)[:, None]) * n + np.arange(n)
    return np.unique(labels, return_inverse=True)[1].reshape(assets, n).astype(np.int32)


def _flat(by_asset: Array, places: np.ndarray) -> Array:
    return by_asset.ravel()[np.unique(places, return_index=True)[1]]


def robust_errors(
    members: Members, theta: Float[Array, "assets n"], weights: Array
) -> Float[Array, "assets n"]:
    """Scores are summed within each date, as assets move together. The weights count as known."""
    places, skipped = _places(members), members.model.arma.p
    counted = members.counted & ~jnp.isnan(jnp.sum(theta, axis=1))

    def derivatives(window: VarianceWindow, theta: Array) -> tuple[Array, Array, Array]:
        def total_score(theta: Array) -> tuple[Array, Array]:
            scores = jnp.where(
                members.free[None], jax.jacfwd(lambda x: members.terms(window, x))(theta), 0
            )
            return scores.sum(0), scores

        hessian, scores = jax.jacfwd(total_score, has_aux=True)(theta)
        # One asset's flat directions must not take away the errors of all.
        own = jnp.asarray(members.free & ~members.shared)
        for doubtful in (window.on_bound(window.layout.unflatten(theta)), own):
            own &= ~doubtful | jnp.all(jnp.isfinite(inverse_over_free(hessian, own)))
        return hessian, scores, own

    model = members.sharing.trained(members.sharing.by_field(weights))
    found = members.each(derivatives, theta, model=model)
    hessians, scores, own = (blank(x, counted) for x in found)
    size, dates = places.max() + 1, members.places[:, skipped:, None]
    hessian = (
        jnp.zeros((size, size), theta.dtype).at[places[:, :, None], places[:, None]].add(hessians)
    )
    by_date = (
        jnp.zeros((members.y.shape[1], size), theta.dtype).at[dates, places[:, None]].add(scores)
    )
    if members.options.penalty is not None:
        known = _flat(jnp.nan_to_num(theta), places)
        hessian += jax.hessian(lambda x: members.penalty(x[places], weights))(known)
    free = _flat(own | (members.free & members.shared)[None], places)
    return standard_errors(covariances(Sums.of_scores(hessian, by_date), free)["robust"])[places]


def with_derivatives(
    members: Members, x: Array, weights: Array, counted: Array, near: float
) -> tuple[Array, Array]:
    """`attach_derivatives`, holding each bound and constraint that the estimates are `near`."""
    places = _places(members)
    size, endless = places.max() + 1, jnp.full_like(weights, jnp.inf)
    lower, upper = (_flat(end, places) for end in members.by_member(Member.bounds))
    point = jnp.append(_flat(x, places), weights)
    left_out = _flat(~counted[:, None] & ~members.shared[None], places)
    lower, upper = (jnp.where(left_out, point[:size], end) for end in (lower, upper))
    lower, upper = jnp.append(lower, -endless), jnp.append(upper, endless)

    def constraints(z: Array) -> Array:
        return members.by_member(Member.constraints, z[places]).ravel()

    # A constraint on shared parameters alone is the same for every asset, and counts once.
    own = members.by_member(Member.own_constraints, x)
    counts = jnp.where(own, counted[:, None], (np.arange(len(x)) == 0)[:, None]).ravel()
    on_bound = jnp.where(point <= lower + near, -1, jnp.where(point >= upper - near, 1, 0))
    sides = jnp.append(on_bound, jnp.where(counts & (constraints(point) <= near), 0, -1))
    problem = Problem(
        lambda z: members.objective(z[places], z[size:]),
        NotImplemented,
        lower,
        upper,
        members.size,
        constraints,
    )
    found = attach_derivatives(problem, point, sides)
    return found[places], found[size:]
