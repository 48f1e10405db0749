import jax
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.models.univariate.plain import SEEDS, backcast

MODEL = jv.ComponentGARCH()


@jax.jit
def variances(params, y):
    return MODEL.filter(params, y).variance, jv.forecast(MODEL, params, y, 5)["variance"]


@given(SEEDS)
def test_equals_a_plain_loop_and_stays_positive(x64, seed):
    rng = np.random.default_rng(seed)
    y, (mu, omega, rho) = rng.standard_t(3, 120), rng.uniform([-1, 0, 0.5], 1)
    alpha, beta, _ = rho * rng.dirichlet([1, 1, 0.2])
    phi = beta * rng.random()
    h = q = square = backcast((y - y.mean()) ** 2)
    expected = []
    for t in range(125):
        next_q = omega + rho * q + phi * (square - h)
        h, q = next_q + alpha * (square - q) + beta * (h - q), next_q
        square = (y[t] - mu) ** 2 if t < 120 else h
        expected.append(h)
    params = jv.Params(mu=mu, omega=omega, rho=rho, phi=phi, alpha=alpha, beta=beta)
    assert_allclose(np.concatenate(variances(params, y)), expected)
    assert min(expected) > 0


@pytest.mark.slow
def test_it_nests_garch(x64):
    y = np.random.default_rng(0).standard_t(5, 120)
    params = jv.Params(mu=0.1, omega=0.2, rho=0.9, phi=0.15, alpha=0.0, beta=0.5)
    garch = jv.Params(mu=0.1, omega=0.2, alpha=[0.15], beta=[0.75])
    assert_allclose(variances(params, y)[0], jax.jit(jv.GARCH().filter)(garch, y).variance)


@pytest.mark.slow
def test_recovery(recovered):
    truth = jv.Params(mu=0.03, omega=0.01, rho=0.99, phi=0.04, alpha=0.12, beta=0.6)
    assert recovered(MODEL, truth)[1]["alpha"] < 0.02


def test_a_users_class_of_the_same_name_is_never_taken_for_it(tmp_path):
    class ComponentGARCH(jv.VarianceModel):
        """The example in the manual of the first release."""

        def parameters(self):
            return [
                jv.Parameter("omega", start=(0.01, 0.002), lower=1e-8, units=2),
                jv.Parameter("rho", start=(0.99, 0.998), lower=0, upper=1),
                jv.Parameter("phi", start=0.02, lower=0),
                jv.Parameter("alpha", start=0.06, lower=0),
                jv.Parameter("beta", start=(0.8, 0.5), lower=0),
            ]

        def constraints(self, p):
            return [p.rho - p.alpha - p.beta, p.beta - p.phi]

        def initial_state(self, p, variance):
            return variance, variance

        def step(self, p, state, shock, row):
            h, q = state
            next_q = p.omega + p.rho * q + p.phi * (shock**2 - h)
            next_h = next_q + p.alpha * (shock**2 - q) + p.beta * (h - q)
            return (next_h, next_q), h

    fixed = {"mu": 0, "omega": 0.1, "rho": 0.9, "phi": 0.05, "alpha": 0.1, "beta": 0.5}
    y = np.random.default_rng(0).normal(size=100)
    for name, kind in {"own": ComponentGARCH, "built_in": jv.ComponentGARCH}.items():
        jv.fit(kind(fixed=fixed), y).save(tmp_path / name)
        assert type(jv.load(tmp_path / name).model) is kind

    ComponentGARCH.__name__ = "Renamed"  # As in a process that has not defined it.
    with pytest.raises(jv.InputError, match="class ComponentGARCH, which is unknown here; define"):
        jv.load(tmp_path / "own")
