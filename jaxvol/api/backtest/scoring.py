"""Score the models of a backtest against one another."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict, TypeVar, cast

import numpy as np
import pandas as pd

from jaxvol import evaluation
from jaxvol.api.backtest.covariance_scores import daily_losses
from jaxvol.api.backtest.outcomes import FLOOR, floor_of, outcomes
from jaxvol.api.backtest.risk_forecasts import risk_forecasts
from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.backtest.same_forecasts import stand_ins
from jaxvol.checks import Function, one_of
from jaxvol.core.derived import STANDARD_TARGETS, offered_targets
from jaxvol.docstrings import explained
from jaxvol.engine.study import Study
from jaxvol.errors import InputError, overhearing, warn
from jaxvol.evaluation.covariance import COVARIANCE_LOSSES
from jaxvol.evaluation.losses import DailyLoss
from jaxvol.solvers.status import has_estimate

Names = Sequence[str] | None
Loss = str | DailyLoss

_Result = TypeVar("_Result")
_FEWEST_DAYS_TO_TEST = 10


class Keywords(TypedDict, total=False):
    """The arguments that the comparisons share.

    Args:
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
    """

    target: str | None
    models: Names
    floor: float | None
    level: float | None
    method: str | None
    tail: float | None
    window: int | None


class Scoring(NamedTuple):
    loss: Any
    horizon: int
    target: str | None
    models: Names
    options: dict[str, Any]
    """Those that only some losses take, if given."""

    @classmethod
    def of(cls, loss: Loss, horizon: int, keywords: Mapping[str, Any]) -> "Scoring":
        given = {name: x for name, x in sorted(keywords.items()) if x is not None}
        return cls(loss, horizon, given.pop("target", None), given.pop("models", None), given)


def takes_scoring(method: Function) -> Function:
    """Spell out `**keywords` for `help`, and bind keywords that `method` lacks to its loss."""
    signature = inspect.signature(method)
    *own, last = signature.parameters.values()
    if last.kind is last.VAR_KEYWORD:
        kind, types = last.KEYWORD_ONLY, Keywords.__annotations__.items()
        own += [inspect.Parameter(k, kind, default=None, annotation=x) for k, x in types]
        signature = signature.replace(parameters=own)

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

    call.__signature__ = signature  # type: ignore[attr-defined]
    return cast(Function, explained(Keywords)(call))


def _trailing_sums(table: pd.DataFrame, days: int) -> pd.DataFrame:
    """Over each asset's own last `days` observations."""
    return table.apply(lambda x: x.dropna().rolling(days).sum().reindex(table.index))


def _kept(work: Callable[[Any, Scoring], _Result]) -> Callable[[Any, Scoring], _Result]:
    """Keep a small result and its warnings: the terminal, report and files all ask for it."""

    def once(board: "Scoreboard", scoring: Scoring) -> _Result:
        if not isinstance(scoring.loss, str):  # A user's function may change.
            return work(board, scoring)
        if scoring.models is not None:
            scoring = scoring._replace(models=board.chosen(scoring.models))
        if (key := repr((work.__name__, scoring))) in board.kept:
            for message in board.kept[key][1]:
                warn(message)
        else:
            with overhearing() as heard:
                board.kept[key] = work(board, scoring), heard
        return copy.deepcopy(board.kept[key][0])

    return once


