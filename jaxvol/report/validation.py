"""Test a backtest's value at risk, for the report and for the terminal."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from jaxvol import evaluation
from jaxvol.errors import InputError, JaxvolWarning
from jaxvol.evaluation.panel_risk_tests import panel_pvalues
from jaxvol.evaluation.risk_tests import traffic_light
from jaxvol.report.content import TESTS, Coverage, Validation
from jaxvol.report.held_book import HeldBook
from jaxvol.solvers.status import WITH_ESTIMATE

Run = Any
"""A `Backtest`, of which only public members are read."""

BOOK = "The book"


@contextlib.contextmanager
def noting(notes: list[str], subject: str) -> Iterator[None]:
    """What a part of the report leaves out, or why it cannot be made, goes on the page."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxvolWarning)
        try:
            yield
        except InputError as error:
            notes.append(f"{subject} is left out: {error}.")
    for warning in caught:
        if issubclass(warning.category, JaxvolWarning):
            notes.append(f"{subject}: {warning.message}.")
        else:
            warnings.warn(warning.message, stacklevel=1)


def validate(run: Run, level: float, book: HeldBook | None = None) -> Validation:
    """The one-step risk of each asset, or else a book's risk and that of the assets in it."""
    estimated = run.status_counts()[WITH_ESTIMATE].any(axis=1)
    names = [name for name, x in run.models.items() if estimated[name] and "variance" in x.targets]
    found = Validation(level, {}, {}, [], book)
    if book is not None:
        _add_book(run, names, book, found)
    for name in names:
        with noting(found.notes, "Value at risk"):
            found.assets[name] = _of_assets(run, name, level, book)
    return found


def _add_book(run: Run, names: list[str], book: HeldBook, found: Validation) -> None:
    refusals = []
    for name in names:
        for method in book.methods(run.models[name].targets):
            for days in book.days:
                with noting(found.notes, f"{BOOK}'s {days}-day risk under {name}"):
                    try:
                        table = book.risk(run, name, method, days, found.level)
                    except InputError as error:
                        refusals.append(error)
                        raise
                    columns = ("profit", "value_at_risk", "expected_shortfall")
                    profit, at_risk, shortfall = (table[x].to_frame(BOOK) for x in columns)
                    coverage = _coverage(profit, at_risk, shortfall, found.level)
                    coverage.tracks[BOOK] = table
                    found.portfolio[name, method, days] = coverage
    if not names:
        found.notes.append(f"{BOOK} is left out: no model has a forecast of the variance.")
    # One model's limits are a note. Dates or settings that no model can use are a mistake.
    if refusals and not found.portfolio and (book.demands or book.method):
        raise refusals[0]


def _of_assets(run: Run, name: str, level: float, book: HeldBook | None) -> Coverage:
    if 1 not in run.horizons:
        raise InputError("its tests need forecasts at horizon 1")
    returns = run.outcomes("mean")
    at_risk = run.value_at_risk(name, level).dropna(how="all", axis=1)
    if book is not None:
        at_risk = at_risk.loc[:, at_risk.columns.isin(book.sizes.index)]
    shortfall = run.expected_shortfall(name, level).reindex_like(at_risk)
    return _coverage(returns.reindex_like(at_risk), at_risk, shortfall, level)


def _coverage(
    returns: pd.DataFrame, at_risk: pd.DataFrame, shortfall: pd.DataFrame, level: float
) -> Coverage:
    # Not all of `risk_tests`, whose dynamic quantile test would take most of the report's time.
    rate = evaluation.kupiec(at_risk, returns, level)
    runs = evaluation.christoffersen(at_risk, returns, level, independence_only=True)
    light = traffic_light(at_risk, returns, level)
    # The page says how many assets had enough breaches for this test.
    with warnings.catch_warnings(action="ignore", category=JaxvolWarning):
        positive = shortfall > 0
        tail = evaluation.expected_shortfall_test(
            at_risk.where(positive), shortfall.where(positive), returns
        )
    tests = rate[["observations", "exceptions"]].assign(
        kupiec=rate["pvalue"],
        independence=runs["pvalue"],
        expected_shortfall=tail["pvalue"],
        recent=light["exceptions"],
        zone=light["zone"],
    )
    excess = (-returns > at_risk).sum(axis=1) - level * (returns + at_risk).count(axis=1)
    if len(tests) == 1:
        pvalues = {test: tests[test].item() for test in TESTS}
        return Coverage(tests, pvalues | {"overall_rate": pvalues["kupiec"]}, excess)
    panel = panel_pvalues(at_risk, shortfall, returns, level)
    return Coverage(tests, {"kupiec": panel.rate, **panel._asdict()}, excess)


def add_tracks(run: Run, name: str, validation: Validation, assets: Sequence[Any]) -> None:
    """The returns of some assets beside a model's value at risk, for their charts."""
    at_risk = run.value_at_risk(name, validation.level)
    returns = run.outcomes("mean").reindex_like(at_risk)
    for asset in assets:
        track = pd.DataFrame({"return": returns[asset], "value_at_risk": at_risk[asset]})
        validation.assets[name].tracks[asset] = track
