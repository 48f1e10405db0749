"""Judging forecasts: plain functions on tables of dates x assets, from any source.

Shared arguments:
    returns: Dates x assets, or one series; NaN is missing.
    realized: Realized variances, in the returns' units squared.
    variance: Variance forecasts, indexed by the target date.
    outcome: What was forecast, matched by label.
    horizon: How many of the asset's observations the origin lies before the target.
    value_at_risk, expected_shortfall: Forecasts, positive for a loss, indexed by the target date.
    level: The tail's probability: 0.01 for a 99% value at risk.
    draws, seed: How many random samples give a p-value, and their seed.
"""

from jaxvol.docstrings import explain_exports

from .combination import Combination, combine
from .comparison import clark_west, compare, diebold_mariano
from .confidence_set import model_confidence_set
from .diagnostics import (
    arch_lm,
    autocorrelation,
    information_criteria,
    jarque_bera,
    likelihood_ratio,
    ljung_box,
    residual_diagnostics,
    sign_bias,
    stylized_facts,
)
from .losses import LOSSES
from .outcomes import log_square, log_square_forecast, variance_proxy
from .risk import TailRisk, filtered_historical_risk, parametric_risk
from .risk_tests import (
    christoffersen,
    dynamic_quantile,
    expected_shortfall_test,
    kupiec,
    risk_backtest,
    traffic_light,
)
from .scoring import daily_losses, scores, summarize
from .superiority import stepm, superior_predictive_ability
from .trading import TradingCosts, trading_positions, trading_profit

__all__ = [
    "LOSSES",
    "Combination",
    "TailRisk",
    "TradingCosts",
    "arch_lm",
    "autocorrelation",
    "christoffersen",
    "clark_west",
    "combine",
    "compare",
    "daily_losses",
    "diebold_mariano",
    "dynamic_quantile",
    "expected_shortfall_test",
    "filtered_historical_risk",
    "information_criteria",
    "jarque_bera",
    "kupiec",
    "likelihood_ratio",
    "ljung_box",
    "log_square",
    "log_square_forecast",
    "model_confidence_set",
    "parametric_risk",
    "residual_diagnostics",
    "risk_backtest",
    "scores",
    "sign_bias",
    "stepm",
    "stylized_facts",
    "summarize",
    "superior_predictive_ability",
    "trading_positions",
    "trading_profit",
    "traffic_light",
    "variance_proxy",
]


explain_exports(__name__)
