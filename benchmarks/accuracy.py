"""Log-likelihoods beside arch's on whole series, listing every one that falls short."""

from typing import Any

import pandas as pd

import jaxvol as jv
from benchmarks.garch_peers import arch_estimates
from benchmarks.harness import measure_peer, table
from benchmarks.rolling import TOLERANCE, device_argument

ON_THE_DOW = [
    (jv.GJR(dist="t"), {"o": 1, "dist": "t"}),
    (jv.GARCH(2, 2), {"p": 2, "q": 2}),
    (jv.GARCH(mean=jv.ARMA(1, 0), dist="ged"), {"mean": "AR", "lags": 1, "dist": "ged"}),
    (jv.EGARCH(), {"vol": "EGARCH", "o": 1}),
    (jv.APARCH(), {"vol": "APARCH", "o": 1}),
]


def compare(model: jv.Model, arguments: dict[str, Any], returns: pd.DataFrame, device: Any) -> None:
    fit = jv.fit(model, returns, device=device)
    jobs = [(returns[asset].dropna().to_numpy(), arguments) for asset in returns]
    peer = dict(zip(returns, measure_peer(arch_estimates, jobs, repeats=1).result, strict=True))
    shortfall = [loglik for loglik, _ in peer.values()] - fit.loglik
    short = shortfall[~(shortfall <= TOLERANCE)]
    print(
        f"{model!r}: {len(short)} of {len(shortfall)} short of arch by over {TOLERANCE}, "
        f"arch short in {(shortfall < -TOLERANCE).sum()}; worst shortfall {shortfall.max():.2g}; "
        f"{fit.status.value_counts().to_dict()}",
        flush=True,
    )
    for asset, gap in short.items():
        print(f"  {asset}: {gap:.4f} ({fit.status[asset]}); arch has {peer[asset][1]}")


def main(argv: list[str] | None = None) -> None:
    device = device_argument(__doc__, argv)
    dow, sp500 = (100 * jv.log_returns(table(f"{x}_adjclose")) for x in ("dow29", "sp500"))
    for returns in (dow, sp500):
        compare(jv.GARCH(), {}, returns, device)
    for model, arguments in ON_THE_DOW:
        compare(model, arguments, dow, device)


if __name__ == "__main__":
    main()
