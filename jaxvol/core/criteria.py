"""The losses of a variance model, each scaled like a negative log-likelihood."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvol.core.distributions import LOG_2PI, Distribution, Normal
from jaxvol.core.own_loss import one_number
from jaxvol.core.params import Params
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Loss

FEWEST_OBSERVATIONS = 20

Row = Mapping[str, Array]

LOSSES: dict[str, Callable[[Array, Array], Array]] = {
    "qlike": lambda proxy, variance: jnp.log(variance) + proxy / variance,
    "mse": lambda proxy, variance: (proxy - variance) ** 2,
}


def is_likelihood(loss: Loss) -> bool:
    if not (loss is None or callable(loss) or loss in ("likelihood", *LOSSES)):
        raise InputError(
            f"loss must be 'likelihood', 'qlike', 'mse' or a function of (proxy, variance); "
            f"got {loss!r}"
        )
    return loss is None or loss == "likelihood"


def proxy_of(shock: Array, row: Row) -> Array:
    return row["proxy"] if "proxy" in row else shock * shock


class Criterion:
    """One observation's loss is `log_weight * ln h + rest(...)`.

    The logarithm is kept apart because a pass takes one of the product of all variances, and the
    precision 1/h is handed in because a division costs as much as the rest of a GARCH step.
    """

    log_weight = 0.5
    factor: Any = 1.0
    """What the loss that was asked for is multiplied by, and so a penalty too."""

    def rest(self, params: Params, shock: Array, h: Array, precision: Array, row: Row) -> Array:
        raise NotImplementedError

    def information(self, h: Array, precision: Array) -> tuple[Array, Array] | None:
        """The expected second derivatives in h and in the shock; None to use scores instead."""
        return precision * precision / 2, precision

    def term(self, params: Params, shock: Array, h: Array, row: Row) -> Array:
        rest = self.rest(params, shock, h, 1 / h, row)
        return rest + self.log_weight * jnp.log(h) if self.log_weight else rest


class QuasiLikelihood(Criterion):
    """The Gaussian likelihood, which is half of QLIKE plus a constant."""

    def __init__(self, factor: float = 1.0) -> None:
        self.factor = factor

    def rest(self, params: Params, shock: Array, h: Array, precision: Array, row: Row) -> Array:
        return 0.5 * (proxy_of(shock, row) * precision + LOG_2PI)


class Likelihood(Criterion):
    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution

    def rest(self, params: Params, shock: Array, h: Array, precision: Array, row: Row) -> Array:
        return -self.distribution.log_density_of(params, shock, precision)

    def information(self, h: Array, precision: Array) -> None:
        return None


class WithMeasurement(Likelihood):
    """The joint likelihood of the return and of the day's realized variance, where there is one."""

    def __init__(self, distribution: Distribution, log_density: Callable[..., Array]) -> None:
        self.distribution, self.log_density = distribution, log_density

    def rest(self, params: Params, shock: Array, h: Array, precision: Array, row: Row) -> Array:
        def measured(shock: Array, h: Array, realized: Array) -> Array:
            known = realized > 0
            density = self.log_density(params, h, shock, jnp.where(known, realized, h))
            return jnp.where(known, density, 0)

        density = (jax.vmap(measured) if h.ndim else measured)(shock, h, row["realized"])
        return super().rest(params, shock, h, precision, row) - density


class ProxyLoss(Criterion):
    """Any loss of (proxy, variance), scaled to a Gaussian's curvature at a typical variance."""

    log_weight = 0.0

    def __init__(self, loss: Callable[[Array, Array], Array], typical: Array) -> None:
        self.loss = functools.partial(one_number, loss)
        self.factor = lax.stop_gradient(1 / (2 * typical**2 * self._bends(typical)[0]))

    def _bends(self, h: Array) -> tuple[Array, Array]:
        # Just off p = h, and with the slope as a floor, so that absolute errors work too.
        p = h * (1 + 1 / 64)
        slope_p, bend_p = jax.value_and_grad(jax.grad(self.loss, 0), 0)(p, h)
        slope_h, bend_h = jax.value_and_grad(jax.grad(self.loss, 1), 1)(p, h)
        in_shock = 4 * h * jnp.abs(bend_p) + 2 * jnp.abs(slope_p)
        return jnp.maximum(bend_h, jnp.abs(slope_h) / h), in_shock

    def rest(self, params: Params, shock: Array, h: Array, precision: Array, row: Row) -> Array:
        return self.factor * (jax.vmap(self.loss) if h.ndim else self.loss)(proxy_of(shock, row), h)

    def information(self, h: Array, precision: Array) -> tuple[Array, Array]:
        in_variance, in_shock = self._bends(h)
        return self.factor * in_variance, self.factor * in_shock


def criterion_for(loss: Loss, distribution: Distribution, typical: Array) -> Criterion:
    if is_likelihood(loss):
        return QuasiLikelihood() if isinstance(distribution, Normal) else Likelihood(distribution)
    if loss == "qlike":
        return QuasiLikelihood(0.5)
    return ProxyLoss(loss if callable(loss) else LOSSES[str(loss)], typical)
