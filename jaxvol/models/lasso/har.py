"""Heterogeneous autoregressions: least squares on means over a few spans of days."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import one_of, whole_number
from jaxvol.core.capabilities import OnNetwork
from jaxvol.core.criteria import is_likelihood
from jaxvol.core.dynamics import Request
from jaxvol.core.host import Host, Table
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.released import FirstStage
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.lasso import measures as other_measures
from jaxvol.models.lasso.direct import (
    Days,
    DirectModel,
    Fields,
    at_horizon,
    is_searched,
    name_by_horizon,
    residual_figures,
)
from jaxvol.models.lasso.history import SPARE_ROWS, History, Sample, masked_mean
from jaxvol.models.lasso.host import HARHost, NetworkHARHost
from jaxvol.models.lasso.losses import RowLosses
from jaxvol.models.lasso.regression import Regression, SearchedRegression
from jaxvol.networks import as_network
from jaxvol.networks.graphs import NetworkLike
from jaxvol.solvers.minimize import Loss, Options
from jaxvol.solvers.status import Status, first_status


def _spans(name: str, spans: Any, may_be_empty: bool = False) -> tuple[int, ...]:
    if isinstance(spans, Iterable):
        found = tuple(whole_number(f"each span of {name}", span) for span in spans)
        if list(found) == sorted(set(found)) and (found or may_be_empty):
            return found
    raise InputError(f"{name} must list rising numbers of days, such as (1, 5, 22); got {spans!r}")


class _SpanModel(DirectModel):
    @property
    @abc.abstractmethod
    def spans(self) -> dict[str, tuple[int, ...]]:
        """For each channel in order, the name of its slopes and the days that each averages."""

    @property
    def depth(self) -> int:
        return max(span for spans in self.spans.values() for span in spans)

    @property
    def coefficients(self) -> tuple[str, ...]:
        return (
            "intercept",
            *self.spans,
            *self.known_ahead,
            "smearing" if self.in_logs else "floor",
        )

    def takes_penalty(self, loss: Loss) -> bool:
        """Each horizon's regression is charged it apart, with its parameters under plain names."""
        return True

    def entry_labels(self, name: str, panel: Panel) -> list[str]:
        return [str(x) for x in (self.spans if name in self.spans else panel.columns)[name]]

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        own, common = self.tabulate(at_horizon(params, 1), panel)
        slopes = sum("[" in label for label in (*own, *common))
        return np.full(len(params.sigma), slopes + (len(panel.assets) if self.joint else 1))

    def lane_bytes(self, rows: int, assets: int) -> int:
        return 8 * assets * (8 * rows * sum(map(len, self.spans.values())) + 2 * assets)

    def regressors(self, sample: Sample, inputs: Inputs) -> Array:
        totals, columns = jnp.cumsum(sample.channels, axis=0), []
        for channel, spans in enumerate(self.spans.values()):
            total = totals[..., channel]
            for span in spans:
                earlier = jnp.concatenate([jnp.zeros_like(total[:span]), total[:-span]])
                columns.append((total - earlier) / span)
        if "x_variance" in inputs:  # Row t + 1 is known at origin t.
            columns += list(jnp.roll(inputs["x_variance"], -1, axis=0).astype(totals.dtype).T)
        return jnp.stack(columns, axis=-1)

    def _named(self, slopes: Array) -> Fields:
        edges = np.cumsum([len(spans) for spans in self.spans.values()])
        *parts, rest = jnp.split(slopes, edges)
        return dict(zip(self.spans, parts, strict=True)) | (
            {"x_variance": rest} if len(rest) else {}
        )

    def outcomes(self, sample: Sample, days: Days) -> tuple[Array, Array]:
        return sample.targets(days.last, self.depth)

    def _regression(self, sample: Sample, regressors: Array, days: Days) -> Regression:
        target, usable = self.outcomes(sample, days)
        return Regression.of(regressors, target, sample.weights(days.last, usable))

    def error_figures(self, fit: Regression, sample: Sample, mu: Array) -> Fields:
        return residual_figures(fit.residuals, fit.usable)

    def _shift(self, fit: Regression, mu: Array) -> Array:
        """What centring took from each regressor, where the parameters are not centred."""
        if self.centred:
            return jnp.zeros_like(fit.slopes)
        return jnp.where(np.arange(len(fit.slopes)) < len(self.spans["own"]), mu, 0)

    def _smears(self, options: Options) -> bool:
        """Whether the searched level sets `smearing`, and leaves ln RV's own forecast unbiased."""
        return self.in_logs and not is_likelihood(options.loss)

    def _params(self, found: Regression, sample: Sample, mu: Array, options: Options) -> Params:
        fit = found
        if self._smears(options):
            fit = found._replace(level=masked_mean(found.target, found.usable))
        intercept = fit.intercept + mu - self._shift(fit, mu) @ fit.slopes
        figures = self.error_figures(fit, sample, mu)
        if self._smears(options):
            figures["smearing"] = jnp.exp(found.level - fit.level)
        return Params(intercept=intercept, **self._named(fit.slopes), **figures)

    def _search(
        self, fit: Regression, sample: Sample, mu: Array, options: Options
    ) -> SearchedRegression:
        weights = fit.usable.astype(mu.dtype)
        losses = RowLosses(options.loss, fit.target, weights, mu, self.in_logs)
        if (penalty := options.penalty) is None:
            return SearchedRegression(fit, losses, None)
        return SearchedRegression(
            fit, losses, lambda x: penalty(self._params(x, sample, mu, options))
        )

    def regress(
        self, sample: Sample, mu: Array, horizons: Days, inputs: Inputs, options: Options
    ) -> tuple[Fields, Array, Array]:
        regressors = self.regressors(sample, inputs)

        def one(days: Days) -> tuple[Params, Array]:
            fit, status = self._regression(sample, regressors, days), jnp.int32(0)
            spare = fit.counts.sum() - len(fit.slopes) - jnp.sum(fit.counts > 0)
            short = (fit.counts < SPARE_ROWS) | (spare < SPARE_ROWS)
            if is_searched(options):
                # In levels, least squares may forecast a negative variance, and a constant cannot.
                start = fit if self._smears(options) else fit._replace(slopes=0 * fit.slopes)
                search = self._search(fit, sample, mu, options)
                fit, status = search.solve(start, options, jnp.all(short))
            status = first_status((short, Status.TOO_SHORT), otherwise=status)
            return self._params(fit, sample, mu, options), status

        fields, statuses = jax.lax.map(one, horizons)
        return dict(fields), statuses, jnp.int32(1)

    def predict(self, params: Params, channels: Array) -> Array:
        value = params.intercept
        for channel, (name, spans) in enumerate(self.spans.items()):
            days = np.array(spans)[:, None]
            averaging = jnp.asarray((np.arange(self.depth)[None] < days) / days, channels.dtype)
            value = value + params[name] @ averaging @ channels[..., channel]
        return value

    def _variances(
        self,
        params: Params,
        fit: Regression,
        sample: Sample,
        mu: Array,
        lags: int,
        options: Options,
    ) -> dict[str, tuple[Array, Array]]:
        """Of one regression's slopes and intercepts, by kind."""
        shift = self._shift(fit, mu)
        if is_likelihood(options.loss) and options.penalty is None:
            found = {"robust": fit.robust_variances(fit.influence(), lags, shift)}
            # The classical formula takes the assets' errors as independent, which they are not.
            if not self.joint and sample.weight is None:
                found["hessian"] = fit.classical_variances(shift)
            return found
        search = self._search(fit, sample, mu, options)
        slopes = jnp.concatenate([params[x] for x in (*self.spans, "x_variance") if x in params])
        level = params.intercept - mu + shift @ slopes + fit.means @ slopes
        fit = fit._replace(slopes=slopes, level=jnp.nan_to_num(level))
        if not self._smears(options):
            return {"robust": fit.robust_variances(search.influence(fit), lags, shift)}
        smeared = fit._replace(level=jnp.nan_to_num(level + jnp.log(params.smearing)))
        influence = search.influence(smeared)[0], fit.influence()[1]
        return {"robust": fit.robust_variances(influence, lags, shift)}

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        inputs = {k: x for k, x in inputs.items() if k in params or k not in self.known_ahead}
        sample, mu, _ = self.estimation_sample(y, inputs)
        regressors, horizons = self.regressors(sample, inputs), self.regressions(options)
        by_horizon = []
        for days in horizons:
            fit = self._regression(sample, regressors, Days(*map(jnp.int32, days)))
            own = at_horizon(params, days)
            by_horizon.append(self._variances(own, fit, sample, mu, days.last, options))
        unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), params)
        found = {}
        for kind in by_horizon[0]:
            slopes, intercept = map(jnp.stack, zip(*(x[kind] for x in by_horizon), strict=True))
            fields = {"intercept": intercept, **jax.vmap(self._named)(slopes)}
            known = {
                name: jnp.where(jnp.isnan(params[name]) | (x <= 0), jnp.nan, jnp.sqrt(x))
                for name, x in name_by_horizon(fields, horizons).items()
            }
            found[kind] = unknown.replace(**known)
        return found


