"""Penalised least squares over a grid of strengths, from the normal equations.

It minimises b'Gb / 2 - moment'b + strength penalty(b). `moment` and b have the shape
(lags, series), and G's rows follow their flattened order.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvol.backends.hints import by_platform
from jaxvol.backends.lanes import when
from jaxvol.solvers.accelerated import ProximalResult, accelerated_proximal_gradient
from jaxvol.solvers.homotopy import follow_path
from jaxvol.solvers.least_squares import least_squares
from jaxvol.solvers.proximal import prox_hierarchical, prox_lasso, tail_norms
from jaxvol.solvers.rows import sparse_product

TOLERANCE = 1e-8
"""On the KKT residual, as a share of the largest moment."""

_FEWEST_FOR_SPARSE_PRODUCT = 64
_BISECTIONS = 60


@dataclass(frozen=True)
class Method:
    hierarchical: bool
    """The nested group penalty, or else the sum of absolute values."""
    capacity: int = 0
    """The most non-zero coefficients that the homotopy tracks; 0 does without it."""
    max_steps: int = 200_000
    """For each strength. Reaching it is reported, as a failure to converge."""


class PenalizedPath(NamedTuple):
    coefficients: Float[Array, "grid lags series"]
    converged: Array
    steps: Array


def penalty(coefficients: Float[Array, "lags series"], hierarchical: bool) -> Array:
    if not hierarchical:
        return jnp.sum(coefficients * jnp.sign(coefficients))
    squares = lax.cumsum(coefficients**2, reverse=True)
    return jnp.sum(jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0))


def largest_strength(moment: Float[Array, "lags series"], hierarchical: bool) -> Array:
    """The smallest strength at which every coefficient is zero."""
    return _hierarchical_dual_norm(moment) if hierarchical else jnp.max(jnp.abs(moment))


def _excess(moment: Array, strength: Array) -> Array:
    """Positive if and only if some series keeps its outermost group."""
    inner = tail_norms(jnp.pad(moment[1:], ((0, 1), (0, 0))), strength)[0]
    return jnp.sqrt(jnp.max(moment[0] ** 2 + inner**2)) - strength


@jax.custom_jvp
def _hierarchical_dual_norm(moment: Array) -> Array:
    def halve(_: Any, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        survives = _excess(moment, middle) > 0
        return jnp.where(survives, middle, bounds[0]), jnp.where(survives, bounds[1], middle)

    top = jnp.max(jnp.abs(moment))
    return lax.fori_loop(0, _BISECTIONS, halve, (0 * top, top))[1]


@_hierarchical_dual_norm.defjvp
def _dual_norm_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    strength = _hierarchical_dual_norm(*primals)
    by_moment, by_strength = jax.grad(_excess, (0, 1))(*primals, strength)
    slope = jnp.where(strength > 0, -by_moment / by_strength, 0)
    return strength, jnp.sum(slope * tangents[0])


def _descend(
    method: Method,
    native: bool,
    gram: Array,
    moment: Array,
    strengths: Array,
    starts: Array,
    given: Array,
) -> ProximalResult:
    """Accelerated proximal gradient at each strength, from its start where one is `given`."""
    prox = prox_hierarchical if method.hierarchical else prox_lasso
    sparse = native and len(gram) >= _FEWEST_FOR_SPARSE_PRODUCT
    limits = jnp.finfo(gram.dtype)
    tolerance = max(TOLERANCE, 100 * float(limits.eps)) * jnp.max(jnp.abs(moment))
    curvature = jnp.maximum(gram[0, 0], 1)

    def solve(strength: Array, start: Array, given: Array) -> ProximalResult:
        found = accelerated_proximal_gradient(
            functools.partial(sparse_product if sparse else jnp.dot, gram),
            moment.ravel(),
            lambda x, step: prox(x.reshape(moment.shape), strength, step).ravel(),
            start,
            curvature,
            tolerance,
            method.max_steps,
        )
        # A start that passes at once is kept, or rounding could turn a zero into 1e-17.
        point = jnp.where(given & (found.steps == 1), start, found.point)
        return found._replace(point=point, residual=found.residual - tolerance)

    if not native:
        return jax.vmap(solve)(strengths, starts, given)

    def warm(last: tuple[Array, Array, Array], item: tuple[Array, Array, Array]) -> Any:
        (point, slope, before), (strength, start, given) = last, item
        gap = strength - before
        found = solve(strength, jnp.where(given, start, point + gap * slope), given)
        return (found.point, jnp.where(gap < 0, (found.point - point) / gap, 0), strength), found

    zeros = jnp.zeros_like(starts[0])
    return lax.scan(warm, (zeros, zeros, strengths[0]), (strengths, starts, given))[1]


def solve_path(
    method: Method,
    native: bool,
    gram: Array,
    moment: Array,
    strengths: Array,
    guess: Array | None = None,
) -> PenalizedPath:
    """The CPU's way if `native`: one strength after another. Otherwise all side by side.

    A `guess` is the start wherever there is no exact one.
    """
    starts, steps = jnp.zeros((len(strengths), len(gram)), gram.dtype), jnp.int32(0)
    given = strengths >= largest_strength(moment, method.hierarchical)
    if method.capacity:
        members, values, steps = follow_path(
            gram, moment.ravel(), strengths, capacity=method.capacity, native=native
        )
        starts = starts.at[jnp.arange(len(strengths))[:, None], members].add(values)
        given = jnp.ones_like(given)
    else:
        unpenalized = when(
            strengths[-1] == 0, lambda: least_squares(gram, moment.ravel()), starts[0]
        )
        starts = jnp.where(strengths[:, None] == 0, unpenalized[None], starts)
        given |= strengths == 0
        if guess is not None:
            starts, given = jnp.where(given[:, None], starts, guess[None]), jnp.ones_like(given)
    found = _descend(method, native, gram, moment, strengths, starts, given)
    steps += found.steps.sum(dtype=jnp.int32)
    return PenalizedPath(found.point.reshape(-1, *moment.shape), found.residual <= 0, steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def penalized_path(
    method: Method,
    gram: Float[Array, "n n"],
    moment: Float[Array, "lags series"],
    strengths: Float[Array, " grid"],
) -> PenalizedPath:
    """Solve at each of the `strengths`, which must not rise. Zeros are exact.

    Derivatives come from the optimality conditions of the non-zero coefficients.
    """
    return by_platform(functools.partial(solve_path, method), gram, moment, strengths)


@penalized_path.defjvp
def _path_derivative(method: Method, primals: Any, tangents: Any) -> tuple[PenalizedPath, Any]:
    (gram, moment, strengths), (d_gram, d_moment, d_strengths) = primals, tangents
    path = penalized_path(method, *primals)

    def size(point: Array) -> Array:
        return penalty(point.reshape(moment.shape), method.hierarchical)

    def move(point: Array, strength: Array, d_strength: Array) -> Array:
        # The far end of a hierarchical solution can be too small for its curvature to be computed.
        free = jnp.abs(point) > TOLERANCE * jnp.max(jnp.abs(point))
        point = jnp.where(free, point, 0)
        hessian = gram + strength * jax.hessian(size)(point) if method.hierarchical else gram
        hessian = jnp.where(free[:, None] & free[None], hessian, 0)
        push = d_moment.ravel() - d_gram @ point - d_strength * jax.grad(size)(point)
        return least_squares(hessian, jnp.where(free, push, 0))

    points = path.coefficients.reshape(len(strengths), -1)
    moves = lax.map(lambda item: move(*item), (points, strengths, d_strengths))
    unmoved = (jax.custom_derivatives.zero_from_primal(x) for x in path[1:])
    return path, PenalizedPath(moves.reshape(path.coefficients.shape), *unmoved)
