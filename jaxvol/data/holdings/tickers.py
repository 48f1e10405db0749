"""Match the tickers in a file of positions to the assets of a table of prices."""

import difflib
import functools
import re
from collections.abc import Hashable, Iterable

from jaxvol.data.holdings.currencies import of_exchange

_US_VENUE = re.compile(r"^(nasdaq|nyse|nysearca|amex):|:(xnas|xnys|xase|arcx)$| u[snwq]$", re.I)


def loosely(name: object) -> str:
    """Vendors differ in case and in the mark before a share class, and spreadsheets drop zeros."""
    text = re.sub(r"(\s[a-z]{2})?\sequity$", "", str(name).strip().casefold())
    return re.sub(r"[\s./_-]+", "-", re.sub(r"^0+(?=\d)", "", text))


def _unmarked(name: str) -> str:
    """Without a US exchange's name, or the mark before a share class."""
    bare = _US_VENUE.sub("", name)
    return loosely(bare) if of_exchange(bare) else re.sub(r"-(?=[a-z]$)", "", loosely(bare))


class Tickers:
    """Without `assets`, no ticker is known and each stands for itself."""

    def __init__(self, assets: Iterable[Hashable] | None) -> None:
        self.given = assets is not None
        self._exact = {str(asset): asset for asset in (() if assets is None else assets)}
        self._loose: dict[str, list[Hashable]] = {}
        self._unmarked: dict[str, list[Hashable]] = {}
        for name, asset in self._exact.items():
            self._loose.setdefault(loosely(name), []).append(asset)
            self._unmarked.setdefault(_unmarked(name), []).append(asset)
        self.matches = functools.cache(self._matches)

    def _matches(self, ticker: str) -> list[Hashable]:
        for spelling in (ticker, ticker.upper()):
            if spelling in self._exact:
                return [self._exact[spelling]]
        return self._loose.get(loosely(ticker)) or self._unmarked.get(_unmarked(ticker), [])

    def knows(self, ticker: str) -> bool:
        return bool(ticker and self.matches(ticker))

    def is_far_match(self, ticker: str) -> bool:
        """Whether the match may be another firm, as ABCB may be for ABC-B."""
        return self.knows(ticker) and loosely(ticker) not in self._loose

    def suggestion(self, ticker: str) -> str:
        near = self.matches(ticker) or difflib.get_close_matches(
            ticker.upper(), self._exact, 1, 0.7
        )
        return f" (is it {' or '.join(map(str, near))}?)" if near else ""
