"""How fast the correlations of `PanelCovariance` move, chosen on days that the target has not seen.

Around a target from the same days the likelihood favours no movement at all, and the likelihood of
pairs favours more than a wide panel can track.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxvol.core.params import Params
from jaxvol.core.sandwich import estimator_covariances
from jaxvol.core.windows import Inputs
from jaxvol.models.covariance.criteria import (
    daily_loss,
    day_weight,
    is_likelihood,
    likelihood_factor,
    rescaled,
)
from jaxvol.models.covariance.matrices import (
    Matrix,
    cholesky,
    diagonal,
    outer,
    restricted,
    shrunk,
    whiten,
)
from jaxvol.models.panel.target import Target, established, standardised
from jaxvol.solvers.minimize import Loss, Options, minimize_unbounded
from jaxvol.solvers.problem import Evaluation, penalised

Logits = Float[Array, " 2"]
"""Those of dcc_alpha / (1 - dcc_beta), the share of recent days, and of dcc_beta."""

START = np.log([0.2 / 0.8, 0.99 / 0.01])
"""Also the centre of a ridge, which settles the speeds where the data hardly do."""

_FOLDS = 4
# A wide panel says more each day and costs more, so one matrix is scored for each so many assets'
# worth of rows. It is scored on the next few days, which costs no further factorisation.
_ASSETS_FOR_EACH_ROW, _MOST_SCORED = 8, 8
# The second derivatives for each return, as they usually are for stocks. They size the first step.
_CURVATURE = (0.006, 0.003)
# The tolerance grows as the cube of the rows in a block, and so with the cost of an evaluation.
_TOLERANCE = 1e-6


def speeds_of(x: Logits) -> dict[str, Array]:
    share, beta = jax.nn.sigmoid(x)
    return {"dcc_alpha": share * (1 - beta), "dcc_beta": beta}


def logits_of(params: Params) -> Logits:
    shares = jnp.stack([params.dcc_alpha / (1 - params.dcc_beta), params.dcc_beta])
    return jnp.log(shares / (1 - shares))


@jax.custom_jvp
def _summed_qlike(matrix: Matrix, x: Float[Array, "days assets"], weight: Array) -> Array:
    factor = cholesky(matrix)
    squares = jnp.sum(whiten(factor, x.T) ** 2, axis=0)
    return weight @ (2 * jnp.sum(jnp.log(diagonal(factor))) + squares)


@_summed_qlike.defjvp
def _summed_qlike_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One inverse serves all the days, and costs less than differentiating the factor."""
    matrix, x, weight = primals
    factor = cholesky(matrix)
    root = whiten(factor, jnp.eye(len(matrix), dtype=matrix.dtype))
    inverse = root.T @ root
    solved = x @ inverse
    each = 2 * jnp.sum(jnp.log(diagonal(factor))) + jnp.sum(solved * x, axis=1)
    weighted = solved * weight[:, None]
    change = jnp.sum((jnp.sum(weight) * inverse - weighted.T @ solved) * tangents[0])
    return weight @ each, change + 2 * jnp.sum(weighted * tangents[1]) + each @ tangents[2]


