"""The findings of a report, in plain sentences."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol.report.content import (
    FAULTS,
    FEWEST_PERIODS,
    TEST_SIZE,
    Comparison,
    Coverage,
    Report,
    Validation,
)
from jaxvol.report.text import counted, listed, loss_name, number, percent, pvalue, target_name

_ASSETS_NAMED = 6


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


def _who_passes(results: dict[str, Coverage], noun: str) -> str:
    groups = {
        result: [name for name, x in results.items() if x.result == result]
        for result in ("passes", "fails", "too few")
    }
    passing, failing, untested = groups.values()
    if len(untested) == len(results):
        return "There are too few forecasts to tell whether the value at risk is right."
    if len(results) == 1:
        return f"{listed(results)} {'passes' if passing else 'fails'}."
    if not passing:
        return f"No {noun} passes."
    if len(passing) == len(results):
        return f"Every {noun} passes."
    headline = f"{listed(passing)} pass{'es' * (len(passing) == 1)}"
    return headline + f"; {listed(failing)} fail{'s' * (len(failing) == 1)}" * bool(failing) + "."


def _why(name: str, coverage: Coverage, level: float) -> str:
    rate = f"{listed([name])} is breached {percent(coverage.rate, 2)} of the time"
    faults = []
    for test in coverage.failed:
        fault = FAULTS[test]
        if test == "kupiec":
            wrong = coverage.tests.loc[coverage.rejected(test)]
            often = wrong["exceptions"] > level * wrong["observations"]
            if often.all() or not often.any():
                fault = f"breaches are too {'frequent' if often.all() else 'rare'}"
        if len(coverage.rejected(test)) == len(coverage.tests) > 1:
            fault += f" on all {len(coverage.tests):,} assets"
        elif len(coverage.tests) > 1:
            fault += f" on {rejected(coverage.tests[test])} assets"
            fault += f" ({listed(coverage.rejected(test), _ASSETS_NAMED)})"
        faults.append(fault)
    if faults:
        return f"{rate} and fails: {'; '.join(faults)}."
    return rate + (" and passes." if coverage.result == "passes" else ".")


def on_risk(validation: Validation) -> Verdict:
    """Which models' value at risk passes its tests, and on which assets the others fail."""
    level, results = validation.level, validation.assets
    points = tuple(_why(name, x, level) for name, x in results.items())
    return Verdict(f"{100 * level:g}% value at risk", _who_passes(results, "model"), "", points)


def on_portfolio(validation: Validation) -> list[Verdict]:
    found = []
    for days in dict.fromkeys(key[2] for key in validation.portfolio):
        results = {
            f"{name} ({method})": x
            for (name, method, own), x in validation.portfolio.items()
            if own == days
        }
        rates = [x.rate for x in results.values()]
        spread = " to ".join(dict.fromkeys(percent(x, 2) for x in (min(rates), max(rates))))
        topic = (
            f"The portfolio's {100 * validation.level:g}% value at risk over {counted(days, 'day')}"
        )
        detail = f"It is breached {spread} of the time."
        if faults := dict.fromkeys(FAULTS[test] for x in results.values() for test in x.failed):
            detail += f" Where it fails, {' or '.join(faults)}."
        found.append(Verdict(topic, _who_passes(results, "method"), detail))
    return found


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
