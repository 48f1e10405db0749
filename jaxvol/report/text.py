"""Numbers, dates and names as a reader wants them."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.names import printable

MISSING = "\N{EN DASH}"
_TARGETS = {"log_square": "log squared return", "log_realized": "log realized variance"}


def target_name(target: str) -> str:
    return _TARGETS.get(target, target)


def loss_name(loss: str) -> str:
    """The short words in the names of losses are acronyms: 'scaled MAFE'."""
    return " ".join(word.upper() if len(word) <= 5 else word for word in loss.split("_"))


def label(value: Any) -> str:
    """A date without its midnight, and anything else as it prints."""
    if isinstance(value, datetime.datetime):
        return f"{value:%Y-%m-%d}" if value.time() == datetime.time() else f"{value:%Y-%m-%d %H:%M}"
    return printable(value)


def span(first: Any, last: Any) -> str:
    return " to ".join(dict.fromkeys(map(label, (first, last))))


def number(value: float, digits: int = 5) -> str:
    # Trailing zeros stay, so that the digits of a column line up.
    return MISSING if pd.isna(value) else f"{value:#.{digits}g}".rstrip(".")


def money_for(total: float) -> Callable[[float], str]:
    """How to write the amounts of a book of this size: whole, unless the book is small."""
    decimals = int(np.clip(5 - np.floor(np.log10(total)), 0, 8))
    decimals = 2 if decimals == 1 else decimals
    return lambda value: f"{value:z,.{decimals}f}"


def without_repeats(ranking: pd.DataFrame) -> pd.DataFrame:
    """One row for the models of a ranking that have the same forecasts: that of the first."""
    return ranking.drop([name for others in ranking.attrs["same"].values() for name in others])


def merged(ranking: pd.DataFrame) -> pd.DataFrame:
    """The same, with the row labelled 'garch = dcc'."""
    names = {k: " = ".join([k, *others]) for k, others in ranking.attrs["same"].items()}
    return without_repeats(ranking).rename(index=names)


def specification(model: object, most: int = 400) -> str:
    """A model's constructor on one line."""
    line = " ".join(repr(model).split()).replace("( ", "(").replace(" )", ")")
    return line if len(line) <= most else line[:most] + "..."


def percent(share: float, decimals: int = 0) -> str:
    return MISSING if pd.isna(share) else f"{share:.{decimals}%}"


def pvalue(value: float) -> str:
    return MISSING if np.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


def listed(names: Iterable[Any], most: int = 8) -> str:
    """'a, b and c', or 'a, b and 40 more'."""
    texts = [printable(name) for name in names]
    if len(texts) > most + 1:
        texts[most:] = [f"{len(texts) - most:,} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def settings(given: Mapping[str, Any]) -> str:
    """'filter book; proxies NEW by OLD; exclude KO on 2020-03-16'."""

    def spelled(name: str, value: Any) -> str:
        if name == "proxies":
            return listed(f"{asset} by {proxy}" for asset, proxy in value.items())
        if name == "exclude":
            return listed(f"{asset} on {label(date)}" for asset, date in value)
        return label(value)

    return "; ".join(f"{name} {spelled(name, x)}" for name, x in given.items() if x or x == 0)
