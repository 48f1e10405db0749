"""A covariance model as an estimator for skfolio's optimisers. It needs skfolio to import."""

from typing import Any, Self

import numpy as np
import pandas as pd
from skfolio.moments import BaseCovariance

from jaxvol.api.fit.entry import fit
from jaxvol.core.model import Model
from jaxvol.errors import InputError
from jaxvol.limits import checked_horizon


class ForecastCovariance(BaseCovariance):
    """Sets `covariance_` to a model's mean forecast over the next `horizon` days.

    It also keeps jaxvol's own result as `fit_`.
    """

    def __init__(self, model: Model, horizon: int = 1) -> None:
        # The forecasts are positive definite as they are.
        super().__init__(nearest=False)
        self.model, self.horizon = model, horizon

    def fit(self, X: Any, y: Any = None) -> Self:
        """`X` holds returns, dates x assets. `y` is scikit-learn's, and has no meaning here."""
        check_estimator(self.model, self.horizon)
        returns = X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X))
        self.fit_ = fit(self.model, returns, horizons=range(1, self.horizon + 1))
        matrices = self.fit_.forecast(self.horizon).covariance.to_numpy()
        assets = self.n_features_in_ = returns.shape[1]
        covariance = matrices.reshape(self.horizon, assets, assets).mean(axis=0)
        if np.isnan(covariance).all():
            raise InputError(f"{self.model!r} has no estimate: {self.fit_.status.item()}")
        if all(isinstance(name, str) for name in returns.columns):
            self.feature_names_in_ = returns.columns.to_numpy(object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self._set_covariance(covariance)
        return self


def check_estimator(model: Model, horizon: int) -> None:
    checked_horizon(horizon)
    if not isinstance(model, Model) or "covariance" not in model.targets:
        raise InputError(
            f"the model must forecast covariances, as jv.PanelCovariance() does; got {model!r}"
        )
