"""Fractionally integrated GARCH."""

import functools
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.checks import one_of, whole_number
from jaxvol.core.parametrised import Fixed
from jaxvol.core.params import Parameter, Params
from jaxvol.core.persistence import is_integrated
from jaxvol.core.variance.mean import ARMA, MeanState, with_premium
from jaxvol.core.windows import Inputs
from jaxvol.models.univariate.memory import LongMemoryModel, LongState, Memory, lagged

# (omega, phi, d, beta) of each fresh start. phi and beta nearly cancel along a ridge, which often
# has an optimum at each end.
_STARTS = (
    (0.2, 0.02, 0.17, 0.0),
    (0.15, 0.42, 0.16, 0.37),
    (0.04, 0.2, 0.4, 0.45),
    (0.01, 0.05, 0.85, 0.82),
)
_BELOW_ONE = 1 - math.sqrt(np.finfo(float).eps)

# The stand-in's exponentials for each e-fold of the truncation, and the terms of their polynomials.
_RATES_AN_EFOLD, _DEGREES = 3.4, 16


class FIGARCH(LongMemoryModel):
    """A variance whose shocks fade hyperbolically (Baillie, Bollerslev and Mikkelsen, 1996).

        h_t = omega / (1 - beta) + sum_{i<=truncation} lambda_i e_{t-i}^2
        lambda(L) = 1 - (1 - phi L) (1 - L)^d / (1 - beta L)

    omega > 0; 0 <= d < 1; 0 <= phi <= (1 - d) / 2; 0 <= beta <= d + phi. Squared shocks before the
    first day are the pre-sample variance. All this is as in `arch`.

    Its persistence, 1 - (1 - beta) (1 - sum lambda), and its long-run variance exist only because
    of the truncation. It has no half-life.

    Args:
        p: 1 for a `phi`, and 0 for none.
        q: 1 for a `beta`, and 0 for none.
        truncation: How many past shocks have a weight.
    """

    p: int = eqx.field(static=True, default=1)
    q: int = eqx.field(static=True, default=1)
    truncation: int = eqx.field(static=True, default=1000)

    ridged: ClassVar[bool] = True

    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        mean: str | ARMA = "constant",
        dist: str = "normal",
        start: str = "backcast",
        *,
        truncation: int = 1000,
        fixed: Fixed = None,
        in_mean: str | None = None,
    ) -> None:
        self.p, self.q = int(one_of("p", p, (0, 1))), int(one_of("q", q, (0, 1)))
        self.truncation = whole_number("truncation", truncation)
        self.mean, self.dist, self.start = with_premium(mean, in_mean), dist, start
        self.fixed = fixed  # type: ignore[assignment]

    def parameters(self) -> Sequence[Parameter]:
        omega, phi, d, beta = np.array(_STARTS).T
        beta = np.minimum(beta, 0.95 * (d + self.p * phi))
        return [
            Parameter("omega", tuple(omega), lower=1e-8, units=2),
            *[Parameter("phi", tuple(phi), 0.0, 0.5)] * self.p,
            Parameter("d", tuple(d), 0.0, _BELOW_ONE),
            *[Parameter("beta", tuple(beta), 0.0, _BELOW_ONE)] * self.q,
        ]

    def coefficients(self, params: Params) -> tuple[Array, Array, Array]:
        """phi, d and beta, with 0 for one that the model lacks."""
        zero = jnp.zeros_like(params.d)
        return params.get("phi", zero), params.d, params.get("beta", zero)

    def constraints(self, params: Params) -> Sequence[Array]:
        phi, d, beta = self.coefficients(params)
        return [1 - d - 2 * phi] * self.p + [d + phi - beta] * self.q

    def weights(self, params: Params) -> Array:
        """lambda_1 to lambda_truncation."""
        phi, d, beta = self.coefficients(params)

        # delta_i is minus the coefficient of L^i in (1 - L)^d.
        def step(last: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
            weight, delta = last
            following = delta * (i - d) / (i + 1)
            return (beta * weight + following - phi * delta, following), weight

        lags = jnp.arange(1, self.truncation + 1, dtype=d.dtype)
        return lax.scan(step, (phi - beta + d, d), lags)[1]

    def intercept(self, params: Params) -> Array:
        return params.omega / (1 - self.coefficients(params)[2])

    def initial_state(self, params: Params, variance: Array) -> LongState:
        return LongState(Memory.of(self.weights(params), variance))

    def step(
        self, params: Params, state: LongState, shock: Array, row: Inputs
    ) -> tuple[LongState, Array]:
        h = self.intercept(params) + state.memory.total
        return LongState(state.memory.after(shock * shock)), h

    def expected_variances(
        self, params: Params, state: LongState, ahead: Inputs, steps: int
    ) -> Array:
        def step(memory: Memory, _: None) -> tuple[Memory, Array]:
            h = self.intercept(params) + memory.total
            return memory.after(h), h

        return lax.scan(step, state.memory, length=steps)[1]

    def persistence(self, params: Params) -> Array:
        return 1 - (1 - self.coefficients(params)[2]) * (1 - jnp.sum(self.weights(params)))

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array:
        persistence = self.persistence(params)
        return jnp.where(is_integrated(persistence), jnp.inf, params.omega / (1 - persistence))

    def properties(self, params: Params, y: Array, inputs: Inputs) -> dict[str, Array]:
        return super().properties(params, y, inputs) | {"half_life": jnp.full((), jnp.nan, y.dtype)}

    def stand_in_class(self) -> type[LongMemoryModel] | None:
        # With the variance in the mean, an expiring shock cannot be worked out from its return.
        return None if self.arma.in_mean else _InExponentials

    def remembered(self, params: Params, y: Array, inputs: Inputs) -> Array:
        return self.arma.shocks(params, y, inputs) ** 2

    def earlier_rows(self, y: Array, series: Inputs) -> dict[str, Array]:
        of_the_mean = {"y": y, **({"x_mean": series["x_mean"]} if "x_mean" in series else {})}
        return {f"expired_{name}": lagged(x, self.truncation) for name, x in of_the_mean.items()}


@functools.cache
def _exponentials(truncation: int) -> tuple[np.ndarray, np.ndarray]:
    """Decays x, and a table of Chebyshev coefficients in 2 d - 1 for amounts c(d), such that

        delta_i = d (1 - d) sum_k c_k(d) x_k^(i - 2),    for 2 <= i <= truncation + 1.

    delta is a mixture of all decays, so a few whose rates are evenly spread in logs span it.
    """
    span = max(truncation, 30)
    count = math.ceil(_RATES_AN_EFOLD * math.log(span))
    decays = np.exp(1 / span - np.geomspace(1.1 / span, 6, count))
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREES)
    lags = np.arange(2, span + 1)[:, None]
    ratios = (lags - (nodes + 1) / 2) / (lags + 1)
    wanted = np.cumprod(np.vstack([np.full(_DEGREES, 0.5), ratios]), axis=0)
    # The errors at long lags are small and many, so they are given more weight.
    emphasis = np.sqrt(np.arange(1, span + 1))[:, None]
    basis = emphasis * decays ** np.arange(span)[:, None]
    sizes = np.linalg.norm(basis, axis=0)
    amounts = np.linalg.lstsq(basis / sizes, emphasis * wanted, rcond=1e-14)[0].T / sizes
    return decays, np.polynomial.chebyshev.chebfit(nodes, amounts, _DEGREES - 1).T


