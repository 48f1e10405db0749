"""One window and one horizon of the panel model, as a problem for the solver."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.backends.lanes import elementwise
from jaxvol.core.criteria import FEWEST_OBSERVATIONS, LOSSES
from jaxvol.core.distributions import LOG_2PI
from jaxvol.core.own_loss import one_number
from jaxvol.core.params import Params
from jaxvol.core.sandwich import sandwich, standard_errors
from jaxvol.core.windows import Inputs
from jaxvol.models.panel.features import Design, Features, Weights
from jaxvol.models.panel.memory import Memory, Observation
from jaxvol.models.panel.prior import REALIZED_NOISE, prior_weights, ridge
from jaxvol.models.panel.tails import histogram
from jaxvol.solvers.minimize import Loss, Options, minimize_unbounded
from jaxvol.solvers.problem import Evaluation
from jaxvol.solvers.status import Status, first_status

# An asset counts for less once the variance of its outcome over its forecast exceeds this. The
# estimate of that variance starts from a usual value, which is worth so many days.
_NOISY, _USUAL_NOISE, _NOISE_DAYS = 8.0, 5.0, 100
# It keeps the weights identified without shrinkage: one asset is its own market.
_LEAST_RIDGE = 1e-4


class Regression:
    """Row t pairs what was known before row t with the outcome of row t + horizon - 1.

    Its `terms` are on the scale of a negative log-likelihood: half of QLIKE.
    """

    def __init__(
        self, y: Array, inputs: Inputs, horizon: Array | int, design: Design, loss: Loss = None
    ) -> None:
        self.horizon, self.design, self.loss = horizon, design, loss
        self.order = order = jnp.argsort(~jnp.any(inputs["mask"], axis=1), stable=True)
        rows = (y, inputs["mask"], inputs.get("realized"), inputs.get("sample_weight"))
        y, mask, realized, weight = jax.tree.map(lambda x: x[order], rows)

        def step(memory: Memory, row: Any) -> tuple[Memory, Any]:
            moved, observation = memory.after(*row, design.version)
            return moved, (Features.of(memory, horizon, design), observation)

        first = Memory.empty(y[0], design.with_realized)
        found: Any = lax.scan(step, first, (y, mask, realized))
        self.memory: Memory = found[0]
        self.features: Features = found[1][0]
        self.seen: Observation = found[1][1]

        def ahead(x: Array) -> Array:
            return x if isinstance(horizon, int) and horizon == 1 else jnp.roll(x, 1 - horizon, 0)

        seen, inside = self.seen, np.arange(len(y), dtype=np.int32) <= len(y) - horizon
        proxy, known = (
            (seen.realized, seen.measured) if design.of_realized else (seen.returns**2, seen.traded)
        )
        self.counted = ahead(known) & self.features.ready & inside[:, None]
        self.ratio = jnp.where(self.counted, ahead(proxy) / self.features.level, 1)
        self.cells = jnp.maximum(jnp.sum(self.counted, dtype=y.dtype), 1)
        self.days = jnp.sum(jnp.any(self.counted, axis=1), dtype=y.dtype)
        self.width = self.cells / jnp.maximum(self.days, 1)
        self.weight = None if weight is None else jnp.where(self.counted, ahead(weight), 0)
        self.unit = 1.0 if self.weight is None else jnp.sum(self.weight) / self.cells
        """The mean weight, by which the loss is divided so that tolerances keep their meaning."""

    def steadied(self) -> "Regression":
        """With less weight on noisy assets, so that a bad price or a broken peg steers no other."""
        errors = self.ratio * jnp.exp(-jnp.clip(self.features.log_ratio(self.prior), -6, 7)) - 1
        scale = REALIZED_NOISE if self.design.of_realized else 1.0
        days = jnp.sum(self._weighted(jnp.ones_like(errors)), axis=0) / self.unit + _NOISE_DAYS
        squares = jnp.sum(self._weighted(errors**2), axis=0) / (self.unit * scale)
        trust = jnp.minimum(_NOISY * days / (squares + _USUAL_NOISE * _NOISE_DAYS), 1)[None]
        steadied = copy.copy(self)
        steadied.factor = self.factor  # What the assets lose, the ridge gains.
        steadied.weight = trust if self.weight is None else trust * self.weight
        return steadied

    def variances(self, weights: Weights) -> Array:
        """The forecast of each row that has an observation, at the horizon 1."""
        return self.features.variance(weights, self.design)[jnp.argsort(self.order)]

    # The loss.

    @functools.cached_property
    def _function(self) -> Callable[[Array, Array], Array] | None:
        """Any loss but QLIKE, on a window's (proxy, variance)."""
        if callable(self.loss):
            return jax.vmap(jax.vmap(functools.partial(one_number, self.loss)))
        return LOSSES["mse"] if self.loss == "mse" else None

    def _weighted(self, values: Array) -> Array:
        values = jnp.where(self.counted, values, 0)
        return values if self.weight is None else values * self.weight

    def _rise(self, variance: Array) -> Array:
        """What halving and doubling a right forecast add to the loss. For QLIKE it is 1/2."""
        if self._function is None:
            return jnp.full_like(variance, 0.5)
        half, right, double = (self._function(variance, k * variance) for k in (0.5, 1.0, 2.0))
        return jnp.abs(half + double - 2 * right)

    @functools.cached_property
    def factor(self) -> Array | float:
        """It gives any loss the curvature of a likelihood, so the ridge means the same in each."""
        if self._function is None:
            return 0.5 / self.unit
        rise = jnp.sum(self._weighted(self._rise(self.features.level)))
        return self.cells / (4 * jnp.where(rise > 0, rise, 1))

    def terms(self, log_ratio: Array) -> Array:
        """Each cell's loss. QLIKE lacks ln(level), which no weight changes."""
        if self._function is None:
            return self._weighted(log_ratio + self.ratio * jnp.exp(-log_ratio))
        level = self.features.level
        return self._weighted(self._function(level * self.ratio, level * jnp.exp(log_ratio)))

    def mean_loss(self, weights: Weights) -> Array:
        total = jnp.sum(self.terms(self.features.log_ratio(weights)))
        if self._function is None:
            total += jnp.sum(self._weighted(jnp.log(self.features.level)))
        return total / (self.cells * self.unit)

    def loglik(self, weights: Weights) -> Array:
        """That of normal returns."""
        log_ratio = self.features.log_ratio(weights)
        qlike = (
            log_ratio + elementwise(jnp.log, self.features.level) + self.ratio / jnp.exp(log_ratio)
        )
        return -jnp.sum(self._weighted(qlike + LOG_2PI)) / 2

    def residual_shares(self, weights: Weights) -> Array:
        """The histogram of the standardised returns, at the horizon 1."""
        features = self.features
        z = self.seen.returns * lax.rsqrt(features.level * jnp.exp(features.log_ratio(weights)))
        return histogram(z, features.ready & self.seen.traded)

    @functools.cached_property
    def prior(self) -> Weights:
        return prior_weights(self.design, self.horizon, self.width).astype(self.ratio.dtype)

    def _extra(self, shrinkage: Array | float, options: Options) -> Callable:
        """The ridge and the user's penalty, as a function of the weights."""
        prior, factor = self.prior, self.factor
        pull = shrinkage * ridge(self.design, self.horizon, self.width) + _LEAST_RIDGE
        # By default the loss is the likelihood, which is half of QLIKE.
        scale = 2 * factor if self.loss in (None, "likelihood") else factor

        def extra(weights: Weights) -> Array:
            total = jnp.sum(pull * (weights - prior) ** 2) / 4
            if options.penalty is None:
                return total
            return total + scale * options.penalty(Params(weights=weights))

        return extra

    # Estimation.

    def _gram(self, bend: Array) -> Array:
        """The sum over cells of bend x x'. The market's features are summed over assets first."""

        def of_row(row: tuple[Array, Array]) -> tuple[Array, Array]:
            own, bend = row
            return (own * bend[None]) @ own.T, own @ bend

        # Row by row, the weighted features stay in the cache.
        products, sums = lax.map(of_row, (self.features.own, bend))
        market = self.features.market
        among_own, mixed = jnp.sum(products, axis=0), sums.T @ market
        among_market = (market * jnp.sum(bend, axis=1)[:, None]).T @ market
        return jnp.block([[among_own, mixed], [mixed.T, among_market]])

    def _bend(self, log_ratio: Array) -> Array:
        """Each cell's second derivative."""
        slope = jax.grad(lambda x: jnp.sum(self.terms(x)))
        return jax.jvp(slope, (log_ratio,), (jnp.ones_like(log_ratio),))[1]

    def solve(
        self, shrinkage: Array | float, options: Options, warm: Weights
    ) -> tuple[Weights, Array, Array]:
        """The weights, the status and the steps. `warm` is NaN for a cold start.

        Averages at neighbouring half-lives are nearly collinear, so the search runs in coordinates
        in which the curvature at the start is the identity. Optax's optimisers need that too.
        """
        factor, extra = self.factor, self._extra(shrinkage, options)
        start = lax.stop_gradient(jnp.where(jnp.isnan(warm), self.prior, warm))
        log_ratio = self.features.log_ratio(start)
        expected = 2 * self._weighted(self._rise(self.features.level * jnp.exp(log_ratio)))
        bend = jnp.maximum(self._bend(log_ratio), expected / 20)
        bend = bend if self._function is None else expected
        curvature = factor * self._gram(bend) + jax.hessian(extra)(start)
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(curvature / self.cells))
        values = jnp.maximum(jnp.abs(values), jnp.finfo(values.dtype).eps)
        basis = vectors * lax.rsqrt(values)[None]

        def loss(x: Array) -> Array:
            weights = start + basis @ x
            return factor * jnp.sum(self.terms(self.features.log_ratio(weights))) + extra(weights)

        def evaluate(x: Array) -> Evaluation:
            identity = jnp.eye(len(x), dtype=x.dtype)
            return Evaluation(*jax.value_and_grad(loss)(x), self.cells * identity)

        short, zeros = self.days < FEWEST_OBSERVATIONS, jnp.zeros_like(start)
        x, status, steps = minimize_unbounded(loss, evaluate, zeros, self.cells, options, short)
        return start + basis @ x, first_status((short, Status.TOO_SHORT), otherwise=status), steps

    def std_errors(self, weights: Weights, shrinkage: Array | float, options: Options) -> Weights:
        """Assets move together, so the scores are summed within each date first."""
        factor, extra = self.factor, self._extra(shrinkage, options)
        log_ratio, (own, market, *_) = self.features.log_ratio(weights), self.features
        hessian = factor * self._gram(self._bend(log_ratio)) + jax.hessian(extra)(weights)
        slope = factor * jax.grad(lambda x: jnp.sum(self.terms(x)))(log_ratio)
        by_date = [jnp.sum(own * slope[:, None], axis=2), market * jnp.sum(slope, axis=1)[:, None]]
        influence = jnp.linalg.solve(hessian, jnp.concatenate(by_date, axis=1).T).T
        return standard_errors(sandwich(influence, int(self.horizon)))
