"""The flags that shape a book's scenarios, alike in the nightly job and in its backtest."""

import dataclasses
import re
from collections.abc import Hashable
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxvol.cli.options import Flags
from jaxvol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


class Filter(StrEnum):
    auto = "auto"
    assets = "assets"
    book = "book"


@dataclasses.dataclass(frozen=True)
class ScenarioFlags(Flags):
    filter: Annotated[
        Filter | None,
        typer.Option(
            help="Scale past days by each asset's volatility, by the book's, or by a mix that "
            "suits the book (auto, the default)."
        ),
    ] = None
    proxy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NEW=OLD", help="Fill a late listing's history from this asset. Repeatable."
        ),
    ] = None
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="TICKER:DATE", help="Leave out a bad return. Repeatable."),
    ] = None

    def keywords(self, assets: "pd.Index") -> dict[str, Any]:
        """Those of `jv.risk` that were given, in a form that JSON keeps."""
        proxies: dict[Hashable, Hashable] = {}
        for text in self.proxy or ():
            new, old = _proxy(text, assets)
            if proxies.setdefault(new, old) != old:
                raise InputError(f"--proxy gives {new} both {proxies[new]} and {old}; keep one")
        exclude = []
        for text in self.exclude or ():
            ticker, _, date = text.rpartition(":")
            if not ticker:
                raise InputError(f"--exclude takes TICKER:DATE, as in KO:2020-03-16; got {text!r}")
            exclude.append((_asset("--exclude", ticker, assets), _date("--exclude", date)))
        found = {"filter": self.filter and str(self.filter), "proxies": proxies, "exclude": exclude}
        return {name: value for name, value in found.items() if value}


def _proxy(text: str, assets: "pd.Index") -> tuple[Hashable, Hashable]:
    """A ticker may hold an equals sign itself, as GC=F does."""
    from jaxvol.data.holdings.tickers import Tickers

    cuts = [(text[:i], text[i + 1 :]) for i, letter in enumerate(text) if letter == "="]
    if not cuts:
        raise InputError(f"--proxy takes NEW=OLD, as in GEHC=GE; got {text!r}")
    tickers = Tickers(assets)
    new, old = max(cuts, key=lambda names: sum(map(tickers.knows, names)))
    return _asset("--proxy", new, assets), _asset("--proxy", old, assets)


def _asset(flag: str, ticker: str, assets: "pd.Index") -> Hashable:
    from jaxvol.data.holdings.tickers import Tickers

    tickers = Tickers(assets)
    if len(found := tickers.matches(ticker)) != 1:
        raise InputError(f"{flag}: there are no prices for {ticker!r}{tickers.suggestion(ticker)}")
    return found[0]


def _date(flag: str, text: str) -> str:
    """Year first, since 01/02/2024 has two readings."""
    if not re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
        raise InputError(f"{flag} takes dates such as 2020-03-16; got {text!r}")
    return text


def period(text: str) -> tuple[str, str]:
    """The start and the end of `--stress`."""
    start, colon, end = text.partition(":")
    return _date("--stress", start), _date("--stress", end if colon else start)
