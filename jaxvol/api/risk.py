"""The value at risk and expected shortfall of a book of positions."""

import html
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from jaxvol.api.book import Book, Outcomes, check_covariances, portfolio_weights, variance_target
from jaxvol.api.fitted import Fit
from jaxvol.api.forecast import Forecast
from jaxvol.checks import one_of, probability, tail_level, whole_number
from jaxvol.data.labels import row_name
from jaxvol.data.names import printable
from jaxvol.data.positions import left_out_of
from jaxvol.data.tables import TableLike
from jaxvol.data.units import not_decimal
from jaxvol.docstrings import explained
from jaxvol.engine.inputs import say
from jaxvol.errors import InputError, name_some
from jaxvol.evaluation import scenarios
from jaxvol.report.text import label, specification

METHODS = ("historical", "normal", "t")
_FEWEST_IN_TAIL = 3


def risk(
    fit: Fit,
    positions: Mapping | pd.Series | Sequence[float] | np.ndarray,
    horizons: Sequence[int] | int = (1, 10),
    level: float = 0.01,
    es_level: float = 0.025,
    method: str = "historical",
    seed: int = 0,
    *,
    paths: int = 10_000,
    nu: float | None = None,
    x_mean: TableLike | None = None,
    x_variance: TableLike | None = None,
) -> "Risk":
    """What a book may lose after the last row of a fit, which must be of decimal log returns.

    A position of value v gains v (exp(r) - 1), where r is the asset's return over all h days. A
    held asset with a short history, a stale price or no forecast gets a cautious stand-in, and
    one warning says so.

    Args:
        fit: The result of `jv.fit` or `Fit.update`.
        positions: Market values in one currency, negative for shorts: a dict or Series by asset,
            or numbers in column order. `jv.data.read_positions` reads them from a file.
        horizons: The numbers of days.
        level: The probability that the loss exceeds the value at risk.
        es_level: The share of the worst scenarios whose mean loss is the expected shortfall.
        method: "historical" is filtered historical simulation (Barone-Adesi, Giannopoulos and
            Vosper), with any model. "normal" and "t" need a model of covariances.
        seed: Of the random draws.
        paths: How many scenarios are drawn. At one day "historical" takes each date once instead.
        nu: For "t", the degrees of freedom. By default those that fit the book's past shocks.
        x_mean, x_variance: The regressors of the days ahead, if the fit has any.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> risk = jv.risk(jv.fit(jv.GARCH(), returns), {"S01": 1e6, "S03": -4e5})
    >>> risk.contributions.shape
    (2, 2)
    """
    if not isinstance(fit, Fit):
        raise InputError(f"risk needs the result of jv.fit; got {type(fit).__name__}")
    days = check_settings(horizons, level, es_level, method, paths)
    if nu is not None and not (method == "t" and isinstance(nu, int | float) and 2 < nu < np.inf):
        raise InputError(f"nu is for method='t', and must be above 2; got {nu!r}")
    variance_target(fit.model)
    if method != "historical":
        check_covariances(fit.model)
    values, notes = _market_values(positions, fit.assets)
    _check_units(fit.returns.loc[:, values != 0])

    forecast = fit._from_tomorrow(days[-1], paths, seed, x_mean=x_mean, x_variance=x_variance)
    book = forecast._book(values)
    if method == "historical":
        outcomes = book.historical(days, paths, True, np.expm1, forecast._ahead)
    else:
        nu = book.degrees_of_freedom() if method == "t" and nu is None else nu
        outcomes = {
            h: book.elliptical(mean, covariance, h, paths, nu, np.expm1)
            for h, mean, covariance in zip(days, *forecast._sums(days), strict=True)
        }
    notes += [*book.notes, *_about_dates(forecast, book), *_about_tails(outcomes, level, es_level)]
    say(notes)
    settings = {"method": method, "level": float(level), "es_level": float(es_level)}
    settings["seed"] = int(seed)
    settings |= {"nu": float(nu)} if nu else {}
    return Risk(fit, book, outcomes, settings, notes, getattr(positions, "attrs", None))


def check_settings(
    horizons: Any, level: float, es_level: float, method: str, paths: int
) -> tuple[int, ...]:
    """Gives the horizons in order."""
    tail_level(level)
    probability("es_level (the tail's share: 0.025 for 97.5%)", es_level, 0.5)
    one_of("method", method, METHODS)
    whole_number("paths", paths, 100)
    listed = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not listed:
        raise InputError("horizons is empty")
    return tuple(sorted({whole_number("a horizon", horizon) for horizon in listed}))


