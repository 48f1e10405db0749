"""Run benchmarks, each in its own process so that compile time and peak memory are its own."""

import argparse
import subprocess
import sys

SUITES = {
    "headline": "speed beside arch and SciPy, and forecast quality; it needs no outside data",
    "rolling": "daily GARCH(1,1) refits on the Dow stocks, beside arch, scivol and SciPy",
    "family": "GJR-t, EGARCH and AR-GARCH-skewt, and optax's optimisers",
    "variants": "FIGARCH, GARCH-in-mean, and the component, realized and MIDAS models",
    "panel": "PanelVol and PanelCovariance: forecasts, portfolios and cost",
    "pooled": "pooled fits, a shared network, and the coverage of their standard errors",
    "risk": "a book's breach rates, the nightly job and extending a run",
    "versions": "this checkout beside commit 3b2115f",
    "gpu_plan": "what an A100 would launch; it needs JAX's CUDA plugin, and no GPU",
    "accuracy": "optima beside arch's on every Dow and S&P stock",
    "sweep": "every univariate model on whole panels: no wild forecast goes unnamed",
    "scale": "the whole S&P panel, growth with size, workers, saving and float32",
    "commands": "start-up, the compilation cache, and resuming after SIGKILL",
    "logarch": "the network log-ARCH study",
    "network_garch": "GNGARCH, DCC and their study",
    "clusterwise": "clustering and the clusterwise GARCH study",
    "lasso": "the lasso study, and HAR",
    "nar_garch": "the NAR-GARCH study",
    "reading": "reading large files",
    "test_sizes": "the sizes of the statistical tests",
}
_WITHOUT_DEVICE = ("versions", "gpu_plan", "reading", "test_sizes", "risk")


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        epilog="\n".join(f"  {name:15}{about}" for name, about in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", default=["headline"], help="names below, or 'all'")
    parser.add_argument("--device", help="cpu or gpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - {*SUITES, "all"}:
        parser.error(f"no suite named {', '.join(unknown)}")
    for name in SUITES if "all" in arguments.suites else arguments.suites:
        print(f"\n== {name}: {SUITES[name]}", flush=True)
        device = (
            ["--device", arguments.device]
            if arguments.device and name not in _WITHOUT_DEVICE
            else []
        )
        if code := subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *device]):
            sys.exit(code)


main()
