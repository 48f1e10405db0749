"""The value at risk and expected shortfall of a book of positions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.arguments import check_scenarios, sorted_horizons
from jaxvol.api.fit.book import Book, Outcomes
from jaxvol.api.fit.forecast import Forecast
from jaxvol.api.fit.result import Fit
from jaxvol.api.portfolio import check_covariances, portfolio_weights, variance_target
from jaxvol.api.risk.result import Risk
from jaxvol.checks import one_of, probability, tail_level
from jaxvol.data.labels import row_name
from jaxvol.data.names import printable
from jaxvol.data.notices import about_history
from jaxvol.data.tables import TableLike
from jaxvol.data.units import not_decimal
from jaxvol.engine.inputs import say
from jaxvol.errors import InputError, name_some
from jaxvol.limits import checked_paths

METHODS = ("historical", "normal", "t")
_FEWEST_IN_TAIL = 3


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

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> risk = jv.risk(jv.fit(jv.GARCH(), returns), {"S01": 1e6, "S03": -4e5})
    >>> risk.contributions.shape
    (2, 2)
    """
    if not isinstance(fit, Fit):
        raise InputError(f"risk needs the result of jv.fit; got {type(fit).__name__}")
    days = check_settings(horizons, level, es_level, method, paths)
    if nu is not None and not (method == "t" and isinstance(nu, int | float) and 2 < nu < np.inf):
        raise InputError(f"nu is for method='t', and must be above 2; got {nu!r}")
    variance_target(fit.model)
    if method != "historical":
        check_covariances(fit.model)
    values, notes = _market_values(positions, fit.assets)
    check_scenarios(fit.model, days, paths, values, len(values))
    held = fit.returns.loc[:, values != 0]
    _check_units(held)

    forecast = fit._from_tomorrow(days[-1], paths, seed, x_mean=x_mean, x_variance=x_variance)
    book = forecast._book(values)
    if method == "historical":
        outcomes = book.historical(days, paths, True, np.expm1, forecast._ahead)
    else:
        nu = book.degrees_of_freedom() if method == "t" and nu is None else nu
        outcomes = {
            h: book.elliptical(mean, covariance, h, paths, nu, np.expm1)
            for h, mean, covariance in zip(days, *forecast._sums(days), strict=True)
        }
    notes += [*book.notes, *_about_dates(forecast, book), *_about_tails(outcomes, level, es_level)]
    notes += about_history(held.drop(columns=list(book.stand_ins)))
    say(notes)
    settings = {"method": method, "level": float(level), "es_level": float(es_level)}
    settings["seed"] = int(seed)
    settings |= {"nu": float(nu)} if nu else {}
    return Risk(fit, book, outcomes, settings, notes, getattr(positions, "attrs", None))


def check_settings(
    horizons: Any, level: float, es_level: float, method: str, paths: int
) -> tuple[int, ...]:
    """Gives the horizons in order."""
    tail_level(level)
    probability("es_level (the tail's share: 0.025 for 97.5%)", es_level, 0.5)
    one_of("method", method, METHODS)
    checked_paths(paths, 100)
    return sorted_horizons(horizons)


def _market_values(positions: Any, assets: pd.Index) -> tuple[np.ndarray, list[str]]:
    notes = []
    if isinstance(positions, pd.DataFrame) and positions.shape[1] == 1:
        positions = positions.iloc[:, 0]
    if isinstance(positions, pd.Series) and positions.index.has_duplicates:
        repeated = positions.index[positions.index.duplicated()].unique()
        notes.append(f"repeated positions were added up: {name_some(map(printable, repeated))}")
        positions = positions.groupby(level=0, sort=False).agg(lambda x: x.sum(skipna=False))
    values = portfolio_weights(positions, assets, "positions")
    if not values.any():
        raise InputError("positions holds nothing: every market value is 0")
    return values, notes


def _check_units(returns: pd.DataFrame) -> None:
    if returns.isna().all(axis=None):
        raise InputError(
            f"the fit has no returns of {name_some(map(printable, returns.columns))}, and a "
            "position is revalued by its returns"
        )
    if assets := not_decimal(returns):
        raise InputError(
            f"the returns of {name_some(map(printable, assets))} look like per cent; positions are "
            "revalued by exp(r) - 1, so fit decimal log returns, as jv.log_returns gives them"
        )


def _about_dates(forecast: Forecast, book: Book) -> list[str]:
    last = forecast.as_of.dropna()
    held = forecast.as_of.iloc[book.held].dropna()
    places = [
        f"{printable(asset)} ({row_name(date).partition(' ')[2]})"
        for asset, date in held.items()
        if date != last.max()
    ]
    if not places:
        return []
    return [
        f"the last price is older than the data's last row, and any move since is not counted: "
        f"{name_some(places, 20)}"
    ]


def _about_tails(outcomes: Mapping[int, Outcomes], level: float, es_level: float) -> list[str]:
    count, thinnest = min(len(x.gains) for x in outcomes.values()), min(level, es_level)
    if count * thinnest >= _FEWEST_IN_TAIL - 0.5:
        return []
    return [
        f"{count} scenarios leave under {_FEWEST_IN_TAIL} in a tail of {100 * thinnest:g}%, so the "
        "figures are rough and may be too low"
    ]
