"""Refit models on moving windows and forecast out of sample."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxvol.api.arguments import check_forecast_size, check_inputs, check_model, make_options
from jaxvol.api.backtest.result import Backtest
from jaxvol.api.backtest.running import run_models
from jaxvol.api.fit.entry import fit
from jaxvol.checks import whole_number
from jaxvol.core.estimator import observed_cells
from jaxvol.core.model import Model
from jaxvol.core.panel import Schedule
from jaxvol.core.params import Params
from jaxvol.data.tables import TableLike
from jaxvol.data.units import units_of_log_returns
from jaxvol.docstrings import explained
from jaxvol.engine.devices import Compute, Device
from jaxvol.engine.growth import Rules
from jaxvol.engine.inputs import Dataset, build_dataset
from jaxvol.engine.study import Study
from jaxvol.errors import InputError
from jaxvol.limits import checked_paths
from jaxvol.solvers.minimize import Loss, Optimizer

if TYPE_CHECKING:
    from distributed import Client


@explained(fit)
def backtest(
    models: Mapping[str, Model] | Sequence[Model] | Model,
    returns: TableLike | None = None,
    *,
    window: int,
    refit_every: int = 1,
    horizons: Sequence[int] = (1,),
    expanding: bool = False,
    out: str | os.PathLike[str] | None = None,
    realized: TableLike | None = None,
    x_mean: TableLike | None = None,
    x_variance: TableLike | None = None,
    memberships: TableLike | None = None,
    measures: Mapping[str, TableLike] | None = None,
    proxy: str | None = None,
    redo: bool = False,
    allow_gaps: bool = False,
    sample_weight: TableLike | Callable[[np.ndarray], ArrayLike] | None = None,
    loss: Loss = None,
    penalty: Callable[[Params], ArrayLike] | None = None,
    optimizer: Optimizer = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    paths: int = 1000,
    seed: int = 0,
    device: Device = None,
    dtype: str = "float64",
    block_size: int | None = None,
    workers: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Forecast every row from `window` on, each from the rows before it alone.

    Args:
        models: Models by name, or one model or a list, named by class in lower case. Each is given
            the inputs that it uses.
        window: The observations in an estimation window; with `expanding`, in the first one.
        refit_every: Observations between estimates. In between, the filter runs on.
        horizons: How many observations ahead to forecast.
        expanding: Start every window at the first observation, in place of moving it along.
        out: A folder in which finished blocks, and then the run, are saved. The same call resumes,
            on any block size or number of workers. On a longer table it extends the run, as
            `Backtest.extend` does.
        redo: If the table changes the history of the run in `out`, redo the run from there.
        allow_gaps: Accept a table whose rows after the run in `out` leave out trading days.
        proxy: What variance forecasts are scored against: "realized" or the squared "returns".
        realized: Realized variances, in the returns' units squared. By default they are also the
            outcome against which variance forecasts are scored.
        paths, seed: For multi-step forecasts that have no formula and are simulated.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=301))
    >>> run = jv.backtest({"fast": jv.EWMA(0.9), "slow": jv.EWMA()}, returns, window=250)
    >>> run.forecasts("slow").shape
    (50, 4)
    """
    named = _named(models)
    options = make_options(loss, optimizer, horizons, tolerance, max_steps, penalty)
    if not isinstance(expanding, bool):
        raise InputError(f"expanding must be True or False; got {expanding!r}")
    schedule = Schedule(
        whole_number("window", window, 2), whole_number("refit_every", refit_every), expanding
    )
    paths = checked_paths(paths)
    compute = Compute(device, dtype, block_size, workers, client, progress)
    longest = None if expanding else window
    data = build_dataset(
        returns,
        realized,
        x_mean,
        x_variance,
        longest_window=longest,
        memberships=memberships,
        measures=measures,
        sample_weight=sample_weight,
    )
    check_inputs(list(named.values()), data, options, spare=["realized"])
    for name, model in named.items():
        _check_window(name, model, data, loss, window, options.horizons[-1])
        check_forecast_size(model, options.horizons, paths, len(data.assets))
    if (redo or allow_gaps) and out is None:
        raise InputError(
            f"{'redo' if redo else 'allow_gaps'}= is for a saved run; give its folder as out="
        )
    study = Study(
        data,
        schedule,
        options,
        compute,
        paths,
        whole_number("seed", seed, 0),
    )
    if getattr(returns, "attrs", {}).get("input") == "prices":
        study = dataclasses.replace(study, units=units_of_log_returns(data.panel.returns))
    if proxy is not None:
        study = study.scored_against(proxy)
    return Backtest(*run_models(named, study, out, Rules("run", named.values(), redo, allow_gaps)))


def _named(models: Any) -> dict[str, Model]:
    if isinstance(models, Mapping):
        pairs = list(models.items())
    else:
        listed = models if isinstance(models, list | tuple) else [models]
        pairs = [(type(model).__name__.lower(), model) for model in listed]
    named = {name: check_model(model) for name, model in pairs}
    if not named or len(named) < len(pairs) or not all(isinstance(name, str) for name in named):
        raise InputError("give the models as a dict with a name for each: {'garch': jv.GARCH()}")
    return named


def _check_window(
    name: str, model: Model, data: Dataset, loss: Loss, window: int, horizon: int
) -> None:
    observed = observed_cells(model, data.panel_for(model, loss))
    longest = int(observed.any(axis=1).sum() if model.joint else observed.sum(axis=0).max())
    if window + horizon > longest:
        raise InputError(
            f"window={window} leaves {name} nothing to forecast at horizon {horizon}: the longest "
            f"series has {longest} observations"
        )
