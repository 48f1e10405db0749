"""NAR-GARCH with its clock. It lives on the host side because market hours need pandas."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxvol.core.capabilities import Clocked
from jaxvol.core.panel import Panel, Schedule
from jaxvol.core.params import Params
from jaxvol.data.hours import Hours, coming_sessions, session_times, utc_moment
from jaxvol.errors import InputError, name_some, warn
from jaxvol.models.nar.host import Timetable
from jaxvol.models.nar.network import NetworkAutoregression
from jaxvol.models.nar.two_stage import MarginLike

_STAMP = "datetime64[us]"
_LONG_WEEKEND = pd.Timedelta(days=5)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PanelAsOf(Panel):
    as_of: pd.Timestamp
    trading_days: pd.DataFrame
    """The returns before the later ones were hidden."""


class NARGARCH(Clocked, NetworkAutoregression):
    """Forecasts a market's return at its opening, from the markets that have closed since.

    After Huang, Chiang and Lin (2021). With m, sigma and z = (r - m) / sigma from `ARMAGARCH`,

        E r_j = m_j + sigma_j sum_k network_k sum_h c[k,j,h] z_h(lag k) / sum_h |c[k,j,h]|,

    where lag k of market h is its k-th latest session that closed before j opened, and c is the
    sign of a link that passes two tests. `jv.nar` has the networks, the tests and the scores, and
    the `schedule` with which `jv.solve`, `loss` and `simulate` work on arrays.

    The estimates are step 1's, then `network` and any `x_mean`. The status is step 1's, and the
    likelihood is that of step 1's distribution at the final means. The targets are "mean" and
    "residual_variance", which is sigma². `simulate` scales each market's own noise down by what its
    links explain, so that z keeps a variance of 1.

    Args:
        hours: Maps a column to `("Asia/Tokyo", "09:00", "15:00")`, or to an index symbol or an
            exchange's code with the same hours. Well-known index symbols need no entry. Presets
            close 15 minutes after trading ends, for the auction, and hours that you give are used
            exactly. After a market's last value its exchange's calendar, or else its usual
            weekdays, say when it trades. A name that matches no column draws a warning.
        lags: How many sessions of each other market are used.
        size: The significance level of both tests.
        quantile: The correlation test uses the days on which the target's return lies outside its
            `quantile` and 1 - `quantile` quantiles.
        covariates: Add the covariates given as `x_mean`, whose row t is known when the market
            opens, to the sum that sigma multiplies.
    """

    hours: tuple[tuple[Any, Any], ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        hours: Hours | None = None,
        lags: int = 2,
        size: float = 0.05,
        quantile: float = 0.2,
        *,
        margin: MarginLike = None,
        criterion: str = "aic",
        covariates: bool = False,
    ) -> None:
        self.margin, self.criterion, self.covariates = margin, criterion, covariates
        self.hours, self.lags, self.size, self.quantile = _frozen(hours), lags, size, quantile

    def for_kernels(self) -> "NARGARCH":
        return dataclasses.replace(self, hours=())

    def notices(self, params: Params, panel: Panel) -> list[str]:
        # Not an error, so that one mapping serves as markets come and go.
        unused = [label for label, _ in self.hours if label not in panel.assets]
        return [f"no column has these names in hours=: {name_some(unused)}"] if unused else []

    def _sessions(self, panel: Panel) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The returns as a table, and the UTC open and close of each cell."""
        if panel.dates.dtype.kind != "M":
            raise InputError(
                "NARGARCH works in clock time, so the returns need dates as their index (a "
                "DatetimeIndex of each market's local trading days)"
            )
        table = pd.DataFrame(
            panel.returns,
            pd.DatetimeIndex(panel.dates),
            pd.Index(panel.assets, tupleize_cols=False),
        )
        opens, closes = (
            np.stack(
                [stamps.dt.tz_localize(None).to_numpy(_STAMP) for _, stamps in side.items()], 1
            )
            for side in session_times(table, dict(self.hours))
        )
        return table, opens, closes

    def known_at(self, panel: Panel, time: Any) -> Panel:
        moment, (table, _, closes) = utc_moment(time), self._sessions(panel)
        known = closes < _stamp(moment)
        if not known.any():
            raise InputError(f"as_of={time!r} is before the first close in the data")
        if moment > (last := _last(closes)) + _LONG_WEEKEND:
            warn(
                f"as_of is {(moment - last).days} days after the last close in the data, {last}; "
                "the forecast takes every market to have been shut since"
            )
        hidden = panel.replace(returns=np.where(known, panel.returns, np.nan))
        return _PanelAsOf(**vars(hidden), as_of=moment, trading_days=table)

    def next_sessions(self, panel: Panel) -> tuple[pd.DataFrame, np.ndarray]:
        """The session that is forecast for each market, and `Timetable.pending`.

        It is the first to open at or after `as_of`, or else the first to close after the data end.
        """
        table, _, closes = self._sessions(panel)
        as_of, days = (
            (panel.as_of, panel.trading_days) if isinstance(panel, _PanelAsOf) else (None, table)
        )
        moment = _last(closes) + pd.Timedelta(microseconds=1) if as_of is None else as_of
        coming = coming_sessions(days, moment, dict(self.hours))
        firsts = [x[:1] if as_of is None else x[x["open"] >= as_of][:1] for x in coming.values()]
        sessions = pd.concat(firsts).set_axis(table.columns)[["date", "open", "close"]]
        pending = [x["close"].searchsorted(sessions["open"]) for x in coming.values()]
        return sessions, np.stack(pending, axis=1)

    def delays(self, panel: Panel) -> np.ndarray:
        """The schedule of `arrays`. It is 1 on the days when the target is shut."""
        _, opens, closes = self._sessions(panel)
        traded = ~np.isnan(panel.returns)
        found = np.ones((*traded.shape, traded.shape[1]), np.int32)
        rows, targets = np.nonzero(traded)
        for h, days in enumerate(traded.T):
            counts = np.searchsorted(closes[days, h], opens[traded])
            found[rows, targets, h] = rows - np.append(-1, np.flatnonzero(days))[counts]
        return found

    def timetable(self, panel: Panel, schedule: Schedule) -> Timetable:
        _, opens, closes = self._sessions(panel)
        traded, markets = ~np.isnan(panel.returns), range(len(panel.assets))
        if schedule.window is None:
            sessions, pending = self.next_sessions(panel)
            following = [_stamp(time) for time in sessions["open"]]
        else:  # A backtest forecasts no session beyond its data.
            pending = np.zeros((len(markets), len(markets)), int)
            following = [_stamp(_last(closes))] * len(markets)
        return Timetable(
            [np.append(opens[traded[:, j], j], following[j]) for j in markets],
            [closes[traded[:, j], j] for j in markets],
            pending,
        )


def _stamp(time: pd.Timestamp) -> np.datetime64:
    return time.tz_localize(None).to_datetime64().astype(_STAMP)


def _last(closes: np.ndarray) -> pd.Timestamp:
    if np.isnat(closes).all():
        raise InputError("the returns hold no value")
    return pd.Timestamp(closes[~np.isnat(closes)].max(), tz="UTC")


def _frozen(hours: Any) -> tuple[tuple[Any, Any], ...]:
    """Pairs, as a saved model holds them, in an order that makes equal hours equal."""
    is_pairs = isinstance(hours, tuple) and all(isinstance(x, tuple) and len(x) == 2 for x in hours)
    if not (hours is None or is_pairs or isinstance(hours, Mapping)):
        raise InputError(
            'hours must map each column to its hours, as in {"N225": ("Asia/Tokyo", "09:00", '
            f'"15:00")}}; got {hours!r}'
        )
    entries = {
        label: tuple(map(str, entry)) if isinstance(entry, tuple | list) else str(entry)
        for label, entry in dict(hours or {}).items()
    }
    return tuple(sorted(entries.items(), key=repr))
