"""Pooled fits: their cost, a shared network's, and the coverage of their standard errors.

python -m benchmarks.pooled [cost] [network] [coverage]
"""

import jax
import numpy as np

import jaxvol as jv
from benchmarks.neural import neural

TRUTH = {"alpha": 0.07, "beta": 0.9}


def correlated_panels(panels, assets, days, correlation=0.5, seed=0):
    """GARCH returns of several sizes, whose t(8) shocks share a factor and a mixing variable."""
    random, shape = np.random.default_rng(seed), (days + 300, panels)
    normal = correlation**0.5 * random.normal(size=(*shape, 1))
    normal = normal + (1 - correlation) ** 0.5 * random.normal(size=(*shape, assets))
    shocks = normal * np.sqrt(6 / random.chisquare(8, (*shape, 1)))
    level = np.linspace(0.5, 4, assets)
    h, omega = np.tile(level, (panels, 1)), level * (1 - sum(TRUTH.values()))
    for z in shocks:
        z *= np.sqrt(h)
        h = omega + TRUTH["alpha"] * z**2 + TRUTH["beta"] * h
    return np.swapaxes(shocks[300:], 0, 1)


def coverage(panels, assets, days):
    """The estimates of alpha and beta, and how often 1.96 standard errors reach the truth."""
    model = jv.Pooled(jv.GARCH(), list(TRUTH))

    def one(y):
        params = jv.solve(model, y).params
        return [[x[name][0] for name in TRUTH] for x in (params, jv.std_errors(model, params, y))]

    with jax.enable_x64(True):
        found = jax.jit(lambda ys: jax.lax.map(one, ys))(correlated_panels(panels, assets, days))
    estimates, errors = np.swapaxes(np.array(found), 1, 2)
    return estimates, np.mean(np.abs(estimates - list(TRUTH.values())) < 1.96 * errors, axis=0)
