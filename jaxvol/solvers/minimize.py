"""The one entry to the iterative solvers, and the options that steer them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxvol.solvers.implicit import attach_derivatives, without_derivatives
from jaxvol.solvers.newton import NewtonState, projected_newton
from jaxvol.solvers.problem import Problem
from jaxvol.solvers.projected import projected
from jaxvol.solvers.search import Basins, no_basins, search
from jaxvol.solvers.status import Status

Loss = str | Callable[[Array, Array], Array] | None


class Options(eqx.Module):
    """How to estimate. Static fields are compiled in; the others can change for free."""

    loss: Loss = eqx.field(static=True, default=None)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    horizons: tuple[int, ...] = eqx.field(static=True, default=(1,))
    """The horizons that a direct forecaster fits."""
    differentiable: bool = eqx.field(static=True, default=False)
    tolerance: ArrayLike | None = None
    """Stop when the log-likelihood can gain no more than this."""
    max_steps: ArrayLike | None = None


class Minimum(NamedTuple):
    point: Float[Array, " n"]
    value: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    basins: Basins


def default_tolerance(optimizer: object, dtype: jnp.dtype, *, rolling: bool = False) -> float:
    """A single fit is polished; a rolling one stops 0.0005 standard errors from its optimum."""
    if jnp.finfo(dtype).bits < 64:
        return 1e-5 if optimizer is None else 1e-4
    if optimizer is not None:
        return 1e-6
    return 1e-7 if rolling else 1e-11


def default_max_steps(optimizer: object) -> int:
    return 200 if optimizer is None else 3000


def minimize(
    problem: Problem,
    starts: Float[Array, "starts n"],
    options: Options,
    warm: Basins | None = None,
    *,
    explore: ArrayLike = False,
    skip: ArrayLike = False,
) -> Minimum:
    """Minimise from warm and fresh starts; see `search` for `explore` and `skip`."""
    optimizer = projected_newton() if options.optimizer is None else options.optimizer
    if not isinstance(jax.eval_shape(optimizer.init, problem.lower), NewtonState):
        optimizer = projected(optimizer, problem)
    tolerance, max_steps = options.tolerance, options.max_steps
    if tolerance is None:
        tolerance = default_tolerance(options.optimizer, starts.dtype)
    if max_steps is None:
        max_steps = default_max_steps(options.optimizer)

    def run() -> tuple[Basins, Array]:
        basins = no_basins(problem) if warm is None else warm
        return search(
            problem, optimizer, starts, basins, tolerance, max_steps, explore=explore, skip=skip
        )

    found, steps = without_derivatives(run) if options.differentiable else run()
    point = found.point[0]
    if options.differentiable:
        point = attach_derivatives(problem, point, found.sides[0])
    status = jnp.where(jnp.isfinite(found.value[0]), found.status[0], int(Status.FAILED))
    return Minimum(point, found.value[0], status, steps, found)
