"""Plots of labelled tables. Each draws on `ax`, or on a new figure, and returns the axes.

matplotlib is imported by the first plot, and none of its settings is changed.
"""

from .clusters import cluster_densities, memberships
from .diagnostics import residual_diagnostics, stylized_facts
from .matrices import covariance, lag_matrix, network
from .series import covariance_paths, lasso_path, volatility
from .yearly import yearly_profit, yearly_scores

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
