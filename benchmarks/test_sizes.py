"""How often each statistical test rejects a true null: python -m benchmarks.test_sizes

A study draws its replications as the columns of one panel and returns their p-values.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats

from jaxvol import evaluation as ev
from jaxvol.evaluation.panel_risk_tests import panel_pvalues

Study = Callable[[np.random.Generator, int], pd.Series]


def equal_accuracy(rng, runs, days=500, horizon=1):
    """Two equally good forecasts whose errors overlap, as they do `horizon` days ahead."""
    shocks = rng.standard_normal((2, days + horizon, runs))
    errors = signal.lfilter(np.ones(horizon), 1, shocks, axis=1)[:, horizon:]
    return ev.diebold_mariano(*errors**2, horizon=horizon)["pvalue"]


def _qlike_losses(rng, runs, noise_levels, days=500):
    """Variance forecasts with persistent noise, scored on heavy-tailed returns."""
    shocks = rng.standard_normal((len(noise_levels), days, runs))
    noise = signal.lfilter([0.1], [1, -0.9], shocks, axis=1) * np.reshape(noise_levels, (-1, 1, 1))
    squares = rng.standard_t(6, (days, runs)) ** 2 * 4 / 6
    return ev.daily_losses(dict(enumerate(np.exp(noise))), squares)


def equal_qlike(rng, runs):
    return ev.diebold_mariano(*_qlike_losses(rng, runs, [1, 1]).values())["pvalue"]


def qlike_set(rng, runs, first_noise=1, **options):
    """Five forecasts; if the first is noisier the null is false and this measures power."""
    losses = _qlike_losses(rng, runs, [first_noise, 1, 1, 1, 1])
    sets = ev.model_confidence_set(losses, by_asset=True, draws=200, **options)
    return sets["pvalue"].groupby(level="asset").min()


def useless_predictor(rng, runs, days=500, window=100):
    """A zero forecast of noise, nested in a rolling regression on other noise."""
    x, y = (pd.DataFrame(draw) for draw in rng.standard_normal((2, window + days, runs)))
    slope = ((x * y).rolling(window).sum() / (x * x).rolling(window).sum()).shift()
    forecast = (slope * x)[window:]
    return ev.clark_west(forecast, 0 * forecast, y)["pvalue"]


def equal_models(rng, runs, days=500, models=5, rho=0.0, **options):
    """Equally good models; a rejection is a set that leaves any of them out."""
    own = signal.lfilter([1], [1, -rho], rng.standard_normal((models, days, runs)), axis=1)
    losses = own + rng.standard_normal((days, runs)) ** 2
    sets = ev.model_confidence_set(dict(enumerate(losses)), by_asset=True, draws=200, **options)
    return sets["pvalue"].groupby(level="asset").min()


def _rivals(rng, runs, leads, days, qlike=False):
    """A benchmark, named 0, and rivals whose mean losses are lower by `leads`."""
    if qlike:
        return _qlike_losses(rng, runs, np.ones(1 + len(leads)), days)
    own = rng.standard_normal((1 + len(leads), days, runs)) - np.r_[0, leads][:, None, None]
    return dict(enumerate(own + rng.standard_normal((days, runs)) ** 2))


def no_better_rival(rng, runs, leads=(0,) * 5, days=500, qlike=False, **options):
    losses = _rivals(rng, runs, leads, days, qlike)
    return ev.superior_predictive_ability(losses, 0, by_asset=True, draws=200, **options)["pvalue"]


def falsely_superior(rng, runs, leads=(0.5, 0.5, 0, 0, 0), days=500):
    """A rejection is a step that names any of the rivals without a lead."""
    found = ev.stepm(_rivals(rng, runs, leads, days), 0, by_asset=True, draws=200)["pvalue"]
    return found.unstack()[list(1 + np.flatnonzero(np.equal(leads, 0)))].min(axis=1)


def _true_risk(rng, runs, days, level):
    log_variance = signal.lfilter([0.15], [1, -0.97], rng.standard_normal((days, runs)), axis=0)
    returns = np.exp(log_variance / 2) * rng.standard_t(6, (days, runs)) * np.sqrt(4 / 6)
    return ev.parametric_risk(np.exp(log_variance), level, dist="t", nu=6), returns


def true_value_at_risk(rng, runs, test, days=1000, level=0.05, column="pvalue", **options):
    """The true value at risk of t returns with persistent volatility."""
    risk, returns = _true_risk(rng, runs, days, level)
    return test(risk.value_at_risk, returns, level, **options)[column]


def true_shortfall(rng, runs, days=1000, level=0.025):
    risk, returns = _true_risk(rng, runs, days, level)
    return ev.expected_shortfall_test(*risk, returns, draws=399)["pvalue"]


def panel_verdicts(
    rng, runs, days=1000, assets=50, correlation=0.5, ragged=False, scale=1.0, swing=0.0
):
    """The p-values of the report's verdict on t(6) returns, whose assets crash together.

    The value at risk is the true one, times `scale`, unless the volatility has a `swing` that it
    misses.
    """
    true = ev.parametric_risk(np.ones((days, assets)), 0.01, dist="t", nu=6)
    at_risk, shortfall = (pd.DataFrame(np.asarray(x) * scale) for x in true)
    rows = []
    for _ in range(runs):
        common, own = rng.standard_normal((days, 1)), rng.standard_normal((days, assets))
        returns = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
        returns *= np.sqrt(4 / rng.chisquare(6, (days, 1 if correlation else assets)))
        slow = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal(days))
        returns *= np.exp(swing * slow - swing**2)[:, None]
        if ragged:
            late = np.arange(days)[:, None] < rng.integers(days, size=assets)
            returns[late | (rng.random((days, assets)) < 0.03)] = np.nan
        found = panel_pvalues(at_risk, shortfall, pd.DataFrame(returns), 0.01, draws=399)
        rows.append((found.rate, found.independence, found.expected_shortfall))
    table = pd.DataFrame(rows, columns=["rate", "clustering", "shortfall"])
    return table.assign(any=table.min(axis=1))


def white_noise(rng, runs, test, days=1000, nu=None):
    draws = rng.standard_t(nu, (days, runs)) if nu else rng.standard_normal((days, runs))
    return test(draws)["pvalue"]


def zero_mean(rng, runs, days=500, boundary=False):
    """A normal sample's mean, free or kept non-negative, against a mean of zero."""
    x = rng.standard_normal((days, runs))
    mean = np.maximum(x.mean(axis=0), 0) if boundary else x.mean(axis=0)
    free, fixed = (pd.Series(-days / 2 * np.log(((x - m) ** 2).mean(axis=0))) for m in (mean, 0))
    return ev.likelihood_ratio(free, fixed, 1, boundary=boundary)["pvalue"]


