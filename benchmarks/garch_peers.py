"""The peers' GARCH fits. Each takes one job and returns the log-likelihoods that it reached.

Returns are in per cent, as the peers advise, and no peer is asked for standard errors.
"""

import warnings
from typing import Any

import numpy as np


def arch_fit(job: tuple[np.ndarray, dict[str, Any]]) -> float:
    return arch_estimates(job)[0]


def arch_specification(y: np.ndarray, in_mean: str | None = None, **arguments: Any) -> Any:
    """`arch_model`, which does not itself offer the variance in the mean."""
    from arch.univariate import ARCHInMean, arch_model

    model = arch_model(y, **arguments)
    if in_mean is None:
        return model
    return ARCHInMean(y, volatility=model.volatility, distribution=model.distribution, form=in_mean)


def arch_estimates(job: tuple[np.ndarray, dict[str, Any]]) -> tuple[float, dict[str, float]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = arch_specification(job[0], **job[1]).fit(disp="off", show_warning=False)
    return result.loglikelihood, result.params.to_dict()


def arch_warm(job: tuple[np.ndarray, int]) -> list[float]:
    from arch import arch_model

    (y, window), start, logliks = job, None, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for stop in range(window, len(y) + 1):
            model = arch_model(y[stop - window : stop])
            result = model.fit(disp="off", show_warning=False, starting_values=start)
            start = result.params.to_numpy()
            logliks.append(result.loglikelihood)
    return logliks


def scivol_rolling(job: tuple[np.ndarray, int, str]) -> list[np.ndarray]:
    """Its start-up rule differs from arch's, so it returns estimates rather than likelihoods."""
    import scivol

    y, window, name = job
    model = {
        "garch": lambda: scivol.GARCH(1, 1) + scivol.Normal(),
        "gjr-t": lambda: scivol.GJRGARCH(1, 1) + scivol.StudentT(),
        "egarch": lambda: scivol.EGARCH(1, 1) + scivol.Normal(),
        "ar1-garch-skewt": lambda: scivol.ARX(1) + scivol.GARCH(1, 1) + scivol.SkewT(),
    }[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        windows = model.fit_rolling(y, window=window, n_jobs=1).windows
    return [np.asarray(next(iter(each.batch.results.values())).params) for each in windows]


def scipy_fit(y: np.ndarray) -> float:
    """SLSQP on a likelihood whose recursion runs in `lfilter`, with numerical derivatives."""
    from scipy import optimize, signal

    weights = 0.94 ** np.arange(75)
    backcast = weights @ (y[:75] - y.mean()) ** 2 / weights.sum()

    def loss(x: np.ndarray) -> float:
        mu, omega, alpha, beta = x
        squares = (y - mu) ** 2
        news = omega + alpha * np.append(backcast, squares[:-1])
        h = signal.lfilter([1], [1, -beta], news, zi=[beta * backcast])[0]
        return np.mean(np.log(2 * np.pi * h) + squares / h) / 2

    best = optimize.minimize(
        loss,
        [y.mean(), 0.05 * y.var(), 0.1, 0.85],
        method="SLSQP",
        bounds=[(None, None), (1e-8 * y.var(), None), (0, 1), (0, 1)],
        constraints={"type": "ineq", "fun": lambda x: 1 - x[2] - x[3]},
        tol=1e-9,
    )
    return -best.fun * len(y)
