"""The lasso study of Wilms, Rombouts and Croux, daily comparisons with HAR, and solver speed."""

import argparse
import functools
import itertools
import time

import jax
import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks import lasso_peers as peers
from benchmarks.harness import CORES, measure, measure_peer, peak_gigabytes, table
from jaxvol.models.lasso.paths import Equations

HORIZONS = (1, 2, 3, 6)
FORMS = {"AR": jv.LassoAR, "VAR": jv.LassoVAR}
PENALTIES = ("none", "lasso", "hierarchical", "ordered")
PAPER = {1: (0.517, 0.581, 0.603, 0.508), 6: (0.690, 0.739, 0.735, 0.699)}
"""The published scores of the AR methods at their best BIC, in the order of PENALTIES."""

EVERY = 7
"""The speed comparison takes every seventh window of the study."""
ACCURACY = 1e-6


def study(options):
    started, logs = time.perf_counter(), table("indices10_monthly_logrv")
    models = {}
    for form, penalty, combine in itertools.product(FORMS, PENALTIES, ("best", "bic")):
        grid = {} if penalty == "none" else {"grid_size": options.grid_size}
        model = FORMS[form](penalty, options.lags, combine=combine, **grid)
        models[f"{form} {penalty} {combine}"] = model
    run = jv.backtest(
        models,
        realized=np.exp(logs),
        window=options.rolling or len(logs) // 2,
        expanding=options.rolling is None,
        horizons=HORIZONS,
        device=options.device,
    )
    columns = {}
    for horizon in HORIZONS:
        spread = logs.expanding().std().shift(horizon)
        losses = {
            name: ((run.forecasts(name, "log_realized", horizon) - logs).abs() / spread).dropna()
            for name in models
        }
        found = jv.evaluation.model_confidence_set(
            losses, size=0.25, draws=5000, studentize=False, horizon=horizon
        )
        marks = found["included"].map({True: "*", False: " "})
        columns[f"h={horizon}"] = found["loss"].map("{:.3f}".format) + marks
        if horizon in PAPER:
            names = [f"AR {penalty} best" for penalty in PENALTIES]
            columns[f"paper h={horizon}"] = pd.Series(PAPER[horizon], names)
    print("Scaled absolute errors; * marks the 75% model confidence set")
    print(pd.DataFrame(columns).loc[list(models)].to_string(na_rep=""))
    print(run.status_counts().sum().loc[lambda counts: counts > 0].to_string())
    print(f"{time.perf_counter() - started:.0f} s with compiling, {peak_gigabytes():.2f} GB\n")


def _print_scores(run, benchmark):
    losses = {}
    for name in run.models:
        ratio = run.realized / run.forecasts(name)
        losses[name] = ratio - np.log(ratio) - 1
    shared = sum(losses.values()).notna()
    scores = pd.DataFrame({name: loss[shared].mean() for name, loss in losses.items()})
    summary = {
        "qlike": scores.mean(),
        f"assets ahead of {benchmark}": scores.lt(scores[benchmark], axis=0).sum(),
        "pvalue": run.compare(benchmark)["pvalue"],
    }
    print(pd.DataFrame(summary).loc[list(run.models)].round(4).to_string(na_rep=""), end="\n\n")


def daily(options):
    har = {
        "garch": jv.GARCH(),
        "har-levels": jv.HAR(log=False),
        "har": jv.HAR(),
        "network-har": jv.NetworkHAR(jv.networks.Threshold(1)),
    }
    lassos = {f"{penalty}-ar": jv.LassoAR(penalty) for penalty in PENALTIES}
    lassos["ordered-var"] = jv.LassoVAR(lags=5)
    for name, rows, models, window, every in (
        ("us30", slice(-2500, None), har, 1500, 1000),
        ("oxfordman", slice(None), har | lassos, 1000, 100),
    ):
        returns, realized = (table(f"{name}_{kind}")[rows] for kind in ("returns", "rv5"))
        print(f"{name}: windows of {window} days, refitted every {every}")
        schedule = {"window": window, "refit_every": every, "device": options.device}
        _print_scores(jv.backtest(models, returns, realized=realized, **schedule), "har")


