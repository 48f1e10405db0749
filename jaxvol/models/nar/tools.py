"""Labelled views of NAR-GARCH and its benchmarks: networks, tests, scores and trades.

Each market's first step stays in memory, 128 MB at most, until `clear_cache()`. In a backtest with
`out=` an interrupted first step resumes from its saved blocks, and a finished run needs none.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxvol import evaluation
from jaxvol.api.backtest.result import Backtest
from jaxvol.api.fit.result import Fit
from jaxvol.checks import one_of, probability
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.windows import Inputs
from jaxvol.data.tables import Moment, TableLike
from jaxvol.docstrings import explained
from jaxvol.engine.inputs import build_dataset
from jaxvol.engine.stages import clear_cache
from jaxvol.engine.tasks import OnWindow
from jaxvol.errors import InputError
from jaxvol.evaluation import TradingCosts
from jaxvol.models.nar.clock import NARGARCH
from jaxvol.models.nar.network import PairTests, outside_quantiles

if TYPE_CHECKING:
    import networkx as nx

__all__ = [
    "PAPER_COSTS",
    "clear_cache",
    "networks",
    "next_openings",
    "pair_tests",
    "schedule",
    "scores",
    "trade",
]

PAPER_COSTS: Mapping[str, TradingCosts] = MappingProxyType(
    {
        "SPX": TradingCosts(250, 0.0000221, "sale", fee=0.003, sale_charge=0.000119),
        "N225": TradingCosts(1000, 0.000822, "both"),
    }
)
"""The costs that Huang, Chiang and Lin (2021) charge, in dollars and in yen."""

TAILS = (0.05, 0.1, 0.2, 0.4)


def _nar_model(fit: Any, function: str) -> NARGARCH:
    if not isinstance(fit, Fit) or not isinstance(fit.model, NARGARCH):
        raise InputError(f"jv.nar.{function} takes the result of jv.fit(jv.NARGARCH(), returns)")
    return fit.model


def networks(
    result: Fit | Backtest, name: str | None = None, date: Hashable | None = None
) -> "dict[int, nx.DiGraph]":
    """The signed network of each lag: an edge leads from h to j, with a `weight` of 1 or -1.

    For a backtest, `name` is the model's, and each market's links are those in force on `date`,
    by default the last.

    Args:
        result: A fit of `NARGARCH`, or a backtest that holds one.
    """
    import networkx as nx

    if isinstance(result, Backtest):
        links = _links_on(result, name, date)
    else:
        _nar_model(result, "networks")
        if name is not None or date is not None:
            raise InputError("a fit has one set of networks; name= and date= are for a backtest")
        links = result.core_params().links
    markets, graphs = list(result.assets), {}
    for k in range(links.shape[1]):
        graphs[k + 1] = graph = nx.DiGraph(lag=k + 1)
        graph.add_nodes_from(markets)
        graph.add_weighted_edges_from(
            (markets[h], markets[j], int(links[j, k, h]))
            for j, h in np.argwhere(np.abs(links[:, k]) == 1)
        )
    return graphs


def _links_on(run: Backtest, name: str | None, date: Any) -> np.ndarray:
    names = [key for key, model in run.models.items() if isinstance(model, NARGARCH)]
    if not names:
        raise InputError("this backtest has no NARGARCH model")
    name = names[0] if name is None and len(names) == 1 else one_of("name", name, names)
    rolled, dates = run._run(str(name)), run.returns.index.to_series()
    try:
        rows = len(dates.loc[:date])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"date must be a date such as '2019-11-01'; got {date!r}") from None
    begun = np.flatnonzero(rolled.first_target_rows < rows)
    if not len(begun):
        raise InputError(f"the first forecast of {name} comes after {date}")
    newest = dict(zip(rolled.lanes.unit[begun], begun, strict=True))
    links = np.zeros((len(run.assets), *rolled.solution.params.links.shape[1:]))
    links[list(newest)] = rolled.solution.params.links[list(newest.values())]
    return links


def _pair_tests(model: Any, params: Params, y: Array, inputs: Inputs) -> PairTests:
    mean, variance = model.first_step.moments(params, y)
    z = model.standardise(y, mean, jnp.sqrt(variance))
    return model.pair_tests(y, z, model.lagged(model.others(inputs), inputs), inputs)


def pair_tests(fit: Fit) -> pd.DataFrame:
    """Both tests of every possible link, with the rows (target, source, lag).

    `slope` is that of the target's residual on the source's lagged one, over `days` days.
    `correlation` is between their returns, over the target's `tail_days` extreme days. `link` is
    the resulting sign, or 0.

    Args:
        fit: A fit of `NARGARCH`.
    """
    from scipy.special import stdtr

    lags, tests = _nar_model(fit, "pair_tests").lags, fit.apply(_pair_tests)
    columns = {
        "slope": np.where(tests.slope_df > 0, tests.slope, np.nan),
        "slope_pvalue": 2 * stdtr(tests.slope_df, -np.abs(tests.slope_t)),
        "days": tests.slope_df + lags,
        "correlation": tests.correlation,
        "correlation_pvalue": 2 * stdtr(tests.correlation_df, -np.abs(tests.correlation_t)),
        "tail_days": tests.correlation_df + 2,
        "link": fit.core_params().links,
    }
    index = pd.MultiIndex.from_product(
        [fit.assets, fit.assets, range(1, lags + 1)], names=["target", "source", "lag"]
    )
    table = pd.DataFrame({k: np.swapaxes(x, 1, 2).ravel() for k, x in columns.items()}, index)
    return table[index.codes[0] != index.codes[1]]


def schedule(model: NARGARCH, returns: TableLike) -> np.ndarray:
    """Which lags each market knows, for `inputs={"schedule": ...}` in JAX code of your own.

    Entry [t, j, h] is how many rows before t lies the newest session of market h that had closed
    when market j opened in row t: 0 for the same row, 1 for the row before. Without holidays and
    changes of clock one (markets, markets) table serves for all rows, and may be passed instead.

    Args:
        model: A `NARGARCH`, for its hours.
        returns: Dates x markets.
    """
    if not isinstance(model, NARGARCH):
        raise InputError(f"jv.nar.schedule takes a jv.NARGARCH; got {type(model).__name__}")
    return model.delays(build_dataset(returns).panel)


def next_openings(
    fit: Fit, as_of: Moment | None = None, *, x_mean: TableLike | None = None
) -> pd.DataFrame:
    """`fit.forecast(as_of=as_of)` beside the session that it is for, one row a market.

    The columns are the local `date`, the UTC `open` and `close`, the `mean` and the `volatility`.

    Args:
        fit: A fit of `NARGARCH`.
        as_of: The moment from which to forecast, as in `Fit.forecast`.
        x_mean: One row of covariates for those sessions, if the fit has any.
    """
    model = _nar_model(fit, "next_openings")
    forecast, panel = fit.forecast(1, as_of=as_of, x_mean=x_mean), fit._data.panel
    sessions = model.next_sessions(panel if as_of is None else model.known_at(panel, as_of))[0]
    return sessions.set_axis(fit.assets).assign(
        mean=forecast.mean.loc[1], volatility=forecast.target("residual_variance").loc[1] ** 0.5
    )


def scores(
    result: Backtest | Fit | Mapping[str, Fit],
    *,
    in_sample: bool | None = None,
    by_year: bool = False,
    tails: Sequence[float] = TAILS,
) -> pd.DataFrame:
    """MSE, MAE and tail MSE of forecasts of the mean: rows by market, columns (score, model).

    `pmse(a)` is the MSE over the days whose return lies outside the a and 1 - a quantiles of the
    estimation window. All models are scored on the same days.

    Args:
        tails: The values of a in `pmse(a)`.
        result: A backtest, a fit, or fits by name. Fits are scored in sample.
        in_sample: For a backtest, score each window on its own days and average over the windows.
        by_year: Give the rows (market, year). A window belongs to the year of its first target.
    """
    if any(probability("a tail", tail) >= 0.5 for tail in tails):
        raise InputError(f"tails must lie below 0.5; got {tails!r}")
    names = ["mse", "mae", *(f"pmse({tail:g})" for tail in tails)]
    if isinstance(result, Backtest):
        losses = (_window_losses if in_sample else _forecast_losses)(result, tuple(tails))
    elif in_sample is False:
        raise InputError("a fit has no forecasts out of sample; score a jv.backtest")
    else:
        losses = _fitted_losses(result, tails)
    columns = {
        (score, model): _yearly(table).mean().unstack() if by_year else table.mean()
        for score, tables in zip(names, losses, strict=True)
        for model, table in tables.items()
    }
    table = pd.DataFrame(columns).rename_axis(columns=["score", "model"])
    if by_year:
        return table.rename_axis(["market", "year"]).dropna(how="all")
    return table.rename_axis("market")


Losses = list[dict[str, pd.DataFrame]]
"""For each score, each model's table of dates x markets."""


