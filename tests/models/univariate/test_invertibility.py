import numpy as np
import pytest

import jaxvol as jv
from tests.cases import market


def log_growth(returns, params):
    """Wintenberger's (2013) sum, which is negative where the filter forgets its start."""
    mu, omega, alpha, gamma, beta = params
    weights = 0.94 ** np.arange(75)
    log_h = omega + beta * np.log((returns - returns.mean())[:75] ** 2 @ weights / weights.sum())
    total = 0.0
    for shock in returns - mu:
        z = shock * np.exp(-log_h / 2)
        news = alpha * abs(z) + gamma * z
        total += np.log(abs(beta - news / 2))
        log_h = omega + news - alpha * np.sqrt(2 / np.pi) + beta * log_h
    return total


@pytest.mark.slow
def test_searches_that_end_where_egarch_is_not_invertible_say_so():
    returns = market(4, 250)["returns"]
    returns[:] = np.random.default_rng(1).normal(size=returns.shape)
    with pytest.warns(jv.JaxvolWarning, match="not invertible") as said:
        fit = jv.fit(jv.EGARCH(), returns)
    named = fit.status.index[fit.status == "not_invertible"]
    assert len(named) and "max_steps" not in set(fit.status)
    for asset in named:
        assert asset in str(said[0].message)
        assert log_growth(returns[asset].to_numpy(), fit.params.loc[asset]) > 0
    assert np.isfinite(fit.variance[named]).all(axis=None)

    with pytest.warns(jv.JaxvolWarning, match="not converged"):
        cut_short = jv.fit(jv.EGARCH(), market(4, 250)["returns"], max_steps=1)
    assert set(cut_short.status) == {"max_steps"}
