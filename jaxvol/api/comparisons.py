"""The comparisons between the models of a backtest."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import pandas as pd

from jaxvol import evaluation
from jaxvol.api.backtest import covariance_scores as covariances
from jaxvol.api.records import FLOOR, Records
from jaxvol.checks import Function, older_name, one_of
from jaxvol.core.derived import STANDARD_TARGETS, offered_targets
from jaxvol.docstrings import explained
from jaxvol.errors import InputError, overhearing, warn
from jaxvol.evaluation.losses import DailyLoss
from jaxvol.solvers.status import has_estimate

Names = Sequence[str] | None
Loss = str | DailyLoss

_Result = TypeVar("_Result")

_FEWEST_DAYS_TO_TEST = 10


class _Scoring(NamedTuple):
    """The arguments that the comparisons share."""

    loss: Any
    horizon: int
    target: str | None
    models: Names
    floor: float | None
    level: float | None
    method: str | None
    tail: float | None
    window: int | None

    def options(self) -> dict[str, Any]:
        """Those that only some losses take, if given."""
        names = ("floor", "level", "method", "tail", "window")
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def _trailing_sums(table: pd.DataFrame, days: int) -> pd.DataFrame:
    """Over each asset's own last `days` observations."""
    return table.apply(lambda x: x.dropna().rolling(days).sum().reindex(table.index))


