"""Lay a report out as one HTML page, with no script and nothing to fetch."""

from typing import Any

import jinja2
import numpy as np
import pandas as pd

from jaxvol.data.names import printable
from jaxvol.report import text, verdict
from jaxvol.report.charts import SHORT, SMALL, WIDE, Chart, Mark, chart
from jaxvol.report.content import TEST_SIZE, Comparison, Report, Track

_COLORS = 10
_MOST_LINES = 10
_FEW_ASSETS = 4


def render(report: Report) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxvol.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for function in (
        *(text.label, text.number, text.percent, text.pvalue, text.counted, text.listed),
        *(text.loss_name, verdict.topic, verdict.rejected),
    ):
        environment.filters[function.__name__] = function
    findings = [verdict.on_accuracy(comparison) for comparison in report.comparisons]
    findings += [verdict.on_risk(report)] if report.risks else []
    return environment.get_template("report.html").render(
        report=report,
        findings=[*findings, verdict.on_fits(report)],
        draw=Drawings(report),
        test_size=TEST_SIZE,
    )


class Drawings:
    """The charts of one report. A model keeps its colour throughout."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._places = {name: place for place, name in enumerate(report.estimations)}

    def style(self, model: str) -> str:
        place = self._places[model]
        return f"c{place % _COLORS}" + " dashed" * (place // _COLORS % 2)

    def _lines(self, table: pd.DataFrame) -> list[Mark]:
        return [
            Mark(table[name].to_numpy(), f"line {self.style(name)}", printable(name))
            for name in table.columns[:_MOST_LINES]
        ]

    def loss_differences(self, comparison: Comparison) -> Chart | None:
        daily = comparison.daily[comparison.ranking.index]
        best = daily.columns[0]
        excess = daily.sub(daily[best], axis=0).cumsum()
        title = f"{verdict.topic(comparison)}: loss less that of {printable(best)}, summed"
        return chart(title, daily.index, self._lines(excess))

    def forecasts(self, comparison: Comparison, asset: Any = None) -> Chart | None:
        """One asset's, or by default the average's."""
        track: Track | None = comparison.average if asset is None else comparison.tracks[asset]
        if track is None:
            return None
        forecasts, outcome = track.forecasts, track.outcome
        title = verdict.topic(comparison) if asset is None else printable(asset)
        if asset is None and len(assets := comparison.scores.dropna().index) > 1:
            title += f": average over {len(assets):,} assets"
        elif asset is None:
            title += f": {text.listed(assets)}"
        if comparison.target == "variance":
            forecasts, outcome = forecasts.clip(lower=0) ** 0.5, outcome**0.5
            title += ", as volatility"
        marks = [*self._lines(forecasts), Mark(outcome.to_numpy(), "line outcome", "outcome")]
        return chart(title, outcome.index, marks, WIDE if asset is None else SHORT)

    def excess_breaches(self) -> Chart | None:
        excess = pd.DataFrame({name: risk.excess for name, risk in self._report.risks.items()})
        excess = excess.reindex(self._report.dates).dropna(how="all").cumsum()
        marks = [*self._lines(excess), Mark(np.zeros(len(excess)), "line promised", "as promised")]
        return chart("Breaches beyond the number expected, summed", excess.index, marks)

    def breaches(self, model: str, asset: Any) -> Chart | None:
        track = self._report.risks[model].tracks[asset]
        returns, limit = track["return"].to_numpy(), -track["value_at_risk"].to_numpy()
        breached = returns < limit
        marks = [
            Mark(np.where(breached, returns, np.nan), "dots", "breach", dots=True),
            Mark(limit, f"line {self.style(model)}", f"value at risk of {printable(model)}"),
            Mark(returns, "line outcome", "return"),
        ]
        expected = self._report.level * np.isfinite(returns + limit).sum()
        title = f"{printable(asset)}: {breached.sum():,} breached, {expected:,.1f} expected"
        return chart(title, track.index, marks, SHORT)

    def parameters(self, model: str) -> tuple[list[Chart], dict[str, float]]:
        """Charts of the parameters that vary, and the values of those that do not."""
        charts, fixed = [], {}
        for name, table in self._report.estimations[model].paths.items():
            table = table.dropna(how="all", axis=1)
            if table.empty:
                continue
            if (low := np.nanmin(table)) == np.nanmax(table):
                fixed[name] = low
                continue
            if table.columns[0] is None:
                title = f"{printable(name)}, shared"
                marks = [Mark(table.to_numpy()[:, 0], f"line {self.style(model)}")]
            else:
                title, marks = printable(name), self._spread(model, table)
            charts.append(chart(title, table.index, marks, SMALL))
        return [drawn for drawn in charts if drawn], fixed

    def _spread(self, model: str, table: pd.DataFrame) -> list[Mark]:
        style, assets = self.style(model), self._report.assets
        if len(assets) == 1:
            return [Mark(table.to_numpy()[:, 0], f"line {style}")]
        if len(assets) <= _FEW_ASSETS:
            return [
                Mark(values.to_numpy(), f"line a{assets.get_loc(asset)}", printable(asset))
                for asset, values in table.items()
            ]
        low, median, high = table.quantile([0.1, 0.5, 0.9], axis=1).to_numpy()
        return [
            Mark(median, f"line {style}", "median"),
            Mark(high, f"band {style}", "middle 80% of assets", lower=low),
        ]
