"""Fit one window of a clusterwise GARCH, starting from the plain GARCH that it nests."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.models.params import Params
from jaxvol.models.protocol import Inputs, Solution
from jaxvol.models.univariate.criteria import is_likelihood
from jaxvol.models.univariate.estimation import Estimation, Warm
from jaxvol.solvers.minimize import Loss, Options

if TYPE_CHECKING:
    from jaxvol.models.clusterwise.model import CWGARCH

BY_STATE = ("omega", "alpha", "beta")


class Carried(NamedTuple):
    plain: Warm
    switching: Warm
    rare: Array


def visits(inputs: Inputs) -> Array:
    """The days of the window that are spent in each state; padding has no weight."""
    return jnp.sum(inputs["memberships"], axis=0)


def _without_states(inputs: Inputs) -> Inputs:
    return {name: x for name, x in inputs.items() if name != "memberships"}


class _FromPlain(Estimation):
    """Rare states are held at `plain`, and the others start from it."""

    def __init__(self, model: "CWGARCH", y: Array, inputs: Inputs, loss: Loss, plain: Params):
        layout = model.layout(inputs)
        rare = visits(inputs) < model.min_visits
        nothing = {parameter.name: False for parameter in layout.parameters}
        pinned = layout.flatten(nothing | dict.fromkeys(BY_STATE, rare))
        if not is_likelihood(loss):
            pinned |= model.outside_loss(inputs)
        fixed, self.plain = model.fixed_vector(layout).astype(y.dtype), layout.flatten(plain)
        held = jnp.where(pinned & np.isnan(fixed), self.plain, fixed)
        super().__init__(model, y, inputs, loss, held)

    def starts(self) -> Array:
        params = self.model.rescale(self.layout.unflatten(self.plain), 1 / self.scale)
        params = params.replace(**{name: params[name] * size for name, size in self.sizes.items()})
        nested = self.flip(self.layout.flatten(params))
        return jnp.concatenate([nested[None], super().starts()])


def cold_start(model: "CWGARCH", y: Array, inputs: Inputs) -> Carried:
    return Carried(
        model.plain.cold_start(y, _without_states(inputs)),
        Estimation(model, y, inputs, None).cold_start(),
        jnp.zeros(model.groups + 1, bool),
    )


def _forgotten(warm: Warm, forget: Array) -> Warm:
    value = jnp.where(forget, jnp.inf, warm.basins.value)
    return warm._replace(basins=warm.basins._replace(value=value))


def _solve_above(
    window: Estimation, options: Options, warm: Warm, floor: Array
) -> tuple[Solution, Warm]:
    """Solve from `warm`, and once more from fresh starts if that ends below `floor`.

    It is a loop so that the solver is compiled once.
    """

    def attempt(carry: tuple[Solution, Warm, Array]) -> tuple[Solution, Any, Array]:
        last, warm, tries = carry
        solution, moved = window.solve(options, _forgotten(warm, tries > 0))
        return solution._replace(steps=solution.steps + last.steps), moved, tries + 1

    def unfinished(carry: tuple[Solution, Warm, Array]) -> Array:
        return (carry[2] == 0) | ((carry[2] == 1) & (carry[0].loglik < floor))

    zero = jnp.int32(0)
    nothing = Solution(window.layout.unflatten(jnp.asarray(window.held)), zero, floor, zero)
    return lax.while_loop(unfinished, attempt, (nothing, warm, zero))[:2]


def estimate(
    model: "CWGARCH", y: Array, inputs: Inputs, options: Options, warm: Carried | None
) -> tuple[Solution, Carried | None]:
    plain, plain_warm = model.plain.estimate(
        y, _without_states(inputs), options, warm and warm.plain
    )
    window = _FromPlain(model, y, inputs, options.loss, plain.params)
    days = visits(inputs)
    if warm is None:
        solution = window.solve(options)[0]
    else:
        # A state that has just become rare, or stopped being so, makes it another problem.
        rare = days < model.min_visits
        switching = _forgotten(warm.switching, jnp.any(rare != warm.rare))
        floor = plain.loglik - 1e-6 if is_likelihood(options.loss) else jnp.array(-jnp.inf, y.dtype)
        solution, switching = _solve_above(window, options, switching, floor)
        warm = Carried(plain_warm, switching, rare)  # type: ignore[arg-type]
    loglik = solution.loglik
    if not is_likelihood(options.loss):
        theta = window.layout.flatten(solution.params)
        loglik = -jnp.sum(Estimation(model, y, inputs, None).terms(theta))
    params = Params(**solution.params, visits=days)
    return Solution(params, solution.status, loglik, solution.steps + plain.steps), warm


def std_errors(
    model: "CWGARCH", params: Params, y: Array, inputs: Inputs, options: Options
) -> dict[str, Params]:
    errors = _FromPlain(model, y, inputs, options.loss, params).std_errors(params)
    return errors if is_likelihood(options.loss) else {"robust": errors["robust"]}