def _passes_on_to_a_function(method: Function) -> Function:
    """Bind the keywords that `method` lacks to its loss, if that is a function that takes them."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        extra = {k: keywords.pop(k) for k in list(keywords) if k not in signature.parameters}
        bound = signature.bind(*arguments, **keywords)
        if extra:
            try:
                bound.arguments["loss"] = loss = functools.partial(bound.arguments["loss"], **extra)
                inspect.signature(loss)
            except (KeyError, TypeError, ValueError):
                raise InputError(
                    f"neither {method.__name__} nor its loss takes {'=, '.join(extra)}=; "
                    f"{method.__name__} takes {', '.join(list(signature.parameters)[1:])}"
                ) from None
        return method(*bound.args, **bound.kwargs)

    return cast(Function, call)


@explained(Records)
class Comparisons(Records):
    """The part of a `Backtest` that scores its models against one another.

    Shared arguments:
        loss: A name in `jv.evaluation.LOSSES`; "multivariate_qlike" or another covariance loss; or
            a function of (forecast, outcome). Names such as (proxy, variance) reverse that order. A
            function is also given any keyword that the method has no use for.
        target: What is forecast; by default what the loss is meant for. "cumulative_variance" is
            scored against the sum of the proxy over the `horizon` days.
        models: The names of those to use; by default all that offer the target.
        level: For the losses "quantile" and "fz0", the tail's probability; by default 0.01.
        method: For those two losses, "parametric" (the default) or "historical", as in
            `value_at_risk`.
        tail, window: For the loss "pmse", which scores the days whose outcome lies outside the
            `tail` and 1 - `tail` quantiles of `window` earlier ones.
        benchmark: The name of the model to test against.
        lags: Of the Newey-West standard error. By default the larger of ceil(n^(1/3)) and 3
            (horizon - 1), for n days.
        by_asset: Test each asset; False tests the daily average over assets.
        average: An older spelling: `average=True` is `by_asset=False`.
    """

    @functools.cached_property
    def _kept(self) -> dict[str, tuple[Any, list[str]]]:
        return {}

    def _once(self, work: Callable[[_Scoring], _Result], scoring: _Scoring) -> _Result:
        """Keep a small result and its warnings: the terminal, report and files all ask for it."""
        if not isinstance(scoring.loss, str):  # A user's function may change.
            return work(scoring)
        models = None if scoring.models is None else self._chosen(scoring.models)
        scoring = scoring._replace(models=models)
        if (key := repr((work.__name__, scoring))) in self._kept:
            for message in self._kept[key][1]:
                warn(message)
        else:
            with overhearing() as heard:
                self._kept[key] = work(scoring), heard
        return copy.deepcopy(self._kept[key][0])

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

    def _to_score(self, scoring: _Scoring) -> tuple[dict[str, Any], pd.DataFrame, dict[str, Any]]:
        """Forecasts, their outcome, and the options that are left for the loss."""
        (loss, horizon, target, models), options = scoring[:4], scoring.options()
        if loss in ("quantile", "fz0"):
            one_of(f"the target of {loss!r}", target, [None])
            level, method = options.setdefault("level", 0.01), options.pop("method", "parametric")
            names = self._offering("variance", models)
            risk = {name: self._risk(name, level, horizon, method, None) for name in names}
            pairs = {name: x[0] if loss == "quantile" else tuple(x) for name, x in risk.items()}
            return pairs, self.outcomes("mean"), options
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
        if target == "cumulative_variance":
            return forecasts, _trailing_sums(self.outcomes("variance"), horizon), options
        return forecasts, self.outcomes(target, **floor), options

    def _covariance_losses(self, scoring: _Scoring) -> dict[str, pd.DataFrame]:
        loss, horizon, target, models = scoring[:4]
        one_of(f"the target of {loss!r}", target, [None, "covariance"])
        runs = [self._runs[name] for name in self._offering("variance", models)]
        return covariances.daily_losses(runs, loss, horizon, **scoring.options())

    def _losses(self, scoring: _Scoring) -> dict[str, pd.DataFrame]:
        loss, horizon = scoring[:2]
        if loss in covariances.LOSSES:
            return self._once(self._covariance_losses, scoring)
        forecasts, outcome, options = self._to_score(scoring)
        return evaluation.daily_losses(forecasts, outcome, loss, horizon=horizon, **options)

    def _scores(self, scoring: _Scoring) -> pd.DataFrame:
        if scoring.loss in covariances.LOSSES:
            return pd.DataFrame({name: x.mean() for name, x in self._losses(scoring).items()})
        forecasts, outcome, options = self._to_score(scoring)
        return evaluation.scores(
            forecasts, outcome, scoring.loss, horizon=scoring.horizon, **options
        )

    def _summary(self, scoring: _Scoring) -> pd.DataFrame:
        return evaluation.summarize(self._once(self._scores, scoring)).sort_values("mean")

    def _ranking(self, scoring: _Scoring) -> pd.DataFrame:
        table, horizon = self._summary(scoring)[["mean", "median", "share_best"]], scoring.horizon
        if len(table) > 1:
            losses = self._losses(scoring)
            if losses[table.index[0]].notna().any(axis=1).sum() >= _FEWEST_DAYS_TO_TEST * horizon:
                tests = evaluation.compare(losses, table.index[0], horizon=horizon)
                table["pvalue"] = tests["pvalue"]
                best = evaluation.model_confidence_set(losses, horizon=horizon)
                table["in_set"] = best["included"]
        return table

    @_passes_on_to_a_function
    def losses(
        self,
        loss: Loss = "qlike",
        horizon: int = 1,
        *,
        target: str | None = None,
        models: Names = None,
        floor: float | None = None,
        level: float | None = None,
        method: str | None = None,
        tail: float | None = None,
        window: int | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Each model's daily losses, on the dates and assets where all have a forecast."""
        scoring = _Scoring(loss, horizon, target, models, floor, level, method, tail, window)
        return self._losses(scoring)

    @_passes_on_to_a_function
    def scores(
        self,
        loss: Loss = "qlike",
        horizon: int = 1,
        *,
        target: str | None = None,
        models: Names = None,
        floor: float | None = None,
        level: float | None = None,
        method: str | None = None,
        tail: float | None = None,
        window: int | None = None,
    ) -> pd.DataFrame:
        """Assets x models: the mean loss. A covariance loss has the one row "joint"."""
        scoring = _Scoring(loss, horizon, target, models, floor, level, method, tail, window)
        return self._once(self._scores, scoring)

    @_passes_on_to_a_function
    def summary(
        self,
        loss: Loss = "qlike",
        horizon: int = 1,
        *,
        target: str | None = None,
        models: Names = None,
        floor: float | None = None,
        level: float | None = None,
        method: str | None = None,
        tail: float | None = None,
        window: int | None = None,
    ) -> pd.DataFrame:
        """One row a model, best first: its scores summarised across assets."""
        scoring = _Scoring(loss, horizon, target, models, floor, level, method, tail, window)
        return self._summary(scoring)

    def usual_losses(self) -> dict[str, str]:
        """Target -> loss, for the comparisons that together cover every model of the run."""
        offered = [model.targets for model in self.models.values()]
        usual = {"variance": "qlike", "log_realized": "mafe", "log_square": "rmsfe", "mean": "mse"}
        firsts = {next(target for target in usual if target in targets) for targets in offered}
        losses = {target: loss for target, loss in usual.items() if target in firsts}
        if sum("covariance" in targets for targets in offered) > 1:
            losses["covariance"] = "multivariate_qlike"
        return losses

    @_passes_on_to_a_function
    def ranking(
        self,
        loss: Loss = "qlike",
        horizon: int = 1,
        *,
        target: str | None = None,
        models: Names = None,
        floor: float | None = None,
        level: float | None = None,
        method: str | None = None,
        tail: float | None = None,
        window: int | None = None,
    ) -> pd.DataFrame:
        """One row a model, best first.

        Beside the mean and median score over assets and the share of assets won are `pvalue`, of
        the Diebold-Mariano test against the best model, and `in_set`, whether the model is in the
        90% model confidence set. Those two need ten target dates for each step of the horizon.

        >>> import jaxvol as jv
        >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
        >>> run = jv.backtest({"fast": jv.EWMA(0.9), "slow": jv.EWMA()}, returns, window=250)
        >>> list(run.ranking().columns)
        ['mean', 'median', 'share_best', 'pvalue', 'in_set']
        """
        # One model without a single estimate would leave no day to compare the others on.
        empty = [k for k, run in self._runs.items() if not has_estimate(run.solution.status).any()]
        if models is None and empty:
            named = evaluation.LOSSES.get(str(loss))
            meant = target or (named.target if named else "")
            offering = self._offering(meant if meant in STANDARD_TARGETS else "variance", None)
            models = [name for name in offering if name not in empty] or None
        scoring = _Scoring(loss, horizon, target, models, floor, level, method, tail, window)
        return self._once(self._ranking, scoring)

    @_passes_on_to_a_function
    def compare(
        self,
        benchmark: str,
        loss: Loss = "qlike",
        horizon: int = 1,
        *,
        lags: int | None = None,
        size: float = 0.05,
        target: str | None = None,
        models: Names = None,
        floor: float | None = None,
        level: float | None = None,
        method: str | None = None,
        tail: float | None = None,
        window: int | None = None,
    ) -> pd.DataFrame:
        """Diebold-Mariano tests of every other model; a negative statistic beats the benchmark.

        Args:
            size: The significance level at which an asset's win or loss counts as significant.
        """
        scoring = _Scoring(loss, horizon, target, models, floor, level, method, tail, window)
        losses = self._losses(scoring)
        return evaluation.compare(losses, benchmark, horizon=horizon, lags=lags, size=size)

    @_passes_on_to_a_function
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
        models = [name, benchmark]
        scoring = _Scoring(loss, horizon, target, models, floor, level, method, tail, window)
        losses = self._losses(scoring)
        pair = losses[name], losses[benchmark]
        return evaluation.diebold_mariano(
            *pair, horizon=horizon, lags=lags, alternative=alternative, by_asset=by_asset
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
    @_passes_on_to_a_function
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
        target: str | None = None,
        models: Names = None,
        floor: float | None = None,
        level: float | None = None,
        method: str | None = None,
        tail: float | None = None,
        window: int | None = None,
    ) -> pd.DataFrame:
        """The models that cannot be told from the best; see `evaluation.model_confidence_set`.

        Args:
            horizon: How many observations ahead; one of the run's `horizons`.
        """
        scoring = _Scoring(loss, horizon, target, models, floor, level, method, tail, window)
        return evaluation.model_confidence_set(
            self._losses(scoring),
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
        names = self._offering(target, models)
        forecasts = {name: self.forecasts(name, target, horizon, floor=floor) for name in names}
        outcome = self.outcomes(target, floor=floor)
        return evaluation.combine(
            forecasts,
            outcome,
            method,
            target=target,
            horizon=horizon,
            window=window,
            min_observations=min_observations,
            by_asset=by_asset,
            in_sample_weights=in_sample_weights,
        ).forecast