def _own_paths(model, problems):
    """Each problem's grid and solutions, padded to one shape so that one kernel serves."""
    solve, rows, found = jax.jit(model.path), max(len(y) for _, y in problems), []
    for x, y in problems:
        design = np.pad(x, ((0, rows - len(y)), (0, 0))).reshape(rows, model.lags, -1)
        targets, usable = np.pad(y, (0, rows - len(y))), np.arange(rows) < len(y)
        with jax.enable_x64(True):
            path = jax.device_get(solve(Equations(design, targets[None], usable[None]), {})[0])
        found.append((path.setting[0], path.coefficients[0]))
    return found


def _peer_path(job):
    x, y, model, strengths, tolerance = job
    if model["penalty"] == "lasso":
        return peers.sklearn_path(x, y, model["lags"], strengths, tolerance)
    return peers.cvxpy_path(x, y, model["lags"], model["penalty"], strengths)


def _compare(model, problems):
    """The peer's seconds for one path, and the worst relative excess of each side's objective."""
    own = _own_paths(model, problems)
    settings = {"penalty": model.penalty, "lags": model.lags}

    def jobs(tolerance):
        return [(*xy, settings, path[0], tolerance) for xy, path in zip(problems, own, strict=True)]

    def ratios(solutions):
        return np.array(
            [
                peers.objective(*xy, ours, model.penalty, grid)
                / peers.objective(*xy, theirs, model.penalty, grid)
                for xy, (grid, ours), theirs in zip(problems, own, solutions, strict=True)
            ]
        )

    tolerance = None
    # scikit-learn gets the loosest tolerance at which it is accurate enough.
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8) if model.penalty == "lasso" else ():
        if 1 / ratios(map(_peer_path, jobs(tolerance))).min() - 1 <= ACCURACY:
            break
    timing = measure_peer(_peer_path, jobs(tolerance))
    found = ratios(timing.result)
    return timing.seconds / len(problems), found.max() - 1, 1 / found.min() - 1


def speed(options):
    logs = table("indices10_monthly_logrv")
    print(f"One path on {CORES} cores; the peer is scikit-learn for the lasso, else cvxpy")
    first = len(logs) // 2
    cases = list(itertools.product(range(first, len(logs), EVERY), HORIZONS, range(logs.shape[1])))
    shuffled = np.random.default_rng(0).permutation(cases)
    for form, penalty in itertools.product(FORMS, PENALTIES[1:]):
        model = FORMS[form](penalty, options.lags, grid_size=options.grid_size)
        schedule = {"window": first, "expanding": True, "refit_every": EVERY, "horizons": HORIZONS}
        ours = measure(
            functools.partial(
                jv.backtest, model, realized=np.exp(logs), device=options.device, **schedule
            )
        )
        count = 3 * CORES * (20 if penalty == "lasso" else 1 if model.joint else 3)
        problems = [
            peers.regression(logs.to_numpy()[:stop], model.lags, horizon, asset, model.joint)
            for stop, horizon, asset in shuffled[:count]
        ]
        theirs, our_excess, their_excess = _compare(model, problems)
        each = ours.seconds / len(cases)
        print(
            f"{form} {penalty}: {1e3 * each:.3g} ms (compiling {ours.compile_seconds:.1f} s), peer "
            f"{1e3 * theirs:.4g} ms on {count} paths, ratio {theirs / each:.1f}; worst relative "
            f"excess of the objective {our_excess:.0e}, the peer's {their_excess:.0e}"
        )


PARTS = {"study": study, "daily": daily, "speed": speed}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rolling", type=int, help="the study's window, if it is not to expand")
    parser.add_argument("--lags", type=int, default=36, help="for the study and the speed")
    parser.add_argument("--grid-size", type=int, default=20, help="for the study and the speed")
    parser.add_argument("--device")
    options = parser.parse_args(argv)
    for part in options.only:
        PARTS[part](options)


if __name__ == "__main__":
    main()
