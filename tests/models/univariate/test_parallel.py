import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv


@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (jv.EWMA(), [0.94]),
        (jv.GJR(1, 2, jv.ARMA(1, 1)), [0.1, 0.5, -0.2, 0.05, 0.03, 0.1, 0.5, 0.4]),
    ],
    ids=repr,
)
def test_the_parallel_filter_equals_the_sequential_one(x64, model, theta):
    y = np.random.default_rng(0).standard_t(5, 60)
    y[[0, 17, 18]] = np.nan

    @jax.jit
    def both(theta):
        params = model.layout({}).unflatten(theta)
        return [jax.tree.leaves(model.filter(params, y, parallel=x)) for x in (True, False)]

    for found, expected in zip(*both(np.array(theta)), strict=True):
        assert_allclose(found, expected, rtol=1e-12)


def test_a_nonlinear_recursion_is_refused():
    params = jv.Params(mu=0.0, omega=0.0, alpha=[0.1], gamma=[0.0], beta=[0.9])
    with pytest.raises(jv.InputError, match="not linear"):
        jax.jit(lambda y: jv.EGARCH().filter(params, y, parallel=True))(np.ones(30))