class Scoreboard:
    def __init__(self, study: Study, runs: Mapping[str, Rolled]) -> None:
        self._study, self._runs = study, runs
        self.kept: dict[str, tuple[Any, list[str]]] = {}

    def chosen(self, models: Names) -> list[str]:
        names = self._runs if models is None else [models] if isinstance(models, str) else models
        return [one_of("the model", name, self._runs) for name in names]

    def offering(self, target: str, models: Names = None) -> list[str]:
        if models is not None:
            return self.chosen(models)
        offering = [k for k, run in self._runs.items() if target in offered_targets(run.model)]
        if not offering:
            raise InputError(f"no model of this run forecasts {target!r}; choose another target=")
        return offering

    def paired(
        self, target: str, horizon: int, models: Names, floor: float = FLOOR
    ) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
        """Each model's forecasts, and their outcome."""
        forecasts = {
            name: self._runs[name].forecasts(target, horizon, **floor_of(target, floor))
            for name in self.offering(target, models)
        }
        return forecasts, outcomes(self._study, target, floor)

    def _to_score(self, scoring: Scoring) -> tuple[dict[str, Any], pd.DataFrame, dict[str, Any]]:
        """Forecasts, their outcome, and the options that are left for the loss."""
        (loss, horizon, target, models), options = scoring[:4], dict(scoring.options)
        if loss in ("quantile", "fz0"):
            one_of(f"the target of {loss!r}", target, [None])
            level, method = options.setdefault("level", 0.01), options.pop("method", "parametric")
            names = self.offering("variance", models)
            risk = {k: risk_forecasts(self._runs[k], level, horizon, method) for k in names}
            pairs = {name: x[0] if loss == "quantile" else tuple(x) for name, x in risk.items()}
            return pairs, outcomes(self._study, "mean"), options
        if target is None:
            target = evaluation.LOSSES[loss].target if loss in evaluation.LOSSES else "variance"
            offered = [self._runs[name].model.targets for name in self.chosen(models)]
            if target == "variance" and loss != "qlike" and not any(target in x for x in offered):
                target = offered[0][0]
        if target == "cumulative_variance":
            names = self.offering(target, models)
            sums = _trailing_sums(outcomes(self._study, "variance"), horizon)
            return {k: self._runs[k].forecasts(target, horizon) for k in names}, sums, options
        floor = options.pop("floor", FLOOR) if target == "log_square" else FLOOR
        return *self.paired(target, horizon, models, floor), options

    @_kept
    def _covariance_losses(self, scoring: Scoring) -> dict[str, pd.DataFrame]:
        loss, horizon, target, models = scoring[:4]
        one_of(f"the target of {loss!r}", target, [None, "covariance"])
        runs = [self._runs[name] for name in self.offering("variance", models)]
        return daily_losses(runs, loss, horizon, **scoring.options)

    def losses(self, scoring: Scoring) -> dict[str, pd.DataFrame]:
        loss, horizon = scoring[:2]
        if loss in COVARIANCE_LOSSES:
            return self._covariance_losses(scoring)
        forecasts, outcome, options = self._to_score(scoring)
        return evaluation.daily_losses(forecasts, outcome, loss, horizon=horizon, **options)

    @_kept
    def scores(self, scoring: Scoring) -> pd.DataFrame:
        loss, horizon = scoring[:2]
        if loss in COVARIANCE_LOSSES:
            return pd.DataFrame({name: x.mean() for name, x in self.losses(scoring).items()})
        forecasts, outcome, options = self._to_score(scoring)
        return evaluation.scores(forecasts, outcome, loss, horizon=horizon, **options)

    @_kept
    def stand_ins(self, scoring: Scoring) -> dict[str, str]:
        return stand_ins(self.scores(scoring), functools.cache(lambda: self.losses(scoring)))

    def losses_to_test(self, scoring: Scoring) -> dict[str, pd.DataFrame]:
        """Models with the same forecasts share one table, so no test takes rounding for a lead."""
        losses = self.losses(scoring)
        scores = pd.DataFrame({name: table.mean() for name, table in losses.items()})
        return {name: losses[x] for name, x in stand_ins(scores, lambda: losses).items()}

    def summary(self, scoring: Scoring) -> pd.DataFrame:
        scores, stand_in = self.scores(scoring), self.stand_ins(scoring)
        once = evaluation.summarize(scores[list(dict.fromkeys(stand_in.values()))])
        once = once.sort_values("mean")
        groups = {first: [k for k, x in stand_in.items() if x == first] for first in once.index}
        names = [name for group in groups.values() for name in group]
        table = once.loc[[stand_in[name] for name in names]].set_axis(names)
        table.attrs["same"] = {first: group[1:] for first, group in groups.items() if group[1:]}
        return table

    @_kept
    def ranking(self, scoring: Scoring) -> pd.DataFrame:
        # One model without a single estimate would leave no day to compare the others on.
        empty = [k for k, run in self._runs.items() if not has_estimate(run.solution.status).any()]
        if scoring.models is None and empty:
            named = evaluation.LOSSES.get(str(scoring.loss))
            meant = scoring.target or (named.target if named else "")
            offering = self.offering(meant if meant in STANDARD_TARGETS else "variance")
            scoring = scoring._replace(models=[x for x in offering if x not in empty] or None)
        table, horizon = self.summary(scoring)[["mean", "median", "share_best"]], scoring.horizon
        if len(table) > 1:
            losses, stand_in = self.losses(scoring), self.stand_ins(scoring)
            if losses[table.index[0]].notna().any(axis=1).sum() >= _FEWEST_DAYS_TO_TEST * horizon:
                once = {name: losses[name] for name in stand_in.values()}
                pvalues, included = pd.Series(np.nan, list(once)), pd.Series(True, list(once))
                if len(once) > 1:
                    pvalues = evaluation.compare(once, table.index[0], horizon=horizon)["pvalue"]
                    included = evaluation.model_confidence_set(once, horizon=horizon)["included"]
                firsts = table.index.map(stand_in)
                table["pvalue"] = pvalues.reindex(firsts).to_numpy()
                table["in_set"] = included.reindex(firsts).to_numpy()
        return table
