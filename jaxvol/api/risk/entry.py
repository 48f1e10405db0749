"""The value at risk and expected shortfall of a book of positions."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.arguments import check_scenarios
from jaxvol.api.book.exclusions import excluded_cells, without
from jaxvol.api.book.positions import market_values
from jaxvol.api.book.settings import Settings, as_dict, check_settings
from jaxvol.api.fit.result import Fit
from jaxvol.api.risk.evening import Evening
from jaxvol.api.risk.result import Risk
from jaxvol.data.tables import TableLike
from jaxvol.errors import InputError

__all__ = ["check_settings", "risk"]


def risk(
    fit: Fit,
    positions: Mapping | pd.Series | Sequence[float] | np.ndarray,
    horizons: Sequence[int] | int = (1, 10),
    level: float = 0.01,
    es_level: float = 0.025,
    method: str = "historical",
    seed: int = 0,
    *,
    paths: int = 10_000,
    nu: float | None = None,
    x_mean: TableLike | None = None,
    x_variance: TableLike | None = None,
    filter: str = "auto",
    groups: Mapping | pd.Series | None = None,
    exclude: Iterable[tuple[Hashable, Any]] | None = None,
    proxies: Mapping | pd.Series | None = None,
) -> Risk:
    """What a book may lose after the last row of a fit, which must be of decimal log returns.

    A position of value v gains v (exp(r) - 1), where r is the asset's return over all h days. A
    held asset with a short history, a stale price or no forecast gets a cautious stand-in, and
    one warning says so.

    Args:
        fit: The result of `jv.fit` or `Fit.update`.
        positions: Market values in one currency, negative for shorts: a dict or Series by asset,
            or numbers in column order. `jv.data.read_positions` reads them from a file.
        horizons: The numbers of days.
        level: The probability that the loss exceeds the value at risk.
        es_level: The share of the worst scenarios whose mean loss is the expected shortfall.
        method: "historical" is filtered historical simulation (Barone-Adesi, Giannopoulos and
            Vosper), with any model. "normal" and "t" need a model of covariances.
        seed: Of the random draws.
        paths: How many scenarios are drawn. At one day "historical" takes each date once instead.
        nu: For "t", the degrees of freedom. By default those that fit the book's past shocks.
        x_mean, x_variance: The regressors of the days ahead, if the fit has any.
        filter: How "historical" brings a past date to today's volatility. "assets" scales each
            asset by its own, and "book" scales them all by that of the book's past profit, which
            keeps a hedge. "auto" weighs the two by their record on this book.
        groups: The name of each asset's group, for `Risk.by_group`. It may name other assets too.
        exclude: Bad prints, as (asset, date) pairs. The model is estimated again without them.
        proxies: For an asset with a short history, the asset from which to fill it.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> risk = jv.risk(jv.fit(jv.GARCH(), returns), {"S01": 1e6, "S03": -4e5})
    >>> risk.contributions.shape
    (2, 2)
    """
    if not isinstance(fit, Fit):
        raise InputError(f"risk needs the result of jv.fit; got {type(fit).__name__}")
    settings = Settings.checked(
        fit.model, fit.assets, horizons, level, es_level, method, seed, paths, nu, filter, proxies
    )
    values, notes = market_values(positions, fit.assets)
    check_scenarios(fit.model, settings.horizons, paths, values, len(values))
    named = None if groups is None else as_dict(groups, "groups", "{'KO': 'Staples'}")
    if cells := excluded_cells(exclude, fit._data):
        fit = fit._on(without(fit._data, cells), cells[0][0])
    evening = Evening(fit, settings, named, cells, {"x_mean": x_mean, "x_variance": x_variance})
    return Risk._of(evening, values, notes, getattr(positions, "attrs", None))
