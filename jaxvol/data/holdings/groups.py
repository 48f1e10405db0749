"""Group the positions by a column of their file, such as one of sectors."""

from collections.abc import Hashable

from jaxvol.data.holdings.entry import Entry, Kind, of_kind
from jaxvol.data.names import printable, unguard
from jaxvol.data.reader.request import quoted
from jaxvol.errors import InputError


def groups_of(entries: list[Entry], heading: str) -> dict[Hashable, str]:
    """A row whose cell is empty takes the group of its asset's other rows, if they have one."""
    firsts: dict[Hashable, tuple[str, Entry]] = {}
    for entry in of_kind(entries, Kind.POSITION):
        try:
            group = unguard(entry.cells[entry.columns.named(heading)]).strip()
        except InputError as error:
            raise InputError(printable(f"{entry.file} {error}")) from None
        if group and (first := firsts.setdefault(entry.asset, (group, entry)))[0] != group:
            raise InputError(
                printable(
                    f"{entry.file}: {entry.asset} is in {quoted(first[0])} (line {first[1].line}) "
                    f"and in {quoted(group)} (line {entry.line}), and an asset can be in only one "
                    f"group of {quoted(heading)}"
                )
            )
    return {asset: group for asset, (group, _) in firsts.items()}
