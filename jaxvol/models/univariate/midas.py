"""GARCH around a long-run component that follows monthly data."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxvol.checks import one_of, whole_number
from jaxvol.core.host import FirstStage
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.parametrised import Fixed
from jaxvol.core.params import Parameter, Params
from jaxvol.core.variance.mean import ARMA, MeanState, push, with_premium
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.univariate import months
from jaxvol.models.univariate.memory import LongMemoryModel, LongState, Memory, lagged
from jaxvol.solvers.minimize import Loss

_DAYS_A_MONTH = 22
_STEEPEST = 100.0

# As the persistence nears 1, m must grow without limit to keep an intercept.
_MOST_PERSISTENT_IN_LOGS = 0.999

# (alpha, beta, theta, w) of each fresh start. On a monthly series theta starts at 0.
_STARTS = (
    (0.08, 0.88, 0.3, 1.5),
    (0.15, 0.6, 0.6, 5.0),
    (0.12, 0.3, 0.6, 20.0),
    (0.02, 0.975, 0.1, 10.0),
)


class GARCHMIDAS(LongMemoryModel):
    """GARCH around a level tau that weights past months (Engle, Ghysels and Sohn, 2013).

        h_t = tau_t g_t,    g_t = 1 - alpha - beta + alpha e_{t-1}^2 / tau_t + beta g_{t-1}
        tau_t = m + theta sum_{k<=lags} b_k V_{t,k},    or    exp(m + theta sum_k b_k X_{month-k})

    V_{t,k} is the mean daily variance in the k-th run of 22 days before t, and X a monthly series.
    The weights b_k sum to 1, and are proportional to (1 - k / (lags + 1))^(w - 1) for a w from 1 to
    100. alpha, beta >= 0, and its persistence alpha + beta is at most 1, or 0.999 on a monthly
    series. On past variance m > 0 and theta >= 0, and on squared returns theta <= 1. With theta = 0
    it is GARCH(1,1).

    Args:
        on: What the level follows: "returns" for their squares, "realized" for the variances given
            as `realized=`, or a monthly series, each value dated within the month it describes.
        lags: The number of months.
        delay: For a monthly series, how many months pass after a month's end before its value is
            published. With 0, March's value counts from the first day of April.

    In the core, a monthly series is `inputs["monthly"]`: each row's `lags` values, newest first.
    """

    on: str | months.Months = eqx.field(static=True, default="returns")
    lags: int = eqx.field(static=True, default=12)
    delay: int = eqx.field(static=True, default=0)

    def __init__(
        self,
        on: Any = "returns",
        lags: int = 12,
        mean: str | ARMA = "constant",
        dist: str = "normal",
        start: str = "backcast",
        *,
        delay: int = 0,
        fixed: Fixed = None,
        in_mean: str | None = None,
    ) -> None:
        is_named = isinstance(on, str)
        self.on = one_of("on", on, ("returns", "realized")) if is_named else months.as_months(on)
        self.lags, self.delay = whole_number("lags", lags, 2), whole_number("delay", delay, 0)
        if delay and is_named:
            raise InputError(f"delay= is for a monthly series, and on={on!r} is known at once")
        self.mean, self.dist, self.start = with_premium(mean, in_mean), dist, start
        self.fixed = fixed  # type: ignore[assignment]

    def __repr__(self) -> str:
        if isinstance(self.on, str):
            return super().__repr__()
        return super().__repr__().replace(repr(self.on), f"<{self.on[0][0]} to {self.on[-1][0]}>")

    @property
    def is_monthly(self) -> bool:
        return not isinstance(self.on, str)

    @property
    def requires(self) -> tuple[str, ...]:
        return ("returns", "realized") if self.on == "realized" else ("returns",)

    def accepts(self, loss: Loss) -> tuple[str, ...]:
        return (*super().accepts(loss), *("monthly", "next_monthly") * self.is_monthly)

    def lane_bytes(self, rows: int, assets: int) -> int:
        return 8 * rows * (16 + 2 * self.lags)

    def for_kernels(self) -> Self:
        return dataclasses.replace(self, on=(("", 0.0),), delay=0) if self.is_monthly else self

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        if isinstance(self.on, str):
            return panel
        return panel.with_series(**months.by_day(self.on, panel, self.lags, self.delay))

    def parameters(self) -> Sequence[Parameter]:
        alpha, beta, theta, w = zip(*_STARTS, strict=True)
        level = [
            Parameter("m", tuple(1 - x for x in theta), lower=1e-8, units=2),
            Parameter("theta", theta, 0.0, 1.0 if self.on == "returns" else np.inf),
        ]
        return [
            Parameter("alpha", alpha, lower=0.0),
            Parameter("beta", beta, lower=0.0),
            *([Parameter("m", 0.0), Parameter("theta", 0.0)] if self.is_monthly else level),
            Parameter("w", w, 1.0, _STEEPEST, reciprocal=True),
        ]

    def rescale(self, params: Params, factor: Array) -> Params:
        params = super().rescale(params, factor)
        return params.replace(m=params.m + 2 * jnp.log(factor)) if self.is_monthly else params

    def persistence(self, params: Params) -> Array:
        return params.alpha + params.beta

    def constraints(self, params: Params) -> Sequence[Array]:
        return [(_MOST_PERSISTENT_IN_LOGS if self.is_monthly else 1) - self.persistence(params)]

    # The long-run component.

    def weights(self, params: Params) -> Array:
        """Of each month, the latest first."""
        logs = np.log1p(-np.arange(self.lags) / self.lags).astype(params.w.dtype)
        weights = jnp.exp((params.w - 1) * logs)
        return weights / jnp.sum(weights)

    def level(self, params: Params, average: Array) -> Array:
        """tau, from the weighted average of the months."""
        level = params.m + params.theta * average
        return jnp.exp(level) if self.is_monthly else level

    def daily_variance(self, y: Array, rows: Inputs) -> Array:
        """Of one day or many. It uses the return, not the shock, so that it is data."""
        realized = rows.get("realized", jnp.nan) if self.on == "realized" else jnp.nan
        return jnp.where(jnp.isnan(realized), y * y, realized)

    def presample(self, y: Array, inputs: Inputs) -> Array:
        """The daily variance before a window, by the rule that `start` names."""
        mask = inputs["mask"][self.arma.p :]
        values = jnp.where(mask, self.daily_variance(y, inputs)[self.arma.p :], 0)
        if self.start == "sample":
            return jnp.sum(values) / jnp.sum(mask, dtype=y.dtype)
        # The root of a zero would have no derivative.
        roots = jnp.sqrt(jnp.where(values > 0, values, 1)) * (values > 0).astype(y.dtype)
        return self.backcast(roots, mask)

    def new_memory(self, params: Params, presample: Array) -> PyTree:
        """On a monthly series it is only the average that the next day is expected to have."""
        if self.is_monthly:
            return jnp.zeros_like(presample)
        return Memory.of(jnp.repeat(self.weights(params) / _DAYS_A_MONTH, _DAYS_A_MONTH), presample)

    def recall(self, params: Params, memory: PyTree, row: Inputs) -> tuple[PyTree, Array]:
        """Tomorrow's memory, and today's weighted average of the months."""
        if not self.is_monthly:
            return memory.after(row["daily_variance"]), memory.total
        if "monthly" not in row:  # Beyond the data the level stays where it is.
            return memory, memory
        weights, today = self.weights(params), row["monthly"]
        newest = row.get("next_monthly", jnp.full_like(memory, jnp.nan))
        tomorrow = jnp.where(jnp.isnan(newest), today, push(today, newest))
        return tomorrow @ weights, today @ weights

    # The recursion. The rest of its state is beta g and alpha e^2 of the day before.

    def initial_state(self, params: Params, variance: Array) -> LongState:
        rest = jnp.zeros_like(variance), self.persistence(params) * variance
        return LongState(self.new_memory(params, variance), rest)

    def first_state(
        self, params: Params, y: Array, inputs: Inputs, backcast: Array
    ) -> tuple[MeanState, LongState]:
        mean, state = super().first_state(params, y, inputs, backcast)
        if self.is_monthly:
            return mean, state
        return mean, state._replace(memory=self.new_memory(params, self.presample(y, inputs)))

    def observe(self, params: Params, state: Any, y: Array, row: Inputs) -> Any:
        row = {**row, "daily_variance": self.daily_variance(y, row)}
        return super().observe(params, state, y, row)

    def step(
        self, params: Params, state: LongState, shock: Array, row: Inputs
    ) -> tuple[LongState, Array]:
        memory, average = self.recall(params, state.memory, row)
        level, (carried, news) = self.level(params, average), state.rest
        h = level * (1 - self.persistence(params) + carried) + news
        return LongState(memory, (params.beta * h / level, params.alpha * shock * shock)), h

    def expected_variances(
        self, params: Params, state: LongState, ahead: Inputs, steps: int
    ) -> Array | None:
        """Past variance moves the level with the shocks, which leaves no formula."""
        if not self.is_monthly:
            return None
        level = self.level(params, state.memory)
        first = self.step(params, state, jnp.zeros_like(level), {})[1]
        fading = jnp.cumprod(jnp.full(steps, self.persistence(params)).at[0].set(1))
        return level + fading * (first - level)

    def long_run_variance(self, params: Params, inputs: Inputs) -> Array:
        """The level at the window's average, or that which squared returns would sustain."""
        name = self.on if isinstance(self.on, str) else "monthly"
        if name not in inputs:
            return params.m / jnp.maximum(1 - params.theta, 0)
        values = inputs[name] @ self.weights(params) if self.is_monthly else inputs[name]
        return self.level(params, jnp.nanmean(values, where=inputs.get("mask")))

    # For users of the core.

    def _need_months(self, inputs: Inputs | None) -> None:
        given = (inputs or {}).get("monthly")
        if self.is_monthly and (given is None or np.shape(given)[1:] != (self.lags,)):
            raise InputError(
                "the core has no dates, so GARCHMIDAS on a monthly series needs inputs['monthly'], "
                f"with each row's {self.lags} latest values"
            )

    def window(self, y: Array, inputs: Inputs | None) -> tuple[Array, Inputs, Array | None]:
        self._need_months(inputs)
        return super().window(y, inputs)

    def simulate(self, params: Params, key: Array, n: int, inputs: Inputs | None = None) -> Array:
        self._need_months(inputs)
        return super().simulate(params, key, n, inputs)

    def simulate_like(
        self, params: Params, key: Array, n: int, inputs: Inputs, y: Array, window: Inputs
    ) -> Array:
        """A monthly series is replayed from the start of the window, over and over."""
        if self.is_monthly:
            rows = np.arange(n, dtype=np.int32) % jnp.sum(window["mask"], dtype=np.int32)
            inputs = {**inputs, "monthly": window["monthly"][rows]}
        return super().simulate_like(params, key, n, inputs, y, window)

    # For the stand-in.

    def stand_in_class(self) -> type[LongMemoryModel] | None:
        return _OnMonths if self.is_monthly else _RunningAverage

    def remembered(self, params: Params, y: Array, inputs: Inputs) -> Array:
        return self.daily_variance(y, inputs)[self.arma.p :]

    def earlier_rows(self, y: Array, series: Inputs) -> dict[str, Array]:
        if self.is_monthly:
            return {}
        values = self.daily_variance(y, series)
        ends = [_DAYS_A_MONTH * months for months in range(1, self.lags + 1)]
        return {"month_ends": jnp.stack([lagged(values, days) for days in ends], axis=1)}

    def window_constants(self, y: Array, inputs: Inputs) -> dict[str, Array]:
        return {} if self.is_monthly else {"presample": self.presample(y, inputs)}


