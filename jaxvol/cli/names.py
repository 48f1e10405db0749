"""From a name on the command line to a model."""

import inspect
import re
from typing import TYPE_CHECKING, Any

import typer

import jaxvol as jv
from jaxvol.errors import InputError
from jaxvol.models import COMMAND_NAMES, WITH_RANGES

if TYPE_CHECKING:
    from jaxvol.core.model import Model

NAMES = tuple(COMMAND_NAMES)
# A variance model's name may carry its mean, its orders and its distribution.
_PATTERN = (
    r"(?:ar(?P<ar>\d+)-|arma(?P<arma>\d\d)-|(?P<zero>zero)-)?(?P<model>[a-z-]+?)"
    r"(?P<orders>\d\d)?(?:-(?P<dist>{}))?"
)


def models() -> None:
    """List the names that --model and --models take."""
    for name, (model, arguments) in COMMAND_NAMES.items():
        own = {key: x for key, x in arguments.items() if key not in ("network", "hours")}
        shown = ", ".join(f"{key}={value!r}" for key, value in own.items())
        network = f" on --network {arguments['network']}" if "network" in arguments else ""
        typer.echo(f"{name:22}{model}({shown}){network}")
    typer.echo("To a variance model, add a distribution, orders or a mean: gjr-t, garch21-ged,")
    typer.echo("ar1-garch-skewt, arma11-egarch, zero-garch")


def build_models(
    names: list[str],
    network: str | None = None,
    hours: list[str] | None = None,
    ranges: bool = False,
) -> "dict[str, Model]":
    """With `ranges`, which leave out the night, a model that can still forecasts the whole day."""
    names = [name.strip().lower() for name in names]
    if len(set(names)) < len(names):
        raise InputError(f"--models names a model twice: {', '.join(names)}")
    taken = {key for name in names if name in COMMAND_NAMES for key in COMMAND_NAMES[name][1]}
    if network and "network" not in taken:
        raise InputError("none of these models uses --network")
    if hours and "hours" not in taken:
        users = [name for name, (_, arguments) in COMMAND_NAMES.items() if "hours" in arguments]
        raise InputError(f"only {', '.join(users)} uses --hours")
    return {name: _build(name, network, hours, ranges) for name in names}


def _build(name: str, network: str | None, hours: list[str] | None, ranges: bool) -> "Model":
    from jaxvol.core.tails import SHAPES

    parts = None if name in COMMAND_NAMES else re.fullmatch(_PATTERN.format("|".join(SHAPES)), name)
    exported, arguments = COMMAND_NAMES.get(parts["model"] if parts else name, (None, {}))
    added = _modifiers(parts) if parts else {}
    if exported is None or set(added) - set(inspect.signature(getattr(jv, exported)).parameters):
        raise InputError(
            f"there is no model named {name!r}; choose from {', '.join(NAMES)}, "
            "or see `jaxvol models` for forms such as gjr-t"
        )
    if "model" in arguments:
        added["model"] = _build(arguments["model"], network, hours, ranges)
    if "network" in arguments:
        added["network"] = _network(network or arguments["network"])
    if hours and "hours" in arguments:
        added["hours"] = dict(map(_market_hours, hours))
    if ranges:
        added |= WITH_RANGES.get(exported, {})
    return getattr(jv, exported)(**arguments | added)


def _modifiers(parts: re.Match[str]) -> dict[str, Any]:
    found: dict[str, Any] = {"dist": parts["dist"] or "normal"}
    if parts["orders"]:
        found["p"], found["q"] = map(int, parts["orders"])
    if parts["ar"] or parts["arma"]:
        ar, ma = list(parts["arma"]) if parts["arma"] else [parts["ar"], "0"]
        found["mean"] = jv.ARMA(int(ar), int(ma))
    elif parts["zero"]:
        found["mean"] = "zero"
    return found


def _network(text: str) -> Any:
    rule, *values = text.split(":", 2)
    measure: dict[str, Any] = {"distance": values[1]} if len(values) > 1 else {}
    try:
        if rule == "threshold":
            return jv.networks.Threshold(float(values[0]), **measure)
        if rule == "nearest":
            return jv.networks.Nearest(int(values[0]), **measure)
        if rule == "inverse":
            return jv.networks.InverseDistance(*values)
    except InputError:
        raise
    except (IndexError, TypeError, ValueError):
        pass
    else:
        if text.lower().endswith(".csv"):
            return _edge_list(text)
    raise InputError(
        "--network takes threshold:DENSITY, nearest:K, inverse:DISTANCE or a CSV edge list; "
        f"got {text!r}"
    )


def _edge_list(path: str) -> Any:
    import pandas as pd

    edges = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    try:
        rows = [(a, b, *map(float, weight)) for a, b, *weight in edges.itertuples(index=False)]
    except ValueError:
        raise InputError(f"{path} needs a header and the columns from, to[, weight]") from None
    return jv.networks.from_edges(rows)


def _market_hours(text: str) -> tuple[str, tuple[str, ...]]:
    market, _, hours = text.rpartition("=")
    if not market or hours.count(",") != 2:
        raise InputError(f"--hours takes MARKET=Asia/Tokyo,09:00,15:00; got {text!r}")
    return market, tuple(hours.split(","))
