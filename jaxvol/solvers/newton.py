"""The default optimiser: constrained scoring steps, then BFGS, as an optax transformation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float, Int

from jaxvol.solvers.problem import Constraints, region_around, unconstrained
from jaxvol.solvers.quadratic import QuadraticStep, Region, minimize_quadratic, nothing_active


class NewtonState(NamedTuple):
    point: Float[Array, " n"]
    """The best point so far; `value` and `gradient` belong to it."""
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    curvature: Float[Array, "n n"]
    gap: Float[Array, ""]
    """How much lower the quadratic model puts the constrained minimum: the convergence test."""
    direction: Float[Array, " n"]
    sides: Int[Array, " n+m"]
    multipliers: Float[Array, " m"]
    violation: Float[Array, " m"]
    fraction: Float[Array, ""]
    wants_curvature: Bool[Array, ""]
    steps: Int[Array, ""]
    inner: Any = ()


def initial_state(x: Array, constraints: Constraints = unconstrained) -> NewtonState:
    none = jnp.zeros_like(constraints(x))
    unknown = jnp.full((), jnp.inf, x.dtype)
    return NewtonState(
        point=x,
        value=unknown,
        gradient=jnp.zeros_like(x),
        curvature=jnp.eye(len(x), dtype=x.dtype),
        gap=unknown,
        direction=jnp.zeros_like(x),
        sides=nothing_active(len(x), len(none)),
        multipliers=none,
        violation=none,
        fraction=jnp.ones((), x.dtype),
        wants_curvature=jnp.array(True),
        steps=jnp.int32(0),
    )


def quadratic_form(matrix: Array, vector: Array) -> Array:
    # Written as sums because XLA fuses those, while a tiny matrix product is a library call.
    return jnp.sum(matrix * vector[..., :, None] * vector[..., None, :], axis=(-2, -1))


def newton_step(
    curvature: Array, gradient: Array, region: Region | None, sides: Array
) -> tuple[QuadraticStep, Array]:
    """The constrained Newton step and the decrease that it promises."""
    if region is None:  # One factorisation compiles far sooner than the search for an active set.
        ridge = 50 * jnp.finfo(gradient.dtype).eps * (jnp.diagonal(curvature) + 1e-8)
        direction = -cho_solve((jnp.linalg.cholesky(curvature + jnp.diag(ridge)), True), gradient)
        solved = jnp.all(jnp.isfinite(direction))
        step = QuadraticStep(direction, gradient[:0], sides, solved, jnp.zeros_like(gradient[0]))
    else:
        step = minimize_quadratic(curvature, gradient, region, sides)
    slope = jnp.abs(jnp.sum(gradient * step.direction)) - step.noise
    gap = jnp.maximum(slope, quadratic_form(curvature, step.direction)) / 2
    return step, jnp.where(step.solved, gap, jnp.inf)


def _bfgs(curvature: Array, move: Array, change: Array) -> Array:
    """Powell's damped update, which stays positive definite where the loss is not convex."""
    expected = jnp.sum(curvature * move[None], axis=1)
    modelled, observed = jnp.sum(move * expected), jnp.sum(move * change)
    trust = jnp.where(observed < 0.2 * modelled, 0.8 * modelled / (modelled - observed), 1)
    change = trust * change + (1 - trust) * expected
    updated = (
        curvature
        - expected[:, None] * expected[None] / modelled
        + change[:, None] * change[None] / jnp.maximum(observed, 0.2 * modelled)
    )
    return jnp.where(jnp.all(jnp.isfinite(updated)) & (modelled > 0), updated, curvature)


def projected_newton(
    scoring_gap: float = 0.5, most_scoring_steps: int = 25
) -> optax.GradientTransformationExtraArgs:
    """Sequential quadratic programming on a vector, at one evaluation of the loss an update.

    `update(gradient, state, x, value=..., curvature=None, lower=None, upper=None,
    constraints=...)` first judges the previous update by `value`, and steps back if it failed; so
    the line search costs no calls of its own, and lanes under `vmap` stay in step. While the model
    promises more than `scoring_gap`, the supplied curvature (an information matrix, say) is used
    afresh; nearer the minimum BFGS corrects it. `init` takes the same `constraints`.

    Args:
        scoring_gap: The promised gain above which the supplied curvature is used afresh.
        most_scoring_steps: After this many updates only BFGS is used.

    >>> import jax
    >>> loss = lambda x: jnp.sum((x - jnp.array([2.0, -1.0])) ** 2)
    >>> solver, x = projected_newton(), jnp.ones(2)
    >>> state = solver.init(x)
    >>> for _ in range(4):
    ...     value, gradient = jax.value_and_grad(loss)(x)
    ...     updates, state = solver.update(gradient, state, x, value=value, lower=jnp.zeros(2))
    ...     x = optax.apply_updates(x, updates)
    >>> [round(float(entry), 3) for entry in x]
    [2.0, 0.0]
    """

    def update(
        updates: Array,
        state: NewtonState,
        params: Array,
        *,
        value: Array,
        curvature: Array | None = None,
        lower: Array | None = None,
        upper: Array | None = None,
        constraints: Constraints = unconstrained,
        **_: Any,
    ) -> tuple[Array, NewtonState]:
        region = None
        move = params - state.point
        violation = jnp.maximum(-constraints(params), 0)
        # Curved constraints are met only to first order, so their violation carries a price.
        price = jnp.sum(2 * state.multipliers * (violation - state.violation))
        slope = jnp.minimum(jnp.sum(state.gradient * move), 0)
        rise = value - state.value + price
        noise = 16 * jnp.finfo(params.dtype).eps * jnp.abs(value)
        finite = jnp.isfinite(value + jnp.sum(updates))
        accepted = finite & (rise <= 1e-4 * slope + noise)

        # A near miss teaches the curvature too, which is what carries the search along a kink.
        secant = finite & (accepted | (rise < 10 * scoring_gap))
        corrected = _bfgs(state.curvature, jnp.where(secant, move, 0), updates - state.gradient)
        if curvature is not None:
            corrected = jnp.where(state.wants_curvature & accepted, curvature, corrected)
        point = jnp.where(accepted, params, state.point)
        gradient = jnp.where(accepted, updates, state.gradient)
        if lower is not None or upper is not None or len(violation):
            far = jnp.full_like(params, jnp.inf)
            ends = (-far if lower is None else lower, far if upper is None else upper)
            region = region_around(point, *ends, constraints)
        step, gap = newton_step(corrected, gradient, region, state.sides)

        # The vertex of the parabola through the failed step, kept within safe limits.
        retreat = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - rise))), 0.1, 0.5)
        fraction = jnp.minimum(state.fraction * jnp.where(accepted, 3, retreat), 1)
        return point + fraction * step.direction - params, NewtonState(
            point=point,
            value=jnp.where(accepted, value, state.value),
            gradient=gradient,
            curvature=corrected,
            gap=gap,
            direction=step.direction,
            sides=step.sides,
            multipliers=step.multipliers,
            violation=jnp.where(accepted, violation, state.violation),
            fraction=fraction,
            wants_curvature=(gap > scoring_gap) & (state.steps < most_scoring_steps),
            steps=state.steps + 1,
        )

    return optax.GradientTransformationExtraArgs(initial_state, update)
