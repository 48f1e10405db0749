"""What a call says of data that would change its answer. Each function gives lines of a warning."""

import warnings

import numpy as np
import pandas as pd

from jaxvol.data import quality
from jaxvol.data.labels import row_name
from jaxvol.data.returns import LEVELS_ADVICE, is_dummy, is_smooth, looks_like_prices
from jaxvol.errors import name_some

_HEADINGS = {
    "split": "the returns may hold an unadjusted split",
    "jump": "the returns hold a jump that sways the fit",
    "units": "the returns seem to change their units",
    "stale": "the prices behind the returns are stale",
}
_MOST_DETAILS = 5
_HISTORY = 250  # The rows against which new ones are judged.
_BLOCK = 20
# What realized= may hold by mistake: the power that gives a variance, and that variance's factor.
_MISTAKES = {
    "per cent squared beside decimal returns": (1, 1e4),
    "decimals beside returns in per cent": (1, 1e-4),
    "yearly variances": (1, 252),
    "yearly variances in per cent squared": (1, 252e4),
    "yearly decimals beside returns in per cent": (1, 252e-4),
    "volatilities": (2, 1),
    "volatilities in per cent": (2, 1e4),
    "decimal volatilities beside returns in per cent": (2, 1e-4),
    "yearly volatilities": (2, 252),
    "yearly volatilities in per cent": (2, 252e4),
}


def _listed(details: list[tuple[object, str]]) -> str:
    """The first few assets with their details, and more by name alone."""
    texts = [f"{asset} ({text})" for asset, text in details[:_MOST_DETAILS]]
    told = {asset for asset, _ in details[:_MOST_DETAILS]}
    others = dict.fromkeys(asset for asset, _ in details if asset not in told)
    return name_some([*texts, *others], 4 * _MOST_DETAILS)


def about_sample(returns: pd.DataFrame, realized: np.ndarray | None, kind: str) -> list[str]:
    """For the data of a fit or a backtest."""
    lines, others, index = [], [], returns.index
    # Years and a spreadsheet's day numbers look like the row numbers of a reversed table.
    counted = index.dtype.kind in "iuf" and not isinstance(index, pd.RangeIndex)
    if counted and index.is_monotonic_decreasing and index[0] > index[-1] >= 1600:
        lines.append(
            f"the rows count down from {index[0]} and were taken in that order; if those are "
            "dates, sort them"
        )
    for complaint, assets in _not_returns(returns).items():
        lines += [f"the returns of {name_some(assets)} {complaint}"] if assets else []
        others += assets
    if others:
        kept = ~returns.columns.isin(others)
        returns, realized = returns.loc[:, kept], None if realized is None else realized[:, kept]
    lines += about_returns(returns, 0, kind)
    if realized is None:
        return lines
    flat = np.fmax.reduce(realized, axis=0) == np.fmin.reduce(realized, axis=0)
    if len(assets := list(returns.columns[flat & (np.isfinite(realized).sum(axis=0) >= _BLOCK)])):
        lines.append(f"the realized variance of {name_some(assets)} is constant")
    return lines + _about_realized(returns, realized)


def _not_returns(table: pd.DataFrame) -> dict[str, list]:
    values = table.to_numpy()
    prices = [asset for asset in looks_like_prices(table) if table[asset].nunique() > 1]
    signs = np.sign(values[-2 * _HISTORY :])
    # A level seldom changes its sign, which spares the returns a closer look.
    steady = (signs[1:] * signs[:-1] < 0).sum(axis=0) <= 0.25 * (np.abs(signs) > 0).sum(axis=0)
    levels, positive = [], []
    for k in np.flatnonzero(steady):
        asset, column = table.columns[k], values[:, k]
        if asset in prices or is_dummy(column):
            continue
        if not (column < 0).any() and len(np.unique(column[column > 0])) >= 50:
            positive.append(asset)
        elif is_smooth(column):
            levels.append(asset)
    return {
        "look like prices; jv.log_returns turns prices into returns": prices,
        f"look like levels; {LEVELS_ADVICE}": levels,
        "are never negative; are they gross returns, or variances meant for realized=?": positive,
    }


def about_returns(returns: pd.DataFrame, first: int, kind: str) -> list[str]:
    """Those of `jaxvol inspect`'s findings that are grave, in the rows from `first` on.

    `kind` is as `kind_of_returns` gives it.
    """
    start = max(first - _HISTORY, 0)
    found: dict[str, list[tuple[object, str]]] = {name: [] for name in _HEADINGS}
    findings = quality.find_faults(returns.iloc[start:], kind, gaps=False)
    for finding in sorted(findings, key=lambda finding: -finding.row):
        if finding.grave and start + finding.row >= first:
            found[finding.kind].append((finding.asset, finding.text))
    return [f"{_HEADINGS[name]}: {_listed(details)}" for name, details in found.items() if details]


def about_history(returns: pd.DataFrame, kind: str = "log returns") -> list[str]:
    """For a figure that rests on old rows, whose faults were first named on some earlier day."""
    return [f"this rests on data in which {line}" for line in about_returns(returns, 0, kind)]


