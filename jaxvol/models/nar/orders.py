"""Step 1: the ARMA(p, q)-GARCH(1, g) with skewed-t errors, p, q, g in {0, 1}, by AIC or BIC."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.core.estimator import Solution
from jaxvol.core.host import Table
from jaxvol.core.panel import Panel
from jaxvol.core.params import Params
from jaxvol.core.request import Request
from jaxvol.core.variance.fitting import fit_windows
from jaxvol.core.variance.mean import ARMA
from jaxvol.core.variance.window import VarianceWindow
from jaxvol.core.windows import Inputs, Windows
from jaxvol.models.nar.first_step import FirstStep, Shapes
from jaxvol.models.nar.regression import effective_size
from jaxvol.models.univariate.garch import GARCH
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import has_estimate

LARGEST = GARCH(mean=ARMA(1, 1), dist="skewt")
ORDERS = np.array(list(itertools.product((0, 1), repeat=3)))
"""(p, q, g). The two without ARMA terms come first, because they start the others."""

# Fresh starts, with NaN for none: (alpha, beta) by g, and the common root of an ARMA(1, 1).
_VARIANCE_STARTS = np.array(
    [[(0.15, 0.0)] + [(np.nan, np.nan)] * 2, [(0.1, 0.85), (0.01, 0.985), (0.2, 0.4)]]
)
_COMMON_ROOTS = np.array([0.0, 0.9, -0.9])


class _OneOrder(VarianceWindow):
    """The largest model with the terms that an order lacks held at 0, so one solver serves all.

    `plain` is the optimum with the same g and no ARMA terms.
    """

    def __init__(self, y: Array, inputs: Inputs, order: Array, plain: Params | None = None) -> None:
        p, q, g = order
        present = jnp.array([1, p, q, 1, 1, g, 1, 1]) > 0
        super().__init__(LARGEST, y, inputs, None, jnp.where(present, jnp.nan, 0.0).astype(y.dtype))
        self.order, self.plain = order, plain

    def starts(self) -> Array:
        p, q, g = self.order
        if self.plain is None:
            alpha, beta = jnp.asarray(_VARIANCE_STARTS, self.dtype)[g].T
            mu = jnp.sum(self.rows["y"] * self.rows["weight"]) / self.size / self.scale
            fresh = jnp.broadcast_arrays(mu, 0, 0, 1 - alpha - beta, alpha, beta, 7, 1)
            return jax.vmap(self.flip)(jnp.stack(fresh, axis=1))
        plain = self.standardised(self.plain)
        roots = jnp.where((p * q > 0) | (_COMMON_ROOTS == 0), _COMMON_ROOTS, jnp.nan)
        along_ridge = jnp.array([-plain[0], 1, -1, 0, 0, 0, 0, 0], self.dtype)
        return plain[None] + roots[:, None].astype(self.dtype) * along_ridge[None]


class State(NamedTuple):
    """Scalars for one market, or vectors for several."""

    previous: Array
    """The last return; NaN before the first, on which the model only conditions."""
    shock: Array
    variance: Array
    """Of the next return."""


def first_state(params: Params) -> State:
    variance = params.first_variance
    return State(jnp.full_like(variance, jnp.nan), jnp.zeros_like(variance), variance)


def observe(params: Params, state: State, y: Array) -> tuple[State, Array, Array]:
    """The next state, and the mean and variance that were expected of `y`."""
    first = jnp.isnan(state.previous)
    previous = jnp.where(first, 0, state.previous)
    mean = params.mu + params.ar[..., 0] * previous + params.ma[..., 0] * state.shock
    shock = jnp.where(first, 0, y - mean)
    variance = params.omega + params.alpha[..., 0] * shock**2 + params.beta[..., 0] * state.variance
    return State(y, shock, jnp.where(first, state.variance, variance)), mean, state.variance


def moments(params: Params, y: Array) -> tuple[Array, Array]:
    """What `observe` expects of each row of `y`, as two linear filters; row 0 has no meaning."""

    def recursion(inflow: Array, decay: Array) -> Array:
        return lax.scan(lambda last, new: (new + decay * last,) * 2, inflow[0] * 0, inflow)[1]

    def rows(x: Array) -> Array:
        return x.reshape(1, *y.shape[1:])

    news = y[1:] - rows(params.mu) - rows(params.ar) * y[:-1]
    shocks = recursion(jnp.concatenate([y[:1] * 0, news]), -params.ma[..., 0])
    impacts = rows(params.omega) + rows(params.alpha) * shocks[1:-1] ** 2
    inflow = jnp.concatenate([rows(params.first_variance), impacts])
    variances = recursion(inflow, params.beta[..., 0])
    return y - shocks, jnp.concatenate([variances[:1], variances])


class OrderSearch(FirstStep):
    """The paper's step 1."""

    criterion: str = eqx.field(static=True, default="aic")

    @property
    def model(self) -> GARCH:
        return LARGEST

    @property
    def extras(self) -> Shapes:
        return dict.fromkeys(("p", "q", "g", "first_variance"), ())

    def completed(self, params: Params, y: Array, inputs: Inputs) -> Params:
        found = dict(params)
        for order, name in zip("pqg", ("ar", "ma", "beta"), strict=True):
            found.setdefault(order, (params[name][0] != 0).astype(y.dtype))
        if "first_variance" not in found:
            state = LARGEST.begin(self.own(params), y, {"mask": inputs["mask"]})
            found["first_variance"] = state[0][1][0] + params.omega
        return Params(**found)

    def begin(self, params: Params) -> State:
        return first_state(params)

    def advance(self, params: Params, state: State, y: Array) -> tuple[State, Array, Array]:
        moved, *expected = observe(params, state, y)
        mean, variance = (jnp.where(jnp.isnan(state.previous), jnp.nan, x) for x in expected)
        return moved, mean, variance

    def moments(self, params: Params, y: Array) -> tuple[Array, Array]:
        return moments(params, y)

    def outlook(self, params: Params, state: State, request: Request) -> tuple[Array, Array]:
        def step(own: State, _: None) -> tuple[State, tuple[Array, Array]]:
            mean, variance = observe(params, own, own.previous)[1:]
            later = params.omega + (params.alpha[0] + params.beta[0]) * variance
            return State(mean, 0 * mean, later), (mean, variance)

        return lax.scan(step, state, length=len(request.horizons))[1]

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        return 5 + params.p + params.q + params.g

    def tabulate(self, params: Params, panel: Panel) -> Table:
        return super().tabulate(params, panel) | {order: params[order] for order in "pqg"}

    def estimate_together(self, windows: Windows, options: Options) -> Solution:
        def fit(orders: np.ndarray, *plain: Params) -> Solution:
            """Every order is a lane of its own. Gives (windows, orders, ...)."""
            tiled = jnp.tile(jnp.asarray(orders, np.int32), (len(windows), 1))
            plain = jax.tree.map(lambda x: x[:, orders[:, 2]].reshape(-1, *x.shape[2:]), plain)
            found = fit_windows(
                LARGEST, windows.repeated(len(orders)), options, _OneOrder, tiled, *plain
            )
            return jax.tree.map(lambda x: x.reshape(len(windows), len(orders), *x.shape[1:]), found)

        def lowest(y: Array, inputs: Inputs, fits: Solution) -> Solution:
            weights = jnp.where(inputs["mask"], inputs.get("sample_weight", 1), 0).astype(y.dtype)
            rows, scale = effective_size(weights[1:])
            price = 2 if self.criterion == "aic" else jnp.log(rows)
            value = price * ORDERS.sum(axis=1).astype(y.dtype) - 2 * scale * fits.loglik
            chosen = jnp.argmin(
                jnp.where(has_estimate(fits.status) & ~jnp.isnan(value), value, jnp.inf)
            )
            best = jax.tree.map(lambda x: x[chosen], fits)
            p, q, g = jnp.asarray(ORDERS, y.dtype)[chosen]
            params = self.completed(Params(**best.params, p=p, q=q, g=g), y, inputs)
            return best._replace(params=params, steps=jnp.sum(fits.steps))

        plain = fit(ORDERS[:2])
        fits = jax.tree.map(lambda *x: jnp.concatenate(x, 1), plain, fit(ORDERS[2:], plain.params))
        return windows.map(lowest, fits)
