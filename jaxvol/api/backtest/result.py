"""The result of `jv.backtest`."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxvol import evaluation
from jaxvol.api.arguments import check_can_estimate
from jaxvol.api.backtest.book_risk import book_risk
from jaxvol.api.backtest.outcomes import FLOOR, floor_of, outcomes, proxy_of
from jaxvol.api.backtest.reported_book import held_book
from jaxvol.api.backtest.risk_forecasts import risk_forecasts
from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.backtest.rolling_book import RollingBook
from jaxvol.api.backtest.running import run_models
from jaxvol.api.backtest.scoring import Keywords, Loss, Names, Scoreboard, Scoring, takes_scoring
from jaxvol.api.book.settings import Settings
from jaxvol.api.labels import Shown, status_labels
from jaxvol.api.portfolio import Weights
from jaxvol.checks import older_name, one_of, whole_number
from jaxvol.core.model import Model
from jaxvol.core.windows import BY_AGE
from jaxvol.data.tables import TableLike
from jaxvol.docstrings import explained
from jaxvol.engine.growth import Rules, with_rows
from jaxvol.engine.inputs import say, weighted_by_age
from jaxvol.engine.study import Study
from jaxvol.errors import InputError
from jaxvol.evaluation.risk_tests import DRAWS
from jaxvol.solvers.status import Status
from jaxvol.store.run_folder import RunFolder


@explained()
class Backtest(Shown):
    """The result of `jv.backtest`. It never changes; `extend` gives a new one.

    Forecasts are indexed by their target date, and estimates by the first date they forecast. The
    methods that compare models refuse an argument that has no effect.

    Args:
        study, runs: The data and settings, and each model's results, which `jv.backtest` supplies.

    Shared arguments:
        name: The name of a model of the run.
        target: What is forecast: "variance", "mean", "log_square" or "log_realized".
        horizon: How many observations ahead; one of the run's `horizons`.
        floor: For "log_square", the quantile of the non-zero squared returns to which r² is raised.
        level: The tail's probability: 0.01 for a 99% value at risk.
        method: The shocks' quantile comes from the fitted distribution ("parametric"), from the
            window's standardised residuals ("historical"), from the "normal", or for a portfolio
            from a "t" fitted to its past shocks. For a portfolio, "historical" is filtered
            historical simulation with any model, and the others need a model of covariances.
        weights: A portfolio: a dict or Series by asset, or numbers in column order. Its return is
            the weighted sum of theirs, and its `horizon` need not be one of the run's.
        cumulative: Take a portfolio's return over all `horizon` days, up to the target date.
        draws, seed: How many random samples give a p-value, and their seed.
        models: The names of those to use; by default all that offer the target.
        benchmark: The name of the model to test against.
        lags: Of the Newey-West standard error. By default the larger of ceil(n^(1/3)) and 3
            (horizon - 1), for n days.
        by_asset: Test each asset; False tests the daily average over assets.
        average: An older spelling: `average=True` is `by_asset=False`.
        path: Where to write.
    """

    def __init__(self, study: Study, runs: Mapping[str, Rolled]) -> None:
        self._study, self._runs = study, dict(runs)
        self._board = Scoreboard(study, self._runs)

    @property
    def models(self) -> dict[str, Model]:
        """The specifications, by name."""
        return {name: run.model for name, run in self._runs.items()}

    @property
    def assets(self) -> pd.Index:
        """The labels of the columns."""
        return self._study.data.assets

    @property
    def horizons(self) -> tuple[int, ...]:
        """The steps ahead that were forecast."""
        return self._study.options.horizons

    @property
    def settings(self) -> dict[str, Any]:
        """The run's `window`, `refit_every`, `expanding` and `horizons`."""
        schedule = self._study.schedule
        names = ("window", "refit_every", "expanding")
        return {**{name: getattr(schedule, name) for name in names}, "horizons": self.horizons}

    @property
    def returns(self) -> pd.DataFrame:
        """Dates x assets, from the first row of the data."""
        return self._study.data.table(self._study.data.panel.returns)

    @property
    def realized(self) -> pd.DataFrame | None:
        """The realized variances, dates x assets, if any were given."""
        values = self._study.data.panel.series.get("realized")
        return None if values is None else self._study.data.table(values)

    @property
    def proxy(self) -> str:
        """What variance forecasts are scored against: "realized", or the squared "returns"."""
        return proxy_of(self._study)

    @property
    def units(self) -> str | None:
        """Of returns that came from `jv.log_returns`: "decimal" or "percent". Otherwise None."""
        return self._study.units

    def _run(self, name: str) -> Rolled:
        return self._runs[one_of("the model", name, self._runs)]

    # Each model's forecasts and estimates.

    def forecasts(
        self, name: str, target: str = "variance", horizon: int = 1, *, floor: float = FLOOR
    ) -> pd.DataFrame:
        """Target dates x assets; a "covariance" has the rows (date, asset).

        `floor` matters when a "log_square" forecast is derived from a variance model.

        Args:
            target: Any that the model offers, such as "variance", "mean" or "covariance".
        """
        return self._run(name).forecasts(target, horizon, **floor_of(target, floor))

    def params(self, name: str) -> pd.DataFrame:
        """Rows (date, asset) x parameters."""
        return self._run(name).own_params()

    def common(self, name: str) -> pd.DataFrame:
        """Dates x the shared parameters of a joint model."""
        run = self._run(name)
        _, common = run.model.tabulate(run.solution.params, run.job.panel)
        return pd.DataFrame(
            common, self._study.data.index[run.first_target_rows] if common else None
        )

    def status(self, name: str) -> pd.DataFrame:
        """Dates x assets; missing where an asset was not refitted that day."""
        run = self._run(name)
        return run.by_refit_date(status_labels(run.solution.status), Status.TOO_SHORT.label)

    def status_counts(self) -> pd.DataFrame:
        """Models x statuses: how many fits ended in each."""
        counts = {
            name: np.bincount(run.solution.status, minlength=len(Status))
            for name, run in self._runs.items()
        }
        return pd.DataFrame(counts, [status.label for status in Status]).T

    def loglik(self, name: str) -> pd.DataFrame:
        """Dates x assets: the log-likelihood of each estimation window."""
        run = self._run(name)
        return run.by_refit_date(np.asarray(run.solution.loglik))

    def outcomes(self, target: str = "variance", *, floor: float = FLOOR) -> pd.DataFrame:
        """What forecasts of a target are scored against."""
        return outcomes(self._study, target, floor)

    # Risk.

    def value_at_risk(
        self,
        name: str,
        level: float = 0.01,
        horizon: int = 1,
        *,
        method: str = "parametric",
        weights: Weights = None,
        cumulative: bool = False,
    ) -> pd.DataFrame | pd.Series:
        """The loss, as a positive number, that is exceeded with probability `level`.

        For each asset, it scales a quantile of the shocks by the forecast volatility.
        """
        return risk_forecasts(self._run(name), level, horizon, method, weights, cumulative)[0]

    def expected_shortfall(
        self,
        name: str,
        level: float = 0.025,
        horizon: int = 1,
        *,
        method: str = "parametric",
        weights: Weights = None,
        cumulative: bool = False,
    ) -> pd.DataFrame | pd.Series:
        """The mean loss beyond the value at risk."""
        return risk_forecasts(self._run(name), level, horizon, method, weights, cumulative)[1]

    def portfolio_risk(
        self,
        name: str,
        weights: Weights,
        level: float = 0.01,
        horizon: int = 1,
        *,
        method: str = "historical",
    ) -> pd.DataFrame:
        """A portfolio's `return`, `value_at_risk` and `expected_shortfall` in successive periods.

        A period is `horizon` days long, overlaps no other, and is indexed by its last date.
        """
        book = RollingBook(self._run(name), weights, horizon, True, True)
        pair = book.risk(level, method)
        names = ("return", "value_at_risk", "expected_shortfall")
        return pd.DataFrame(dict(zip(names, (book.outcomes(), *pair), strict=True)))

    def book_risk(
        self,
        name: str,
        positions: Mapping | pd.Series | pd.DataFrame | Sequence[float] | np.ndarray,
        horizon: int = 1,
        level: float = 0.01,
        es_level: float = 0.025,
        method: str = "historical",
        seed: int = 0,
        *,
        paths: int = 10_000,
        nu: float | None = None,
        filter: str = "auto",
        exclude: Iterable[tuple[Hashable, Any]] | None = None,
        proxies: Mapping | pd.Series | None = None,
    ) -> pd.DataFrame:
        """A book's `profit`, `value_at_risk` and `expected_shortfall` in successive periods.

        A row holds what `jv.risk` would have said on the evening before the period, from the latest
        window's fit updated with the rows since, and what the book then made. The book is frozen
        through a period, which overlaps no other and is indexed by its last date.

        Args:
            positions: One book of market values, as for `jv.risk`, or a table of dates x assets. A
                row of that holds the values at its date's close, and stands until the next row. An
                empty cell is 0, and there are no results before the first row.
            horizon: The days of a period. It need not be one of the run's `horizons`.
            es_level, method, seed, paths, nu, filter, proxies: As for `jv.risk`.
            exclude: Bad prints, as (asset, date) pairs. They leave the profits too, and the windows
                from the first of them on are estimated again.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
        >>> run = jv.backtest(jv.EWMA(), returns, window=250, refit_every=50)
        >>> run.book_risk("ewma", {"S01": 1e6, "S03": -4e5}).shape
        (50, 3)
        """
        run, days = self._run(name), whole_number("horizon", horizon)
        settings = Settings.checked(
            run.model, self.assets, days, level, es_level, method, seed, paths, nu, filter, proxies
        )
        return book_risk(run, positions, settings, exclude)

    def risk_tests(
        self,
        name: str,
        level: float = 0.01,
        *,
        method: str = "parametric",
        weights: Weights = None,
        draws: int = DRAWS,
        seed: int = 0,
        horizon: int = 1,
        cumulative: bool = True,
    ) -> pd.DataFrame:
        """Backtests of risk forecasts; see `jv.evaluation.risk_backtest`.

        Args:
            horizon: The days of a portfolio's loss. The tests use periods that do not overlap.
            cumulative: Whether the loss is that of all those days, or of the last alone.
        """
        if weights is None:
            if horizon != 1:
                raise InputError("tests beyond one day are of a portfolio; pass weights=")
            at_risk, shortfall = risk_forecasts(self._run(name), level, 1, method)
            returns = self.outcomes("mean")
        else:
            book = RollingBook(self._run(name), weights, horizon, cumulative, True)
            at_risk, shortfall = book.risk(level, method)
            returns = book.outcomes()
        return evaluation.risk_backtest(
            at_risk, returns, level, expected_shortfall=shortfall, draws=draws, seed=seed
        )

    # Comparisons.

    @takes_scoring
    def losses(
        self, loss: Loss = "qlike", horizon: int = 1, **keywords: Unpack[Keywords]
    ) -> dict[str, pd.DataFrame]:
        """Each model's daily losses, on the dates and assets where all have a forecast."""
        return self._board.losses(Scoring.of(loss, horizon, keywords))

    @takes_scoring
    def scores(
        self, loss: Loss = "qlike", horizon: int = 1, **keywords: Unpack[Keywords]
    ) -> pd.DataFrame:
        """Assets x models: the mean loss. A covariance loss has the one row "joint"."""
        return self._board.scores(Scoring.of(loss, horizon, keywords))

    @takes_scoring
    def summary(
        self, loss: Loss = "qlike", horizon: int = 1, **keywords: Unpack[Keywords]
    ) -> pd.DataFrame:
        """One row a model, best first: its scores summarised across assets.

        Models with the same forecasts count once in `share_best`, and have equal rows.
        """
        return self._board.summary(Scoring.of(loss, horizon, keywords))

    def usual_losses(self) -> dict[str, str]:
        """Target -> loss, for the comparisons that together cover every model of the run."""
        offered = [model.targets for model in self.models.values()]
        usual = {"variance": "qlike", "log_realized": "mafe", "log_square": "rmsfe", "mean": "mse"}
        firsts = {next(target for target in usual if target in targets) for targets in offered}
        losses = {target: loss for target, loss in usual.items() if target in firsts}
        if sum("covariance" in targets for targets in offered) > 1:
            losses["covariance"] = "multivariate_qlike"
        return losses

    @takes_scoring
    def ranking(
        self, loss: Loss = "qlike", horizon: int = 1, **keywords: Unpack[Keywords]
    ) -> pd.DataFrame:
        """One row a model, best first.

        Beside the mean and median score over assets and the share of assets won are `pvalue`, of
        the Diebold-Mariano test against the best model, and `in_set`, whether the model is in the
        90% model confidence set. Those two need ten target dates for each step of the horizon.

        Models with the same forecasts, as "garch" and "dcc" are for variances, count once and have
        equal rows. `attrs["same"]` maps the first of each such group to the others.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
        >>> run = jv.backtest({"fast": jv.EWMA(0.9), "slow": jv.EWMA()}, returns, window=250)
        >>> list(run.ranking().columns)
        ['mean', 'median', 'share_best', 'pvalue', 'in_set']
        """
        return self._board.ranking(Scoring.of(loss, horizon, keywords))

    @takes_scoring
    def compare(
        self,
        benchmark: str,
        loss: Loss = "qlike",
        horizon: int = 1,
        *,
        lags: int | None = None,
        size: float = 0.05,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """Diebold-Mariano tests of every other model; a negative statistic beats the benchmark.

        Args:
            size: The significance level at which an asset's win or loss counts as significant.
        """
        losses = self._board.losses_to_test(Scoring.of(loss, horizon, keywords))
        return evaluation.compare(losses, benchmark, horizon=horizon, lags=lags, size=size)

    @takes_scoring
    @older_name("average", "by_asset", opposite=True)
    def diebold_mariano(
        self,
        name: str,
        benchmark: str,
        loss: Loss = "qlike",
        horizon: int = 1,
        *,
        lags: int | None = None,
        alternative: str = "two-sided",
        by_asset: bool = True,
        average: bool = False,
        target: str | None = None,
        floor: float | None = None,
        level: float | None = None,
        method: str | None = None,
        tail: float | None = None,
        window: int | None = None,
    ) -> pd.DataFrame:
        """The test for each asset, or of their daily average; negative where `name` is better.

        Args:
            alternative: "two-sided", "less" (the model beats the benchmark) or "greater".
        """
        keywords = {"models": [name, benchmark], "target": target, "floor": floor, "level": level}
        keywords |= {"method": method, "tail": tail, "window": window}
        losses = self._board.losses_to_test(Scoring.of(loss, horizon, keywords))
        return evaluation.diebold_mariano(
            losses[name],
            losses[benchmark],
            horizon=horizon,
            lags=lags,
            alternative=alternative,
            by_asset=by_asset,
        )

    @older_name("average", "by_asset", opposite=True)
    def clark_west(
        self,
        name: str,
        nested: str,
        horizon: int = 1,
        *,
        target: str = "variance",
        floor: float = FLOOR,
        lags: int | None = None,
        by_asset: bool = True,
        average: bool = False,
    ) -> pd.DataFrame:
        """For each asset, the test that `name` has a lower squared error than a model within it.

        Args:
            nested: The name of the smaller model.
            target: What is forecast.
        """
        larger, smaller = (self.forecasts(x, target, horizon, floor=floor) for x in (name, nested))
        outcome = self.outcomes(target, floor=floor)
        return evaluation.clark_west(
            larger, smaller, outcome, horizon=horizon, lags=lags, by_asset=by_asset
        )

    @explained(evaluation.model_confidence_set)
    @takes_scoring
    def confidence_set(
        self,
        loss: Loss = "qlike",
        horizon: int = 1,
        *,
        size: float = 0.1,
        statistic: str = "range",
        bootstrap: str = "stationary",
        block_size: int | None = None,
        studentize: bool = True,
        draws: int = 2000,
        seed: int = 0,
        by_asset: bool = False,
        **keywords: Unpack[Keywords],
    ) -> pd.DataFrame:
        """The models that cannot be told from the best; see `evaluation.model_confidence_set`.

        Args:
            horizon: How many observations ahead; one of the run's `horizons`.
        """
        return evaluation.model_confidence_set(
            self._board.losses_to_test(Scoring.of(loss, horizon, keywords)),
            size=size,
            statistic=statistic,
            bootstrap=bootstrap,
            block_size=block_size,
            studentize=studentize,
            draws=draws,
            seed=seed,
            horizon=horizon,
            by_asset=by_asset,
        )

    @explained(evaluation.combine)
    @older_name("pooled", "by_asset", opposite=True)
    def combine(
        self,
        method: str = "equal",
        horizon: int = 1,
        *,
        target: str = "variance",
        models: Names = None,
        floor: float = FLOOR,
        window: int | None = None,
        min_observations: int | None = None,
        by_asset: bool = True,
        pooled: bool = False,
        in_sample_weights: bool = False,
    ) -> pd.DataFrame:
        """A combined forecast whose weights use past errors only; see `evaluation.combine`.

        Args:
            horizon: How many observations ahead; one of the run's `horizons`.
        """
        return evaluation.combine(
            *self._board.paired(target, horizon, models, floor),
            method,
            target=target,
            horizon=horizon,
            window=window,
            min_observations=min_observations,
            by_asset=by_asset,
            in_sample_weights=in_sample_weights,
        ).forecast

    # New runs and files.

    def extend(
        self,
        returns: TableLike | None = None,
        *,
        realized: TableLike | None = None,
        x_mean: TableLike | None = None,
        x_variance: TableLike | None = None,
        memberships: TableLike | None = None,
        measures: Mapping[str, TableLike] | None = None,
        sample_weight: TableLike | Callable[[np.ndarray], ArrayLike] | None = None,
        redo: bool = False,
        out: str | os.PathLike[str] | None = None,
        allow_gaps: bool = False,
    ) -> Backtest:
        """The run on more rows. It equals a fresh one, but refits only each asset's last windows.

        Old rows that differ by no more than rounding keep their old values. A real change to
        history is an error that names it. Assets may join or leave, and a warning says what was
        done. Without `redo`, a value that would alter a saved forecast is left out.

        Args:
            returns: The new rows, or the whole table again.
            realized, x_mean, x_variance, memberships, measures: The same rows of each other input
                that the run was made with.
            sample_weight: The same rows of dated weights. Weights by age are kept, and only an
                expanding window needs their function again.
            redo: Accept a change to history, and refit from its first row.
            allow_gaps: Accept new rows that leave out trading days. A holiday is no gap.
            out: A folder to save to, which may hold this run. A kill leaves that run whole.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
        >>> run = jv.backtest(jv.EWMA(), returns[:290], window=250)
        >>> len(run.extend(returns).forecasts("ewma"))
        50
        """
        study, old = self._study, self._study.data
        check_can_estimate(study.lacks)
        if "sample_weight" in old.panel.series and (
            sample_weight is None or callable(sample_weight)
        ):
            raise InputError(
                "the run has dated weights, so it needs the new rows of sample_weight="
            )
        tables = {"returns": returns, "realized": realized, "x_mean": x_mean, "measures": measures}
        tables |= {"x_variance": x_variance, "memberships": memberships}
        by_age = old.panel.constants.get(BY_AGE) if callable(sample_weight) else None
        dated = {"sample_weight": sample_weight} if by_age is None else {}
        rules = Rules("run", self.models.values(), redo, allow_gaps)
        data, first, *_ = with_rows(old, {**tables, **dated}, rules)
        if by_age is not None:
            schedule = study.schedule
            data = weighted_by_age(data, sample_weight, None if schedule.expanding else len(by_age))
            if not np.array_equal(data.panel.constants[BY_AGE][: len(by_age)], by_age):
                raise InputError("sample_weight is not the function that the run was made with")
        # A cluster that made the run may be long gone.
        study = dataclasses.replace(study, data=data, compute=study.compute.for_light_work())
        return Backtest(
            *run_models(self.models, study, out, rules._replace(allow_gaps=True), self._runs, first)
        )

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        title: str = "Volatility backtest",
        assets: Hashable | Sequence[Hashable] | None = None,
        losses: Mapping[str, str] | None = None,
        level: float = 0.01,
        positions: Weights | pd.DataFrame = None,
        risk: Mapping[str, Any] | None = None,
        units: str | None = None,
        about: Mapping[str, str] | None = None,
    ) -> Path:
        """Write one self-contained HTML page, and return its path.

        Args:
            title: The heading of the page.
            assets: Those to chart singly; by default five, across the range of the results.
            losses: Target -> the name of its loss; by default `usual_losses()`.
            level: The tail probability of the value at risk.
            positions: Market values by asset, or a table of them by date. The page then opens with
                the tests of `book_risk`, over one day and ten, by every method.
            risk: The settings of those tests, as `jv.risk` takes them: `horizons`, `method`,
                `filter`, `proxies`, `exclude`, `paths` and `seed`. With `"linear": True`, or with
                returns in per cent, the page tests `portfolio_risk` instead.
            units: "decimal" or "percent", to draw volatility in per cent a year; by default the
                run's `units`.
            about: Lines for the page's record, such as `{"Input": "prices.csv"}`.
        """
        from jaxvol.report.assembly import write_report

        units = units or self.units
        book = held_book(self.returns, positions, risk, units)
        return write_report(self, path, title, assets, losses, level, book, units, about)

    def against(self, proxy: str) -> Backtest:
        """The same run, with its variance forecasts scored against another outcome.

        Args:
            proxy: "returns" for the squared returns, or "realized".
        """
        return Backtest(self._study.scored_against(proxy), self._runs)

    def save(self, path: str | os.PathLike[str], *, redo: bool = False) -> None:
        """Write the folder that `out=` would have left. It may hold this run on fewer rows.

        Args:
            redo: Replace that run even if its history differs from this one's.
        """
        rules = Rules("run", self.models.values(), redo, allow_gaps=True)
        with RunFolder.open(path, self._study, self.models, rules, is_final=True) as (folder, _):
            say(folder.notes * redo)
            for run in self._runs.values():
                run.keep(folder)

    def _shown(self) -> tuple[str, pd.DataFrame]:
        settings = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        return f"Backtest of {len(self.assets)} assets, {settings}", self.status_counts()
