"""Four markets round the clock. All windows hold 193 to 256 days, to share one compiled solver."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv

HOURS = {
    "Tokyo": ("Asia/Tokyo", "09:00", "15:00"),
    "Riyadh": ("Asia/Riyadh", "10:00", "15:00"),
    "London": ("Europe/London", "08:00", "16:30"),
    "NewYork": ("America/New_York", "09:30", "16:00"),
}
LINKS = {
    ("NewYork", "Tokyo", 1): 0.8,
    ("Tokyo", "London", 1): -0.7,
    ("London", "Riyadh", 2): 0.6,
}
WINDOW = 240


def stamp(market, date, side):
    zone, opens, closes = HOURS[market]
    return pd.Timestamp(f"{date:%Y-%m-%d} {opens if side == 'open' else closes}", tz=zone)


def simulate():
    """Sessions in the order of their closes, with holidays, and Riyadh from Sunday to Thursday."""
    rng = np.random.default_rng(1)
    sessions = []
    for market in HOURS:
        week = "Sun Mon Tue Wed Thu" if market == "Riyadh" else "Mon Tue Wed Thu Fri"
        days = pd.bdate_range("2018-03-12", "2019-04-05", freq="C", weekmask=week)
        sessions += [(stamp(market, d, "close"), market, d) for d in days if rng.random() > 0.04]
    past, variance = {market: [] for market in HOURS}, dict.fromkeys(HOURS, 1.0)
    returns = {market: {} for market in HOURS}
    for close, market, date in sorted(sessions):
        z, opened = 0.8 * rng.standard_t(8), stamp(market, date, "open")
        for (source, target, lag), weight in LINKS.items():
            known = [value for time, value in past[source][-6:] if time < opened]
            z += weight * known[-lag] if target == market and len(known) >= lag else 0
        past[market].append((close, z))
        returns[market][date] = 0.01 * z * variance[market] ** 0.5
        variance[market] = 0.1 + (0.08 * z * z + 0.8) * variance[market]
    return pd.DataFrame(returns).sort_index()


@pytest.fixture(scope="session")
def world():
    returns = simulate()
    models = {"nar": jv.NARGARCH(HOURS), "var": jv.VARGARCH(), "own": jv.ARMAGARCH()}
    return SimpleNamespace(
        hours=HOURS,
        links=LINKS,
        window=WINDOW,
        stamp=stamp,
        returns=returns,
        model=models["nar"],
        early=returns.loc[:"2019-02-20"],
        fit=jv.fit(models["nar"], returns.loc[:"2019-02-20"]),
        run=jv.backtest(models, returns, window=WINDOW),
    )
