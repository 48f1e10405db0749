"""Clusterwise GARCH: its speed, and the study of Coretto, La Rocca and Storti (2020).

python -m benchmarks.clusterwise [--only clustering fits recovery study] [--panels us30 us150]
"""

import argparse
import functools
import warnings

import jax
import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import harness
from jaxvol.engine.stages import clear_cache

DAYS, WINDOW, REFIT_EVERY = 2500, 1500, 50
FLOOR, SEPARATION = 0.1, 2.3263478740408408

# Skews of the starts, then (iterations, runs kept) for each round.
PLAIN = (0.5, 1, 2.5, 6), ((30, 8), (200, 1))
PRUNED = (0.5, 1, 2.5, 6, 12), ((2, 64), (6, 24), (16, 8), (40, 1), (100, 1))
LONG = (0.25, 0.5, 1, 1.6, 2.5, 6, 12), ((100, 32), (400, 1))

TRUTH = jv.Params(
    mu=0.0,
    omega=[0.24e-5, 1.6e-5, 0.39e-5, 0.03e-5],
    alpha=[0.02, 0.09, 0.11, 0.02],
    beta=[0.95, 0.68, 0.87, 0.96],
)


def numpy_em(h, search=PLAIN, groups=3):
    """The log-likelihood of one day's best mixture, with all runs of EM side by side."""
    skews, rounds = search
    first, median, third = np.quantile(h, [0.25, 0.5, 0.75])
    scale = (third - first) / 1.349
    y, size = np.sort(h - median) / scale, len(h)
    powers = np.column_stack([np.ones(size), y, y * y])

    noisy = np.repeat(np.arange(size // 4 + 1), len(skews))
    lower = np.append(y, y[-1] + 1e6)[size - noisy]
    uniform = (y >= lower[:, None]) / np.maximum(y[-1] - lower, np.sqrt(12) * FLOOR)[:, None]
    ranks = (np.arange(size) + 0.5) / (size - noisy)[:, None]
    start = np.floor(groups * ranks ** np.resize(skews, len(noisy))[:, None])
    shares = (start == np.arange(groups)[:, None, None]).astype(float)

    for iterations, kept in rounds:
        for _ in range(iterations):
            total, mean, square = np.moveaxis(shares @ powers, -1, 0)
            total = np.maximum(total, 1e-300)
            mean = mean / total
            variance = np.maximum(square / total - mean**2, 0)
            std, gap = np.maximum(np.sqrt(variance), FLOOR), lower - mean
            root = (np.sqrt((SEPARATION**2 + 4) * gap**2 + 4 * variance) - SEPARATION * gap) / 2
            std = np.where(SEPARATION * std > gap, np.maximum(root, FLOOR), std)
            mean = np.minimum(mean, lower - SEPARATION * std)

            np.subtract(y, mean[..., None], out=shares)
            np.square(shares, out=shares)
            shares *= (-0.5 / std**2)[..., None]
            np.exp(np.maximum(shares, -500, out=shares), out=shares)
            shares *= (total / (size * np.sqrt(2 * np.pi) * std))[..., None]
            noise = np.maximum(1 - total.sum(axis=0) / size, 0)
            density = shares.sum(axis=0) + noise[:, None] * uniform
            shares /= density
        loglik = np.log(density).sum(axis=1)
        best = np.argsort(-loglik)[:kept]
        shares, lower, uniform = np.ascontiguousarray(shares[:, best]), lower[best], uniform[best]
    return loglik.max() - size * np.log(scale)


def _run_peer(job):
    return numpy_em(*job)


def load(name):
    """Returns in per cent and their realized variances, on the last 2500 days."""
    if name == "us30":
        returns, realized = harness.table("us30_returns"), harness.table("us30_rv5")
    else:
        returns = 100 * jv.log_returns(harness.table("us150_close"))
        realized = 1e4 * jv.data.parkinson(harness.table("us150_high"), harness.table("us150_low"))
    return returns.iloc[-DAYS:], realized.iloc[-DAYS:]


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def time_clustering(realized, sample, device):

    def afresh():
        clear_cache()
        return jv.clusterwise.cluster(realized, device=device)

    own = harness.measure(afresh)
    chosen = np.linspace(0, len(realized) - 1, sample).astype(int)
    seconds, logliks = {"jaxvol": own.seconds}, {"jaxvol": own.result.loglik.to_numpy()[chosen]}
    for name, search in (("plain", PLAIN), ("pruned", PRUNED), ("long", LONG)):
        peer = harness.measure_peer(_run_peer, [(h, search) for h in realized.to_numpy()[chosen]])
        seconds[f"NumPy, {name}"] = peer.seconds * len(realized) / sample
        logliks[f"NumPy, {name}"] = peer.result
    table = pd.DataFrame(logliks)
    shortfall = table.rsub(table.max(axis=1), axis=0)
    columns = {
        "seconds": pd.Series(seconds),
        "ratio": pd.Series(seconds) / own.seconds,
        "days within 0.01": (shortfall < 0.01).mean(),
        "mean shortfall": shortfall.mean(),
        "worst": shortfall.max(),
    }
    show(
        f"Clustering {realized.shape}; {own.compile_seconds:.1f} s to compile",
        pd.DataFrame(columns),
    )


def time_fits(returns, realized, device):
    memberships = jv.clusterwise.cluster(realized, device=device).memberships
    models = {"garch": jv.GARCH(), "cw": jv.CWGARCH(), "scw": jv.CWGARCH(smooth=True)}
    for every, assets in ((REFIT_EVERY, 30), (1, 2)):
        rows, logliks = {}, {}
        for name, model in models.items():
            options = {"window": WINDOW, "refit_every": every, "device": device}
            if name != "garch":
                options["memberships"] = memberships
            timing = harness.measure(
                functools.partial(jv.backtest, {name: model}, returns.iloc[:, :assets], **options)
            )
            logliks[name] = timing.result.loglik(name).to_numpy()
            rows[name] = {
                "fits": logliks[name].size,
                "ms a fit": 1e3 * timing.seconds / logliks[name].size,
                "compile": timing.compile_seconds,
                "least gain on garch": np.min(logliks[name] - logliks["garch"]),
            }
            rows[name]["ratio"] = rows[name]["ms a fit"] / rows["garch"]["ms a fit"]
        show(f"Refitting every {every} days, given the clusters", pd.DataFrame(rows).T)


def simulated(days, series):
    """Returns from `TRUTH`, and their states, which are drawn afresh on one day in ten."""
    rng, shape = np.random.default_rng(0), (days, series)
    draws = np.where(rng.random(shape) < 0.9, np.nan, rng.integers(4, size=shape))
    labels = pd.DataFrame(draws).ffill().fillna(1).to_numpy()
    draw = jax.vmap(lambda key, x: jv.CWGARCH().simulate(TRUTH, key, days, {"memberships": x}))
    with jax.enable_x64(True):
        returns = jax.jit(draw)(jax.random.split(jax.random.key(0), series), labels.T)
    return np.asarray(returns).T, labels


def recovery(device):
    rows = {"truth": np.hstack(list(TRUTH.values()))}
    for days, series in ((DAYS, 500), (10 * DAYS, 50)):
        returns, labels = simulated(days, series)
        params = jv.fit(jv.CWGARCH(), returns, memberships=labels, device=device).params
        rows |= {f"median, {days} days": params.median(), f"spread, {days} days": params.std()}
    show("Recovery", pd.DataFrame(rows))


def in_sample(models, returns, realized, device):
    fits = {
        name: jv.fit(
            model,
            returns,
            realized=realized if isinstance(model, jv.CWGARCH) else None,
            device=device,
        )
        for name, model in models.items()
    }
    garch, rows = fits["garch"], {}
    for name, fit in fits.items():
        gain = fit.loglik - garch.loglik
        rows[name] = {
            "mean gain": gain.mean(),
            "least gain": gain.min(),
            "mean bic": fit.bic.mean(),
            "bic below garch": (fit.bic < garch.bic).mean(),
            "converged": fit.status.isin(["converged", "boundary"]).mean(),
        }
        if fit is not garch:
            rows[name]["rejects garch at 5%"] = (fit.likelihood_ratio(garch).pvalue < 0.05).mean()
    show("In sample: log-likelihood against GARCH", pd.DataFrame(rows).T)
    for name in ("garch", "cw", "scw"):
        show(f"Coefficients of {name}", fits[name].params.agg(["mean", "median"]))


def out_of_sample(models, returns, realized, device):
    run = jv.backtest(
        models, returns, realized=realized, window=WINDOW, refit_every=REFIT_EVERY, device=device
    )
    show("Rolling fits", run.status_counts())
    for loss, daily in (("rmse", "mse"), ("qlike", "qlike")):
        table, scores = run.summary(loss), run.scores(loss)
        table["beats garch"] = scores.lt(scores["garch"], axis=0).mean()
        show(f"Out of sample: {loss}", table)
        show(f"Diebold-Mariano against GARCH: {daily}", run.compare("garch", daily))


def study(name, choose_groups, device):
    returns, realized = load(name)
    print(f"\n=== {name}: {returns.shape[1]} stocks, {len(returns)} days")
    clusters = jv.clusterwise.cluster(realized, device=device)
    show("States", clusters.summary())
    show("Transition probabilities", clusters.transitions(normalize=True))
    if choose_groups:
        bic = jv.clusterwise.cluster(realized.iloc[::10], range(2, 7), device=device).bic
        wins = bic.idxmin(axis=1).value_counts(normalize=True)
        show("BIC on every tenth day", pd.DataFrame({"mean": bic.mean(), "share best": wins}))
    models = {
        "garch": jv.GARCH(),
        "gjr": jv.GJR(),
        "cw": jv.CWGARCH(),
        "scw": jv.CWGARCH(smooth=True),
    }
    in_sample(models, returns, realized, device)
    out_of_sample(models | {"cw, beta <= 1": jv.CWGARCH(max_beta=1)}, returns, realized, device)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = ("clustering", "fits", "recovery", "study")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--panels", nargs="+", choices=("us30", "us150"), default=("us30", "us150"))
    parser.add_argument("--choose-groups", action="store_true", help="also compare 2 to 6 groups")
    parser.add_argument("--sample", type=int, default=60, help="days on which the peers run")
    parser.add_argument("--device")
    arguments = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.JaxvolWarning)
        if "clustering" in arguments.only:
            time_clustering(load("us150")[1], arguments.sample, arguments.device)
        if "fits" in arguments.only:
            time_fits(*load("us150"), arguments.device)
        if "recovery" in arguments.only:
            recovery(arguments.device)
        for name in arguments.panels if "study" in arguments.only else ():
            study(name, arguments.choose_groups, arguments.device)
    print(f"\nPeak memory {harness.peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    main()