class _OnMonths(GARCHMIDAS):
    """The likelihood needs no memory: each row has its own months."""

    stands_in: ClassVar[bool] = True

    def new_memory(self, params: Params, presample: Array) -> tuple[()]:
        return ()

    def recall(self, params: Params, memory: PyTree, row: Inputs) -> tuple[PyTree, Array]:
        return (), jnp.sum(row["monthly"] * self.weights(params))


class _RunningAverage(GARCHMIDAS):
    """The average changes only by the days that cross from one month into the next."""

    constants: ClassVar[tuple[str, ...]] = ("presample",)
    stands_in: ClassVar[bool] = True

    def presample(self, y: Array, inputs: Inputs) -> Array:
        return inputs["presample"]

    def new_memory(self, params: Params, presample: Array) -> tuple[Array, Array]:
        """The average, and the days since the window began."""
        return presample, jnp.zeros_like(presample)

    def recall(self, params: Params, memory: PyTree, row: Inputs) -> tuple[PyTree, Array]:
        average, age = memory[0], lax.stop_gradient(memory[1])
        ends = (_DAYS_A_MONTH * np.arange(1, self.lags + 1)).astype(age.dtype)
        crossing = jnp.where(age >= ends, row["month_ends"], row["presample"])
        gains = jnp.diff(jnp.pad(self.weights(params), 1)) / _DAYS_A_MONTH
        change = gains[0] * row["daily_variance"] + jnp.sum(gains[1:] * crossing)
        return (average + change, age + 1), average
