"""`jv.risk` on every evening of a backtest, beside what the book then made."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.api.arguments import check_can_estimate
from jaxvol.api.backtest.evenings import Evenings
from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.book.exclusions import excluded_cells, without
from jaxvol.api.book.positions import check_held, dated_values
from jaxvol.api.book.settings import Settings
from jaxvol.api.portfolio import STAND_IN
from jaxvol.data.labels import row_name
from jaxvol.data.names import printable
from jaxvol.data.notices import about_history
from jaxvol.engine.execution import one_blas_thread
from jaxvol.engine.inputs import say
from jaxvol.engine.resampling import check_can_simulate
from jaxvol.errors import InputError, name_some
from jaxvol.evaluation.gaps import LONGEST_HOLIDAY, is_busy
from jaxvol.evaluation.scenarios import tail

_COLUMNS = ["profit", "value_at_risk", "expected_shortfall"]


def book_risk(run: Rolled, positions: Any, settings: Settings, exclude: Any) -> pd.DataFrame:
    if "returns" not in run.study.data.given:
        raise InputError("a book's risk needs returns=, which was not given")
    books, in_force, notes = dated_values(positions, run.study.data)
    ever_held = np.asarray(books.any(axis=0))
    check_held(run.study.data, ever_held)
    (days,) = settings.horizons
    if days > 1 and settings.method == "historical" and settings.filter != "book":
        check_can_simulate(run.estimates)
    if cells := excluded_cells(exclude, run.study.data):
        run = _without(run, cells)
    data, evenings, found = run.study.data, Evenings(run), {}
    stand_ins: Counter[Any] = Counter()
    filled: Counter[Any] = Counter()
    counts = []
    with one_blas_thread():
        for first, last, values in _periods(run, books, in_force, days):
            if not len(held := np.flatnonzero(values)):
                found[last] = (0.0, 0.0, 0.0)
                continue
            start = evenings.window_start(first, held)
            if start is None:  # No held asset has an estimate yet, so all get stand-ins.
                start = evenings.window_start(first, np.arange(len(values)))
            try:
                book, outcomes, _ = settings.measure(
                    evenings.before(first, slice(start, first)), values
                )
            except InputError as error:
                raise InputError(f"{row_name(data.index[first - 1])}, {error}") from None
            moves = np.nansum(data.panel.returns[first : last + 1, held], axis=0)
            figures = tail(outcomes[days].losses, settings.level, settings.es_level)
            found[last] = (np.expm1(moves) @ values[held], *figures)
            stand_ins.update(list(book.stand_ins))
            counts.append(len(outcomes[days].gains))
            if settings.method == "historical":
                filled.update(data.assets[book.held[book.modelled][book.history.filled > 0]])
    if not counts:
        raise InputError(
            f"the positions leave {run.name} no {days}-day period after a full window; its "
            f"forecasts run from {row_name(data.index[run.first_target_rows.min()])[3:]} to "
            f"{row_name(data.index[-1])[3:]}"
        )
    for counted, what in ((stand_ins, f"got {STAND_IN}"), (filled, "had past dates filled in")):
        places = [f"{printable(x)} ({n:,} of {len(found):,} periods)" for x, n in counted.items()]
        notes += [f"{name_some(places)} {what}"] * bool(places)
    notes += settings.about_tails(int(np.median(counts)))
    say([*notes, *about_history(data.table(data.panel.returns).loc[:, ever_held])])
    return pd.DataFrame(list(found.values()), data.index[list(found)], _COLUMNS)


def _periods(
    run: Rolled, books: np.ndarray, in_force: np.ndarray, days: int
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each one's first and last rows, and its book.

    Any row on which a held asset trades is a period of one day. Longer periods count the days as
    their scenarios do, so a weekend on which little trades is inside one and does not shorten it.
    """
    traded = np.isfinite(run.study.data.panel.returns)
    own = run.first_target_rows
    if not run.lanes.joint and (is_held := np.asarray(books.any(axis=0))[run.lanes.unit]).any():
        own = own[is_held]
    start = max(int(own.min()), int(np.searchsorted(in_force, 0)) + 1)
    first, values, waiting = start, books[in_force[min(start, len(traded)) - 1]], days
    for row in range(start, len(traded)):
        if waiting == days and not traded[first:row, values != 0].any():
            first, values = row, books[in_force[row - 1]]
        sizes = np.abs(values) if values.any() else np.ones(len(values))
        listed = traded[max(row - LONGEST_HOLIDAY, 0) : row + 1].any(axis=0)
        waiting -= bool(is_busy(traded[row], listed, sizes) if days > 1 else traded[row] @ sizes)
        if not waiting:
            yield first, row, values
            first, values, waiting = row + 1, books[in_force[row]], days


def _without(run: Rolled, cells: list[tuple[int, int]]) -> Rolled:
    study = run.study
    check_can_estimate(study.lacks)
    data, compute = without(study.data, cells), study.compute.for_light_work()
    first = np.full(len(data.assets), len(data.index))
    for row, column in reversed(cells):
        first[column] = row
    mended = Rolled(run.name, run.model, dataclasses.replace(study, data=data, compute=compute))
    mended.estimate(None, run, first)
    return mended
