"""`jaxvol demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

import jaxvol as jv
from jaxvol.cli import shared
from jaxvol.cli.backtest import run_and_show
from jaxvol.cli.names import build_models

_MODELS = [
    *("panel", "ewma", "garch", "gjr-t", "network-logarch-long"),
    *("panel-covariance", "ewma-covariance", "dcc"),
]
_WINDOW, _REFIT_EVERY = 1000, 125


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: a new temporary folder.")
    ] = None,
    device: shared.Device = None,
) -> None:
    """Backtest several models on 20 stocks, and rank them."""
    from jaxvol.data.examples import example_prices

    prices, source = example_prices()
    first, last = prices.index[[0, -1]].date
    typer.echo(f"{source}\n{first} to {last}; window {_WINDOW}, refit every {_REFIT_EVERY} days.")
    run_and_show(
        build_models(_MODELS),
        out or Path(tempfile.mkdtemp(prefix="jaxvol-demo-")),
        {"about": {"Input": source.rstrip("."), **shared.about(None)}},
        returns=jv.log_returns(prices),
        window=_WINDOW,
        refit_every=_REFIT_EVERY,
        device=device,
    )
