"""Lay a report out as one HTML page, with no script and nothing to fetch."""

import datetime
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

import jaxvol
from jaxvol.data.names import printable
from jaxvol.data.saved_files import refuse_saved_part, saved_kind
from jaxvol.engine.arrays import replacing
from jaxvol.errors import InputError
from jaxvol.report import text, verdict
from jaxvol.report.charts import SHORT, SMALL, WIDE, Chart, Mark, chart
from jaxvol.report.content import TEST_SIZE, TESTS, Comparison, Report, Track
from jaxvol.store.run_outputs import REPORT, write_outputs

_COLORS = 10
_MOST_LINES = 10
_FEW_ASSETS = 4


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxvol.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for function in (
        *(text.label, text.number, text.percent, text.pvalue, text.counted, text.listed),
        *(
            text.loss_name,
            text.settings,
            text.span,
            verdict.topic,
            verdict.rejected,
            verdict.finding,
        ),
    ):
        environment.filters[function.__name__] = function
    return environment.get_template(name)


def record(about: Mapping[str, str]) -> dict[str, str]:
    """What a reader needs to make the page again."""
    if not isinstance(about, Mapping):
        raise InputError(
            f"about maps headings to text, as {{'Input': 'prices.csv'}}; got {about!r}"
        )
    now = datetime.datetime.now(datetime.UTC)
    return {
        **about,
        "Version": f"jaxvol {jaxvol.__version__}",
        "Written": f"{now:%Y-%m-%d %H:%M} UTC",
    }


def check_path(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the file, as in {path / 'report.html'}")
    refuse_saved_part(path)
    return path


def write_page(page: str, path: str | os.PathLike[str]) -> Path:
    """Whole or not at all."""
    path = check_path(path)

    def write(file: Path) -> None:
        # The name of an input, which the page records, may hold bytes that are not text.
        file.write_text(page, encoding="utf-8", errors="backslashreplace")

    try:
        if path.name == REPORT and saved_kind(path.parent) == "backtest":
            write_outputs(path.parent, {REPORT: write}, named=True)
            return path
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            write(temporary)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    return path


def render(report: Report) -> str:
    validation = report.validation
    comparisons = report.comparisons
    on_assets = [verdict.on_risk(validation)] if validation.assets else []
    if validation.book is None:
        findings = [*map(verdict.on_accuracy, comparisons), *on_assets]
    else:  # The ranking covers assets that are not held, and that of one model is no finding.
        findings = [
            *on_assets,
            *(verdict.on_accuracy(x) for x in comparisons if len(x.ranking) > 1),
        ]
    return template("report.html").render(
        title=report.title,
        report=report,
        on_book=validation.book and verdict.on_book(validation),
        findings=[*findings, verdict.on_fits(report)],
        draw=Drawings(report),
        test_size=TEST_SIZE,
        tests=TESTS,
        record=record(report.about),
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
            scale = self._report.yearly or 1
            forecasts, outcome = scale * forecasts.clip(lower=0) ** 0.5, scale * outcome**0.5
            title += ", as volatility" + " in % a year" * bool(self._report.yearly)
        marks = [*self._lines(forecasts), Mark(outcome.to_numpy(), "line outcome", "outcome")]
        return chart(title, outcome.index, marks, WIDE if asset is None else SHORT)

    def excess_breaches(self) -> Chart | None:
        by_model = self._report.validation.assets
        excess = pd.DataFrame({name: coverage.excess for name, coverage in by_model.items()})
        excess = excess.reindex(self._report.dates).dropna(how="all").cumsum()
        marks = [*self._lines(excess), Mark(np.zeros(len(excess)), "line promised", "as promised")]
        return chart("Breaches beyond the number expected, summed", excess.index, marks)

    def breaches(
        self, model: str, asset: Any, track: pd.DataFrame, tall: bool = False
    ) -> Chart | None:
        """The first column of `track` is the outcome: a return, or a book's profit."""
        returns, limit = track.iloc[:, 0].to_numpy(), -track["value_at_risk"].to_numpy()
        breached = returns < limit
        marks = [
            Mark(np.where(breached, returns, np.nan), "dots", "breach", dots=True),
            Mark(limit, f"line {self.style(model)}", f"value at risk of {printable(model)}"),
            Mark(returns, "line outcome", track.columns[0]),
        ]
        expected = self._report.validation.level * np.isfinite(returns + limit).sum()
        title = f"{printable(asset)}: {breached.sum():,} breached, {expected:,.1f} expected"
        return chart(title, track.index, marks, WIDE if tall else SHORT, money=True)

    def worst_breaches(self) -> tuple[pd.DataFrame, Callable[[float], str]]:
        """Those that the verdict on the book counts, and how to write their amounts."""
        (track,) = next(iter(self._report.validation.portfolio.values())).tracks.values()
        breaches = track[-track["profit"] > track["value_at_risk"]]
        breaches = breaches.assign(ratio=-breaches["profit"] / breaches["value_at_risk"])
        money = text.money_for(100 * track["profit"].abs().mean() or 1)
        return breaches.sort_values("ratio", ascending=False), money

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
