"""Four-panel views of one series: what returns look like, and what a model left over."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxvol import evaluation
from jaxvol.checks import whole_number
from jaxvol.errors import InputError
from jaxvol.evaluation._tables import Table, checked_table
from jaxvol.report.figures.canvas import GRAY, PLAIN, four_axes, legend, one_asset, time_axis
from jaxvol.report.text import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def residual_diagnostics(
    residuals: Table,
    asset: Hashable | None = None,
    *,
    lags: int = 20,
    ax: "Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """Standardised residuals, their normal quantile plot, and the autocorrelations of z and z².

    The result holds four axes.

    Args:
        residuals: Dates x assets, or one series, as `fit.std_residuals`.
        lags: The largest lag that is drawn.
        ax: Four matplotlib axes to draw on; by default those of a new figure.
    """
    z = _series(residuals, asset, "residuals", lags)
    axes = four_axes(ax)
    path, quantiles, levels, squares = axes.flat
    _draw_path(path, z, "standardised residuals")
    normal = ndtri((np.arange(len(z)) + 0.5) / len(z))
    quantiles.plot(normal, np.sort(z), ".", markersize=3)
    quantiles.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    quantiles.set(title="Against the normal", xlabel="normal quantile", ylabel="residual")
    for panel, values, name in ((levels, z, "residuals"), (squares, z**2, "their squares")):
        panel.bar(range(1, lags + 1), _autocorrelation(values, lags), width=0.6)
        _frame_autocorrelations(panel, len(z), f"Autocorrelation of {name}")
    return axes


def stylized_facts(
    returns: Table,
    asset: Hashable | None = None,
    *,
    lags: int = 100,
    ax: "Sequence[Axes] | np.ndarray | None" = None,
) -> np.ndarray:
    """Returns, their heavy tails, the memory in their size, and the leverage effect.

    The result holds four axes.

    Args:
        lags: The largest lag that is drawn.
        ax: Four matplotlib axes to draw on; by default those of a new figure.
    """
    r = _series(returns, asset, "returns", lags)
    axes = four_axes(ax)
    path, tails, memory, leverage = axes.flat
    _draw_path(path, r, "returns")

    z = ((r - r.mean()) / r.std()).to_numpy()
    density, edges, bars = tails.hist(z, min(80, len(z) // 10 + 3), density=True, log=True)
    grid = np.linspace(edges[0], edges[-1], 200)
    (curve,) = tails.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="0.2")
    tails.set_ylim(density[density > 0].min() / 2, 2 * max(density.max(), 0.4))
    tails.set(title="Density", xlabel="standard deviations")
    legend(tails, [bars[0], curve], ["returns", "normal"])

    steps = np.arange(1, lags + 1)
    handles = [
        memory.plot(steps, _autocorrelation(x, lags), linewidth=1.1)[0] for x in (r, r.abs())
    ]
    _frame_autocorrelations(memory, len(r), "Autocorrelation")
    legend(memory, handles, ["returns", "absolute returns"])

    size = np.abs(z) - np.abs(z).mean()
    scale = np.sqrt((z @ z) * (size @ size)) or np.nan
    leverage.plot(steps, [z[:-lag] @ size[lag:] / scale for lag in steps], linewidth=1.1)
    _frame_autocorrelations(leverage, len(r), "Correlation of a return with later sizes")
    return axes


def _series(values: Table, asset: Any, what: str, lags: int) -> pd.Series:
    table = checked_table(values, what)
    series = table[one_asset(table.columns, asset, what)].dropna()
    if len(series) <= whole_number("lags", lags) or series.min() == series.max():
        raise InputError(
            f"{what} of {label(series.name)} needs more than lags={lags} values that vary; "
            f"it has {len(series)}, of which {series.nunique()} differ"
        )
    single = not isinstance(values, dict) and np.ndim(values) == 1
    unnamed = single and getattr(values, "name", None) is None
    return series.rename(None) if unnamed else series


def _draw_path(ax: "Axes", series: pd.Series, what: str) -> None:
    ax.plot(time_axis(ax, series.index), series.to_numpy(), linewidth=0.5)
    title = what.capitalize() if series.name is None else f"{label(series.name)}: {what}"
    ax.set_title(title, **PLAIN)


def _autocorrelation(series: pd.Series, lags: int) -> np.ndarray:
    return evaluation.autocorrelation(series, lags).to_numpy()[:, 0]


def _frame_autocorrelations(ax: "Axes", observations: int, title: str) -> None:
    """Shade where 95% of the correlations of independent draws would fall."""
    bound = ndtri(0.975) / np.sqrt(observations)
    ax.axhspan(-bound, bound, color=GRAY, alpha=0.35, linewidth=0, zorder=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(title=title, xlabel="lag")
