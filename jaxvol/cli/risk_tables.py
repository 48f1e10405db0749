"""What `jaxvol risk` prints."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import typer

from jaxvol.cli import shared
from jaxvol.errors import name_some

if TYPE_CHECKING:
    from jaxvol.api.risk.result import Risk

_SHOWN = 5
_GROUPS_SHOWN = 15
Money = Callable[[float], str]


def show_night(result: "Risk", night: Mapping[str, Any]) -> None:
    """`night` is the content of risk.json."""
    from jaxvol.report.text import label, money_for

    money = money_for(result.positions.abs().sum())
    names = {
        "value_at_risk": f"{100 * night['level']:g}% VaR",
        "expected_shortfall": f"{100 * night['es_level']:g}% ES",
    }
    _show_totals(result, names, money)
    if night["change"]:
        _show_change(night["change"], names, money)
    _show_contributions(result, names, money, night["group_by"])
    if (worst := result.worst(3).loc[1])["date"].notna().all():
        places = (f"{label(row.date)} ({money(row.loss)})" for row in worst.itertuples())
        typer.echo(f"\nThe worst days replay the shocks of {', '.join(places)}.")
    if night["stress"]:
        _show_stress(night["stress"], names, money)


def _days(count: int) -> str:
    from jaxvol.report.text import counted

    return counted(count, "day")


def _show_totals(result: "Risk", names: dict[str, str], money: Money) -> None:
    from jaxvol.report.text import counted, label

    summary, positions = result.summary(), result.positions
    table = (
        summary[list(names)].map(money) + " +/- " + result.sampling_error[list(names)].map(money)
    )
    table = table.rename(columns=names).assign(scenarios=summary["scenarios"])
    heading = (
        f"Losses of {counted(len(positions), 'position')} (net {money(positions.sum())}, gross "
        f"{money(positions.abs().sum())}) as of {label(result.as_of)}, {result.settings['method']}"
    )
    shared.show(table.rename(index=_days).rename_axis(None), heading)
    typer.echo("+/- is one standard error of sampling.")
    cash, skipped = result.left_out["cash"], result.left_out["skipped"]
    if left_out := [("cash", cash)] * bool(cash) + list(skipped.items()):
        named = (f"{label(k)} ({'size unknown' if x is None else money(x)})" for k, x in left_out)
        typer.echo(f"Not in these figures: {name_some(named, _SHOWN)}.")


def _show_change(change: Mapping[str, Any], names: dict[str, str], money: Money) -> None:
    from jaxvol.data import printable
    from jaxvol.report.change import change_table

    if (table := change_table(change).dropna(axis=1)).empty:
        typer.echo(printable(f"No change is shown. {change['remark']}"))
        return
    table.index = [f"{names[measure]}, {_days(days)}" for measure, days in table.index]
    shared.show(table.map(money), f"The change since {change['since']}")
    if change["remark"]:
        typer.echo(printable(change["remark"]))


def _show_contributions(
    result: "Risk", names: dict[str, str], money: Money, group_by: str | None
) -> None:
    parts = result.contributions
    largest = parts.iloc[:, -1].abs().nlargest(_SHOWN).index
    parts = parts.rename(columns=_days).assign(position=result.positions)
    heading = "The largest contributions to the expected shortfall"
    shared.show(parts.loc[largest].map(money).rename_axis(index=None, columns=None), heading)
    if group_by is not None:
        groups = result.by_group.loc[1]
        largest = groups["contribution"].abs().nlargest(_GROUPS_SHOWN).index
        table = groups.loc[largest, [*names, "contribution"]].map(money).rename(columns=names)
        some = f", the largest of {len(groups)}" * (len(groups) > len(largest))
        shared.show(table.rename_axis(None), f"By {group_by} over 1 day{some}")


def _show_stress(records: list[dict[str, Any]], names: dict[str, str], money: Money) -> None:
    import pandas as pd

    from jaxvol.report.text import span

    rows = {
        span(x["start"], x["end"]): {"days": x["days"], "loss": money(x["loss"])}
        | {f"1-day {name}": money(x[key]["1"]) for key, name in names.items() if x[key]}
        for x in records
    }
    shared.show(pd.DataFrame.from_dict(rows, orient="index"), "If these days came again")
