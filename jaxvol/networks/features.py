"""Distances that come from a table about the assets, not from the estimation window."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.labels import dated
from jaxvol.data.tables import as_table
from jaxvol.errors import InputError, name_some

from ._frames import is_square, return_table, square_values
from .base import label_order, locate, plain_label


@dataclass(frozen=True, repr=False)
class DistanceTable:
    """Fixed distances, as a rule holds them: the upper triangle, row by row, over `assets`.

    Args:
        assets: The labels.
        values: The distance of each pair.
    """

    assets: tuple[Hashable, ...]
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "assets", tuple(map(plain_label, self.assets)))
        object.__setattr__(self, "values", tuple(map(float, self.values)))
        pairs = len(self.assets) * (len(self.assets) - 1) // 2
        if len(self.values) != pairs:
            raise InputError(f"{pairs} pairs of assets got {len(self.values)} distances")

    def __repr__(self) -> str:
        return f"DistanceTable({len(self.assets)} assets)"

    @classmethod
    def from_table(cls, table: pd.DataFrame | pd.Series) -> "DistanceTable":
        """From assets x features, or from a matrix of distances with the same labels both ways.

        Args:
            table: The features or the distances.
        """
        from scipy.spatial.distance import squareform

        if not is_square(table):
            table = feature_distances(table)
        assets, matrix = square_values(table, "the distance matrix")
        if not np.allclose(matrix, matrix.T, atol=0) or matrix.trace() > 1e-6 * matrix.sum():
            raise InputError(
                "a distance matrix must be symmetric with a zero diagonal; a matrix of weights is "
                "itself a network and needs no rule"
            )
        return cls(assets, squareform(matrix, checks=False))

    def between(self, assets: Sequence[Hashable]) -> np.ndarray:
        """The matrix of distances in the order of `assets`."""
        from scipy.spatial.distance import squareform

        rows = locate(assets, self.assets, "the table of features or distances")
        return squareform(np.array(self.values))[np.ix_(rows, rows)]


def feature_distances(
    features: pd.DataFrame | pd.Series, *, standardize: bool = True
) -> pd.DataFrame:
    """Euclidean distances between the rows of a table of assets x features.

    Numeric columns are z-scored across assets unless `standardize` is False. Text and categorical
    columns become unscaled indicators, and boolean ones stay 0 and 1.

    Args:
        features: A row for each asset.
    """
    from scipy.spatial.distance import pdist, squareform

    features = pd.DataFrame(features)
    if features.empty:
        raise InputError("the feature table is empty")
    # Sums in label order make the result the same to the last bit however the rows are arranged.
    order = label_order(features.index, "the feature table")
    squares = np.zeros(len(features) * (len(features) - 1) // 2)
    for name, column in features.iloc[order].infer_objects().items():
        bad = column.isna() | column.isin([np.inf, -np.inf])
        if bad.any():
            assets = name_some(column.index[bad])
            raise InputError(f"feature {name!r} is missing or infinite for {assets}")
        numeric = column.dtype.kind in "iufb"
        values = (column if numeric else pd.get_dummies(column)).to_numpy(dtype=float)
        if standardize and column.dtype.kind in "iuf":
            varies = np.ptp(values) > 1e-12 * np.abs(values).max()
            values = (values - values.mean()) / values.std() if varies else 0 * values
        squares += pdist(values.reshape(len(features), -1), "sqeuclidean")
    back = np.argsort(order)
    distances = squareform(np.sqrt(squares))[np.ix_(back, back)]
    return pd.DataFrame(distances, features.index, features.index)


def feature_table(
    returns: pd.DataFrame,
    *,
    volume: pd.DataFrame | None = None,
    market: pd.Series | None = None,
    categories: pd.DataFrame | pd.Series | None = None,
) -> pd.DataFrame:
    """Zhou's features of each asset, to be given to a rule as its `distance`.

    They are the mean, mean absolute value, sum, sd and downside sd of its returns, its largest
    drawdown, and its beta, residual sd and correlation against the market.

    Pass log returns from a formation window that ends before the first forecast.

    Args:
        volume: adds the mean and sd of its log on the dates of `returns`, where it is positive.
        market: the market's returns; by default the average over assets.
        categories: labels by asset, such as sector and industry.
    """
    returns = return_table(returns)
    market = returns.mean(axis=1) if market is None else _on_dates(market, returns, "market")
    if market.ndim != 1 and market.shape[1] != 1:
        raise InputError("market must be one Series of returns")
    market = market if market.ndim == 1 else market.iloc[:, 0]
    both = returns.add(0 * market, axis=0)
    factor = (0 * both).add(market, axis=0)
    own, common = both - both.mean(), factor - factor.mean()
    beta = (own * common).sum() / (common**2).sum()
    level = returns.cumsum()
    table = pd.DataFrame(
        {
            "mean": returns.mean(),
            "mean_absolute": returns.abs().mean(),
            "sum": returns.sum(min_count=1),
            "std": returns.std(),
            "downside_std": returns.where(returns < 0).std(),
            "max_drawdown": (level.cummax().clip(lower=0) - level).max(),
            "beta": beta,
            "residual_std": (own - beta * common).std(),
            "market_correlation": beta * common.std() / own.std(),
        }
    )
    if volume is not None:
        traded = _on_dates(volume, returns, "volume")
        traded = traded.iloc[:, locate(returns.columns, list(traded.columns), "volume")]
        if (negative := (traded < 0).any()).any():
            raise InputError(f"volume is negative for {name_some(traded.columns[negative])}")
        logs = np.log(traded.where(traded > 0))
        table = table.assign(log_volume_mean=logs.mean(), log_volume_std=logs.std())
    if categories is not None:
        if isinstance(categories, pd.Series):
            categories = categories.to_frame(categories.name or "category")
        rows = locate(returns.columns, list(categories.index), "categories")
        table = table.join(categories.iloc[rows].astype("category"))
    return table


def _on_dates(data: Any, returns: pd.DataFrame, what: str) -> Any:
    table, rows = dated(as_table(data, what)), dated(returns).index
    if not table.index.isin(rows).any():
        raise InputError(f"{what} must be a labelled table that shares dates with the returns")
    return table.reindex(rows).set_axis(returns.index)
