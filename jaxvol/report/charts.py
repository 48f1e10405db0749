"""The geometry of the report's line charts, which the template writes as SVG.

They are not drawn with matplotlib: a page has dozens, this takes a millisecond for each, and the
browser sets the text, in any script. The horizontal axis counts rows, so any index will do.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxvol.report.text import label

WIDE, SHORT, SMALL = (960, 280), (960, 190), (312, 150)
_NARROW, _HALF = (380, 190), (420, 190)
_LETTER = 7.5  # The width of a digit in the widest of the usual fonts.
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 14, 8, 22


@dataclass(frozen=True, eq=False)
class Mark:
    """A series to draw. `style` holds its CSS classes, and `name` its entry in the legend."""

    values: np.ndarray
    style: str
    name: str | None = None
    lower: np.ndarray | None = None
    """Makes it a band, from here up to `values`."""
    dots: bool = False


@dataclass(frozen=True)
class Chart:
    title: str
    width: int
    height: int
    box: tuple[int, int, int, int]
    """Left, top, right and bottom of the plotting area."""
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    paths: list[tuple[str, str]] = field(default_factory=list)
    legend: list[tuple[str, str]] = field(default_factory=list)
    narrow: "Chart | None" = None
    """The same chart for a phone's screen."""


def chart(
    title: str,
    index: pd.Index,
    marks: list[Mark],
    size: tuple[int, int] = WIDE,
    money: bool = False,
) -> Chart | None:
    """Marks over the rows of `index`, the first on top; None if there is nothing to draw."""
    every = [x for mark in marks for x in (mark.values, mark.lower) if x is not None]
    finite = np.concatenate([x[np.isfinite(x)] for x in every] or [np.empty(0)])
    if not finite.size:
        return None
    width, height = size
    right, bottom = width - _RIGHT, height - _BOTTOM
    low, high = finite.min(), finite.max()
    margin = max(0.04 * (high - low), 1e-4 * abs(high)) or 1.0
    low, high = low if low == 0 and high > 0 else low - margin, high + margin
    x = np.linspace(_LEFT, right, len(index)) if len(index) > 1 else np.array([width / 2])

    def to_y(values: np.ndarray) -> np.ndarray:
        return bottom - (values - low) / (high - low) * (bottom - _TOP)

    levels = _round_levels(low, high, height // 45)
    drawn = Chart(
        title,
        width,
        height,
        (_LEFT, _TOP, right, bottom),
        [(round(x[row], 1), text) for row, text in _date_ticks(index, x)],
        list(
            zip(
                to_y(levels).round(1),
                (_money_labels if money else _level_labels)(levels),
                strict=True,
            )
        ),
    )
    for mark in marks:
        y = to_y(mark.values)
        if mark.lower is not None:
            outline = _band(x, to_y(mark.lower), y)
        else:
            outline = _dots(x, y) if mark.dots else _line(x, y, width // 2)
        drawn.paths.insert(0, (mark.style, outline))
        if mark.name is not None:
            drawn.legend.append((mark.style, mark.name))
    return (
        replace(drawn, narrow=chart(title, index, marks, _NARROW, money)) if width > 700 else drawn
    )


def histogram(title: str, values: np.ndarray, limits: Mapping[str, float]) -> Chart:
    """The counts of the values, with an upright line at each of the named `limits`."""
    width, height = _HALF
    right, bottom = width - _RIGHT, height - _BOTTOM
    low, high = np.quantile(values, [0.001, 0.999])
    high = max(high, *limits.values())
    low, high = np.array([low, high]) + 0.03 * ((high - low) or 1) * np.array([-1, 1])
    counts, edges = np.histogram(np.clip(values, low, high), 60, (low, high))

    def to_x(value: np.ndarray | float) -> np.ndarray:
        return np.round(_LEFT + (value - low) / (high - low) * (right - _LEFT), 1)

    def to_y(count: np.ndarray) -> np.ndarray:
        return np.round(bottom - count / counts.max() * (bottom - _TOP), 1)

    steps = "".join(f"V{y}H{x}" for y, x in zip(to_y(counts), to_x(edges[1:]), strict=True))
    levels, heights = _round_levels(low, high, 5), _round_levels(0, int(counts.max()), 3)
    drawn = Chart(
        title,
        width,
        height,
        (_LEFT, _TOP, right, bottom),
        list(zip(to_x(levels), _money_labels(levels), strict=True)),
        list(zip(to_y(heights), _level_labels(heights), strict=True)),
        [("bars", f"M{_LEFT} {bottom}{steps}V{bottom}z")],
    )
    for style, (name, value) in zip(("line c1", "line c9 dashed"), limits.items(), strict=False):
        drawn.paths.append((style, f"M{to_x(value)} {_TOP}V{bottom}"))
        drawn.legend.append((style, name))
    return drawn


def _points(x: np.ndarray, y: np.ndarray) -> list[str]:
    return [f"{a:.1f} {b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]


def _dots(x: np.ndarray, y: np.ndarray) -> str:
    # A stroke of no length is drawn as its round cap.
    return "".join(f"M{point}h0" for point in _points(x[np.isfinite(y)], y[np.isfinite(y)]))


def _band(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str:
    known = np.isfinite(lower + upper)
    outline = _points(x[known], upper[known]) + _points(x[known], lower[known])[::-1]
    return f"M{' '.join(outline)}z" if outline else ""


def _line(x: np.ndarray, y: np.ndarray, buckets: int) -> str:
    """A line through each bucket's lowest and highest point, so that no spike is thinned away."""
    rows = np.flatnonzero(np.isfinite(y))
    if not rows.size:
        return ""
    # A holiday is bridged; a hole wide enough to see is not.
    piece = np.cumsum(np.diff(rows, prepend=rows[0]) > max(len(y) // 100, 5))
    bucket = rows * buckets // len(y) + piece
    order = np.lexsort((y[rows], bucket))
    firsts = np.flatnonzero(np.diff(bucket, prepend=-1))
    keep = np.unique(np.r_[0, order[firsts], order[firsts - 1], len(rows) - 1])
    pieces = np.split(rows[keep], np.flatnonzero(np.diff(piece[keep])) + 1)
    return "".join(f"M{' '.join(_points(x[part], y[part]))}h0" for part in pieces)


def _round_levels(low: float, high: float, most: int) -> np.ndarray:
    least = (high - low) / (most + 1)
    unit = 10 ** np.floor(np.log10(least))
    step = next(unit * k for k in (1, 2, 2.5, 5, 10, 20) if unit * k >= least)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _level_labels(levels: np.ndarray) -> list[str]:
    texts = [f"{level:.6g}" for level in levels]
    if max(map(len, texts), default=0) > 7 and len({f"{x:.1e}" for x in levels}) == len(levels):
        return [
            np.format_float_scientific(x, 2, trim="-", exp_digits=1) if x else "0" for x in levels
        ]
    return [text.replace("e-0", "e-") for text in texts]


def _money_labels(levels: np.ndarray) -> list[str]:
    for unit, letter in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if max(unit, 1e4) <= np.abs(levels).max(initial=0) < 1e3 * unit:
            return [f"{level / unit:.6g}{letter}" if level else "0" for level in levels]
    return _level_labels(levels)


def _date_ticks(index: pd.Index, x: np.ndarray) -> list[tuple[int, str]]:
    """The first rows of years or months, or else evenly spaced rows, whose labels stay apart."""
    width = x[-1] - x[0]
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        years = np.asarray(index.year)
        months = 12 * years + np.asarray(index.month) - 1
        for step in (1, 3, 6, 12, 24, 60, 120, 240, 600):
            pattern, letters = ("%Y-%m", 7) if step < 12 else ("%Y", 4)
            rows = np.flatnonzero(np.diff(months // step)) + 1
            # The last label must not run into the next chart.
            rows = rows[x[rows] + _LETTER * letters / 2 <= x[-1] + _RIGHT]
            if len(rows) >= 2 and np.diff(x[rows]).min() >= _LETTER * (letters + 2):
                return [(row, index[row].strftime(pattern)) for row in rows.tolist()]
    letters = max(len(label(index[row])[:16]) for row in (0, len(index) // 2, -1))
    count = int(np.clip(width // (_LETTER * (letters + 5)), 1, min(len(index), 6)))
    rows = ((np.arange(count) + 0.5) * len(index) / count).astype(int)
    return [(row, label(index[row])[:16]) for row in rows.tolist()]
