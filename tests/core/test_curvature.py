import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.core.sandwich import estimator_covariances, standard_errors
from jaxvol.core.variance.window import VarianceWindow

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]

MODEL = jv.GJR(mean=jv.ARMA(1, 0), dist="t", start="sample")
PARAMS = jv.Params(mu=0.03, ar=[0.1], omega=0.05, alpha=[0.05], gamma=[0.1], beta=[0.85], nu=7.0)


@pytest.fixture
def y():
    return MODEL.simulate(PARAMS, jax.random.key(0), 2000).at[5:9].set(jnp.nan)


def test_one_pass_equals_the_hessian_and_scores_of_the_stored_path(y):
    @jax.jit
    def both(y):
        window = VarianceWindow(MODEL, *MODEL.window(y, None)[:2], None)
        flat = window.layout.flatten
        stored = estimator_covariances(window.terms, flat(jax.tree.map(jnp.asarray, PARAMS)))
        return [
            (flat(jv.std_errors(MODEL, PARAMS, y, kind)), standard_errors(covariance))
            for kind, covariance in stored.items()
        ]

    for found, expected in both(y):
        assert_allclose(found, expected, rtol=1e-9, equal_nan=False)


def test_standard_errors_have_reverse_derivatives(y):
    def error(omega):
        params = jv.Params(omega=omega, alpha=np.array([0.1]), beta=np.array([0.85]))
        return jv.std_errors(jv.GARCH(mean="zero"), params, y).omega

    step, value = 1e-7, jax.jit(error)
    expected = (value(0.05 + step) - value(0.05 - step)) / (2 * step)
    assert_allclose(jax.jit(jax.grad(error))(0.05), expected, rtol=1e-6, equal_nan=False)
