"""Fit a model to every column of a panel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from jaxvol.api.arguments import check_inputs, check_model, make_options
from jaxvol.api.fit.estimating import estimated, job_for
from jaxvol.api.fit.result import Fit
from jaxvol.core.model import Model
from jaxvol.core.params import Params
from jaxvol.core.solve import solve
from jaxvol.data.tables import TableLike
from jaxvol.docstrings import explained
from jaxvol.engine.devices import Compute, Device
from jaxvol.engine.inputs import build_dataset
from jaxvol.solvers.minimize import Loss, Optimizer

if TYPE_CHECKING:
    from distributed import Client


@explained(solve)
def fit(
    model: Model,
    returns: TableLike | None = None,
    *,
    realized: TableLike | None = None,
    x_mean: TableLike | None = None,
    x_variance: TableLike | None = None,
    memberships: TableLike | None = None,
    horizons: Sequence[int] = (1,),
    measures: Mapping[str, TableLike] | None = None,
    sample_weight: TableLike | Callable[[np.ndarray], ArrayLike] | None = None,
    loss: Loss = None,
    penalty: Callable[[Params], ArrayLike] | None = None,
    optimizer: Optimizer = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    device: Device = None,
    dtype: str = "float64",
    block_size: int | None = None,
    workers: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model on all the rows of every asset.

    Args:
        returns: A DataFrame (dates x assets), a Series or an array, in any units; NaN is missing.
        realized: Realized variances, in the returns' units squared.
        x_mean, x_variance: Regressors whose row t is known before the return of row t: a table
            (dates x regressors) for all assets, or a dict of tables (dates x assets) by name.
        memberships: A state label for each date and asset, or a dict of tables of weights.
        measures: Other realized measures by name, for `HAR(measures=)`: "quarticity", "bipower" or
            "downside" (the semivariance).
        horizons: The horizons that a direct forecaster fits, and the default of `forecast`.
        sample_weight: The weight of each row's loss: a Series by date, a table (dates x assets), or
            a function of a row's age in the window, which is 0 for the last.
        loss: The model's likelihood by default; "qlike", "mse", or a JAX function of one day's
            (proxy, variance). The proxy is `realized` if given, else the squared residual.
        device: "cpu", "gpu", "gpu:1" or JAX devices; by default all GPUs, or else the CPU.
        dtype: "float64" or "float32".
        block_size: The estimation problems in a unit of work. It affects speed only, and on a GPU
            the last digits.
        workers: Threads to run blocks on; by default one a core, or two a GPU.
        client: A Dask client, to run blocks on its cluster.
        progress: Whether to show a progress bar; by default only on a terminal.

    >>> import jaxvol as jv
    >>> returns = jv.log_returns(jv.data.simulated_prices(assets=4, days=251))
    >>> fit = jv.fit(jv.GARCH(), returns)
    >>> list(fit.params.columns)
    ['mu', 'omega', 'alpha[1]', 'beta[1]']
    >>> fit.volatility.shape
    (250, 4)
    """
    check_model(model)
    options = make_options(loss, optimizer, horizons, tolerance, max_steps, penalty)
    compute = Compute(device, dtype, block_size, workers, client, progress)
    data = build_dataset(
        returns,
        realized,
        x_mean,
        x_variance,
        memberships=memberships,
        measures=measures,
        sample_weight=sample_weight,
    )
    check_inputs([model], data, options)
    job = job_for(model, data, len(data.index), options, compute)
    return Fit(data, estimated(job, options, compute), options)
