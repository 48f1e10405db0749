"""The findings of a report, in plain sentences."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol.report.content import (
    FEWEST_PERIODS,
    TEST_SIZE,
    TESTS,
    Comparison,
    Coverage,
    Report,
    Validation,
)
from jaxvol.report.text import counted, listed, loss_name, number, percent, pvalue, target_name

_ASSETS_NAMED = 6
_HOLDS = dict(zip(TESTS, ("right rate", "no clustering", "shortfall large enough"), strict=True))
_FAILS = {"independence": "breaches cluster", "expected_shortfall": "shortfall too small"}


@dataclass(frozen=True)
class Verdict:
    topic: str
    headline: str
    detail: str
    points: tuple[str, ...] = ()


def topic(comparison: Comparison) -> str:
    target = target_name(comparison.target).capitalize()
    return f"{target}, {counted(comparison.horizon, 'step')} ahead"


def on_accuracy(comparison: Comparison) -> Verdict:
    """Which models are best. Significance is that of the model confidence set."""
    ranking, periods = comparison.ranking, len(comparison.daily)
    best, loss = ranking.index[0], loss_name(comparison.loss)
    name, score = listed([best]), number(ranking["mean"].iloc[0])
    if len(ranking) == 1:
        headline = f"{name} is the only model scored, so there is nothing to compare."
        if comparison.same_as(best):
            headline = "All models have the same forecasts, so there is nothing to compare."
        return Verdict(topic(comparison), headline, f"Its mean {loss} is {score}.")

    second = ranking.iloc[1]
    rival = listed([second.name])
    detail = f"Mean {loss} is {score} for {name} and {number(second['mean'])} for {rival}"
    if "in_set" not in ranking:
        headline = f"{name} has the lowest loss, but there are too few forecasts to test that."
        return Verdict(topic(comparison), headline, f"{detail}.")

    if not np.isnan(second["pvalue"]):
        shown = pvalue(second["pvalue"])
        detail += f" (Diebold-Mariano p {shown if shown.startswith('<') else '= ' + shown})"
    detail += "."
    if (assets := len(comparison.scores.dropna())) > 1:
        detail += f" {name} is best on {percent(ranking['share_best'].iloc[0])} of {assets} assets."
    kept, dropped = (ranking.index[ranking["in_set"] == inside] for inside in (True, False))
    tied = ranking.index[ranking["mean"] == ranking["mean"].iloc[0]]
    if best not in kept:
        headline = f"No model is clearly best: {name} leads by asset, and {listed(kept)} by date."
        detail += " The ranking weighs assets equally, while the tests weigh dates equally."
    elif len(kept) == 1:
        headline = f"{name} is best, and its lead is significant at the 10% level."
        detail += " It stands alone in the 90% model confidence set."
    else:
        headline = (
            f"{listed(tied)} tie for the lowest loss."
            if len(tied) > 1
            else f"{name} has the lowest loss, but its lead over {listed(kept.drop(best))} is not "
            "significant."
        )
        detail += f" The 90% model confidence set holds {listed(kept)}"
        detail += f" and rules out {listed(dropped)}." if len(dropped) else "."
    for first in ranking.index:
        if others := comparison.same_as(first):
            detail += f" {listed([first, *others])} have the same forecasts, and count as one."
    if periods < FEWEST_PERIODS:
        detail += f" With only {counted(periods, 'target date')}, the tests are a rough guide."
    return Verdict(topic(comparison), headline, detail)


def rejected(pvalues: pd.Series) -> str:
    return f"{(pvalues < TEST_SIZE).sum():,} of {pvalues.count():,}"


def _fault(coverage: Coverage, test: str, level: float) -> str:
    if test != "kupiec":
        return _FAILS[test]
    if coverage.pvalues["overall_rate"] >= TEST_SIZE:
        return "right rate overall, but not on every asset"
    return f"too {'many' if coverage.rate > level else 'few'} breaches"


def finding(coverage: Coverage, level: float) -> str:
    """What holds and what does not, as in 'right rate; breaches cluster'."""
    said = {test: _HOLDS[test] for test in coverage.held}
    said |= {test: _fault(coverage, test, level) for test in coverage.failed}
    return "; ".join(said[test] for test in TESTS if test in said) or "too few forecasts to tell"


def _where(name: str, coverage: Coverage, level: float) -> str:
    rate = percent(coverage.rate, 2)
    text = f"{listed([name])} is breached {rate} of the time: {finding(coverage, level)}."
    worst = dict.fromkeys(asset for test in coverage.failed for asset in coverage.rejected(test))
    if worst and 1 < len(coverage.tests) == len(worst):
        return f"{text} Every asset shows a fault."
    if worst and len(coverage.tests) > 1:
        return f"{text} See {listed(worst, _ASSETS_NAMED)}."
    return text


def on_risk(validation: Validation) -> Verdict:
    """Whose value at risk holds on the assets, and what is wrong with the others'."""
    level, results = validation.level, validation.assets
    sound = [name for name, x in results.items() if x.held and not x.failed]
    right = [name for name, x in results.items() if "kupiec" in x.held]
    topic = f"{100 * level:g}% value at risk of each asset{' held' * bool(validation.book)}"
    points = tuple(_where(name, x, level) for name, x in results.items())
    if len(points) == 1:
        return Verdict(topic, points[0], "")
    if sound:
        headline = f"{listed(sound)} pass{'es' * (len(sound) == 1)} every test."
    elif right:
        faults = dict.fromkeys(_FAILS[test] for name in right for test in results[name].failed)
        headline = f"{listed(right)}: right rate; {' or '.join(faults)}."
    elif all("kupiec" in x.failed for x in results.values()):
        headline = "No model has the right rate on every asset."
    else:
        headline = "There are too few forecasts to tell whether the value at risk is right."
    return Verdict(topic, headline, "", points)


