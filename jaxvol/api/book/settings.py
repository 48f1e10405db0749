"""The settings that `jv.risk` and `Backtest.book_risk` share, and the calculation they name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.arguments import sorted_horizons
from jaxvol.api.book.market import Market
from jaxvol.api.book.scenarios import Book, Outcomes
from jaxvol.api.portfolio import check_covariances, variance_target
from jaxvol.checks import one_of, probability, tail_level, whole_number
from jaxvol.core.model import Model
from jaxvol.data.names import printable
from jaxvol.errors import InputError, name_some
from jaxvol.limits import checked_paths

METHODS = ("historical", "normal", "t")
FILTERS = ("auto", "assets", "book")
_FEWEST_IN_TAIL = 3


def check_settings(
    horizons: Any, level: float, es_level: float, method: str, paths: int, filter: str = "auto"
) -> tuple[int, ...]:
    """Gives the horizons in order."""
    tail_level(level)
    probability("es_level (the tail's share: 0.025 for 97.5%)", es_level, 0.5)
    one_of("method", method, METHODS)
    checked_paths(paths, 100)
    if one_of("filter", filter, FILTERS) != "auto" and method != "historical":
        raise InputError(f"filter={filter!r} is for method='historical'; got method={method!r}")
    return sorted_horizons(horizons)


@dataclass(frozen=True)
class Settings:
    horizons: tuple[int, ...]
    level: float
    es_level: float
    method: str
    seed: int
    paths: int
    nu: float | None
    filter: str
    proxies: Mapping[int, int]
    """By column."""

    @classmethod
    def checked(
        cls,
        model: Model,
        assets: pd.Index,
        horizons: Any,
        level: float,
        es_level: float,
        method: str,
        seed: int,
        paths: int,
        nu: float | None,
        filter: str,
        proxies: Any,
    ) -> "Settings":
        days = check_settings(horizons, level, es_level, method, paths, filter)
        if nu is not None and not (
            method == "t" and isinstance(nu, int | float) and 2 < nu < np.inf
        ):
            raise InputError(f"nu is for method='t', and must be above 2; got {nu!r}")
        variance_target(model)
        if method != "historical":
            check_covariances(model)
        seed, columns = whole_number("seed", seed, 0), _proxy_columns(proxies, assets)
        return cls(days, float(level), float(es_level), method, seed, paths, nu, filter, columns)

    def measure(
        self, market: Market, values: np.ndarray
    ) -> tuple[Book, dict[int, Outcomes], float | None]:
        """The book, its scenarios by horizon, and for "t" the degrees of freedom."""
        is_historical = self.method == "historical"
        filter = self.filter if is_historical else "assets"
        book = Book(market, values, self.seed, filter=filter, proxies=self.proxies)
        if is_historical:
            return book, book.historical(self.horizons, self.paths), None
        nu = book.degrees_of_freedom() if self.method == "t" and self.nu is None else self.nu
        moments = market.sums(self.horizons, self.paths, self.seed)
        outcomes = {
            h: book.elliptical(mean, covariance, h, self.paths, nu)
            for h, mean, covariance in zip(self.horizons, *moments, strict=True)
        }
        return book, outcomes, nu

    def about_tails(self, count: int) -> list[str]:
        """Of figures that rest on so many scenarios, or on paths through so many dates."""
        thinnest = min(self.level, self.es_level)
        if count * thinnest >= _FEWEST_IN_TAIL - 0.5:
            return []
        return [
            f"{count} scenarios leave under {_FEWEST_IN_TAIL} in a tail of {100 * thinnest:g}%, so "
            "the figures are rough and may be too low"
        ]


def as_dict(given: Any, what: str, example: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must be a dict or Series, such as {example}; got {given!r}")
    found: dict[Any, Any] = {}
    for asset, value in given.items():
        if not pd.api.types.is_hashable(value):
            raise InputError(f"{what} must give {printable(asset)} one name; got {value!r}")
        if not pd.isna(value) and found.setdefault(asset, value) != value:
            raise InputError(f"{what} gives {printable(asset)} both {found[asset]} and {value}")
    return found


def _proxy_columns(proxies: Any, assets: pd.Index) -> dict[int, int]:
    pairs = {} if proxies is None else as_dict(proxies, "proxies", "{'NEW': 'OLD'}")
    if unknown := [x for pair in pairs.items() for x in pair if x not in assets]:
        raise InputError(
            f"proxies names assets that are not in the data: {name_some(map(printable, unknown))}"
        )
    if chained := [x for x in pairs.values() if x in pairs]:
        raise InputError(
            f"{printable(chained[0])} has a proxy, so it cannot be one; name one with a history"
        )
    return {assets.get_loc(new): assets.get_loc(old) for new, old in pairs.items()}
