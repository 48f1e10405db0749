"""The study of Mattera and Otto (2024) on 29 Dow stocks, and the speed and memory of log-ARCH."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import harness
from benchmarks import logarch_peers as peers
from jaxvol import evaluation

WINDOW = 2540
MEMORY = (1, 5, 22, 66)
DISTANCES = {1: "euclidean", 2: "correlation", 3: "volatility"}
NETWORKS = {
    **{f"inv-{d}": jv.networks.InverseDistance(name) for d, name in DISTANCES.items()},
    **{
        f"k{k}-{d}": jv.networks.Nearest(k, name)
        for k in (2, 3, 5)
        for d, name in DISTANCES.items()
    },
}
PAPER = {"benchmark": 2.8202, "best network": 2.4457, "worst network": 2.5476}
PAPER_COMBINATIONS = {"equal": 2.4596, "minimum_variance": 2.3703, "cols": 2.3572}


def dow_returns():
    """With the paper's floor: a zero becomes the stock's smallest absolute return."""
    returns = jv.log_returns(harness.table("dow29_adjclose"))
    return returns.mask(returns == 0, returns.abs().where(returns != 0).min(), axis=1)


def backtest(models, returns, device, **options):
    return jv.backtest(models, returns, window=WINDOW, device=device, progress=False, **options)


def thirteen_models(estimator):
    networks = {k: jv.NetworkLogARCH(rule, estimator, floor=0) for k, rule in NETWORKS.items()}
    return {"benchmark": jv.LogARCH(floor=0), **networks}


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.4f}'.format)}", flush=True)


def score(run, name, x):
    """RMSFE and MAFE are taken for each stock and then averaged."""
    m, variance = run.forecasts(name, "log_square", floor=0.0), run.forecasts(name)

    def mean(forecast, outcome, loss):
        return evaluation.scores({name: forecast}, outcome, loss)[name].mean()

    return {
        "rmsfe": mean(m, x, "rmsfe"),
        "mafe": mean(m, x, "mafe"),
        "rmsfe of m+s": mean(np.log(variance), x, "rmsfe"),
        "qlike": mean(variance, run.returns**2, "qlike"),
    }


def networks_table(run, x):
    table = pd.DataFrame({name: score(run, name, x) for name in run.models}).T
    table["DM p"] = run.compare("benchmark", "mse", target="log_square", floor=0)["pvalue"]
    for name in NETWORKS:
        tests = run.clark_west(name, "benchmark", target="log_square", floor=0)
        table.loc[name, "CW share"] = (tests["pvalue"] < 0.05).mean()
    table["in MCS"] = run.confidence_set("mse", target="log_square", floor=0)["included"]
    return table


def combinations_table(run, x):
    """Pooled RMSFE. The paper's way smears the benchmark and fits weights on the scored days."""
    plain = {name: run.forecasts(name, "log_square") for name in run.models}
    mixed = {**plain, "benchmark": np.log(run.forecasts("benchmark"))}

    def rmsfe(members, method, skip=0, **options):
        options = {} if method == "equal" else options
        found = evaluation.combine(members, x, method, target="log_square", **options).forecast
        return np.sqrt(((found - x.loc[found.index]).iloc[skip:] ** 2).mean(axis=None))

    rows = {
        method: {
            "paper": printed,
            "the paper's way": rmsfe(mixed, method, in_sample_weights=True),
            "the same, days 101-500": rmsfe(mixed, method, 100, in_sample_weights=True),
            "like for like, days 101-500": rmsfe(plain, method, 100),
        }
        for method, printed in PAPER_COMBINATIONS.items()
    }
    return pd.DataFrame(rows).T