def _risk(test, **options) -> Study:
    return partial(true_value_at_risk, test=test, **options)


STUDIES: dict[str, Study] = {
    "Diebold-Mariano, 500 days": equal_accuracy,
    "Diebold-Mariano, QLIKE, t(6) returns, 500 days": equal_qlike,
    "Diebold-Mariano, horizon 5, 1000 days": partial(equal_accuracy, days=1000, horizon=5),
    "Clark-West, 500 days": useless_predictor,
    "Confidence set, range, stationary, 5 models, 500 days": equal_models,
    "Confidence set, max, block, 5 models, 500 days": partial(
        equal_models, statistic="max", bootstrap="block"
    ),
    "Kupiec, 5% tail, 1000 days": _risk(ev.kupiec),
    "Christoffersen, 5% tail, 1000 days": _risk(ev.christoffersen),
    "Independence, 5% tail, 1000 days": _risk(ev.christoffersen, independence_only=True),
    "Dynamic quantile, 1% tail, 1000 days": _risk(ev.dynamic_quantile, level=0.01),
    "Expected shortfall, 2.5% tail, 1000 days": true_shortfall,
    "Likelihood ratio, 500 days": zero_mean,
    "Likelihood ratio on a boundary, 500 days": partial(zero_mean, boundary=True),
    "Ljung-Box, 1000 days": partial(white_noise, test=ev.ljung_box),
    "ARCH-LM, 1000 days": partial(white_noise, test=ev.arch_lm),
    "Sign bias, 1000 days": partial(white_noise, test=ev.sign_bias),
    "Jarque-Bera, 1000 days": partial(white_noise, test=ev.jarque_bera),
    "SPA, 5 equal rivals, 500 days": no_better_rival,
    "SPA, 2 equal and 3 far worse rivals": partial(no_better_rival, leads=(0, 0, -1, -1, -1)),
    "StepM, 2 better and 3 equal rivals, 500 days": falsely_superior,
}

