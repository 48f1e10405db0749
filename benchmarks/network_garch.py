"""The covariance models: a five-node simulation, speed, memory, and 75 stocks out of sample.

python -m benchmarks.network_garch [--only memory simulation gngarch scipy dcc study]
"""

import argparse
import time
import warnings

import jax
import networkx as nx
import numpy as np
import optax
import pandas as pd
from scipy import linalg, optimize, stats
from threadpoolctl import threadpool_limits

import jaxvol as jv
from benchmarks import harness

GRAPH = nx.Graph([(0, 1), (0, 3), (1, 2), (1, 4), (2, 3), (2, 4)])
TRUTH = jv.Params(omega=0.05, alpha=[0.2], beta=[0.6], network_alpha=[0.05], network_beta=[0.05])
NETWORK = jv.networks.Threshold(0.3)
WINDOW = 670


def stocks() -> pd.DataFrame:
    """Per cent returns of 75 stocks. BRK.B repeats BRK-B, which would decide any likelihood."""
    return 100 * jv.log_returns(harness.table("us150_close")).drop(columns="BRK.B").iloc[:, :75]


def simulation(options: argparse.Namespace) -> None:
    model = jv.GNGARCH(GRAPH, intercept="scalar", floor=0.05)
    with jax.enable_x64(True), jax.default_device(jax.devices(options.device)[0]):
        keys = jax.random.split(jax.random.key(0), 20)
        draws = jax.jit(jax.vmap(lambda key: model.simulate(TRUTH, key, 1600)))(keys)
        stylized_facts(
            np.asarray(draws), jax.jit(jax.vmap(lambda y: model.filter(TRUTH, y).paths))(draws)
        )
        adam = {"optimizer": optax.adam(0.01), "max_steps": 500}
        for name, settings, seeds in (
            ("QLIKE", {}, 20),
            ("MSE", {"loss": "mse"}, 20),
            ("QLIKE, Adam", adam, options.adam_seeds),
        ):
            solve = lambda y, settings=settings: jv.solve(model, y, **settings)  # noqa: E731
            found = jax.jit(lambda draws, solve=solve: jax.lax.map(solve, draws))(draws[:seeds])
            table = pd.DataFrame({key: np.ravel(found.params[key]) for key in TRUTH})
            print(f"{name}, {seeds} seeds, {np.sum(found.status < 2)} converged")
            print(table.agg(["mean", "std"]).round(3), flush=True)
            if not settings:
                best = found.loglik
            else:
                print(f"worst log-likelihood shortfall {np.max(best[:seeds] - found.loglik):.2g}")


def stylized_facts(draws: np.ndarray, paths: dict[str, jax.Array]) -> None:
    def autocorrelation(x: np.ndarray, lag: int) -> float:
        x = x - x.mean(axis=1, keepdims=True)
        return float(np.mean(np.sum(x[:, lag:] * x[:, :-lag], axis=1) / np.sum(x * x, axis=1)))

    print(f"kurtosis {stats.kurtosis(draws, axis=1, fisher=False).mean():.2f}")
    for name, series in (("returns", draws), ("squares", draws**2)):
        print(
            f"autocorrelation of {name}",
            {k: round(autocorrelation(series, k), 3) for k in (1, 5, 20)},
        )
    print(f"repaired days {np.mean(paths['repaired']):.1%}")
    tables = [
        jv.network_garch.network_autocorrelation(np.asarray(h), GRAPH) for h in paths["variance"]
    ]
    print(
        "network volatility autocorrelation", (sum(tables) / len(tables)).loc[[1, 5, 20]].round(3)
    )


def numpy_gngarch(x: np.ndarray, weights: np.ndarray, starts: list) -> tuple[float, int]:
    """The same estimator in NumPy and SciPy: the best log-likelihood and the evaluations made."""
    (days, assets), own = x.shape, np.arange(x.shape[1])

    def spread(matrices: np.ndarray) -> np.ndarray:
        variances = matrices[..., own, own]
        product = weights @ matrices - weights * variances[..., None, :]
        product = (product + product.swapaxes(-1, -2)) / 2
        product[..., own, own] = variances @ weights.T
        return product

    products, level = x[:, :, None] * x[:, None], x.T @ x / days
    shocks, network_shocks = products[:-1] - level, spread(products[:-1] - level)

    def mean_loss(values: np.ndarray) -> float:
        alpha, beta, network_alpha, network_beta = values
        path = alpha * shocks + network_alpha * network_shocks
        for t in range(1, days - 1):
            path[t] += beta * path[t - 1] + network_beta * spread(path[t - 1])
        path += level
        sd = np.sqrt(np.maximum(path[:, own, own], 1e-12))
        path /= sd[:, :, None] * sd[:, None]
        path /= 1 + np.maximum(0.1 - np.linalg.eigvalsh(path)[:, :1, None], 0) / 0.9
        path[:, own, own] = 1
        factors = np.linalg.cholesky(path)
        white = linalg.solve_triangular(
            factors, (x[1:] / sd)[..., None], lower=True, check_finite=False
        )
        return np.mean(
            np.log(2 * np.pi) / 2 + np.log(sd * factors[:, own, own]) + white[..., 0] ** 2 / 2
        )

    ratio = np.max(weights @ np.diag(level) / np.diag(level))
    budget = optimize.LinearConstraint([1, 1, ratio, ratio], ub=1 - 1e-6)
    cells = (days - 1) * assets
    # It stops at a gain of 0.01 in the log-likelihood, far sooner than jaxvol does.
    settings = {"method": "SLSQP", "bounds": [(0, 1)] * 4, "constraints": budget}
    fits = []
    for start in starts:
        began = time.perf_counter()
        fits.append(found := optimize.minimize(mean_loss, start, tol=0.01 / cells, **settings))
        seconds, loglik = time.perf_counter() - began, -cells * found.fun
        print(f"from {start}: {seconds:.1f} s, {found.nfev} evaluations, {loglik:.4f}", flush=True)
    return -cells * min(fit.fun for fit in fits), sum(fit.nfev for fit in fits)


