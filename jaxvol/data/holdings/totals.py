"""Find the rows that repeat others: totals, and the lots of a summary row."""

import itertools
import math
import re
from collections.abc import Iterable

from jaxvol.data.holdings.entry import Entry, Kind, first_known, lines, money, of_kind
from jaxvol.data.holdings.instruments import spells_cash
from jaxvol.data.holdings.tickers import Tickers
from jaxvol.data.reader.dates import is_date
from jaxvol.data.reader.fields import plain
from jaxvol.data.reader.numerals import is_missing
from jaxvol.data.reader.request import Notes

_TOTAL = re.compile(
    r"(grand|sub|net|gross|account|portfolio|positions?|overall)?(totals?|summe?|gesamt)"
    r"(long|short|net|gross)?(market|account|portfolio)?(value)?|(net|gross)(exposure)?"
)
_FIGURE = re.compile(r"nav|netassets|net(asset|account|liquidation)value|count|numberof\w+")
_MAYBE_TOTAL = re.compile(r"^(sub-?)?totals?\b|\b(sub-?)?totals?:?$|^(long|short)s?$", re.I)
_COUNTED = (Kind.POSITION, Kind.DOUBTFUL)


def _agree(one: float, other: float, tolerance: float = 1e-4) -> bool:
    return math.isclose(one, other, rel_tol=tolerance, abs_tol=0.011)


def _adds_up(lots: list[Entry], summary: Entry) -> bool:
    by_quantity = not any(math.isnan(x.quantity) for x in (summary, *lots))
    whole, *parts = (x.quantity if by_quantity else x.stated for x in (summary, *lots))
    return _agree(abs(whole), abs(sum(parts)), 1e-3)


def mark_lots(entries: list[Entry], notes: Notes) -> None:
    """`entries` are those of one table."""
    data = of_kind(entries, *_COUNTED)
    _mark_labelled_lots(data)
    runs: list[list[Entry]] = []
    for entry in of_kind(data, *_COUNTED):
        first = runs[-1][0] if runs else entry
        is_bare = (not entry.ticker and is_missing(entry.text("name"))) or is_date(entry.ticker)
        if runs and first.ticker and (is_bare or _holding(entry) == _holding(first)):
            runs[-1].append(entry)
        else:
            runs.append([entry])
    for run in (run for run in runs if len(run) > 1):
        _mark_unlabelled_lots(run, notes)


def _holding(entry: Entry) -> tuple[str, ...]:
    return entry.ticker, entry.text("account"), entry.text("date")


def _mark_labelled_lots(entries: list[Entry]) -> None:
    for j in entries[0].columns.unclaimed + _kind_columns(entries[0]) if entries else ():
        levels: dict[tuple[str, ...], dict[str, list[Entry]]] = {}
        for entry in entries:
            if (level := entry.cells[j].lower().removeprefix("tax ")) in ("summary", "lot"):
                levels.setdefault(_holding(entry), {}).setdefault(level, []).append(entry)
        for rows in (rows for rows in levels.values() if len(rows) == 2):
            for lot in rows["lot"]:
                lot.mark(Kind.LOT, f"part of line {rows['summary'][0].line}")
            if len(rows["summary"]) == 1 and not _adds_up(rows["lot"], rows["summary"][0]):
                remark = "is a summary that its lots do not add up to; keep one or the other"
                rows["summary"][0].mark(Kind.DOUBTFUL, remark)


def _kind_columns(entry: Entry) -> list[int]:
    return [j for role, j in entry.columns.at.items() if role in ("type", "opened")]


def _mark_unlabelled_lots(run: list[Entry], notes: Notes) -> None:
    """Lots leave the ticker out, or have a date of purchase where their summary has none."""
    first, *rest = run
    if all(entry.ticker != first.ticker for entry in rest):
        count = next((n for n in range(len(rest), 0, -1) if _adds_up(rest[:n], first)), 0)
        for lot in rest[:count]:
            lot.mark(Kind.LOT, f"part of line {first.line}")
        return
    for summary, lots in ((first, rest), (run[-1], run[:-1])):
        if not _adds_up(lots, summary) or not summary.stated:
            continue
        opened = [bool(re.search(r"\d", entry.text("opened"))) for entry in (summary, *lots)]
        if not opened[0] and all(opened[1:]):
            for lot in lots:
                lot.mark(Kind.LOT, f"part of line {summary.line}")
            return
        if len(lots) > 1 and summary.ticker:
            notes.alert(
                f"{lines([summary])} equals the sum of the rows beside it, and was added to them. "
                "If it is their summary, remove it."
            )
            return