# Where the large-sample distribution is a poor guide, beside the remedy if there is one.
HARD_CASES: dict[str, Study] = {
    "Diebold-Mariano, 100 days": partial(equal_accuracy, days=100),
    "Diebold-Mariano, horizon 6, 100 days": partial(equal_accuracy, days=100, horizon=6),
    "Confidence set, 16 models, 100 days": partial(equal_models, models=16, days=100),
    "Confidence set, 16 models, 100 days, `studentize=False`": partial(
        equal_models, models=16, days=100, studentize=False
    ),
    "Confidence set, 5 models, 500 days, `studentize=False`": partial(
        equal_models, studentize=False
    ),
    "Confidence set, 5 models, 500 days, autocorrelation 0.5": partial(equal_models, rho=0.5),
    "Confidence set, QLIKE, t(6) returns": qlike_set,
    "Confidence set, QLIKE, t(6) returns, `studentize=False`": partial(qlike_set, studentize=False),
    "Kupiec, 1% tail, 250 days": _risk(ev.kupiec, days=250, level=0.01),
    "Kupiec, 1% tail, 250 days, `chi2_pvalue`": _risk(
        ev.kupiec, days=250, level=0.01, column="chi2_pvalue"
    ),
    "Christoffersen, 5% tail, 1000 days, `chi2_pvalue`": _risk(
        ev.christoffersen, column="chi2_pvalue"
    ),
    "Dynamic quantile, 1% tail, 1000 days, `chi2_pvalue`": _risk(
        ev.dynamic_quantile, level=0.01, column="chi2_pvalue", draws=10
    ),
    "ARCH-LM, t(6) residuals, 1000 days": partial(white_noise, test=ev.arch_lm, nu=6),
    "Sign bias, t(6) residuals, 1000 days": partial(white_noise, test=ev.sign_bias, nu=6),
    "SPA, 15 rivals, 100 days": partial(no_better_rival, leads=(0,) * 15, days=100),
    "SPA, 15 rivals, 100 days, `studentize=False`": partial(
        no_better_rival, leads=(0,) * 15, days=100, studentize=False
    ),
    "SPA, QLIKE, t(6) returns": partial(no_better_rival, qlike=True),
}

POWER: dict[str, Study] = {
    "Confidence set, one bad model": partial(qlike_set, first_noise=3),
    "Confidence set, one bad model, `studentize=False`": partial(
        qlike_set, first_noise=3, studentize=False
    ),
    "SPA, one of 5 rivals better by 3 standard errors": partial(
        no_better_rival, leads=(0.19, 0, 0, 0, 0)
    ),
}

PANELS: dict[str, dict] = {
    "Panel, 50 assets, 1000 days, correlation 0.5": {},
    "Panel, independent assets": {"correlation": 0.0},
    "Panel, correlation 0.9": {"correlation": 0.9},
    "Panel, 250 days": {"days": 250},
    "Panel, late listings and holidays": {"ragged": True},
    "Panel, a value at risk 15% too low": {"scale": 0.85},
    "Panel, swings in volatility that the model misses": {"swing": 0.3},
}


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="*", default=[""], help="words in the names of the rows")
    arguments = parser.parse_args(argv)
    runs = arguments.runs
    error = stats.binom.std(runs, 0.05) / runs
    print(f"{runs} runs a row; the standard error of a 5% rate is {error:.1%}")
    for studies in (STUDIES, HARD_CASES, POWER):
        print("\n| Test | Rejects at 5% | at 10% |\n|---|---|---|")
        for seed, (name, study) in enumerate(studies.items()):
            if not any(word in name for word in arguments.only):
                continue
            pvalues = study(np.random.default_rng(seed), runs)
            print(f"| {name} | {(pvalues < 0.05).mean():.1%} | {(pvalues < 0.1).mean():.1%} |")
    print("\n| Rejects at 5% | Rate | Clustering | Shortfall | Any |\n" + "|---" * 5 + "|")
    for seed, (name, options) in enumerate(PANELS.items()):
        if any(word in name for word in arguments.only):
            shares = (panel_verdicts(np.random.default_rng(seed), runs, **options) < 0.05).mean()
            print(f"| {name} | {' | '.join(f'{x:.1%}' for x in shares)} |")


if __name__ == "__main__":
    main(sys.argv[1:])
