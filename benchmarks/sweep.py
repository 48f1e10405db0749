"""Backtest every univariate model and distribution, and look for wild forecasts that go unnamed.

A forecast is wild if it is not within a factor of 1000 of its window's variance. That is worked out
here from the returns and the forecasts alone, and compared with what the warnings say.
"""

import argparse
import json
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from benchmarks.harness import table

WINDOW, REFIT_EVERY, FACTOR = 1000, 20, 1000
FAMILIES = {
    "garch": jv.GARCH,
    "gjr": jv.GJR,
    "egarch": jv.EGARCH,
    "aparch": jv.APARCH,
    "ewma": jv.EWMA,
    "fitted-ewma": lambda dist: jv.EWMA(None, dist=dist),
}
MODELS = {
    name if dist == "normal" else f"{name}-{dist}": build(dist=dist)
    for name, build in FAMILIES.items()
    for dist in ("normal", "t", "skewt", "ged")
} | {"logarch": jv.LogARCH(), "select": jv.Select()}
PANELS = ("sp500", "skfolio", "dow29", "us30")


def returns_of(panel: str) -> pd.DataFrame:
    if panel == "us30":
        return table("us30_returns")
    if panel != "skfolio":
        return 100 * jv.log_returns(table(f"{panel}_adjclose"))
    try:
        from skfolio.datasets import load_sp500_dataset
    except ImportError:
        sys.exit("the panel 'skfolio' needs: pip install 'jaxvol[examples]'")
    return 100 * jv.log_returns(load_sp500_dataset())


def wild_count(returns: pd.Series, forecasts: pd.Series, status: pd.Series) -> int:
    """Among the forecasts of the windows that have an estimate."""
    own = returns.dropna()
    usual = own.rolling(WINDOW).var(ddof=0).to_numpy()[WINDOW - 1 : -1 : REFIT_EVERY]
    if not len(usual):
        return 0
    window = np.arange(len(own) - WINDOW) // REFIT_EVERY
    estimated = ~status.dropna().isin(["constant", "too_short", "failed"]).to_numpy()[window]
    ratio = forecasts.reindex(own.index[WINDOW:]) / usual[window]
    return int(np.sum(estimated & ~ratio.between(1 / FACTOR, FACTOR)))


def examine(name: str, returns: pd.DataFrame, device: Any) -> dict[str, Any]:
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        settings = {"window": WINDOW, "refit_every": REFIT_EVERY, "device": device}
        run = jv.backtest({name: MODELS[name]}, returns, **settings)
    seconds = time.perf_counter() - started
    lines = [line for warning in caught for line in str(warning.message).splitlines()]
    said = " ".join(line for line in lines if "variance forecast" in line)
    named = {x for x in returns if re.search(rf"[:,] {re.escape(x)}(?: \(|,|$)", said)}
    forecasts, status, counts = run.forecasts(name), run.status(name), run.status_counts().iloc[0]
    wild = {x: count for x in returns if (count := wild_count(returns[x], forecasts[x], status[x]))}
    return {
        "fits": int(counts.sum()),
        "degenerate": int(counts["degenerate"]),
        "max_steps": int(counts["max_steps"]),
        "seconds": round(seconds, 1),
        "wild": wild,
        "unnamed": sorted(set(wild) - named),
        "named_wrongly": sorted(named - set(wild)),
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("--panels", nargs="+", choices=PANELS, default=PANELS)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, metavar="MODEL")
    parser.add_argument("--assets", nargs="+", help="by default all")
    parser.add_argument("--out", type=Path, help="a JSON file of results; the same call resumes")
    parser.add_argument("--device", help="cpu or gpu")
    arguments = parser.parse_args(argv)
    out, faults = arguments.out, 0
    done = json.loads(out.read_text()) if out and out.exists() else {}
    panels = {panel: returns_of(panel) for panel in arguments.panels}
    if arguments.assets:
        if unknown := set(arguments.assets).difference(*panels.values()):
            parser.error(f"no asset named {', '.join(sorted(unknown))}")
        chosen = {panel: x.filter(arguments.assets) for panel, x in panels.items()}
        panels = {panel: x for panel, x in chosen.items() if not x.empty}
    for name in arguments.models:
        for panel, returns in panels.items():
            key = " ".join([name, panel, *(arguments.assets or ())])
            if key not in done:
                done[key] = examine(name, returns, arguments.device)
                if out:
                    out.with_suffix(".tmp").write_text(json.dumps(done, indent=1))
                    out.with_suffix(".tmp").replace(out)
            found = done[key]
            faults += len(found["unnamed"]) + len(found["named_wrongly"])
            shown = ", ".join(f"{k} {value}" for k, value in found.items() if value)
            print(f"{name} on {panel}: {shown}", flush=True)
    print(f"{faults} assets with a wild forecast and no warning, or the other way round")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
