"""The volatility of a book's own past profit, and its record beside the assets' volatilities."""

import functools
from collections.abc import Iterator

import numpy as np

from jaxvol.evaluation.scenarios import LARGEST_FEEDBACK

# The book's variance is a weighted mean of its squared profits: their mean over all dates, and a
# fast and a slow exponential average.
_STEADY, _FAST, _SLOW = 0.12, 0.45, 0.43
_FAST_DECAY, _SLOW_DECAY = 0.82, 0.97
_LARGEST_PROFIT = 5.0
"""In multiples of the 95th percentile of their sizes, so that a bad price fades quickly."""
_LARGEST_LEVERAGE, _LEVERAGE_RIDGE = 0.5, 4.0
_LARGEST_SQUARE = 50

_WEIGHTS = np.linspace(0, 1, 11)
_DEGREES = 5
RECORD_DATES = 500
"""The filters are judged on so many of the latest dates."""
_EVIDENCE = 0.1
"""What a date's log-likelihood counts for. Neither filter is the truth, and a mix is safer."""
_STRETCH = 1.2
"""A mean over the weights never reaches 1, and a little of the wrong filter spoils a hedge."""
_LARGEST_RESIDUAL = 10.0
_BLOCK = 32


def _averages(values: np.ndarray, decay: float, start: float) -> np.ndarray:
    """The exponential average before each value, and after the last.

    Two small matrix products take the place of a loop, and of importing `scipy.signal`.
    """
    blocks = np.zeros((len(values) // _BLOCK + 1, _BLOCK))
    blocks.ravel()[: len(values)] = (1 - decay) * (values - start)
    powers = _lagged(decay, _BLOCK, _BLOCK + 1)
    within = blocks @ powers
    heads = within[:, -1] @ _lagged(decay**_BLOCK, len(blocks), len(blocks))
    return start + (within[:, :-1] + heads[:, None] * powers[0, 1:]).ravel()[: len(values) + 1]


@functools.lru_cache(maxsize=16)
def _lagged(decay: float, rows: int, columns: int) -> np.ndarray:
    lags = np.arange(columns) - np.arange(rows)[:, None] - 1
    return np.where(lags >= 0, decay ** np.maximum(lags, 0), 0)


class BookFilter:
    """`past` is the volatility that was expected of each of the `profits`, and `next` tomorrow's.

    Losses raise it more than gains do, or less, as far as the book's past shows.
    """

    def __init__(self, profits: np.ndarray, gross: float) -> None:
        rank = int(0.95 * len(profits))
        largest = _LARGEST_PROFIT * np.partition(np.abs(profits), rank)[rank] or np.inf
        profits = np.clip(profits, -largest, largest)
        squares = profits * profits
        usual = squares.mean()
        # The floor keeps the rounding errors of a perfect hedge from passing for volatility.
        self._steady = _STEADY * usual + (1e-12 * gross) ** 2
        fast, slow = (_averages(squares, x, usual) for x in (_FAST_DECAY, _SLOW_DECAY))
        falls = _averages(profits.mean() - profits, _FAST_DECAY, 0)
        even = self._scale(fast, slow, falls, 0)[:-1]
        x, y = falls[:-1] / even, np.abs(profits) / even
        leverage = x @ (y / (y.mean() or 1) - 1) / (x @ x + _LEVERAGE_RIDGE)
        self._leverage = min(max(leverage, -_LARGEST_LEVERAGE), _LARGEST_LEVERAGE)
        scale = self._scale(fast, slow, falls, self._leverage)
        self._unit = np.sqrt(np.mean(np.minimum(squares / scale[:-1] ** 2, _LARGEST_SQUARE))) or 1.0
        self._state = fast[-1], slow[-1], falls[-1]
        self.past, self.next = self._unit * scale[:-1], self._unit * scale[-1]

    def _scale(
        self, fast: np.ndarray, slow: np.ndarray, falls: np.ndarray, leverage: float
    ) -> np.ndarray:
        even = np.sqrt(self._steady + _FAST * fast + _SLOW * slow)
        return np.maximum(even + leverage * falls, even / 2)

    def along(self, shocks: np.ndarray) -> Iterator[np.ndarray]:
        """Each day's volatility on paths of (days, paths) standardised shocks.

        The part of a shock that is too large to feed back keeps the first day's volatility.
        """
        (fast, slow, falls), volatility = self._state, np.full(shocks.shape[1], self.next)
        for shock in shocks:
            kept = bounded_share(shock)
            yield self.next + kept * (volatility - self.next)
            profit = volatility * kept * shock
            fast = _FAST_DECAY * fast + (1 - _FAST_DECAY) * profit**2
            slow = _SLOW_DECAY * slow + (1 - _SLOW_DECAY) * profit**2
            falls = _FAST_DECAY * falls - (1 - _FAST_DECAY) * profit
            volatility = self._unit * self._scale(fast, slow, falls, self._leverage)


def bounded_share(shocks: np.ndarray) -> np.ndarray:
    """The share of each shock that is fed back."""
    return LARGEST_FEEDBACK / np.maximum(np.abs(shocks), LARGEST_FEEDBACK)


def volatility_by_assets(exposures: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """What filtering each asset says of the book on each date, from (dates, assets) tables."""
    z = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    variance = np.einsum("ij,ij->i", exposures @ (z.T @ z / len(z)), exposures)
    return np.sqrt(np.maximum(variance, 0))


def book_weight(profits: np.ndarray, by_assets: np.ndarray, by_book: np.ndarray) -> float:
    """The mean of the weights from 0 to 1, each counted by how well its mix forecast profits."""
    mixes = by_assets + _WEIGHTS[:, None] * (by_book - by_assets)
    mixes = np.maximum(mixes, 1e-3 * by_book)
    misses = (_DEGREES + 1) / 2 * np.log1p((profits / mixes) ** 2 / (_DEGREES - 2))
    losses = np.sum(np.log(mixes) + misses, axis=1)
    chances = np.exp(_EVIDENCE * (losses.min() - losses))
    return min(max(0.5 + _STRETCH * float(chances @ _WEIGHTS / chances.sum() - 0.5), 0.0), 1.0)
