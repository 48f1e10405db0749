"""What a backtest holds for each model: forecasts, estimates, statuses and risk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol import evaluation
from jaxvol.api.arguments import status_labels
from jaxvol.api.fit.book import Weights
from jaxvol.api.fit.book import portfolio_weights
from jaxvol.api.fit.forecast import RISK_METHODS
from jaxvol.api.backtest.rolling_book import RollingBook
from jaxvol.api.backtest.rolled import Rolled
from jaxvol.checks import one_of, probability, tail_level, whole_number
from jaxvol.core.derived import HISTORICAL_RISK, STANDARD_TARGETS
from jaxvol.core.model import Model
from jaxvol.docstrings import explained
from jaxvol.engine.study import Study
from jaxvol.errors import InputError
from jaxvol.evaluation.risk_tests import DRAWS
from jaxvol.evaluation.scenarios import shock_tail
from jaxvol.solvers.status import Status

FLOOR = 0.01


def _floor_of(target: str, floor: Any) -> dict[str, float]:
    if target == "log_square":
        return {"floor": 0.0 if floor in (0, None) else probability("floor", floor)}
    if floor != FLOOR:
        raise InputError(f"floor={floor!r} is for the target 'log_square', not for {target!r}")
    return {}


@explained()
class Records:
    """The part of a `Backtest` that concerns one model at a time.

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
    """

    def __init__(self, study: Study, runs: Mapping[str, Rolled]) -> None:
        self._study, self._runs = study, dict(runs)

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
        return self._study.proxy or (
            "realized" if "realized" in self._study.data.given else "returns"
        )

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
        return self._run(name).forecasts(target, horizon, **_floor_of(target, floor))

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

    def outcomes(self, target: str = "variance", *, floor: float = FLOOR) -> pd.DataFrame:
        """What forecasts of a target are scored against."""
        _floor_of(target, floor)
        if one_of("the target of a score", target, STANDARD_TARGETS) == "variance":
            return self.returns**2 if self.proxy == "returns" else self.realized
        needed = "realized" if target == "log_realized" else "returns"
        if needed not in self._study.data.given:
            raise InputError(f"the outcome for {target!r} needs {needed}=, which was not given")
        if target == "log_square":
            return evaluation.log_square(self.returns, floor, window=self._study.schedule.window)
        if self.realized is not None and target == "log_realized":
            return np.log(self.realized.where(self.realized > 0))
        return self.returns

    # Risk.

    def _book(self, name: str, weights: Any, horizon: int, *periods: bool) -> RollingBook:
        w, horizon = portfolio_weights(weights, self.assets), whole_number("horizon", horizon)
        return RollingBook(self._run(name), w, horizon, *periods)

    def _risk(
        self,
        name: str,
        level: float,
        horizon: int,
        method: str,
        weights: Any,
        cumulative: bool = False,
    ) -> list[Any]:
        run, level = self._run(name), tail_level(level)
        one_of("method", method, RISK_METHODS)
        if weights is not None:
            return self._book(name, weights, horizon, cumulative).risk(level, method)
        if method == "t" or (cumulative and horizon != 1):
            raise InputError(
                f"{'method=' + repr(method) if method == 't' else 'the risk of several days'} is "
                "for a portfolio; pass weights=, which may hold one asset"
            )
        if method == "historical":
            found = run.compute(HISTORICAL_RISK, level=level)
            return [run.by_target_date(found[target], horizon) for target in HISTORICAL_RISK]
        mean, variance = run.outputs.get("mean", 0), run.compute(("variance",))["variance"]
        shocks = shock_tail(level, None)
        if method == "parametric":
            shocks = run.model.tail(run.solution.params, level)  # type: ignore[assignment]
        # A shock is one number, one for each lane, or one for each asset of each lane.
        shaped = (np.expand_dims(x, (1, 2)) if np.ndim(x) else np.asarray(x) for x in shocks)
        shaped = (x[..., None] if 0 < x.ndim < variance.ndim else x for x in shaped)
        return [run.by_target_date(-(mean + np.sqrt(variance) * x), horizon) for x in shaped]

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
        return self._risk(name, level, horizon, method, weights, cumulative)[0]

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
        return self._risk(name, level, horizon, method, weights, cumulative)[1]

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
        book = self._book(name, weights, horizon, True, True)
        pair = book.risk(tail_level(level), one_of("method", method, RISK_METHODS))
        names = ("return", "value_at_risk", "expected_shortfall")
        return pd.DataFrame(dict(zip(names, (book.outcomes(), *pair), strict=True)))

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
            at_risk, shortfall = self._risk(name, level, 1, method, None)
            returns = self.outcomes("mean")
        else:
            book = self._book(name, weights, horizon, cumulative, True)
            at_risk, shortfall = book.risk(
                tail_level(level), one_of("method", method, RISK_METHODS)
            )
            returns = book.outcomes()
        return evaluation.risk_backtest(
            at_risk, returns, level, expected_shortfall=shortfall, draws=draws, seed=seed
        )
