import pytest

import jaxvol as jv


def test_a_refit_on_an_array_forgets_the_names():
    pytest.importorskip("skfolio")
    returns = jv.log_returns(jv.data.simulated_prices(3, 251))
    estimator = jv.network_garch.skfolio_estimator(jv.EWMACovariance())
    assert list(estimator.fit(returns).feature_names_in_) == list(returns)
    assert not hasattr(estimator.fit(returns.to_numpy()), "feature_names_in_")
