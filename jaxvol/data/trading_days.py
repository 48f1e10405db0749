"""Which trading day each intraday price belongs to, and whether the days at the ends are whole.

Times are days on the index's own clock, counted from 1970-01-01.
"""

from typing import NamedTuple

import numpy as np

# Futures break for an hour or two a day, and no market's night is as short as three hours.
_LONGEST_LULL = 3 / 24
_QUARTERS = 96
_SATURDAY, _SUNDAY = 2, 3  # 1970-01-01 was a Thursday.
_NEIGHBOURS = 10


class Days(NamedTuple):
    of_prices: np.ndarray
    doubt: str = ""


def shortest_pause(waits: np.ndarray) -> float:
    """A longer wait for the next price means that the market was shut."""
    usual = float(np.median(waits)) if len(waits) else 0
    return max(_LONGEST_LULL, 1.5 * usual) + 1e-9  # So that rounding decides no tie.


def with_closes(times: np.ndarray, day: np.ndarray, on_boundary: np.ndarray) -> np.ndarray:
    """A price on the stroke of a new day ends the old one if the market then shuts."""
    waits = np.diff(times)
    shut = waits > shortest_pause(waits)
    closes = on_boundary & np.r_[False, (np.diff(day) == 1) & ~shut]
    # After the last price, the market does as it did the time before.
    closes &= np.r_[shut, shut[closes[:-1]][-1:].any()]
    return day - closes


def whole_sessions(times: np.ndarray) -> Days:
    """Calendar days, unless the market is open at midnight and shut at another time every day."""
    dates, waits = np.floor(times).astype(int), np.diff(times)
    pause = shortest_pause(waits)
    through_midnight = np.flatnonzero((np.diff(dates) > 0) & (waits <= pause))
    if not len(through_midnight):
        return Days(dates)
    nights = _nights(times, pause)
    if any(start + length > 1 for start, length in nights):  # A few stray trades.
        return Days(dates)
    if not nights or np.count_nonzero(waits > pause) == 0:
        return Days(dates, _about_sunday_evenings(times, pause, through_midnight))
    start, length = max(nights, key=lambda night: night[1])
    middle = start + length / 2
    earlier = np.floor(times - middle).astype(int)
    # A session's date is either of the two that it touches, and markets rest at weekends.
    sessions = np.unique(earlier)
    at_weekends = [np.isin((sessions + k) % 7, (_SATURDAY, _SUNDAY)).sum() for k in (0, 1)]
    told = at_weekends[0] != at_weekends[1]
    later = at_weekends[1] < at_weekends[0] if told else np.mean(dates > earlier) > 0.5
    if told and len(nights) == 1:
        return Days(earlier + later)
    return Days(
        earlier + later,
        f"sessions cross midnight, so days were divided at {_clock(middle)} and dated by their "
        f"{'end' if later else 'start'}; to be sure, convert the index to the market's time zone, "
        "or pass day_start=",
    )


def _nights(times: np.ndarray, pause: float) -> list[tuple[float, float]]:
    """The start and the length of each long part of the clock that has next to no prices."""
    counts = np.bincount((times % 1 * _QUARTERS + 1e-6).astype(int) % _QUARTERS, None, _QUARTERS)
    busy = np.flatnonzero(counts > 0.05 * np.median(counts[counts > 0]))
    lengths = (np.diff(busy, append=busy[0] + _QUARTERS) - 1) / _QUARTERS
    return [((k + 1) / _QUARTERS, x) for k, x in zip(busy, lengths, strict=True) if x > pause]


def _about_sunday_evenings(times: np.ndarray, pause: float, through_midnight: np.ndarray) -> str:
    """Currencies and futures trade round the clock, and only their week shows when a day begins."""
    opens = times[1:][np.diff(times) > max(pause, 1)]
    evenings = opens[(np.floor(opens) % 7 == _SUNDAY) & (opens % 1 >= 0.5)]
    evenings = evenings[np.isin(np.floor(evenings), np.floor(times[through_midnight]))]
    if not len(evenings):
        return ""
    start = _clock(np.floor(evenings[-1] % 1 * 24 + 1e-6) / 24)
    return (
        f"the week opens on Sunday at about {start}, and that evening counts as a day of its own; "
        f"pass day_start='{start}', with the index in the market's time zone"
    )


def _clock(time: float) -> str:
    return "{:02d}:{:02d}".format(*divmod(round(time * 1440) % 1440, 60))


def part_days(times: np.ndarray, day: np.ndarray) -> dict[int, float]:
    """The first and the last day, if far shorter than the others, with the share they cover."""
    days, firsts = np.unique(day, return_index=True)
    spans = np.maximum.reduceat(times, firsts) - np.minimum.reduceat(times, firsts)
    found = {}
    for end, inward in ((0, 1), (-1, -1)) if len(days) > 1 else ():
        others = spans[::inward][1 : max(len(days) - 1, 2)][:_NEIGHBOURS]
        usual = np.median(others)
        # The first and the last trade of a thin market come at no fixed time.
        spread = np.median(np.abs(others - usual))
        slack = max(10 * spread, usual * (0.1 if len(others) > 2 else 0.5))
        # Some markets close early every Friday.
        usual = min([usual, *spans[days == days[end] + 7 * inward]])
        if spans[end] < usual - slack:
            found[int(days[end])] = float(spans[end] / usual)
    return found
