"""Joint models hold parameters fixed, and map them to a vector, as variance models do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar

import jaxvol as jv

RETURNS = 100 * jv.log_returns(jv.data.simulated_prices(assets=3, days=401))
Y, RING = RETURNS.to_numpy(), {"W": np.roll(np.eye(3), 1, axis=1)}
NETWORK = jv.networks.Threshold(1.0)
RAGGED = {"p": 2, "q": 1, "stages": ((1, 0), (1,))}


@jax.enable_x64(True)
def test_the_free_parameters_are_best_given_the_fixed():
    fixed = {"omega": 0.2, "network_alpha[1,1]": 0.03}
    model, free = jv.NetworkGARCH(NETWORK, fixed=fixed), jv.NetworkGARCH(NETWORK)
    found = jv.solve(model, Y, RING).params

    @jax.jit
    def loss(x):
        params = jv.Params(omega=0.2, alpha=x[:1], beta=x[1:], network_alpha=[0.03])
        return 400 * free.loss(params, Y, RING)

    best = minimize(loss, [0.05, 0.7], method="Nelder-Mead", options={"xatol": 1e-7})
    assert (found.omega, found.network_alpha[0, 0]) == (0.2, 0.03)
    assert_allclose([found.alpha[0], found.beta[0]], best.x, atol=1e-5)


def test_dcc_with_both_at_zero_has_constant_correlations(tmp_path):
    fit = jv.fit(jv.DCC(fixed={"dcc_alpha": 0, "dcc_beta": 0}), RETURNS)
    z = fit.std_residuals.to_numpy()
    expected = z.T @ z / np.sqrt(np.outer(*[(z * z).sum(axis=0)] * 2))
    assert_allclose(fit.forecast(5).target("correlation").loc[5], expected, rtol=1e-6)
    assert fit.n_params.item() == 3 * 4
    assert fit.std_errors(common=True).isna().all() and fit.std_errors().notna().all(axis=None)
    fit.save(tmp_path / "fit")
    assert jv.load(tmp_path / "fit").model == fit.model != jv.DCC()


@jax.enable_x64(True)
def test_a_fixed_value_may_be_traced():
    def loglik(decay):
        return jv.solve(jv.EWMACovariance(None, fixed={"decay": decay}), Y).loglik

    loglik = jax.jit(jax.value_and_grad(loglik))
    best = minimize_scalar(lambda x: -loglik(x)[0], bounds=(0.9, 0.9999), options={"xatol": 1e-8})
    assert_allclose(jv.solve(jv.EWMACovariance(None), Y).params.decay, best.x, atol=1e-5)
    slope = (loglik(0.950001)[0] - loglik(0.949999)[0]) / 2e-6
    assert_allclose(loglik(0.95)[1], slope, rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jv.EWMACovariance(0.97, fixed={"decay": 0.9}), "the decay once"),
        (lambda: jv.DCC(fixed={"omega": 1}), "must be one of 'dcc_alpha', 'dcc_beta'"),
        (lambda: jv.DCC(fixed={"dcc_alpha": -0.1}), "dcc_alpha must lie in"),
        (lambda: jv.GNGARCH(NETWORK, fixed={"alpha[1]": 0.4, "beta[1]": 0.7}), "a constraint"),
        (lambda: jv.GNGARCH(NETWORK, **RAGGED, fixed={"network_alpha[2,1]": 0.1}), "not in this"),
    ],
)
def test_a_wrong_fixed_value_is_refused(make, words):
    with pytest.raises(jv.InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("model", "size"),
    [
        (jv.GNGARCH(NETWORK, **RAGGED, intercept="scalar", fixed={"beta[1]": 0.6}), 5),
        (jv.DCC(jv.GJR(mean="zero")), 2 + 3 * 4),
        (jv.EWMACovariance(None), 1),
    ],
    ids=["gngarch", "dcc", "ewma"],
)
@jax.enable_x64(True)
def test_any_vector_gives_valid_parameters_and_comes_back(model, size):
    inputs = RING if "W" in model.constants else None

    @jax.jit
    @jax.vmap
    def both_ways(x):
        params = model.from_vector(x, scale=2.0)
        slack = jnp.stack(model.constraints(params))
        return model.to_vector(params, scale=2.0), slack, model.loss(params, Y, inputs)

    x = np.random.default_rng(0).normal(0, 2, (20, size))
    again, slack, losses = both_ways(x)
    assert_allclose(again, x, atol=1e-6)
    assert (slack > 0).all() and np.isfinite(losses).all()
    with pytest.raises(jv.InputError, match="free parameters"):
        model.from_vector(np.zeros(size + 1))
