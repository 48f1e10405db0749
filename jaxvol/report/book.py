"""The page about a book's risk."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.data.units import rows_a_year
from jaxvol.report import text
from jaxvol.report.change import change_table
from jaxvol.report.charts import Chart, histogram
from jaxvol.report.page import record, template, write_page

Risk = Any
"""A `jv.Risk`, of which only public members are read."""

_METHODS = {
    "historical": "Filtered historical simulation. A scenario replays all assets' returns of one "
    "past date, scaled to today's volatility. One day uses every date; longer horizons string "
    "dates together, and update the volatility along the way.",
    "normal": "Returns are drawn from a normal distribution with the model's covariance matrix. "
    "Real returns have fatter tails, so this tends to understate the risk.",
    "t": "Returns are drawn from Student's t distribution with the model's covariance matrix.",
}
_LARGEST_SHOWN = 15
_CHOICES = ("filter", "proxies", "exclude")
TITLE = "Risk of the book"


def write_report(
    risk: Risk,
    model: object,
    dates: pd.Index,
    path: str | os.PathLike[str],
    title: str,
    about: Mapping[str, str],
    notes: Sequence[str],
    night: Mapping[str, Any] | None = None,
) -> Path:
    """`night` is the content of the command's risk.json, with its `change` and `stress`."""
    night = night or risk.to_dict()
    positions, contributions, settings = risk.positions, risk.contributions, risk.settings
    year = rows_a_year(dates)
    table = pd.DataFrame({"value": positions, "volatility": risk.volatility * np.sqrt(year or 1)})
    table["share"] = contributions.iloc[:, -1] / contributions.iloc[:, -1].sum()
    order = np.argsort(-contributions.iloc[:, -1].abs().to_numpy(), kind="stable")
    table["bar"] = 100 * table["share"] / table["share"].abs().max()
    facts = {
        "Model": text.specification(model),
        "Data": f"{text.counted(len(dates), 'row')}, {text.label(dates[0])} to "
        f"{text.label(dates[-1])}",
        "Seed": str(settings["seed"]),
    }
    if chosen := text.settings({key: night[key] for key in _CHOICES if night.get(key)}):
        facts["Settings"] = chosen
    scenarios = risk.scenarios["loss"]
    page = template("book.html").render(
        title=title,
        risk=risk,
        summary=risk.summary(),
        money=text.money_for(positions.abs().sum()),
        long=positions.clip(lower=0).sum(),
        short=positions.clip(upper=0).sum(),
        method=_METHODS[settings["method"]],
        table=table.iloc[order],
        contributions=contributions.iloc[order],
        stand_ins=risk.stand_ins,
        **risk.left_out,
        largest=_LARGEST_SHOWN,
        yearly=year is not None,
        charts=[_losses(risk, h, scenarios.loc[h].to_numpy()) for h in contributions],
        worst=risk.worst(),
        errors=risk.sampling_error,
        groups=None if risk.groups is None else risk.by_group,
        group_by=night.get("group_by") or "group",
        currency=night.get("base") or "the positions' currency",
        change=night.get("change"),
        changes=change_table(night.get("change") or {}),
        stress=night.get("stress", []),
        notes=list(dict.fromkeys([*risk.notes, *notes])),
        record=record({**about, **facts}),
    )
    return write_page(page, path)


def _losses(risk: Risk, days: int, losses: np.ndarray) -> Chart:
    limits = {
        "value at risk": risk.value_at_risk[days],
        "expected shortfall": risk.expected_shortfall[days],
    }
    title = f"Loss over {text.counted(days, 'day')}: {text.counted(len(losses), 'scenario')}"
    return histogram(title, losses, limits)
