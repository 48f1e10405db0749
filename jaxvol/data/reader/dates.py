"""Read dates and time stamps. Each distinct day and clock time is parsed once."""

import calendar
import contextlib
import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.data.reader.fields import plain
from jaxvol.data.reader.request import Notes, ReadOptions, option, quoted
from jaxvol.errors import InputError

Place = Callable[[int], str]

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_STAMP = (
    r"^(?P<day>.*?)(?:[T ,_:]+"
    r"(?P<clock>\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?|[0-2]\d[0-5]\d[0-5]\d)"
    r" ?(?P<offset>(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,4})?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.I)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_MONTH_ONLY = re.compile(r"(?P<y>[12]\d{3})[-/Mm](?P<m>\d\d?)|(?P<m2>\d\d?)[-/](?P<y2>[12]\d{3})")
_QUARTER = re.compile(r"([12]\d{3})[- ]?[Qq]([1-4])")
COMPACT_DAY = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_BARE_NUMBER = r"^\d+(?:\.\d+)?$"
_LAST_DAY = -1  # Of the month: a period is dated when it ends, as its value is known only then.


class DayOrderError(InputError):
    """Nothing shows whether the day or the month comes first."""


class _Day(NamedTuple):
    """A date's numbers; `open_order` marks 01/02/2024, where month and day may be swapped."""

    year: int
    month: int
    day: int
    open_order: bool = False


def _full_year(digits: str) -> int:
    """Two digits mean the latest such year that is not in the future, give or take one."""
    year = int(digits)
    if len(digits) > 2:
        return year
    return 2000 + year if 2000 + year <= datetime.date.today().year + 1 else 1900 + year


def _split_day(text: str) -> _Day | None:
    if found := _YEAR_FIRST.fullmatch(text):
        return _Day(int(found[1]), int(found[2]), int(found[3]))
    if found := _YEAR_LAST.fullmatch(text):
        return _Day(_full_year(found[4]), int(found[1]), int(found[3]), open_order=True)
    if found := _MONTH_ONLY.fullmatch(text):
        return _Day(int(found["y"] or found["y2"]), int(found["m"] or found["m2"]), _LAST_DAY)
    if found := _QUARTER.fullmatch(text):
        return _Day(int(found[1]), 3 * int(found[2]), _LAST_DAY)
    if _WEEKDAY.match(text):
        return _split_day(_WEEKDAY.sub("", text))
    return _split_worded_day(text) if len(text) < 40 else None


def _split_worded_day(text: str) -> _Day | None:
    bare = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b| de(?= )", "", text)
    words, numbers = re.findall(r"[^\W\d]+", bare), re.findall(r"[0-9]+", bare)
    if len(words) != 1 or (month := _MONTHS.get(plain(words[0]))) is None:
        return None
    match [len(number) for number in numbers]:
        case [4, 1 | 2]:
            return _Day(int(numbers[0]), month, int(numbers[1]))
        case [1 | 2, 2 | 4]:
            return _Day(_full_year(numbers[1]), month, int(numbers[0]))
        case [4]:
            return _Day(int(numbers[0]), month, _LAST_DAY)
        case [2] if bare == f"{words[0]}-{numbers[0]}":  # Excel's Jan-24.
            return _Day(_full_year(numbers[0]), month, _LAST_DAY)
    return None


def is_date(cell: str) -> bool:
    """Whether a cell is spelled like a date. A bare number, such as 20240131, does not count."""
    parts = re.match(_STAMP, cell.strip()) if 5 < len(cell) < 80 else None
    if parts is None:
        return False
    return bool(
        _split_day(parts["day"]) or (parts["clock"] and COMPACT_DAY.fullmatch(parts["day"]))
    )


def could_be_dates(cells: pa.ChunkedArray) -> np.ndarray:
    """For each trimmed cell, whether it is spelled like a date or is a bare number."""
    quick = rf"^\d{{4}}-\d\d-\d\d(?:[T ][\d:.+Z-]+)?$|{_BARE_NUMBER}"
    sure = pc.match_substring_regex(cells, quick)
    others = [c for c in pc.unique(cells.filter(pc.invert(sure))).to_pylist() if is_date(c)]
    return pc.or_(sure, pc.is_in(cells, pa.array(others, pa.string()))).to_numpy()


def _distinct(cells: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The distinct texts in order of appearance, and each row's place among them."""
    texts = pc.unique(cells)
    return texts.to_pylist(), pc.index_in(cells, texts).to_numpy()


def read_stamps(
    cells: pa.ChunkedArray, place: Place, options: ReadOptions, notes: Notes
) -> pd.DatetimeIndex:
    """Local time as written, whatever UTC offset follows it, unless a time zone is asked for."""
    if options.timezone is None:
        with contextlib.suppress(pa.ArrowInvalid):
            cells[:1].cast(pa.timestamp("us"))
            return pd.DatetimeIndex(cells.cast(pa.timestamp("us")).to_numpy())
    if pc.all(pc.match_substring_regex(cells, _BARE_NUMBER)).as_py():
        stamps, in_utc = _from_numbers(cells, place, notes)
        offsets = np.zeros(len(stamps), "m8[us]") if in_utc else None
    else:
        day, clock, offset = pc.extract_regex(cells, _STAMP).flatten()
        stamps = _days(day, place, options, notes) + read_clocks(clock, place)
        offsets = _offsets(offset)
    index = pd.DatetimeIndex(stamps)
    if options.timezone is not None:
        if offsets is None:
            raise InputError(
                f"{option('timezone', options.timezone)} converts stamps that have a UTC offset, "
                "and not every stamp here has one"
            )
        notes.tell(f"Stamps were converted to {options.timezone}.")
        return (index - offsets).tz_localize("UTC").tz_convert(options.timezone).tz_localize(None)
    if offsets is not None:
        notes.tell("Stamps keep the local time as written, without the UTC offset.")
        if not offsets.any() and (index.day_of_week == 6).any() and (index.hour >= 11).all():
            notes.alert(
                "The stamps are in UTC and some fall on a Sunday. If they stand for midnight at "
                f"the exchange, pass its zone, as in {option('timezone', 'Asia/Tokyo')}."
            )
    return index


def _from_numbers(cells: pa.ChunkedArray, place: Place, notes: Notes) -> tuple[np.ndarray, bool]:
    """Dates written as bare numbers, and whether they are in UTC. The size tells the kind."""
    numbers = cells.cast(pa.float64()).to_numpy()
    typical = float(np.sort(numbers)[len(numbers) // 2])
    digits = len(f"{typical:.0f}")

    def refuse(wrong: np.ndarray, kind: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{place(row)}: {quoted(cells[row])} is not a date ({kind})")

    if digits in (4, 6, 8, 12, 14) and 1600 <= typical / 10 ** (digits - 4) < 2200:
        layout = "%Y%m%d%H%M%S"[: digits - 2]
        texts = pd.Index(cells.to_pandas()).str.removesuffix(".0")
        stamps = pd.to_datetime(texts, format=layout, errors="coerce").as_unit("us")
        refuse(stamps.isna() | (texts.str.len() != digits), "YYYYMMDDhhmmss"[:digits])
        if digits < 8:
            notes.tell("Each period is dated by its last day.")
            stamps += pd.offsets.YearEnd(0) if digits == 4 else pd.offsets.MonthEnd(0)
        return stamps.to_numpy(), False
    if digits == 5:
        refuse((numbers < 61) | (numbers > 80_000), "a spreadsheet's day number")
        notes.alert("Dates are bare numbers, read as a spreadsheet's days since 1899-12-30.")
        seconds = np.round(numbers * 86_400).astype("m8[s]")
        return np.datetime64("1899-12-30", "us") + seconds, False
    # Each stamp tells its own unit, as some exchanges went from milliseconds to microseconds.
    per_second = 1000.0 ** np.searchsorted([1e10, 1e13, 1e16], numbers, side="right")
    seconds = numbers / per_second
    refuse((seconds < 1e8) | (seconds > 5e9), "in any spelling that jaxvol knows")
    notes.tell(
        f"Dates are Unix times{', in more than one unit' * (np.ptp(per_second).item() > 0)}."
    )
    return np.round(numbers * (1e6 / per_second)).astype("M8[us]"), True


def _to_date(year: int, month: int, day: int) -> datetime.date | None:
    try:
        last = calendar.monthrange(year, month)[1] if day == _LAST_DAY else day
        return datetime.date(year, month, last)
    except ValueError:
        return None


def _days(cells: pa.ChunkedArray, place: Place, options: ReadOptions, notes: Notes) -> np.ndarray:
    texts, codes = _distinct(cells)

    def where(text: str) -> str:
        return place(int((codes == texts.index(text)).argmax()))

    days: dict[str, _Day] = {}
    for text in texts:
        compact = len(text) == 8 and COMPACT_DAY.fullmatch(text)
        day = _split_day(f"{text[:4]}-{text[4:6]}-{text[6:]}" if compact else text)
        if day is None:
            raise InputError(f"{where(text)}: {quoted(text)} is not a date like the others")
        days[text] = day
    if any(day.day == _LAST_DAY for day in days.values()):
        notes.tell("Each period is dated by its last day.")
    if unsettled := {text: day for text, day in days.items() if day.open_order}:
        days |= _settle_order(unsettled, where, options, notes)
    dates = [_to_date(*day[:3]) for day in days.values()]
    if None in dates:
        text = texts[dates.index(None)]
        forced = options.dayfirst is not None and text in unsettled
        order = f" with the {'day' if options.dayfirst else 'month'} first" if forced else ""
        raise InputError(f"{where(text)}: {quoted(text)} is not a date of the calendar{order}")
    return np.array(dates, "M8[D]").astype("M8[us]")[codes]


def _settle_order(
    days: dict[str, _Day], where: Callable[[str], str], options: ReadOptions, notes: Notes
) -> dict[str, _Day]:
    """Put day and month in order, judging by the whole column."""
    dayfirst, example = options.dayfirst, next(iter(days))
    if dayfirst is None:
        _refuse_year_first(days)
        day_first = next((text for text, day in days.items() if day.month > 12), None)
        month_first = next((text for text, day in days.items() if day.day > 12), None)
        if day_first and month_first and day_first != month_first:
            raise InputError(
                f"the dates are in two orders: {day_first} ({where(day_first)}) has the day first "
                f"and {month_first} ({where(month_first)}) the month; write them all in one way"
            )
        # Nobody writes the month first with dots.
        if not (day_first or month_first or "." in example):
            raise DayOrderError(
                f"{example} ({where(example)}) may have the day or the month first, and no other "
                "date tells which; pass dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)"
            )
        dayfirst = not month_first
    notes.tell(f"Dates have the {'day' if dayfirst else 'month'} first.")
    return {t: _Day(d.year, d.day, d.month) for t, d in days.items()} if dayfirst else days


def _refuse_year_first(days: dict[str, _Day]) -> None:
    """24-01-02, 24-01-03... would otherwise pass for 24 January of one year after another."""
    years = np.array([day.year for day in days.values()])
    short = all(len(re.split(r"\D", text)[-1]) == 2 for text in days)
    if short and len(years) > 1 and np.mean(np.diff(years) != 0) > 0.5:
        raise InputError(
            f"dates such as {next(iter(days))} seem to start with a two-digit year; write the year "
            "in full or, if it comes last, pass dayfirst=True (--dayfirst) or dayfirst=False "
            "(--monthfirst)"
        )


_CLOCK = re.compile(r"(\d\d?):?(\d\d)(?::?(\d\d(?:[.,]\d+)?))? ?(?:([ap])m)?", re.I)


def read_clocks(cells: pa.ChunkedArray, place: Place) -> np.ndarray:
    """The time since midnight in 9:30, 09:30:00.5, 4:00 PM or 093000; zero for an empty cell."""
    texts, codes = _distinct(cells)
    microseconds = np.zeros(len(texts), np.int64)
    for code, text in enumerate(texts):
        if text in ("", "0"):
            continue
        parts = _CLOCK.fullmatch(text)
        if parts is None or int(parts[1]) > 23 or int(parts[2]) > 59:
            row = int((codes == code).argmax())
            raise InputError(f"{place(row)}: {quoted(text)} is not a time of day")
        hour = int(parts[1])
        if parts[4]:
            hour = hour % 12 + 12 * (parts[4].lower() == "p")
        seconds = 3600 * hour + 60 * int(parts[2]) + float((parts[3] or "0").replace(",", "."))
        microseconds[code] = round(seconds * 1e6)
    return microseconds.astype("m8[us]")[codes]


def _offsets(cells: pa.ChunkedArray) -> np.ndarray | None:
    """Each stamp's UTC offset, if all have one. Abbreviations such as CST fix no offset."""
    texts, codes = _distinct(cells)
    minutes = []
    for text in texts:
        parts = re.search(r"([+-])(\d\d?):?(\d\d)?$", "+0" if text in ("Z", "UTC", "GMT") else text)
        if parts is None:
            return None
        minutes.append(int(f"{parts[1]}1") * (60 * int(parts[2]) + int(parts[3] or 0)))
    return np.array(minutes, "m8[m]").astype("m8[us]")[codes]
