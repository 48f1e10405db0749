"""Find the date in the lines of text around a table of positions."""

import re

from jaxvol.data.reader.dates import is_date

# Best first: a download may come days after the date that it describes.
_MARKS = [
    re.compile(r"\b(as[ -](of|at|on)|stichtag|stand|period|(positions?|holdings) (on|at))\b", re.I),
    re.compile(r"^(report |valuation )?date\b|\b(downloaded|generated|created|exported)\b", re.I),
]
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|\d\d?[-/. ]+[^\W\d]{3,9}[-/. ,]+\d{4}"
    r"|[^\W\d]{3,9}[-. ]+\d\d?[-, ]+\d{4}"
)


def title_date(texts: list[str]) -> tuple[str, str] | None:
    """The date in a line such as 'Account 7 as of 2024-01-03', and the words before it."""
    for mark in _MARKS:
        for i, text in enumerate(texts):
            if len(text) < 200 and (found := mark.search(text)):
                dates = [x for x in _DATE.findall(text, found.end()) if is_date(x)]
                if dates:
                    return dates[-1], " ".join([*texts[:i], text[: found.start()]]).strip()
    return None


def is_dated_title(row: list[str]) -> bool:
    """The comma in 'as of March 15, 2024' leaves a cell that looks like an amount."""
    filled = [cell for cell in row if cell]
    return len(filled) < 4 and title_date([" ".join(filled)]) is not None