def _about_realized(returns: pd.DataFrame, realized: np.ndarray) -> list[str]:
    """Realized variance is a third to twice the squared return, according to what each covers."""
    found: dict[str, list[tuple[object, float]]] = {}
    for asset, own, measured in zip(returns.columns, returns.to_numpy().T, realized.T, strict=True):
        both = np.flatnonzero((measured > 0) & (np.abs(own) > 0))
        if len(both) < _BLOCK:
            continue
        blocks = both[len(both) % _BLOCK :].reshape(-1, _BLOCK)
        squares, measured = np.log((own[blocks] ** 2).mean(axis=1)), measured[blocks]
        logs = {power: np.log((measured**power).mean(axis=1)) for power in (1, 2)}
        gaps = {power: np.median(x - squares) for power, x in logs.items()}
        if np.log(1 / 10) < gaps[1] < np.log(5):
            if abs(gaps[2]) > np.log(4) or not _moves_half_as_much(logs[1], squares):
                continue
            guess = "volatilities"
        else:
            misses = {name: abs(gaps[p] - np.log(x)) for name, (p, x) in _MISTAKES.items()}
            guess = min(misses, key=misses.__getitem__)
            guess = guess if misses[guess] < np.log(4) else "other units"
        found.setdefault(guess, []).append((asset, gaps[1]))
    if not found:
        return []
    guess = max(found, key=lambda name: len(found[name]))
    factor = float(f"{np.exp(np.median([gap for _, gap in found[guess]])):.2g}")
    assets = [asset for group in found.values() for asset, _ in group]
    return [
        f"realized is about {factor:,.12g} times the squared returns for {name_some(assets)}, and "
        f"looks like {guess}; it must be one row's variance, in the returns' units squared"
    ]


def _moves_half_as_much(measured: np.ndarray, squares: np.ndarray) -> bool:
    """In per cent a volatility is as large as a variance, but its log moves half as far."""
    # Chance alone spreads the log of a block's mean square by 0.3 to 0.5.
    if len(squares) < 10 or squares.std() < 0.6 or measured.std() == 0:
        return False
    slope, constant = np.polyfit(measured, squares, 1)
    error = (squares - constant - slope * measured).std() / measured.std() / len(squares) ** 0.5
    return bool(slope > max(1.6, 1 + 3 * error))


def about_new_scale(
    table: pd.DataFrame, first: int, what: str, power: int = 1, pooled: bool = True
) -> list[str]:
    """Whether the rows from `first` on are in the units of those before; a variance has power 2.

    With `pooled` the assets are also judged together, which can tell from a single row.
    """
    sizes = np.abs(table.to_numpy()[max(first - _HISTORY, 0) :]) ** (1 / power)
    sizes[sizes == 0] = np.nan
    count = len(table) - first
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty columns.
        usual, lately = (np.nanmedian(x, axis=0) for x in (sizes[:-count], sizes[:-count][-10:]))
    # In a crash the last days set the scale.
    ratios = sizes[-count:] / np.where(sizes[-count:] > usual, np.fmax(usual, lately), usual)
    factors = {asset: _odd_factor(x) for asset, x in zip(table.columns, ratios.T, strict=True)}
    if pooled and (factor := _odd_factor(ratios.ravel(), fewest=2)):
        factors = dict.fromkeys(table.columns[~np.isnan(ratios).all(axis=0)], factor)
    if odd := {asset: factor for asset, factor in factors.items() if factor}:
        size = float(f"{np.median(list(odd.values())) ** power:.2g}")
        when = row_name(quality.Calendar(table.index).labels[first])
        return [
            f"the new {what} of {name_some(odd)}, starting {when}, are about {size:,.12g} times "
            "the size of those before; are they prices, or in other units?"
        ]
    if what == "returns" and count >= 10:
        new = table.iloc[first:]
        if prices := [x for x in looks_like_prices(new) if (new[x].dropna() > 0).all()]:
            return [f"the new returns of {name_some(prices)} look like prices"]
    return []


def _odd_factor(ratios: np.ndarray, fewest: int = 5) -> float:
    """The typical ratio to the usual size if no market explains it, and otherwise 0.

    A crash is up to 15 times the usual move. One tiny move is common.
    """
    ratios = np.sort(ratios[~np.isnan(ratios)])
    if (count := len(ratios)) == 0:
        return 0
    middle, upper = ratios[(count - 1) // 2], ratios[3 * count // 4]
    large = middle > (20 if count >= 5 else 30)
    small = count >= fewest and upper < (1 / 15 if count >= 5 else 1 / 30)
    return float(middle) if large or small else 0


def about_origins(observed: np.ndarray, index: pd.Index, assets: pd.Index) -> list[str]:
    """For a forecast: the assets whose data end early, or have a gap among their last rows."""
    calendar = quality.Calendar(index)
    ended, broken = [], []
    for asset, seen in zip(assets, observed.T, strict=True):
        if not len(rows := np.flatnonzero(seen)[-_HISTORY:]):
            continue
        recent = rows[-quality.RECENT_ROWS :]
        waits = np.diff(calendar.times[recent], append=calendar.times[-1])
        if waits.max() <= calendar.holiday or waits.max() <= (limit := calendar.longest_wait(rows)):
            continue
        at = np.flatnonzero(waits > limit)[-1]
        when = row_name(calendar.labels[recent[at]])
        if at == len(waits) - 1:
            ended.append((asset, f"last seen {when}"))
        else:
            broken.append((asset, f"{waits[at] - 1:.0f} {calendar.unit} after the value {when}"))
    lines = {
        "some forecasts are for days long past, as their data end early": ended,
        "some forecasts rest on data with a recent gap": broken,
    }
    return [f"{heading}: {_listed(details)}" for heading, details in lines.items() if details]
