"""Date each row of a file of positions, and keep the snapshots of different dates apart."""

import re

import pandas as pd
import pyarrow as pa

from jaxvol.data.holdings.entry import Entry, Kind, labels, of_kind
from jaxvol.data.holdings.titles import title_date
from jaxvol.data.names import printable
from jaxvol.data.reader.dates import is_date, read_stamps
from jaxvol.data.reader.numerals import is_missing
from jaxvol.data.reader.request import Notes, ReadOptions, count, quoted
from jaxvol.errors import InputError, name_some

_WHICH_DATES = (
    "head the column 'As of' to take the latest date only, or 'Trade date' to add the rows up"
)
_HELD = (Kind.POSITION, Kind.DOUBTFUL)


def date_rows(
    tables: list[tuple[list[Entry], list[str]]], options: ReadOptions, needed: bool, notes: Notes
) -> None:
    """Date the rows of one file, from a column, a title or a footer.

    Args:
        tables: The entries of each table, and the lines of text above it.
        needed: Whether a file's only date must be readable too.
    """
    footer = [" ".join(filter(None, x.cells)) for x in of_kind(tables[-1][0], Kind.TEXT)]
    titled = None
    written: dict[Entry, str] = {}
    for entries, above in tables:
        titled = title_date(above) or titled or title_date(footer)
        rows = of_kind(entries, *_HELD)
        _refuse_unnamed_dates(rows)
        accounts = " ".join(sorted({entry.text("account") for entry in rows}))
        for entry in rows:
            if "date" in entry.columns.at:
                written[entry] = "" if is_missing(entry.text("date")) else entry.text("date")
            elif titled is not None:
                written[entry], entry.series = titled[0], f"{titled[1]} {accounts}:"
    for entry, text in written.items():
        entry.written_date = text
    firsts = {text: entry for entry, text in reversed(written.items()) if text}
    if not firsts:
        return
    texts, places = list(firsts), [f"line {entry.line}" for entry in firsts.values()]
    try:
        cells = pa.chunked_array([[re.sub(r";(?=\d{6}$)", " ", x) for x in texts]], pa.string())
        stamps = dict(
            zip(texts, read_stamps(cells, places.__getitem__, options, Notes()), strict=True)
        )
    except InputError:
        if needed or len(texts) > 1:
            raise
        notes.tell(f"The date {quoted(texts[0])} is unclear, and was not checked.")
        return
    days = {text: stamp.normalize() for text, stamp in stamps.items()}
    only = days[texts[0]] if len(set(days.values())) == 1 else None
    seen: dict[tuple[object, ...], str] = {}
    for entry, text in written.items():
        entry.date = days.get(text, only)
        first = seen.setdefault((entry.ticker, entry.text("account"), entry.date), text)
        if entry.date is None and entry.stated != 0:
            entry.mark(Kind.DOUBTFUL, "has no date, and the other rows have several; fill it in")
        elif text and first and stamps[first] != stamps[text]:
            entry.mark(Kind.DOUBTFUL, f"is listed at {first} and at {text}; keep one time a day")


def _refuse_unnamed_dates(rows: list[Entry]) -> None:
    """A ticker on two dates may be two snapshots or two purchases, and only the heading tells."""
    if not rows or "date" in (columns := rows[0].columns).at:
        return
    for j in (j for j in columns.unclaimed if is_date(rows[0].cells[j])):
        seen: dict[str, str] = {}
        for entry in (entry for entry in rows if entry.ticker and is_date(entry.cells[j])):
            if (first := seen.setdefault(entry.ticker, entry.cells[j])) != entry.cells[j]:
                raise InputError(
                    f"line {entry.line}: {entry.ticker} has the dates {first} and "
                    f"{entry.cells[j]} under {quoted(columns.headings[j].text)}; {_WHICH_DATES}"
                )


def day(date: pd.Timestamp) -> str:
    return f"{date:%Y-%m-%d}"


def _refuse_unclear_dates(entries: list[Entry]) -> None:
    """A file's only date may stay unread, unless another file has a different one."""
    for unclear in {x.series: x for x in entries if x.written_date and x.date is None}.values():
        if {x.written_date for x in entries if x.series == unclear.series} - {
            unclear.written_date,
            "",
        }:
            raise InputError(
                printable(
                    f"{unclear.file}: the files have different dates, and {unclear.written_date} "
                    "is unclear; pass dayfirst=True (--positions-dayfirst) or dayfirst=False "
                    "(--positions-monthfirst)"
                )
            )


def _refuse_purchase_dates(dated: list[Entry]) -> None:
    """Several snapshots of a book would have some ticker in common."""
    first, pairs = dated[0], {(entry.ticker, entry.date) for entry in dated}
    heading = first.columns.heading("date").text
    tickers, dates = map(set, zip(*pairs, strict=True))
    if heading.lower() in ("date", "datum") and len(dates) > 2 and len(tickers) == len(pairs):
        raise InputError(
            printable(
                f"{first.file}: no ticker has two of the {len(dates)} dates under "
                f"{quoted(heading)}, so they may be dates of purchase; {_WHICH_DATES}"
            )
        )


def is_history(entries: list[Entry]) -> bool:
    """Whether some account has snapshots of several dates."""
    _refuse_unclear_dates(entries)
    dated = [entry for entry in entries if entry.date is not None]
    if len({(x.series, x.date) for x in dated}) == len({x.series for x in dated}):
        return False
    _refuse_purchase_dates(dated)
    return True


def keep_latest(entries: list[Entry], notes: Notes) -> None:
    _refuse_unclear_dates(entries)
    dated = [(x, x.date) for x in entries if x.date is not None]
    latest: dict[str, pd.Timestamp] = {}
    for entry, date in dated:
        latest[entry.series] = max(date, latest.get(entry.series, date))
    kept = name_some(sorted(set(map(day, latest.values()))))
    if earlier := [entry for entry, date in dated if date < latest[entry.series]]:
        _refuse_purchase_dates([entry for entry, _ in dated])
        for entry in earlier:
            entry.mark(Kind.EARLIER)
        held = {entry.ticker for entry in of_kind(entries, *_HELD)}
        text = f"The positions have {count(len({date for _, date in dated}), 'date')}. Took the "
        text += f"latest, {kept}, and left out {count(len(earlier), 'earlier row')}."
        if gone := [entry for entry in earlier if entry.ticker not in held]:
            text += f" Not held on that date: {labels(gone)}. If the dates are those of purchases, "
            text += "head their column 'Trade date'."
        notes.alert(text)
    if len(set(latest.values())) > 1:
        notes.alert(f"Added up accounts whose positions have different dates: {kept}.")
