"""Bars by calendar year, of forecast scores and of trading profit."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.checks import one_of
from jaxvol.data.labels import dates_of
from jaxvol.errors import InputError
from jaxvol.evaluation._tables import Models, Table, checked_table
from jaxvol.report.figures.canvas import BESIDE, PLAIN, legend, name_ticks, one_axes
from jaxvol.report.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def yearly_scores(
    losses: Table | Models, *, benchmark: Hashable | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Each model's mean loss in each year.

    Args:
        losses: The result of `run.losses()`, or a table with a column a model. Its rows are dates,
            years, or (market, year) as in `jv.nar.scores(run, by_year=True)["mse"]`; markets are
            averaged.
        benchmark: Draw differences from this model, so that a bar below zero beats it.
    """
    table = _by_year(losses, "losses", "mean")
    if "score" in table.columns.names:
        raise InputError(f"losses holds several scores; pick one, as [{table.columns[0][0]!r}]")
    title = "mean loss"
    if benchmark is not None:
        one_of("benchmark", benchmark, list(table.columns))
        if table.shape[1] == 1:
            raise InputError(f"losses holds no model to compare with {benchmark!r}")
        table = table.drop(columns=[benchmark]).sub(table[benchmark], axis=0)
        title += f" less that of {label(benchmark)}"
    return _bars(one_axes(ax), table, title)


def yearly_profit(profit: Table | Models, *, ax: "Axes | None" = None) -> "Axes":
    """Each column's profit in each year.

    Args:
        profit: The result of `jv.nar.trade`, or a table whose rows are dates or years. A dict of
            them gives a bar for each entry, with its columns added up.
    """
    if isinstance(profit, Mapping):
        profit = {name: _by_market(table) for name, table in profit.items()}
    table = _by_year(_by_market(profit), "profit", "sum")
    return _bars(one_axes(ax), table, "profit")


def _by_market(profit: Any) -> Any:
    """Rows (market, year) as years x markets; anything else as it is."""
    if not isinstance(profit, pd.DataFrame | pd.Series) or profit.index.nlevels != 2:
        return profit
    if isinstance(profit, pd.DataFrame):
        if "profit" not in profit:
            raise InputError("a table with the rows (market, year) needs the column 'profit'")
        profit = profit["profit"]
    return profit.unstack(0)


def _by_year(data: Table | Models, what: str, statistic: str) -> pd.DataFrame:
    """The statistic across a dict's tables' columns on each row, then across each year's rows."""
    options = {"min_count": 1} if statistic == "sum" else {}
    if isinstance(data, Mapping):
        tables = {name: checked_table(table, f"{what}[{name!r}]") for name, table in data.items()}
        data = pd.DataFrame(
            {k: getattr(x, statistic)(axis=1, **options) for k, x in tables.items()}
        )
    if isinstance(data, pd.DataFrame | pd.Series) and data.index.nlevels > 1:
        # Rows (market, year) are pooled here, and not spread as a panel's are.
        index = data.index.get_level_values(-1)
        table = checked_table(data.reset_index(drop=True), what)
    else:
        table = checked_table(data, what)
        index = table.index
    if (dates := dates_of(index, what)) is not None:
        index = dates.year
    elif index.dtype.kind not in "iu" or index.min() < 1500 or index.max() > 2200:
        raise InputError(f"the rows of {what} must be dates or years; the first is {index[0]!r}")
    yearly = getattr(table.groupby(np.asarray(index)), statistic)(**options).dropna(how="all")
    if yearly.empty:
        raise InputError(f"{what} holds no values")
    return yearly


def _bars(ax: "Axes", table: pd.DataFrame, title: str) -> "Axes":
    width = 0.8 / table.shape[1]
    handles = [
        ax.bar(np.arange(len(table)) - 0.4 + (place + 0.5) * width, values, width)
        for place, values in enumerate(table.to_numpy().T)
    ]
    ax.axhline(0, color="0.3", linewidth=0.8)
    name_ticks(ax.xaxis, table.index)
    legend(ax, handles, table.columns, **BESIDE)
    ax.set_ylabel(title, **PLAIN)
    return ax
