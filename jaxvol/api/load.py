"""Open a saved fit or run."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxvol.api.backtest.result import Backtest
from jaxvol.api.backtest.rolled import Rolled
from jaxvol.api.fit.result import Fit
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.panel import Schedule
from jaxvol.core.params import Params
from jaxvol.core.penalty import as_penalty
from jaxvol.data.saved_files import MANIFEST
from jaxvol.engine.arrays import read_arrays, unpack_result
from jaxvol.engine.devices import Compute, Device
from jaxvol.engine.study import Study
from jaxvol.errors import InputError
from jaxvol.solvers.minimize import Loss, Optimizer, Options
from jaxvol.store import saving, staging
from jaxvol.store.run_folder import RunFolder
from jaxvol.store.specification import decode, describe_optimizer, is_trace, same_values


def _unsaved_loss(*_: Any) -> Any:
    raise InputError("this fit used a loss function, which is not saved; pass it to jv.load(loss=)")


def _unsaved_penalty(_: Any) -> Any:
    raise InputError("this fit used a penalty, which is not saved; pass it to jv.load(penalty=)")


def load(
    path: str | os.PathLike[str],
    *,
    loss: Loss = None,
    penalty: Callable[[Params], Any] | None = None,
    device: Device = None,
    optimizer: Optimizer = None,
) -> Fit | Backtest:
    """Open the folder of a `Fit` or a `Backtest`. A model of one's own must be defined first.

    Args:
        path: A folder written by `save`, or by `backtest` as `out`.
        loss, penalty: The functions that a fit was made with. Its standard errors need them again,
            and its forecasts do not.
        optimizer: The one that it was made with. Like those two, it is needed to estimate further
            windows.
        device: Where further work runs, as in `jv.fit`.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jv.fit(jv.GARCH(), returns).save(f"{folder}/garch")
    ...     fit = jv.load(f"{folder}/garch")
    >>> fit.params.shape
    (4, 4)
    """
    folder = Path(path)
    while True:
        stamp = _stamp(folder)
        try:
            result = _load(staging.current(folder), loss, penalty, optimizer, device)
        except InputError:
            if stamp == _stamp(folder):
                raise
        else:
            if stamp == _stamp(folder):
                return result


def _stamp(folder: Path) -> tuple[Path, int]:
    """It changes if an extension is put in place, which may mix old and new files in a reading."""
    current = staging.current(folder)
    try:
        return current, (current / MANIFEST).stat().st_mtime_ns
    except OSError:
        return current, 0


def _load(folder: Path, loss: Any, penalty: Any, optimizer: Any, device: Device) -> Fit | Backtest:
    manifest = saving.read_manifest(folder)
    given = {"loss": loss, "penalty": penalty, "optimizer": optimizer}
    used = [name for name in ("penalty", "optimizer") if manifest[name] is not None]
    used += ["loss"] * isinstance(manifest["loss"], dict)
    lacks = tuple(name for name in used if given[name] is None)
    if optimizer is not None:
        saved, now = manifest["optimizer"], describe_optimizer(optimizer)
        if saved is None or not (is_trace("optimizer", saved) or same_values(saved, now)):
            raise InputError(f"{folder} was not made with this optimizer=")
    if isinstance(manifest["loss"], dict):
        loss = for_fitting(loss or _unsaved_loss)
    elif loss is None:
        loss = manifest["loss"]
    else:
        raise InputError(f"{folder} was not made with a loss function, so it takes no loss=")
    if manifest["penalty"] is not None:
        penalty = penalty or _unsaved_penalty
    elif penalty is not None:
        raise InputError(f"{folder} was not made with a penalty, so it takes no penalty=")
    limits = (manifest["tolerance"], manifest["max_steps"])
    options = Options(
        loss, optimizer, tuple(manifest["horizons"]), False, *limits, as_penalty(penalty)
    )
    compute = Compute(device, manifest["dtype"], progress=False)
    try:
        data = saving.read_dataset(folder, manifest)
    except InputError as error:
        remedy = "save the fit again"
        if manifest["kind"] != "fit":
            remedy = "repeat the call or command that made the run, which restores it"
        raise InputError(f"{error}; {remedy}") from None
    if manifest["kind"] == "fit":
        with saving.reading(folder / saving.ESTIMATES) as file:
            solution = unpack_result(read_arrays(file))[0]
        model = decode(manifest["model"])
        fit = Fit.restore(model, data, manifest["rows"], solution, options, compute)
        fit._lacks = lacks
        return fit

    schedule = Schedule(manifest["window"], manifest["refit_every"], manifest["expanding"])
    settings = (manifest["paths"], manifest["seed"], manifest.get("proxy"), manifest.get("units"))
    study = Study(data, schedule, options, compute, *settings, lacks)
    runs = {name: Rolled(name, decode(model), study) for name, model in manifest["models"]}
    saved = RunFolder(folder, list(runs))
    if unfinished := [name for name, run in runs.items() if not run.restore(saved)]:
        raise InputError(
            f"the run in {folder} has not finished {', '.join(unfinished)}; repeat the call or "
            "command that started it, and it will resume"
        )
    return Backtest(study, runs)
