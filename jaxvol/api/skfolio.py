"""The door to skfolio, which is imported only on use."""

from typing import Any

from jaxvol.core.model import Model
from jaxvol.errors import InputError


def skfolio_estimator(model: Model, horizon: int = 1) -> Any:
    """A covariance model as the `covariance_estimator` of skfolio's priors and optimisers.

    Each `fit` of the estimator fits the model afresh, and sets `covariance_` to its forecast.

    Args:
        model: Any model of covariances, such as `jv.PanelCovariance()`.
        horizon: The days for which the portfolio is held. The daily forecasts are averaged.
    """
    try:
        from jaxvol.api.skfolio_covariance import ForecastCovariance, check_estimator
    except ModuleNotFoundError as error:
        raise InputError("this estimator is for skfolio; run `pip install skfolio`") from error
    check_estimator(model, horizon)
    return ForecastCovariance(model, horizon)
