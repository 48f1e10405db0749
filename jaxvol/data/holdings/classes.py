"""The words for classes of instrument, in a cell or a title."""

import functools
import re

# What a column of classes may say. The first that fits counts, so a bond fund is a share.
_CLASSES = {
    "cash": r"cash(?! equit)|money.?(market|mkt)|mmf|geldmarkt|liquidit\w+|deposits?",
    "share": r"etfs?|etns?|etps?|funds?|fonds",
    "option": r"options?|optionen|optionsschein|opt|fop|puts?|calls?|warrants?|war|\w+option",
    "future": r"futures?|fut|forwards?|fwd|swaps?|derivatives?|\w+futures",
    "cfd": r"cfd\w*",
    "bond": r"bond|bill|note|gilt|cd|anleihe|obligation",
    # These may also be the heading under which an investor keeps bond funds.
    "fixed income": r"fixed.?income|bonds|bills|notes|treasur(y|ies)|gilts|debt|anleihen|renten",
    "stock": r"equit(y|ies)|stocks?|stk|shares?|common|adrs?|reits?|aktien?",
}
_ANY = "|".join(_CLASSES.values())
_ONLY = re.compile(rf"(({_ANY}|and|&|index|corporate|government|mutual)( |$))+", re.I)
_SECTION = re.compile(r"(?:(?:long|short)s?\b ?)?(.*?) ?(?:positions?|holdings|book)?:?", re.I)
_SOLD = re.compile(r"\bsold short\b|^short sales?\b|\bsold,? (but )?not yet purchased\b", re.I)
# A fund's titles end in their share of its assets.
_SHARE = re.compile(r"[\s\-\u2013\u2014:]*[(\-\u2212]*[\d.,]+\)? ?%\)?$|\s*\(continued\)$", re.I)


@functools.lru_cache(maxsize=1024)
def class_of(text: str) -> str:
    """The class of instrument that a cell or a title names, or ''."""
    words = text.replace("_", " ")
    return next((k for k, x in _CLASSES.items() if re.search(rf"\b({x})\b", words, re.I)), "")


def names_only_a_class(text: str) -> bool:
    return len(text) < 40 and bool(_ONLY.fullmatch(text))


def is_section(title: str) -> bool:
    """Whether a title, such as 'Options' or 'Short positions', describes the rows below it."""
    title = _SHARE.sub("", title) if len(title) < 80 else ""
    found = _SECTION.fullmatch(title) if 0 < len(title) < 40 else None
    return is_sold(title) or (found is not None and (not found[1] or names_only_a_class(found[1])))


def is_sold(title: str) -> bool:
    """Whether it has the accountants' words for short positions."""
    return bool(_SOLD.search(title))
