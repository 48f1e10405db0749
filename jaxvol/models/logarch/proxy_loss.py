"""Fitting exp(m + s) to a variance proxy by QLIKE, MSE or the user's own loss.

The slopes and s are searched. phi always makes the residuals of ln r² average zero, so m stays a
forecast of ln r² and the search is well scaled.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxvol.core.criteria import LOSSES, criterion_for
from jaxvol.core.distributions import Normal
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.own_loss import one_number
from jaxvol.core.params import Params
from jaxvol.core.sandwich import Sums, covariances, standard_errors
from jaxvol.models.logarch.design import Design, Slopes
from jaxvol.models.logarch.qml import RHO_BOUND, Estimate
from jaxvol.solvers.minimize import Loss, Options, minimize
from jaxvol.solvers.problem import Evaluation, Problem, penalised


def _each_cell(function: Callable[..., Array], *tables: Array) -> Array:
    return jax.vmap(function)(*(x.ravel() for x in tables)).reshape(tables[0].shape)


def _scored(design: Design, proxy: Array) -> tuple[Array, Array, Array]:
    """The weights of the cells that have a proxy, its mean, and it with that mean in its gaps."""
    proxy = proxy[-len(design.target) :]
    scored = (design.valid > 0) & ~jnp.isnan(proxy)
    typical = lax.stop_gradient(jnp.mean(proxy, where=scored))
    return jnp.where(scored, design.importance, 0), typical, jnp.where(scored, proxy, typical)


def mean_loss(design: Design, log_variance: Array, proxy: Array, loss: Loss) -> Array:
    weights, typical, proxy = _scored(design, proxy)
    variance = jnp.exp(jnp.where(weights > 0, log_variance, jnp.log(typical)))
    function = (
        functools.partial(one_number, for_fitting(loss)) if callable(loss) else LOSSES[str(loss)]
    )
    return jnp.sum(weights * _each_cell(function, proxy, variance)) / jnp.sum(weights)


class ProxyFit:
    """The problem around given slopes and s, as a flat vector of order one that is 0 at them."""

    def __init__(
        self,
        design: Design,
        slopes: Slopes,
        smear: Array,
        proxy: Array,
        loss: Loss,
        free_rho: bool,
        penalty: Callable[[dict[str, Array]], Array] | None = None,
    ) -> None:
        self.design, self.around, self.penalty = design, {**slopes, "smear": smear}, penalty
        weights, self.typical, self.proxy = _scored(design, proxy)
        self.scored = weights > 0
        # A tolerance knows nothing of the weights' scale.
        self.unit = lax.stop_gradient(jnp.mean(weights, where=self.scored))
        self.weights = jnp.where(self.scored, weights / self.unit, 0)
        self.criterion = criterion_for(loss, Normal(), self.typical)
        has_proxy = jnp.any(self.scored, axis=0).astype(smear.dtype)
        # The size of one unit of each variable; 0 holds it.
        units = {"smear": has_proxy, "gamma": has_proxy[:, None] * jnp.ones_like(slopes["gamma"])}
        if design.weights is not None:
            linked = jnp.any(design.weights != 0).astype(smear.dtype)
            # Beside neighbours' means, rho hardly changes a forecast and cannot be told from them.
            units["rho"] = linked * float(free_rho and not design.neighbors)
            if design.neighbors:
                units["gamma"] = jnp.ones_like(slopes["network_gamma"])
                units["network_gamma"] = linked * units["gamma"]
        if design.regressors:
            spreads = [design.mean((z - design.mean(z)[None]) ** 2) for z in design.regressors]
            units["x_variance"] = lax.rsqrt(jnp.stack(spreads, -1))
        self.units, self.unravel = ravel_pytree(lax.stop_gradient(units))

    def values(self, x: Array) -> tuple[dict[str, Array], Array]:
        """The slopes with s, and phi."""
        steps = self.unravel(x * self.units)
        found = {k: v + jnp.broadcast_to(steps[k], v.shape) for k, v in self.around.items()}
        return found, self.design.mean(self.design.unexplained(found))

    def log_variance(self, x: Array) -> Array:
        found, phi = self.values(x)
        fitted = self.design.expected(found, phi) + found["smear"][None]
        return jnp.where(self.scored, fitted, jnp.log(self.typical))

    def daily_losses(self, x: Array) -> Array:
        def term(proxy: Array, h: Array) -> Array:
            return self.criterion.term(Params(), jnp.zeros_like(h), h, {"proxy": proxy})

        terms = _each_cell(term, self.proxy, jnp.exp(self.log_variance(x)))
        return jnp.sum(self.weights * terms, axis=1)

    def charge(self, x: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), x.dtype)
        found, phi = self.values(x)
        return self.criterion.factor / self.unit * self.penalty(found | {"phi": phi})

    def loss(self, x: Array) -> Array:
        return jnp.sum(self.daily_losses(x)) + self.charge(x)

    def evaluate(self, x: Array, with_curvature: bool) -> Evaluation:
        found = self._evaluate(x, with_curvature)
        return found if self.penalty is None else penalised(found, self.charge, x)

    def _evaluate(self, x: Array, with_curvature: bool) -> Evaluation:
        value, gradient = jax.value_and_grad(lambda x: jnp.sum(self.daily_losses(x)))(x)
        identity = jnp.eye(len(x), dtype=x.dtype)
        if not with_curvature:
            return Evaluation(value, gradient, 0 * identity)
        # Gauss-Newton, a column at a time: the whole Jacobian would be cells x parameters.
        fitted, push = jax.linearize(self.log_variance, x)
        pull = jax.linear_transpose(push, x)
        bend = self.weights * _each_cell(
            lambda h: self.criterion.information(h, 1 / h)[0] * h * h,  # type: ignore[index]
            jnp.exp(fitted),
        )
        return Evaluation(value, gradient, lax.map(lambda e: pull(bend * push(e))[0], identity))

    def solve(self, options: Options, skip: Array) -> Estimate:
        def limit(sign: int) -> Array:
            room = self.unravel(jnp.full_like(self.units, sign * jnp.inf))
            if "rho" in room:
                room["rho"] = sign * RHO_BOUND - self.around["rho"]
            return jnp.where(self.units > 0, ravel_pytree(room)[0], 0)

        problem = Problem(self.loss, self.evaluate, limit(-1), limit(1), jnp.sum(self.scored))
        best = minimize(problem, jnp.zeros_like(self.units)[None], options, skip=skip)
        found, phi = self.values(best.point)
        extras = {"smear": found.pop("smear")}
        return Estimate(found, phi, extras, jnp.full_like(best.value, jnp.nan), best.status)

    def std_errors(self) -> dict[str, dict[str, Array]]:
        """Only the sandwich is valid, as the loss is no likelihood."""
        x, identity = jnp.zeros_like(self.units), jnp.diag(jnp.ones_like(self.units))
        scores = lax.map(jax.linearize(self.daily_losses, x)[1], identity).T
        hessian = lax.map(jax.linearize(jax.grad(self.loss), x)[1], identity)
        covariance = covariances(Sums.of_scores(hessian, scores), self.units > 0)["robust"]
        errors = self.unravel(standard_errors(covariance) * self.units)
        del errors["smear"]
        return {"robust": {k: jnp.broadcast_to(v, self.around[k].shape) for k, v in errors.items()}}
