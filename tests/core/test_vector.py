import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import optimize

import jaxvol as jv

Y = jv.log_returns(jv.data.simulated_prices(assets=1, days=1001))["S01"].to_numpy()
MODELS = {
    "gjr": (jv.GJR(dist="skewt"), 7),
    "egarch": (jv.EGARCH(1, 2, jv.ARMA(1, 1)), 8),
    "held": (jv.GARCH(2, 1, fixed={"beta[1]": 0.97}), 4),
}
pytestmark = pytest.mark.usefixtures("x64")


@functools.cache
def there_and_back(name):
    model = MODELS[name][0]
    return jax.jit(lambda x: (params := model.from_vector(x), model.to_vector(params)))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "held")) for x in MODELS]
)
@given(data=st.data(), reach=st.sampled_from([1.0, 10.0, 1e3, 1e6]))
def test_any_vector_is_inside_every_bound_and_constraint(name, data, reach):
    model, size = MODELS[name]
    x = reach * data.draw(arrays(float, size, elements=st.floats(-1, 1), fill=st.nothing()))
    params, back = there_and_back(name)(x)
    layout = model.layout({})
    values, has_units = np.asarray(layout.flatten(params)), layout.each("units") != 0
    lower = np.where(has_units, np.minimum(layout.each("lower"), 0), layout.each("lower"))
    assert np.all((lower <= values) & (values <= layout.each("upper")) & np.isfinite(values))
    assert all(np.all(slack >= 0) for slack in model.constraints(params))
    assert name == "egarch" or params.omega > 0
    if reach <= (1 if name == "gjr" else 10):  # A skewed law makes its constraint non-convex.
        assert_allclose(back, x, atol=1e-6)


@pytest.mark.slow
def test_scipy_finds_the_optimum_of_solve():
    model, scale = jv.GJR(dist="t"), Y.std()
    loss = jax.jit(
        jax.value_and_grad(lambda x: len(Y) * model.loss(model.from_vector(x, scale=scale), Y))
    )
    found, solution = optimize.minimize(loss, np.zeros(6), jac=True), jv.solve(model, Y)
    assert_allclose(-found.fun, solution.loglik, atol=1e-4)
    back = model.from_vector(model.to_vector(solution.params))
    assert_allclose(
        np.hstack(list(back.values())),
        np.hstack(list(solution.params.values())),
        rtol=1e-7,
        atol=1e-9,
    )


def test_a_vector_of_another_length_is_refused():
    with pytest.raises(jv.InputError, match="4 free parameters"):
        jv.GARCH().from_vector(np.zeros(3))
    with pytest.raises(jv.InputError, match="depend on the data"):
        jv.HAR().from_vector(np.zeros(3))
