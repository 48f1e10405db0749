"""What a network GARCH model implies: stationarity, its mean, its VARMA form, and clustering.

Shared arguments:
    fit: A fit, or a model on a fixed network together with `params`.
    params: The parameters to use; by default the fit's estimates.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxvol import networks
from jaxvol.api.fit.result import Fit
from jaxvol.api.skfolio import skfolio_estimator
from jaxvol.checks import whole_number
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.data.tables import TableLike
from jaxvol.docstrings import explain_exports
from jaxvol.engine.devices import memory_of
from jaxvol.errors import InputError
from jaxvol.models.covariance import moments
from jaxvol.models.covariance import repair as repairs
from jaxvol.models.covariance.gngarch import GNGARCH
from jaxvol.models.covariance.network import NetworkModel
from jaxvol.networks.graphs import NetworkLike

__all__ = [
    "VARMA",
    "network_autocorrelation",
    "skfolio_estimator",
    "stationarity",
    "unconditional_covariance",
    "varma",
    "weight_matrix",
]


class VARMA(NamedTuple):
    """y_t = intercept + sum_k ar[k-1] y_{t-k} + e_t + sum_l ma[l-1] e_{t-l}.

    y_t is vech(x_t x_t'), labelled by pairs of assets, and e_t is y_t less its forecast.

    Args:
        intercept: One for each pair.
        ar, ma: A matrix of pairs x pairs for each lag.
    """

    intercept: pd.Series
    ar: tuple[pd.DataFrame, ...]
    ma: tuple[pd.DataFrame, ...]


class _Process(NamedTuple):
    """A model at given parameters, on the assets that it covers."""

    model: Any
    params: Params
    assets: pd.Index
    weights: np.ndarray
    target: np.ndarray | None

    @property
    def totals(self) -> np.ndarray:
        return np.asarray(self.model.orders.totals(self.params))

    def given_target(self) -> np.ndarray:
        if self.target is None:
            raise InputError(
                "a targeted intercept comes from data: pass a fit, or intercept='scalar'"
            )
        return self.target

    def intercept(self) -> np.ndarray:
        if self.model.intercept == "scalar":
            return np.full(self.weights.shape[1:], float(self.params.omega))
        target = self.given_target()
        return target - np.asarray(moments.carried(self.totals, self.weights, target))


def _window_facts(model: Any, params: Params, y: jax.Array, inputs: Inputs) -> tuple:
    setting = NetworkModel.setting(model, params, y, inputs)
    return setting.usable, setting.weights, setting.level


def _process(fit: Any, params: Params | None, kind: type = NetworkModel) -> _Process:
    model = fit.model if isinstance(fit, Fit) else fit
    if not isinstance(model, kind) or not isinstance(model, NetworkModel):
        expected = "GNGARCH" if kind is GNGARCH else "GNGARCH, DCCGNGARCH or NetworkGARCH"
        raise InputError(f"expected a fit of {expected}; got {type(model).__name__}")
    if isinstance(fit, Fit):
        if fit.common.isna().any():
            raise InputError(f"this fit has no estimate: its status is {fit.status.iloc[0]!r}")
        usable, weights, target = fit.apply(_window_facts)
        kept = np.flatnonzero(usable)
        params = model.completed(fit.core_params() if params is None else params, float)
        weights, target = weights[:, kept][:, :, kept], target[np.ix_(kept, kept)]
        return _Process(model, params, fit.assets[kept], weights, target)
    if params is None or not isinstance(model.network, networks.FixedNetwork):
        raise InputError("without a fit, give a model on a graph or matrix, and its params")
    nodes = model.network.nodes
    raw = model.network.weights(np.empty((0, len(nodes))), nodes)
    weights = networks.stage_weights(raw, max(model.orders.stages, 1))
    assets = pd.Index(nodes, tupleize_cols=False)
    return _Process(model, model.completed(params, float), assets, weights, None)


@jax.enable_x64(True)
def weight_matrix(fit: Fit, stage: int = 1) -> pd.DataFrame:
    """The weights that a fit gave each asset's neighbours at that stage. Rows sum to 1 or 0.

    Args:
        fit: A fit of `GNGARCH`, `DCCGNGARCH` or `NetworkGARCH`.
        stage: How many links away the neighbours are.
    """
    process = _process(fit, None)
    if whole_number("stage", stage) > len(process.weights):
        raise InputError(f"this fit has {len(process.weights)} stages; got stage={stage}")
    return pd.DataFrame(process.weights[stage - 1], process.assets, process.assets)


@jax.enable_x64(True)
def stationarity(fit: Fit | NetworkModel, params: Params | None = None) -> pd.Series:
    """Whether the unrepaired recursion has a finite mean, which needs a spectral radius below 1.

    The sum of the coefficients is an upper bound of that radius.
    """
    process = _process(fit, params)
    totals = process.totals
    if min(np.min(value) for name, value in process.params.items()) < 0:
        raise InputError(f"the coefficients must not be negative; got {process.params}")
    radius = moments.mean_radius(totals, process.weights)
    figures = {"coefficient_sum": float(totals.sum()), "spectral_radius": radius}
    return pd.Series({**figures, "stationary": radius < 1 - 1e-12}, name="stationarity")


@jax.enable_x64(True)
def unconditional_covariance(
    fit: Fit | NetworkModel, params: Params | None = None, *, repair: bool = True
) -> pd.DataFrame:
    """The limit of GNGARCH's forecasts. `repair=False` gives the recursion's own mean.

    That need not be positive definite.
    """
    process, check = _process(fit, params, GNGARCH), stationarity(fit, params)
    if not check["stationary"]:
        raise InputError(
            f"there is no finite mean: the spectral radius is {check['spectral_radius']:.6g}"
        )
    if process.model.intercept == "targeted":
        mean = process.given_target()
    else:
        mean = moments.fixed_point(process.totals, process.weights, process.intercept())
    if repair:
        mean = np.asarray(jax.jit(repairs.repair)(mean, process.model.floor)[0])
    return pd.DataFrame(mean, process.assets, process.assets)


@jax.enable_x64(True)
def varma(fit: Fit | NetworkModel, params: Params | None = None) -> VARMA:
    """GNGARCH's unrepaired recursion as a VARMA(max(p, q), q) in the squares and cross-products."""
    process = _process(fit, params, GNGARCH)
    model, (rows, columns) = process.model, np.triu_indices(len(process.assets))
    needed = 8 * len(rows) ** 2 * (model.orders.lags + model.q)
    if needed > memory_of(jax.devices("cpu")[0]) / 2:
        raise InputError(
            f"the VARMA form of {len(process.assets)} assets needs about {needed / 1e9:.3g} GB; "
            "stationarity and unconditional_covariance do without it"
        )
    pairs = pd.MultiIndex.from_arrays([process.assets[columns], process.assets[rows]])
    shocks, levels = (
        np.asarray(model.orders.coefficients(process.params, name)) for name in ("alpha", "beta")
    )

    def tables(by_lag: np.ndarray) -> tuple[pd.DataFrame, ...]:
        matrices = (moments.vech_matrix(row, process.weights) for row in by_lag)
        return tuple(pd.DataFrame(matrix, pairs, pairs, copy=False) for matrix in matrices)

    intercept = pd.Series(process.intercept()[rows, columns], pairs, name="intercept")
    return VARMA(intercept, tables(shocks + levels), tables(-levels[: model.q]))


def network_autocorrelation(
    variances: Fit | TableLike,
    network: "NetworkLike | None" = None,
    *,
    lags: int = 20,
    stages: int | None = None,
) -> pd.DataFrame:
    """Zhou's network volatility autocorrelation, as lags 0..`lags` x stages.

    With c_t the centred variances, it is sum_t c_{t+h}' (W_r + I) c_t / ((1 + k) sum_t c_t' c_t),
    where k is the largest column norm of the sum of all stages' weights. It is below 1 at lag 0.

    Args:
        variances: A fit, or a table of conditional variances. A missing one counts as its mean.
        network: By default the fit's own. A table needs a graph or a matrix, not a rule.
        stages: By default all that the network has.
    """
    if isinstance(variances, Fit):
        table = variances.variance
        if network is None:
            weights = weight_matrix(variances)
            table = table[weights.columns]
        else:
            weights = networks.weight_matrix(network, variances.returns)
    else:
        table = pd.DataFrame(variances)
        if network is None or not isinstance(
            given := networks.as_network(network), networks.FixedNetwork
        ):
            raise InputError("a table of variances needs network=, as a graph or a matrix")
        weights = networks.weight_matrix(given, table)
    if whole_number("lags", lags, 0) >= len(table):
        raise InputError(f"lags must be below the number of rows, {len(table)}; got {lags}")
    if np.isinf(table.to_numpy(float)).any() or not (table.std() > 0).any():
        raise InputError("the variances must be finite, and not all constant")
    deepest = max(int(networks.neighbor_stages(weights).max()), 1)
    stages = deepest if stages is None else whole_number("stages", stages)
    staged = networks.stage_weights(weights, max(stages, deepest))
    centered = (table - table.mean()).fillna(0).to_numpy(float)
    total = (1 + np.linalg.norm(staged.sum(axis=0), axis=0).max()) * np.sum(centered**2)
    mixed = centered + centered @ staged[:stages].transpose(0, 2, 1)
    values = [
        np.sum(centered[h:] * mixed[:, : len(table) - h], axis=(1, 2)) for h in range(lags + 1)
    ]
    index, columns = pd.RangeIndex(lags + 1, name="lag"), pd.RangeIndex(1, stages + 1, name="stage")
    return pd.DataFrame(np.array(values) / total, index, columns)


explain_exports(__name__)
