"""The one entry to the iterative solvers, and the options that steer them."""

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
from jaxvol.solvers.problem import Problem
from jaxvol.solvers.search import Progress, Search

Loss = str | Callable[[Array, Array], Array] | None
Optimizer: TypeAlias = optax.GradientTransformation | None

# The vector code of an update or a Hessian grows with the cube of the variables, as does compiling.
MOST_IN_VECTOR_CODE = 12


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
