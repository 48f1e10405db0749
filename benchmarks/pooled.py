"""Pooled fits: their cost, a shared network's, and the coverage of their standard errors."""

import argparse
import warnings

import jax
import numpy as np

import jaxvol as jv
from benchmarks.harness import measure, peak_gigabytes, table
from benchmarks.neural import neural

TRUTH = {"alpha": 0.07, "beta": 0.9}


def correlated_panels(panels, assets, days, nu, correlation=0.5, seed=0):
    """GARCH returns of several sizes, whose shocks share a factor and, unless normal, a t law."""
    random, shape = np.random.default_rng(seed), (days + 300, panels)
    normal = correlation**0.5 * random.normal(size=(*shape, 1))
    normal = normal + (1 - correlation) ** 0.5 * random.normal(size=(*shape, assets))
    shocks = normal * (np.sqrt((nu - 2) / random.chisquare(nu, (*shape, 1))) if nu else 1)
    level = np.linspace(0.5, 4, assets)
    h, omega = np.tile(level, (panels, 1)), level * (1 - sum(TRUTH.values()))
    for z in shocks:
        z *= np.sqrt(h)
        h = omega + TRUTH["alpha"] * z**2 + TRUTH["beta"] * h
    return np.swapaxes(shocks[300:], 0, 1)


def coverage(panels, assets, days, nu=8):
    """The estimates of alpha and beta, and how often 1.96 standard errors reach the truth."""
    model = jv.Pooled(jv.GARCH(), list(TRUTH))

    def one(y):
        params = jv.solve(model, y).params
        return [[x[name][0] for name in TRUTH] for x in (params, jv.std_errors(model, params, y))]

    with jax.enable_x64(True):
        found = jax.jit(lambda ys: jax.lax.map(one, ys))(
            correlated_panels(panels, assets, days, nu)
        )
    estimates, errors = np.swapaxes(np.array(found), 1, 2)
    return estimates, np.mean(np.abs(estimates - list(TRUTH.values())) < 1.96 * errors, axis=0)


def cost(device):
    returns = jv.log_returns(table("sp500_adjclose").dropna(axis=1))[-1000:]
    warnings.filterwarnings("ignore", category=jv.JaxvolWarning)  # The panel repeats two stocks.
    alone, pooled = (
        measure(lambda model=model: jv.fit(model, returns, device=device), 5)
        for model in (jv.GJR(), jv.Pooled(jv.GJR(), ["alpha", "gamma", "beta"]))
    )
    print(
        f"GJR on {returns.shape[1]} stocks and 1,000 days: {alone.seconds:.2f} s unpooled, "
        f"{pooled.seconds:.2f} s pooled ({pooled.result.status.item()}; compiling "
        f"{pooled.compile_seconds:.0f} s); {peak_gigabytes():.2f} GB"
    )


def network(device):
    returns, model = (
        jv.log_returns(table("dow29_adjclose"))[:1500],
        jv.Pooled(neural(), ["net", "beta"]),
    )
    timing = measure(lambda: jv.fit(model, returns, device=device), 1)
    print(
        f"65 shared weights on the Dow stocks: {timing.seconds:.1f} s, and "
        f"{timing.compile_seconds:.1f} s more the first time; {timing.result.status.item()}"
    )


def errors(device):
    for nu, days in ((None, 1500), (8, 1500), (8, 3000)):
        estimates, covered = coverage(1000, 20, days, nu)
        print(f"nu {nu}, {days} days: {estimates.mean(0).round(4)} for {TRUTH}; covered {covered}")


if __name__ == "__main__":
    parts = {"cost": cost, "network": network, "coverage": errors}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--device")
    arguments = parser.parse_args()
    for part in arguments.only:
        parts[part](arguments.device)
