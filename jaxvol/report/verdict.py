"""The findings of a report, in plain sentences."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxvol.report.content import TEST_SIZE, Comparison, Report
from jaxvol.report.text import counted, listed, loss_name, number, percent, pvalue, target_name

_FEW_PERIODS = 100


@dataclass(frozen=True)
class Verdict:
    topic: str
    headline: str
    detail: str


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
    if periods < _FEW_PERIODS:
        detail += f" With only {counted(periods, 'target date')}, the tests are a rough guide."
    return Verdict(topic(comparison), headline, detail)


def rejected(pvalues: pd.Series) -> str:
    return f"{(pvalues < TEST_SIZE).sum():,} of {pvalues.count():,}"


def on_risk(report: Report) -> Verdict:
    name, risk = min(report.risks.items(), key=lambda pair: abs(pair[1].rate - report.level))
    name, rate, pvalues = listed([name]), percent(risk.rate, 2), risk.tests["kupiec"]
    headline = f"{name} is breached {rate} of the time"
    headline += ", the nearest to the promised rate." if len(report.risks) > 1 else "."
    if (pvalues < TEST_SIZE).sum() > pvalues.count() / 2:
        headline += f" That is too {'often' if risk.rate > report.level else 'seldom'}."
    detail = f"At size {percent(TEST_SIZE)}, Kupiec's test "
    if len(pvalues) > 1:
        detail += f"rejects the promised rate for {rejected(pvalues)} assets."
    else:
        detail += f"{'rejects' if pvalues.iloc[0] < TEST_SIZE else 'accepts'} the promised rate."
    return Verdict(f"{100 * report.level:g}% value at risk", headline, detail)


def on_fits(report: Report) -> Verdict:
    counts = report.status_counts.sum()
    fits, unfinished = counts.sum(), counts["max_steps"]
    empty = counts[["constant", "too_short", "failed"]].sum()
    faults = [f"{empty:,} gave no estimate"] * bool(empty)
    faults += [f"{unfinished:,} did not converge"] * bool(unfinished)
    faults += [f"{counts['degenerate']:,} degenerated"] * bool(counts["degenerate"])
    headline = f"Of {counted(fits, 'fit')}, {' and '.join(faults) or 'none failed'}."
    detail = f"{counts['boundary']:,} ended on a constraint." if counts["boundary"] else ""
    short = dict.fromkeys(x for model in report.estimations.values() for x in model.no_window)
    if short:
        detail += f" Too short for one window: {listed(short)}."
    return Verdict("Estimation", headline, detail.strip())