def check_against_reference(tables):
    path = harness.DATA / "reference" / "logarch_scores.csv"
    if not path.exists():
        return
    expected, gaps = pd.read_csv(path, index_col=["model", "variant"]), []
    for estimator, table in tables.items():
        for name, ours in table.iterrows():
            variants = [(name, estimator), (name, f"{estimator}_smeared")]
            if name == "benchmark":
                variants = [("ar1", "mean"), ("ar1", "smeared")]
            m, smeared = (expected.loc[variant] for variant in variants)
            theirs = [m.rmsfe, m.mafe, smeared.rmsfe, smeared.qlike]
            gaps.append(np.abs(ours.iloc[:4].to_numpy(float) - theirs).max())
    print(f"\nLargest difference from an independent implementation's scores: {max(gaps):.1e}")


def study(device):
    returns = dow_returns()
    x = np.log(returns**2)
    runs = {name: backtest(thirteen_models(name), returns, device) for name in ("tsls", "qml")}
    tables = {name: networks_table(run, x) for name, run in runs.items()}

    def headline(table, benchmark):
        networks = table["rmsfe"].drop("benchmark")
        return [table.loc["benchmark", benchmark], networks.min(), networks.max()]

    columns = {
        "paper": list(PAPER.values()),
        "tsls, the paper's way": headline(tables["tsls"], "rmsfe of m+s"),
        **{f"{name}, like for like": headline(table, "rmsfe") for name, table in tables.items()},
    }
    show("RMSFE of ln r²", pd.DataFrame(columns, list(PAPER)))
    for name, table in tables.items():
        show(f"Every network by {name}; tests are of the squared error of m", table)
    show("Combinations of the benchmark and the tsls networks", combinations_table(runs["tsls"], x))
    check_against_reference(tables)


def rivals(device):
    returns = dow_returns()
    x = np.log(returns**2)
    everyone = jv.networks.Threshold(density=1)
    models = {
        "long memory": jv.NetworkLogARCH(everyone, memory=MEMORY, floor=0),
        "long memory, no network": jv.LogARCH(memory=MEMORY, floor=0),
        "GARCH": jv.GARCH(),
    }
    run = backtest(models, returns, device, refit_every=5)
    rows = {name: score(run, name, x) for name in models}
    once = backtest({"GARCH": jv.GARCH(mean="zero")}, returns, device, refit_every=len(returns))
    rows["zero-mean GARCH, fitted once"] = score(once, "GARCH", x)

    market = np.log(returns.mean(axis=1) ** 2).shift().to_frame("market")
    market = market.fillna(market.iloc[:WINDOW].mean())
    factor = backtest({"factor": jv.LogARCH(floor=0)}, returns, device, x_variance=market)
    rows["benchmark with a lagged market factor"] = score(factor, "factor", x)

    errors = (x - x.ewm(alpha=0.03).mean().shift()).iloc[WINDOW:]
    rows["EWMA of ln r², decay 0.97"] = {
        "rmsfe": np.sqrt((errors**2).mean()).mean(),
        "mafe": errors.abs().mean(axis=None),
    }
    show(
        "Other forecasts of the same days; the first three are refitted every 5",
        pd.DataFrame(rows).T,
    )
    show("Against GARCH, by QLIKE", run.compare("GARCH"))


def correlations(device):
    """How far DCC correlations move over the forecast days, during which the networks are held."""
    returns = dow_returns()
    fit = jv.fit(jv.DCC(), returns.iloc[:WINDOW], device=device).update(returns.iloc[WINDOW:])
    assets = returns.shape[1]
    covariance = fit.fitted("covariance").to_numpy().reshape(-1, assets, assets)[WINDOW:]
    scale = np.sqrt(np.einsum("tii->ti", covariance))
    moving = covariance / scale[:, :, None] / scale[:, None]
    held, pairs = returns.iloc[:WINDOW].corr().to_numpy(), np.triu_indices(assets, 1)

    def nearest(matrix):
        return np.argsort(np.argsort(-matrix, axis=-1), axis=-1) <= 3

    kept = (nearest(moving) & nearest(held)).sum(axis=-1) - 1
    average = moving[:, pairs[0], pairs[1]].mean(axis=1)
    figures = {
        **fit.common,
        "mean correlation in the first window": held[pairs].mean(),
        "lowest daily mean correlation": average.min(),
        "highest daily mean correlation": average.max(),
        "a pair's standard deviation over time": moving.std(axis=0)[pairs].mean(),
        "agreement of pairs with the first window": np.mean(
            [np.corrcoef(day[pairs], held[pairs])[0, 1] for day in moving]
        ),
        "share of the 3 nearest neighbours kept": kept.mean() / 3,
    }
    show("Stability of DCC correlations over the 500 forecast days", pd.Series(figures))