def _yearly(table: pd.DataFrame) -> Any:
    if not isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError("results by year need dates as the index of the returns")
    return table.groupby(table.index.year)


def _forecast_losses(run: Backtest, tails: tuple[float, ...]) -> Losses:
    window = run.settings["window"]
    return [
        *(run.losses(loss, target="mean") for loss in ("mse", "mae")),
        *(run.losses("pmse", tail=tail, window=window) for tail in tails),
    ]


def _fitted_losses(fits: Any, tails: Sequence[float]) -> Losses:
    fits = {type(fits.model).__name__.lower(): fits} if isinstance(fits, Fit) else fits
    if not (isinstance(fits, Mapping) and fits and all(isinstance(x, Fit) for x in fits.values())):
        raise InputError("jv.nar.scores takes a backtest, a fit or a dict of fits")
    returns = next(iter(fits.values())).returns
    means = {name: fit.fitted("mean") for name, fit in fits.items()}
    squared, absolute = (evaluation.daily_losses(means, returns, loss) for loss in ("mse", "mae"))
    extremes = [
        returns.lt(returns.quantile(a)) | returns.gt(returns.quantile(1 - a)) for a in tails
    ]
    return [
        squared,
        absolute,
        *({k: x.where(days) for k, x in squared.items()} for days in extremes),
    ]


