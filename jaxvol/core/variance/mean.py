"""The conditional mean: m_t = mu + sum ar_i r_{t-i} + sum ma_j e_{t-j} + x_t'b + kappa g(h_t)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxvol.checks import one_of, whole_number
from jaxvol.core.params import Parameter, Params
from jaxvol.docstrings import explained
from jaxvol.errors import InputError
from jaxvol.solvers.least_squares import least_squares as solve_normal_equations

# Roots that nearly cancel make an ARMA likelihood multimodal, so starts spread along that ridge.
_COMMON_ROOTS = (0.1, 0.8, -0.8, 0.4, -0.4)
_ROWS_AT_ONCE = 4
# For each form of the variance in the mean, its function and the units of its coefficient.
_IN_MEAN: dict[str, tuple[Any, int]] = {
    "variance": (lambda h: h, -1),
    "volatility": (jnp.sqrt, 0),
    "log": (jnp.log, 1),
}


class MeanState(NamedTuple):
    """The latest returns and shocks, newest first."""

    returns: Array
    shocks: Array


def push(lags: Array, newest: Array) -> Array:
    return jnp.concatenate([newest[None], lags[:-1]]) if len(lags) else lags


@explained()
@dataclass(frozen=True, repr=False)
class ARMA:
    """An ARMA(p, q) mean. It conditions on the first p returns and sets earlier shocks to 0.

        m_t = mu + sum_{i<=p} ar_i r_{t-i} + sum_{j<=q} ma_j e_{t-j} + kappa g(h_t)

    Args:
        p, q: The lags of the returns and of the shocks.
        constant: Whether there is a `mu`. It is the intercept, not the unconditional mean.
        in_mean: Adds the term in kappa (Engle, Lilien and Robins, 1987), where g(h) is h for
            "variance", its root for "volatility", and ln h for "log".

    Shared arguments:
        params: The model's parameters.
        state: The latest returns and shocks.
        y: The window's returns.
        inputs: The window's "mask", and any regressors as "x_mean".
    """

    p: int = 1
    q: int = 0
    constant: bool = True
    in_mean: str | None = None

    def __post_init__(self) -> None:
        whole_number("p", self.p, 0)
        whole_number("q", self.q, 0)
        one_of("in_mean", self.in_mean, (None, *_IN_MEAN))
        if self.in_mean == "log" and not self.constant:
            raise InputError("in_mean='log' needs a constant, or the fit would depend on the units")

    def __repr__(self) -> str:
        in_mean = f", in_mean={self.in_mean!r}" if self.in_mean else ""
        return f"ARMA(p={self.p}, q={self.q}, constant={self.constant}{in_mean})"

    def parameters(self, regressors: int) -> list[Parameter]:
        """Those of the mean, with coefficients for that many `regressors`."""
        found = [Parameter("mu", 0.0, units=1)] if self.constant else []
        for name, order in (("ar", self.p), ("ma", self.q)):
            # Binomial coefficients bound a polynomial that has no root inside the unit circle.
            limit = 0.9999 * np.array([math.comb(order, k + 1) for k in range(order)])
            found += [Parameter(name, 0.0, -limit, limit, size=order)] if order else []
        if self.in_mean:
            found += [Parameter("kappa", 0.0, units=_IN_MEAN[self.in_mean][1])]
        return found + ([Parameter("x_mean", 0.0, size=regressors, units=1)] if regressors else [])

    def start(self, least_squares: Mapping[str, Any], number: int) -> dict[str, Any]:
        """The values of fresh start `number`, from the `least_squares` of `least_squares`."""
        values = dict(least_squares)
        if self.p and self.q:
            root = _COMMON_ROOTS[number % len(_COMMON_ROOTS)]
            values["ar"] = values["ar"] + root * np.eye(self.p, dtype=values["ar"].dtype)[0]
            values["ma"] = -root * np.eye(self.q)[0]
            if self.constant:
                values["mu"] = values["mu"] * (1 - root)
        return values

    def least_squares(
        self, y: Array, inputs: Mapping[str, Array]
    ) -> tuple[dict[str, Array], Array]:
        """The coefficients without MA terms, and the residuals of the rows after the first p."""
        target, mask = y[self.p :], inputs["mask"][self.p :]
        blocks = {"mu": jnp.ones_like(target)[None]} if self.constant else {}
        if self.p:
            blocks["ar"] = jnp.stack([y[self.p - k : -k] for k in range(1, self.p + 1)])
        if "x_mean" in inputs:
            blocks["x_mean"] = inputs["x_mean"][self.p :].T
        if not blocks:
            return {}, target
        if list(blocks) == ["mu"]:
            mu = jnp.sum(target) / jnp.sum(mask, dtype=y.dtype)
            return {"mu": mu}, jnp.where(mask, target - mu, 0)
        design = jnp.where(mask[None], jnp.concatenate(list(blocks.values())), 0)
        gram = jnp.sum(design[:, None] * design[None], axis=-1)
        solution = solve_normal_equations(gram, jnp.sum(design * target[None], axis=-1))
        ends = np.cumsum([len(block) for block in blocks.values()])
        values = dict(zip(blocks, jnp.split(solution, ends[:-1]), strict=True))
        values = {name: value[0] if name == "mu" else value for name, value in values.items()}
        return values, target - jnp.sum(design * solution[:, None], axis=0)

    def initial_state(self, y: Array) -> MeanState:
        """The state after the first p rows."""
        return MeanState(y[: self.p][::-1], jnp.zeros(self.q, y.dtype))

    def premium(self, params: Params, variance: Array) -> dict[str, Array]:
        """What a day's `variance` adds to its mean, as an entry for the `row` of `expect`."""
        if not self.in_mean:
            return {}
        return {"premium": params.kappa * _IN_MEAN[self.in_mean][0](variance)}

    def expect(self, params: Params, state: MeanState, row: Mapping[str, Array]) -> Array:
        """The day's conditional mean, given any regressors and "premium" in `row`."""
        mean = params.mu if self.constant else jnp.zeros((), state.returns.dtype)
        mean = mean + jnp.sum(params.ar * state.returns) if self.p else mean
        mean = mean + jnp.sum(params.ma * state.shocks) if self.q else mean
        mean = mean + row["premium"] if "premium" in row else mean
        return mean + jnp.sum(params.x_mean * row["x_mean"]) if "x_mean" in params else mean

    def step(self, state: MeanState, y: Array, shock: Array) -> MeanState:
        """The state after a day.

        Args:
            y, shock: The day's return, and that return less its mean.
        """
        return MeanState(push(state.returns, y), push(state.shocks, shock))

    def shocks(self, params: Params, y: Array, inputs: Mapping[str, Array]) -> Array:
        """The residuals of the rows after the first p; zero in the padding."""

        def step(state: MeanState, row: dict[str, Array]) -> tuple[MeanState, Array]:
            shock = row["y"] - self.expect(params, state, row)
            return self.step(state, row["y"], shock), shock

        rows = {"y": y, **({"x_mean": inputs["x_mean"]} if "x_mean" in params else {})}
        rows = {name: x[self.p :] for name, x in rows.items()}
        if self.p or self.q:
            shocks = lax.scan(step, self.initial_state(y), rows, unroll=_ROWS_AT_ONCE)[1]
        else:
            shocks = jax.vmap(step, (None, 0))(self.initial_state(y), rows)[1]
        return jnp.where(inputs["mask"][self.p :], shocks, 0)

    def path(self, params: Params, state: MeanState, shocks: Array, rows: Mapping) -> Array:
        """The returns that these shocks would bring; zero shocks give the mean forecast.

        Args:
            shocks: One for each day ahead.
            rows: Any regressors of those days, as "x_mean".
        """

        def step(state: MeanState, row: tuple[Array, Mapping]) -> tuple[MeanState, Array]:
            y = self.expect(params, state, row[1]) + row[0]
            return self.step(state, y, row[0]), y

        return lax.scan(step, state, (shocks, rows))[1]

    def impulse_response(self, params: Params, steps: int, dtype: DTypeLike) -> Array:
        """The effect of a unit shock on its own day and the next, `steps` in all, in `dtype`."""
        dynamics = Params(**{name: params[name] for name in ("ar", "ma") if name in params})
        rest = MeanState(jnp.zeros(self.p, dtype), jnp.zeros(self.q, dtype))
        impulse = jnp.asarray(np.arange(steps) == 0, dtype)
        return ARMA(self.p, self.q, constant=False).path(dynamics, rest, impulse, {})


MEANS = {"constant": ARMA(0, 0), "zero": ARMA(0, 0, constant=False)}


def with_premium(mean: Any, in_mean: str | None) -> Any:
    """A model's `mean`, with its `in_mean` argument made part of it."""
    arma = MEANS.get(mean, mean) if isinstance(mean, str) else mean
    return (
        replace(arma, in_mean=in_mean) if in_mean is not None and isinstance(arma, ARMA) else mean
    )
