import jax
import numpy as np
import pytest
from arch.univariate import SkewStudent
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxvol import Params
from jaxvol.core.distributions import DISTRIBUTIONS
from jaxvol.core.tails import lower_tail


def skewed_t(nu, xi):
    t = stats.t(nu, scale=np.sqrt((nu - 2) / nu))
    m1 = 2 * t.expect(lambda z: z, lb=0)
    mean = m1 * (xi - 1 / xi)
    sd = np.sqrt((1 - m1**2) * (xi**2 + xi**-2) + 2 * m1**2 - 1)
    return lambda z: 2 * sd / (xi + 1 / xi) * t.pdf((z * sd + mean) / xi ** np.sign(z * sd + mean))


def hansen_t(nu, skew):
    def density(z):
        z = np.atleast_1d(z)
        return np.exp(SkewStudent().loglikelihood([nu, skew], z, np.ones_like(z), True)).squeeze()

    return density


CASES = [
    ("normal", {}, lambda: stats.norm.pdf),
    ("t", {"nu": 5.0}, lambda: stats.t(5, scale=np.sqrt(0.6)).pdf),
    ("ged", {"nu": 1.3}, lambda: stats.gennorm(1.3, scale=1 / stats.gennorm(1.3).std()).pdf),
    ("skewt", {"nu": 6.0, "skew": 0.8}, lambda: skewed_t(6, 0.8)),
    ("skewt", {"nu": 8.0, "skew": 1.7}, lambda: skewed_t(8, 1.7)),
    ("hansen", {"nu": 7.0, "skew": -0.3}, lambda: hansen_t(7, -0.3)),
]


@pytest.mark.parametrize(("name", "shape", "make_density"), CASES)
def test_against_scipy(x64, name, shape, make_density):
    distribution, density = DISTRIBUTIONS[name], make_density()
    params = Params(**{key: np.float64(value) for key, value in shape.items()})

    def below(limit, function):
        return integrate.quad(lambda z: function(z) * density(z), -np.inf, limit)[0]

    @jax.jit
    def evaluate(params, z):
        draws = distribution.sample(params, jax.random.key(0), (20_000,), z.dtype)
        moments = distribution.half_moments(params, z[-1] / 4)
        return (
            distribution.log_density(params, z),
            distribution.downside_share(params),
            moments,
            draws,
        )

    z = np.linspace(-6, 6, 13)
    log_density, downside, moments, draws = evaluate(params, z)
    assert_allclose(np.exp(log_density), density(z), rtol=1e-7)
    assert_allclose(downside, below(0, np.square), rtol=1e-6)
    assert_allclose(moments[0], below(0, lambda z: abs(z) ** 1.5), rtol=1e-6)
    for level in (0.01, 0.4):
        quantile, mean = lower_tail(name, level, **shape)
        assert_allclose(below(quantile, lambda z: 1), level, rtol=1e-6)
        assert_allclose(below(quantile, lambda z: z) / level, mean, rtol=1e-6)
        assert abs(np.mean(draws < quantile) - level) < 4 * np.sqrt(level * (1 - level) / 20_000)
    assert abs(draws.var() - 1) < 0.06
