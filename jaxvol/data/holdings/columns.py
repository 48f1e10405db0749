"""Give each column of a table of positions its role."""

from collections.abc import Iterable

from jaxvol.data.holdings.cells import share_of_amounts
from jaxvol.data.holdings.classes import names_only_a_class
from jaxvol.data.holdings.currencies import CODES
from jaxvol.data.holdings.headings import AMOUNTS, Heading, read_heading
from jaxvol.data.holdings.tables import Table
from jaxvol.data.holdings.tickers import Tickers
from jaxvol.data.reader.fields import plain
from jaxvol.data.reader.header import NoTableError
from jaxvol.data.reader.numerals import is_missing
from jaxvol.data.reader.request import Notes, ReadOptions, quoted
from jaxvol.errors import InputError, name_some

_SIZES = ("value", "notional", "quantity")
_BASES = {"values": "value", "quantities": "quantity"}


class Columns:
    """`at` gives the column of each role that the table has.

    `basis` is "value" or "quantity" if the user has said which gives the size. The other then
    serves only as a check. `unclaimed` are the columns of text that have no role.
    """

    def __init__(
        self, table: Table, options: ReadOptions, holds: str | None, tickers: Tickers, notes: Notes
    ) -> None:
        self.headings = [read_heading(name) for name in table.names]
        self._cells = list(zip(*(row for _, row in table.rows), strict=True))
        self._filled = [j for j, x in enumerate(self._cells) if not all(map(is_missing, x))]
        shares = {j: share_of_amounts(self._cells[j]) for j in self._filled}
        self._numeric = [
            j
            for j, x in shares.items()
            if x > 0.5 or (x == 0.5 and "amount" in self.headings[j].ranks)
        ]
        self.basis: str | None = None
        self.at: dict[str, int] = {}
        if options.field is not None:
            self.at["field"] = self.named(options.field)
        self.at["ticker"] = (
            self.named(options.asset_column) if options.asset_column else self._ticker(tickers)
        )
        self._claim_by_heading()
        self._settle_sizes(holds, notes)
        free = [j for j in self._filled if j not in (*self._numeric, *self.at.values())]
        vague = {"amount", "type", "trade", "ticker", "name"}
        self.unclaimed = [j for j in free if self.headings[j].ranks.keys() <= vague]
        self._claim_by_content()

    def heading(self, role: str) -> Heading:
        return self.headings[self.at[role]] if role in self.at else read_heading("")

    def named(self, name: str) -> int:
        names = [heading.text for heading in self.headings]
        for spell in (str, plain):
            if spell(name) in map(spell, names):
                return [*map(spell, names)].index(spell(name))
        raise InputError(f"has no column {quoted(name)}; it has {name_some(names)}")

    def _with_role(self, role: str) -> list[int]:
        found = [j for j, heading in enumerate(self.headings) if role in heading.ranks]
        return sorted(found, key=lambda j: self.headings[j].ranks[role])

    def _ticker(self, tickers: Tickers) -> int:
        """Of a ticker, an ISIN and a name, the right one is that which the prices use."""
        texts = [j for j in self._filled if j not in self._numeric and not self.headings[j].ranks]
        named = [*self._with_role("ticker"), *self._with_role("name")]
        others = [j for j in self._with_role("other") if j not in self._numeric] * (not named)
        candidates = [*named, *texts, *others, *[0] * (not self.headings[0].ranks)] or [0]
        return max(candidates, key=lambda j: sum(map(tickers.knows, set(self._cells[j]))))

    def _claim_by_heading(self) -> None:
        for role in dict.fromkeys(role for heading in self.headings for role in heading.ranks):
            usable = self._numeric if role == "amount" else self._filled
            free = [j for j in self._with_role(role) if j in usable and j not in self.at.values()]
            if role in ("ticker", "name"):
                role, free = "name", self._names()
            if role in _SIZES and len(free) > 1:
                free = self._one_of(role, free)
            if free and role != "trade":
                self.at.setdefault(role, free[0])
        if (local := self.at.get("local value")) is not None and "listing" not in self.at:
            self.at["listing"] = local  # Its cells are 'USD 1500', or 'USD' beside the amount.
        if (
            local is not None
            and local in self._numeric
            and self.at.keys().isdisjoint(("value", "field"))
        ):
            self.at["value"] = local
        for role in ("value", "quantity"):
            if f"long {role}" in self.at and self.at.keys().isdisjoint((role, "amount")):
                self.at[role] = self.at.pop(f"long {role}")
            elif f"long {role}" in self.at:  # The table has the net amount too.
                self.at.pop(f"short {role}", None)

    def _claim_by_content(self) -> None:
        """Under any heading or none, a column of currencies or of classes gives itself away."""
        for j in [*self.unclaimed, *filter(None, [self.at.get("name")])]:
            words = {cell for cell in set(self._cells[j]) if not is_missing(cell)}
            if words <= set(CODES) and self.at.keys().isdisjoint(("currency", "listing")):
                self.at["listing"] = j
            elif all(map(names_only_a_class, words)) and self.at.keys().isdisjoint(
                ("class", "type")
            ):
                self.at["type"] = j

    def _names(self) -> list[int]:
        found = [*self._with_role("name"), *self._with_role("ticker")]
        texts = [j for j in found if j in self._filled and j not in self._numeric]
        return [j for j in texts if j != self.at["ticker"]]

    def _one_of(self, role: str, columns: list[int]) -> list[int]:
        """A value in the account's currency goes before one in each asset's own."""
        marks = {j: self.headings[j].currency for j in columns}
        columns = (
            [j for j in columns if marks[j] == "base"]
            or [j for j in columns if marks[j]]
            or columns
        )
        ranks = {self.headings[j].ranks[role] for j in columns}
        if len(ranks) < len(columns) and "field" not in self.at:
            raise InputError(_choose(self.headings[j].text for j in columns))
        return columns

    def _settle_sizes(self, holds: str | None, notes: Notes) -> None:
        at = self.at
        if "field" in at:
            ranks = self.heading("field").ranks
            role = next((role for role in AMOUNTS if role in ranks), "amount")
            role = "value" if role in ("local value", "notional") else role
            for other in ("notional", "short value", "short quantity", "amount"):
                at.pop(other, None)
            if role == "amount":  # It may be another book altogether, such as a target.
                at.pop("value", None)
                at.pop("quantity", None)
            else:
                self.basis = role
            at[role] = at.pop("field")
        elif at.keys().isdisjoint((*_SIZES, "amount")):
            at["amount"] = self._only_numbers()
        if holds is not None:
            self.basis, chosen = _BASES[holds], self.basis
            if self.basis == "quantity" or "value" not in at:
                sources = (chosen, self.basis, "notional" * (holds == "values"), "amount", *_SIZES)
                at[self.basis] = at.pop(next(role for role in sources if role in at))
            elif chosen:
                at[self.basis] = at.pop(chosen)
        elif at.keys().isdisjoint(_SIZES):
            self._take_for_values(notes)
        if plain(self.heading("amount").text) == "net":  # It may be a net gain.
            del at["amount"]

    def _only_numbers(self) -> int:
        known = ("date", "multiplier", "price", "strike", "rate", "rate to base", "account")
        taken = [self.at[role] for role in ("ticker", *known) if role in self.at]
        numbers = [j for j in self._numeric if j not in taken]
        if not numbers:
            names = name_some(heading.text for heading in self.headings)
            raise NoTableError(f"no column holds market values; there are {names}")
        if len(numbers) > 1:
            raise NoTableError(_choose(self.headings[j].text for j in numbers))
        return numbers[0]

    def _take_for_values(self, notes: Notes) -> None:
        heading = self.heading("amount")
        name = quoted(heading.text)
        if heading.per_cent:
            raise InputError(
                f"{name} holds weights, and risk in money needs market values or "
                'quantities; to take them as values, pass holds="values" (--positions-hold values)'
            )
        if "multiplier" in self.at:
            raise InputError(
                f"{name} may hold market values, or quantities to be multiplied by "
                f'{quoted(self.heading("multiplier").text)}; pass holds="values" or '
                'holds="quantities" (--positions-hold)'
            )
        self.at["value"] = self.at.pop("amount")
        notes.alert(
            f"Took {name} for market values. If they are numbers of shares, pass "
            'holds="quantities" (--positions-hold quantities).'
        )


def _choose(names: Iterable[str]) -> str:
    return (
        f"several columns could hold the positions ({name_some(names)}); "
        'name one with field="NAME" (--positions-column NAME)'
    )