def mark_totals(entries: list[Entry], tickers: Tickers, notes: Notes) -> None:
    """`entries` are those of one file. A total is also a check that no row was lost."""
    data = of_kind(entries, *_COUNTED)
    suspects = {entry: label for entry in data if (label := _total_label(entry)) is not None}
    wrong = []
    run: list[Entry] = []
    for i, entry in enumerate(data):
        run = run if run and run[-1].columns is entry.columns else []
        if (label := suspects.get(entry)) is None:
            run.append(entry)
            continue
        fits = any(_is_sum(entry, rows) for rows in _summed(data, i, run, suspects))
        is_alone = not any(_agree(abs(x.stated), abs(entry.stated)) for x in run)
        if not _is_total(entry, label, fits, is_alone, tickers):
            run.append(entry)
            del suspects[entry]
            if label and tickers.knows(entry.ticker) and not entry.ticker.isupper():
                notes.alert(f"Took {lines([entry])} for an asset, as it is no sum of other rows.")
            continue
        entry.mark(Kind.TOTAL)
        run = []
        wrong += [entry] * (not fits and entry.value != 0 and bool(_TOTAL.fullmatch(plain(label))))
    wrong = [entry for entry in wrong if not math.isnan(entry.value)]
    if wrong and len({entry.currency for entry in data} - {""}) < 2:
        notes.alert(
            f"The rows do not add up to {lines(wrong[:1])}, which is {money(wrong[0].value)}. "
            "Is a row missing?"
        )


def _total_label(entry: Entry) -> str | None:
    """The words by which a row may be a total; '' for a row without any name."""
    for text in [entry.ticker] if entry.ticker else entry.cells:
        word = plain(text)
        if _TOTAL.fullmatch(word) or _FIGURE.fullmatch(word) or _MAYBE_TOTAL.search(text):
            return text
    return "" if not entry.ticker and is_missing(entry.text("name")) else None


def _summed(
    data: list[Entry], i: int, run: list[Entry], suspects: dict[Entry, str]
) -> Iterable[list[Entry]]:
    """The sets of rows that row `i` may be the total of, the likeliest first."""
    yield run
    others = [x for x in data if x not in suspects]
    table = [x for x in others if x.columns is data[i].columns]
    if data[i].text("date"):
        yield [x for x in table if x.text("date") == data[i].text("date")]
    yield table
    yield others
    if not run:
        yield list(itertools.takewhile(lambda x: x not in suspects, data[i + 1 :]))


def _is_sum(total: Entry, rows: list[Entry]) -> bool:
    role = next((x for x in ("value", "notional") if not math.isnan(getattr(total, x))), "quantity")
    for part in (rows, [x for x in rows if not spells_cash(x.ticker or x.text("name"))]):
        written = [first_known(getattr(x, role), 0) for x in part]
        shorts = (x.side < 0 or x.quantity < 0 for x in part)
        signed = [-abs(x) if short else x for x, short in zip(written, shorts, strict=True)]
        long, short = sum(x for x in signed if x > 0), sum(x for x in signed if x < 0)
        sums = (sum(written), long + short, long - short, long, short, -short)
        if any(x and _agree(getattr(total, role), x) for x in sums):
            return True
    return False


def _is_total(entry: Entry, label: str, fits: bool, is_alone: bool, tickers: Tickers) -> bool:
    """NET is also a ticker, and Total the start of names."""
    is_priced = entry.price > 0 and abs(entry.quantity) > 0
    if tickers.knows(entry.ticker):
        # Among positions of equal size, one may equal the sum of the others by chance.
        is_word = str(tickers.matches(entry.ticker)[0]) != entry.ticker
        return fits and not is_priced and (is_word or is_alone)
    if _TOTAL.fullmatch(plain(label)) or _FIGURE.fullmatch(plain(label)):
        return fits or not is_priced
    lacks_quantity = "quantity" in entry.columns.at and math.isnan(entry.quantity)
    return (fits and not is_priced) or (bool(label) and lacks_quantity)
