"""The result of a backtest: forecasts, estimates, and the comparisons between models."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxvol import evaluation
from jaxvol.api import covariances
from jaxvol.api.arguments import status_labels
from jaxvol.api.forecast import RISK_METHODS, STANDARD_TARGETS
from jaxvol.api.rolled import Rolled, Study
from jaxvol.api.run_folder import RunFolder
from jaxvol.checks import one_of, probability, tail_level
from jaxvol.errors import InputError
from jaxvol.models.derived import HISTORICAL_RISK, offered_targets
from jaxvol.models.protocol import Model
from jaxvol.solvers.status import Status

Names = Sequence[str] | None

_FEWEST_DAYS_TO_TEST = 10


class Backtest:
    """Forecasts are indexed by their target date, and estimates by the first date they forecast.

    The methods that compare models share these arguments: `loss`, a name in
    `jv.evaluation.LOSSES`, a covariance loss or a function of (forecast, outcome); `horizon`;
    `target`, by default the one that the loss is meant for; `models`, by default all that offer the
    target; `floor`, for the log-square outcome; and the loss's own options, such as `level`.
    """

    def __init__(self, study: Study, runs: Mapping[str, Rolled]) -> None:
        self._study, self._runs = study, dict(runs)

    @property
    def models(self) -> dict[str, Model]:
        return {name: run.model for name, run in self._runs.items()}

    @property
    def assets(self) -> pd.Index:
        return self._study.data.assets

    @property
    def horizons(self) -> tuple[int, ...]:
        return self._study.options.horizons

    @property
    def settings(self) -> dict[str, Any]:
        schedule = self._study.schedule
        names = ("window", "refit_every", "expanding")
        return {**{name: getattr(schedule, name) for name in names}, "horizons": self.horizons}

    @property
    def returns(self) -> pd.DataFrame:
        return self._study.data.table(self._study.data.panel.returns)

    @property
    def realized(self) -> pd.DataFrame | None:
        values = self._study.data.panel.series.get("realized")
        return None if values is None else self._study.data.table(values)

    def _run(self, name: str) -> Rolled:
        return self._runs[one_of("the model", name, self._runs)]

    # Each model's forecasts and estimates.

    def forecasts(
        self, name: str, target: str = "variance", horizon: int = 1, *, floor: float = 0.01
    ) -> pd.DataFrame:
        """Target dates x assets; a "covariance" has the rows (date, asset).

        `floor` matters when a "log_square" forecast is derived from a variance model.
        """
        settings = (
            {"floor": probability("floor", floor) if floor else 0.0}
            if target == "log_square"
            else {}
        )
        return self._run(name).forecasts(target, horizon, **settings)

    def params(self, name: str) -> pd.DataFrame:
        """Rows (date, asset) x parameters."""
        run = self._run(name)
        own, _ = run.model.tabulate(run.solution.params, run.job.panel)
        rows, units = run.first_target_rows, run.lanes.unit
        if run.model.joint:
            rows, units = (
                np.repeat(rows, len(self.assets)),
                np.tile(range(len(self.assets)), len(rows)),
            )
        order = np.lexsort((units, rows))
        labels = [self._study.data.index[rows[order]], self.assets[units[order]].to_flat_index()]
        index = pd.MultiIndex.from_arrays(labels, names=["date", "asset"])
        return pd.DataFrame({k: np.ravel(x)[order] for k, x in own.items()}, index, dtype=float)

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

    def outcomes(self, target: str = "variance", *, floor: float = 0.01) -> pd.DataFrame:
        """What forecasts of a target are scored against."""
        if one_of("the target of a score", target, STANDARD_TARGETS) == "variance":
            return self.returns**2 if self.realized is None else self.realized
        needed = "realized" if target == "log_realized" else "returns"
        if needed not in self._study.data.given:
            raise InputError(f"the outcome for {target!r} needs {needed}=, which was not given")
        if target == "log_square":
            return evaluation.log_square(self.returns, floor, window=self._study.schedule.window)
        if self.realized is not None and target == "log_realized":
            return np.log(self.realized.where(self.realized > 0))
        return self.returns

    # Risk.

    def _risk(self, name: str, level: float, horizon: int, method: str, weights: Any) -> list[Any]:
        run, level = self._run(name), tail_level(level)
        if one_of("method", method, RISK_METHODS) == "historical":
            if weights is not None:
                raise InputError("a portfolio's risk is parametric; leave out method= or weights=")
            found = run.compute(HISTORICAL_RISK, level=level)
            return [run.by_target_date(found[target], horizon) for target in HISTORICAL_RISK]
        if weights is None:
            mean, variance = run.outputs.get("mean", 0), run.compute(("variance",))["variance"]
        else:
            mean, variance = covariances.portfolio_moments(run, weights)
        return [
            run.by_target_date(-(mean + (np.sqrt(variance).T * shock).T), horizon)
            for shock in run.model.tail(run.solution.params, level)
        ]

    def value_at_risk(
        self,
        name: str,
        level: float = 0.01,
        horizon: int = 1,
        *,
        method: str = "parametric",
        weights: Any = None,
    ) -> Any:
        """The one-day loss, as a positive number, that is exceeded with probability `level`.

        The forecast volatility scales a quantile of the fitted distribution ("parametric") or of
        the window's standardised residuals ("historical"). `weights` gives a portfolio's.
        """
        return self._risk(name, level, horizon, method, weights)[0]

    def expected_shortfall(
        self,
        name: str,
        level: float = 0.025,
        horizon: int = 1,
        *,
        method: str = "parametric",
        weights: Any = None,
    ) -> Any:
        """The mean loss beyond the value at risk."""
        return self._risk(name, level, horizon, method, weights)[1]

    def risk_tests(
        self,
        name: str,
        level: float = 0.01,
        *,
        method: str = "parametric",
        weights: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Backtests of one-step risk forecasts; see `jv.evaluation.risk_backtest`."""
        at_risk, shortfall = self._risk(name, level, 1, method, weights)
        returns = self.outcomes("mean")
        if weights is not None:
            returns = covariances.portfolio_returns(returns, weights)
            at_risk, shortfall = at_risk.rename(returns.name), shortfall.rename(returns.name)
        return evaluation.risk_backtest(
            at_risk, returns, level, expected_shortfall=shortfall, **options
        )

    # Comparisons.

    def _chosen(self, models: Names) -> list[str]:
        names = self._runs if models is None else [models] if isinstance(models, str) else models
        return [self._run(name).name for name in names]

    def _offering(self, target: str, models: Names) -> list[str]:
        if models is not None:
            return self._chosen(models)
        offering = [name for name, model in self.models.items() if target in offered_targets(model)]
        if not offering:
            raise InputError(f"no model of this run forecasts {target!r}; choose another target=")
        return offering

    def _to_score(
        self, loss: Any, horizon: int, target: str | None, models: Names, options: dict[str, Any]
    ) -> tuple[dict[str, Any], pd.DataFrame]:
        """Forecasts and their outcome. Takes its own options out of `options`."""
        if loss in ("quantile", "fz0"):
            one_of(f"the target of {loss!r}", target, [None])
            level, method = options.setdefault("level", 0.01), options.pop("method", "parametric")
            names = self._offering("variance", models)
            risk = {name: self._risk(name, level, horizon, method, None) for name in names}
            pairs = {name: x[0] if loss == "quantile" else tuple(x) for name, x in risk.items()}
            return pairs, self.outcomes("mean")
        if target is None:
            target = evaluation.LOSSES[loss].target if loss in evaluation.LOSSES else "variance"
            chosen = [self._run(name).model for name in self._chosen(models)]
            if (
                target == "variance"
                and loss != "qlike"
                and not any(target in m.targets for m in chosen)
            ):
                target = chosen[0].targets[0]
        floor = (
            {"floor": options.pop("floor")} if target == "log_square" and "floor" in options else {}
        )
        names = self._offering(target, models)
        forecasts = {name: self.forecasts(name, target, horizon, **floor) for name in names}
        return forecasts, self.outcomes(target, **floor)

    def losses(
        self,
        loss: Any = "qlike",
        horizon: int = 1,
        *,
        target: str | None = None,
        models: Names = None,
        **options: Any,
    ) -> dict[str, pd.DataFrame]:
        """Each model's daily losses, on the dates and assets where all have a forecast."""
        if loss in covariances.LOSSES:
            one_of(f"the target of {loss!r}", target, [None, "covariance"])
            runs = [self._runs[name] for name in self._offering("variance", models)]
            return covariances.daily_losses(runs, loss, horizon, **options)
        forecasts, outcome = self._to_score(loss, horizon, target, models, options)
        return evaluation.daily_losses(forecasts, outcome, loss, horizon=horizon, **options)

    def scores(
        self,
        loss: Any = "qlike",
        horizon: int = 1,
        *,
        target: str | None = None,
        models: Names = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Assets x models: the mean loss. A covariance loss has the one row "joint"."""
        if loss in covariances.LOSSES:
            daily = self.losses(loss, horizon, target=target, models=models, **options)
            return pd.DataFrame({name: table.mean() for name, table in daily.items()})
        forecasts, outcome = self._to_score(loss, horizon, target, models, options)
        return evaluation.scores(forecasts, outcome, loss, horizon=horizon, **options)

    def summary(self, loss: Any = "qlike", horizon: int = 1, **options: Any) -> pd.DataFrame:
        """One row a model, best first: its scores summarised across assets."""
        return evaluation.summarize(self.scores(loss, horizon, **options)).sort_values("mean")

    def usual_losses(self) -> dict[str, str]:
        """Target -> loss, for the comparisons that together cover every model of the run."""
        offered = [model.targets for model in self.models.values()]
        usual = {"variance": "qlike", "log_realized": "mafe", "log_square": "rmsfe", "mean": "mse"}
        firsts = {next(target for target in usual if target in targets) for targets in offered}
        losses = {target: loss for target, loss in usual.items() if target in firsts}
        if sum("covariance" in targets for targets in offered) > 1:
            losses["covariance"] = "multivariate_qlike"
        return losses

    def ranking(self, loss: Any = "qlike", horizon: int = 1, **options: Any) -> pd.DataFrame:
        """One row a model, best first.

        Beside the mean and median score over assets and the share of assets won are `pvalue`, of
        the Diebold-Mariano test against the best model, and `in_set`, whether the model is in the
        90% model confidence set. Those two need ten target dates for each step of the horizon.
        """
        if options.get("models") is None:
            # One model without a single estimate would leave no day to compare the others on.
            counts = self.status_counts().iloc[:, : Status.CONSTANT].sum(axis=1)
            default = evaluation.LOSSES[loss].target if loss in evaluation.LOSSES else None
            target = options.get("target") or default
            if not counts.all():
                offering = self._offering(
                    target if target in STANDARD_TARGETS else "variance", None
                )
                options["models"] = [name for name in offering if counts[name]] or None
        table = self.summary(loss, horizon, **options)[["mean", "median", "share_best"]]
        if len(table) > 1:
            losses = self.losses(loss, horizon, **options)
            if losses[table.index[0]].notna().any(axis=1).sum() >= _FEWEST_DAYS_TO_TEST * horizon:
                tests = evaluation.compare(losses, table.index[0], horizon=horizon)
                table["pvalue"] = tests["pvalue"]
                table["in_set"] = evaluation.model_confidence_set(losses, horizon=horizon)[
                    "included"
                ]
        return table

    def compare(
        self,
        benchmark: str,
        loss: Any = "qlike",
        horizon: int = 1,
        *,
        lags: int | None = None,
        size: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Diebold-Mariano tests of every other model; a negative statistic beats the benchmark."""
        losses = self.losses(loss, horizon, **options)
        return evaluation.compare(losses, benchmark, horizon=horizon, lags=lags, size=size)

    def diebold_mariano(
        self,
        name: str,
        benchmark: str,
        loss: Any = "qlike",
        horizon: int = 1,
        *,
        lags: int | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The test for each asset."""
        losses = self.losses(loss, horizon, models=[name, benchmark], **options)
        return evaluation.diebold_mariano(
            losses[name], losses[benchmark], horizon=horizon, lags=lags
        )

    def clark_west(
        self,
        name: str,
        nested: str,
        horizon: int = 1,
        *,
        target: str = "variance",
        floor: float = 0.01,
        **options: Any,
    ) -> pd.DataFrame:
        """For each asset, the test that `name` has a lower squared error than a model within it."""
        larger, smaller = (self.forecasts(x, target, horizon, floor=floor) for x in (name, nested))
        outcome = self.outcomes(target, floor=floor)
        return evaluation.clark_west(larger, smaller, outcome, horizon=horizon, **options)

    def confidence_set(self, loss: Any = "qlike", horizon: int = 1, **options: Any) -> pd.DataFrame:
        """The models that cannot be told from the best; see `evaluation.model_confidence_set`."""
        own = ("size", "statistic", "bootstrap", "block_size", "studentize", "draws", "seed")
        test = {name: options.pop(name) for name in (*own, "by_asset") if name in options}
        losses = self.losses(loss, horizon, **options)
        return evaluation.model_confidence_set(losses, horizon=horizon, **test)

    def combine(
        self,
        method: str = "equal",
        horizon: int = 1,
        *,
        target: str = "variance",
        models: Names = None,
        floor: float = 0.01,
        **options: Any,
    ) -> pd.DataFrame:
        """A combined forecast whose weights use past errors only; see `evaluation.combine`."""
        names = self._offering(target, models)
        forecasts = {name: self.forecasts(name, target, horizon, floor=floor) for name in names}
        outcome = self.outcomes(target, floor=floor)
        return evaluation.combine(
            forecasts, outcome, method, target=target, horizon=horizon, **options
        ).forecast

    def report(self, path: str | os.PathLike[str] = "report.html", **options: Any) -> Path:
        """Write one self-contained HTML page, and return its path."""
        from jaxvol.api.reporting import write_report

        return write_report(self, path, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the folder that `out=` would have left."""
        with RunFolder.open(path, self._study, self.models) as folder:
            for run in self._runs.values():
                folder.keep(run)

    def _heading(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        return f"Backtest of {len(self.assets)} assets, {settings}"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.status_counts()!r}"

    def _repr_html_(self) -> str:
        return f"<b>{self._heading()}</b>{self.status_counts()._repr_html_()}"
