"""Leave out the rows that the user allows, and refuse the others that have no size."""

import math
from collections.abc import Sequence

from jaxvol.data.holdings.entry import Entry, Kind, labels, money, of_kind
from jaxvol.data.holdings.sizes import NO_PRICES
from jaxvol.data.holdings.tickers import Tickers, loosely
from jaxvol.data.reader.request import Notes
from jaxvol.errors import name_some

_FAULTY = (Kind.UNPRICED, Kind.DOUBTFUL)
_MOST_NAMED = 20


def skip_rows(entries: list[Entry], skip: Sequence[str], unpriced: bool, notes: Notes) -> None:
    named: dict[str, list[Entry]] = {}
    for entry in of_kind(entries, Kind.POSITION, *_FAULTY) if skip else ():
        names = (entry.label, entry.ticker, entry.text("name"), entry.asset)
        for name in {loosely(name) for name in names if name}:
            named.setdefault(name, []).append(entry)
    chosen = of_kind(entries, Kind.UNPRICED) if unpriced else []
    for name in skip:
        # Skipping an option by the ticker that it shares with a stock leaves the stock in.
        rows = named.get(loosely(name), [])
        chosen += of_kind(rows, *_FAULTY) or rows
    if absent := [name for name in skip if loosely(name) not in named]:
        notes.alert(f"There is no position to skip in {name_some(absent)}.")
    for entry in dict.fromkeys(chosen):
        entry.mark(Kind.SKIPPED, entry.remark.partition(";")[0] if entry.kind in _FAULTY else "")


def skipped_sizes(entries: list[Entry]) -> dict[str, float | None]:
    """By name; None where the file does not tell."""
    sizes: dict[str, float] = {}
    for entry in of_kind(entries, Kind.SKIPPED):
        sizes[entry.label] = sizes.get(entry.label, 0.0) + entry.size
    return {name: size if math.isfinite(size) else None for name, size in sizes.items()}


def tell_of_skipped(entries: list[Entry], notes: Notes) -> None:
    if not (sizes := skipped_sizes(entries)):
        return
    order = sorted(sizes.items(), key=lambda x: -math.inf if x[1] is None else -abs(x[1]))
    listed = (f"{name} ({'size unknown' if x is None else money(x)})" for name, x in order)
    left = sum(abs(size or 0) for size in sizes.values())
    gross = left + sum(abs(entry.size) for entry in of_kind(entries, Kind.POSITION))
    text = f"Skipped, and so missing from the risk: {name_some(listed, _MOST_NAMED)}."
    if left:
        least = "at least " * (None in sizes.values())
        text += f" That is {least}{money(left)}, or {left / gross:.1%} of the gross value."
    if any(entry.instrument == "option" for entry in of_kind(entries, Kind.SKIPPED)):
        text += " An option's risk can be far above its value."
    notes.alert(text)


def refusal(entries: list[Entry], tickers: Tickers) -> str | None:
    """All that stops the job in the first file that has a fault, and the way on."""
    if not (faulty := of_kind(entries, *_FAULTY)):
        return None
    faulty = [entry for entry in faulty if entry.file == faulty[0].file]
    by_remark: dict[str, list[Entry]] = {}
    for entry in faulty:
        by_remark.setdefault(entry.remark, []).append(entry)
    parts = [_complaint(remark, rows, tickers) for remark, rows in list(by_remark.items())[:5]]
    if unpriced := of_kind(faulty, Kind.UNPRICED):
        name = unpriced[0].label
        word = name if name.isalnum() else f'"{name}"'
        flag = f"--skip={word}" if name.startswith("-") else f"--skip {word}"
        parts.append(
            f'To go on without such rows, pass skip=["{name}"] ({flag}) or skip_unpriced=True '
            "(--skip-unpriced)"
        )
    return f"{faulty[0].file}: {'. '.join(parts)}"


def _complaint(remark: str, rows: list[Entry], tickers: Tickers) -> str:
    first = rows[0]
    if remark == NO_PRICES:
        names = list(dict.fromkeys(entry.ticker for entry in rows))
        names[:_MOST_NAMED] = [x + tickers.suggestion(x) for x in names[:_MOST_NAMED]]
        return (
            f"there are no prices for {name_some(names, _MOST_NAMED)}, and a position cannot count "
            "as riskless; add its prices or correct the ticker"
        )
    if first.instrument in ("option", "bond"):
        places = name_some((f"{entry.label} (line {entry.line})" for entry in rows), _MOST_NAMED)
        advice = "; class a fund of them as 'Bond fund'" * (first.instrument == "bond")
        advice *= any(tickers.knows(entry.ticker) for entry in rows)
        return f"jaxvol cannot price {first.instrument}s: {places}{advice}"
    others = f" (also {labels(rows[1:], 5)})" * (len(rows) > 1)
    if not first.ticker:
        name = first.text("name")
        return f"line {first.line}{f' ({name})' * bool(name)} {remark}{others}"
    return f"line {first.line}: the position in {first.label} {remark}{others}"
