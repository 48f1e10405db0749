"""What a lasso fit shows beyond its forecasts: paths, lag lengths and spillovers.

The proximal operators are here too, for use in JAX and optax code of your own.

Shared arguments:
    fit: A fit of `LassoAR` or `LassoVAR`.
    horizon: One of those that were fitted; by default the shortest.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxvol.api.backtest.result import Backtest
from jaxvol.api.fit.result import Fit
from jaxvol.checks import one_of
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.docstrings import explain_exports
from jaxvol.errors import InputError
from jaxvol.models.lasso.autoregression import LassoModel
from jaxvol.models.lasso.direct import at_horizon
from jaxvol.solvers.minimize import Options
from jaxvol.solvers.proximal import (
    hierarchical_step,
    lasso_step,
    ordered_step,
    prox_hierarchical,
    prox_lasso,
    prox_ordered,
    proximal_step,
)

if TYPE_CHECKING:
    import networkx as nx

__all__ = [
    "Spillovers",
    "hierarchical_step",
    "lag_lengths",
    "lasso_step",
    "ordered_step",
    "path",
    "prox_hierarchical",
    "prox_lasso",
    "prox_ordered",
    "proximal_step",
    "spillovers",
]


def _lasso(model: Model) -> LassoModel:
    if not isinstance(model, LassoModel):
        raise InputError(f"this needs a LassoAR or a LassoVAR; got {type(model).__name__}")
    return model


def _horizon(fitted: tuple[int, ...], horizon: int | None) -> int:
    return fitted[0] if horizon is None else one_of("horizon", horizon, fitted)


def _checked(fit: Any, horizon: int | None) -> tuple[LassoModel, int]:
    if not isinstance(fit, Fit):
        raise InputError(f"expected the result of jv.fit; got {type(fit).__name__}")
    return _lasso(fit.model), _horizon(fit._options.horizons, horizon)


@dataclass(frozen=True)
class _PathAt:
    horizon: int
    options: Options

    def __call__(self, model: Model, params: Params, y: jax.Array, inputs: Inputs) -> Any:
        model = _lasso(model)
        sample, mu, _ = model.estimation_sample(y, inputs)
        equations = model.equations(sample, jnp.int32(self.horizon))
        found, bic, weights = model.path(model.solver_of(equations, mu, self.options), inputs)
        figures = (found.setting, found.rss, found.df, bic, weights)
        coefficients = found.coefficients.reshape(*bic.shape, -1)
        return jnp.concatenate([jnp.stack(figures, axis=-1), coefficients], axis=-1)


def path(fit: Fit, horizon: int | None = None) -> pd.DataFrame:
    """The solution at every point of the grid, which is solved again to give it.

    Rows are (asset, strength) from the largest strength down, or (asset, order) for least squares.
    Columns are `rss`, `df`, `bic`, `weight` and the coefficients. Assets without an estimate and
    points that the sample cannot determine have no rows. `horizon` defaults to the shortest.
    Under a `loss`, `rss` is twice the sum of RV/h - ln(RV/h) - 1, at its best level of h.
    """
    model, horizon = _checked(fit, horizon)
    lags = [f"lag[{label}]" for label in model.entry_labels("lag", fit._data.panel)]
    columns = [model.setting_name, "rss", "df", "bic", "weight", *lags]
    values = fit.apply(_PathAt(horizon, fit._options)).reshape(len(fit.assets), -1, len(columns))
    estimated = fit.params["sigma"].notna().to_numpy()
    asset, point = np.nonzero(np.isfinite(values[..., columns.index("bic")]) & estimated[:, None])
    table = pd.DataFrame(values[asset, point], columns=columns)
    table = table.astype(dict.fromkeys({"df", "order"}.intersection(columns), int))
    labels = pd.Index(fit.assets[asset].to_flat_index(), name="asset", tupleize_cols=False)
    return table.set_index([labels, model.setting_name])


def lag_lengths(
    result: Fit | Backtest, name: str | None = None, *, horizon: int | None = None
) -> pd.Series | pd.DataFrame:
    """The last non-zero lag, averaged over the grid with the model's combination weights.

    A `LassoAR` has one for each asset. A `LassoVAR` has a row for each equation and a column for
    each source. For a backtest, give the model's `name`: dates then lead the rows, as in `params`.

    Args:
        result: A fit or a backtest.
    """
    if isinstance(result, Backtest):
        run = result._run(name)  # type: ignore[arg-type]
        model, horizon = _lasso(run.model), _horizon(result.horizons, horizon)
        lengths = np.asarray(at_horizon(run.solution.params, horizon).lag_length)
        if not model.joint:
            return run.by_refit_date(lengths)
        index = result.params(run.name).index
        return pd.DataFrame(lengths.reshape(len(index), -1), index, result.assets, copy=True)
    if name is not None:
        raise InputError("name= picks a model of a backtest; for a fit, give only horizon=")
    model, horizon = _checked(result, horizon)
    lengths = at_horizon(result.core_params(), horizon).lag_length
    if model.joint:
        return pd.DataFrame(lengths, result.assets, result.assets)
    return pd.Series(lengths, result.assets, name="lag_length")


@dataclass(frozen=True, eq=False)
class Spillovers:
    """Which assets help to forecast which.

    Args:
        matrix: Lag lengths, with a row for each receiver and a column for each source.
        min_length: The lag length from which a pair is linked.
    """

    matrix: pd.DataFrame
    min_length: float = 0.5

    @property
    def links(self) -> pd.DataFrame:
        """`matrix`, with 0 on the diagonal and wherever it is below `min_length`."""
        others = ~np.eye(len(self.matrix), dtype=bool)
        return self.matrix.where((self.matrix >= self.min_length) & others, 0.0)

    @property
    def table(self) -> pd.DataFrame:
        """How many others each asset feeds and is fed by, the difference, and its role."""
        linked = self.links > 0
        feeds, fed_by = linked.sum(axis=0), linked.sum(axis=1)
        role = np.sign(feeds - fed_by).map({1: "driver", -1: "receiver", 0: "neutral"})
        return pd.DataFrame({"feeds": feeds, "fed_by": fed_by, "net": feeds - fed_by, "role": role})

    @property
    def drivers(self) -> list[Hashable]:
        """The assets that feed more others than feed them, strongest first."""
        return self._positive(self.table["net"])

    @property
    def receivers(self) -> list[Hashable]:
        """The assets that are fed by more others than they feed, strongest first."""
        return self._positive(-self.table["net"])

    @staticmethod
    def _positive(net: pd.Series) -> list[Any]:
        return list(net[net > 0].sort_values(ascending=False, kind="stable").index)

    def to_networkx(self) -> "nx.DiGraph":
        """Edges run from source to receiver, weighted by lag length; nodes carry `table`'s rows."""
        import networkx as nx

        graph = nx.from_pandas_adjacency(self.links.T, create_using=nx.DiGraph)
        nx.set_node_attributes(graph, self.table.to_dict("index"))
        return graph

    def __repr__(self) -> str:
        return f"Spillovers\n{self.table!r}"

    def _repr_html_(self) -> str:
        return f"<b>Spillovers</b>{self.table._repr_html_()}"


def spillovers(fit: Fit, horizon: int | None = None, *, min_length: float = 0.5) -> Spillovers:
    """The spillovers of a `LassoVAR`. A pair is linked from a lag length of `min_length` up.

    Averaging over the grid leaves almost no length at exactly zero; the default links the pairs
    whose length rounds to at least one lag.

    Args:
        fit: A fit of `LassoVAR`.
    """
    model, horizon = _checked(fit, horizon)
    if not model.joint:
        raise InputError("spillovers need a LassoVAR; a LassoAR uses each asset's own lags only")
    if not (isinstance(min_length, Real) and 0 <= float(min_length) < math.inf):
        raise InputError(f"min_length must be a number of lags from 0 up; got {min_length!r}")
    return Spillovers(lag_lengths(fit, horizon=horizon), float(min_length))


explain_exports(__name__)
