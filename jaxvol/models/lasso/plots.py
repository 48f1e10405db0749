"""Plots of what `jv.lasso` gives: coefficient paths and lag lengths."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol.errors import InputError
from jaxvol.evaluation._tables import checked_table
from jaxvol.report.figures.canvas import (
    BESIDE,
    GRAY,
    MOST_LINES,
    legend,
    lines,
    one_asset,
    one_axes,
)
from jaxvol.report.figures.matrices import heat_map, square

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATH_FIGURES = ["rss", "df", "bic", "weight"]


def lasso_path(
    path: pd.DataFrame, asset: Hashable | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """One equation's coefficients as the penalty weakens. The ten largest are named.

    Args:
        path: The result of `jv.lasso.path`, whose lowest `bic` is marked, or any table of
            penalty strengths x coefficients.
        asset: Whose equation, if the rows are (asset, strength) for several.
    """
    if isinstance(path, pd.DataFrame) and path.index.nlevels == 2:
        assets = path.index.get_level_values(0)
        path = path[assets.isin([one_asset(assets.unique(), asset, "path")])].droplevel(0)
    elif asset is not None:
        raise InputError("asset= needs a path with the rows (asset, strength)")
    table = checked_table(path, "path")
    if table.index.dtype.kind not in "iuf" or not (table.index >= 0).all():
        raise InputError("the rows of path must be labelled by penalty strength")
    x = table.index.to_numpy(float)
    coefficients = table.drop(columns=_PATH_FIGURES, errors="ignore")
    sizes = coefficients.abs().max()
    named = coefficients.columns.isin(sizes[sizes > 0].nlargest(MOST_LINES).index)
    ax = one_axes(ax, (8, 4.2))
    lines(ax, x, coefficients.loc[:, ~named], color=GRAY, linewidth=0.7)
    handles = lines(ax, x, coefficients.loc[:, named], linewidth=1.4)
    names = list(coefficients.columns[named])
    if "bic" in table:
        handles.append(ax.axvline(table["bic"].idxmin(), color="0.3", linestyle="--", linewidth=1))
        names.append("lowest BIC")
    if handles:
        legend(ax, handles, names, **BESIDE)
    ax.set(xlabel="order", ylabel="coefficient")
    if table.index.name != "order":  # the path of least squares
        if x.min() > 0:
            ax.set_xscale("log")
        elif x.max() > 0:
            ax.set_xscale("symlog", linthresh=x[x > 0].min())
        ax.autoscale(axis="x")
        ax.xaxis.set_inverted(True)
        ax.set_xlabel("penalty strength")
    return ax


def lag_matrix(lengths: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """A heat map of `jv.lasso.lag_lengths`: how far back a column enters a row's equation.

    Args:
        lengths: Equations x sources.
    """
    table = square(lengths, "lengths")
    values = table.to_numpy()
    limits = (0, np.nanmax(values, initial=0) or 1.0)
    ax = heat_map(ax, values.round(1), table.columns, "lag length", "{:g}", "Blues", limits)
    ax.set(xlabel="lags of", ylabel="in the equation of")
    return ax