def on_book(validation: Validation) -> Verdict:
    """One sentence on the first model's value at risk."""
    topic = f"The book's {100 * validation.level:g}% value at risk"
    if not validation.portfolio:
        return Verdict(topic, "The book could not be tested.", "The notes say why.")
    (name, method, days), coverage = next(iter(validation.portfolio.items()))
    row = coverage.tests.iloc[0]
    periods = counted(row["observations"], "day" if days == 1 else "period")
    headline = (
        f"Breached on {row['exceptions']:,} of {periods} ({percent(coverage.rate, 2)}): "
        f"{finding(coverage, validation.level)}."
    )
    detail = (
        f"The traffic light is {row['zone']}, with {row['recent']} in the last "
        f"{min(row['observations'], 250)}."
    )
    return Verdict(
        f"{topic} over {counted(days, 'day')}, by {listed([name])} ({method})", headline, detail
    )


def on_fits(report: Report) -> Verdict:
    counts = report.status_counts.sum()
    fits, unfinished = counts.sum(), counts["max_steps"]
    empty = counts[["constant", "too_short", "failed"]].sum()
    faults = [f"{empty:,} gave no estimate"] * bool(empty)
    faults += [f"{unfinished:,} did not converge"] * bool(unfinished)
    faults += [f"{counts['degenerate']:,} degenerated"] * bool(counts["degenerate"])
    faults += [f"{counts['not_invertible']:,} were not invertible"] * bool(counts["not_invertible"])
    headline = f"Of {counted(fits, 'fit')}, {' and '.join(faults) or 'none failed'}."
    detail = f"{counts['boundary']:,} ended on a constraint." if counts["boundary"] else ""
    short = dict.fromkeys(x for model in report.estimations.values() for x in model.no_window)
    if short:
        detail += f" Too short for one window: {listed(short)}."
    return Verdict("Estimation", headline, detail.strip())
