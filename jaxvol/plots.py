"""Plots of labelled tables. Each draws on `ax`, or on a new figure, and returns the axes.

matplotlib is imported by the first plot, and none of its settings is changed.

Shared arguments:
    ax: The matplotlib axes to draw on; by default those of a new figure.
    asset: The column to draw, if the table has several.
    returns: Dates x assets, or one series.
"""

from jaxvol.docstrings import explain_exports
from jaxvol.models.clusterwise.plots import cluster_densities, memberships
from jaxvol.models.lasso.plots import lag_matrix, lasso_path
from jaxvol.report.figures.diagnostics import residual_diagnostics, stylized_facts
from jaxvol.report.figures.matrices import covariance, network
from jaxvol.report.figures.series import covariance_paths, volatility
from jaxvol.report.figures.yearly import yearly_profit, yearly_scores

__all__ = [
    "cluster_densities",
    "covariance",
    "covariance_paths",
    "lag_matrix",
    "lasso_path",
    "memberships",
    "network",
    "residual_diagnostics",
    "stylized_facts",
    "volatility",
    "yearly_profit",
    "yearly_scores",
]


explain_exports(__name__)
