"""Bring the sizes into one currency and one unit, where the file says how."""

import math
import statistics
from collections.abc import Iterable

from jaxvol.data.holdings.currencies import PENCE, of_exchange, split_amount
from jaxvol.data.holdings.entry import Entry, Kind, is_near, labels, of_kind
from jaxvol.data.reader.request import Notes, quoted
from jaxvol.errors import name_some

_BASE = "BASE"  # The account's own currency, which a file need not name.
_ONE_CURRENCY = "one_currency=True (--one-currency)"
_SIZED = (Kind.POSITION, Kind.CASH, Kind.SKIPPED)


def _by_currency(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        if entry.currency:
            groups.setdefault(entry.currency, []).append(entry)
    return groups


def _listed(groups: dict[str, list[Entry]]) -> str:
    names = {_BASE: "the base currency", "": "no exchange named"}
    return name_some(f"{names.get(code, code)}: {labels(x, 2)}" for code, x in groups.items())


def recognise_converted(entries: list[Entry]) -> None:
    """In some tables the column of currencies is of the prices, and the values are all in one."""
    valued = [x for x in of_kind(entries, *_SIZED) if not x.at_close and abs(x.size) > 0]
    groups = _by_currency(valued)
    if len(groups) > 1 and (_weights_agree(groups) or _prices_differ(groups)):
        for entry in valued:
            entry.currency = _BASE


def _weights_agree(groups: dict[str, list[Entry]]) -> bool:
    """Weights are in proportion to the values only if those are in one currency."""
    rows = [[x for x in group if abs(x.weight * x.value) >= 0] for group in groups.values()]
    sums = [(sum(abs(x.value) for x in own), sum(abs(x.weight) for x in own)) for own in rows]
    values, weights = map(sum, zip(*sums, strict=True))
    return (all(rows) and values > 0 and weights > 0) and all(
        abs(value / values - weight / weights) <= 0.01 * weight / weights + 5e-5 * len(own)
        for (value, weight), own in zip(sums, rows, strict=True)
    )


def _prices_differ(groups: dict[str, list[Entry]]) -> bool:
    """Whether value is quantity times price in one currency only, or differs by the file's rate."""
    unconverted, by_rate = 0, True
    for group in groups.values():
        rows = [x for x in group if abs(x.units * x.price * x.value) > 0]
        if not rows:
            if of_kind(group, Kind.POSITION):
                return False
            continue
        ratio = statistics.median(abs(x.value / (x.units * x.price)) for x in rows)
        unconverted += any(is_near(ratio, x, 1.002) for x in (1, 0.01, 100))
        rate = rows[0].rate or math.nan
        by_rate &= is_near(ratio, rate, 1.002) or is_near(ratio, 1 / rate, 1.002)
    priced = sum(bool(of_kind(group, Kind.POSITION)) for group in groups.values())
    return priced > 1 and (unconverted == 1 or by_rate)


def settle_currency(entries: list[Entry], one_currency: bool, notes: Notes) -> str | None:
    """Convert by the file's rates. Gives the refusal, if several currencies remain."""
    if one_currency:
        return None
    sized, held = of_kind(entries, *_SIZED), of_kind(entries, Kind.POSITION)
    groups = _by_currency(sized)
    if len(groups) > 1:
        _apply_rates(sized, notes)
    groups = _by_currency(held)
    if len(groups) == 2 and _BASE in groups:
        (other,) = groups.keys() - {_BASE}
        if any(x.listing == other and _is_at_par(x) for x in groups[_BASE]):
            for entry in _by_currency(sized)[other]:
                entry.currency = _BASE
            groups = _by_currency(held)
    if len(groups) > 1:
        return _refusal(groups)
    _warn_of_exchanges(held, notes)
    others = _by_currency(sized)
    own = next(iter(groups or others), "")
    if foreign := [x for x in sized if x.currency not in ("", own)]:
        notes.alert(
            f"Left out of the sums, being in another currency: {_listed(_by_currency(foreign))}."
        )
        for entry in foreign:
            entry.mark(Kind.SKIPPED, f"is in {entry.currency}")
            entry.size = math.nan
    return None


def _is_at_par(entry: Entry) -> bool:
    return entry.rate == 1 or is_near(entry.size, entry.units * entry.price, 1.002)


def _apply_rates(entries: list[Entry], notes: Notes) -> None:
    rated = [x for x in entries if "rate to base" in x.columns.at and 0 < x.rate < math.inf]
    rated = [x for x in rated if x.at_close or x.currency == x.listing.replace(PENCE, "GBP")]
    for entry in rated:
        if entry.rate != 1:
            entry.size *= entry.rate
            entry.remark += f", at a rate of {entry.rate:g}"
        entry.currency = _BASE
    if rated:
        notes.tell(
            f"Converted currencies by {quoted(rated[0].columns.heading('rate to base').text)}."
        )


def _refusal(groups: dict[str, list[Entry]]) -> str:
    rows = [entry for group in groups.values() for entry in group]
    roles = ("currency", "listing", "rate", "rate to base")
    headings = dict.fromkeys(quoted(x.columns.heading(r).text) for x in rows for r in roles)
    headings.pop("''", None)
    marked = all(split_amount(x.text("value"))[1] for x in rows)
    return (
        f"the positions are in several currencies ({_listed(groups)})"
        + f", by {name_some(headings)}" * bool(headings)
        + "; give market values in one, or add a column 'FX rate to base' to multiply them by"
        + f"; if the values and prices are in one already, pass {_ONE_CURRENCY}" * (not marked)
    )


def _warn_of_exchanges(held: list[Entry], notes: Notes) -> None:
    """A ticker's exchange is only a hint, since the user may have converted the prices."""
    listings = sorted({x.listing.replace(PENCE, "GBP") for x in held} - {""})
    if len(listings) > 1:
        notes.alert(
            f"The assets trade in several currencies ({name_some(listings)}). Moves in exchange "
            "rates count only if the prices have been converted to one."
        )
    groups: dict[str, list[Entry]] = {}
    unsure = []
    for entry in held:
        hint = (of_exchange(str(entry.asset)) or of_exchange(entry.ticker)) * entry.at_close
        if entry.at_close or entry.currency not in ("", _BASE):
            groups.setdefault(entry.currency or hint, []).append(entry)
        is_settled = entry.listing == PENCE or (entry.listing and entry.price > 0)
        unsure += [entry] * (hint == "GBP" and not is_settled)
    if len({code or "USD" for code in groups}) > 1 and any(
        of_exchange(str(x.asset)) or of_exchange(x.ticker) for x in held if not x.currency
    ):
        notes.alert(
            f"The shares seem to be priced in several currencies ({_listed(groups)}), and were "
            f"added up unconverted. Convert the prices, and then pass {_ONE_CURRENCY}."
        )
    if unsure:
        notes.alert(
            f"London's prices are usually in pence, and those of {labels(unsure)} were used as "
            "they are. To get pounds, write GBX in a column 'Currency'. If they are not in pence, "
            f"pass {_ONE_CURRENCY}."
        )


def settle_unit(entries: list[Entry], notes: Notes) -> None:
    """A book that is all in thousands stays so. Beside other amounts it is multiplied out."""
    sized = of_kind(entries, *_SIZED)
    headings = [
        x.columns.heading("value" if "value" in x.columns.at else "notional") for x in sized
    ]
    scales = {1 if x.at_close else own.scale for x, own in zip(sized, headings, strict=True)}
    if scales <= {1}:
        return
    name = quoted(max(headings, key=lambda heading: heading.scale).text)
    if len(scales) > 1:
        notes.alert(f"Multiplied out the unit of {name}, to match the other amounts.")
        return
    for entry in sized:
        entry.size /= headings[0].scale
    notes.alert(f"The values were taken as written, so losses are in the unit of {name}.")
