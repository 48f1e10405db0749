"""Heterogeneous autoregressions: least squares on means over a few spans of days."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.checks import one_of, whole_number
from jaxvol.core.capabilities import OnNetwork
from jaxvol.core.host import Host, Table
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.core.plan import Plan
from jaxvol.core.released import FirstStage
from jaxvol.core.sandwich import sandwich
from jaxvol.core.windows import Inputs
from jaxvol.errors import InputError
from jaxvol.models.lasso.direct import (
    DirectModel,
    Fields,
    at_horizon,
    estimated_horizons,
    name_by_horizon,
    residual_figures,
)
from jaxvol.models.lasso.history import SPARE_ROWS, Sample, masked_mean
from jaxvol.models.lasso.host import HARHost, NetworkHARHost
from jaxvol.networks import as_network
from jaxvol.networks.graphs import NetworkLike
from jaxvol.solvers.least_squares import least_squares
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.status import Status, first_status


def _spans(name: str, spans: Any, may_be_empty: bool = False) -> tuple[int, ...]:
    if isinstance(spans, Iterable):
        found = tuple(whole_number(f"each span of {name}", span) for span in spans)
        if list(found) == sorted(set(found)) and (found or may_be_empty):
            return found
    raise InputError(f"{name} must list rising numbers of days, such as (1, 5, 22); got {spans!r}")


class _Regression(NamedTuple):
    """Least squares with shared slopes and an intercept for each asset."""

    slopes: Array
    intercept: Array
    residuals: Array
    usable: Array
    means: Array
    deviations: Array
    gram: Array

    @classmethod
    def of(cls, regressors: Array, target: Array, usable: Array) -> "_Regression":
        """`target` is (rows,) or (rows, assets), and `regressors` has one more axis."""
        means, level = masked_mean(regressors, usable[..., None]), masked_mean(target, usable)
        deviations = jnp.where(usable[..., None], regressors - means[None], 0)
        flat = deviations.reshape(-1, deviations.shape[-1])
        gram = flat.T @ flat
        slopes = least_squares(gram, target.ravel() @ flat)
        residuals = jnp.where(usable, target - level[None] - deviations @ slopes, 0)
        return cls(slopes, level - means @ slopes, residuals, usable, means, deviations, gram)

    def variances(self, horizon: int, mu: Array) -> dict[str, tuple[Array, Array]]:
        """Of the slopes and the intercepts, by kind. `mu` is added back to the regressors."""
        means, rows = self.means + mu, len(self.usable)
        counts = jnp.maximum(self.usable.sum(axis=0, dtype=means.dtype), 1)
        inverse = least_squares(self.gram, jnp.eye(len(self.gram), dtype=means.dtype))
        scores = (self.deviations * self.residuals[..., None]).reshape(rows, -1, len(inverse))
        on_slopes = scores.sum(axis=1) @ inverse
        on_intercepts = self.residuals / counts[None] - on_slopes @ means.T

        def long_run(influence: Array) -> Array:
            covariance = sandwich(influence.reshape(rows, -1), horizon)
            return jnp.diag(covariance).reshape(influence.shape[1:])

        noise = jnp.sum(self.residuals**2) / (counts.sum() - len(inverse) - counts.size)
        leverage = 1 / counts + jnp.sum(means @ inverse * means, axis=-1)
        return {
            "robust": (long_run(on_slopes), long_run(on_intercepts)),
            "hessian": (noise * jnp.diag(inverse), noise * leverage),
        }


class _SpanModel(DirectModel):
    @property
    @abc.abstractmethod
    def spans(self) -> dict[str, tuple[int, ...]]:
        """For each channel in order, the name of its slopes and the days that each averages."""

    @property
    def depth(self) -> int:
        return max(span for spans in self.spans.values() for span in spans)

    def entry_labels(self, name: str, panel: Panel) -> list[str]:
        return [str(span) for span in self.spans[name]]

    def count_parameters(self, params: Params, panel: Panel) -> np.ndarray:
        own, common = self.tabulate(at_horizon(params, 1), panel)
        slopes = sum("[" in label for label in (*own, *common))
        return np.full(len(params.sigma), slopes + (len(panel.assets) if self.joint else 1))

    def lane_bytes(self, rows: int, assets: int) -> int:
        return 8 * assets * (8 * rows * sum(map(len, self.spans.values())) + 2 * assets)

    def regressors(self, sample: Sample) -> Array:
        totals, columns = jnp.cumsum(sample.channels, axis=0), []
        for channel, spans in enumerate(self.spans.values()):
            total = totals[..., channel]
            for span in spans:
                earlier = jnp.concatenate([jnp.zeros_like(total[:span]), total[:-span]])
                columns.append((total - earlier) / span)
        return jnp.stack(columns, axis=-1)

    def _named(self, slopes: Array) -> Fields:
        edges = np.cumsum([len(spans) for spans in self.spans.values()])
        return dict(zip(self.spans, jnp.split(slopes, edges[:-1]), strict=True))

    def error_figures(self, fit: _Regression, sample: Sample, target: Array, mu: Array) -> Fields:
        return residual_figures(fit.residuals, fit.usable)

    def regress(
        self, sample: Sample, mu: Array, horizons: Array, inputs: Inputs
    ) -> tuple[Fields, Array, Array]:
        regressors = self.regressors(sample)

        def one(horizon: Array) -> tuple[Fields, Array]:
            target, usable = sample.targets(horizon, self.depth)
            fit = _Regression.of(regressors, target, usable)
            intercept = fit.intercept + (mu if self.centred else mu * (1 - fit.slopes.sum()))
            counts = usable.sum(axis=0)
            spare = counts.sum() - len(fit.slopes) - jnp.sum(counts > 0)
            short = (counts < SPARE_ROWS) | (spare < SPARE_ROWS)
            fields = {"intercept": intercept, **self._named(fit.slopes)}
            fields |= self.error_figures(fit, sample, target, mu)
            return Params(**fields), first_status((short, Status.TOO_SHORT), otherwise=0)  # type: ignore[return-value]

        fields, statuses = jax.lax.map(one, horizons)
        return dict(fields), statuses, jnp.int32(1)

    def predict(self, params: Params, channels: Array) -> Array:
        value = params.intercept
        for channel, (name, spans) in enumerate(self.spans.items()):
            days = np.array(spans)[:, None]
            averaging = jnp.asarray((np.arange(self.depth)[None] < days) / days, channels.dtype)
            value = value + params[name] @ averaging @ channels[..., channel]
        return value

    def std_errors(
        self, params: Params, y: Array, inputs: Inputs, options: Options
    ) -> dict[str, Params]:
        sample, mu, _ = self.estimation_sample(y, inputs)
        regressors, horizons = self.regressors(sample), estimated_horizons(options)
        by_horizon = [
            _Regression.of(regressors, *sample.targets(jnp.int32(h), self.depth)).variances(
                h, jnp.zeros((), y.dtype) if self.centred else mu
            )
            for h in horizons
        ]
        unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), params)
        found = {}
        # The classical formula takes the assets' errors as independent, which they are not.
        for kind in ("robust",) if self.joint else ("robust", "hessian"):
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

    Args:
        log: Whether y is ln RV or RV. In levels, forecasts are floored at the smallest positive
            realized variance of the estimation window, and a warning counts those that were.
        memory: The spans of days that are averaged.
    """

    log: bool = eqx.field(static=True)
    memory: tuple[int, ...] = eqx.field(static=True)

    centred: ClassVar[bool] = False
    hidden: ClassVar[tuple[str, ...]] = ("log_offset",)

    def __init__(self, log: bool = True, memory: Iterable[int] = (1, 5, 22)) -> None:
        self.log = bool(one_of("log", log, (True, False)))
        self.memory = _spans("memory", memory)

    @property
    def in_logs(self) -> bool:
        return self.log

    @property
    def spans(self) -> dict[str, tuple[int, ...]]:
        return {"own": self.memory}

    def error_figures(self, fit: _Regression, sample: Sample, target: Array, mu: Array) -> Fields:
        figures = residual_figures(fit.residuals, fit.usable)
        if self.log:
            return figures
        # Centring and adding mu back returns a zero exactly, and other values to rounding.
        realized, outcome = sample.channels[:, 0] + mu, target + mu
        floor = jnp.min(realized, where=(sample.age == 0) & (realized > 0), initial=jnp.inf)
        positive = fit.usable & (outcome > 0)
        ratios = jnp.where(positive, outcome / jnp.maximum(outcome - fit.residuals, floor), 1)
        offset = masked_mean(jnp.log(ratios), positive)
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
