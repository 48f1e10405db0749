"""How a command gets its fit: by estimating a model, or by updating one that was saved."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol as jv
from jaxvol.cli import shared
from jaxvol.cli.names import build_models
from jaxvol.errors import InputError

if TYPE_CHECKING:
    from jaxvol.api.fit.result import Fit

Save = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Save the fit, for --update or jv.load.")
]
Update = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="Run this saved fit on through the files' new rows, and save it again. "
        "Its estimates stay.",
    ),
]
Redo = Annotated[
    bool, typer.Option("--redo", help="If the saved history has changed, redo the work from there.")
]
AllowGaps = Annotated[
    bool, typer.Option("--allow-gaps", help="Accept new rows that leave out trading days.")
]


class Fitting:
    """It checks the flags at once, before any file is read."""

    def __init__(
        self,
        model: str | None,
        usual: str,
        realized: str | None,
        network: str | None,
        hours: list[str] | None,
        loss: str | None,
        device: str | None,
        dtype: str | None,
        update: Path | None,
        redo: bool,
        save: Path | None,
        allow_gaps: bool,
    ) -> None:
        self._options = {"loss": loss, "device": device, "dtype": dtype or "float64"}
        self._changes: dict[str, Any] = {"redo": redo, "allow_gaps": allow_gaps}
        self._save = save or update
        self._saved: Fit | None = None
        if update is None or model is not None:
            ranges = realized == shared.RANGE
            (self.model,) = build_models([model or usual], network, hours, ranges).values()
        if update is None:
            if redo or allow_gaps:
                flag = "--redo" if redo else "--allow-gaps"
                raise InputError(f"{flag} is for a saved fit; give --update DIR")
            return
        fixed: dict[str, Any] = {"--loss": loss, "--dtype": dtype}
        fixed |= {} if model else {"--network": network, "--hours": hours}
        if given := [flag for flag, value in fixed.items() if value]:
            raise InputError(f"a saved fit keeps its settings, so --update takes no {given[0]}")
        saved = jv.load(update, device=device)
        if not isinstance(saved, jv.Fit):
            raise InputError(f"{update} holds a backtest; `jaxvol backtest --out` extends that")
        from jaxvol.store.specification import earlier_version

        if model is not None and saved.model not in (self.model, earlier_version(self.model)):
            raise InputError(f"{update} holds a fit of {saved.model!r}, which is not {model}")
        self.model, self._saved = saved.model, saved

    def fit(self, inputs: dict[str, Any], **options: Any) -> "Fit":
        if self._saved is None:
            result = jv.fit(self.model, **inputs, **self._options, **options)  # type: ignore[arg-type]
        else:
            others = {name: x for name, x in inputs.items() if name != "returns"}
            result = self._saved.update(inputs["returns"], **others, **self._changes)
            added = len(result.returns) - len(self._saved.returns)
            typer.echo(f"Updated the saved fit: {added} new row{'s' * (added != 1)}.", err=True)
        if self._save is not None:
            result.save(self._save)
        return result