def _peer_window(job):
    method, x, networks = job
    forecasts = [peers.least_squares(x)]
    for weights, eigenvalues in networks:
        arguments = (eigenvalues,) if method == "qml" else ()
        forecasts.append(getattr(peers, method)(x, weights, *arguments))
    return np.array([(m, m + s) for m, s, _ in forecasts])


def speed(device, estimator):
    returns = dow_returns()
    x, windows = np.log(returns.to_numpy() ** 2), len(returns) - WINDOW
    matrices = [
        jv.networks.weight_matrix(rule, returns.iloc[:WINDOW], normalize="spectral").to_numpy()
        for rule in NETWORKS.values()
    ]
    networks = [(weights, np.linalg.eigvals(weights)) for weights in matrices]
    samples = {"tsls": {"stacked_tsls": 12, "compact_tsls": 60}, "qml": {"qml": 60}}
    models = thirteen_models(estimator)
    ours = harness.measure(lambda: backtest(models, returns, device))
    print(f"\n{estimator}: {ours.seconds:.2f} s, and {ours.compile_seconds:.1f} s to compile")
    m = np.array([ours.result.forecasts(name, "log_square") for name in models])
    smeared = np.log([ours.result.forecasts(name) for name in models])
    for method, count in samples[estimator].items():
        chosen = np.random.default_rng(0).choice(windows, count, replace=False)
        jobs = [(method, x[start : start + WINDOW], networks) for start in chosen]
        peer = harness.measure_peer(_peer_window, jobs)
        seconds = peer.seconds * windows / count
        found = np.stack([m, smeared], 1)[:, :, chosen].transpose(2, 0, 1, 3)
        print(
            f"  {method}: {seconds:.1f} s from {count} windows, {seconds / ours.seconds:.1f} "
            f"times as long; forecasts differ by {np.abs(found - peer.result).max():.1e}"
        )


def scale(device):
    returns = jv.log_returns(harness.table("sp500_adjclose").dropna(axis=1))
    model = jv.NetworkLogARCH(jv.networks.Nearest(5, "correlation"))
    started = time.perf_counter()
    run = jv.backtest(model, returns, window=1000, refit_every=20, device=device, progress=False)
    scores = run.scores("qlike")
    print(
        f"\n{returns.shape[1]} stocks, {len(run.status(*run.models))} windows: "
        f"{time.perf_counter() - started:.0f} s with compiling, {harness.peak_gigabytes():.2f} GB, "
        f"QLIKE {scores.mean(axis=None):.4f}\n{run.status_counts()}"
    )
    wide = jv.fit(model, returns.iloc[-100:], device=device)
    rho, error = wide.common["rho"], wide.std_errors(common=True)["rho"]
    print(f"On 100 days: {wide.status.iloc[0]}, rho {rho:.3f} ({error:.3f})")


PARTS = {
    # First, as peak memory is that of the whole process.
    "scale": scale,
    "study": study,
    "rivals": rivals,
    "correlations": correlations,
    "speed-tsls": lambda device: speed(device, "tsls"),
    "speed-qml": lambda device: speed(device, "qml"),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--device")
    arguments = parser.parse_args(argv)
    with warnings.catch_warnings():
        # Two-stage least squares is unstable in many windows, which one step ahead is harmless.
        warnings.filterwarnings("ignore", r"\S+ unstable", jv.JaxvolWarning)
        for part in arguments.only:
            PARTS[part](arguments.device)


if __name__ == "__main__":
    main()
