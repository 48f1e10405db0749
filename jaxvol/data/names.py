"""Keep names that came from a user's file harmless, on a terminal and in a spreadsheet."""

import unicodedata

_FORMULA_STARTS = ("=", "+", "-", "@")
# Embeddings, overrides and isolates reorder the text that follows them on a terminal.
_DIRECTION_MARKS = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))


def printable(name: object) -> str:
    r"""The name as text, with control characters spelled out (`\x1b`) so no terminal obeys them.

    Square brackets are left alone: print the result with rich's markup off.

    Args:
        name: Any label.
    """
    text = str(name)
    if text.isprintable():
        return text
    return "".join(ascii(char)[1:-1] if _is_control(char) else char for char in text)


def _is_control(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _DIRECTION_MARKS


def _needs_guard(name: str) -> bool:
    # Looking past leading apostrophes makes `unguard` an exact inverse of `guard`.
    bare = name.lstrip("'")
    return bare.startswith(_FORMULA_STARTS) or bare != bare.strip()


def guard(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run or a reader would trim."""
    return f"'{name}" if _needs_guard(name) else name


def unguard(cell: str) -> str:
    """The name that a cell holds: the inverse of `guard`, and otherwise the cell trimmed."""
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else cell.strip()
