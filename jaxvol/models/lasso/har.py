"""Heterogeneous autoregressions, of one asset or across a network."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import checked_spans, one_of
from jaxvol.core.capabilities import OnNetwork
from jaxvol.core.host import FirstStage, Host, Table
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.request import Request
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.lasso import measures as other_measures
from jaxvol.models.lasso.direct import Days, Fields, at_horizon, residual_figures
from jaxvol.models.lasso.history import History, Sample, masked_mean
from jaxvol.models.lasso.host import HARHost, NetworkHARHost
from jaxvol.models.lasso.regression import Regression
from jaxvol.models.lasso.spans import SpanModel
from jaxvol.networks import as_network
from jaxvol.networks.graphs import NetworkLike
from jaxvol.solvers.minimize import Options


class HAR(SpanModel):
    """Corsi's heterogeneous autoregression of the realized variance.

        y[t+h] = intercept + sum over m in memory of own[m] mean(y[t-m+1..t]) + error

    `sigma` is the residuals' root mean square, and `smearing` the mean of their exponentials or,
    under a `loss`, the factor that minimises it. There is no `loglik`. Robust standard errors use
    Bartlett weights on h - 1 lags.

    Args:
        log: Whether y is ln RV or RV. In levels, forecasts are floored at the smallest positive
            realized variance of the estimation window, and a warning counts those that were.
        memory: The spans of days that are averaged.
        measures: Other realized measures, each of which adds a regressor of day t. "quarticity"
            adds sqrt(RQ) RV, which makes the HARQ of Bollerslev, Patton and Quaedvlieg. "bipower"
            adds the jump max(RV - BV, 0), for the HAR-J of Andersen, Bollerslev and Diebold.
            "downside" adds the negative semivariance, after Patton and Sheppard. In logs the last
            two are divided by RV, and the first is (ln RV - mu) sqrt(RQ) / RV.
        cumulative: Also regress the mean of RV over the days t+1..t+h, or its log, for the target
            "cumulative_variance": the total of those days. Those estimates end in `@1..h`.
        covariates: Add the regressors given as `x_variance` to the equation. At every horizon a
            forecast uses their row for the day after its origin.
    """

    log: bool = eqx.field(static=True)
    memory: tuple[int, ...] = eqx.field(static=True)
    measures: tuple[str, ...] = eqx.field(static=True)
    cumulative: bool = eqx.field(static=True)
    covariates: bool = eqx.field(static=True)

    hidden: ClassVar[tuple[str, ...]] = ("log_offset",)
    _measures: ClassVar[Mapping[str, int]] = other_measures.POWERS
    _switches: ClassVar[Mapping[str, str]] = {"x_variance": "covariates=True"}

    def __init__(
        self,
        log: bool = True,
        memory: Iterable[int] = (1, 5, 22),
        *,
        measures: str | Iterable[str] = (),
        cumulative: bool = False,
        covariates: bool = False,
    ) -> None:
        self.log = bool(one_of("log", log, (True, False)))
        self.memory = checked_spans("memory", memory)
        several = isinstance(measures, Iterable) and not isinstance(measures, str)
        named = {
            one_of("a measure", x, other_measures.SLOPES)
            for x in (measures if several else [measures])
        }
        self.measures = tuple(name for name in other_measures.SLOPES if name in named)
        self.cumulative = bool(one_of("cumulative", cumulative, (True, False)))
        self.covariates = bool(one_of("covariates", covariates, (True, False)))

    @property
    def known_ahead(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("x_variance",) * self.covariates

    @property
    def in_logs(self) -> bool:
        return self.log

    @property
    def centred(self) -> bool:
        """Only so does a product with ln RV not depend on the units."""
        return self.log and "quarticity" in self.measures

    @property
    def requires(self) -> tuple[str, ...]:
        return ("realized", *self.measures)

    @property
    def targets(self) -> tuple[str, ...]:
        return (*super().targets, *["cumulative_variance"] * self.cumulative)

    @property
    def spans(self) -> dict[str, tuple[int, ...]]:
        return {"own": self.memory} | {other_measures.SLOPES[name]: (1,) for name in self.measures}

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        panel = super().prepare(panel, schedule, first_stage)
        for name in self.measures:
            other_measures.check_measure(name, panel)
        return panel

    def channels(self, own: Array, live: Array, shocks: Array, inputs: Inputs) -> Array:
        found = [own]
        for name in self.measures:
            measure, realized = (jnp.where(live, inputs[x], 1) for x in (name, "realized"))
            value = other_measures.regressor(
                name, measure.astype(own.dtype), realized, own if self.log else None
            )
            found.append(jnp.where(live, value, 0))
        return jnp.stack(found, axis=-1)

    def shift(self, params: Params, row: Inputs) -> Array | float:
        if "x_variance" not in params:
            return 0.0
        return jnp.asarray(row["x_variance"], params.x_variance.dtype) @ params.x_variance

    def regressions(self, options: Options) -> list[Days]:
        totals = [Days(1, h) for h in sorted(options.horizons) if h > 1 and self.cumulative]
        return super().regressions(options) + totals

    def outcomes(self, sample: Sample, days: Days) -> tuple[Array, Array]:
        last, usable = super().outcomes(sample, days)
        if not self.cumulative:
            return last, usable
        own, origins = sample.channels[:, 0], jnp.arange(len(last), dtype=jnp.int32)
        totals = jnp.cumsum(jnp.exp(own) if self.log else own)
        before, after = (
            totals.at[origins + x].get(mode="clip") for x in (days.first - 1, days.last)
        )
        mean = jnp.where(usable, after - before, 1) / (days.last - days.first + 1).astype(own.dtype)
        several = usable & (days.first < days.last)
        return jnp.where(several, jnp.log(mean) if self.log else mean, last), usable

    def forecast(self, params: Params, state: History, request: Request, ahead: Inputs) -> Fields:
        found, row = super().forecast(params, state, request, ahead), self.next_row(ahead)
        if self.cumulative:
            means = {h: self.outlook(params, state, Days(1, h), row) for h in request.horizons}
            found["cumulative_variance"] = jnp.stack([h * x["variance"] for h, x in means.items()])
        return found

    def error_figures(self, fit: Regression, sample: Sample, mu: Array) -> Fields:
        figures = residual_figures(fit.residuals, fit.usable)
        if self.log:
            return figures
        # Centring and adding mu back returns a zero exactly, and other values to rounding.
        realized, outcome = sample.channels[:, 0] + mu, fit.target + mu
        floor = jnp.min(realized, where=(sample.age == 0) & (realized > 0), initial=jnp.inf)
        positive = fit.usable.astype(bool) & (outcome > 0)
        ratios = jnp.where(positive, outcome / jnp.maximum(outcome - fit.residuals, floor), 1)
        offset = masked_mean(jnp.log(ratios), fit.usable * positive.astype(fit.usable.dtype))
        return {"sigma": figures["sigma"], "floor": floor, "log_offset": offset}

    def to_targets(self, params: Params, value: Array) -> Fields:
        if self.log:
            return super().to_targets(params, value)
        variance = jnp.maximum(value, params.floor)
        return {"variance": variance, "log_realized": jnp.log(variance) + params.log_offset}

    def properties(self, params: Params, y: Array, inputs: Inputs) -> Fields:
        return {"persistence": at_horizon(params, 1).own.sum()}

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return HARHost(self, panel, plan)


class NetworkHAR(OnNetwork, SpanModel):
    """A HAR in logs on each asset's own past and its neighbours', with slopes shared by all.

    With x = ln RV - mu, z = r / sqrt(RV), and W's rows scaled to sum to 1, ln RV[t+h] is regressed
    on an intercept for each asset and on the means of x (`own`), Wx (`neighbor`), z (`own_return`)
    and Wz (`neighbor_return`). With <.>_m for the mean over the m days up to t,

        ln RV[t+h] = intercept + sum_m (own[m] <x>_m + neighbor[m] <Wx>_m)
                     + sum_m (own_return[m] <z>_m + neighbor_return[m] <Wz>_m) + error

    Its standard errors cluster by date, with Bartlett weights on h - 1 lags.

    Args:
        network: A rule, a networkx graph or a labelled table of weights. A rule is applied to each
            window's returns or, without any, to its changes in ln RV.
        memory: The spans of days over which x is averaged.
        return_memory: Those for z, used when returns are given; () leaves z out.
    """

    memory: tuple[int, ...] = eqx.field(static=True)
    return_memory: tuple[int, ...] = eqx.field(static=True)

    joint: ClassVar[bool] = True
    constants: ClassVar[tuple[str, ...]] = ("W",)
    shared: ClassVar[tuple[str, ...]] = ("own", "neighbor", "own_return", "neighbor_return")

    def __init__(
        self,
        network: NetworkLike,
        memory: Iterable[int] = (1, 5, 22, 66),
        return_memory: Iterable[int] = (1, 5),
    ) -> None:
        self.network = as_network(network)
        self.memory = checked_spans("memory", memory)
        self.return_memory = checked_spans("return_memory", return_memory, may_be_empty=True)

    @property
    def spans(self) -> dict[str, tuple[int, ...]]:
        each = (self.memory, self.memory, self.return_memory, self.return_memory)
        return {name: spans for name, spans in zip(self.shared, each, strict=True) if spans}

    def prepare(self, panel: Panel, schedule: Schedule, first_stage: FirstStage) -> Panel:
        if len(panel.assets) < 2:
            raise InputError("NetworkHAR needs at least two assets; HAR fits one")
        return super().prepare(panel, schedule, first_stage)

    def on_host(self, panel: Panel, plan: Plan) -> Host:
        return NetworkHARHost(self, panel, plan)

    def tabulate(self, params: Params, panel: Panel) -> tuple[Table, Table]:
        own, common = super().tabulate(params, panel)
        if np.isnan(panel.returns).all():
            common = {label: x for label, x in common.items() if "_return" not in label}
        return own, common

    def channels(self, own: Array, live: Array, shocks: Array, inputs: Inputs) -> Array:
        if "W" not in inputs:
            raise InputError("NetworkHAR needs the weight matrix here, as inputs={'W': weights}")
        weights = jnp.asarray(inputs["W"], own.dtype).T
        present = live.astype(own.dtype) @ weights
        present = jnp.where(present > 0, present, 1)
        found = [own, own @ weights / present]
        if self.return_memory:
            found += [shocks, shocks @ weights / present]
        return jnp.stack(found, axis=-1)

    def properties(self, params: Params, y: Array, inputs: Inputs) -> Fields:
        params = at_horizon(params, 1)
        return {"persistence": params.own.sum() + params.neighbor.sum()}
