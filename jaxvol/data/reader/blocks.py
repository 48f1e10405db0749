"""Cut a terminal's export into its securities: blocks side by side, each with its own dates."""

import dataclasses
import itertools
import re

import numpy as np
import pyarrow.compute as pc

from jaxvol.data.reader import columns, fields
from jaxvol.data.reader.grid import Grid


def split_blocks(grid: Grid) -> list[tuple[str, Grid]]:
    """Each block with the title that stands above it, if any; nothing for an ordinary table."""
    if not _may_hold_blocks(grid):
        return []
    starts = [j for j in range(len(grid.columns)) if columns.holds_dates(grid, j)]
    if len(starts) < 2 or any(_is_used(grid, j) for j in range(starts[0])):
        return []
    spans = list(itertools.starmap(range, itertools.pairwise([*starts, len(grid.columns)])))
    used = [[j for j in span if _is_used(grid, j)] for span in spans]
    if min(map(len, used)) < 2 or not _are_alike([[grid.names[j] for j in own] for own in used]):
        return []
    return [_block(grid, span, own) for span, own in zip(spans, used, strict=True)]


def _may_hold_blocks(grid: Grid) -> bool:
    """A quick test that spares a wide table the look at every column."""
    named = [name for name in grid.names if name]
    return grid.header_width > 0 and (
        len(named) <= (len(grid.names) + 1) // 2 or sum(map(fields.heads_dates, named)) > 1
    )


def _is_used(grid: Grid, column: int) -> bool:
    return bool(grid.names[column]) or pc.any(pc.not_equal(grid.text(column), "")).as_py()


def _are_alike(headings: list[list[str]]) -> bool:
    """One row may have two dates, as a trade and its settlement do; they are headed differently."""
    if all(names[0] and not any(names[1:]) for names in headings):
        return True
    firsts = {fields.plain(_unnumbered(names[0])) for names in headings}
    tickers = all(
        len(names) == 2 and fields.heads_dates(names[0]) and not fields.field_of(names[1])
        for names in headings
    )
    return len(firsts) == 1 or tickers or all(_shares_a_name(*names[:2]) for names in headings)


def _shares_a_name(dates: str, values: str) -> bool:
    """As 'AAPL Date' does with 'AAPL Close'."""
    words = {w for w in re.split(r"[\W_]+", dates) if w and not fields.heads_dates(w)}
    return bool(words) and words <= set(re.split(r"[\W_]+", values))


def _unnumbered(name: str) -> str:
    """pandas tells repeated names apart as Date, Date.1, Date.2..."""
    bare = re.sub(r"[._ ]?\d+$", "", name)
    return bare if fields.heads_dates(bare) or fields.field_of(bare) else name


def _block(grid: Grid, span: range, own: list[int]) -> tuple[str, Grid]:
    names = [_unnumbered(grid.names[j]) for j in own]
    title = next((grid.owners[j] for j in span if grid.owners and grid.owners[j]), "")
    if not any(names[1:]):  # The title stands in place of a header.
        title, names = names[0], ["", *(f"column{j + 1}" for j in own[1:])]
    elif split := fields.split_name(names[1]):
        title = title or split[1]
        names = [(fields.split_name(name) or (name,))[0] for name in names]
    widths = grid.widths
    if widths is not None:  # A line may stop after the last block that has a value.
        widths = len(own) + np.maximum(widths - len(grid.columns), 0)
    return title, dataclasses.replace(
        grid,
        names=["Date", *names[1:]],
        owners=None,
        columns=[grid.columns[j] for j in own],
        widths=widths,
        header_width=len(own),
    )
