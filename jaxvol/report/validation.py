"""Test a backtest's value at risk, for the report and for the terminal."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from jaxvol import evaluation
from jaxvol.errors import InputError, JaxvolWarning
from jaxvol.evaluation.risk_tests import traffic_light
from jaxvol.report.content import Coverage, Validation
from jaxvol.solvers.status import WITH_ESTIMATE

Run = Any
"""A `Backtest`, of which only public members are read."""

PORTFOLIO_DAYS = (1, 10)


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


def validate(run: Run, level: float, positions: Any = None) -> Validation:
    """Each asset's one-step risk, and with `positions` the portfolio's by every method."""
    estimated = run.status_counts()[WITH_ESTIMATE].any(axis=1)
    found = Validation(level, {}, {}, [])
    for name, model in run.models.items():
        if not (estimated[name] and "variance" in model.targets):
            continue
        with noting(found.notes, "Value at risk"):
            found.assets[name] = _of_assets(run, name, level)
        methods = ["historical", *["normal", "t"] * ("covariance" in model.targets)]
        for method in methods if positions is not None else ():
            for days in PORTFOLIO_DAYS:
                with noting(found.notes, f"The portfolio's {days}-day risk"):
                    table = run.portfolio_risk(name, positions, level, days, method=method)
                    tables = (table[x].to_frame("portfolio") for x in table)
                    found.portfolio[name, method, days] = _coverage(*tables, level=level)
                    found.portfolio[name, method, days].tracks["portfolio"] = table
    return found


def _of_assets(run: Run, name: str, level: float) -> Coverage:
    if 1 not in run.horizons:
        raise InputError("its tests need forecasts at horizon 1")
    returns = run.outcomes("mean")
    at_risk = run.value_at_risk(name, level).dropna(how="all", axis=1)
    shortfall = run.expected_shortfall(name, level).reindex_like(at_risk)
    return _coverage(returns.reindex_like(at_risk), at_risk, shortfall, level=level)


def _coverage(*tables: pd.DataFrame, level: float) -> Coverage:
    returns, at_risk, shortfall = tables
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
    return Coverage(tests, excess)


def add_tracks(run: Run, name: str, validation: Validation, assets: Sequence[Any]) -> None:
    """The returns of some assets beside a model's value at risk, for their charts."""
    at_risk = run.value_at_risk(name, validation.level)
    returns = run.outcomes("mean").reindex_like(at_risk)
    for asset in assets:
        track = pd.DataFrame({"return": returns[asset], "value_at_risk": at_risk[asset]})
        validation.assets[name].tracks[asset] = track
