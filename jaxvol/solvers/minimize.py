"""Minimise one problem, and the options that steer a search. `chains` takes many at once."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxvol.backends.lanes import lanewise
from jaxvol.solvers.chains import best_of
from jaxvol.solvers.implicit import attach_derivatives, without_derivatives
from jaxvol.solvers.newton import NewtonState, initial_state, projected_newton
from jaxvol.solvers.problem import Evaluation, Problem
from jaxvol.solvers.search import Progress, Search
from jaxvol.solvers.status import Status, first_status

Loss = str | Callable[[Array, Array], Array] | None
Optimizer: TypeAlias = optax.GradientTransformation | None

# The vector code of an update or a Hessian grows with the cube of the variables, as does compiling.
MOST_IN_VECTOR_CODE = 12
# The finest tolerance for each observation: about the rounding of a loss.
_RESOLUTION = 1e-12


class Options(eqx.Module):
    """How to estimate. Static fields are compiled in; the others can change for free.

    Args:
        loss: None for the model's own, a name such as "qlike", or a function of (proxy, variance).
        optimizer: An optax optimiser; None for `projected_newton()`.
        horizons: The horizons that a direct forecaster fits.
        differentiable: Whether the estimates carry derivatives, as those of `jv.solve` do.
        tolerance: Stop when the log-likelihood can gain no more than this.
        max_steps: The most steps from any one start.
        penalty: A function of the parameters, in the data's units, to add to the summed loss.
    """

    loss: Loss = eqx.field(static=True, default=None)
    optimizer: Optimizer = eqx.field(static=True, default=None)
    horizons: tuple[int, ...] = eqx.field(static=True, default=(1,))
    differentiable: bool = eqx.field(static=True, default=False)
    tolerance: ArrayLike | None = None
    max_steps: ArrayLike | None = None
    penalty: Callable[[Any], Array] | None = eqx.field(static=True, default=None)

    def search(self, problem: Problem, starts: Float[Array, "starts n"]) -> Search:
        """The search for the minimum of `problem` from each of `starts`, under these options."""
        tolerance, max_steps = self.tolerance, self.max_steps
        if tolerance is None:
            tolerance = default_tolerance(self.optimizer, starts.dtype)
        if problem.resolution is not None:
            tolerance = jnp.maximum(tolerance, problem.resolution)
        if max_steps is None:
            max_steps = default_max_steps(self.optimizer)
        return Search(problem, starts, self.optimizer, tolerance, max_steps)


class Minimum(NamedTuple):
    point: Float[Array, " n"]
    value: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    basins: Progress
    """To pass on as `warm`."""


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
    warm: Progress | None = None,
    *,
    explore: ArrayLike = False,
    skip: ArrayLike = False,
) -> Minimum:
    """Run one `Search`: `explore` asks for its fresh starts, and with `skip` nothing runs."""
    search = options.search(problem, starts)

    def call(function: Callable[..., Progress], *arguments: Any) -> Progress:
        is_small = starts.shape[1] <= MOST_IN_VECTOR_CODE
        return lanewise(function, *arguments) if is_small else function(*arguments)

    def iterate(progress: Progress) -> Progress:
        progress = call(search.started, progress)
        x, wanted = progress.descent.x, progress.descent.state.wants_curvature
        if problem.free_curvature:
            evaluation = problem.evaluate(x, True)
        else:
            evaluation = lax.cond(
                wanted, lambda: problem.evaluate(x, True), lambda: problem.evaluate(x, False)
            )
        return call(search.advanced, progress, evaluation)

    def run() -> Progress:
        first = call(lambda: search.opened(warm or search.idle(), explore, skip))
        return lax.while_loop(lambda progress: ~progress.is_over, iterate, first)

    last = without_derivatives(run) if options.differentiable else run()
    point, value, sides, status, steps = best_of(last)
    if options.differentiable:
        point = attach_derivatives(problem, point, sides)
    return Minimum(point, value, status, steps, last)


def minimize_unbounded(
    loss: Callable[[Array], Array],
    evaluate: Callable[[Array], Evaluation],
    start: Float[Array, " n"],
    size: Array,
    options: Options,
    skip: Array,
    resolution: float = 0.0,
) -> tuple[Array, Array, Array]:
    """The minimum, status and steps of a `Problem` with one start and no constraints.

    The default optimiser then needs no `Search`, which takes far longer to compile than to run.
    """
    far, rounding = jnp.full_like(start, jnp.inf), float(jnp.finfo(start.dtype).eps) / 16
    finest = jnp.maximum(max(rounding, _RESOLUTION) * size, resolution)
    problem = Problem(
        loss, lambda x, _: evaluate(x), -far, far, size, free_curvature=True, resolution=finest
    )
    if options.optimizer is not None:
        best = minimize(problem, start[None], options, skip=skip)
        return best.point, best.status, best.steps
    search, newton = options.search(problem, start[None]), projected_newton(most_scoring_steps=0)

    def goes_on(carry: tuple[Array, NewtonState]) -> Array:
        state = carry[1]
        hopeless = (state.steps > 0) & ~jnp.isfinite(state.value)
        return ~(skip | hopeless | (state.gap <= search.tolerance)) & (
            state.steps < search.max_steps
        )

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        (x, state), at = carry, evaluate(carry[0])
        move, state = newton.update(at.gradient, state, x, value=at.value, curvature=at.curvature)
        return x + move, state

    def run() -> NewtonState:
        return lax.while_loop(goes_on, step, (start, initial_state(start)))[1]

    last = without_derivatives(run) if options.differentiable else run()
    converged = last.gap <= search.tolerance
    point = jnp.where(converged, last.point + last.direction, last.point)
    if options.differentiable:
        point = attach_derivatives(problem, point, last.sides)
    outcomes = (~jnp.isfinite(last.value), Status.FAILED), (converged, Status.CONVERGED)
    return point, first_status(*outcomes, otherwise=Status.MAX_STEPS), last.steps
