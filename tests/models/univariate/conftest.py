import jax
import numpy as np
import pytest

import jaxvol as jv


@pytest.fixture
def recovered(x64):
    """Fits a long draw, and holds every estimate to within four standard errors of the truth."""

    def check(model, truth, returns=None, **inputs):
        if returns is None:
            returns = np.asarray(
                jax.jit(lambda p, k: model.simulate(p, k, 20_000))(truth, jax.random.key(1))
            )
        fit = jv.fit(model, returns, **inputs)
        errors = fit.std_errors().iloc[0]
        gaps = fit.params.iloc[0] - np.hstack(list(truth.values()))
        assert (fit.status == "converged").all()
        assert (gaps.abs() < 4 * errors).all(), gaps / errors
        return fit, errors

    return check
