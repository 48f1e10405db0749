"""All the files of a book, with every row accounted for."""

import collections
from typing import Any, NamedTuple

import pandas as pd

from jaxvol.data.holdings import conversion, dating, skipping
from jaxvol.data.holdings.closes import Closes
from jaxvol.data.holdings.entry import Entry, Kind, labels, money, of_kind
from jaxvol.data.holdings.files import BookOptions, read_file
from jaxvol.data.holdings.sizes import Sizer
from jaxvol.data.holdings.tickers import Tickers
from jaxvol.data.names import printable
from jaxvol.data.reader.request import Note, Notes, count
from jaxvol.data.reader.sources import Source, blame, open_files
from jaxvol.errors import InputError, name_some

_STALE = pd.Timedelta(days=7)


class Statement(NamedTuple):
    """The refusal waits until the book is asked for, so that the rows can be shown first."""

    entries: list[Entry]
    notes: Notes
    refusal: str | None
    dated: bool

    def check(self) -> None:
        if self.refusal is not None:
            raise InputError(printable(self.refusal))

    def latest(self) -> pd.Series:
        self.check()
        book = _market_values(self.entries)
        book.attrs = _left_out(self.entries)
        return book

    def by_date(self) -> pd.DataFrame:
        """An account keeps its positions until its own next date."""
        self.check()
        snapshots: dict[Any, dict[str, list[Entry]]] = collections.defaultdict(dict)
        for entry in self.entries:
            if entry.date is not None:
                snapshots[entry.date].setdefault(entry.series, []).append(entry)
        dates, books, left_out = sorted(snapshots), [], {}
        accounts: dict[str, list[Entry]] = {}
        for date in dates:
            accounts |= snapshots[date]
            held = [entry for rows in accounts.values() for entry in rows]
            books.append(_market_values(held))
            left_out[dating.day(date)] = _left_out(held)
        table = pd.concat(books, axis=1, sort=False).T.fillna(0.0).rename_axis(columns="asset")
        table.index = pd.DatetimeIndex(dates, name="date")
        table.attrs = {k: {day: x[k] for day, x in left_out.items()} for k in ("cash", "skipped")}
        return table


def _market_values(entries: list[Entry]) -> pd.Series:
    sizes: dict[Any, float] = {}
    for entry in of_kind(entries, Kind.POSITION, Kind.CLOSED):
        if entry.asset is not None:
            sizes[entry.asset] = sizes.get(entry.asset, 0.0) + entry.size
    assets = pd.Index(list(sizes), tupleize_cols=False, name="asset")
    return pd.Series(list(sizes.values()), assets, float, "position")


def _left_out(entries: list[Entry]) -> dict[str, Any]:
    cash = float(sum(entry.size for entry in of_kind(entries, Kind.CASH)))
    return {"cash": cash, "skipped": skipping.skipped_sizes(entries)}


def read_statement(
    source: Source, options: BookOptions, assets: pd.Index | None, prices: pd.DataFrame | None
) -> Statement:
    """`assets` may be known without `prices`, from a file of returns."""
    notes, tickers, closes = Notes(), Tickers(assets), Closes(prices)
    files, tables = list(open_files(source, notes)), []
    for file in files:
        own = Notes()
        with blame(file.name):
            tables += read_file(file, options, tickers, own)
        notes += [x._replace(text=f"{file.name}: {x.text}") for x in dict.fromkeys(own)]
    entries = [entry for table in tables for entry in table]
    dated = dating.is_history(entries) if options.dated is None else options.dated
    if dated:
        _require_dates(entries)
    else:
        dating.keep_latest(entries, notes)

    if options.exchange is not None:
        options.exchange.name_listings(entries, tickers)
    sizer = Sizer(tickers, closes, dated)
    for table in tables:
        sizer.size_table(table)
    sizer.tell(notes)
    skipping.skip_rows(entries, options.skip, options.skip_unpriced, notes)
    for table in tables:
        conversion.recognise_converted(table)
    names = name_some((file.name for file in files), 3)
    if options.exchange is None:
        mixed = conversion.settle_currency(entries, options.one_currency, notes)
    else:
        mixed = options.exchange.convert(entries, dated, options.one_currency, notes)
    conversion.settle_unit(entries, notes)

    held = of_kind(entries, Kind.POSITION)
    notes.insert(0, _summary(names, held))
    _tell_of_rows(entries, dated, notes)
    if not dated:
        _check_date(held, closes, notes)
    refusal = skipping.refusal(entries, tickers) or (mixed and f"{names}: {mixed}")
    if not refusal and all(x.asset is None for x in of_kind(entries, Kind.POSITION, Kind.CLOSED)):
        refusal = f"{names}: there are no positions other than cash and closed or skipped rows"
    return Statement(entries, notes, refusal, dated)


def _require_dates(entries: list[Entry]) -> None:
    has_dates = any(entry.date is not None for entry in entries)
    for entry in of_kind(entries, Kind.POSITION):
        if entry.date is None and not (has_dates and entry.stated == 0):
            raise InputError(
                printable(
                    f"{entry.file}: line {entry.line} has no date, which dated books need; add a "
                    "column 'Date'"
                )
            )


def _summary(names: str, held: list[Entry]) -> Note:
    dates = sorted({entry.date for entry in held if entry.date is not None})
    span = " to ".join(dict.fromkeys(map(dating.day, dates[:1] + dates[-1:])))
    return Note(f"Read {names}: {count(len(held), 'position')}{span and f', {span}'}.", False)


def _tell_of_rows(entries: list[Entry], dated: bool, notes: Notes) -> None:
    held = of_kind(entries, Kind.POSITION)
    rows = collections.Counter((entry.asset, dated and entry.date) for entry in held)
    if repeated := dict.fromkeys(asset for (asset, _), times in rows.items() if times > 1):
        notes.alert(f"Added up the rows that repeat a ticker: {name_some(repeated, 20)}.")
    if closed := of_kind(entries, Kind.CLOSED):
        notes.tell(f"Nothing is held of {labels(closed)}.")
    if cash := of_kind(entries, Kind.CASH):
        total = "" if dated else f" ({money(sum(entry.size for entry in cash))} in all)"
        notes.alert(f"Left out as cash, which has no risk: {labels(cash)}{total}.")
    if not dated:
        skipping.tell_of_skipped(entries, notes)
    elif skipped := of_kind(entries, Kind.SKIPPED):
        notes.alert(f"Skipped {labels(skipped)}. The table's attrs give the sizes by date.")


def _check_date(held: list[Entry], closes: Closes, notes: Notes) -> None:
    dates = [entry.date for entry in held if entry.date is not None]
    if dates and closes.days is not None and abs(max(dates) - closes.days[-1]) > _STALE:
        notes.alert(
            f"The positions are dated {dating.day(max(dates))}, and the prices end on "
            f"{dating.day(closes.days[-1])}."
        )
