"""The models of the invariant suite. Each module here lists its family's `CASES`."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.data.examples import simulated_prices


def market(assets, rows, seed=3):
    """Returns, and realized variances that are a noisy view of their recent squares."""
    returns = jv.log_returns(simulated_prices(assets, rows + 1, seed))
    noise = np.random.default_rng(seed).lognormal(0, 0.4, returns.shape)
    return {"returns": returns, "realized": (returns**2).ewm(alpha=0.2).mean() * noise + 1e-6}


@dataclass(frozen=True)
class Case:
    name: str
    model: jv.Model
    inputs: tuple[str, ...] = ("returns",)
    target: str = "variance"
    assets: int = 4
    window: int = 250
    targets: int = 12
    horizons: tuple[int, ...] = (1, 3)
    rtol: float = 1e-4
    """For results that agree only to the solver's tolerance."""
    make_data: Callable[[int, int], dict[str, pd.DataFrame]] = market
    slow: bool = False
    """Left to `make test-slow`, because another case covers most of its code."""
    in_two_steps: bool = False
    warns: str | None = None
    """A pattern of the lines that rightly warn of so small a panel. No other may appear."""
    with_free_parameters: jv.Model | None = None
    """A form that has something to estimate, if the model has not."""
    exempt: dict[str, str] = field(default_factory=dict)
    """Test name -> why the convention does not apply to this model."""

    def data(self):
        tables = self.make_data(self.assets, self.window + self.targets)
        return {name: tables[name] for name in self.inputs}


def all_cases():
    modules = (
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    )
    return [case for module in modules for case in module.CASES]