def _market_values(positions: Any, assets: pd.Index) -> tuple[np.ndarray, list[str]]:
    notes = []
    if isinstance(positions, pd.DataFrame) and positions.shape[1] == 1:
        positions = positions.iloc[:, 0]
    if isinstance(positions, pd.Series) and positions.index.has_duplicates:
        repeated = positions.index[positions.index.duplicated()].unique()
        notes.append(f"repeated positions were added up: {name_some(map(printable, repeated))}")
        positions = positions.groupby(level=0, sort=False).agg(lambda x: x.sum(skipna=False))
    values = portfolio_weights(positions, assets, "positions")
    if not values.any():
        raise InputError("positions holds nothing: every market value is 0")
    return values, notes


def _check_units(returns: pd.DataFrame) -> None:
    if returns.isna().all(axis=None):
        raise InputError(
            f"the fit has no returns of {name_some(map(printable, returns.columns))}, and a "
            "position is revalued by its returns"
        )
    if assets := not_decimal(returns):
        raise InputError(
            f"the returns of {name_some(map(printable, assets))} look like per cent; positions are "
            "revalued by exp(r) - 1, so fit decimal log returns, as jv.log_returns gives them"
        )


def _about_dates(forecast: Forecast, book: Book) -> list[str]:
    last = forecast.as_of.dropna()
    held = forecast.as_of.iloc[book.held].dropna()
    places = [
        f"{printable(asset)} ({row_name(date).partition(' ')[2]})"
        for asset, date in held.items()
        if date != last.max()
    ]
    if not places:
        return []
    return [
        f"the last price is older than the data's last row, and any move since is not counted: "
        f"{name_some(places, 20)}"
    ]


def _about_tails(outcomes: Mapping[int, Outcomes], level: float, es_level: float) -> list[str]:
    count, thinnest = min(len(x.gains) for x in outcomes.values()), min(level, es_level)
    if count * thinnest >= _FEWEST_IN_TAIL - 0.5:
        return []
    return [
        f"{count} scenarios leave under {_FEWEST_IN_TAIL} in a tail of {100 * thinnest:g}%, so the "
        "figures are rough and may be too low"
    ]


