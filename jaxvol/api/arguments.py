"""Checks of the arguments that `fit` and `backtest` share."""

from collections.abc import Collection, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxvol.checks import whole_number
from jaxvol.core.loss_order import for_fitting
from jaxvol.core.model import Model
from jaxvol.core.penalty import as_penalty
from jaxvol.core.solve import check_steering
from jaxvol.engine.inputs import REGRESSORS, Dataset, used_inputs
from jaxvol.errors import InputError
from jaxvol.limits import check_size, check_steps, checked_horizon
from jaxvol.solvers.minimize import Loss, Options

_KEYWORDS = ("returns", "realized", *REGRESSORS, "memberships", "sample_weight")


def check_model(model: Any) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"expected a model, got its class: write {model.__name__}()")
    if not isinstance(model, Model):
        raise InputError(f"expected a model such as jv.GARCH(); got {type(model).__name__}")
    return model


def sorted_horizons(horizons: Any) -> tuple[int, ...]:
    listed = horizons if isinstance(horizons, Iterable) else [horizons]
    if not (found := {checked_horizon(horizon, "a horizon") for horizon in listed}):
        raise InputError("horizons is empty")
    return tuple(sorted(found))


def check_forecast_size(model: Model, horizons: Sequence[int], paths: int, assets: int) -> None:
    axes = [(len(horizons), "horizons"), (assets, "assets")]
    check_size(*axes, *axes[1:] * ("covariance" in model.targets))
    if "simulation" in model.methods:
        check_steps(paths, horizons[-1], assets)


def check_scenarios(
    model: Model, days: Sequence[int], paths: int, positions: Any, assets: int
) -> None:
    """A joint model simulates all its `assets`, and any other only those that are held."""
    count = assets if model.joint else int(np.count_nonzero(positions))
    check_steps(paths, max(days), count)
    check_size((paths, "paths"), (len(set(days)), "horizons"), (count, "assets"))


def make_options(
    loss: Loss, optimizer: Any, horizons: Any, tolerance: Any, max_steps: Any, penalty: Any = None
) -> Options:
    horizons = sorted_horizons(horizons)
    if tolerance is not None and not (
        isinstance(tolerance, Real) and 0 < float(tolerance) < np.inf
    ):
        raise InputError(f"tolerance must be a positive number; got {tolerance!r}")
    if max_steps is not None:
        whole_number("max_steps", max_steps)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(
            f"optimizer must be an optax optimiser, as optax.adam(0.01); got {optimizer!r}"
        )
    limits: tuple[Any, Any] = (tolerance and float(tolerance), max_steps)
    return Options(for_fitting(loss), optimizer, horizons, False, *limits, as_penalty(penalty))


def _argument(name: str) -> str:
    """How an input is passed, for a message."""
    return f"{name}=" if name in _KEYWORDS else f"measures={{{name!r}: ...}}"


def check_inputs(
    models: Sequence[Model], data: Dataset, options: Options, spare: Collection[str] = ()
) -> None:
    """Refuse what no model would use, unless it is `spare`, and then what any of them lacks."""
    check_steering(models, options, data.given)
    used = set().union(*(used_inputs(model, options.loss) for model in models))
    first = models[0]
    for name in sorted(data.given - used - {"returns", *spare}):
        hint = f"; {first._switches[name]} makes it do so" if name in first._switches else ""
        if name == "realized" and first.iterative:
            hint = "; with loss='qlike' or 'mse' it is the proxy"
        if len(models) > 1:
            raise InputError(f"none of the models uses {_argument(name)}")
        raise InputError(f"{type(first).__name__} does not use {_argument(name)}{hint}")
    for model in models:
        for name in (x for x in model.requires if x not in data.given):
            raise InputError(f"{type(model).__name__} needs {_argument(name)}, which was not given")


def check_can_estimate(lacks: Sequence[str]) -> None:
    """`lacks` names the functions that a loaded result was made with and not given again."""
    if lacks:
        raise InputError(
            f"estimating again needs the {lacks[0]}= that this was made with, which is not saved; "
            f"pass it to jv.load({lacks[0]}=)"
        )