@dataclass(frozen=True)
class _WindowScores:
    tails: tuple[float, ...]
    skipped: int

    def __call__(self, model: Model, params: Params, y: Array, inputs: Inputs) -> Array:
        errors = y - model.run(params, model.begin(params, y, inputs), y, inputs)[1]["mean"]
        rows = inputs["mask"] & (np.arange(len(y)) >= self.skipped)
        extremes = outside_quantiles(y, inputs["mask"], np.array(self.tails))
        days = jnp.concatenate([rows[None], rows[None] & extremes])
        squared = jnp.mean(jnp.broadcast_to(errors**2, days.shape), axis=1, where=days)
        return jnp.insert(squared, 1, jnp.mean(jnp.abs(errors), where=rows))


def _window_losses(run: Backtest, tails: tuple[float, ...]) -> Losses:
    rolled = {name: run._run(name) for name in run._board.offering("mean")}
    if joint := [name for name, x in rolled.items() if x.model.joint]:
        raise InputError(f"in-sample scores need a fit for each market, and {joint[0]} is joint")
    task = OnWindow(_WindowScores(tails, max(x.model.presample_rows for x in rolled.values())))
    values = {name: x.apply(task) for name, x in rolled.items()}
    # Models for single markets share their windows, so the lanes line up.
    common = np.all([~np.isnan(x[:, 0]) for x in values.values()], axis=0)
    return [
        {k: x.by_refit_date(np.where(common, values[k][:, i], np.nan)) for k, x in rolled.items()}
        for i in range(2 + len(tails))
    ]


@explained(evaluation.trading_profit)
def trade(
    run: Backtest,
    name: str,
    *,
    close: pd.DataFrame,
    open: pd.DataFrame | None = None,
    entry: str = "open",
    tail: float = 0.2,
    costs: TradingCosts | Mapping[Any, TradingCosts] | None = None,
    markets: Sequence[Hashable] | None = None,
) -> pd.DataFrame:
    """Trade one model's forecasts, and give `long`, `short` and `profit` by (market, year).

    The rule goes long one unit when the forecast exceeds the 1 - `tail` quantile of the window's
    returns, and short below the `tail` quantile. `markets` picks some of the markets. See
    `jv.evaluation.trading_profit` for daily figures.

    Args:
        run: A backtest.
        name: The model whose forecasts of the mean are traded.
    """
    if not isinstance(run, Backtest):
        raise InputError("jv.nar.trade takes the result of jv.backtest")
    forecasts = run.forecasts(name, "mean")
    if markets is not None:
        chosen = [markets] if isinstance(markets, str) else markets
        forecasts = forecasts[[one_of("a market", market, run.assets) for market in chosen]]
    positions = evaluation.trading_positions(
        forecasts, run.returns, tail=tail, window=run.settings["window"]
    )
    profit = evaluation.trading_profit(positions, close=close, open=open, entry=entry, costs=costs)
    made = positions.where(profit.notna())
    daily = {"days": made.notna(), "long": made > 0, "short": made < 0, "profit": profit}
    table = pd.DataFrame({key: _yearly(x).sum().unstack() for key, x in daily.items()})
    return table[table.pop("days") > 0].rename_axis(["market", "year"])