class HeldOut:
    """The window is cut into quarters, and each is scored around the target of the other three."""

    def __init__(
        self,
        y: Array,
        variance: Array,
        inputs: Inputs,
        loss: Loss,
        penalty: Callable[[dict[str, Array]], Array] | None,
    ) -> None:
        z, seen = standardised(y, variance, inputs["mask"])
        traded, old = jnp.any(seen, axis=1), established(z, seen)
        self.loss, self.penalty = None if is_likelihood(loss) else loss, penalty
        self.stride = stride = -(-y.shape[1] // _ASSETS_FOR_EACH_ROW)
        order, days = jnp.argsort(~traded, stable=True), jnp.sum(traded, dtype=np.int32)

        def in_blocks(x: Array) -> Array:
            return jnp.pad(x[order], [(0, -len(x) % stride), (0, 0)]).reshape(
                -1, stride, x.shape[1]
            )

        whole = Target.of_window(z, seen, inputs)
        filled = (jnp.where(traded[:, None], x, 0) for x in whole.filled(z, seen))
        self.z, self.missed = map(in_blocks, filled)
        firsts = stride * np.arange(len(self.z), dtype=np.int32)
        self.fold = jnp.minimum(_FOLDS * firsts // jnp.maximum(days, 1), _FOLDS - 1)
        real = firsts[:, None] + np.arange(stride, dtype=np.int32)[None] < days

        def without(fold: Array) -> Target:
            if "target_correlation" in inputs:
                return whole
            others = (self.fold != fold)[:, None] & real
            rows = jnp.where(others[..., None], self.z, 0).reshape(-1, y.shape[1])
            missed = jnp.sum(jnp.where(others[..., None], self.missed, 0), axis=(0, 1))
            moments = rows.T @ rows + jnp.diag(missed + 1e-6)
            return Target.shrunk(moments, jnp.sum(others), old)

        self.targets = lax.map(without, jnp.arange(_FOLDS, dtype=np.int32))

        scored = min(stride, _MOST_SCORED)
        real = real[:, :scored]
        present = in_blocks(seen)[:, :scored] | ~real[..., None]
        self.seen = jnp.all(present, axis=1) & old[None] & real[:, :1]
        sd = jnp.sqrt(jnp.where(seen, variance, 1))
        self.sd = jnp.where(real[..., None], in_blocks(sd)[:, :scored], 1)
        weight = inputs.get("sample_weight")
        daily = jnp.ones_like(y[:, 0]) if weight is None else day_weight(weight, seen)
        self.weight = jnp.where(real, in_blocks(daily[:, None])[:, :scored, 0], 0)
        self.cells = jnp.maximum(jnp.sum(seen, dtype=y.dtype), 1)

        # The scale of a likelihood, for what was asked for and then for the terms.
        self.factor: Any = 0.5 if loss == "qlike" else 1.0
        typical = jnp.sum(jnp.where(seen, sd * sd, 0)) / self.cells
        if loss == "mse":
            self.factor = jnp.sum(old, dtype=y.dtype) / (4 * typical**2)
        elif callable(loss):
            truth = shrunk(typical * outer(jnp.ones_like(y[0])), 0.7)
            self.factor = likelihood_factor(loss, truth, old)
        self.scale: Any = stride / scored * (1.0 if self.loss is None else self.factor)
        if weight is not None:
            unit = jnp.sum(jnp.where(seen, weight, 0)) / self.cells
            self.factor, self.scale = self.factor / unit, self.scale / unit

    def terms(self, x: Logits) -> Array:
        """Each block's loss, scaled up to stand for all its rows."""
        share, beta = jax.nn.sigmoid(x)
        ages = np.arange(self.stride, dtype=x.dtype)[::-1]
        fresh, kept = (1 - beta) * jnp.exp(ages * jnp.log(beta)), beta**self.stride

        def block(carry: tuple[Array, Array], rows: tuple) -> tuple[tuple[Array, Array], Array]:
            (average, mass), (z, missed, fold, seen, sd, weight) = carry, rows
            target = jax.tree.map(lambda x: x[fold], self.targets)
            correlation, x = target.correlation(average - mass * target.matrix, share), z[: len(sd)]
            if self.loss is None:  # The variances only add a constant.
                x = jnp.where(seen[None], x, 0)
                total = _summed_qlike(restricted(correlation, seen), x, weight) / 2
            else:
                total = weight @ jax.vmap(
                    lambda x, sd: daily_loss(self.loss, rescaled(correlation, sd), x * sd, seen)
                )(x, sd)
            average = kept * average + (z.T * fresh[None]) @ z + jnp.diag(fresh @ missed)
            return (average, 1 - kept * (1 - mass)), total

        first = (jnp.zeros_like(self.targets.matrix[0]), jnp.zeros_like(share))
        rows = (self.z, self.missed, self.fold, self.seen, self.sd, self.weight)
        return self.scale * lax.scan(block, first, rows)[1]

    def extra(self, x: Logits) -> Array:
        """The ridge and the user's penalty."""
        ridge = jnp.sum((x - START.astype(x.dtype)) ** 2) / 2
        return ridge if self.penalty is None else ridge + self.factor * self.penalty(speeds_of(x))

    def solve(self, options: Options, warm: Logits, skip: Array) -> tuple[Logits, Array, Array]:
        """The logits, the status and the steps. `warm` is NaN for a cold start."""

        def loss(x: Logits) -> Array:
            return jnp.sum(self.terms(x)) + self.extra(x)

        def evaluate(x: Logits) -> Evaluation:
            value, gradient = jax.value_and_grad(lambda x: jnp.sum(self.terms(x)))(x)
            found = Evaluation(value, gradient, self.cells * np.diag(_CURVATURE).astype(x.dtype))
            return penalised(found, self.extra, x)

        start = lax.stop_gradient(jnp.where(jnp.isnan(warm), START.astype(warm.dtype), warm))
        finest = _TOLERANCE * (self.stride - 1) ** 3
        return minimize_unbounded(loss, evaluate, start, self.cells, options, skip, finest)

    def std_errors(self, params: Params) -> dict[str, Array]:
        x = logits_of(params)
        covariance = estimator_covariances(self.terms, x, penalty=self.extra)["robust"]
        slopes = jax.jacfwd(speeds_of)(x)
        return {name: jnp.sqrt(slope @ covariance @ slope) for name, slope in slopes.items()}
