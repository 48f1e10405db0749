import numpy as np

import jaxvol as jv
from tests.cases import Case, market


def two_speeds(assets, rows):
    """A variance with a slow and a fast part. On GARCH's data a second part is unidentified."""
    returns, rng = market(assets, rows)["returns"], np.random.default_rng(0)
    slow, fast, variances = np.ones(assets), np.zeros(assets), 0 * returns
    for t, z in enumerate(rng.normal(size=returns.shape)):
        variances.iloc[t] = h = slow + fast
        returns.iloc[t] = 0.01 * np.sqrt(h) * z
        surprise = h * (z * z - 1)
        slow, fast = 0.02 + 0.98 * slow + 0.08 * surprise, 0.6 * fast + 0.25 * surprise
    noise = rng.lognormal(0, 0.3, returns.shape) * (1 + 0.2 * returns**2 / 1e-4 / variances)
    return {"returns": returns, "realized": 1e-4 * noise * variances}


_RICHER = {"window": 1000, "make_data": two_speeds, "slow": True}

CASES = [
    Case("garch", jv.GARCH()),
    Case("gjr-t", jv.GJR(dist="t")),
    Case("ewma", jv.EWMA(decay=None, mean="constant")),
    Case("ar1-egarch", jv.EGARCH(mean=jv.ARMA(1, 0)), window=1000, slow=True),
    Case("select", jv.Select([jv.EWMA(), jv.GARCH(q=0)], "aic"), slow=True),
    Case("aparch", jv.APARCH(), window=1000, slow=True),
    Case("garch-in-mean", jv.GARCH(in_mean="log"), window=600, slow=True),
    Case("component", jv.ComponentGARCH(), **_RICHER),
    Case("figarch", jv.FIGARCH(truncation=100), window=600, slow=True),
    Case("realized-garch", jv.RealizedGARCH(), ("returns", "realized"), **_RICHER),
    Case("midas", jv.GARCHMIDAS(lags=4), window=600, slow=True),
]