def gngarch(options: argparse.Namespace) -> None:
    returns, model = stocks().iloc[-WINDOW:], jv.GNGARCH(NETWORK)
    # The step limit is not compiled in, so this prepares the very kernel that is timed.
    first = timed(lambda: jv.fit(model, returns, max_steps=1, device=options.device))[0]
    seconds, fit = timed(lambda: jv.fit(model, returns, device=options.device), options.repeats)
    print(f"GNGARCH {seconds:.1f} s ({first:.1f} s to compile and take one step from each start)")
    print(f"{fit.status.item()}, log-likelihood {fit.loglik.item():.4f}")
    print(fit.common.round(4).to_dict(), flush=True)


def scipy(options: argparse.Namespace) -> None:
    returns = stocks().iloc[-WINDOW:]
    weights = jv.networks.weight_matrix(NETWORK, returns, normalize="rows").to_numpy()
    problem = (returns.to_numpy(), weights, list(jv.GNGARCH.fresh_starts["targeted"]))
    with threadpool_limits(1):
        seconds, (loglik, count) = timed(lambda: numpy_gngarch(*problem), options.repeats)
    print(f"NumPy and SLSQP {seconds:.1f} s, {count} evaluations, log-likelihood {loglik:.4f}")


def timed(run, repeats: int = 1) -> tuple[float, object]:
    """The median time, without the untimed first run of `harness.measure`."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)), result


def dcc(options: argparse.Namespace) -> None:
    import multiarch

    for assets in (5, 25, 75):
        returns = stocks().iloc[-WINDOW:, :assets]
        ours = harness.measure(lambda x=returns: jv.fit(jv.DCC(), x, device=options.device))
        with threadpool_limits(1):
            peer = harness.measure(lambda x=returns: multiarch.DCC(x).fit(se=None))
        print(
            f"DCC on {assets}: {ours.seconds:.3f} s (compile {ours.compile_seconds:.1f} s), "
            f"multiarch {peer.seconds:.3f} s, ratio {peer.seconds / ours.seconds:.1f}, "
            f"log-likelihood shortfall {peer.result.loglik - ours.result.loglik.item():.2g}",
            flush=True,
        )


def memory(options: argparse.Namespace) -> None:
    """Every step of a fit uses the same memory, so one is enough. Run this part on its own."""
    prices = harness.table("sp500_adjclose").iloc[-2501:].dropna(axis=1).iloc[:, :200]
    returns = jv.log_returns(prices)
    for model in (jv.DCCGNGARCH(NETWORK), jv.GNGARCH(NETWORK)):
        fit = jv.fit(model, returns, max_steps=1, device=options.device)
        least = np.linalg.eigvalsh(fit.forecast(10).covariance.loc[10])[0]
        print(
            f"{type(model).__name__} on {returns.shape}: peak {harness.peak_gigabytes():.2f} GB, "
            f"log-likelihood {fit.loglik.item():.0f}, least eigenvalue {least:.2g}",
            flush=True,
        )


def study(options: argparse.Namespace) -> None:
    garch = jv.GARCH(mean="zero")
    models = {
        "dcc": jv.DCC(garch),
        "dcc-gngarch": jv.DCCGNGARCH(NETWORK),
        "dcc-gngarch, no links": jv.DCCGNGARCH(jv.networks.Threshold(0)),
        "gngarch": jv.GNGARCH(NETWORK),
        "ewma-covariance": jv.EWMACovariance(),
        "network-garch": jv.NetworkGARCH(NETWORK),
        "garch": garch,
    }
    returns = stocks()
    run = jv.backtest(
        models, returns, window=WINDOW, refit_every=options.refit_every, device=options.device
    )
    print(
        run.status_counts(), run.common("gngarch"), run.common("dcc-gngarch"), sep="\n", flush=True
    )
    table = {}
    for loss in ("multivariate_qlike", "covariance_mse", "portfolio_variance", "qlike"):
        table[loss] = run.scores(loss).mean()
        table[f"t {loss}"] = run.compare("dcc", loss)["statistic"]
    print(pd.DataFrame(table).round(3).to_string(), flush=True)
    daily = pd.concat(run.losses("multivariate_qlike"), axis=1).droplevel(1, axis=1)
    print(
        daily.groupby(daily.index >= "2020")
        .mean()
        .T.round(2)
        .set_axis(["before 2020", "2020"], axis=1)
    )
    repaired = run.forecasts("gngarch", "repaired").mean()
    print(f"{len(daily)} days from {daily.index[0]:%Y-%m-%d}, repaired {repaired:.1%}")
    for name, model in models.items():
        if "covariance" in model.targets:
            at_risk = run.value_at_risk(name, 0.01, weights=np.full(75, 1 / 75))
            exceeded = -returns.mean(axis=1).loc[at_risk.index] > at_risk
            print(f"{name}: 1% value at risk exceeded on {exceeded.mean():.1%} of days")


def main(argv: list[str] | None = None) -> None:
    parts = {part.__name__: part for part in (memory, simulation, gngarch, scipy, dcc, study)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=harness.REPEATS, help="of gngarch and scipy")
    parser.add_argument("--adam-seeds", type=int, default=20)
    parser.add_argument("--refit-every", type=int, default=915)
    options = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*not converged", jv.JaxvolWarning)
        for part in options.only:
            parts[part](options)


if __name__ == "__main__":
    main()