class _Sums(NamedTuple):
    total: Array
    """The sum of lambda_i e_{t-i}^2."""
    decayed: Array
    """For each decay x, the sum of x^(i-1) e_{t-i}^2 up to the truncation."""
    presample: Array
    age: Array
    echo: MeanState | None = None
    """The state of the mean on the day that now passes the truncation."""


class _InExponentials(FIGARCH):
    """FIGARCH with its hyperbolic weights as a sum of exponentials, equal to about ten digits.

    total' = beta total + lambda_1 e^2 + sum_k gain_k decayed_k - lambda_{truncation+1} expired
    """

    stands_in: ClassVar[bool] = True

    def _decays(self) -> np.ndarray:
        """The first, 0, picks out lag 1."""
        return np.append(0, _exponentials(self.truncation)[0])

    def _gains(self, params: Params) -> tuple[Array, Array, Array]:
        """lambda_1, the gains that add up to delta_{i+1} - phi delta_i, and the lambda cut off."""
        phi, d, beta = self.coefficients(params)
        decays, table = _exponentials(self.truncation)
        terms = [jnp.ones_like(d), 2 * d - 1]
        while len(terms) < _DEGREES:
            terms.append(2 * terms[1] * terms[-1] - terms[-2])
        table = (table / decays[:, None]).astype(d.dtype)
        amounts = d * (1 - d) * (table @ jnp.stack(terms))
        amounts = jnp.concatenate([(d - jnp.sum(amounts))[None], amounts])
        decays = self._decays()
        first, gains = phi - beta + d, amounts * (decays.astype(d.dtype) - phi)

        # The sum of x^i beta^(n-1-i) over i < n, by doubling n: its closed form fails at x = beta.
        n, power, mixed = 1, beta, jnp.ones_like(gains)
        for bit in f"{self.truncation:b}"[1:]:
            n, power, mixed = 2 * n, power * power, mixed * ((decays**n).astype(d.dtype) + power)
            if bit == "1":
                n, power, mixed = n + 1, power * beta, mixed * decays.astype(d.dtype) + power
        return first, gains, power * first + jnp.sum(gains * mixed)

    def initial_state(self, params: Params, variance: Array) -> LongState:
        (first, gains, beyond), decays = self._gains(params), self._decays()
        decayed = ((1 - decays**self.truncation) / (1 - decays)).astype(variance.dtype)
        total = (first + jnp.sum(gains * decayed) - beyond) / (1 - self.coefficients(params)[2])
        age = jnp.zeros_like(variance)
        return LongState(_Sums(variance * total, variance * decayed, variance, age))

    def first_state(
        self, params: Params, y: Array, inputs: Inputs, backcast: Array
    ) -> tuple[MeanState, LongState]:
        mean, state = super().first_state(params, y, inputs, backcast)
        return mean, LongState(state.memory._replace(echo=mean))

    def step(
        self, params: Params, state: LongState, shock: Array, row: Inputs
    ) -> tuple[LongState, Array]:
        total, decayed, presample, age, echo = state.memory
        then = {name.removeprefix("expired_"): x for name, x in row.items() if "expired_" in name}
        old_shock = then["y"] - self.arma.expect(params, echo, then)
        expired, echo = jax.tree.map(
            functools.partial(jnp.where, age >= self.truncation),
            (old_shock * old_shock, self.arma.step(echo, then["y"], old_shock)),
            (presample, echo),
        )
        (first, gains, beyond), decays, square = self._gains(params), self._decays(), shock * shock
        news = first * square + jnp.sum(gains * decayed) - beyond * expired
        # Most decays have forgotten a shock long before it expires.
        left = np.where(decays**self.truncation > 1e-16, decays**self.truncation, 0)
        decayed = decays.astype(shock.dtype) * decayed + square - left.astype(shock.dtype) * expired
        moved = self.coefficients(params)[2] * total + news
        sums = _Sums(moved, decayed, presample, lax.stop_gradient(age) + 1, echo)
        return LongState(sums), self.intercept(params) + total
