"""The command-line name of each model."""

import re
from typing import TYPE_CHECKING, Any

import typer

import jaxvol as jv
from jaxvol.errors import InputError

if TYPE_CHECKING:
    from jaxvol.models.protocol import Model

_VARIANCE_MODELS = ("garch", "gjr", "egarch", "aparch", "ewma")
_PATTERN = re.compile(
    rf"(?:ar(?P<ar>\d+)-|arma(?P<arma>\d\d)-|(?P<zero>zero)-)?(?P<model>{'|'.join(_VARIANCE_MODELS)})"
    r"(?P<orders>\d\d)?(?:-(?P<dist>normal|t|skewt|ged))?"
)

# name -> (class, arguments, the network that it takes unless --network names another).
_OTHERS: dict[str, tuple[str, dict[str, Any], str | None]] = {
    "auto": ("Select", {}, None),
    "cwgarch": ("CWGARCH", {}, None),
    "scwgarch": ("CWGARCH", {"smooth": True}, None),
    "network-garch": ("NetworkGARCH", {}, "threshold:0.3"),
    "gngarch": ("GNGARCH", {}, "threshold:0.3"),
    "dcc-gngarch": ("DCCGNGARCH", {}, "threshold:0.3"),
    "dcc": ("DCC", {}, None),
    "ewma-covariance": ("EWMACovariance", {}, None),
    "logarch": ("LogARCH", {}, None),
    "network-logarch": ("NetworkLogARCH", {}, "inverse:euclidean"),
    "network-logarch-long": ("NetworkLogARCH", {"memory": (1, 5, 22, 66)}, "threshold:1"),
    "har": ("HAR", {}, None),
    "har-levels": ("HAR", {"log": False}, None),
    "network-har": ("NetworkHAR", {}, "threshold:1"),
    **{
        f"{prefix}-{form.lower()}": (f"Lasso{form}", {"penalty": penalty}, None)
        for form in ("AR", "VAR")
        for prefix, penalty in (
            ("lasso", "lasso"),
            ("hierarchical", "hierarchical"),
            ("ordered", "ordered"),
            ("ols", "none"),
        )
    },
    "nar-garch": ("NARGARCH", {}, None),
    "var-garch": ("VARGARCH", {}, None),
    "arma-garch": ("ARMAGARCH", {}, None),
    "ar": ("AR", {}, None),
}
NAMES = (*_VARIANCE_MODELS, *_OTHERS)


def models() -> None:
    """List the names that --model and --models take."""
    typer.echo(", ".join(_VARIANCE_MODELS))
    typer.echo("  add a distribution, orders or a mean: gjr-t, garch21-ged, ar1-garch-skewt,")
    typer.echo("  arma11-egarch, zero-garch")
    for name, (model, arguments, network) in _OTHERS.items():
        shown = ", ".join(f"{key}={value!r}" for key, value in arguments.items())
        typer.echo(f"{name:22}{model}({shown})" + (f" on --network {network}" if network else ""))


def build_models(
    names: list[str], network: str | None = None, hours: list[str] | None = None
) -> "dict[str, Model]":
    names = [name.strip().lower() for name in names]
    if len(set(names)) < len(names):
        raise InputError(f"--models names a model twice: {', '.join(names)}")
    if network and not any(name in _OTHERS and _OTHERS[name][2] for name in names):
        raise InputError("none of these models uses --network")
    if hours and "nar-garch" not in names:
        raise InputError("only nar-garch uses --hours")
    return {name: _build(name, network, hours) for name in names}


def _build(name: str, network: str | None, hours: list[str] | None) -> "Model":
    if name in _OTHERS:
        model, arguments, default = _OTHERS[name]
        if default:
            arguments = {**arguments, "network": _network(network or default)}
        if hours and name == "nar-garch":
            arguments = {**arguments, "hours": dict(map(_market_hours, hours))}
        return getattr(jv, model)(**arguments)
    parts = _PATTERN.fullmatch(name)
    if parts is None or (parts["model"] == "ewma" and parts["orders"]):
        raise InputError(
            f"there is no model named {name!r}; choose from {', '.join(NAMES)}, "
            "or see `jaxvol models` for forms such as gjr-t"
        )
    arguments = {"dist": parts["dist"] or "normal"}
    if parts["orders"]:
        arguments["p"], arguments["q"] = map(int, parts["orders"])
    if parts["ar"] or parts["arma"]:
        ar, ma = list(parts["arma"]) if parts["arma"] else [parts["ar"], "0"]
        arguments["mean"] = jv.ARMA(int(ar), int(ma))
    elif parts["zero"]:
        arguments["mean"] = "zero"
    return getattr(jv, parts["model"].upper())(**arguments)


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