@explained()
class Risk:
    """The result of `jv.risk`. Losses are positive, in the positions' currency, over all h days.

    Args:
        fit, book, outcomes, settings, notes, left_out: The scenarios and how they were made, which
            `jv.risk` supplies.
    """

    def __init__(
        self,
        fit: Fit,
        book: Book,
        outcomes: Mapping[int, Outcomes],
        settings: Mapping[str, Any],
        notes: Sequence[str],
        left_out: Mapping[str, Any] | None = None,
    ) -> None:
        self._left_out = left_out_of(left_out or {})
        self._fit, self._book, self._outcomes = fit, book, dict(outcomes)
        self._settings, self._notes = dict(settings), list(notes)
        self._assets = fit.assets[book.held]
        self._horizons = pd.Index(list(outcomes), name="horizon")
        self._losses = {h: -x.gains.sum(axis=1) for h, x in outcomes.items()}

    @property
    def settings(self) -> dict[str, Any]:
        """The `method`, `level`, `es_level` and `seed`, and for "t" the degrees of freedom `nu`."""
        return dict(self._settings)

    @property
    def notes(self) -> list[str]:
        """What was assumed or looks wrong: the lines of the warning."""
        return list(self._notes)

    @property
    def as_of(self) -> Any:
        """The date of the last return, from which the horizons count."""
        data = self._fit._data
        return data.last_observed(~np.isnan(data.panel.returns)).dropna().max()

    @property
    def positions(self) -> pd.Series:
        """The market value of each asset that is held."""
        return pd.Series(self._book.weights, self._assets, name="position", copy=True)

    @property
    def left_out(self) -> dict[str, Any]:
        """The book's `cash`, and the value of each `skipped` row, from `read_positions`."""
        return left_out_of(self._left_out)

    @property
    def volatility(self) -> pd.Series:
        """Of each held asset's next return, or of its stand-in's."""
        return pd.Series(self._book.volatility, self._assets, name="volatility")

    @property
    def stand_ins(self) -> dict[Any, str]:
        """The held assets that the model could not speak for, each with the reason."""
        return dict(self._book.stand_ins)

    @property
    def value_at_risk(self) -> pd.Series:
        """By horizon: the loss that is exceeded with probability `level`."""
        level = self._settings["level"]
        found = [scenarios.value_at_risk(x, level) for x in self._losses.values()]
        return pd.Series(found, self._horizons, name="value_at_risk")

    @property
    def expected_shortfall(self) -> pd.Series:
        """By horizon: the mean loss in the worst `es_level` of the scenarios."""
        return self.contributions.sum().rename("expected_shortfall")

    @property
    def contributions(self) -> pd.DataFrame:
        """Assets x horizons: a position's mean loss in those same scenarios. A hedge's is below 0.

        Each column sums to the expected shortfall.
        """
        columns = [
            -scenarios.tail_shares(self._losses[h], self._settings["es_level"]) @ x.gains
            for h, x in self._outcomes.items()
        ]
        return pd.DataFrame(np.column_stack(columns), self._assets, self._horizons)

    @property
    def scenarios(self) -> pd.DataFrame:
        """Every scenario, in rows (horizon, rank) with the worst first.

        The columns are the book's `loss`; the `date` whose shocks it replays, which over several
        days is the worst of those drawn; and the `asset` that loses most, with its `asset_loss`.
        Normal and t scenarios have no date.
        """
        return self._ranked(None)

    def worst(self, count: int = 10) -> pd.DataFrame:
        """The head of `scenarios` at each horizon, with all the `dates` that each has drawn.

        Args:
            count: How many, for each horizon.
        """
        return self._ranked(whole_number("count", count))

    def _ranked(self, count: int | None) -> pd.DataFrame:
        labels, tables = self._fit._data.index.to_flat_index(), {}
        for h, (gains, rows) in self._outcomes.items():
            order = np.argsort(-self._losses[h], kind="stable")[:count]
            table = pd.DataFrame({"loss": self._losses[h][order], "date": pd.NaT})
            if rows is not None:
                table["date"] = labels[self._book.worst_rows(rows[order])]
            table["asset"] = self._assets.to_flat_index()[gains.argmin(axis=1)[order]]
            table["asset_loss"] = -gains.min(axis=1)[order]
            if rows is not None and count is not None:
                table["dates"] = [" ".join(map(label, labels[drawn])) for drawn in rows[order]]
            tables[h] = table.set_axis(table.index + 1)
        return pd.concat(tables, names=["horizon", "rank"])

    def summary(self) -> pd.DataFrame:
        """By horizon: the value at risk, the expected shortfall and the number of scenarios."""
        counts = [len(x) for x in self._losses.values()]
        return pd.concat([self.value_at_risk, self.expected_shortfall], axis=1).assign(
            scenarios=counts
        )

    def to_dict(self) -> dict[str, Any]:
        """The results as plain numbers and text, ready for JSON. Horizons are the inner keys."""
        worst = self.worst().reset_index()
        worst["date"] = [None if pd.isna(date) else label(date) for date in worst["date"]]
        worst["asset"] = worst["asset"].map(str)

        def by_horizon(values: pd.Series) -> dict[str, float]:
            return {str(h): float(x) for h, x in values.items()}

        return {
            "jaxvol": jaxvol.__version__,
            "as_of": label(self.as_of),
            "model": specification(self._fit.model),
            **self._settings,
            "horizons": self._horizons.tolist(),
            "value_at_risk": by_horizon(self.value_at_risk),
            "expected_shortfall": by_horizon(self.expected_shortfall),
            "scenarios": {str(h): len(x) for h, x in self._losses.items()},
            "positions": {str(asset): float(x) for asset, x in self.positions.items()},
            **self.left_out,
            "contributions": {str(k): by_horizon(x) for k, x in self.contributions.iterrows()},
            "worst_scenarios": worst.to_dict("records"),
            "stand_ins": {str(asset): reason for asset, reason in self.stand_ins.items()},
            "notes": self.notes,
        }

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        title: str = "Risk of the book",
        about: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> Path:
        """Write one self-contained HTML page, and return its path.

        Args:
            path: Where to write.
            title: The heading of the page.
            about: Lines for the page's record, such as `{"Input": "prices.csv"}`.
            notes: More warnings to list, such as those of the fit.
        """
        from jaxvol.report.book import write_report

        fit = self._fit
        return write_report(self, fit.model, fit._data.index, path, title, about or {}, notes)

    def _heading(self) -> str:
        level, es_level = (100 * self._settings[name] for name in ("level", "es_level"))
        return (
            f"Risk of {len(self._assets)} positions as of {label(self.as_of)}: {level:g}% value at "
            f"risk and {es_level:g}% expected shortfall, {self._settings['method']}"
        )

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.summary()!r}"

    def _repr_html_(self) -> str:
        return f"<b>{html.escape(self._heading())}</b>{self.summary()._repr_html_()}"