class HAR(_SpanModel):
    """Corsi's heterogeneous autoregression of the realized variance.

        y[t+h] = intercept + sum over m in memory of own[m] mean(y[t-m+1..t]) + error

    Regressors given as `x_variance` are added to the right-hand side. At every horizon a forecast
    uses their row for the day after its origin. `sigma` is the residuals' root mean square, and
    `smearing` the mean of their exponentials or, under a `loss`, the factor that minimises it.
    There is no `loglik`. Robust standard errors use Bartlett weights on h - 1 lags.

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
    """

    log: bool = eqx.field(static=True)
    memory: tuple[int, ...] = eqx.field(static=True)
    measures: tuple[str, ...] = eqx.field(static=True)
    cumulative: bool = eqx.field(static=True)

    hidden: ClassVar[tuple[str, ...]] = ("log_offset",)
    known_ahead: ClassVar[tuple[str, ...]] = ("x_variance",)

    def __init__(
        self,
        log: bool = True,
        memory: Iterable[int] = (1, 5, 22),
        *,
        measures: str | Iterable[str] = (),
        cumulative: bool = False,
    ) -> None:
        self.log = bool(one_of("log", log, (True, False)))
        self.memory = _spans("memory", memory)
        several = isinstance(measures, Iterable) and not isinstance(measures, str)
        named = {
            one_of("a measure", x, other_measures.SLOPES)
            for x in (measures if several else [measures])
        }
        self.measures = tuple(name for name in other_measures.SLOPES if name in named)
        self.cumulative = bool(one_of("cumulative", cumulative, (True, False)))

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


class NetworkHAR(OnNetwork, _SpanModel):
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
        self.memory = _spans("memory", memory)
        self.return_memory = _spans("return_memory", return_memory, may_be_empty=True)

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
